"""Tell a panel's unit from its period, and cluster by the unit unless the call says otherwise."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
from gqr.expressions.variables import label
from gqr.formula.spec import Spec
from gqr.stage1.summaries import Summaries

# A key with fewer values is a cell of the design, such as a sex or an arm, and not a sample of units.
FEWEST_UNITS = 5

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
    values = {name: summaries.groups.labels[name].unique() for name in panel_keys(model_inputs.spec)}
    units = [name for name in values if len(values[name]) >= FEWEST_UNITS and not is_period(name, values[name])]
    if not units:
        return summaries
    unit = next((name for name in units[1:] if _assigns(name, units[0], summaries)), units[0])
    return replace(summaries, model_inputs=replace(model_inputs, clusterings=((unit,),)))


def _assigns(key: str, other_key: str, summaries: Summaries) -> bool:
    """Whether each of the key's values has one value of all group-level columns, those of the other key aside.

    A key that lies within the other, as classes do in schools, is passed over: the other's clusters hold its shocks.
    """
    of_other = {factor.name for factor in summaries.model_inputs.spec.factors if set(factor.columns) == {other_key}}
    positions = [
        position
        for position, column in enumerate(summaries.columns)
        if column.role != "constant"
        and position not in summaries.varying
        and not any(part.factor in of_other for part in column.factors)
    ]
    labels = summaries.groups.labels
    is_nested = is_constant_within(labels[key], labels[other_key].factorize()[0])
    return bool(positions) and not is_nested and is_constant_within(labels[key], summaries.means[:, positions])


def is_constant_within(labels: pd.Index, columns: Floats | Ints) -> bool:
    """Whether groups with one label agree in all `columns` `(groups, ...)`."""
    _, firsts, codes = np.unique(labels.factorize()[0], return_index=True, return_inverse=True)
    return bool((columns == columns[firsts[codes]]).all())
