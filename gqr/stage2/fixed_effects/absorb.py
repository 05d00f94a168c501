"""Take fixed effects, and their own slopes, out of the between rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import ConvergenceError
from gqr.expressions.codes import rank_codes
from gqr.formula.terms import FixedEffect
from gqr.sample.groups import Groups
from gqr.stage2.clusters import level_codes
from gqr.stage2.fixed_effects.elimination import Elimination
from gqr.stage2.rounding import sums_of_squares

# What the effects still explain of a column, as a share of its norm, when the iteration stops.
ABSORBED = 1e-13
# Within a level, a slope's column adds nothing if this small a share of its norm is left after the earlier ones.
NO_SLOPE = 1e-12
# Well-linked effects are absorbed in fewer steps than this, which together cost about as much as a preconditioner.
PLAIN_STEPS = 40
# For each entry of the dummies and each column, a step takes as long as about this many multiplications in factorising.
STEP_WORK = 200
# Each solve by elimination leaves only its own rounding, so two or three are usual.
REFINEMENTS = 30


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
        for unweighted in (np.ones(len(sqrt_weights)), *self.slopes):
            column = sqrt_weights * unweighted
            norm_before = self._norms(column)
            if columns:  # Centred before it is weighted, or the rounding of a year would pass for a further slope.
                means = np.bincount(self.codes, columns[0] ** 2 * unweighted)
                column = sqrt_weights * (unweighted - means[self.codes])
            for earlier in 2 * columns:  # The second sweep removes the rounding of the first.
                column = column - earlier * np.bincount(self.codes, earlier * column)[self.codes]
            norm = self._norms(column) if columns else norm_before
            columns.append(np.divide(column, norm, out=np.zeros(len(column)), where=norm > NO_SLOPE * norm_before))
        return columns

    def rounding(self, sqrt_weights: Floats) -> float:
        """The share of a typical level's orthonormal slopes that may be rounding, as with raw powers of a year."""
        if not self.slopes:
            return 0.0
        magnification = 0.0
        for slope, column in zip(self.slopes, self.orthonormal_columns(sqrt_weights)[1:], strict=True):
            stored = sqrt_weights * slope
            left = np.abs(np.bincount(self.codes, column * stored))[self.codes]
            shares = _ratios(self._norms(stored), left, left > 0)
            magnification = max(magnification, float(np.median(shares)))
        return magnification * float(np.finfo(float).eps)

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


class _Goal(NamedTuple):
    """When to stop. To go on would fit the slopes' rounding, by which overlapping effects differ, as a regressor."""

    squares: Floats  # (columns,) what the effects may still explain
    rounding: float  # and this share of the residuals' norm besides

    def is_missed(self, residuals: Floats, gradient: Floats) -> Bools:
        allowance = self.rounding**2 * sums_of_squares(residuals) if self.rounding else 0.0
        return sums_of_squares(gradient) > self.squares + allowance


def absorb(values: Floats, sqrt_weights: Floats, effects: tuple[AbsorbedEffect, ...]) -> Floats:
    """Residuals of `values` `(groups, columns)`, which carry `sqrt_weights`, on the effects' dummies and slopes.

    This is conjugate gradients on the normal equations, for all columns at once. Thinly linked levels make it crawl,
    and are then eliminated. With weights, pyhdfe offers only plain alternating projections.
    """
    dummies = sparse_dummies(sqrt_weights, effects)
    residuals = np.array(values, order="C")
    if len(effects) == 1:  # Its columns are orthonormal.
        residuals -= dummies @ (dummies.T @ residuals)
        return residuals

    goal = _Goal(ABSORBED**2 * sums_of_squares(residuals), max(effect.rounding(sqrt_weights) for effect in effects))
    if _conjugate_gradients(residuals, dummies, goal, PLAIN_STEPS) or _absorb_thin_links(residuals, dummies, goal):
        return residuals
    names = ", ".join(effect.name for effect in effects)
    raise ConvergenceError(f"The effects of {names} could not be absorbed. Look for extreme group weights.")


def _absorb_thin_links(residuals: Floats, dummies: Any, goal: _Goal) -> bool:
    """Change the `residuals` in place, and say whether the effects explain no more of them than the `goal`."""
    elimination = Elimination.of(dummies.T @ dummies)
    most_steps = 1000 + 10 * dummies.shape[1]
    if not elimination.is_cheap:  # A costly factorisation waits until the steps have cost as much.
        steps = int(elimination.core_work / (STEP_WORK * dummies.nnz * residuals.shape[1]))
        if _conjugate_gradients(residuals, dummies, goal, min(steps, most_steps), elimination.solve_roughly):
            return True
        if steps > most_steps:
            return False
    for _ in range(REFINEMENTS):
        gradient = dummies.T @ residuals
        unfinished = goal.is_missed(residuals, gradient)
        if not unfinished.any():
            return True
        residuals -= dummies @ elimination.solve(gradient * unfinished)
    return _conjugate_gradients(residuals, dummies, goal, most_steps, elimination.solve_roughly)


def _conjugate_gradients(
    residuals: Floats, dummies: Any, goal: _Goal, steps: int, precondition: Callable[[Floats], Floats] = np.asarray
) -> bool:
    """The same, in at most so many steps."""
    direction = np.zeros((dummies.shape[1], residuals.shape[1]))
    gain = np.ones(residuals.shape[1])
    for _ in range(steps):
        gradient = dummies.T @ residuals
        unfinished = goal.is_missed(residuals, gradient)
        if not unfinished.any():
            return True
        proposal = precondition(gradient)
        gain_before = gain
        gain = np.einsum("ij,ij->j", proposal, gradient)
        direction = proposal + direction * _ratios(gain, gain_before, unfinished)
        move = dummies @ direction
        move *= _ratios(gain, sums_of_squares(move), unfinished)
        residuals -= move
    return False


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
