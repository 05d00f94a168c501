"""Adoption dates from Stata, where a date is a count of days, months or quarters since 1960.

A format only shows that count, so two columns are on one scale even if just one has a format, and 0 is 0 under any.
"""

import re

import numpy as np
import pandas as pd

from gqr.arrays import Floats

STATA_ZERO = pd.Timestamp("1960-01-01")
_MONTHS = {"m": 1, "q": 3, "h": 6}
_MILLISECONDS = {"c": 1, "d": 86_400_000}
_WEEKS_IN_YEAR = 52  # The last has eight or nine days.
# Each unit's count for about the year 9999. Any code beyond it is as late as that, and cannot overflow.
_LATEST = {"c": 2.5e14, "d": 2_900_000, "w": 410_000, "m": 96_000, "q": 32_000, "h": 16_000}
# Likewise, as a share of that, back to about the year 350.
_EARLIEST_SHARE = -0.2


def on_scale_of_periods(adopted: pd.Series, time: pd.Series) -> pd.Series:
    """As dates if the periods are dates, and as counts if they are counts. Other data pass unchanged."""
    time_unit, adopted_unit = _unit(time), _unit(adopted)
    if time_unit and adopted.dtype.kind in "iuf":
        counts = adopted.to_numpy(np.float64, na_value=np.nan)
        dates = pd.Series(to_dates(counts, time_unit), adopted.index)
        is_inside = dates.between(time.min(), time.max())
        are_years = adopted[is_inside].between(time.min().year, time.max().year).all()
        return adopted if are_years else _without_zeros(dates, time)
    if adopted_unit and time.dtype.kind in "iuf":
        as_counts = _to_counts(adopted, adopted_unit)
        return as_counts if as_counts.between(time.min(), time.max()).any() else adopted
    return _without_zeros(adopted, time) if time_unit and adopted_unit else adopted


def _unit(column: pd.Series) -> str | None:
    found = re.match(r"%-?t?([cdwmqh])", column.attrs.get("stata_format", ""))
    return found[1] if found and column.dtype.kind == "M" else None


def _without_zeros(adopted: pd.Series, time: pd.Series) -> pd.Series:
    """0 before every period means never, unless missing dates do: then it may be January 1960 itself."""
    return adopted.mask(adopted == STATA_ZERO) if time.min() > STATA_ZERO and not adopted.hasnans else adopted


def to_dates(counts: Floats, unit: str) -> pd.DatetimeIndex:
    """`unit` is the letter after %t."""
    is_known = np.isfinite(counts)
    counts = np.where(is_known, counts, 0).clip(_EARLIEST_SHARE * _LATEST[unit], _LATEST[unit])
    whole = np.floor(counts).astype(np.int64)
    if unit in _MONTHS:
        dates = np.datetime64("1960-01") + (whole * _MONTHS[unit]).astype("m8[M]")
    elif unit in _MILLISECONDS:
        dates = np.datetime64("1960-01-01") + (whole * _MILLISECONDS[unit]).astype("m8[ms]")
    else:
        years, weeks = np.divmod(whole, _WEEKS_IN_YEAR)
        dates = np.datetime64("1960") + years.astype("m8[Y]") + (7 * weeks).astype("m8[D]")
    return pd.DatetimeIndex(dates.astype("M8[us]")).where(is_known)


def _to_counts(dates: pd.Series, unit: str) -> pd.Series:
    years = dates.dt.year.astype(np.float64) - STATA_ZERO.year
    if unit in _MONTHS:
        return (12 * years + dates.dt.month - 1) // _MONTHS[unit]
    if unit in _MILLISECONDS:
        return (dates.dt.as_unit("ms") - STATA_ZERO.as_unit("ms")) / np.timedelta64(_MILLISECONDS[unit], "ms")
    return _WEEKS_IN_YEAR * years + (dates.dt.day_of_year - 1) // 7
