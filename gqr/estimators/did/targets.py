"""The averages of a roll-out's effects that a fit reports, and their terms."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import IdentificationError
from gqr.estimators.did.rollout import Rollout
from gqr.formula.columns import EVENT, OVERALL, Column, FactorColumn

# The event times before adoption. No user asks for them by this name.
LEADS = "leads"
NO_TARGET = -1


@dataclass(frozen=True)
class Targets:
    """Each is known by a key, so that it stays the same target when weights or adoption dates change."""

    by: str
    keys: Floats  # rising
    terms: tuple[Column, ...]

    @classmethod
    def of(cls, by: str, rollout: Rollout, has_effect: Bools) -> Self:
        """All that the groups which have an effect, or a placebo, fall into."""
        keys = _keys(by, rollout)
        members = np.flatnonzero(has_effect & np.isfinite(keys))
        if not len(members):
            raise IdentificationError("No unit that adopts is seen early enough to give a lead.")
        distinct, firsts = np.unique(keys[members], return_index=True)
        return cls(by, distinct, tuple(_term(by, rollout, group) for group in members[firsts]))

    def __len__(self) -> int:
        return len(self.keys)

    def only(self, terms: Collection[Column]) -> Self:
        is_kept = np.array([term in terms for term in self.terms], bool)
        return replace(self, keys=self.keys[is_kept], terms=tuple(term for term in self.terms if term in terms))

    def of_groups(self, rollout: Rollout) -> Ints:
        """The position of each group's target, or NO_TARGET."""
        keys = _keys(self.by, rollout)
        positions = np.searchsorted(self.keys, keys).clip(max=len(self) - 1)
        return np.where(self.keys[positions] == keys, positions, NO_TARGET)


def _keys(by: str, rollout: Rollout) -> Floats:
    """Each group's; not finite where it can be in no such target."""
    match by:
        case "overall":
            return np.where(rollout.is_treated, 0.0, np.nan)
        case "cohort":
            return np.where(rollout.is_treated, rollout.adopted, np.nan)
        case "event":
            return rollout.event_time
        case "leads":
            return np.where(rollout.is_treated, np.nan, rollout.event_time)
    cells = np.searchsorted(rollout.cohorts, rollout.adopted) * len(rollout.calendar.periods) + rollout.period
    return np.where(np.isfinite(rollout.adopted), cells, np.nan)


def event_level(event_time: float) -> str:
    return f"{event_time:.12g}"


def is_lead(term: Column) -> bool:
    event = term.event
    return term.term == EVENT and event is not None and float(event.level or 0) < 0


def _term(by: str, rollout: Rollout, group: int) -> Column:
    """Of the target that a group is in."""
    if by == "overall":
        return Column.plain(OVERALL, "group-level")
    if by in (EVENT, LEADS):
        event = _dummy(EVENT, event_level(rollout.event_time[group]))
        return Column(event.name, EVENT, "group-level", (event,))
    cohort = _dummy("cohort", rollout.calendar.name(rollout.adopted[group]))
    if by == "cohort":
        return Column(cohort.name, "cohort", "group-level", (cohort,))
    # As i(time, C(cohort)) would have it, so that a figure follows each cohort over time.
    period = _dummy(rollout.columns.time, rollout.calendar.name(rollout.time[group]))
    factor = replace(period, multiplier=replace(cohort, is_event=False))
    return Column(f"cell::{cohort.level},{period.level}", "cell", "group-level", (factor,))


def _dummy(variable: str, level: str) -> FactorColumn:
    return FactorColumn(factor=variable, name=f"{variable}::{level}", variable=variable, level=level, is_event=True)
