"""The rows that the user adds to a table."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gqr import options
from gqr.errors import OptionError, counted
from gqr.report.arguments import as_text
from gqr.report.named_fits import values_by_name
from gqr.report.tables.contents import Contents
from gqr.report.tables.grid import Entry
from gqr.report.tables.numbers import LARGEST_ALIGNED, write_beside
from gqr.stage1.summaries import Quantile
from gqr.stage2.cells import find_quantile

# Among fractions, a whole number as large as this is still a count.
_LARGE_COUNT = 1000


class ByFit(NamedTuple):
    name: str
    entries: list[Entry]


class ByColumn(NamedTuple):
    name: str
    entries: list[Entry]


class ByQuantile(NamedTuple):
    name: str
    entries: Mapping[tuple[int, Quantile], Entry]  # by fit and quantile


OwnRow = ByFit | ByColumn | ByQuantile


def read_own_rows(contents: Contents, column_count: int) -> list[OwnRow]:
    rows = [_read_row(as_text(name), given, contents, column_count) for name, given in contents.options.rows.items()]
    if contents.options.baselines:
        rows.insert(0, _by_quantile(contents.word("Untreated groups"), contents.options.baselines, contents))
    return rows


def _read_row(name: str, given: Any, contents: Contents, column_count: int) -> OwnRow:
    fit_count = len(contents.fits)
    if _is_by_quantile(given, contents):
        return _by_quantile(name, [given] * fit_count, contents)
    if isinstance(given, Mapping):
        values = values_by_name(given, contents.given_fits, f"The row {name!r}")
    else:
        values = options.as_list(given)
    if len(values) == 1:
        values = values * fit_count
    if len(values) == fit_count:
        if any(_is_by_quantile(value, contents) for value in values):
            return _by_quantile(name, values, contents)
        return ByFit(name, _entries(name, values, contents))
    if len(values) == column_count:
        return ByColumn(name, _entries(name, values, contents))
    columns = "" if column_count == fit_count else f" and {counted(column_count, 'column')}"
    raise OptionError(f"The row {name!r} has {counted(len(values), 'value')} for {counted(fit_count, 'fit')}{columns}.")


def _is_by_quantile(given: Any, contents: Contents) -> bool:
    keys = list(given.keys()) if isinstance(given, Mapping | pd.Series) else []
    numbers = [key for key in keys if key != "mean"]
    if contents.axis_name == "below":
        thresholds = {threshold for fit in contents.fits for threshold in fit.estimates.cells.quantiles}
        return bool(numbers) and thresholds.issuperset(numbers)
    return bool(numbers) and all(options.is_number(key) and 0 < key < 1 for key in numbers)


def _by_quantile(name: str, by_fit: Sequence[Any], contents: Contents) -> ByQuantile:
    known = list(dict.fromkeys(quantile for fit in contents.fits for quantile in fit.estimates.cells.quantiles))
    values = {}
    for fit, given in enumerate(by_fit):
        if given is None:
            continue
        if not isinstance(given, Mapping | pd.Series):
            raise OptionError(f"The row {name!r} has values by quantile for one fit, and so needs them for the others.")
        for quantile, value in given.items():
            values[fit, known[find_quantile(quantile, known)]] = value
    return ByQuantile(name, dict(zip(values, _entries(name, list(values.values()), contents), strict=True)))


def _entries(name: str, values: Sequence[Any], contents: Contents) -> list[Entry]:
    if any(isinstance(value, list | tuple | np.ndarray | pd.Series | Mapping) for value in values):
        raise OptionError(
            f"The row {name!r} has several values in one place. Key them by quantile, as in {{0.1: 2.5, 0.5: 3.1}}."
        )
    # Counts often arrive as floats.
    are_counts = all(float(value).is_integer() for value in values if options.is_number(value))
    return [_entry(value, 0 if are_counts else contents.decimals.common) for value in values]


def _entry(value: Any, decimals: int | None) -> Entry:
    if value is None or isinstance(value, str):
        return Entry(value or "")
    if isinstance(value, bool | np.bool_):
        return Entry("Yes" if value else "No")
    if isinstance(value, Integral) and (decimals == 0 or abs(int(value)) >= _LARGE_COUNT):
        return Entry(f"{value:,}", is_number=True)
    if isinstance(value, Real) and options.is_number(value):
        text = write_beside(float(value), decimals)
        aligned = bool(decimals) and "e" not in text and abs(float(value)) < LARGEST_ALIGNED
        return Entry(text, is_number=True, aligned=aligned)
    return Entry("n/a" if pd.isna(value) else str(value))
