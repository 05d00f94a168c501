"""Solve Chen's smoothed IV equations, Σ ω (K((x'b − α̂)/h) − τ) w = 0: his (4.1) with its sign corrected."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.stage2.quantile.design import QuantileDesign
from gqr.stage2.quantile.smoothing_kernels import smooth

# The equations are means of scores in [-1, 1] times orthonormal columns, so they have no units.
SOLVED = 1e-11
# A step on the way down from a wide bandwidth need only land near its root.
ROUGHLY_SOLVED = 1e-4
ITERATIONS = 80
# Newton's steps stay within a radius, in bandwidths, that starts at the first and gives up at the second.
FIRST_RADIUS, SMALLEST_RADIUS = 4.0, 1e-9
# A dummy whose equation is just solved moves by at most about this many bandwidths in a step. With no group near the
# fit it would drift on, which moves the bandwidth, and so keeps all the other equations from settling.
SOLVED_DRIFT = 0.3
# Where the equations are flat, a step that changes them by no more than this share is still on the way.
NO_WORSE = 1e-9
# The walk down gives up when a step must keep more than this share of the bandwidth.
SLOWEST_NARROWING = 0.95
# Residuals that spread this many times as widely as the outcome have all but lost it. The equations can fade away
# out there without a root, and at the median they are zero once the bandwidth overflows.
FARTHEST = 1e6
# The profile is searched at these distances either side of 2SLS, in standard deviations of the residuals.
PROFILE_DISTANCES = np.geomspace(0.05, 300.0, 40)


class Root(NamedTuple):
    b: Floats
    bandwidth: float


class Iterate(NamedTuple):
    """The equations at one value of the coefficients."""

    b: Floats
    bandwidth: float
    moments: Floats  # zero at a root
    norm: float  # theirs
    gaps: Floats  # x'b − α̂
    densities: Floats  # K' at gaps/h


@dataclass(frozen=True)
class Equations:
    outcome: Floats  # (groups,)
    design: QuantileDesign
    quantile: float
    kernel: str
    bandwidth: float  # in standard deviations of the residuals, unless it `is_fixed`
    is_fixed: bool

    def _centred(self, gaps: Floats) -> tuple[Floats, float]:
        """The gaps less their mean, and their variance."""
        centred = gaps - self.design.weights @ gaps
        return centred, float(self.design.weights @ centred**2)

    def _deviation(self, gaps: Floats) -> float:
        _, variance = self._centred(gaps)
        return math.sqrt(variance * len(gaps) / (len(gaps) - 1))

    def residual_deviation(self, b: Floats) -> float:
        return self._deviation(self.design.fitted(b) - self.outcome)

    def has_run_away(self, iterate: Iterate) -> bool:
        return not self._deviation(iterate.gaps) <= FARTHEST * self._deviation(self.outcome)

    def at(self, b: Floats, free: int | None = None) -> Iterate:
        """With `free`, only that many leading equations."""
        gaps = self.design.fitted(b) - self.outcome
        bandwidth = self.bandwidth if self.is_fixed else self.bandwidth * self._deviation(gaps)
        shares_below, densities = smooth(gaps / bandwidth, self.kernel)
        moments = self.design.w_means(shares_below - self.quantile)[:free]
        return Iterate(b, bandwidth, moments, self.design.moment_norm(moments), gaps, densities)

    def steps(self, iterate: Iterate, free: int | None) -> Callable[[float], Floats]:
        """From a ridge on the Jacobian to Newton's step."""
        densities = iterate.densities / iterate.bandwidth
        jacobian = self.design.jacobian(densities, free)
        if self.is_fixed:
            return lambda ridge: jacobian(ridge)(-iterate.moments)

        # The bandwidth moves with b, which takes the outer product of these two from the Jacobian.
        centred, variance = self._centred(iterate.gaps)
        by_bandwidth = self.design.w_means(densities * iterate.gaps)[:free]
        bandwidth_by_b = self.design.x_means(centred)[:free] / variance

        def by_sherman_morrison(ridge: float) -> Floats:
            step, response = jacobian(ridge)(np.array([-iterate.moments, by_bandwidth]).T).T
            return step + response * (bandwidth_by_b @ step) / (1 - bandwidth_by_b @ response)

        return by_sherman_morrison


def solve(equations: Equations, start: Floats, exogenous_count: int) -> Root | None:
    """The root that continues 2SLS, `start`, as the bandwidth narrows; else the nearest on the profile; else None."""
    with np.errstate(all="ignore"):
        root = walk_down(equations, start)
        if root is not None:
            return root
        for candidate in _Profile(equations, start, exogenous_count).candidates():
            root = newton(equations, candidate)
            if root is not None:
                return root
    return None


