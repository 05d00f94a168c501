"""The rows of estimates and tests, and what stands under each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gqr.formula.columns import Column
from gqr.report.events import level_of, study_of
from gqr.report.intervals import pointwise_intervals
from gqr.report.tables.contents import Contents
from gqr.report.tables.grid import Entry, Row, RowKey
from gqr.report.tables.numbers import LARGEST_ALIGNED, write, write_p_value, write_set
from gqr.report.tables.own_rows import ByQuantile, OwnRow
from gqr.report.tables.shown_tests import At, ShownTest, brackets_for
from gqr.stage1.summaries import Quantile

_STATISTIC_NAMES = {"se": "std_error", "ci": "interval", "p": "p_value"}
NOT_AVAILABLE = Entry("n/a")
REFERENCE = Entry("ref.", is_reference=True)


class Place(NamedTuple):
    """Where an entry's number comes from."""

    fit: int | None
    quantile: Quantile
    group_quantile: Quantile | None = None

    @property
    def cell(self) -> tuple[Quantile, ...]:
        return (self.quantile,) if self.group_quantile is None else (self.quantile, self.group_quantile)


# The rows that each term gets, by their stubs. A row with no stub takes the term's name.
Places = Mapping[str, Sequence[Place]]
# A number, and what stands under it, by the name of the statistic.
EntryByStatistic = dict[str, Entry]


class Body:
    def __init__(self, contents: Contents, own_rows: Sequence[OwnRow]) -> None:
        self._contents = contents
        self._options = contents.options
        self._own_rows = [row for row in own_rows if isinstance(row, ByQuantile)]
        self._brackets = brackets_for(self._options.tests, self._options.show)
        every = [fit.estimates for fit in contents.fits]
        self._largest = [np.fmax.reduce(np.abs(estimates.values), axis=1) for estimates in every]  # of each term
        self._intervals = [pointwise_intervals(estimates, estimates.level) for estimates in every]

    @property
    def under(self) -> list[str]:
        """The statistics under each estimate."""
        shown = [_STATISTIC_NAMES[self._options.show]] if self._options.show else []
        return [*shown, *map(_statistic_name, self._options.tests)]

    def rows(self, places: Places) -> Iterator[Row]:
        estimated = set(self._contents.terms)
        for name, terms in self._contents.terms_by_row:
            if estimated.isdisjoint(terms):
                yield from self._reference_row(name, terms, places)
            else:
                yield from stacked_rows(name, _at(places, partial(self._estimate_of_any, terms)), self.under)
        for row in self._own_rows:
            yield from stacked_rows(row.name, _at(places, partial(_own_value, row)), [])
        if "j" in self._contents.statistics:
            yield from stacked_rows(self._contents.word("J test [p-value]"), _at(places, self._j_test), ["p_value"])

    def _is_reference(self, term: Column, place: Place) -> bool:
        study = study_of(term)
        if study is None or place.fit is None:
            return False
        return level_of(term) in study.references_in(self._contents.fits[place.fit])

    def _reference_row(self, name: str, terms: Sequence[Column], places: Places) -> Iterator[Row]:
        """One row serves all quantiles."""
        columns = zip(*places.values(), strict=True)
        marked = [any(self._is_reference(term, place) for term in terms for place in column) for column in columns]
        if any(marked):
            yield Row(name, tuple(REFERENCE if is_marked else Entry() for is_marked in marked), RowKey(term=name))

    def _estimate_of_any(self, terms: Sequence[Column], place: Place) -> EntryByStatistic:
        return next(filter(None, (self.estimate(term, place) for term in terms)), {})

    def estimate(self, term: Column, place: Place) -> EntryByStatistic:
        if place.fit is None:
            return {}
        estimates = self._contents.fits[place.fit].estimates
        cell = self._contents.cell_positions[place.fit].get(place.cell)
        if cell is None:
            return {}
        row = self._contents.term_positions[place.fit].get(term.name)
        if row is None:
            return {"estimate": REFERENCE} if self._is_reference(term, place) else {}
        at = row, cell
        value = estimates.values[at]
        stack = dict.fromkeys(_STATISTIC_NAMES.values(), NOT_AVAILABLE)
        if np.isnan(value):
            return stack | {"estimate": Entry("unsolved")}
        decimals = self._contents.decimals.of(term.name, place.fit)
        aligned = decimals is not None and self._largest[place.fit][row] < LARGEST_ALIGNED
        stars = self._stars(place.fit, at)
        stack["estimate"] = Entry(write(value, decimals), is_number=True, aligned=aligned, stars=stars)
        if not np.isnan(error := estimates.std_errors[at]):
            stack["std_error"] = Entry(f"({write(error, decimals)})", is_number=True, aligned=aligned)
        stack["interval"] = _confidence_set([tuple(self._intervals[place.fit][at])], decimals)
        stack["p_value"] = _p_value(estimates.p_values[at], "[]", aligned)
        return stack | dict(self._tests(place.fit, at, decimals, aligned))

    def _stars(self, fit: int, at: At) -> str:
        """From the first p-value shown for this estimate, and otherwise from its standard error."""
        p_value = self._contents.fits[fit].estimates.p_values[at]
        if test := self._contents.test_behind_stars(fit, at):
            p_value = test.by_fit[fit].p_values[at]
        return "*" * sum(p_value < level for level in self._options.stars)

    def _tests(self, fit: int, at: At, decimals: int | None, aligned: bool) -> Iterator[tuple[str, Entry]]:
        for test, brackets in zip(self._options.tests, self._brackets, strict=True):
            own = test.by_fit.get(fit)
            if own and at in own.p_values:
                yield _statistic_name(test), _p_value(own.p_values[at], brackets, aligned)
            elif own and at in own.sets:
                yield _statistic_name(test), _confidence_set(own.sets[at], decimals)

    def _j_test(self, place: Place) -> EntryByStatistic:
        if place.fit is None:
            return {}
        fit = self._contents.fits[place.fit]
        cell = self._contents.cell_positions[place.fit].get((place.quantile,))
        if fit.j_test is None or cell is None:
            return {}
        statistic = fit.j_test.statistics[cell]
        if np.isnan(statistic):
            return {"estimate": NOT_AVAILABLE}
        return {
            "estimate": Entry(write(statistic, 2), is_number=True, aligned=True),
            "p_value": _p_value(fit.j_test.p_values[cell], "[]", aligned=True),
        }


