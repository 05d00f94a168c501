"""Exact quantile regression across groups with sparse dummies. Smoothing starts there, and takes its spread from it.

An interior path ends inside the set of minimisers. With dummies that is seldom one point, as with the median of an even
number of groups. So the first stage's tie rule applies: the mean of the limits from either side of the quantile.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.stage1.common_slopes.interior import follow_path
from gqr.stage2.quantile.design import SparseQuantileDesign

# The mean group's duality gap at which to stop. It parts residuals of about its square root from zero.
GAP = 1e-12
# A random move, held back by the groups on the fit against this ridge, is left with the moves among minimisers.
TIE_RIDGE = 1e-12
TIE_SWEEPS = 6
# What is left of that move, which is of order one, in a group or a coefficient that no tie moves.
STILL = 1e-6
# Beside the mean fit, this much of a second direction decides among the minimisers that have the same mean.
SECOND_DIRECTION = 1e-4
# With more coefficients the tie rule's linear programs can take minutes, so the path's own end, inside the set, stands.
TIE_RULE_WIDTH = 1_000


class _WeightedFit:
    """Least squares under further weights, which is each step of the path."""

    def __init__(self, design: SparseQuantileDesign, weights: Floats) -> None:
        self.design = design
        self.densities = weights / design.weights
        self.solver = design.jacobian(self.densities)(0.0)

    def solve(self, outcome: Floats) -> tuple[Floats, Floats]:
        b = self.solver(self.design.x_means(self.densities * outcome))
        return b, outcome - self.design.fitted(b)


def exact_fit(design: SparseQuantileDesign, outcome: Floats, quantile: float) -> Floats | None:
    """The coefficients, or None on failure. The outcome should be residuals of least squares."""
    unit = design.weights @ np.abs(outcome)
    optimum = follow_path(
        outcome / unit,
        design.weights,
        np.full(len(outcome), quantile),
        partial(_WeightedFit, design),
        design.width,
        GAP,
    )
    if optimum is None:
        return None
    ties = _Ties.of(design, optimum.residuals, optimum.on_fit) if design.width <= TIE_RULE_WIDTH else None
    return unit * (optimum.slopes if ties is None else optimum.slopes + ties.move_to_centre())


@dataclass(frozen=True)
class _Ties:
    """The moves from one minimiser to the others: those that keep each group on the fit, or on its side of it."""

    is_free: Bools  # (coefficients,) those that such a move can change
    columns: Any  # (groups that can move, free coefficients), sparse
    residuals: Floats  # of those groups; zero on the fit
    mean_fit: Floats  # (free coefficients,) the change in the mean fit with each

    @classmethod
    def of(cls, design: SparseQuantileDesign, residuals: Floats, on_fit: Bools) -> "_Ties | None":
        """None if the minimiser is unique."""
        from scipy.sparse import csr_array, hstack

        solve = design.jacobian(on_fit.astype(float))(TIE_RIDGE)
        move = np.random.default_rng(0).normal(size=design.width) / np.sqrt(design.width)
        for _ in range(TIE_SWEEPS):
            move -= solve(design.x_means(on_fit * design.fitted(move)))
        is_free = np.abs(move) * np.sqrt(design.width) > STILL
        if not is_free.any():
            return None
        free_dummies, free_x = np.split(is_free, [design.dummies.rank])
        columns = hstack([design.dummies.matrix[:, free_dummies], csr_array(design.x[:, free_x])], format="csr")
        is_bound = (on_fit & (np.diff(columns.indptr) > 0)) | (np.abs(design.fitted(move)) > STILL)
        return cls(is_free, columns[is_bound], np.where(on_fit, 0.0, residuals)[is_bound], design.weights @ columns)

    def move_to_centre(self) -> Floats:
        from scipy.optimize import LinearConstraint, milp

        lower = np.where(self.residuals > 0, -np.inf, self.residuals)
        upper = np.where(self.residuals < 0, np.inf, self.residuals)
        constraint = LinearConstraint(self.columns, lower, upper)
        mean_fit = self.mean_fit / np.abs(self.mean_fit).max()
        second = SECOND_DIRECTION * np.random.default_rng(1).normal(size=len(mean_fit))
        corners = [
            milp(side * mean_fit + sign * second, constraints=constraint, bounds=(-np.inf, np.inf)).x
            for side in (1, -1)
            for sign in (1, -1)
        ]
        move = np.zeros(len(self.is_free))
        if all(corner is not None for corner in corners):  # If not, the path's own end is a minimiser too.
            move[self.is_free] = np.mean(corners, axis=0)
        return move
