"""A second stage's outcomes, regressors and instruments, with effects absorbed and identification checked.

Its rows are one *between* row for each group, then any *within* rows. All carry the square root of their
group's weight.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import IdentificationError, counted, listing
from gqr.formula.columns import CONSTANT, Column
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect, absorb
from gqr.stage2.linear.basis import Basis, independent_columns
from gqr.stage2.linear.keys import Deviation, EffectDummy, GroupMean, Key
from gqr.stage2.linear.outcomes import Outcomes
from gqr.stage2.rounding import Rounding, sums_of_squares

# A column is collinear when this small a share of its spread is left after the earlier ones. Shares
# stored in single precision add up to one within 1e-7; a cubic in the year still leaves about 2e-6.
COLLINEAR = 5e-7
# The spread that averaging leaves in a constant column, as a share of its size.
ROUNDING = 1e-13
# What absorbing effects may leave of a column that they span, as a share of its norm.
ABSORBED = 1e-11
# Absorbing stops at a share of what it started from. An outcome with only this share left is absorbed once more.
LITTLE_LEFT = 1e-3
# A regressor whose correlation with the instruments, beyond the earlier regressors, is below this has none.
UNRELATED = 1e-8
# Absorbing takes several copies of its columns, so it gets this many numbers at a time.
ABSORBED_AT_ONCE = 5_000_000


class NoTermsError(IdentificationError):
    """fe() absorbs every regressor."""


@dataclass(frozen=True)
class SystemRows:
    sqrt_weights: Floats  # (groups,)
    group_of_row: Ints  # (rows,)
    fixed_effects: tuple[AbsorbedEffect, ...] = ()
    within_spread: float = 0.0  # the outcome's, by which to tell rounding; zero if it is not known

    @property
    def group_count(self) -> int:
        """Which is also the number of between rows."""
        return len(self.sqrt_weights)

    @property
    def absorbed_count(self) -> int:
        """The parameters of the fixed effects, if they overlap in no more than the constant."""
        counts = [effect.level_count * (1 + len(effect.slopes)) - 1 for effect in self.fixed_effects]
        return 1 + sum(counts) if counts else 0

    def absorb(self, columns: Floats) -> Floats:
        """`(rows, columns)` less the fixed effects, which touch the between rows alone."""
        if not self.fixed_effects:
            return columns
        between = absorb(columns[: self.group_count], self.sqrt_weights, self.fixed_effects)
        return np.vstack([between, columns[self.group_count :]])


@dataclass(frozen=True)
class ColumnRoles:
    """Which columns are regressors and which are instruments. The constant is implied."""

    exogenous: Sequence[Key]
    endogenous: Sequence[Column]
    internal_instruments: Sequence[Key]  # one for each exogenous regressor, then any others that the model makes
    external_instruments: Sequence[Column]

    def without(self, unwanted: set[Key]) -> "ColumnRoles":
        return ColumnRoles(
            exogenous=[key for key in self.exogenous if key not in unwanted],
            endogenous=[key for key in self.endogenous if key not in unwanted],
            internal_instruments=[key for key in self.internal_instruments if _source(key) not in unwanted],
            external_instruments=[key for key in self.external_instruments if key not in unwanted],
        )


@dataclass(frozen=True)
class System:
    rows: SystemRows
    model: ColumnRoles
    outcomes: Outcomes
    outcome_rounding: Rounding
    x: Basis  # the exogenous regressors come first
    z: Basis  # and so do their own instruments
    collinear: tuple[Key, ...]  # regressors and external instruments that were dropped

    @cached_property
    def y(self) -> Floats:
        """`(rows, quantiles)`. A plain 2SLS fit reads the `outcomes` in blocks, and does without this."""
        return self.outcomes.whole()

    @property
    def exogenous_count(self) -> int:
        return len(self.x) - len(self.model.endogenous)

    @property
    def excluded_count(self) -> int:
        """The instruments beyond the exogenous regressors' own."""
        return len(self.z) - self.exogenous_count

    @property
    def unreported_count(self) -> int:
        """The leading regressors that stand in for fe(): its dummies, and the constant with them."""
        dummies = sum(isinstance(key, EffectDummy) for key in self.x.keys)
        return 1 + dummies if dummies else 0

    @property
    def terms(self) -> tuple[Column, ...]:
        """The regressors that are reported."""
        return tuple(key for key in self.x.keys[self.unreported_count :] if isinstance(key, Column))

    def endogenous_columns(self) -> Floats:
        """`(rows, endogenous)`, less their projection on the exogenous regressors."""
        first = self.exogenous_count
        return self.x.q[:, first:] @ self.x.r[first:, first:]

    def fits_perfectly(self) -> Bools:
        """`(quantiles,)`: where the regressors leave nothing of the outcome but rounding."""
        residuals = self.outcomes.residuals(self.x.q, self.outcomes.projected_on(self.x.q))
        squares = sum(sums_of_squares(block) for _, block in residuals)
        return np.sqrt(squares) <= self.outcome_rounding.in_residuals(self.rows.group_of_row)

    def reweighted(self, multipliers: Floats) -> "System":
        """The same model with each group's weight multiplied. A multiplier of zero leaves the group out."""
        rows = self.rows
        kept_groups = multipliers > 0
        kept_rows = kept_groups[rows.group_of_row]
        new_rows = SystemRows(
            sqrt_weights=(rows.sqrt_weights * np.sqrt(multipliers))[kept_groups],
            group_of_row=(np.cumsum(kept_groups) - 1)[rows.group_of_row[kept_rows]],
            fixed_effects=tuple(effect.take(kept_groups) for effect in rows.fixed_effects),
        )
        scales = np.sqrt(multipliers)[rows.group_of_row[kept_rows], None]
        columns = {key: scales[:, 0] * column[kept_rows] for key, column in self.columns().items()}
        system = assemble(scales * self.y[kept_rows], columns, self._kept_model(), new_rows)
        if lost := [term for term in self.terms if term not in system.x]:
            raise IdentificationError(f"{listing(lost)} is collinear with the other regressors.")
        return system

    def made_from(self, column: Column) -> list[Key]:
        """Its deviation and its group mean, where those are instruments."""
        return [key for key in (Deviation(column), GroupMean(column)) if key in self.z]

    def with_columns(self, replaced: Mapping[Column, Floats]) -> "System":
        """The same model with other values `(rows,)` in some columns, and in the instruments made from them."""
        columns = self.columns()
        is_between = np.arange(len(self.y)) < self.rows.group_count
        for column, values in replaced.items():
            columns[column] = values
            columns[GroupMean(column)] = np.where(is_between, values, 0.0)
            columns[Deviation(column)] = np.where(is_between, 0.0, values)
        return assemble(self.y, columns, self._kept_model(), self.rows)

    def columns(self) -> dict[Key, Floats]:
        """Every regressor and instrument `(rows,)`, with any effects absorbed."""
        columns: dict[Key, Floats] = {}
        for basis in (self.x,) if self.z is self.x else (self.z, self.x):
            columns |= zip(basis.keys, basis.columns().T, strict=True)
        return columns

    def _kept_model(self) -> ColumnRoles:
        """Without the columns that were dropped as collinear."""
        return ColumnRoles(
            exogenous=[key for key in self.model.exogenous if key in self.x],
            endogenous=self.model.endogenous,
            internal_instruments=[key for key in self.model.internal_instruments if key in self.z],
            external_instruments=[key for key in self.model.external_instruments if key in self.z],
        )


