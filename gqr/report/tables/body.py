"""The rows of estimates and tests, and what stands under each."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gqr.report.names import name_term
from gqr.report.tables.contents import Contents
from gqr.report.tables.grid import Entry, Row, RowKey
from gqr.report.tables.numbers import suitable_decimals, write, write_p_value
from gqr.stage1.summaries import Quantile

_STATISTIC_NAMES = {"se": "std_error", "ci": "interval", "p": "p_value"}
# Aligning larger numbers, or exponents, with ordinary ones would double the columns' width.
_LARGEST_ALIGNED = 1e4
# Fits whose decimals differ by more than this are on different scales, and each keeps its own.
_DECIMALS_APART = 2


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
# A number, and what stands under it by the name of the statistic.
Stack = dict[str, Entry]


class Body:
    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._options = contents.options
        self._decimals = {term.name: self._decimals_by_fit(term.name) for term in contents.terms}

    def rows(self, places: Places) -> Iterator[Row]:
        under = [_STATISTIC_NAMES[self._options.show]] if self._options.show else []
        for term in self._contents.terms:
            stacks = {stub: [self._estimate(term.name, place) for place in row] for stub, row in places.items()}
            yield from _rows(name_term(term, self._contents.labels), stacks, under)
        if "j" in self._options.statistics:
            stacks = {stub: [self._j_test(place) for place in row] for stub, row in places.items()}
            yield from _rows("J test [p-value]", stacks, ["p_value"])

    def _decimals_by_fit(self, term: str) -> dict[int, int | None]:
        decimals = {}
        for position, fit in enumerate(self._contents.fits):
            if term in fit.estimates.names:
                row = fit.estimates.names.index(term)
                decimals[position] = suitable_decimals(fit.estimates.values[row], fit.estimates.std_errors[row])
        if self._options.digits is not None:
            return dict.fromkeys(decimals, self._options.digits)
        plain = [count for count in decimals.values() if count is not None]
        if len(plain) == len(decimals) and max(plain) - min(plain) <= _DECIMALS_APART:
            return dict.fromkeys(decimals, max(plain))
        return decimals

    def _estimate(self, term: str, place: Place) -> Stack:
        if place.fit is None or place.fit not in self._decimals[term]:
            return {}
        estimates = self._contents.fits[place.fit].estimates
        if place.cell not in estimates.cells.keys:
            return {}
        row = estimates.names.index(term)
        at = row, estimates.cells.find(*place.cell)
        value = estimates.values[at]
        if np.isnan(value):
            return {"estimate": Entry("unsolved")}
        error = estimates.std_errors[at]
        p_value = estimates.p_values[at]
        decimals = self._decimals[term][place.fit]
        aligned = decimals is not None and np.nanmax(np.abs(estimates.values[row])) < _LARGEST_ALIGNED
        stars = "*" * sum(p_value < level for level in self._options.stars)
        stack = dict.fromkeys(_STATISTIC_NAMES.values(), Entry("n/a"))
        stack["estimate"] = Entry(write(value, decimals), is_number=True, aligned=aligned, stars=stars)
        if not np.isnan(error):
            half_width = estimates.null_distribution.critical_value(estimates.level) * error
            interval = f"[{write(value - half_width, decimals)}, {write(value + half_width, decimals)}]"
            stack["interval"] = Entry(interval, is_number=True)
            stack["std_error"] = Entry(f"({write(error, decimals)})", is_number=True, aligned=aligned)
        if not np.isnan(p_value):
            stack["p_value"] = Entry(f"[{write_p_value(p_value)}]", is_number=True, aligned=aligned)
        return stack

    def _j_test(self, place: Place) -> Stack:
        if place.fit is None:
            return {}
        fit = self._contents.fits[place.fit]
        if fit.j_test is None or place.quantile not in fit.estimates.cells.quantiles:
            return {}
        cell = fit.estimates.cells.find(place.quantile)
        return {
            "estimate": Entry(write(fit.j_test.statistics[cell], 2), is_number=True, aligned=True),
            "p_value": Entry(f"[{write_p_value(fit.j_test.p_values[cell])}]", is_number=True, aligned=True),
        }


def _rows(name: str, stacks_by_stub: Mapping[str, Sequence[Stack]], under: Sequence[str]) -> Iterator[Row]:
    filled = {stub: stacks for stub, stacks in stacks_by_stub.items() if any(stacks)}
    for position, (stub, stacks) in enumerate(filled.items()):
        follows_heading = bool(stub) and position == 0
        if follows_heading:
            yield Row(name)
        key = RowKey(term=name, quantile=stub, statistic="estimate")
        yield Row(stub or name, _entries(stacks, "estimate"), key, indented=bool(stub), attached=follows_heading)
        for statistic in under:
            yield Row("", _entries(stacks, statistic), key._replace(statistic=statistic), attached=True)


def _entries(stacks: Sequence[Stack], statistic: str) -> tuple[Entry, ...]:
    return tuple(stack.get(statistic, Entry()) for stack in stacks)
