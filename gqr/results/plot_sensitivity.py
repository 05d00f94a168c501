"""The figure of `Results.sensitivity`: a panel for each quantile, with its interval at each bound."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gqr.report.arguments import choose_quantiles
from gqr.report.figures.canvas import POINTWISE, finish, literal, open_axes
from gqr.report.figures.layers import add_legend
from gqr.report.figures.unbounded import mark_open_ends, within_reach
from gqr.report.names import join, merge_labels, name_quantiles
from gqr.report.record import Fit

MOST_UNASKED = 6
MOST_TICKS = 7


def plot_sensitivity(fit: Fit, frame: pd.DataFrame, quantiles: Any, labels: Mapping[str, str], ax: Any) -> Any:
    cells = fit.estimates.cells
    labels = merge_labels([fit], labels)
    chosen = choose_quantiles(quantiles, cells.quantiles, cells.word)
    if quantiles is None and len(chosen) > MOST_UNASKED:
        places = [place for place in chosen if place != "mean"]
        chosen = [places[0], places[len(places) // 2], places[-1]]
    names = name_quantiles(chosen)
    bound_count = len(frame) // len(cells)
    shown = [(cell, key) for quantile in chosen for cell, key in enumerate(cells.keys) if key[0] == quantile]
    axes = open_axes(len(shown), ax)
    term, outcome = (labels.get(name, name) for name in (frame["term"].iloc[0], fit.specification.outcome))
    effect = join(["Effect on ", *(["P(", outcome, " < threshold)"] if cells.are_thresholds else [outcome])])
    for (cell, key), own_ax in zip(shown, axes, strict=True):
        _draw(own_ax, frame.iloc[cell * bound_count : (cell + 1) * bound_count], frame.attrs["level"], term)
        title = "Mean" if key[0] == "mean" else f"{cells.word.capitalize()} {names[key[0]]}"
        own_ax.set_title(literal(title + "".join(f", group quantile {one}" for one in key[1:])), fontsize="medium")
        finish(own_ax, labels.get("bound", "Bound, in largest earlier steps"), effect)
        if ax is None and own_ax is not axes[0]:
            own_ax.sharey(axes[0])
            own_ax.autoscale(axis="y")
    add_legend(axes, outside=ax is None)
    return axes[0] if len(axes) == 1 else np.array(axes)


def _draw(ax: Any, rows: pd.DataFrame, level: float, term: str) -> None:
    bounds, values, ends = (rows[columns].to_numpy() for columns in ("bound", "estimate", ["conf_low", "conf_high"]))
    ax.axhline(0, color="0.45", linewidth=0.7, zorder=2)
    ax.plot(bounds, values, "o", color="black", markersize=4.5, zorder=3, label=literal(join(["Estimate: ", term])))
    with within_reach(ax, bounds, values, ends) as drawn:
        ax.vlines(bounds, *drawn.T, color=POINTWISE, linewidth=4, zorder=1, label=f"{100 * level:g}% interval")
    mark_open_ends(ax, bounds, ends, POINTWISE)
    breakdown = rows["breakdown"].iloc[0]
    if 0 < breakdown <= bounds.max():
        ax.axvline(breakdown, color="0.15", linestyle=(0, (5, 2)), linewidth=1, label="Breakdown: first holds zero")
    if not np.isnan(breakdown):
        words = f"Breakdown at {breakdown:.2f}" if breakdown else "Holds zero at every bound"
        ax.text(0.03, 0.98, words, transform=ax.transAxes, va="top", fontsize="small", backgroundcolor="white")
    ax.margins(x=0.08, y=0.12)
    if len(bounds) <= MOST_TICKS:
        ax.set_xticks(bounds, [f"{bound:g}" for bound in bounds])
