"""The printed summary of one fit or of a comparison."""

import html
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Self

from tabulate import tabulate

from gqr.errors import counted, listing
from gqr.report.named_fits import NamedFit
from gqr.report.record import Fit
from gqr.report.tables.layout import lay_out
from gqr.report.tables.rendered import Table
from gqr.report.tables.table_options import TableOptions
from gqr.report.tables.text import WIDTH, printable


class Summary(str):
    """Text that shows as it is at a prompt, and as a table in a notebook."""

    _html: str

    @classmethod
    def of(cls, text: str, markup: str) -> Self:
        summary = cls(text)
        summary._html = markup
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(fits: Mapping[str, Fit]) -> Summary:
    first = next(iter(fits.values()))
    title = first.title if len(fits) == 1 else f"Grouped quantile regression: {listing(fits)}"
    facts = [(name, "\n".join(textwrap.wrap(printable(text), WIDTH - 16))) for name, text in _facts(first)]
    head = f"{title}\n{tabulate(facts, tablefmt='plain', disable_numparse=True)}"
    options = TableOptions(statistics=("group_weights", "point", "instrument_f", "j"))
    unlabelled = [NamedFit((name,), replace(fit, labels={})) for name, fit in fits.items()]
    table = Table(lay_out(unlabelled, options), None)
    remarks = [
        *_remarks(
            "Dropped", {n: [str(loss) for sample in f.samples for loss in sample.dropped] for n, f in fits.items()}
        ),
        *_remarks("Note", {n: list(f.notes) for n, f in fits.items()}),
    ]
    foot = "\n".join(textwrap.fill(printable(remark), WIDTH, subsequent_indent="  ") for remark in remarks)
    markup = f"<pre>{html.escape(head)}</pre>\n{table.to_html()}" + "".join(
        f"\n<p>{html.escape(remark)}</p>" for remark in remarks
    )
    return Summary.of("\n\n".join(filter(None, [head, table.to_text(), foot])), markup)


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
    ways = zip(specification.cluster or ("the groups",), fit.estimates.cluster_counts, strict=True)
    yield "Clusters", " and ".join(f"{name} ({count:,})" for name, count in ways)


def _remarks(prefix: str, by_fit: Mapping[str, list[str]]) -> Iterator[str]:
    """Each remark once, with the methods that it concerns unless that is all of them."""
    for text in dict.fromkeys(text for texts in by_fit.values() for text in texts):
        concerned = [name for name, texts in by_fit.items() if text in texts]
        yield f"{prefix}: {text}" if len(concerned) == len(by_fit) else f"{prefix} ({listing(concerned)}): {text}"
