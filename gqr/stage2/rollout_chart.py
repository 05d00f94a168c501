"""What became of each unit in each period, for the picture of a roll-out."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gqr import limits
from gqr.arrays import Ints
from gqr.sample.dates import RolloutColumns
from gqr.sample.groups import Groups
from gqr.sample.variables import label
from gqr.stage2.rollout import Rollout

ABSENT = 0
UNTREATED = 1
TREATED = 2
FIRST_REASON = 3


@dataclass(frozen=True, kw_only=True)
class RolloutChart:
    columns: RolloutColumns
    units: list[str]  # the earliest adopters first
    periods: list[str]
    states: Ints  # (units, periods); a dropped group has FIRST_REASON plus the position of its reason
    first_treated: Ints  # (units,) a position among the periods, or their number
    reasons: list[str]

    @classmethod
    def of(cls, groups: Groups, columns: RolloutColumns) -> Self:
        rollout = Rollout.with_left_out(groups, columns)
        calendar = rollout.calendar
        shape = (len(rollout.unit_labels), len(calendar.periods))
        limits.check_memory(8.0 * shape[0] * shape[1], "A picture of all units in all periods", "Use coarser periods.")
        reasons = list(dict.fromkeys(left_out.reason for left_out in groups.left_out))
        by_part = [np.where(rollout.is_treated[: len(groups)], TREATED, UNTREATED)]
        by_part += [np.full(len(part.groups), FIRST_REASON + reasons.index(part.reason)) for part in groups.left_out]
        states = np.full(shape, ABSENT)
        states[rollout.unit, rollout.period] = np.concatenate(by_part)
        order = np.argsort(rollout.adopted_by_unit, kind="stable")
        adopted = rollout.adopted_by_unit[order]
        return cls(
            columns=columns,
            units=[label(unit) for unit in rollout.unit_labels.take(order).tolist()],
            periods=[calendar.name(period) for period in calendar.periods],
            states=states[order],
            first_treated=(calendar.event_times(calendar.periods, adopted[:, None]) < 0).sum(axis=1),
            reasons=reasons,
        )
