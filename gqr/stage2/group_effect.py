"""Which combination of a group's coefficients is its effect (`effect=` and `at=`), and which groups identify it."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.errors import GqrWarning, IdentificationError, OptionError, SpecificationWarning, counted, listing, nearest
from gqr.expressions.variables import label
from gqr.formula.columns import INTERCEPT, Column, FactorColumn
from gqr.formula.selection import select
from gqr.sample.at_new_values import factor_at
from gqr.stage1.coefficients import IN_SPAN, loadings
from gqr.stage1.summaries import Summaries

At = str | Mapping[str, Any] | None

# A point beyond a column's range by no more than this share of it is at its edge, as zero is for an income.
NEAR = 0.01


@dataclass(frozen=True)
class EffectPoint:
    vector: Floats  # (p,) a group's effect is vector'β
    text: str | None  # for tables; None where there are no micro terms
    notes: tuple[GqrWarning, ...] = ()


@dataclass(frozen=True)
class GroupEffect:
    """The intercept, one slope, or the fitted quantile `at` a point."""

    term: str = INTERCEPT
    at: At = None

    def __post_init__(self) -> None:
        if not isinstance(self.term, str):
            raise OptionError(f'effect is the name of one micro term, or "Intercept", not {self.term!r}.')
        is_mean = isinstance(self.at, str) and self.at == "mean"
        if not (self.at is None or is_mean or isinstance(self.at, Mapping)):
            raise OptionError(f'at is "mean", or values such as {{"age": 40}}, not {self.at!r}.')
        if self.at is not None and self.is_slope:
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
        if self.at is None:
            values = np.zeros(len(columns))
            text = "zero"
        elif isinstance(self.at, Mapping) and self.at:
            values = _GivenPoint(self.at, summaries, pooled_means).values()
            text = ", ".join(f"{name}={label(value)}" for name, value in self.at.items())
        else:
            values = pooled_means[list(summaries.varying)]
            text = "mean"
        if summaries.fitter.shares_slopes:
            _refuse_one_value_of_interactions(values, summaries)
        return EffectPoint(np.append(1.0, values), text if columns else None, _extrapolation_notes(values, summaries))


def _refuse_one_value_of_interactions(values: Floats, summaries: Summaries) -> None:
    """A point is the same in all groups, but x:d with a group-level d is so only where x is zero.

    Own slopes cannot identify such a column, so the question arises only with common ones.
    """
    variables = {factor.name: factor.columns for factor in summaries.model_inputs.spec.factors}
    constant_in_groups = {*summaries.groups.variables, *summaries.groups.labels}
    for column, value in zip(summaries.varying_columns, values, strict=True):
        used = [variable for part in column.factors for variable in variables.get(part.factor, ())]
        group_level = [variable for variable in used if variable in constant_in_groups]
        if group_level and value != 0 and column.role == "micro":
            raise OptionError(
                f"at= would give {column} one value in all groups, whatever their {group_level[0]}, so the effects "
                "would not be those at that point. Centre the micro variable at the value that you want, as in "
                f"I(age - 40):{group_level[0]}, and pass at=None."
            )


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

    def values(self) -> Floats:
        columns = self.summaries.varying_columns
        values = np.array([self._column_value(column) for column in columns])
        if unused := [name for name in self.at if name not in self.used_keys]:
            factors = [self.factors[part.factor] for column in columns for part in column.factors]
            variables = [variable for factor in factors for variable in factor.columns]
            raise OptionError(f"at= names {unused[0]!r}, which is in no micro term. {nearest(unused[0], variables)}")
        return values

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
    summaries = _with_constant_regressors(summaries, total)
    _refuse_unidentified_terms(summaries)
    while True:  # Pooled means move as groups leave.
        vector = effect.point(summaries).vector
        identified = loadings(summaries.bases, vector).identified
        if identified.all():
            return summaries
        columns = listing(_unidentified_columns(summaries, vector, ~identified))
        reason = f"too little variation in {columns} to identify {_in_words(effect)}"
        remedy = "If it is group-level, list it in the second part; otherwise choose another at=, or use gqr.md."
        if not effect.is_slope:
            remedy += ' With slopes="common" no group is lost.'
        summaries = _drop(summaries, ~identified, total, reason, remedy)


def _in_words(effect: GroupEffect) -> str:
    if effect.is_slope:
        return "the slope"
    return "the intercept" if effect.at is None else "the fit at that point"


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
    for count, column in enumerate(summaries.varying_columns, start=2):
        identified = loadings(r_factors[:, :count, :count], vector[:count]).identified
        if not identified.all():
            columns.append(column)
            r_factors = r_factors[identified]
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
