"""Lay group summaries out as the rows of a second stage."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.stage1.summaries import Summaries
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.linear.keys import EffectDummy, Key
from gqr.stage2.linear.outcomes import Outcomes, StackedFits
from gqr.stage2.linear.system import ColumnRoles, System, SystemRows, assemble
from gqr.stage2.rounding import typical_spread


def between_system(
    summaries: Summaries,
    outcomes: Floats,
    weights: Floats,
    fixed_effects: tuple[AbsorbedEffect, ...],
    *,
    as_dummies: bool = False,
) -> System:
    """One row a group: `outcomes` `(groups, quantiles)` on the group-level columns.

    The `fixed_effects` are absorbed, or `as_dummies` become regressors, for an estimator that cannot absorb.
    """
    sqrt_weights = np.sqrt(weights)
    columns: dict[Key, Floats] = {}
    if as_dummies:  # They go first, so that a regressor that they span is the one dropped.
        columns = _effect_dummies(fixed_effects, sqrt_weights)
    exogenous = list(columns)
    for column, means in zip(summaries.columns, summaries.means.T, strict=True):
        if column.role == "instrument" or summaries.coordinate(column) is None:  # Others are in the first stage.
            columns[column] = sqrt_weights * means
    exogenous += [column for column in summaries.columns_listed_as("micro", "group-level") if column in columns]
    model = ColumnRoles(
        exogenous=exogenous,
        endogenous=summaries.columns_listed_as("endogenous"),
        internal_instruments=exogenous,
        external_instruments=summaries.columns_listed_as("instrument"),
    )
    rows = SystemRows(
        sqrt_weights, np.arange(len(weights)), () if as_dummies else fixed_effects, typical_spread(summaries)
    )
    system = assemble(sqrt_weights[:, None] * outcomes, columns, model, rows)
    if not system.unreported_count:
        return system
    return replace(system, outcomes=Outcomes(sqrt_weights[:, None] * _less_medians(outcomes, fixed_effects)))


def _less_medians(outcomes: Floats, effects: tuple[AbsorbedEffect, ...]) -> Floats:
    """Only the dummies' coefficients change, and a solver sees no large level. Means would spread an outlier."""
    for effect in 2 * effects:  # Where the first sweep meets a large level of a later effect, it adds to the others.
        outcomes = outcomes - pd.DataFrame(outcomes).groupby(effect.codes).transform("median").to_numpy()
    return outcomes


def _effect_dummies(effects: tuple[AbsorbedEffect, ...], sqrt_weights: Floats) -> dict[Key, Floats]:
    dummies: dict[Key, Floats] = {}
    for effect in effects:
        slopes = effect.orthonormal_columns(sqrt_weights)[1:]
        for level in range(effect.level_count):
            in_level = effect.codes == level
            if level > 0:  # The constant stands for the first.
                dummies[EffectDummy(effect.name, level)] = np.where(in_level, sqrt_weights, 0.0)
            for number, slope in enumerate(slopes, start=1):
                dummies[EffectDummy(effect.name, level, number)] = np.where(in_level, slope, 0.0)
    return dummies


@dataclass(frozen=True)
class StackedSummaries:
    """The rows of each group's R, which stand for its micro rows in any linear regression of the fitted values."""

    summaries: Summaries
    weights: Floats  # (groups,)
    fixed_effects: tuple[AbsorbedEffect, ...]

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """Each row's group, and its row in that group's R. The between rows come first."""
        group_count = len(self.weights)
        groups, rows_after_first = np.nonzero(self.summaries.has_rank[:, 1:])
        needed = 3.0 * (len(groups) + group_count) * len(self.summaries.columns)
        limits.check_memory(needed, "The second stage", "Absorb group-level dummies with fe().")
        coordinates = np.append(np.zeros(group_count, int), rows_after_first + 1).astype(np.int16)
        return np.append(np.arange(group_count), groups), coordinates

    @cached_property
    def rows(self) -> SystemRows:
        return SystemRows(np.sqrt(self.weights), self._places[0], self.fixed_effects, typical_spread(self.summaries))

    def flatten(self, coordinates: Floats) -> Floats:
        """`(groups, p, ...)` as weighted `(rows, ...)`."""
        flat = coordinates[self._places]
        flat *= self.rows.sqrt_weights[self.rows.group_of_row].reshape(-1, *[1] * (flat.ndim - 1))
        return flat

    def outcomes(self, fits: Floats) -> Outcomes:
        """The fitted values."""
        groups, coordinates = self._places
        return Outcomes.of_fits(
            StackedFits(
                fits=fits, sqrt_weights=self.rows.sqrt_weights, group_of_row=groups, coordinate_of_row=coordinates
            )
        )

    def columns(self) -> dict[Key, Floats]:
        """Every column of the design `(rows,)`."""
        summaries = self.summaries
        columns: dict[Key, Floats] = {}
        for column, means in zip(summaries.columns, summaries.means.T, strict=True):
            coordinate = summaries.coordinate(column)
            if coordinate is None:
                columns[column] = self._padded(means * self.rows.sqrt_weights)
            else:
                columns[column] = self.flatten(summaries.r_factors[:, :, coordinate])
        return columns

    def group_mean(self, column: Floats) -> Floats:
        """x̄"""
        return self._padded(column[: len(self.weights)])

    def deviation(self, column: Floats) -> Floats:
        """ẋ"""
        return column - self.group_mean(column)

    def _padded(self, between: Floats) -> Floats:
        column = np.zeros(len(self.rows.group_of_row))
        column[: len(between)] = between
        return column
