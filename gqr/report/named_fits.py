"""A fit with the names that the user gave it in a table or a figure."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from gqr.errors import OptionError, nearest
from gqr.formula.columns import Column
from gqr.report.names import join
from gqr.report.record import Fit


class NamedFit(NamedTuple):
    path: tuple[str, ...]  # its panels' names, then its own
    fit: Fit
    is_numbered: bool = False  # its name is only a place in a list and its method, as in "(2) MD"

    @property
    def name(self) -> str:
        return self.path[-1]

    @property
    def unnumbered_name(self) -> str:
        return self.fit.name if self.is_numbered else self.name

    @property
    def panel(self) -> tuple[str, ...]:
        return self.path[:-1]

    @property
    def full_name(self) -> str:
        return join(self.path, ", ")


def values_by_name(given: Mapping[Any, Any], named_fits: Sequence[NamedFit], what: str) -> list[Any]:
    """One for each fit, or None: by its whole path, or else its own name, or else its panel's."""
    paths = [named.path for named in named_fits]
    names = [part for path in paths for part in path]
    if unknown := [key for key in given if key not in paths and key not in names]:
        raise OptionError(f"{what} names {unknown[0]!r}, not a fit. {nearest(unknown[0], names)}")
    return [next((given[key] for key in (path, *reversed(path)) if key in given), None) for path in paths]


def distinct_terms(terms: Iterable[Column]) -> list[Column]:
    """The first term of each name. Two fits may give one name different roles."""
    by_name: dict[str, Column] = {}
    for term in terms:
        by_name.setdefault(term.name, term)
    return list(by_name.values())
