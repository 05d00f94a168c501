"""The rows under the estimates, which describe each fit."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from gqr import options
from gqr.errors import OptionError, counted, nearest
from gqr.report.arguments import as_text
from gqr.report.named_fits import NamedFit
from gqr.report.names import join, name_effect
from gqr.report.record import Fit
from gqr.report.tables.contents import Contents
from gqr.report.tables.grid import Entry, Row, RowKey
from gqr.report.tables.numbers import write

# A larger F is written with an exponent.
_LARGEST_F = 1e6


class Fact(NamedTuple):
    name: str
    entries: list[Entry]  # one for each fit


class Foot:
    def __init__(self, contents: Contents) -> None:
        rows = contents.options.rows
        own = [Fact(as_text(name), _own_entries(name, given, contents.named_fits)) for name, given in rows.items()]
        self.facts = [*own, *_facts(contents)]

    def rows(self, fit_of_column: Sequence[int | None]) -> tuple[Row, ...]:
        rows = []
        for fact in self.facts:
            entries = tuple(Entry() if fit is None else fact.entries[fit]._replace(fit=fit) for fit in fit_of_column)
            if any(entry.text for entry in entries):
                rows.append(Row(fact.name, entries, RowKey(term=fact.name)))
        return tuple(rows)


def _facts(contents: Contents) -> Iterator[Fact]:
    fits = contents.fits
    labels = contents.labels

    def labelled(name: str | None) -> Entry:
        return Entry(labels.get(name, name)) if name else Entry()

    if len({fit.specification.outcome for fit in fits}) > 1:
        yield Fact("Outcome", [labelled(fit.specification.outcome) for fit in fits])
    for statistic in contents.options.statistics:
        match statistic:
            case "observations":
                yield Fact("Observations", [_counts(fit.row_counts if fit.specification.group else ()) for fit in fits])
            case "groups":
                yield Fact("Groups", [_counts(fit.group_counts) for fit in fits])
            case "clusters":
                yield Fact("Clusters", [_counts(fit.estimates.cluster_counts) for fit in fits])
            case "fixed_effects":
                yield from _fixed_effects(fits, labels)
            case "group_weights":
                yield Fact("Group weights", [labelled(fit.group_weights) for fit in fits])
            case "point":
                yield Fact("Evaluated at", [Entry(fit.point or "") for fit in fits])
            case "instrument_f":
                yield from _instrument_strength(fits, labels)


def _counts(counts: Sequence[int]) -> Entry:
    return Entry(" / ".join(f"{count:,}" for count in counts), is_number=True)


def _yes_or_no(answer: object) -> Entry:
    return Entry("Yes" if answer else "No")


def _fixed_effects(fits: Sequence[Fit], labels: Mapping[str, str]) -> Iterator[Fact]:
    for effect in dict.fromkeys(effect for fit in fits for effect in fit.specification.absorbed):
        name = join([name_effect(effect, labels), " FE"])
        yield Fact(name, [_yes_or_no(effect in fit.specification.absorbed) for fit in fits])


def _instrument_strength(fits: Sequence[Fit], labels: Mapping[str, str]) -> Iterator[Fact]:
    statistic = "Conditional F" if any(len(fit.strength) > 1 for fit in fits) else "Instrument F"
    terms = dict.fromkeys(strength.term for fit in fits for strength in fit.strength)
    for term in terms:
        name = statistic if len(terms) == 1 else join([statistic, ", ", labels.get(term, term)])
        yield Fact(name, [_f_statistic(fit, term) for fit in fits])


def _f_statistic(fit: Fit, term: str) -> Entry:
    for strength in fit.strength:
        if strength.term == term:
            value = strength.conditional_f
            return Entry(write(value, 1 if value < _LARGEST_F else None), is_number=bool(np.isfinite(value)))
    return Entry()


def _own_entries(name: Any, given: Any, named_fits: Sequence[NamedFit]) -> list[Entry]:
    """One for each fit, from a single value, a list, or a dict by the fits' names."""
    paths = [named.path for named in named_fits]
    if isinstance(given, Mapping):
        names = [part for path in paths for part in path]
        if unknown := [key for key in given if key not in paths and key not in names]:
            raise OptionError(f"The row {name!r} names {unknown[0]!r}, not a fit. {nearest(unknown[0], names)}")
        return [_own_entry(_value_for(path, given)) for path in paths]
    values = options.as_list(given)
    if len(values) == 1:
        values = values * len(paths)
    if len(values) != len(paths):
        raise OptionError(f"The row {name!r} has {counted(len(values), 'value')} for {counted(len(paths), 'fit')}.")
    return [_own_entry(value) for value in values]


def _value_for(path: tuple[str, ...], given: Mapping[Any, Any]) -> Any:
    """By a fit's whole path, or else its own name, or else its panel's."""
    return next((given[key] for key in (path, *reversed(path)) if key in given), None)


def _own_entry(value: Any) -> Entry:
    if value is None or isinstance(value, str):
        return Entry(value or "")
    if isinstance(value, bool | np.bool_):
        return _yes_or_no(value)
    if isinstance(value, Real) and options.is_number(value):
        is_whole = isinstance(value, Integral) or 1000 <= abs(float(value)) < 1e12
        return Entry(f"{value:,.0f}" if is_whole else f"{float(value):.4g}", is_number=True)
    return Entry(str(value))
