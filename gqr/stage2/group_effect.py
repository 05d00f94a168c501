"""Which combination of a group's coefficients is its effect (`effect=` and `at=`), and which groups identify it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.errors import GqrWarning, IdentificationError, OptionError, SpecificationWarning, counted, listing, nearest
from gqr.expressions.variables import label
from gqr.formula.columns import INTERCEPT, Column, FactorColumn
from gqr.formula.selection import select
from gqr.sample.at_new_values import factor_at
from gqr.stage1.coefficients import IN_SPAN, effects_at, loadings
from gqr.stage1.fitters import Fitter
from gqr.stage1.summaries import Summaries
from gqr.stage2.borrowed_slopes import BorrowedSlopes, reaches
from gqr.stage2.endogenous_within import refuse_endogenous_variation, within_share

At = str | Mapping[str, Any]

# A point beyond a column's range by no more than this share of it is at its edge, as zero is for an income.
NEAR = 0.01
# Slips leave less of a column's variance within groups. Union status in a panel has about 0.4 there.
SLIP_SHARE = 0.1


@dataclass(frozen=True)
class EffectPoint:
    vector: Floats  # (p,), or (groups, p) if groups have their own: a group's effect is vector'β, and what it borrows
    text: str | None  # for tables; None where there are no micro terms
    notes: tuple[GqrWarning | str, ...] = ()
    borrowed: BorrowedSlopes | None = None

    def effects(self, summaries: Summaries, fitter: Fitter | None = None) -> Floats:
        """`(groups, quantiles)` from the chosen first stage or another; NaN where a group does not identify it."""
        fits = summaries.fits[fitter or summaries.fitter]
        own = effects_at(summaries.bases, fits, self.vector)
        return own if self.borrowed is None else own + self.borrowed.additions(fits)


@dataclass(frozen=True)
class GroupEffect:
    """The fitted quantile `at` a point, or one slope, which is the same at any."""

    term: str = INTERCEPT
    at: At = "mean"

    def __post_init__(self) -> None:
        if not isinstance(self.term, str):
            raise OptionError(f'effect is the name of one micro term, or "Intercept", not {self.term!r}.')
        if not (isinstance(self.at, Mapping) or (isinstance(self.at, str) and self.at in ("mean", "zero"))):
            raise OptionError(f'at is "mean", "zero", or values such as {{"age": 40}}, not {self.at!r}.')
        if isinstance(self.at, Mapping) and self.is_slope:
            raise OptionError(f"at= chooses a fitted quantile, and effect={self.term!r} a slope. Give one of them.")

    @property
    def is_slope(self) -> bool:
        return self.term != INTERCEPT

    def point(self, summaries: Summaries) -> EffectPoint:
        columns = summaries.varying_columns
        if self.is_slope:
            slope = _find_slope(self.term, summaries)
            return EffectPoint(np.eye(1 + len(columns))[summaries.coordinate(slope)], f"slope of {slope}")
        weights = summaries.groups.weight_sums
        pooled_means = weights @ summaries.means / weights.sum()
        values, is_given, text = pooled_means[list(summaries.varying)], np.zeros(len(columns), bool), "mean"
        if self.at == "zero":
            values, is_given, text = np.zeros(len(columns)), ~is_given, "zero"
        elif isinstance(self.at, Mapping) and self.at:
            values, is_given = _GivenPoint(self.at, summaries, pooled_means).values()
            text = ", ".join(f"{name}={label(value)}" for name, value in self.at.items())
        point = EffectPoint(np.append(1.0, values), text if columns else None, _extrapolation_notes(values, summaries))
        if summaries.fitter.shares_slopes:
            return replace(point, vector=_with_own_interactions(point.vector, is_given, summaries))
        return _with_borrowed_slopes(point, is_given, summaries)


def _with_borrowed_slopes(point: EffectPoint, is_given: Bools, summaries: Summaries) -> EffectPoint:
    """A group borrows to reach a pooled mean. A value that the call gives, it must reach by itself."""
    borrowers = ~loadings(summaries.bases, point.vector).identified
    if is_given.all() or not borrowers.any():
        return point
    if is_given.any():
        borrowers &= reaches(point.vector, summaries, is_given)
    vectors, borrowed = BorrowedSlopes.towards(point.vector, summaries, borrowers)
    if not borrowed.count:
        return point
    note = (
        f"{borrowed.count:,} of {counted(len(borrowers), 'group')} lack variation in "
        f"{listing(_unidentified_columns(summaries, point.vector, borrowers))}, and borrow the pooled slopes there."
    )
    return replace(point, vector=vectors, notes=(*point.notes, note), borrowed=borrowed)


def _with_own_interactions(vector: Floats, is_given: Bools, summaries: Summaries) -> Floats:
    """With a group-level d, x:d is not the same in all groups: it is the point's x times each group's own d.

    Own slopes cannot identify such a column, so the question arises only with common ones.
    """
    variables = {factor.name: set(factor.columns) for factor in summaries.model_inputs.spec.factors}
    constant_in_groups = {*summaries.groups.variables, *summaries.groups.labels}
    by_parts = {frozenset(column.factors): position for position, column in enumerate(summaries.columns)}
    vectors = np.tile(vector, (len(summaries.groups), 1))
    for coordinate, column in enumerate(summaries.varying_columns, start=1):
        fixed = frozenset(part for part in column.factors if variables.get(part.factor, set()) & constant_in_groups)
        if not fixed or column.role != "micro" or (is_given[coordinate - 1] and vector[coordinate] == 0):
            continue
        of_x, of_d = by_parts.get(frozenset(column.factors) - fixed), by_parts.get(fixed)
        x = None if of_x is None else summaries.coordinate(summaries.columns[of_x])
        d = None if x is None else _multiplier(summaries, coordinate, x, of_d)
        if x is None or d is None or is_given[coordinate - 1]:
            name = min(name for part in fixed for name in variables[part.factor] & constant_in_groups)
            raise OptionError(
                f"at= would give {column} one value in all groups, whatever their {name}, so the effects would not be "
                f"those at that point. Centre the micro variable at the value that you want, as in I(age - 40):{name}, "
                'and pass at="zero".'
            )
        vectors[:, coordinate] = vector[x] * d
    return vector if (vectors == vector).all() else vectors


def _multiplier(summaries: Summaries, product: int, x: int, of_d: int | None) -> Floats | None:
    """Each group's d: its column of the design, or else x:d over x. None if x is zero throughout some group."""
    if of_d is not None:
        return summaries.means[:, of_d]
    squares = (summaries.r_factors[:, :, x] ** 2).sum(axis=1)
    products = (summaries.r_factors[:, :, x] * summaries.r_factors[:, :, product]).sum(axis=1)
    return products / squares if squares.all() else None


