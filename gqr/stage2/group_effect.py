"""Which combination of a group's coefficients is its effect: `effect=` and `at=`."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrWarning, OptionError, SpecificationWarning, listing, nearest
from gqr.formula.columns import INTERCEPT, Column, FactorColumn
from gqr.formula.selection import select
from gqr.sample.one_row import factor_at
from gqr.sample.variables import label
from gqr.stage1.summaries import Summaries

At = str | Mapping[str, Any] | None

# A point beyond a column's range by no more than this share of it is at its edge, as zero is for an income.
NEAR = 0.01


@dataclass(frozen=True)
class Point:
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

    def point(self, summaries: Summaries) -> Point:
        columns = summaries.varying_columns
        if self.is_slope:
            slope = _find_slope(self.term, summaries)
            return Point(np.eye(1 + len(columns))[summaries.coordinate(slope)], f"slope of {slope}")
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
        return Point(np.append(1.0, values), text if columns else None, _extrapolation_notes(values, summaries))


def _refuse_one_value_of_interactions(values: Floats, summaries: Summaries) -> None:
    """A point is the same in all groups, but x:d with a group-level d is so only where x is zero.

    Own slopes cannot identify such a column, so the question arises only with common ones.
    """
    variables = {factor.name: factor.columns for factor in summaries.request.spec.factors}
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
        self.factors = {factor.name: factor for factor in summaries.request.spec.factors}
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
        return factor_at(factor, self.at, self.summaries.design.recipe, self.summaries.request.context)[part.full_name]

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
