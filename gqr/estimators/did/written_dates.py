"""Dates that are written as text, such as 15jan2020, or packed into one number, such as 202001."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.errors import DataError, listing
from gqr.sample.complete_rows import RolloutColumns

YEARS = range(1800, 2201)
# Single precision misses 2010.12 by up to 0.006 of its last digit.
_LAST_DIGIT_ERROR = 0.02
_MONTH_FIRST = "%m %d %Y"
_DAY_FIRST = "%d %m %Y"
# For text with one space between its words and numbers. A year of two digits has no century, so none is read.
_DAYS = (_MONTH_FIRST, _DAY_FIRST, "%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d")
_MONTHS = ("%Y m %m", "%b %Y", "%B %Y", "%Y %b", "%Y %B", "%m %Y")
_CLOCKS = ("", " %H %M", " %H %M %S", " %I %M %S %p")


def from_text(texts: Mapping[str, pd.Index]) -> dict[str, pd.Index]:
    """By column, the dates of its distinct texts. One column can settle whether another's day or month is first."""
    readings = {name: _readings(name, column) for name, column in texts.items()}
    settled = {spelling for options in readings.values() if len(options) == 1 for spelling in options}
    dates = {}
    for name, options in readings.items():
        first, *others = [options[spelling] for spelling in options if spelling in settled] or options.values()
        if others and not first.equals(others[0]):
            example = texts[name][first != others[0]][0]
            raise DataError(
                f"In {name!r}, day and month could be swapped, as in {example!r}. If the day is first, convert it with "
                f'data["{name}"] = pd.to_datetime(data["{name}"], dayfirst=True), and otherwise with dayfirst=False.'
            )
        dates[name] = first
    return dates


def _readings(name: str, texts: pd.Index) -> dict[str, pd.Index]:
    """By each spelling that fits all of the texts."""
    words = texts.str.lower().str.findall(r"\d+|[^\W\d_]+").str.join(" ")
    quarters = words.str.replace(r"^q ([1-4]) (\d{4})$", r"\2 q \1", regex=True)
    if quarters.str.fullmatch(r"\d{4} q [1-4]").all():
        return {"quarters": pd.PeriodIndex(quarters.str.replace(" ", ""), freq="Q")}
    try:
        return {"ISO8601": pd.to_datetime(texts, format="ISO8601")}
    except (ValueError, TypeError):
        pass
    by_spelling = [
        (day, pd.to_datetime(words, format=day + clock, errors="coerce")) for day in _DAYS for clock in _CLOCKS
    ]
    by_spelling += [(month, pd.to_datetime(words, format=month, errors="coerce").to_period("M")) for month in _MONTHS]
    if readings := {spelling: dates for spelling, dates in by_spelling if not dates.hasnans}:
        return readings
    best = max((dates for _, dates in by_spelling), key=lambda dates: dates.notna().sum())
    raise unreadable(name, texts[best.isna()].tolist())


def unreadable(name: str, examples: list[str]) -> DataError:
    shown = listing(map(repr, examples), 3)
    return DataError(
        f"{name!r} should hold numbers, dates or pandas periods, but has values such as {shown}. "
        "Dates as text need one spelling, and a year of four digits. Convert it, as with pd.to_numeric or "
        "pd.to_datetime. Units that are never treated take a missing adoption date."
    )


