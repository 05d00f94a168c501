"""Tell a panel's unit from its period, and cluster by the unit unless the call says otherwise."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import OptionError, spelt
from gqr.expressions.variables import label
from gqr.formula.spec import Spec
from gqr.stage1.summaries import Summaries

# A key with fewer values is a cell of the design, such as a sex or an arm, and not a sample of units.
FEWEST_UNITS = 5
# A policy that starts in the last of five periods has an autocorrelation of about this. Noise has none.
PERSISTENT = 0.25
# An autocorrelation must also be this many of its standard errors.
BEYOND_CHANCE = 3

_PERIOD_NAME = re.compile(
    r"t|(.*[\W_])?(year|yr|yq|ym|quarter|qtr|month|week|day|date|time|period|wave|round)[\W_]?(id|idx|index|num|code)?",
    re.IGNORECASE,
)
_YEAR = r"(18|19|20)\d\d"
# 2004; 2004Q1 or 20041; 2004-01, 2004m1 or 200401, with any day and time; and 31/01/2004.
_DATES = (
    re.compile(_YEAR),
    re.compile(_YEAR + r"[-. ]?q?[1-4]", re.IGNORECASE),
    re.compile(_YEAR + r"(0[1-9]|1[0-2])([0-3]\d)?"),
    re.compile(_YEAR + r"[-/m](0?[1-9]|1[0-2])([-/][0-3]?\d([ T].*)?)?", re.IGNORECASE),
    re.compile(r"[0-3]?\d[-/.][0-3]?\d[-/.]" + _YEAR),
)


def panel_keys(spec: Spec) -> tuple[str, ...]:
    """The columns that may index a panel: the group's if there are several, and otherwise those of fe()."""
    absorbed = tuple(dict.fromkeys(key for effect in spec.absorbed for key in effect.keys))
    return next((keys for keys in (spec.group, absorbed) if len(keys) > 1), ())


def is_period(name: str, values: pd.Index) -> bool:
    """Dates and calendar years, or a count of periods that its name gives away."""
    if _PERIOD_NAME.fullmatch(name) or values.inferred_type in ("datetime64", "datetime", "date", "period"):
        return True
    return any(all(pattern.fullmatch(label(value)) for value in values) for pattern in _DATES)


def with_default_cluster(summaries: Summaries) -> Summaries:
    """Clustered by the first key that can be a panel's unit, since its shocks persist. Failing that, by group.

    A key that assigns the treatment goes first. Clusters that cut across it would all share its shocks, and hide them.
    """
    model_inputs = summaries.model_inputs
    if model_inputs.clusterings:
        return summaries
    labels = summaries.groups.labels
    keys = panel_keys(model_inputs.spec)
    units = [name for name in keys if _can_be_unit(name, labels[name])]
    effects: tuple[str, ...] = ()
    if not units and len(model_inputs.spec.group) < 2:
        labels = _keys_of_effects(summaries)
        units = [name for name in labels if _is_unit_of_dummies(name, labels, summaries)]
        keys = effects = tuple(labels)
    if not units:
        return summaries
    unit = next((name for name in units[1:] if _assigns(name, units[0], effects, labels, summaries)), units[0])
    if len(units) > 1 and unit == units[0] and not any(is_period(key, labels[key].unique()) for key in keys):
        for other in units[1:]:
            _refuse_unnamed_period(unit, other, labels, summaries)
    if unit not in summaries.groups.labels:
        groups = replace(summaries.groups, labels=summaries.groups.labels | {unit: labels[unit]})
        incomplete = {**summaries.incomplete_clusters, unit: labels[unit][:0]}  # Only labels are traced to lost rows.
        summaries = replace(summaries, groups=groups, incomplete_clusters=incomplete)
    return replace(summaries, model_inputs=replace(model_inputs, clusterings=((unit,),)))


def _can_be_unit(name: str, labels: pd.Index) -> bool:
    values = labels.unique()
    return len(values) >= FEWEST_UNITS and not is_period(name, values)


