"""The printed summary of one fit, of a comparison, or of effects on a population."""

import html
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Self

import pandas as pd

from gqr.console import for_console
from gqr.errors import counted, listing
from gqr.inference.checks.reliability import is_nuisance
from gqr.report.intervals import pointwise_intervals
from gqr.report.named_fits import NamedFit
from gqr.report.names import name_quantiles
from gqr.report.record import Fit, prominence
from gqr.report.tables.formats.text import WIDTH, printable
from gqr.report.tables.grid import Entry, Grid, Panel, Row
from gqr.report.tables.layout import lay_out
from gqr.report.tables.numbers import suitable_decimals, write, write_p_value
from gqr.report.tables.table import Table
from gqr.report.tables.table_options import TableOptions

_NAME_WIDTH = 16


class Summary(str):
    """What `Results.summary` returns: text that shows as it is at a prompt, and as a table in a notebook.

    Examples
    --------
    >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
    >>> isinstance(fit.summary(), str)
    True
    """

    _head: str
    _table: Table
    _remarks: list[str]

    @classmethod
    def _of(cls, head: str, table: Table, remarks: list[str]) -> Self:
        summary = cls(_text_of(head, table.to_text(), remarks))
        summary._head = head
        summary._table = table
        summary._remarks = remarks
        return summary

    def __str__(self) -> str:
        """In characters that standard output can take."""
        text = super().__str__()
        if for_console(text) == text:
            return text
        return for_console(_text_of(self._head, str(self._table), self._remarks))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        paragraphs = [f"<p>{html.escape(remark)}</p>" for remark in self._remarks]
        # Jupyter sets <pre> in the page's own font, which would lose the alignment.
        head = f'<pre style="font-family: monospace; margin-bottom: 1em">{html.escape(self._head)}</pre>'
        return "\n".join([head, self._table.to_html(), *paragraphs])


def _text_of(head: str, table: str, remarks: list[str]) -> str:
    foot = "\n".join(textwrap.fill(printable(remark), WIDTH, subsequent_indent="  ") for remark in remarks)
    return "\n\n".join(filter(None, [head, table, foot]))


def summary_of(fits: Mapping[str, Fit], keep: tuple[str, ...] | None = None) -> Summary:
    first = next(iter(fits.values()))
    kind = "distribution" if first.estimates.cells.are_thresholds else "quantile"
    title = first.title if len(fits) == 1 else f"Grouped {kind} regression: {listing(fits)}"
    head = _heading(printable(title), fits)
    options = TableOptions(keep=keep, statistics=("group_weights", "point", "instrument_f", "j"), numbered=False)
    # The head and the remarks speak of effective clusters, so the table's note need not.
    unlabelled = [NamedFit((name,), replace(fit, labels={}, effective_clusters=None)) for name, fit in fits.items()]
    losses = {name: [str(loss) for sample in fit.samples for loss in sample.dropped] for name, fit in fits.items()}
    notes = {name: list(fit.notes) for name, fit in fits.items()}
    remarks = [*_remarks("Dropped", losses), *_remarks("Note", notes)]
    return Summary._of(head, Table(lay_out(unlabelled, options), None), remarks)


def _heading(title: str, fits: Mapping[str, Fit]) -> str:
    """How the formula was read, under a title."""
    from tabulate import tabulate

    facts = [(name, _wrapped(texts)) for name, texts in _facts_of_all(fits).items()]
    return f"{title}\n{tabulate(facts, tablefmt='plain', disable_numparse=True)}"


def _wrapped(texts: list[str]) -> str:
    return "\n".join(line for text in texts for line in textwrap.wrap(printable(text), WIDTH - _NAME_WIDTH))


def _facts_of_all(fits: Mapping[str, Fit]) -> dict[str, list[str]]:
    """A fact that all fits share stands once. Otherwise each version stands after the fits that it is true of."""
    versions: dict[str, dict[str, list[str]]] = {}
    for fit_name, fit in fits.items():
        for name, text in _facts(fit):
            versions.setdefault(name, {}).setdefault(text, []).append(fit_name)
    return {
        name: [text if len(names) == len(fits) else f"{listing(names)}: {text}" for text, names in by_text.items()]
        for name, by_text in versions.items()
    }


