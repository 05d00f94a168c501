"""The dummies of an event study, as sets that each run over event time, and their reference periods."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from gqr.formula.columns import Column, FactorColumn
from gqr.report.record import Fit

# A day, a month or a quarter, as pandas writes them.
_DATE = re.compile(r"\d{4}(-\d\d(-\d\d)?|Q[1-4])")


class Study(NamedTuple):
    """What one set of dummies shares. `i(rel, C(cohort))` has a set for each cohort."""

    variable: str
    others: tuple[FactorColumn, ...]  # what its dummies are multiplied by

    def dummies_in(self, terms: Iterable[Column]) -> list[Column]:
        return [term for term in terms if study_of(term) == self]

    def references_in(self, fit: Fit) -> list[str]:
        """Empty if the fit has none of these dummies."""
        levels = [level_of(term) for term in self.dummies_in(fit.estimates.terms)]
        return [level for level in fit.references.get(self.variable, []) if levels and level not in levels]


def study_of(term: Column) -> Study | None:
    if term.event is None or term.event.variable is None:
        return None
    if len(term.multiplicands) == 1:
        return Study(term.event.variable, ())
    event = replace(term.event, multiplier=None)
    return Study(term.event.variable, tuple(factor for factor in term.multiplicands if factor != event))


def level_of(dummy: Column) -> str:
    assert dummy.event is not None
    return dummy.event.level or ""


def at_level(dummy: Column, level: str) -> Column:
    """The dummy that another level of the same study has, or would have."""
    event = dummy.event
    assert event is not None
    moved = replace(event, name=f"{event.variable}::{level}", level=level)
    factors = tuple(moved if factor is event else factor for factor in dummy.factors)
    return replace(dummy, name=":".join(factor.full_name for factor in factors), factors=factors)


def are_times(levels: Iterable[str]) -> bool:
    """Whether all are numbers, or all are dates."""
    levels = list(levels)
    return bool(pd.to_numeric(pd.Series(levels), errors="coerce").notna().all()) or all(map(_DATE.fullmatch, levels))


def places_in_time(levels: Iterable[str]) -> dict[str, float]:
    """Numbers and dates stand on their own scale, and other levels evenly, in order."""
    distinct = sorted(set(levels))
    with suppress(ValueError):
        return {level: float(level) for level in distinct}
    with suppress(ValueError):
        if all(map(_DATE.fullmatch, distinct)):
            return {level: float(pd.Period(level).asfreq("D", "start").ordinal) for level in distinct}
    return {level: float(position) for position, level in enumerate(distinct)}


def in_time_order(terms: list[Column]) -> list[Column]:
    """Fits with different reference periods list a study's dummies out of order between them."""
    ordered = list(terms)
    for study in filter(None, dict.fromkeys(map(study_of, terms))):
        slots = [position for position, term in enumerate(terms) if study_of(term) == study]
        # Levels that are not numbers keep the formula's order.
        with suppress(ValueError):
            dummies = sorted(study.dummies_in(terms), key=lambda dummy: float(level_of(dummy)))
            for slot, dummy in zip(slots, dummies, strict=True):
                ordered[slot] = dummy
    return ordered
