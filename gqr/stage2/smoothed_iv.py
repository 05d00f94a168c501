"""Solve Chen's smoothed IV equations, Σ ω (K((x'b − α̂)/h) − τ) w = 0: his (4.1) with its sign corrected."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats

# The equations are means of scores in [-1, 1] times orthonormal columns, so they have no units.
SOLVED = 1e-11
# A step on the way down from a wide bandwidth need only land near its root.
ROUGHLY = 1e-4
ITERATIONS = 80
SMALLEST_RADIUS = 1e-9
# The profile is searched this many residual standard deviations either side of 2SLS.
REACH = 300.0


def smooth(u: Floats, kernel: str) -> tuple[Floats, Floats]:
    """K(u) and its derivative."""
    if kernel == "gaussian":
        from scipy.special import ndtr

        return ndtr(u), np.exp(-0.5 * u * u) / np.sqrt(2 * np.pi)
    u = np.clip(u, -1.0, 1.0)
    return 0.5 + 0.75 * u - 0.25 * u**3, 0.75 * (1 - u * u)


class State(NamedTuple):
    b: Floats
    width: float
    errors: Floats
    u: Floats
    heights: Floats

    @property
    def size(self) -> float:
        return float(np.sqrt(self.errors @ self.errors))


@dataclass(frozen=True)
class Equations:
    outcome: Floats  # (groups,)
    x: Floats  # (groups, terms), orthonormal under the weights; the constant first, the endogenous last
    w: Floats  # the same for the instruments, which start with the exogenous columns of x
    weights: Floats  # (groups,) summing to one
    quantile: float
    kernel: str
    width: float  # the bandwidth, in standard deviations of the residuals unless `fixed`
    fixed: bool

    def _centred(self, b: Floats) -> tuple[Floats, float]:
        gaps = self.x @ b - self.outcome
        centred = gaps - self.weights @ gaps
        return centred, float(self.weights @ centred**2)

    def deviation(self, b: Floats) -> float:
        return float(np.sqrt(self._centred(b)[1] * len(self.x) / (len(self.x) - 1)))

    def at(self, b: Floats) -> State:
        width = self.width if self.fixed else self.width * self.deviation(b)
        u = (self.x @ b - self.outcome) / width
        shares, heights = smooth(u, self.kernel)
        return State(b, width, (self.weights * (shares - self.quantile)) @ self.w, u, heights)

    def jacobian(self, state: State) -> Floats:
        weighted = self.w.T * (self.weights * state.heights)
        jacobian = weighted @ self.x / state.width
        if not self.fixed:  # The bandwidth moves with b.
            centred, variance = self._centred(state.b)
            jacobian -= np.outer(weighted @ state.u, (self.weights * centred) @ self.x / variance)
        return jacobian


def newton(equations: Equations, start: Floats, tolerance: float = SOLVED, free: int | None = None) -> State | None:
    """A root near `start`, or None. With `free`, only that many leading equations and coefficients count."""
    part = slice(free)

    def visit(b: Floats) -> State:
        state = equations.at(b)
        return state._replace(errors=state.errors[part])

    # Levenberg's damping: the ridge keeps a step within a radius, in bandwidths. Unlike a shorter step, it holds
    # back only the directions in which no group is near the fit, such as a dummy's. It vanishes at the root.
    state, radius = visit(start), 4.0
    for _ in range(ITERATIONS):
        if state.size <= tolerance:
            return state
        jacobian, step = equations.jacobian(state)[part, part], np.zeros(len(start))
        while True:
            ridge = state.size / (radius * state.width) * np.eye(len(jacobian))
            try:
                step[part] = np.linalg.solve(jacobian + ridge, -state.errors)
            except np.linalg.LinAlgError:
                return None
            trial = visit(state.b + step)
            # Where the equations are flat, a step that changes nothing is still on the way.
            if trial.size <= state.size * (1 + 1e-9):
                break
            if (radius := min(radius, 4 * np.linalg.norm(step) / state.width) / 8) < SMALLEST_RADIUS:
                return None
        state, radius = trial, 2 * radius
    return None


def solve(equations: Equations, start: Floats, exogenous: int) -> State | None:
    """The root that continues 2SLS, `start`, as the bandwidth narrows; else the nearest on the profile."""
    with np.errstate(all="ignore"):
        found = _walk_down(equations, start)
        if found is None:
            roots = (newton(equations, b) for b in _profile(equations, start, exogenous))
            found = next((root for root in roots if root is not None), None)
    return found


def _walk_down(equations: Equations, start: Floats, free: int | None = None) -> State | None:
    wide = equations.deviation(start) if equations.fixed else 1.0
    width, b, ratio = max(wide, equations.width), start, 0.5
    reached = None
    while True:
        last = width <= equations.width
        state = newton(replace(equations, width=width), b, SOLVED if last else ROUGHLY, free)
        if state is not None and last:
            return state
        if state is not None:
            reached, b = width, state.b
        elif reached is None or (ratio := np.sqrt(ratio)) > 0.95:
            return None
        width = max(reached * ratio, equations.width)


def _profile(equations: Equations, start: Floats, exogenous: int) -> Iterator[Floats]:
    """Candidates from the paper's Remark: solve the exogenous equations given the endogenous coefficients."""
    from scipy.optimize import brentq, root

    unit, latest = equations.deviation(start), [start]

    def complete(shift: Floats) -> Floats:
        b = np.concatenate([latest[0][:exogenous], start[exogenous:] + unit * np.atleast_1d(shift)])
        state = newton(equations, b, free=exogenous) or _walk_down(
            equations, np.concatenate([start[:exogenous], b[exogenous:]]), exogenous
        )
        latest[0] = b if state is None else state.b
        return latest[0]

    def remaining(shift: Floats) -> Floats:
        return equations.at(complete(shift)).errors[exogenous:]

    distances = np.geomspace(0.05, REACH, 40)
    if len(start) - exogenous > 1:
        for distance in (0.0, *distances[::5]):
            for direction in np.vstack([np.eye(len(start) - exogenous), -np.eye(len(start) - exogenous)]):
                yield complete(root(remaining, distance * direction, options={"maxfev": 60}).x)
        return
    inner = dict.fromkeys((1, -1), (0.0, remaining(np.zeros(1))[0]))
    for distance in distances:
        for side in (1, -1):
            (near, before), after = inner[side], remaining(side * distance)[0]
            inner[side] = side * distance, after
            if before * after <= 0:
                try:
                    yield complete(brentq(lambda shift: remaining(shift)[0], near, side * distance, xtol=1e-9))
                except (ValueError, RuntimeError):  # The inner solution jumped, and the bracket with it.
                    continue