def _find_slope(name: str, summaries: Summaries) -> Column:
    slopes = select(summaries.varying_columns, name)
    if len(slopes) == 1:
        return slopes[0]
    if slopes:
        raise OptionError(f"effect={name!r} has several columns. Choose one: {listing(slopes)}.")
    if select(summaries.columns, name):
        raise OptionError(f"effect={name!r} does not vary within groups, so groups have no slope for it.")
    raise OptionError(f"effect={name!r} is not a micro term. {nearest(name, [INTERCEPT, *summaries.varying_columns])}")


class _GivenPoint:
    """The micro columns at `at`, whose keys are variables or columns of the design. Others take their pooled means."""

    def __init__(self, at: Mapping[str, Any], summaries: Summaries, pooled_means: Floats) -> None:
        self.at = at
        self.summaries = summaries
        self.factors = {factor.name: factor for factor in summaries.model_inputs.spec.factors}
        self.means = dict(zip(summaries.columns, pooled_means, strict=True))
        self.factor_means = {column.factors[0]: mean for column, mean in self.means.items() if len(column.factors) == 1}
        self.used_keys: set[str] = set()

    def values(self) -> tuple[Floats, Bools]:
        """Each varying column's, and whether `at` has a say in it."""
        columns = self.summaries.varying_columns
        values = np.array([self._column_value(column) for column in columns])
        if unused := [name for name in self.at if name not in self.used_keys]:
            factors = [self.factors[part.factor] for column in columns for part in column.factors]
            variables = [variable for factor in factors for variable in factor.columns]
            raise OptionError(f"at= names {unused[0]!r}, which is in no micro term. {nearest(unused[0], variables)}")
        is_given = [
            column.name in self.at or any(self._factor_value(part) is not None for part in column.factors)
            for column in columns
        ]
        return values, np.array(is_given, bool)

    def _column_value(self, column: Column) -> float:
        if column.name in self.at:
            return self._given(column.name)
        given = {part: self._factor_value(part) for part in column.factors}
        if all(value is None for value in given.values()):
            return self.means[column]
        product = 1.0
        for part, value in given.items():
            if value is None and part not in self.factor_means:
                raise OptionError(f"at= needs a value for {part.factor} too, to evaluate {column}.")
            product *= self.factor_means[part] if value is None else value
        return product

    def _factor_value(self, part: FactorColumn) -> float | None:
        """None if `at` says nothing of it."""
        if part.full_name in self.at:
            return self._given(part.full_name)
        factor = self.factors[part.factor]
        variables = [variable for variable in factor.columns if variable in self.at]
        if not variables:
            return None
        self.used_keys.update(variables)
        return factor_at(factor, self.at, self.summaries.design.term_state, self.summaries.model_inputs.context)[
            part.full_name
        ]

    def _given(self, name: str) -> float:
        self.used_keys.add(name)
        value = self.at[name]
        if not isinstance(value, Real | np.bool_) or not np.isfinite(float(value)):
            raise OptionError(f"at= needs one number for {name!r}, not {value!r}.")
        return float(value)


