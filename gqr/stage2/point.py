"""Which combination of a group's coefficients is its effect, and which groups identify it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from numbers import Real
from typing import Any

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrWarning, IdentificationError, OptionError, SpecificationWarning, counted, listing, nearest
from gqr.formula.columns import INTERCEPT, Column
from gqr.formula.factors import Factor
from gqr.formula.spec import Spec
from gqr.sample.one_row import factor_at
from gqr.sample.variables import label
from gqr.stage1.effects import loadings
from gqr.stage1.summaries import Summaries

At = str | Mapping[str, Any] | None


@dataclass(frozen=True)
class Point:
    vector: Floats  # (p,) the effect is vector'β
    text: str | None  # for tables; None where there are no micro terms
    notes: tuple[GqrWarning, ...] = ()


@dataclass(frozen=True)
class Target:
    effect: str = INTERCEPT
    at: At = None

    def __post_init__(self) -> None:
        if not isinstance(self.effect, str):
            raise OptionError(f'effect is the name of one micro term, or "Intercept", not {self.effect!r}.')
        if not (self.at is None or isinstance(self.at, Mapping) or (isinstance(self.at, str) and self.at == "mean")):
            raise OptionError(f'at is "mean", or values such as {{"age": 40}}, not {self.at!r}.')
        if self.at is not None and self.effect != INTERCEPT:
            raise OptionError(f"at= chooses a fitted quantile, and effect={self.effect!r} a slope. Give one of them.")

    def locate(self, summaries: Summaries, spec: Spec | None, context: Mapping[str, Any]) -> Point:
        columns = summaries.varying_columns
        unit = np.eye(1 + len(columns))
        if self.effect != INTERCEPT:
            slope = _find_slope(self.effect, summaries)
            return Point(unit[1 + slope], f"slope of {columns[slope].name}")
        means = summaries.groups.weight_sums @ summaries.means / summaries.groups.weight_sums.sum()
        if isinstance(self.at, Mapping) and self.at and spec is not None:
            values = _values_at(self.at, summaries, means, spec, context)
            text = ", ".join(f"{name}={label(value)}" for name, value in self.at.items())
        elif self.at is None:
            values, text = np.zeros(len(columns)), "zero"
        else:
            values, text = means[list(summaries.varying)], "mean"
        return Point(np.append(1.0, values), text if columns else None, _outside(values, summaries))


def _find_slope(name: str, summaries: Summaries) -> int:
    columns = summaries.varying_columns
    found = [k for k, c in enumerate(columns) if c.name == name] or [k for k, c in enumerate(columns) if c.term == name]
    if len(found) == 1:
        return found[0]
    if found:
        raise OptionError(
            f"effect={name!r} has several columns. Choose one: {listing(columns[k].name for k in found)}."
        )
    if any(name in (column.name, column.term) for column in summaries.columns):
        raise OptionError(f"effect={name!r} does not vary within groups, so groups have no slope for it.")
    raise OptionError(f"effect={name!r} is not a micro term. {nearest(name, [INTERCEPT, *(c.name for c in columns)])}")


def _values_at(
    at: Mapping[str, Any], summaries: Summaries, means: Floats, spec: Spec, context: Mapping[str, Any]
) -> Floats:
    """Each micro column at the point. A key is a variable, or the name of a column of the design."""
    columns, used = summaries.varying_columns, set()
    factors = {factor.name: factor for factor in spec.factors}
    alone = {c.factors[0]: mean for c, mean in zip(summaries.columns, means, strict=True) if len(c.factors) == 1}

    def given(name: str) -> float:
        used.add(name)
        if not isinstance(at[name], Real | np.bool_) or not np.isfinite(at[name]):
            raise OptionError(f"at= needs one number for {name!r}, not {at[name]!r}.")
        return float(at[name])

    def piece(factor: Factor, name: str) -> float | None:
        if name in at:
            return given(name)
        if not (known := [variable for variable in factor.columns if variable in at]):
            return None
        used.update(known)
        return factor_at(factor, at, summaries.design.recipe, context)[name]

    def value(column: Column, mean: float) -> float:
        if column.name in at:
            return given(column.name)
        pieces = [piece(factors[part.factor], part.full_name) for part in column.factors]
        if all(found is None for found in pieces):
            return mean
        if lacking := [
            part.factor
            for part, found in zip(column.factors, pieces, strict=True)
            if found is None and part not in alone
        ]:
            raise OptionError(f"at= needs a value for {listing(lacking)} too, to evaluate {column.name}.")
        return prod(alone[part] if found is None else found for part, found in zip(column.factors, pieces, strict=True))

    values = np.array([value(column, means[p]) for column, p in zip(columns, summaries.varying, strict=True)])
    for name in at.keys() - used:
        known = [variable for column in columns for part in column.factors for variable in factors[part.factor].columns]
        raise OptionError(f"at= names {name!r}, which is in no micro term. {nearest(name, known)}")
    return values


def _outside(values: Floats, summaries: Summaries) -> tuple[GqrWarning, ...]:
    lows, highs = summaries.ranges[:, :, 0].min(axis=0), summaries.ranges[:, :, 1].max(axis=0)
    outside = [
        f"{column.name} = {value:g}, while it runs from {low:g} to {high:g}"
        for column, value, low, high in zip(summaries.varying_columns, values, lows, highs, strict=True)
        if not low <= value <= high
    ]
    message = (
        f"Group effects are taken at a point outside the data: {'; '.join(outside[:3])}. That changes what is "
        'estimated and can widen intervals many times over. Pass at="mean", or a point of your own.'
    )
    return (SpecificationWarning(message),) if outside else ()


def usable_groups(summaries: Summaries, target: Target, locate: Callable[[Summaries], Point]) -> Summaries:
    """Drop the groups that have no single value of a group-level column, or do not identify the effect."""
    total = len(summaries.groups)

    def drop(unwanted: Floats, reason: str, remedy: str) -> Summaries:
        if 2 * (lost := total - len(summaries.groups) + int(unwanted.sum())) > total:
            raise IdentificationError(
                f"CLP and Chen would lose {lost:,} of {counted(total, 'group')}: {reason}. {remedy}"
            )
        return summaries.without(unwanted, reason)

    micro = {part.factor for c in summaries.varying_columns if c.role == "micro" for part in c.factors}
    for position in summaries.varying:
        column = summaries.columns[position]
        if column.role != "micro" and position in summaries.varying:
            if len(column.factors) > 1 and not micro.isdisjoint(part.factor for part in column.factors):
                raise _interaction_error(column, summaries)
            remedy = "They need it constant within groups. Make it a micro term, use finer groups, or use gqr.md."
            summaries = drop(
                summaries.varies[:, summaries.varying.index(position)], f"{column.name} varies within the group", remedy
            )
    _refuse_unidentified_terms(summaries)
    while True:  # Pooled means move as groups leave.
        vector = locate(summaries).vector
        if (identified := loadings(summaries.triangles, vector)[1]).all():
            return summaries
        names = listing(_culprits(summaries, vector, ~identified))
        what = "the fit at that point" if target.at is not None else "the intercept" if vector[0] else "the slope"
        remedy = "If it is group-level, list it in the second part; otherwise choose another at=, or use gqr.md."
        summaries = drop(~identified, f"too little variation in {names} to identify {what}", remedy)


def _refuse_unidentified_terms(summaries: Summaries) -> None:
    """One level of a category may be too rare to identify anywhere, but a whole term should not be."""
    if summaries.ranked.all(axis=1).any():
        return
    columns, units = summaries.varying_columns, np.eye(summaries.triangles.shape[1])[1:]
    known = {c.term for c, unit in zip(columns, units, strict=True) if loadings(summaries.triangles, unit)[1].any()}
    if unknown := [column for column in columns if column.term not in known]:
        raise _interaction_error(unknown[-1], summaries)


def _culprits(summaries: Summaries, vector: Floats, failing: Floats) -> list[str]:
    """The columns at which the failing groups first fail."""
    names, triangles = [], summaries.triangles[failing]
    for k, column in enumerate(summaries.varying_columns):
        fine = loadings(triangles[:, : k + 2, : k + 2], vector[: k + 2])[1]
        if not fine.all():
            names.append(column.name)
            triangles = triangles[fine]
    return names


def _interaction_error(column: Column, summaries: Summaries) -> IdentificationError:
    singles = [c.name for c in summaries.varying_columns if c.role == "micro" and len(c.factors) == 1 and c != column]
    slope = next((part.name for part in column.factors if part.name in singles), singles[0] if singles else "x")
    return IdentificationError(
        f"No group identifies a coefficient of its own for {column.name}. If it repeats other micro terms, remove it. "
        f'For the interaction of a micro variable with a treatment, leave it out and pass effect="{slope}", '
        "which regresses that slope on the treatment; or use gqr.md."
    )