def assemble(y: Floats | Outcomes, columns: Mapping[Key, Floats], model: ColumnRoles, rows: SystemRows) -> System:
    """Centre, absorb and orthonormalise the `columns` `(rows,)` that the model names."""
    constant = [] if rows.fixed_effects else [CONSTANT]
    regressors = [*constant, *model.exogenous, *model.endogenous]
    if not regressors:
        raise NoTermsError("With the constant absorbed by fe(), the model has no term to estimate.")
    instruments = list(dict.fromkeys([*constant, *model.internal_instruments, *model.external_instruments]))
    prepared = _PreparedColumns(list(dict.fromkeys([*regressors, *instruments])), columns, rows)
    raw_y = Outcomes.of(y)
    outcomes = prepared.absorb_with(raw_y) if rows.fixed_effects else raw_y

    x = prepared.basis(regressors)
    collinear = [key for key in regressors if key not in x]
    if collinear and (spare := _redundant_reference_dummies(prepared, [*constant, *model.exogenous], model.endogenous)):
        return assemble(raw_y, columns, model.without(spare), rows)
    _check_regressors(x, collinear, model, rows)
    if collinear:
        unused = set(collinear)
        instruments = [key for key in instruments if _source(key) not in unused]
    z = x if tuple(instruments) == x.keys else prepared.basis(instruments)
    if len(z) < len(instruments):
        internal = [key for key in instruments if key not in model.external_instruments]
        spare = _redundant_reference_dummies(prepared, internal, model.external_instruments)
        # A regressor goes with its own instrument only if the model would otherwise lack one.
        spare = {_source(key) for key in spare if key in model.external_instruments or len(z) < len(x)}
        if spare:
            return assemble(raw_y, columns, model.without(spare), rows)
    collinear += [key for key in model.external_instruments if key not in z]
    reported = tuple(key for key in collinear if not isinstance(key, EffectDummy))
    rounding = Rounding.of(raw_y, rows.within_spread, rows.sqrt_weights, rows.group_of_row)
    system = System(rows, model, outcomes, rounding, x, z, reported)
    _check_identified(system)
    return system