def _extrapolation_notes(values: Floats, summaries: Summaries) -> tuple[GqrWarning, ...]:
    lows = summaries.ranges[:, :, 0].min(axis=0)
    highs = summaries.ranges[:, :, 1].max(axis=0)
    outside = [
        f"{column} = {value:g}, while it runs from {low:g} to {high:g}"
        for column, value, low, high in zip(summaries.varying_columns, values, lows, highs, strict=True)
        if not low - NEAR * (high - low) <= value <= high + NEAR * (high - low)
    ]
    if not outside:
        return ()
    message = (
        f"Group effects are taken at a point outside the data: {'; '.join(outside[:3])}. That changes what is "
        'estimated and can widen intervals many times over. Pass at="mean", or a point of your own.'
    )
    return (SpecificationWarning(message),)


def usable_groups(summaries: Summaries, effect: GroupEffect) -> Summaries:
    """Drop the groups that have no single value of a group-level column, or do not identify the effect."""
    total = len(summaries.groups)
    refuse_endogenous_variation(summaries)
    summaries = _with_constant_regressors(summaries, total)
    _refuse_unidentified_terms(summaries)
    while True:  # Pooled means move as groups leave.
        point = effect.point(summaries)
        if point.borrowed is not None:
            _refuse_slopes_of_slips(summaries)
        vector = point.vector
        identified = loadings(summaries.bases, vector).identified
        if identified.all():
            return summaries
        columns = listing(_unidentified_columns(summaries, vector, ~identified))
        reason = f"too little variation in {columns} to identify {_in_words(effect)}"
        remedy = "If it is group-level, list it in the second part; otherwise choose another at=, or use gqr.md."
        if not effect.is_slope:
            remedy += ' With slopes="common" no group is lost.'
        summaries = _drop(summaries, ~identified, total, reason, remedy)


def _refuse_slopes_of_slips(summaries: Summaries) -> None:
    """A group-level term with a few slips has a slope near zero, and to borrow that would leave it uncontrolled."""
    positions_by_term: dict[str, list[int]] = {}
    for position, column in enumerate(summaries.varying_columns):
        if column.role == "micro" and len(column.factors) == 1:
            positions_by_term.setdefault(column.term, []).append(position)
    group_count = len(summaries.groups)
    for term, positions in positions_by_term.items():
        constant_count = int((~summaries.varies[:, positions].any(axis=1)).sum())
        if 2 * constant_count > group_count and within_share(summaries, positions) < SLIP_SHARE:
            raise IdentificationError(
                f"{term} is constant within {constant_count:,} of {counted(group_count, 'group')}, but is read as a "
                "micro term. If it should be constant in all, list it in the second part, with group=. If it does "
                'change, as in a panel, use slopes="common", or gqr.md.'
            )


def _in_words(effect: GroupEffect) -> str:
    if effect.is_slope:
        return "the slope"
    return "the intercept" if effect.at == "zero" else "the fit at that point"


