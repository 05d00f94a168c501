"""A second stage over the micro rows: exact quantile regression of the first stage's fitted values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.formula.columns import CONSTANT
from gqr.stage1.coefficients import back_substitute
from gqr.stage1.summaries import Summaries
from gqr.stage2.absorb import orthonormal_dummies
from gqr.stage2.exact import ExactRegression
from gqr.stage2.rounding import DOUBLE_ROUNDING
from gqr.stage2.system import System

# The columns are held once here, and by each thread once in its batch and twice in the kernel's workspace.
COPIES = 4.0


def fitted_values(summaries: Summaries) -> Floats:
    """`(quantiles, rows)` at the rows that the summaries kept."""
    rows = summaries.rows
    assert rows is not None
    limits.check_memory(
        float(len(rows.shares)) * len(summaries.quantiles), "The rows' fitted values", "Ask for fewer quantiles."
    )
    coefficients = back_substitute(summaries.bases, summaries.chosen_fits)
    fitted = summaries.chosen_fits[:, :, 0].T.take(rows.group_of_row, axis=1)
    for coordinate, position in enumerate(summaries.varying, start=1):
        deviations = rows.columns[position] - summaries.means[rows.group_of_row, position]
        fitted += coefficients[:, :, coordinate].T.take(rows.group_of_row, axis=1) * deviations
    return fitted


@dataclass(frozen=True, kw_only=True)
class RowRegression:
    """Its cells run over the outcomes, and within each over the group quantiles."""

    outcomes: Floats  # (quantiles, rows)
    columns: Floats  # (columns, rows) without the constant: the terms, and then any dummies for fe()
    weights: Floats  # (rows,)
    group_of_row: Ints
    group_quantiles: Floats
    reported: slice  # of the constant and the columns

    @classmethod
    def of(cls, summaries: Summaries, outcomes: Floats, system: System, group_quantiles: Sequence[float]) -> Self:
        """With the terms, the fixed effects and the group weights of a linear `system`."""
        rows = summaries.rows
        assert rows is not None
        positions = [summaries.columns.index(term) for term in system.terms if term != CONSTANT]
        effects = system.rows.fixed_effects
        dummies = orthonormal_dummies(np.ones(len(summaries.groups)), effects).T if effects else ()
        limits.check_memory(
            COPIES * len(rows.shares) * (len(positions) + len(dummies)),
            "A quantile regression over all rows",
            "Use fewer terms or coarser effects, or gqr.chen, which has one row for each group.",
        )
        columns = np.empty((len(positions) + len(dummies), len(rows.shares)))
        for column, position in zip(columns, positions, strict=False):
            varies = position in summaries.varying
            column[:] = rows.columns[position] if varies else summaries.means[rows.group_of_row, position]
        for column, dummy in zip(columns[len(positions) :], dummies, strict=True):
            column[:] = dummy[rows.group_of_row]
        return cls(
            outcomes=outcomes,
            columns=columns,
            weights=system.rows.sqrt_weights[rows.group_of_row] ** 2 * rows.shares,
            group_of_row=rows.group_of_row,
            group_quantiles=np.array(group_quantiles),
            reported=slice(1 if effects else 0, 1 + len(positions)),
        )

    @cached_property
    def _coefficients(self) -> Floats:
        """`(outcomes, group quantiles, 1 + columns)`"""
        regression = ExactRegression(self.columns, self.weights)
        return np.array([regression.fit(outcome, self.group_quantiles) for outcome in self.outcomes])

    def values(self) -> Floats:
        """`(terms, cells)`"""
        return self._coefficients.reshape(-1, 1 + len(self.columns)).T[self.reported]

    def tie_counts(self) -> Ints:
        """`(cells,)`: the groups that lie on the fit, beyond the one for each coefficient that any exact fit meets."""
        counts = []
        for outcome, by_group_quantile in zip(self.outcomes, self._coefficients, strict=True):
            rounding = DOUBLE_ROUNDING * np.abs(outcome).max()
            for b in by_group_quantile:
                is_on_fit = np.abs(outcome - b[0] - b[1:] @ self.columns) <= rounding
                counts.append(len(np.unique(self.group_of_row[is_on_fit])) - len(b))
        return np.array(counts)

    def refit(self, multipliers: Floats) -> Floats:
        """The estimates with each group's weight multiplied by a positive number."""
        regression = ExactRegression(self.columns, self.weights * multipliers[self.group_of_row])
        by_cell = [
            regression.fit_near(outcome, quantile, guess)
            for outcome, guesses in zip(self.outcomes, self._coefficients, strict=True)
            for quantile, guess in zip(self.group_quantiles, guesses, strict=True)
        ]
        return np.transpose(by_cell)[self.reported]