def _facts(fit: Fit) -> Iterator[tuple[str, str]]:
    specification = fit.specification
    if not fit.samples:
        yield "Clusters", " and ".join(f"{count:,}" for count in fit.estimates.cluster_counts)
        return
    yield "Formula", specification.formula
    groups = " / ".join(counted(count, "group") for count in fit.group_counts)
    if specification.group:
        rows = " / ".join(counted(count, "row") for count in fit.row_counts)
        weighted = f", weighted by {specification.weights}" if specification.weights else ""
        yield "Groups", f"{', '.join(specification.group)}: {groups}, {rows}{weighted}"
        yield "Micro terms", ", ".join(specification.micro) or "none"
    else:
        yield "Groups", f"{groups}, one a row"
    yield "Group-level", ", ".join(specification.group_level) or "none"
    if specification.endogenous:
        instruments = ", ".join(specification.instruments) or "the micro terms"
        yield "Endogenous", f"{', '.join(specification.endogenous)}, instrumented by {instruments}"
    yield "Absorbed", ", ".join(effect.name for effect in specification.absorbed) or "none"
    counts_by_column = zip(specification.cluster or ("the groups",), fit.estimates.cluster_counts, strict=True)
    yield "Clusters", " and ".join(f"{name} ({count:,})" for name, count in counts_by_column)
    if counts := _effective_clusters(fit):
        yield "", f"effective clusters: {counts}"
    if fit.common_slopes_test is not None:
        yield "Common slopes", fit.common_slopes_test
    if fit.leads is not None:
        yield "Pre-trends", fit.leads.in_words()


def _effective_clusters(fit: Fit) -> str:
    """Of the leading terms, in a table's order."""
    if fit.effective_clusters is None:
        return ""
    count_by_term = dict(zip(fit.estimates.terms, fit.effective_clusters, strict=True))
    terms = [term for term in sorted(count_by_term, key=prominence) if not is_nuisance(term, fit.estimates)]
    return listing((f"{term} {count_by_term[term]:,.1f}" for term in terms), 4)


def _remarks(prefix: str, by_fit: Mapping[str, list[str]]) -> Iterator[str]:
    """Each remark once, with the methods that it concerns unless that is all of them."""
    for text in dict.fromkeys(text for texts in by_fit.values() for text in texts):
        concerned = [name for name, texts in by_fit.items() if text in texts]
        yield f"{prefix}: {text}" if len(concerned) == len(by_fit) else f"{prefix} ({listing(concerned)}): {text}"


def summarise_population(curve: Fit, statistics: Fit, levels: pd.DataFrame) -> Summary:
    """`levels` has the quantiles and then the statistics, before and after."""
    quantiles = [f"Quantile {name}" for name in name_quantiles(curve.estimates.cells.quantiles).values()]
    rows = [
        *_population_rows(curve, quantiles, levels.iloc[: len(quantiles)], share_decimals=True),
        *_population_rows(statistics, statistics.estimates.names, levels.iloc[len(quantiles) :], share_decimals=False),
    ]
    heads = ("Before", "After", "Effect", "Std. error", f"{100 * curve.estimates.level:g}% from", "to", "p-value")
    grid = Grid(heads=tuple((head,) for head in heads), panels=(Panel(title="", body=tuple(rows)),))
    head = _heading(textwrap.fill(printable(curve.title), WIDTH), {curve.name: curve})
    dropped = [f"Dropped: {loss}" for sample in curve.samples for loss in sample.dropped]
    return Summary._of(head, Table(grid, None), [*dropped, *(f"Note: {note}" for note in curve.notes)])


def _population_rows(fit: Fit, names: Sequence[str], levels: pd.DataFrame, share_decimals: bool) -> Iterator[Row]:
    estimates = fit.estimates
    intervals = pointwise_intervals(estimates, estimates.level).reshape(-1, 2)
    values, errors, p_values = estimates.values.ravel(), estimates.std_errors.ravel(), estimates.p_values.ravel()
    for row, name in enumerate(names):
        alike = slice(None) if share_decimals else slice(row, row + 1)
        decimals = suitable_decimals(values[alike], errors[alike])
        numbers = (*levels.iloc[row], values[row], errors[row], *intervals[row])
        texts = [*(write(number, decimals) for number in numbers), write_p_value(p_values[row])]
        yield Row(name, tuple(Entry(text, is_number=True, aligned=True) for text in texts))
