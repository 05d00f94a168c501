"""Show simulated cells beside the published ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from tabulate import tabulate

from gqr.report.figures.canvas import POINTWISE, finish
from gqr.report.tables.model import Cell, Grid, Panel, Row
from gqr.report.tables.numbers import write
from gqr.report.tables.rendered import Table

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


def _row(line: pd.DataFrame) -> Row:
    first = line.iloc[0]
    numbers = [
        (value, decimals)
        for cell in line.itertuples()
        for value, decimals in ((cell.simulated, 3), (cell.published, 3), (cell.difference, 1))
    ]
    cells = (Cell() if np.isnan(value) else Cell(write(value, decimals), True, True) for value, decimals in numbers)
    return Row(_stub(first.estimator, first.statistic) + " †" * bool(first.remark), tuple(cells), indented=True)


def table(cells: pd.DataFrame, draws: int) -> Table:
    places = cells[["quantile", "group_quantile"]].drop_duplicates().to_numpy()
    names = [f"Quantile {u:g}" if np.isnan(tau) else f"u = {u:g}, τ = {tau:g}" for u, tau in places]
    panels = []
    for design, own in cells.groupby("design", sort=False):
        rows = []
        for (groups, size), block in own.groupby(["groups", "size"], sort=False):
            rows += [
                Row(f"{groups} groups of {size}", ()),
                *(_row(line) for _, line in block.groupby(["estimator", "statistic"], sort=False)),
            ]
        panels.append(Panel(DESIGNS[design], tuple(rows), ()))
    name = cells.table.iloc[0]
    notes = [
        f"Simulated data, {draws:,} draws. Diff. is gqr less the paper, beyond the printed rounding, "
        "in Monte Carlo standard errors of both.",
        *(f"† Not counted. {remark}" for remark in cells.remark.unique() if remark),
    ]
    if name in ("md_2", "md_4"):
        where = "all columns use" if name == "md_2" else "Pooled uses"
        notes.append(f"With 25 groups, {where} the jackknife. That choice is inferred from the published coverage.")
    if name == "md_5":
        notes.append(
            "gqr weights J by GMM's first step. With few, small groups that rejects less often than the paper."
        )
    if unsolved := int(cells.unsolved.max()):
        notes.append(f"Up to {unsolved} draws of a cell were not solved, and are left out of it.")
    heads = tuple((name, column) for name in names for column in ("gqr", "Paper", "Diff."))
    return Table(Grid("", heads, tuple(panels), tuple(notes), _title(name)), 9)


def figure(cells: pd.DataFrame, pyplot: Any) -> Any:
    papers = cells[cells.counted].groupby("paper", sort=False)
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
        finish(ax, "Difference in Monte Carlo errors", "Density" * (ax is axes[0, 0]))
    return axes


def summary(cells: pd.DataFrame, draws: Mapping[str, int]) -> str:
    def share(own: pd.DataFrame) -> str:
        close = own.difference.abs() <= WITHIN
        return f"{close.sum()} of {len(own)} ({close.mean():.1%})" if len(own) else ""

    cells, rows = cells[cells.published.notna()], []
    for paper, whole in cells.groupby("paper", sort=False):
        parts = [(_title(name), own) for name, own in whole.groupby("table", sort=False)]
        for title, own in parts + [(f"{AUTHORS[paper]}, all", whole)] * (paper == "md"):
            rows.append([title, f"{draws[paper]:,}", share(own[own.counted]), share(own[~own.counted])])
    lines = [
        "Simulated data. Cells within three Monte Carlo standard errors of the published value:",
        "",
        tabulate(rows, ["", "Draws", "Counted", "Marked, not counted"], disable_numparse=True),
    ]
    largest = cells[
        (cells.paper == "chen") & (cells.design == "endogenous") & (cells.groups == 200) & (cells["size"] == 200)
    ]
    if len(largest):
        biases, spreads = (largest[largest.statistic == name] for name in ("bias", "sd"))
        lines += [
            "",
            f"In Chen's Tables II-IV at (200, 200), the largest bias is {biases.simulated.abs().max():.3f}, and "
            f"the SDs are within {(spreads.simulated / spreads.published - 1).abs().max():.1%} of those published.",
        ]
    return "\n".join(lines)
