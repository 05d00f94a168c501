"""The first stage's figure: how large the groups are, and how their effects spread."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.errors import NotApplicableError
from gqr.formula.columns import INTERCEPT
from gqr.report.figures.canvas import POINTWISE, finish, open_axes, shade, style
from gqr.stage1.summaries import Quantile, has_mean_too
from gqr.stage1.thresholds import place_word


def plot_groups(sizes: Ints, effects: Floats, quantiles: Sequence[Quantile], effect: str, ax: Any) -> Any:
    effects = effects[np.isfinite(effects[:, 0])]
    if not len(effects):
        raise NotApplicableError("No group identifies this effect, so there is nothing to draw.")
    axes = open_axes(1 if ax is not None and np.size(ax) == 1 else 2, ax)
    if len(axes) == 2:
        _sizes(axes[0], sizes)
    name = "Group effect" if effect == INTERCEPT else f"Slope of {effect}"
    spread = axes[-1]
    if has_mean_too(quantiles):  # It has no place on an axis of quantiles.
        quantiles = quantiles[:-1]
        effects = effects[:, :-1]
    if len(quantiles) == 1:
        spread.hist(effects[:, 0], bins=30, color=POINTWISE, edgecolor="white", linewidth=0.4)
        finish(spread, name, "Groups")
    else:
        low, lower, middle, upper, high = np.quantile(effects, [0.1, 0.25, 0.5, 0.75, 0.9], axis=0)
        spread.plot(quantiles, middle, label="Median group", **style(0, len(quantiles)))
        shade(spread, quantiles, lower, upper, "Middle 50% of groups")
        shade(spread, quantiles, low, high, "Middle 80% of groups", outer=True)
        spread.legend(frameon=False, fontsize="small")
        finish(spread, place_word(quantiles).capitalize(), name)
    return np.array(axes) if len(axes) > 1 else spread


def _sizes(ax: Any, sizes: Ints) -> None:
    low, high = int(sizes.min()), int(sizes.max())
    if high > 30 * low:
        edges: Floats = np.unique(np.round(np.geomspace(low, high + 1, 30))) - 0.5
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:,.0f}")
    else:
        step = (high - low) // 40 + 1
        edges = np.arange(low, high + step + 1, step) - 0.5
        ax.set_xlim(low - 2 * step, high + 2 * step)
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.hist(sizes, bins=edges, color=POINTWISE, edgecolor="white", linewidth=0.4)
    finish(ax, "Rows in the group", "Groups")
