"""Columns of numbers whose values have labels, as Stata, SPSS and R's haven keep them.

A fully labelled column is loaded as categories, named by its labels in the order of its codes. The codes travel
beside it: in `series.attrs["codes"]` as {label: number}, and in `frame.attrs["value_labels"]` as
{column: {number: label}}.
"""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

_NUMBER_THEN_UNIT = re.compile(r"\s*([+-]?\d+(?:\.\d+)?)(.*)", re.DOTALL)


def labelled(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Categories if every value has a label of its own; otherwise the numbers, as with a top-coded age."""
    if not labels or column.dtype.kind not in "iuf":
        return column
    positions, values = pd.factorize(column, sort=True)
    codes = {labels.get(value, ""): _plain_number(value) for value in values.tolist()}
    is_fully_labelled = len(codes) == len(values) and all(label.strip(" .") for label in codes)
    if not codes or not is_fully_labelled or _spell_their_values(codes):
        return column
    categories = pd.Series(pd.Categorical.from_codes(positions, list(codes)), name=column.name)
    categories.attrs["codes"] = codes
    return categories


def value_labels_of(columns: Mapping[str, pd.Series]) -> dict[str, dict[float, str]]:
    """What a frame of these columns keeps in `attrs["value_labels"]`."""
    return {
        name: {number: label for label, number in column.attrs["codes"].items()}
        for name, column in columns.items()
        if "codes" in column.attrs
    }


def with_codes(column: pd.Series, labels: Any) -> pd.Series:
    """Put a frame's {number: label} back on its column, unless the column has changed since it was read."""
    if not isinstance(labels, Mapping) or not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    try:
        codes = {label: _plain_number(number) for number, label in labels.items()}
    except (TypeError, ValueError):
        return column
    if len(codes) < len(labels) or not all(category in codes for category in column.cat.categories):
        return column
    column = column.copy(deep=False)
    column.attrs = {"codes": codes}
    return column


def _plain_number(value: Any) -> float:
    """Also from text, since attrs that pass through Parquet come back with text for keys."""
    number = float(value)
    return int(number) if number.is_integer() else number


def _spell_their_values(codes: Mapping[str, float]) -> bool:
    """Whether most labels are their own number, bare or with one unit: "24", "24 years", but not "1. Married"."""
    units: Counter[str] = Counter()
    for label, number in codes.items():
        match = _NUMBER_THEN_UNIT.fullmatch(label)
        if match and float(match[1]) == number:
            units[match[2].strip()] += 1
    bare = units.pop("", 0)
    with_shared_unit = max((count for count in units.values() if count > 1), default=0)
    return 2 * (bare + with_shared_unit) >= len(codes)