def _refuse_unnamed_period(key: str, other_key: str, labels: dict[str, pd.Index], summaries: Summaries) -> None:
    """A key may be a period whatever its name, if a regressor persists from each of its values to the next.

    Only such a regressor makes clusters by period too small. It also persists along units that are numbered in the
    order of their treatment, so where it does so along both keys, the one with more values passes for the unit.
    """
    if not pd.api.types.is_numeric_dtype(labels[key].dtype):
        return
    codes, other_codes = (labels[name].factorize(sort=True)[0] for name in (key, other_key))
    positions = [
        position
        for position, means in enumerate(summaries.means.T)
        if position not in summaries.varying and not any(is_constant_within(labels[k], means) for k in (key, other_key))
    ]
    columns = pd.DataFrame(summaries.means[:, positions])
    for by in (codes, other_codes):
        columns -= columns.groupby(by).transform("mean")
    persists = _persists(columns.to_numpy(), codes, other_codes)
    if codes.max() >= other_codes.max():
        persists &= ~_persists(columns.to_numpy(), other_codes, codes)
    if persists.any():
        raise OptionError(
            f"Errors are clustered by a panel's unit, and it is unclear which key that is: {key} comes first, but "
            f"{summaries.columns[positions[persists.argmax()]]} persists along it as it would over time. If {key} is "
            f"the period, pass {spelt('cluster', other_key)}. If it is the unit, pass {spelt('cluster', key)}."
        )


def _persists(columns: Floats, along: Ints, within: Ints) -> Bools:
    """`(columns,)`, by von Neumann's ratio of centred columns, between groups that are next `along` one key."""
    order = np.lexsort((along, within))
    is_step = (np.diff(within[order]) == 0) & (np.diff(along[order]) == 1)
    if not is_step.any():
        return np.zeros(columns.shape[1], bool)
    steps = (np.diff(columns[order], axis=0)[is_step] ** 2).mean(axis=0)
    variances = (columns**2).sum(axis=0) / (len(columns) - within.max() - 1)
    return steps < 2 * variances * (1 - max(PERSISTENT, BEYOND_CHANCE / np.sqrt(is_step.sum())))


def _keys_of_effects(summaries: Summaries) -> dict[str, pd.Index]:
    """The groups' values of the columns in fe(), and then of those that enter as group-level dummies."""
    spec, groups = summaries.model_inputs.spec, summaries.groups
    keys = {key: groups.labels[key] for effect in spec.absorbed for key in effect.keys}
    dummies = {part.factor for column in summaries.columns for part in column.factors if part.level is not None}
    for factor, *others in (*spec.micro, *spec.group_level):
        if not others and factor.name in dummies and len(factor.columns) == 1:
            (name,) = factor.columns
            if (factor.is_column or name in factor.categorical_columns) and name in groups.variables:
                keys.setdefault(name, groups.labels.get(name, pd.Index(groups.variables[name])))
    return keys


def _is_unit_of_dummies(name: str, keys: dict[str, pd.Index], summaries: Summaries) -> bool:
    """Dummies may be a treatment's arms or a covariate's levels. A panel has a regressor set by unit and period."""
    if not _can_be_unit(name, keys[name]):
        return False
    for period in (key for key in keys if is_period(key, keys[key].unique())):
        of_keys = _factors_of({name, period}, summaries)
        cells = pd.MultiIndex.from_arrays([keys[name], keys[period]])
        for column, means in zip(summaries.columns, summaries.means.T, strict=True):
            if (
                any(part.factor not in of_keys for part in column.factors)
                and not any(is_constant_within(keys[key], means) for key in (name, period))
                and is_constant_within(cells, means)
            ):
                return True
    return False


def _factors_of(keys: set[str], summaries: Summaries) -> set[str]:
    """The names of those that are made of one of the keys alone."""
    factors = summaries.model_inputs.spec.factors
    return {factor.name for factor in factors if len(set(factor.columns)) == 1 and factor.columns[0] in keys}


def _assigns(
    key: str, other_key: str, effects: tuple[str, ...], labels: dict[str, pd.Index], summaries: Summaries
) -> bool:
    """Whether each of the key's values has one value of all group-level columns, the other key's and `effects` aside.

    A key that lies within the other, as classes do in schools, is passed over: the other's clusters hold its shocks.
    """
    of_other = _factors_of({other_key, *effects}, summaries)
    positions = [
        position
        for position, column in enumerate(summaries.columns)
        if column.role != "constant"
        and position not in summaries.varying
        and not any(part.factor in of_other for part in column.factors)
    ]
    is_nested = is_constant_within(labels[key], labels[other_key].factorize()[0])
    return bool(positions) and not is_nested and is_constant_within(labels[key], summaries.means[:, positions])


def is_constant_within(labels: pd.Index, columns: Floats | Ints) -> bool:
    """Whether groups with one label agree in all `columns` `(groups, ...)`."""
    _, firsts, codes = np.unique(labels.factorize()[0], return_index=True, return_inverse=True)
    return bool((columns == columns[firsts[codes]]).all())