def _source(key: Key) -> Key:
    """The regressor that an instrument is made from, or else the key itself."""
    return key.column if isinstance(key, Deviation | GroupMean) else key


def _redundant_reference_dummies(prepared: "_PreparedColumns", first: Sequence[Key], second: Sequence[Key]) -> set[Key]:
    """The columns of reference levels that the other columns span. Leaving them out is the usual coding."""

    def reference_levels(key: Key) -> int:
        column = _source(key)
        return column.reference_levels if isinstance(column, Column) else 0

    references = [key for key in (*first, *second) if reference_levels(key)]
    if not references:
        return set()
    basis = prepared.basis([*sorted(first, key=reference_levels), *sorted(second, key=reference_levels)])
    return {key for key in references if key not in basis}


class _PreparedColumns:
    """Columns less their means, with the norm that each must add to the others to count as having rank."""

    def __init__(self, keys: list[Key], columns: Mapping[Key, Floats], rows: SystemRows) -> None:
        self.rows = rows
        self.positions = {key: position for position, key in enumerate(keys)}
        self.values = np.zeros((len(rows.group_of_row), len(keys)), order="F")
        self.centres = np.zeros(len(keys))
        self.tolerances = np.zeros(len(keys))
        for position, key in enumerate(keys):
            if key is CONSTANT:
                self.values[: rows.group_count, position] = rows.sqrt_weights
            else:
                self._add(position, columns[key])
        for key, position in self.positions.items():
            if isinstance(key, GroupMean):  # The group means of a demeaned column are only rounding.
                self.tolerances[position] = max(self.tolerances[position], self.tolerances[self.positions[key.column]])

    def _add(self, position: int, column: Floats) -> None:
        sqrt_weights = self.rows.sqrt_weights
        between, within = column[: len(sqrt_weights)], column[len(sqrt_weights) :]
        total_weight = sqrt_weights @ sqrt_weights
        centre = sqrt_weights @ between / total_weight
        centred = self.values[:, position]
        centred[:] = column
        centred[: len(between)] -= centre * sqrt_weights
        spread = np.sqrt(centred @ centred)
        tolerance = COLLINEAR * spread
        if not between.all() and between.any():
            # A state's own trend in calendar years is huge beside its zeros, and says nothing of its precision.
            spread_of_rest = _spread_where_nonzero(between, within, sqrt_weights)
            if spread_of_rest > ABSORBED * spread:
                tolerance = min(tolerance, COLLINEAR * spread_of_rest + ABSORBED * spread)
        self.centres[position] = centre
        self.tolerances[position] = tolerance + ROUNDING * abs(centre) * np.sqrt(total_weight)

    def absorb_with(self, y: Outcomes) -> Outcomes:
        """Take the fixed effects out of the columns, and return `y` without them."""
        sqrt_weights = self.rows.sqrt_weights
        group_count, quantile_count = len(sqrt_weights), y.shape[1]
        between = np.empty((group_count, quantile_count + self.values.shape[1]))
        between_y, between_values = between[:, :quantile_count], between[:, quantile_count:]
        between_values[:] = self.values[:group_count]
        means = sum(sqrt_weights[rows] @ block for rows, block in y.blocks(stop=group_count))
        for rows, block in y.blocks(stop=group_count):
            between_y[rows] = block - np.outer(sqrt_weights[rows], means / (sqrt_weights @ sqrt_weights))
        squares_before = sums_of_squares(between_y)
        for columns in np.array_split(between, min(1 + between.size // ABSORBED_AT_ONCE, between.shape[1]), axis=1):
            columns[:] = absorb(columns, sqrt_weights, self.rows.fixed_effects)
        if (again := sums_of_squares(between_y) < LITTLE_LEFT**2 * squares_before).any():
            between_y[:, again] = absorb(between_y[:, again], sqrt_weights, self.rows.fixed_effects)
        self.values[:group_count] = between_values
        self.centres[:] = 0.0
        # A view keeps the other columns alive, which matters only if they are most of the array.
        return y.with_first_rows(between_y.copy() if between_values.size > between_y.size else between_y)

    def basis(self, keys: Sequence[Key]) -> Basis:
        """Of those of the keys that are not collinear with earlier ones."""
        if not keys:
            return Basis((), self.values[:, :0], np.zeros((0, 0)), np.zeros(0))
        positions = np.array([self.positions[key] for key in keys])
        are_all = np.array_equal(positions, np.arange(self.values.shape[1]))  # Then nothing need be copied.
        values = self.values if are_all else self.values[:, positions]
        kept, q, r = independent_columns(values, self.tolerances[positions])
        kept_keys = tuple(key for key, is_kept in zip(keys, kept, strict=True) if is_kept)
        return Basis(kept_keys, q, r, self.centres[positions[kept]])


def _spread_where_nonzero(between: Floats, within: Floats, sqrt_weights: Floats) -> float:
    sqrt_weights = np.where(between != 0, sqrt_weights, 0.0)
    centred = between - sqrt_weights * (sqrt_weights @ between / (sqrt_weights @ sqrt_weights))
    return float(np.sqrt(centred @ centred + within @ within))


def _check_regressors(x: Basis, collinear: list[Key], model: ColumnRoles, rows: SystemRows) -> None:
    if lost := [key for key in collinear if key in model.endogenous]:
        cause = "collinear with the other regressors" + (" or absorbed by fe()" if rows.fixed_effects else "")
        raise IdentificationError(
            f"The endogenous {listing(lost)} is {cause}, in {counted(rows.group_count, 'group')}, so it has no effect "
            "of its own to estimate."
        )
    has_dummies = any(isinstance(key, EffectDummy) for key in model.exogenous)
    stand_ins = [key for key in x.keys if isinstance(key, EffectDummy) or (has_dummies and key is CONSTANT)]
    if len(stand_ins) == len(x):
        absorbed = listing(key for key in collinear if not isinstance(key, EffectDummy))
        raise NoTermsError(f"No term is left to estimate: fe() absorbs {absorbed or 'the constant'}.")


def _check_identified(system: System) -> None:
    x, z, model = system.x, system.z, system.model
    if z is x:
        return
    if len(z) < len(x):
        lost = [key for key in (*model.internal_instruments, *model.external_instruments) if key not in z]
        raise IdentificationError(
            f"The model is not identified: it has {counted(len(x), 'regressor')}, {len(model.endogenous)} of them "
            f"endogenous, but {counted(len(z), 'independent instrument')}, counting the exogenous regressors' own."
            + (f" {listing(lost)} adds nothing to the other instruments or to fe()." if lost else "")
        )
    related = independent_columns(z.q.T @ x.q, np.full(len(x), UNRELATED)).kept
    if not related.all():
        raise IdentificationError(
            f"The model is not identified: its {counted(len(z), 'instrument')} explain only {related.sum()} of its "
            f"{counted(len(x), 'regressor')}, and nothing of {x.keys[int(related.argmin())]} beyond the others."
        )
