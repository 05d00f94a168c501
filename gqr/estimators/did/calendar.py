"""Periods and adoption dates of any type, as numbers on one scale, and their names."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.errors import DataError, listing
from gqr.expressions.variables import interpret, label, read_variable
from gqr.sample.complete_rows import RolloutColumns

# Months as fractions of a year miss their grid by up to 0.2% of a step in single precision.
ON_GRID = 0.01
DAYS_IN_MONTH = 30.44
# Dates that fill less than this share of a regular calendar are waves of their own, not that calendar with gaps.
LEAST_FILLED = 0.5
# What follows the year in 20054, 200512 and 20051231: a quarter; a month or a week; a month and a day.
_PACKED_DATES = {10: range(1, 5), 100: range(1, 54), 10_000: range(101, 1232)}
_QUARTER = r"\d{4}-?[Qq][1-4]"


@dataclass(frozen=True)
class Calendar:
    periods: Floats  # those in the data, rising
    names: Mapping[float, str]  # of the places on the scale, if they stand for dates
    has_partly_treated_periods: bool = False  # a unit adopts after the start of one, which then counts as untreated

    def name(self, place: float) -> str:
        if place in self.names:
            return self.names[place]
        return label(float(place)) if float(place).is_integer() else f"{place:.7g}"

    @property
    def looks_like_packed_dates(self) -> bool:
        """Whether the periods are numbers such as 200512 and 200601, which skip ahead at each new year."""
        for year_unit, parts_of_year in _PACKED_DATES.items():
            years, parts = np.divmod(self.periods, year_unit)
            if 1800 <= years[0] < years[-1] <= 2200 and np.isin(parts, parts_of_year).all():
                return True
        return False

    @cached_property
    def _fractional_step(self) -> float | None:
        if len(self.periods) < 2 or (self.periods == np.round(self.periods)).all():
            return None
        gaps = np.diff(self.periods)
        return float(gaps[gaps < (1 + ON_GRID) * gaps.min()].mean())

    def event_times(self, time: Floats, adopted: Floats) -> Floats:
        """time − adopted, free of the rounding that would split one event time into several; −inf if never."""
        elapsed = time - adopted
        if step := self._fractional_step:
            whole_steps = np.round(elapsed / step) * step
            elapsed = np.where(np.isclose(elapsed, whole_steps, rtol=0, atol=ON_GRID * step), whole_steps, elapsed)
        return np.round(elapsed, 4) + 0.0  # Adding zero turns −0 into 0.


class Dated(NamedTuple):
    calendar: Calendar
    time: Floats
    adopted: Floats  # inf if never


def read_dates(columns: RolloutColumns, time: pd.Series, adopted: pd.Series) -> Dated:
    """Numbers stay as they are. Dates count periods, and adoption falls in the first period on or after its date."""
    times = _numbers_or_dates(columns.time, time)
    _refuse_yes_or_no(columns, adopted)
    adoptions = _numbers_or_dates(columns.adopted, adopted)
    _refuse_dummy(columns, times, adoptions)
    if adoptions.isna().all():
        raise DataError(f"No unit is ever treated: {columns.adopted!r} is missing throughout.")
    if _are_numbers(times) != _are_numbers(adoptions):
        with_numbers, with_dates = columns.time, columns.adopted
        if _are_numbers(adoptions):
            with_numbers, with_dates = with_dates, with_numbers
        raise DataError(
            f"{with_dates!r} holds dates and {with_numbers!r} numbers, so they cannot be compared. Give both one "
            f'type, as with data["{with_dates}"].dt.year.'
        )
    dated = _from_numbers(columns, times, adoptions) if _are_numbers(times) else _from_dates(times, adoptions)
    is_too_late = dated.calendar.event_times(dated.calendar.periods[-1:], dated.adopted) < 0
    return dated._replace(adopted=np.where(is_too_late, np.inf, dated.adopted))


def _are_numbers(values: pd.Index) -> bool:
    return values.dtype.kind == "f"


def _numbers_or_dates(name: str, values: pd.Series) -> pd.Index:
    variable = read_variable(name, values)
    try:
        return pd.Index(interpret(variable, "number").to_series())
    except DataError:
        levels = variable.levels
        assert levels is not None
    try:
        if variable.is_text and levels.str.fullmatch(_QUARTER).all():
            levels = pd.PeriodIndex(levels, freq="Q")
        elif not isinstance(levels, pd.PeriodIndex):
            levels = pd.to_datetime(levels, format="ISO8601" if variable.is_text else None)
    except (ValueError, TypeError):
        examples = listing(map(repr, dict.fromkeys([variable.level_names[0], variable.level_names[-1]])))
        raise DataError(
            f"{name!r} should hold numbers, dates or pandas periods, but has values such as {examples}. Convert it, "
            "as with pd.to_numeric or pd.to_datetime. Units that are never treated take a missing adoption date."
        ) from None
    return levels.take(variable.values, fill_value=pd.NaT)


def _refuse_dummy(columns: RolloutColumns, times: pd.Index, adoptions: pd.Index) -> None:
    """A date of 1 is taken at its word only where it has an earlier period, and does not just follow the periods."""
    if not _are_numbers(adoptions) or set(adoptions.dropna().unique()) not in ({1.0}, {0.0, 1.0}):
        return
    if _are_numbers(times) and times.min() < 1 and times[adoptions == 1].min() < 1:
        return
    raise columns.treatment_for_date(0, 1)


def _refuse_yes_or_no(columns: RolloutColumns, adopted: pd.Series) -> None:
    words = sorted(adopted.dropna().unique(), key=str)
    if [str(word).lower() for word in words] in (["no", "yes"], ["false", "true"]) and isinstance(words[0], str):
        raise columns.treatment_for_date(*map(str, words))


def _from_numbers(columns: RolloutColumns, times: pd.Index, adoptions: pd.Index) -> Dated:
    time = times.to_numpy()
    adopted = adoptions.to_numpy()
    if not np.isfinite(time).all():
        raise DataError(f"The periods in {columns.time!r} must be finite numbers. Leave out the rows that have none.")
    is_never = ~np.isfinite(adopted) | ((adopted == 0) & (time.min() > 0))
    return Dated(Calendar(np.unique(time), {}), time, np.where(is_never, np.inf, adopted))


def _from_dates(times: pd.Index, adoptions: pd.Index) -> Dated:
    zone = getattr(times, "tz", None)
    starts = _starts(times, zone)
    grid = _with_gaps_filled(starts.unique().sort_values())
    shown = grid.to_period(times.freq) if isinstance(times, pd.PeriodIndex) else grid
    time = grid.searchsorted(starts).astype(np.float64)
    adoption_starts = _starts(adoptions, zone)
    adopted = np.searchsorted(grid.to_numpy(), adoption_starts.to_numpy()).astype(np.float64)
    adopted[adoption_starts.isna()] = np.inf
    names = {float(place): label(date) for place, date in enumerate(shown)}
    # Other dates may be the days of a survey, or the ends of periods.
    are_starts = isinstance(times, pd.PeriodIndex) or bool((grid.day == 1).all())
    return Dated(Calendar(np.unique(time), names, are_starts and _any_inside(adoption_starts, grid)), time, adopted)


def _any_inside(dates: pd.DatetimeIndex, starts: pd.DatetimeIndex) -> bool:
    """Whether some date falls in the course of a period."""
    end = starts[-1] + (starts[1:] - starts[:-1]).min()
    return bool(((dates > starts[0]) & (dates < end) & ~dates.isin(starts)).any())


def _starts(dates: pd.Index, zone: object) -> pd.DatetimeIndex:
    """On the clock of the periods' time zone."""
    if isinstance(dates, pd.PeriodIndex):
        return dates.to_timestamp()
    if dates.tz is not None and zone is not None:
        dates = dates.tz_convert(zone)
    return dates.tz_localize(None)


def _with_gaps_filled(periods: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The regular calendar that the periods lie on, so that one which the data lack still counts as time."""
    if len(periods) < 2:
        return periods
    gap = (periods[1:] - periods[:-1]).min()
    if (periods[-1] - periods[0]) / gap * LEAST_FILLED > len(periods):
        return periods
    months = round(gap.days / DAYS_IN_MONTH)
    steps = [pd.DateOffset(months=months), pd.offsets.MonthEnd(months), gap] if months else [gap]
    for step in steps:
        grid = pd.date_range(periods[0], periods[-1], freq=step)
        if periods.isin(grid).all():
            return grid
    return periods
