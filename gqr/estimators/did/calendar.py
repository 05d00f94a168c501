"""Periods and adoption dates of any type, as numbers on one scale, and their names."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats
from gqr.errors import DataError
from gqr.estimators.did import never_codes, written_dates
from gqr.expressions.variables import Variable, interpret, label, read_variable
from gqr.sample.complete_rows import RolloutColumns

# Months as fractions of a year miss their grid by up to 0.2% of a step in single precision.
ON_GRID = 0.01
DAYS_IN_MONTH = 30.44
# Dates that fill less than this share of a regular calendar are waves of their own, not that calendar with gaps.
LEAST_FILLED = 0.5
_DAY = pd.Timedelta(days=1)
_WEEK = pd.Timedelta(days=7)
_SATURDAY = 5


@dataclass(frozen=True)
class Calendar:
    periods: Floats  # those in the data, rising
    names: Mapping[float, str]  # of the places on the scale, if they stand for dates

    def name(self, place: float) -> str:
        if place in self.names:
            return self.names[place]
        return label(float(place)) if float(place).is_integer() else f"{place:.7g}"

    @cached_property
    def _fractional_step(self) -> float | None:
        if len(self.periods) < 2 or (self.periods == np.round(self.periods)).all():
            return None
        gaps = np.diff(self.periods)
        return float(gaps[gaps < (1 + ON_GRID) * gaps.min()].mean())

    def period_of(self, dates: Floats) -> tuple[Floats, Bools]:
        """Numbers as dates: one in the course of a period becomes that period, and is marked.

        A whole number stands for one unit of time, as a year does, even where the data skip some.
        """
        step = self._fractional_step or 1.0
        places = (self.periods - self.periods[0]) / step
        if not np.allclose(places, np.round(places), rtol=0, atol=ON_GRID):  # Instants, which have no length.
            return dates, np.zeros(len(dates), bool)
        is_finite = np.isfinite(dates)
        steps = (np.where(is_finite, dates, self.periods[0]) - self.periods[0]) / step
        whole_steps = np.floor(steps + ON_GRID)
        period = np.searchsorted(np.round(places), whole_steps).clip(max=len(places) - 1)
        starts = np.where(
            np.round(places)[period] == whole_steps, self.periods[period], self.periods[0] + whole_steps * step
        )
        return np.where(is_finite, starts, dates), steps - whole_steps > ON_GRID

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
    adopted: Floats  # the period in which treatment starts; inf if never
    is_partly_treated: Bools  # it is that period, and treatment starts in the course of it


def read_dates(columns: RolloutColumns, time: pd.Series, adopted: pd.Series) -> Dated:
    """Plain numbers keep their scale, and dates count periods."""
    _refuse_yes_or_no(columns, adopted)
    times, adoptions = _numbers_or_dates(read_variable(columns.time, time), read_variable(columns.adopted, adopted))
    _refuse_dummy(columns, times, adoptions)
    if adoptions.isna().all():
        raise DataError(f"No unit is ever treated: {columns.adopted!r} is missing throughout.")
    if _are_numbers(times) != _are_numbers(adoptions):
        with_numbers, with_dates = columns.time, columns.adopted
        if _are_numbers(adoptions):
            with_numbers, with_dates = with_dates, with_numbers
        raise DataError(
            f"{with_dates!r} holds dates and {with_numbers!r} numbers, so they cannot be compared. Give both one type. "
            f'For years, use data["{with_numbers}"] = pd.to_datetime(data["{with_numbers}"], format="%Y").'
        )
    dated = (_from_numbers if _are_numbers(times) else _from_dates)(columns, times, adoptions)
    is_too_late = dated.calendar.event_times(dated.calendar.periods[-1:], dated.adopted) < 0
    return dated._replace(adopted=np.where(is_too_late, np.inf, dated.adopted))


def read_periods(columns: RolloutColumns, time: pd.Series) -> Dated:
    """As `read_dates`, with no unit that adopts."""
    (times,) = _numbers_or_dates(read_variable(columns.time, time))
    never = times.where(np.zeros(len(times), bool))
    return (_from_numbers if _are_numbers(times) else _from_dates)(columns, times, never)


def _are_numbers(values: pd.Index) -> bool:
    return values.dtype.kind == "f"


def _numbers_or_dates(*variables: Variable) -> list[pd.Index]:
    numbers = {}
    levels = {}
    texts = {}
    for variable in variables:
        try:
            numbers[variable.name] = pd.Index(interpret(variable, "number").to_series())
        except DataError:
            if variable.is_text:
                texts[variable.name] = variable.levels
            else:
                levels[variable.name] = _typed_dates(variable)
    levels |= written_dates.from_text(texts)
    return [
        numbers[one.name] if one.name in numbers else levels[one.name].take(one.values, fill_value=pd.NaT)
        for one in variables
    ]


def _typed_dates(variable: Variable) -> pd.Index:
    try:
        return variable.levels if isinstance(variable.levels, pd.PeriodIndex) else pd.to_datetime(variable.levels)
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 converts to nanoseconds, which end in 2262.
        return pd.DatetimeIndex(np.array(pd.Index(variable.levels).tolist(), "M8[us]"))
    except (ValueError, TypeError):
        raise written_dates.unreadable(variable.name, variable.level_names) from None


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
    if not np.isfinite(time).all():
        raise DataError(f"The periods in {columns.time!r} must be finite numbers. Leave out the rows that have none.")
    adopted = never_codes.in_numbers(columns, time, adoptions.to_numpy())
    calendar = Calendar(np.unique(time), {})
    if packing := written_dates.Packing.of(columns, calendar.periods):
        dates = packing.dates(columns.adopted, adopted, never_after=time.max())
        return _from_dates(columns, packing.dates(columns.time, time), dates)
    adopted, is_inside = calendar.period_of(adopted)
    return Dated(calendar, time, adopted, is_inside & (time == adopted))


def _from_dates(columns: RolloutColumns, times: pd.Index, adoptions: pd.Index) -> Dated:
    zone = getattr(times, "tz", None)
    dates, adoption_dates = _starts(times, zone), _starts(adoptions, zone)
    never_codes.refuse_in_dates(columns, dates, adoption_dates)
    grid = _with_gaps_filled(dates.unique().sort_values())
    shown = grid.to_period(times.freq) if isinstance(times, pd.PeriodIndex) else grid
    starts, ends = _spans(shown)
    time = grid.searchsorted(dates).astype(np.float64)
    # The first period that is not over by then.
    period = np.searchsorted(ends.to_numpy(), adoption_dates.to_numpy(), side="right")
    at_most_last = period.clip(max=len(grid) - 1)
    # A period's own date names all of it, even if it is its last day.
    is_inside = (adoption_dates > starts[at_most_last]) & (adoption_dates != grid[at_most_last])
    adopted = np.where(adoption_dates.isna(), np.inf, period)
    names = {float(place): label(date) for place, date in enumerate(shown)}
    return Dated(Calendar(np.unique(time), names), time, adopted, is_inside & (time == adopted))


def _spans(periods: pd.Index) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """When each period starts, and the first instant after it. Dates on no calendar are single days, as of a survey."""
    if isinstance(periods, pd.PeriodIndex):
        return _starts(periods, None), _starts(periods + 1, None)
    gap = (periods[1:] - periods[:-1]).min() if len(periods) > 1 else _DAY
    if months := min(round(gap.days / DAYS_IN_MONTH), 12):
        days, length = periods.normalize(), pd.DateOffset(months=months)
        if (periods.day == 1).all():
            return days, days + length
        if (periods.day == periods.days_in_month).all():
            return days + _DAY - length, days + _DAY
    return periods, periods + (gap if gap == _WEEK else min(gap, _DAY))


def _starts(dates: pd.Index, zone: object) -> pd.DatetimeIndex:
    """On the clock of the periods' time zone, in a unit that reaches the year 9999."""
    if isinstance(dates, pd.PeriodIndex):
        dates = dates.to_timestamp()
    elif dates.tz is not None and zone is not None:
        dates = dates.tz_convert(zone)
    return dates.tz_localize(None).as_unit("us")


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
        grid = pd.date_range(periods[0], periods[-1], freq=step, unit="us")
        if periods.isin(grid).all():
            return _working_days(grid, periods) if gap <= _DAY else grid
    return periods


def _working_days(grid: pd.DatetimeIndex, periods: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Without the days of the week that never have data. A weekday that is absent just once is a gap."""
    days = grid.normalize().unique().day_of_week
    could_be_off = (grid.day_of_week >= _SATURDAY) | (np.bincount(days, minlength=7)[grid.day_of_week] > 1)
    return grid[grid.day_of_week.isin(periods.day_of_week) | ~could_be_off]
