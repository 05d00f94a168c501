"""The printed summary of effects on a population."""

import textwrap
from collections.abc import Iterator, Sequence

import pandas as pd

from gqr.report.names import name_quantiles
from gqr.report.record import Fit
from gqr.report.summary import Summary, head_of
from gqr.report.tables.grid import Entry, Grid, Panel, Row
from gqr.report.tables.numbers import suitable_decimals, write, write_p_value
from gqr.report.tables.rendered import Table
from gqr.report.tables.text import WIDTH, printable


def summarise_population(curve: Fit, statistics: Fit, levels: pd.DataFrame) -> Summary:
    """`levels` has the quantiles and then the statistics, before and after."""
    quantiles = [f"Quantile {name}" for name in name_quantiles(curve.estimates.cells.quantiles).values()]
    rows = [
        *_rows(curve, quantiles, levels.iloc[: len(quantiles)], share_decimals=True),
        *_rows(statistics, statistics.estimates.names, levels.iloc[len(quantiles) :], share_decimals=False),
    ]
    heads = ("Before", "After", "Effect", "Std. error", f"{100 * curve.estimates.level:g}% from", "to", "p-value")
    grid = Grid(heads=tuple((head,) for head in heads), panels=(Panel(title="", body=tuple(rows)),))
    head = head_of(textwrap.fill(printable(curve.title), WIDTH), {curve.name: curve})
    dropped = [f"Dropped: {loss}" for sample in curve.samples for loss in sample.dropped]
    return Summary.of(head, Table(grid, None), [*dropped, *(f"Note: {note}" for note in curve.notes)])


def _rows(fit: Fit, names: Sequence[str], levels: pd.DataFrame, share_decimals: bool) -> Iterator[Row]:
    estimates = fit.estimates
    rows = estimates.tidy(estimates.find(None), estimates.null_distribution.critical_value(estimates.level))
    for position, name in enumerate(names):
        row = rows.iloc[position]
        alike = rows if share_decimals else rows.iloc[[position]]
        decimals = suitable_decimals(alike.estimate.to_numpy(), alike.std_error.to_numpy())
        numbers = (*levels.iloc[position], row.estimate, row.std_error, row.conf_low, row.conf_high)
        texts = [*(write(number, decimals) for number in numbers), write_p_value(row.p_value)]
        yield Row(name, tuple(Entry(text, is_number=True, aligned=True) for text in texts))
