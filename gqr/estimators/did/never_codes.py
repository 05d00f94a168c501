"""Codes for "never treated" that lie before the periods, where they would read as "always treated".

A code after the last period needs no rule: such a unit is untreated throughout.
"""

from functools import cache

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.errors import DataError
from gqr.expressions.variables import label
from gqr.sample.complete_rows import RolloutColumns
from gqr.sample.stata_dates import STATA_ZERO, to_dates

_CODES = (0, -1, -9, *(sign * (10**digits - 1) for digits in range(2, 9) for sign in (1, -1)))
# Surveys have further codes, as is any negative number. But a real date can be one of them.
_RARER_CODES = (77, 88, 97, 98, 777, 888, 997, 998, 1900)
# Beside periods of four digits or more, such as years, a number of fewer digits is no date.
_LEAST_YEAR = 1000
# The dates that 0 becomes in Excel, in Unix time and in SQL Server.
_OTHER_ZEROS = ("1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01")
# An earlier date is the least that some program can store, such as 0001-01-01 or 1753-01-01.
_FIRST_REAL_YEAR = 1754


def in_numbers(columns: RolloutColumns, time: Floats, adopted: Floats) -> Floats:
    """The adoption dates, with inf for never."""
    first = time.min()
    is_code = np.isin(adopted, _CODES) & (adopted < first)
    is_never = ~np.isfinite(adopted) | (is_code & ((adopted == 0) | (first >= _LEAST_YEAR)))
    adopted = np.where(is_never, np.inf, adopted)
    is_unclear = is_code & ~is_never
    if first >= _LEAST_YEAR:
        is_unclear |= (adopted < _LEAST_YEAR) & (adopted < first / 2)
    if not (adopted > time.max()).any():
        is_unclear |= (adopted == 0) & (first == 0)
        if first >= 0 and len(np.unique(adopted[adopted < first])) == 1:  # Real dates would differ.
            is_unclear |= (adopted < first) & ((adopted < 0) | np.isin(adopted, _RARER_CODES))
    elif first <= 1:  # Never has another code, and -1 is a likely date.
        is_unclear &= adopted != -1
    if is_unclear.any():
        raise _unclear(columns, label(float(adopted[is_unclear][0])), is_date=False)
    return adopted


def refuse_in_dates(columns: RolloutColumns, times: pd.DatetimeIndex, adoptions: pd.DatetimeIndex) -> None:
    first = times.min()
    is_unclear = (adoptions < first) & (adoptions.isin(_codes_as_dates()) | (adoptions.year < _FIRST_REAL_YEAR))
    if first == STATA_ZERO and (adoptions <= times.max()).all():
        is_unclear |= adoptions == first
    if is_unclear.any():
        raise _unclear(columns, label(adoptions[is_unclear][0]), is_date=True)


@cache
def _codes_as_dates() -> pd.DatetimeIndex:
    codes = np.array([code for code in _CODES if abs(code) < 10_000], np.float64)
    in_stata = [to_dates(codes, unit) for unit in "dwmq"]
    return pd.DatetimeIndex(_OTHER_ZEROS).as_unit("us").append([*in_stata, to_dates(codes[codes < 0], "h")])


def _unclear(columns: RolloutColumns, code: str, is_date: bool) -> DataError:
    column = f'data["{columns.adopted}"]'
    how = "" if is_date else f" with {column} = {column}.mask({column} == {code})"
    origin = ", as a date format shows a number such as 0, -1 or 999" if is_date else ""
    return DataError(
        f"{columns.adopted!r} holds {code}, which would make those units treated in every period, but looks like a "
        f"code{origin}. If {code} stands for never, make it missing{how}. If they are treated throughout, leave "
        "them out: they have no untreated period to compare with."
    )