def _statistic_name(test: ShownTest) -> str:
    return f"{test.name} {'set' if test.is_set else 'p_value'}"


def _p_value(value: float, brackets: str, aligned: bool) -> Entry:
    if np.isnan(value):
        return NOT_AVAILABLE
    return Entry(brackets[0] + write_p_value(value) + brackets[1], is_number=True, aligned=aligned)


def _confidence_set(intervals: Sequence[tuple[float, float]], decimals: int | None) -> Entry:
    if not intervals:
        return Entry("empty")
    return NOT_AVAILABLE if np.isnan(intervals).any() else Entry(write_set(intervals, decimals), is_number=True)


def _own_value(row: ByQuantile, place: Place) -> EntryByStatistic:
    if place.fit is None or (place.fit, place.quantile) not in row.entries:
        return {}
    return {"estimate": row.entries[place.fit, place.quantile]}


def _at(places: Places, entries_at: Callable[[Place], EntryByStatistic]) -> dict[str, list[EntryByStatistic]]:
    return {stub: [entries_at(place) for place in row] for stub, row in places.items()}


def stacked_rows(
    name: str, stacks_by_stub: Mapping[str, Sequence[EntryByStatistic]], under: Sequence[str]
) -> Iterator[Row]:
    filled = {stub: stacks for stub, stacks in stacks_by_stub.items() if any(stacks)}
    for position, (stub, stacks) in enumerate(filled.items()):
        follows_heading = bool(stub) and position == 0
        if follows_heading:
            yield Row(name)
        key = RowKey(term=name, stub=stub, statistic="estimate")
        yield Row(stub or name, _entries(stacks, "estimate"), key, indented=bool(stub), attached=follows_heading)
        for statistic in under:
            if any(statistic in stack for stack in stacks):
                yield Row("", _entries(stacks, statistic), key._replace(statistic=statistic), attached=True)


def _entries(stacks: Sequence[EntryByStatistic], statistic: str) -> tuple[Entry, ...]:
    return tuple(stack.get(statistic, Entry()) for stack in stacks)
