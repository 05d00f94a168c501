"""Show what `agreement.compare` found: as tables, a figure and a summary."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

from gqr.report.figures.canvas import POINTWISE, finish
from gqr.report.tables.grid import Entry, Grid, Panel, Row
from gqr.report.tables.numbers import write
from gqr.report.tables.table import Table

AUTHORS = {"clp": "CLP", "md": "Melly and Pons", "chen": "Chen"}
DESIGNS = {
    "endogenous": "Endogenous treatment",
    "exogenous": "Exogenous treatment",
    "no_group_effect": "No group effect",
    "panel": "Design (35)",
}
STATISTICS = {"bias": "bias", "sd": "SD", "mse": "MSE", "length": "length", "coverage": "coverage"}
WITHIN = 3.0


def _title(table: str) -> str:
    paper, _, number = table.partition("_")
    return f"{AUTHORS[paper]}, Table {number}"


def _stub(estimator: str, statistic: str) -> str:
    if statistic == "rejection":
        return f"λ = {estimator[2:]}"
    return f"{'Chen' if estimator.startswith('Chen') else estimator} {STATISTICS[statistic]}"


def _entry(value: float, decimals: int) -> Entry:
    return Entry() if np.isnan(value) else Entry(write(value, decimals), is_number=True, aligned=True)


def _row(compared: pd.DataFrame) -> Row:
    entries = []
    for cell in compared.itertuples():
        entries += [_entry(cell.simulated, 3), _entry(cell.published, 3), _entry(cell.difference, 1)]
    first = compared.iloc[0]
    stub = _stub(first.estimator, first.statistic)
    return Row(f"{stub} †" if first.remark else stub, tuple(entries), indented=True)


def _panel(design: str, compared: pd.DataFrame) -> Panel:
    rows = []
    for (groups, size), block in compared.groupby(["groups", "size"], sort=False):
        rows.append(Row(f"{groups} groups of {size}"))
        rows += [_row(own) for _, own in block.groupby(["estimator", "statistic"], sort=False)]
    return Panel(title=DESIGNS[design], body=tuple(rows))


def table(compared: pd.DataFrame, draws: int) -> Table:
    places = compared[["quantile", "group_quantile"]].drop_duplicates().to_numpy()
    names = [f"Quantile {u:g}" if np.isnan(tau) else f"u = {u:g}, τ = {tau:g}" for u, tau in places]
    grid = Grid(
        heads=tuple((name, column) for name in names for column in ("gqr", "Paper", "Diff.")),
        panels=tuple(_panel(design, own) for design, own in compared.groupby("design", sort=False)),
        notes=tuple(_notes(compared, draws)),
        caption=_title(compared.table.iloc[0]),
    )
    return Table(grid, columns=9)


def _notes(compared: pd.DataFrame, draws: int) -> list[str]:
    name = compared.table.iloc[0]
    notes = [
        f"Simulated data, {draws:,} draws. Diff. is gqr less the paper, beyond the printed rounding, "
        "in Monte Carlo standard errors of both.",
        *(f"† Not counted. {remark}" for remark in compared.remark.unique() if remark),
    ]
    if name in ("md_2", "md_4"):
        where = "all columns use" if name == "md_2" else "Pooled uses"
        notes.append(f"With 25 groups, {where} the jackknife. That choice is inferred from the published coverage.")
    if name == "md_5":
        notes.append(
            "gqr weights J by GMM's first step. With few, small groups that rejects less often than the paper."
        )
    if unsolved := int(compared.unsolved.max()):
        notes.append(f"Up to {unsolved} draws of a cell were not solved, and are left out of it.")
    return notes


def figure(compared: pd.DataFrame, pyplot: Any) -> Any:
    papers = compared[compared.counted].groupby("paper", sort=False)
    _, axes = pyplot.subplots(
        1, len(papers), figsize=(1.5 + 2.8 * len(papers), 3.2), layout="constrained", squeeze=False, sharey=True
    )
    grid = np.linspace(-6, 6, 200)
    for ax, (paper, own) in zip(axes[0], papers, strict=True):
        ax.hist(
            own.difference.clip(-6, 6), np.arange(-6.25, 6.5, 0.5), density=True, color=POINTWISE, edgecolor="white"
        )
        ax.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1)
        ax.set_title(f"{AUTHORS[paper]}: {len(own)} cells", fontsize="medium")
        finish(ax, "Difference in Monte Carlo errors", "Density" if ax is axes[0, 0] else "")
    return axes


def summary(compared: pd.DataFrame, draws: Mapping[str, int]) -> str:
    def share(own: pd.DataFrame) -> str:
        close = own.difference.abs() <= WITHIN
        return f"{close.sum()} of {len(own)} ({close.mean():.1%})" if len(own) else ""

    compared = compared[compared.published.notna()]
    rows = []
    for paper, whole in compared.groupby("paper", sort=False):
        parts = [(_title(name), own) for name, own in whole.groupby("table", sort=False)]
        if paper == "md":
            parts.append((f"{AUTHORS[paper]}, all", whole))
        for title, own in parts:
            rows.append([title, f"{draws[paper]:,}", share(own[own.counted]), share(own[~own.counted])])
    lines = [
        "Simulated data. Cells within three Monte Carlo standard errors of the published value:",
        "",
        tabulate(rows, ["", "Draws", "Counted", "Marked, not counted"], disable_numparse=True),
    ]
    largest = compared[
        (compared.paper == "chen")
        & (compared.design == "endogenous")
        & (compared.groups == 200)
        & (compared["size"] == 200)
    ]
    if len(largest):
        biases = largest[largest.statistic == "bias"]
        spreads = largest[largest.statistic == "sd"]
        lines += [
            "",
            f"In Chen's Tables II-IV at (200, 200), the largest bias is {biases.simulated.abs().max():.3f}, and "
            f"the SDs are within {(spreads.simulated / spreads.published - 1).abs().max():.1%} of those published.",
        ]
    return "\n".join(lines)
