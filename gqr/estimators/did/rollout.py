"""Who is treated when: each group's unit, period and adoption date."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import IdentificationError
from gqr.estimators.did.calendar import Calendar, read_dates, read_periods
from gqr.estimators.did.doses.paths import DosePaths
from gqr.expressions.variables import label
from gqr.sample.complete_rows import RolloutColumns
from gqr.sample.groups import Groups
from gqr.stage1.summaries import Summaries


@dataclass(frozen=True, kw_only=True)
class Rollout:
    columns: RolloutColumns
    calendar: Calendar
    unit_labels: pd.Index
    cohorts: Floats  # the adoption dates that occur, rising
    unit: Ints  # (groups,) positions among the labels
    time: Floats  # (groups,)
    adopted: Floats  # (groups,) inf if never
    is_partly_treated: Bools  # (groups,) its unit adopts in the course of its period
    paths: DosePaths | None = None  # if the treatment is a dose

    @classmethod
    def with_left_out(cls, groups: Groups, columns: RolloutColumns) -> Self:
        """Of the groups, followed by those that were left out."""
        parts = [groups, *(left_out.groups for left_out in groups.left_out)]

        def joined(name: str) -> pd.Series:
            return pd.concat([pd.Series(part.variables[name]) for part in parts], ignore_index=True)

        units = groups.labels[columns.unit].append([part.labels[columns.unit] for part in parts[1:]])
        unit, unit_labels = units.factorize(sort=True)
        if columns.is_dose:
            dated = read_periods(columns, joined(columns.time))
            dose = np.concatenate([part.numbers[columns.adopted] for part in parts])
            paths = DosePaths.of(dose, unit, np.searchsorted(dated.calendar.periods, dated.time))
            dated = dated._replace(adopted=paths.dates(dated.calendar.periods)[unit])
        else:
            dated, paths = read_dates(columns, joined(columns.time), joined(columns.adopted)), None
        rollout = cls(
            columns=columns,
            calendar=dated.calendar,
            unit_labels=unit_labels,
            cohorts=np.unique(dated.adopted[np.isfinite(dated.adopted)]),
            unit=unit,
            time=dated.time,
            adopted=dated.adopted,
            is_partly_treated=dated.is_partly_treated,
            paths=paths,
        )
        differs = rollout.adopted != rollout.adopted_by_unit[unit]
        if differs.any():
            raise columns.varying_date(f"{columns.unit}={label(units[differs].tolist()[0])}")
        return rollout

    @classmethod
    def of(cls, groups: Groups, columns: RolloutColumns) -> Self:
        """Dates are read with the groups that were left out, so that dropping a period makes no unit never treated."""
        whole = cls.with_left_out(groups, columns)
        kept = slice(len(groups))
        return replace(
            whole,
            unit=whole.unit[kept],
            time=whole.time[kept],
            adopted=whole.adopted[kept],
            is_partly_treated=whole.is_partly_treated[kept],
        )

    @cached_property
    def adopted_by_unit(self) -> Floats:
        adopted = np.full(len(self.unit_labels), np.inf)
        adopted[self.unit] = self.adopted
        return adopted

    @cached_property
    def period(self) -> Ints:
        """Each group's position among the calendar's periods."""
        return np.searchsorted(self.calendar.periods, self.time)

    @cached_property
    def event_time(self) -> Floats:
        return self.calendar.event_times(self.time, self.adopted)

    @cached_property
    def is_treated(self) -> Bools:
        return self.event_time >= 0

    @cached_property
    def exposure(self) -> Floats:
        """Each group's dose less its unit's first; with dates, one if it is treated and otherwise zero."""
        if self.paths is None:
            return 1.0 * self.is_treated
        return np.where(self.is_treated, self.paths.moves[self.unit, self.period], 0.0)

    @property
    def schedules(self) -> Floats | Ints:
        """`(groups,)`: equal where units have the same date, or the same path of doses."""
        return self.adopted if self.paths is None else self.paths.codes[self.unit]

    def traded(self, donors: Ints) -> Self:
        """Each group's unit takes the date, or the doses, of its donor group's."""
        paths = self.paths and self.paths.traded(self.unit, self.unit[donors])
        return replace(self, adopted=self.adopted[donors], paths=paths)

    def require_both_kinds(self) -> None:
        """Of groups: treated and untreated."""
        if self.paths is not None and (self.is_treated.all() or not self.is_treated.any()):
            when = "before" if self.is_treated.all() else "from"
            raise IdentificationError(f"No group is left {when} a unit's first change of {self.columns.adopted!r}.")
        first, last = (self.calendar.name(period) for period in self.calendar.periods[[0, -1]])
        scale = (
            f"{self.columns.time!r} runs from {first} to {last}; check that {self.columns.adopted!r} is on that scale"
        )
        if not self.is_treated.any():
            raise IdentificationError(f"No group is treated: no unit is seen on or after its adoption date. {scale}.")
        if self.is_treated.all():
            raise IdentificationError(
                f"There are no untreated groups to compare with: every unit has adopted by its first period. {scale}, "
                "and missing for units that are never treated."
            )


def rollout_of(summaries: Summaries) -> Rollout:
    assert summaries.model_inputs.rollout is not None
    return Rollout.of(summaries.groups, summaries.model_inputs.rollout)