def _drop(summaries: Summaries, unwanted: Bools, total: int, reason: str, remedy: str) -> Summaries:
    """Without some groups, unless that would take the loss past half of the `total`."""
    lost = total - len(summaries.groups) + int(unwanted.sum())
    if 2 * lost > total:
        raise IdentificationError(f"The fit would lose {lost:,} of {counted(total, 'group')}: {reason}. {remedy}")
    return summaries.without(unwanted, reason)


def _with_constant_regressors(summaries: Summaries, total: int) -> Summaries:
    """Without the groups in which a column varies that should be group-level."""
    micro_columns = [column for column in summaries.varying_columns if column.role == "micro"]
    micro_factors = {part.factor for column in micro_columns for part in column.factors}
    remedy = "They need it constant within groups. Make it a micro term, use finer groups, or use gqr.md."
    for column in summaries.varying_columns:
        coordinate = summaries.coordinate(column)  # None once the groups in which it varied are gone
        if column.role == "micro" or coordinate is None:
            continue
        if len(column.factors) > 1 and any(part.factor in micro_factors for part in column.factors):
            raise _interaction_error(column, summaries)
        varies = summaries.varies[:, coordinate - 1]
        summaries = _drop(summaries, varies, total, f"{column} varies within the group", remedy)
    return summaries


def _refuse_unidentified_terms(summaries: Summaries) -> None:
    """One level of a category may be too rare to identify anywhere, but a whole term should not be."""
    if summaries.fitter.shares_slopes or summaries.has_rank.all(axis=1).any():
        return
    columns = summaries.varying_columns
    slopes = np.eye(1 + len(columns))[1:]
    identified_terms = {
        column.term
        for column, slope in zip(columns, slopes, strict=True)
        if loadings(summaries.r_factors, slope).identified.any()
    }
    if unidentified := [column for column in columns if column.term not in identified_terms]:
        if _repeats_other_columns(unidentified[-1], summaries):
            remedy = "Remove it, or give i() a ref=." if unidentified[-1].event else "Remove it."
            raise IdentificationError(
                f"{unidentified[-1].term} repeats what the constant and the other micro terms hold, so no group has "
                f"coefficients of its own for it. {remedy}"
            )
        raise _interaction_error(unidentified[-1], summaries)


def _repeats_other_columns(column: Column, summaries: Summaries) -> bool:
    """Whether it is collinear in all groups pooled, which an interaction with a treatment is not."""
    pooled = summaries.r_factors.reshape(-1, summaries.r_factors.shape[2])
    coordinate = 1 + summaries.varying_columns.index(column)
    others = np.delete(pooled, coordinate, axis=1)
    left_over = pooled[:, coordinate] - others @ np.linalg.lstsq(others, pooled[:, coordinate])[0]
    return bool(np.linalg.norm(left_over) <= IN_SPAN * np.linalg.norm(summaries.r_factors[:, 1:, coordinate]))


def _unidentified_columns(summaries: Summaries, vector: Floats, failing: Bools) -> list[Column]:
    """The columns at which the failing groups first fail."""
    columns = []
    r_factors = summaries.r_factors[failing]
    points = np.broadcast_to(vector, summaries.r_factors.shape[:2])[failing]
    for count, column in enumerate(summaries.varying_columns, start=2):
        identified = loadings(r_factors[:, :count, :count], points[:, :count]).identified
        if not identified.all():
            columns.append(column)
            r_factors, points = r_factors[identified], points[identified]
    return columns


def _interaction_error(column: Column, summaries: Summaries) -> IdentificationError:
    main_effects = [
        other.name
        for other in summaries.varying_columns
        if other.role == "micro" and len(other.factors) == 1 and other != column
    ]
    in_column = [part.name for part in column.factors if part.name in main_effects]
    slope = next(iter(in_column + main_effects), "x")
    remedy = f'pass effect="{slope}", which regresses that slope on the treatment; or use gqr.md.'
    if summaries.model_inputs.rollout:
        remedy = f"compare fits at= two values of {slope}: gqr.did supplies the treatment itself."
    return IdentificationError(
        f"No group identifies a coefficient of its own for {column}. If it repeats other micro terms, remove it. "
        f"For the interaction of a micro variable with a treatment, leave it out and {remedy} If only all groups "
        'together identify it, as with period effects, pass slopes="common".'
    )