def newton(equations: Equations, start: Floats, tolerance: float = SOLVED, free: int | None = None) -> Root | None:
    """A root near `start`, or None. With `free`, only that many leading equations and coefficients count.

    Steps are damped as Levenberg's are. Unlike a shorter step, his ridge holds back only the directions in
    which no group is near the fit, such as a dummy's, and it all but vanishes at the root.
    """
    current = equations.at(start, free)
    radius = FIRST_RADIUS
    least_ridge = SOLVED * math.sqrt(len(start)) / SOLVED_DRIFT
    for _ in range(ITERATIONS):
        if current.norm <= tolerance:
            return None if equations.has_run_away(current) else Root(current.b, current.bandwidth)
        step_with_ridge = equations.steps(current, free)
        step = np.zeros(len(start))
        while True:
            try:
                step[:free] = step_with_ridge(max(current.norm / radius, least_ridge) / current.bandwidth)
            except np.linalg.LinAlgError:
                return None
            trial = equations.at(current.b + step, free)
            if trial.norm <= current.norm * (1 + NO_WORSE):
                break
            radius = min(radius, 4 * equations.design.step_norm(step) / current.bandwidth) / 8
            if radius < SMALLEST_RADIUS:
                return None
        current = trial
        radius *= 2
    return None


def walk_down(equations: Equations, start: Floats, free: int | None = None) -> Root | None:
    """Follow the root from a bandwidth of one standard deviation down to the one wanted."""
    one_deviation = equations.residual_deviation(start) if equations.is_fixed else 1.0
    bandwidth = max(one_deviation, equations.bandwidth)
    b = start
    narrowing = 0.5
    narrowest_solved = None
    while True:
        is_last = bandwidth <= equations.bandwidth
        root = newton(replace(equations, bandwidth=bandwidth), b, SOLVED if is_last else ROUGHLY_SOLVED, free)
        if root is None:
            narrowing = np.sqrt(narrowing)
        elif is_last:
            return root
        else:
            narrowest_solved = bandwidth
            b = root.b
        if narrowest_solved is None or narrowing > SLOWEST_NARROWING:
            return None
        bandwidth = max(narrowest_solved * narrowing, equations.bandwidth)


class _Profile:
    """The paper's Remark: solve the exogenous equations given the endogenous coefficients, and search over those.

    A *shift* is the endogenous coefficients' distance from `start`, in standard deviations of its residuals.
    """

    def __init__(self, equations: Equations, start: Floats, exogenous_count: int) -> None:
        self.equations = equations
        self.start = start
        self.exogenous_count = exogenous_count
        self.unit = equations.residual_deviation(start)
        self.latest = start  # Each solution starts the next.

    def candidates(self) -> Iterator[Floats]:
        endogenous_count = len(self.start) - self.exogenous_count
        return self._by_bracketing() if endogenous_count == 1 else self._from_many_starts(endogenous_count)

    def _coefficients(self, shift: Floats | float) -> Floats:
        count = self.exogenous_count
        endogenous = self.start[count:] + self.unit * np.atleast_1d(shift)
        b = np.concatenate([self.latest[:count], endogenous])
        root = newton(self.equations, b, free=count)
        if root is None:
            root = walk_down(self.equations, np.concatenate([self.start[:count], endogenous]), count)
        self.latest = b if root is None else root.b
        return self.latest

    def _remaining_moments(self, shift: Floats | float) -> Floats:
        return self.equations.at(self._coefficients(shift)).moments[self.exogenous_count :]

    def _from_many_starts(self, endogenous_count: int) -> Iterator[Floats]:
        from scipy.optimize import root

        for distance in (0.0, *PROFILE_DISTANCES[::5]):
            for direction in np.vstack([np.eye(endogenous_count), -np.eye(endogenous_count)]):
                yield self._coefficients(root(self._remaining_moments, distance * direction, options={"maxfev": 60}).x)

    def _by_bracketing(self) -> Iterator[Floats]:
        from scipy.optimize import brentq

        def moment(shift: float) -> float:
            return self._remaining_moments(shift)[0]

        previous = dict.fromkeys((1, -1), (0.0, moment(0.0)))  # by side: the last shift, and its moment
        for distance in PROFILE_DISTANCES:
            for side in (1, -1):
                inner_shift, inner_moment = previous[side]
                shift = side * distance
                outer_moment = moment(shift)
                previous[side] = (shift, outer_moment)
                if inner_moment * outer_moment > 0:
                    continue
                try:
                    yield self._coefficients(brentq(moment, inner_shift, shift, xtol=1e-9))
                except (ValueError, RuntimeError):  # The inner solution jumped, and the bracket with it.
                    continue
