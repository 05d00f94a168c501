"""What each panel of a figure is about: one term, or the dummies of an event study."""

from collections.abc import Sequence
from typing import NamedTuple

from gqr.errors import OptionError, nearest
from gqr.formula.columns import Column
from gqr.formula.selection import select
from gqr.report.events import Study, study_of
from gqr.report.record import prominence

# Unless terms are named, a figure shows the first few.
DEFAULT_PANELS = 6


class Subject(NamedTuple):
    name: str
    terms: tuple[Column, ...]
    study: Study | None = None


def choose_subjects(terms: Sequence[Column], names: Sequence[str] | None) -> list[Subject]:
    if names is None:
        names = _default_names(terms)
    if not names:
        raise OptionError("Name at least one term.")
    return [subject for name in names for subject in _subjects(terms, name)]


def _subjects(terms: Sequence[Column], name: str) -> list[Subject]:
    """Each set of an i()'s dummies is drawn in one panel, and any other columns in one each."""
    chosen = select(terms, name)
    if not chosen:
        raise OptionError(f"There is no term {name!r} to draw. {nearest(name, terms)}")
    studies = dict.fromkeys(map(study_of, chosen))
    if chosen[0].name == name or None in studies:
        return [Subject(term.name, (term,)) for term in chosen]
    return [Subject(name, tuple(study.dummies_in(chosen)), study) for study in studies if study]


def _default_names(terms: Sequence[Column]) -> list[str]:
    leading = min(map(prominence, terms))
    names = [_default_name(term, terms) for term in terms if prominence(term) == leading]
    return list(dict.fromkeys(names))[:DEFAULT_PANELS]


def _default_name(term: Column, terms: Sequence[Column]) -> str:
    study = study_of(term)
    if study is None:
        return term.name
    return study.variable if term in select(terms, study.variable) else term.term
