"""What each panel of a figure is about: one term, or the dummies of an event study."""

from collections.abc import Sequence
from typing import NamedTuple

from gqr.errors import OptionError, nearest
from gqr.formula.columns import Column
from gqr.formula.selection import select
from gqr.report.record import prominence

# Unless terms are named, a figure shows the first few.
DEFAULT_PANELS = 6


class Subject(NamedTuple):
    name: str
    terms: Sequence[Column]
    event_variable: str | None = None  # what runs across, in an event study


def choose_subjects(terms: Sequence[Column], names: Sequence[str] | None) -> list[Subject]:
    if names is None:
        names = _default_names(terms)
    if not names:
        raise OptionError("Name at least one term.")
    return [subject for name in names for subject in _subjects(terms, name)]


def _subjects(terms: Sequence[Column], name: str) -> list[Subject]:
    """An i() is drawn in one panel, and any other set of columns in one each."""
    chosen = select(terms, name)
    if not chosen:
        raise OptionError(f"There is no term {name!r} to draw. {nearest(name, terms)}")
    events = [term.event for term in chosen if term.event]
    if chosen[0].name != name and len(events) == len(chosen):
        return [Subject(name, chosen, events[0].variable or name)]
    return [Subject(term.name, [term]) for term in chosen]


def _default_names(terms: Sequence[Column]) -> list[str]:
    leading = min(map(prominence, terms))
    names = [_default_name(term, terms) for term in terms if prominence(term) == leading]
    return list(dict.fromkeys(names))[:DEFAULT_PANELS]


def _default_name(term: Column, terms: Sequence[Column]) -> str:
    if term.event is None or term.event.variable is None:
        return term.name
    return term.event.variable if term in select(terms, term.event.variable) else term.term
