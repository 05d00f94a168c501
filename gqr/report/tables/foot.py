"""The rows under the estimates, which describe each fit."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from gqr.inference.instruments.group_strength import medians
from gqr.report.fixed_effects import controls_for, distinct_effects
from gqr.report.names import join, name_effect, name_term
from gqr.report.record import Fit
from gqr.report.tables.contents import Contents
from gqr.report.tables.grid import Entry, Row, RowKey
from gqr.report.tables.numbers import write, write_p_value
from gqr.report.tables.own_rows import ByFit, ByQuantile, OwnRow
from gqr.report.tables.shown_tests import ShownTest
from gqr.report.tables.table_options import STATISTICS
from gqr.stage1.thresholds import place_word

# A larger F is written with an exponent.
_LARGEST_F = 1e6
# A joint test of more terms gives their number.
_MOST_TESTED_NAMED = 2


class Foot:
    def __init__(self, contents: Contents, own_rows: Sequence[OwnRow]) -> None:
        self.facts = [row for row in own_rows if not isinstance(row, ByQuantile)]
        self.facts += [fact._replace(name=contents.word(fact.name)) for fact in _facts(contents, contents.statistics)]

    def rows(self, fit_of_column: Sequence[int | None]) -> tuple[Row, ...]:
        rows = []
        for fact in self.facts:
            entries = _spread(fact, fit_of_column) if isinstance(fact, ByFit) else fact.entries
            if any(entry.text for entry in entries):
                rows.append(Row(fact.name, tuple(entries), RowKey(term=fact.name)))
        return tuple(rows)


def foot_names(contents: Contents) -> list[str]:
    """Of every row that these fits could have, before any is relabelled."""
    return [fact.name for fact in _facts(contents, STATISTICS)]


def _spread(fact: ByFit, fit_of_column: Sequence[int | None]) -> list[Entry]:
    """An entry for several columns is centred over them."""
    column_counts = Counter(fit_of_column)
    entries = []
    for fit in fit_of_column:
        entry = Entry() if fit is None else fact.entries[fit]._replace(fit=fit)
        entries.append(entry._replace(aligned=False) if column_counts[fit] > 1 else entry)
    return entries


def _facts(contents: Contents, statistics: Sequence[str]) -> Iterator[ByFit]:
    fits = contents.fits
    labels = contents.labels

    def labelled(name: str | None) -> Entry:
        return Entry(labels.get(name, name)) if name else Entry()

    for statistic in statistics:
        match statistic:
            case "outcome":
                yield ByFit("Outcome", [labelled(fit.specification.outcome) for fit in fits])
            case "uniform_p":
                yield from (_uniform_p_values(test, contents) for test in contents.options.tests)
            case "pretrends":
                yield ByFit("Pre-trend p-value", [_pretrend_p_value(fit) for fit in fits])
            case "observations":
                yield ByFit(
                    "Observations", [_counts(fit.row_counts if fit.specification.group else ()) for fit in fits]
                )
            case "groups":
                yield ByFit("Groups", [_counts(fit.group_counts) for fit in fits])
            case "clusters":
                yield ByFit("Clusters", [_counts(fit.estimates.cluster_counts) for fit in fits])
            case "fixed_effects":
                yield from _fixed_effects(fits, labels)
            case "weights" if any(fit.specification.weights for fit in fits):
                yield ByFit("Sampling weights", [labelled(fit.specification.weights or "none") for fit in fits])
            case "group_weights":
                yield ByFit("Group weights", [labelled(fit.group_weights) for fit in fits])
            case "point":
                yield ByFit("Evaluated at", [Entry(fit.point or "") for fit in fits])
            case "instrument_f":
                yield from _instrument_strength(fits, labels)
                yield from _strength_within_groups(fits, labels)


def _counts(counts: Sequence[int]) -> Entry:
    return Entry(" / ".join(f"{count:,}" for count in counts), is_number=True)


def _pretrend_p_value(fit: Fit) -> Entry:
    test = None if fit.leads is None else fit.leads.unasked_test()
    return Entry() if test is None else Entry(write_p_value(test.p_value), is_number=True)


def _fixed_effects(fits: Sequence[Fit], labels: Mapping[str, str]) -> Iterator[ByFit]:
    for effect in distinct_effects(fits):
        name = join([name_effect(effect, labels), " FE"])
        yield ByFit(name, [_yes_or_no(controls_for(fit, effect, fits)) for fit in fits])


def _yes_or_no(answers: Sequence[bool]) -> Entry:
    words = ["Yes" if answer else "No" for answer in answers]
    return Entry(words[0] if len(set(words)) == 1 else " / ".join(words))


def _instrument_strength(fits: Sequence[Fit], labels: Mapping[str, str]) -> Iterator[ByFit]:
    statistic = "Conditional F" if any(len(fit.strength) > 1 for fit in fits) else "Instrument F"
    label = labels.get(statistic, statistic)
    terms = dict.fromkeys(strength.term for fit in fits for strength in fit.strength)
    for term in terms:
        name = statistic if len(terms) == 1 else join([label, ", ", labels.get(term, term)])
        yield ByFit(name, [_f_statistic(fit, term) for fit in fits])


def _strength_within_groups(fits: Sequence[Fit], labels: Mapping[str, str]) -> Iterator[ByFit]:
    statistic = "Median F within groups"
    by_fit = [
        {} if fit.group_strength is None else dict(medians(fit.group_strength).set_index("term").conditional_f)
        for fit in fits
    ]
    terms = dict.fromkeys(term for by_term in by_fit for term in by_term)
    for term in terms:
        name = statistic if len(terms) == 1 else join([labels.get(statistic, statistic), ", ", labels.get(term, term)])
        yield ByFit(name, [_write_f(by_term[term]) if term in by_term else Entry() for by_term in by_fit])


def _write_f(value: float) -> Entry:
    return Entry(write(value, 1 if value < _LARGEST_F else None), is_number=bool(np.isfinite(value)))


def _f_statistic(fit: Fit, term: str) -> Entry:
    for strength in fit.strength:
        if strength.term == term:
            return _write_f(strength.conditional_f)
    return Entry()


def _uniform_p_values(test: ShownTest, contents: Contents) -> ByFit:
    fits = range(len(contents.fits))
    p_values = [test.by_fit[fit].uniform_p_value if fit in test.by_fit else None for fit in fits]
    entries = [Entry() if value is None else Entry(write_p_value(value), is_number=True) for value in p_values]
    scope = f" p-value, all {place_word(list(contents.quantiles))}s"
    return ByFit(join([test.name, scope, _tested_terms(test, contents)]), entries)


def _tested_terms(test: ShownTest, contents: Contents) -> str:
    """Nothing, if the test is of the table's only term. Otherwise a reader could not tell what it is of."""
    names_by_fit = [
        [name_term(contents.fits[fit].estimates.terms[row], contents.labels) for row in own.term_positions]
        for fit, own in test.by_fit.items()
        if own.uniform_p_value is not None
    ]
    tested = dict.fromkeys(join(names, " and ") for names in names_by_fit)
    shown = [name_term(term, contents.labels) for term in contents.terms if term.role != "constant"]
    if not tested or list(tested) == list(dict.fromkeys(shown)):
        return ""
    most = max(map(len, names_by_fit))
    return f", {most} terms jointly" if most > _MOST_TESTED_NAMED else join([", ", join(tested, " or ")])
