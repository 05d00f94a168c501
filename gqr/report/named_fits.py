"""A fit with the names that the user gave it in a table or a figure."""

from collections.abc import Iterable
from typing import NamedTuple

from gqr.formula.columns import Column
from gqr.report.names import join
from gqr.report.record import Fit


class NamedFit(NamedTuple):
    path: tuple[str, ...]  # its panels' names, then its own
    fit: Fit

    @property
    def name(self) -> str:
        return self.path[-1]

    @property
    def panel(self) -> tuple[str, ...]:
        return self.path[:-1]

    @property
    def full_name(self) -> str:
        return join(self.path, ", ")


def distinct_terms(terms: Iterable[Column]) -> list[Column]:
    """The first term of each name. Two fits may give one name different roles."""
    by_name: dict[str, Column] = {}
    for term in terms:
        by_name.setdefault(term.name, term)
    return list(by_name.values())
