"""Solve a small `Problem` by Frisch-Newton steps (Portnoy and Koenker 1997), with Mehrotra's corrector.

The intercepts' block of the normal matrix is diagonal, so a step is a weighted within regression. The path ends inside
the set of minimisers, which tells the rows that every minimiser passes through from all others.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from gqr.arrays import Bools, Floats, Ints

# The mean row's duality gap at which to stop. It parts residuals of about its square root from zero.
GAP = 1e-14
MOST_STEPS = 200
# A step goes this share of the way to the nearest bound.
TO_BOUND = 0.9995
# Keeps the normal matrix invertible along directions in which the loss is flat.
RIDGE = 1e-14
# On the path a row counts as at least this share of the mean weight, or the others' gaps would sink into rounding.
LIGHTEST = 1e-8


@dataclass(frozen=True)
class Problem:
    """Minimise Σ w ρ(y − α_g − z'θ), with a quantile of its own in each group. Residuals should be of order one."""

    outcome: Floats  # (rows,)
    columns: Floats  # (slopes, rows)
    weights: Floats  # (rows,)
    sizes: Ints  # (groups,) rows are sorted by group
    quantiles: Floats  # (groups,)

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    def sums(self, by_row: Floats) -> Floats:
        """By group, along the last axis."""
        return np.add.reduceat(by_row, self._starts, axis=-1)

    def greatest(self, by_row: Floats) -> Floats:
        """By group."""
        return np.maximum.reduceat(by_row, self._starts)

    def to_rows(self, by_group: Floats) -> Floats:
        return np.repeat(by_group, self.sizes, axis=-1)


class Optimum(NamedTuple):
    slopes: Floats
    residuals: Floats  # (rows,)
    on_fit: Bools  # (rows,) those whose residual is zero at every minimiser
    below: Floats  # (rows,) the dual: how much of each row counts as below the fit


class _PrimalDual(NamedTuple):
    """A point of the path, or a step along it."""

    shares: Floats  # (2, rows) the dual: how much of each row counts as below the fit, and as above it
    parts: Floats  # (2, rows) the residual's positive and its negative part; times `shares`, zero at the optimum
    slopes: Floats


class LeastSquares(Protocol):
    def solve(self, outcome: Floats) -> tuple[Floats, Floats]:
        """The slopes and the residuals."""


class _WithinFit:
    """Weighted least squares with an intercept for each group."""

    def __init__(self, problem: Problem, weights: Floats) -> None:
        self.problem = problem
        self.shares = weights / problem.to_rows(problem.sums(weights))
        self.columns = self._less_means(problem.columns)
        self.weighted = self.columns * weights
        self.normal = self.weighted @ self.columns.T
        diagonal = self.normal.diagonal()
        self.normal = self.normal + np.diag(np.where(diagonal > 0, RIDGE * diagonal, 1.0))

    def _less_means(self, values: Floats) -> Floats:
        return values - self.problem.to_rows(self.problem.sums(values * self.shares))

    def solve(self, outcome: Floats) -> tuple[Floats, Floats]:
        """The slopes and the residuals."""
        within = self._less_means(outcome)
        slopes = np.linalg.solve(self.normal, self.weighted @ within)
        return slopes, within - slopes @ self.columns


def minimise(problem: Problem) -> Optimum | None:
    """None if the steps do not converge."""
    quantiles = problem.to_rows(problem.quantiles)
    return follow_path(problem.outcome, problem.weights, quantiles, partial(_WithinFit, problem), len(problem.columns))


def follow_path(
    outcome: Floats,
    weights: Floats,
    quantiles: Floats,
    least_squares: Callable[[Floats], LeastSquares],
    slope_count: int,
    last_gap: float = GAP,
) -> Optimum | None:
    """For any design, which `least_squares` fits under given weights `(rows,)`."""
    weights = weights / weights.mean()
    # On the central path all rows have one weighted gap. With one plain gap, light rows would block every step.
    path_weights = np.maximum(weights, LIGHTEST)
    point = _PrimalDual(
        shares=np.array([quantiles, 1 - quantiles]),
        parts=np.maximum([outcome, -outcome], 0.0) + 1 / path_weights,
        slopes=np.zeros(slope_count),
    )
    for _ in range(MOST_STEPS):
        if _gap(point, 1.0) < last_gap:
            residuals = point.parts[0] - point.parts[1]
            on_fit = point.shares.min(axis=0) > np.abs(residuals)
            return Optimum(point.slopes, residuals, on_fit, below=point.shares[0])
        ratios = point.parts / point.shares
        softness = ratios[0] + ratios[1]
        fit = least_squares(weights / softness)
        predictor = _newton_step(point, -point.parts, ratios, softness, fit)
        gap = _gap(point, path_weights)
        target = (_gap(_advance(point, predictor), path_weights) / gap) ** 3 * gap / 2 / path_weights
        pull = (target - predictor.shares * predictor.parts) / point.shares - point.parts
        point = _advance(point, _newton_step(point, pull, ratios, softness, fit))
    return None


def _gap(point: _PrimalDual, weights: Floats | float) -> float:
    return 2 * float((point.shares * point.parts * weights).mean())


def _newton_step(point: _PrimalDual, pull: Floats, ratios: Floats, softness: Floats, fit: LeastSquares) -> _PrimalDual:
    """The step that keeps both problems feasible, and would change the parts by `pull` if the shares stood still."""
    slopes, residuals = fit.solve(pull[1] - pull[0])
    upwards = residuals / softness
    shares = np.array([-upwards, upwards])
    return _PrimalDual(shares=shares, parts=pull - ratios * shares, slopes=slopes)


def _advance(point: _PrimalDual, step: _PrimalDual) -> _PrimalDual:
    """The dual and the primal each go as far as their own bounds allow."""
    dual = TO_BOUND / max(-(step.shares / point.shares).min(), TO_BOUND)
    primal = TO_BOUND / max(-(step.parts / point.parts).min(), TO_BOUND)
    return _PrimalDual(
        shares=point.shares + dual * step.shares,
        parts=point.parts + primal * step.parts,
        slopes=point.slopes + primal * step.slopes,
    )
