"""Take fixed effects, and their own slopes, out of the between rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import ConvergenceError
from gqr.formula.terms import FixedEffect
from gqr.sample.grouping import rank_codes
from gqr.sample.groups import Groups
from gqr.stage2.clusters import level_codes
from gqr.stage2.rounding import sums_of_squares

# What the effects still explain of a column, as a share of its norm, when the iteration stops.
ABSORBED = 1e-13
# Within a level, a slope's column adds nothing if this small a share of its norm is left after the earlier ones.
NO_SLOPE = 1e-12


@dataclass(frozen=True)
class AbsorbedEffect:
    name: str
    codes: Ints  # (groups,) each group's level
    slopes: tuple[Floats, ...] = ()  # each (groups,): a column in which every level has a slope of its own

    @cached_property
    def level_count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def column_count(self) -> int:
        """A dummy and any slopes for each level."""
        return self.level_count * (1 + len(self.slopes))

    def take(self, kept: Bools) -> Self:
        return replace(self, codes=rank_codes(self.codes[kept])[0], slopes=tuple(slope[kept] for slope in self.slopes))

    def orthonormal_columns(self, sqrt_weights: Floats) -> list[Floats]:
        """The weighted constant and slopes, orthonormal within each level; zero where a level has no such slope."""
        columns: list[Floats] = []
        for unweighted in (1.0, *self.slopes):
            column = sqrt_weights * unweighted
            norm_before = self._norms(column)
            for earlier in 2 * columns:  # The second sweep removes the rounding of the first.
                column = column - earlier * np.bincount(self.codes, earlier * column)[self.codes]
            norm = self._norms(column) if columns else norm_before
            columns.append(np.divide(column, norm, out=np.zeros(len(column)), where=norm > NO_SLOPE * norm_before))
        return columns

    def _norms(self, column: Floats) -> Floats:
        """For each group, the column's norm over the group's level."""
        return np.sqrt(np.bincount(self.codes, column**2))[self.codes]


def absorbed_effects(groups: Groups, effects: Sequence[FixedEffect]) -> tuple[AbsorbedEffect, ...]:
    return tuple(
        AbsorbedEffect(
            name=effect.name,
            codes=level_codes(groups, effect.keys),
            slopes=tuple(groups.numbers[name] for name in effect.slopes),
        )
        for effect in effects
    )


def absorb(values: Floats, sqrt_weights: Floats, effects: tuple[AbsorbedEffect, ...]) -> Floats:
    """Residuals of `values` `(groups, columns)`, which carry `sqrt_weights`, on the effects' dummies and slopes.

    This is conjugate gradients on the normal equations, for all columns at once. With weights, pyhdfe
    offers only plain alternating projections, which crawl when levels are thinly connected.
    """
    dummies = sparse_dummies(sqrt_weights, effects)
    residuals = np.array(values, order="C")
    direction = dummies.T @ residuals
    if len(effects) == 1:  # Its columns are orthonormal.
        return residuals - dummies @ direction

    goal = ABSORBED**2 * sums_of_squares(residuals)
    explained = sums_of_squares(direction)
    for _ in range(1000 + 10 * dummies.shape[1]):
        unfinished = explained > goal
        if not unfinished.any():
            return residuals
        move = dummies @ direction
        move *= _ratios(explained, sums_of_squares(move), unfinished)
        residuals -= move
        gradient = dummies.T @ residuals
        explained_before = explained
        explained = np.where(unfinished, sums_of_squares(gradient), 0.0)
        direction = gradient + direction * _ratios(explained, explained_before, unfinished)
    names = ", ".join(effect.name for effect in effects)
    raise ConvergenceError(f"The effects of {names} could not be absorbed. Look for extreme group weights.")


def orthonormal_dummies(sqrt_weights: Floats, effects: tuple[AbsorbedEffect, ...]) -> Floats:
    """A dense basis `(groups, rank)` of all that the effects absorb."""
    from scipy.linalg import orth

    return orth(sparse_dummies(sqrt_weights, effects).toarray(), rcond=NO_SLOPE)


def sparse_dummies(sqrt_weights: Floats, effects: tuple[AbsorbedEffect, ...]) -> Any:
    """`(groups, parameters)`: a column for each level of each effect, and for each of its slopes."""
    from scipy.sparse import csr_array

    entries, positions, width = [], [], 0
    for effect in effects:
        for column in effect.orthonormal_columns(sqrt_weights):
            entries.append(column)
            positions.append(width + effect.codes)
            width += effect.level_count
    row_starts = np.arange(len(sqrt_weights) + 1) * len(entries)
    contents = (np.column_stack(entries).ravel(), np.column_stack(positions).ravel(), row_starts)
    return csr_array(contents, shape=(len(sqrt_weights), width))


def _ratios(numerators: Floats, denominators: Floats, wanted: Bools) -> Floats:
    return np.divide(numerators, denominators, out=np.zeros(len(numerators)), where=wanted)