@dataclass(frozen=True)
class Packing:
    """How a year and a part of it make one number."""

    digits: int  # of the part: 1 for a quarter, 2 for a month, 3 for a day of the year, 4 for a month and a day
    is_decimal: bool  # the part follows a decimal point

    @classmethod
    def of(cls, columns: RolloutColumns, periods: Floats) -> Self | None:
        """None for plain numbers, whose differences are event times as they stand. `periods` are distinct."""
        is_decimal = bool((periods != np.round(periods)).any())
        for digits in (1, 2) if is_decimal else (1, 2, 3, 4):
            packing = cls(digits, is_decimal)
            years, parts = packing._split(periods)
            if np.isin(years, YEARS).all() and packing._fits(columns, periods, len(set(years)), set(parts)):
                return packing
        return None

    def _split(self, numbers: Floats) -> tuple[Floats, Floats]:
        """Years and parts, which are NaN for a number with further digits."""
        scaled = numbers * 10**self.digits if self.is_decimal else numbers
        whole = np.round(scaled)
        return np.divmod(np.where(np.abs(scaled - whole) < _LAST_DIGIT_ERROR, whole, np.nan), 10**self.digits)

    def _fits(self, columns: RolloutColumns, periods: Floats, year_count: int, parts: set[float]) -> bool:
        spans_years = year_count > 1
        if self.digits == 3:
            return spans_years and all(1 <= part <= 366 for part in parts)
        if self.digits == 4:
            return all(100 <= part <= 1232 for part in parts)
        # Whole numbers within a year already count periods, and 2010.5 and 2011.5 are the middles of years.
        if len(parts) < 2 if self.is_decimal else not spans_years:
            return False
        if self.is_decimal and self.digits == 2 and {10, 20, 90} <= parts <= {*range(10, 100, 10), 11, 12}:
            raise DataError(
                f"{columns.time!r} looks like years and months, but as numbers 2010.1 and 2010.10 are the same. Make "
                f"{columns.time!r} and {columns.adopted!r} again from the year and the month, as 100 * year + month."
            )
        most, of_smaller_unit = (4, 3) if self.digits == 1 else (12, 4)
        if parts <= set(range(1, most + 1)) and (max(parts) > of_smaller_unit or not spans_years):
            return True
        # Every other week may miss the first. School years, such as 201213, have one period a year.
        may_be_weeks = self.digits == 2 and not self.is_decimal and len(periods) > year_count
        if parts <= set(range(1, 10 if self.digits == 1 else 54)) and (1 in parts or may_be_weeks):
            raise self._unknown_length(columns, periods, int(max(parts)))
        return False

    def _unknown_length(self, columns: RolloutColumns, periods: Floats, count: int) -> DataError:
        both = f'data[["{columns.time}", "{columns.adopted}"]]'
        unit = 10**self.digits
        counted = (
            f"x // 1 * {count} + (x % 1 * {unit}).round()" if self.is_decimal else f"x // {unit} * {count} + x % {unit}"
        )
        return DataError(
            f"{columns.time!r} looks like a year and a period in one number, such as {periods[0]:.7g}, but does not "
            f"show how many periods a year has. If it has {count}, count them with "
            f"{both} = {both}.pipe(lambda x: {counted}), or else make both columns dates."
        )

    def dates(self, name: str, numbers: Floats, never_after: float = np.inf) -> pd.Index:
        """Missing where a number is not finite, or is no date and lies beyond `never_after`."""
        distinct, positions = np.unique(numbers, return_inverse=True)
        years, parts = self._split(np.where(np.isfinite(distinct), distinct, np.nan))
        ending = {1: 100 * (3 * parts - 2) + 1, 2: 100 * parts + 1}.get(self.digits, parts)
        scale, spelling = (1000, "%Y%j") if self.digits == 3 else (10_000, "%Y%m%d")
        days = np.where(np.isin(years, YEARS), scale * years + ending, np.nan)
        dates = pd.to_datetime([f"{day:.0f}" for day in days], format=spelling, errors="coerce")
        if len(wrong := distinct[dates.isna() & np.isfinite(distinct) & (distinct <= never_after)]):
            example = {1: "20102", 2: "201003", 3: "2010074", 4: "20100315"}[self.digits]
            example = f"{example[:4]}.{example[4:]}" if self.is_decimal else example
            raise DataError(
                f"The periods are dates written like {example}, but {name!r} holds {wrong[0]:.10g}, which is no such "
                "date. Write it in the same way, or make it missing for a unit that is never treated."
            )
        return (dates if self.digits > 2 else dates.to_period("Q" if self.digits == 1 else "M")).take(positions)
