"""Draw estimates as curves with bands, as points over event time, or as a heat map."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gqr.arrays import Floats
from gqr.report.figures.canvas import POINTWISE, literal, shade, style
from gqr.report.figures.series import Series


def draw_curves(ax: Any, series: Sequence[Series], level: float) -> None:
    alone = len(series) == 1
    for position, (name, x, values, pointwise, uniform) in enumerate(series):
        look = style(position, len(x))
        if len(x) == 1 or 3 < len(series) <= 9:  # More than three bands would hide one another.
            ax.errorbar(
                x + 0.01 * (position - (len(series) - 1) / 2),
                values,
                pointwise,
                elinewidth=0.7,
                label=literal(name),
                **look,
            )
            continue
        ax.plot(x, values, label=literal(name), zorder=3, **look)
        if alone:
            shade(ax, x, values - pointwise, values + pointwise, f"{100 * level:g}% pointwise")
        elif len(series) <= 3:
            ax.fill_between(x, values - pointwise, values + pointwise, color=look["color"], alpha=0.09, linewidth=0)
            for edge in (values - pointwise, values + pointwise):
                ax.plot(x, edge, color=look["color"], linestyle=look["linestyle"], linewidth=0.5, alpha=0.7)
        if uniform is not None:
            shade(ax, x, values - uniform, values + uniform, f"{100 * level:g}% uniform", outer=True)
    ax.set_xlim(0, 1)
    ticks = np.unique(np.concatenate([one.x for one in series]))
    ax.set_xticks(ticks if len(ticks) <= 7 and np.diff(ticks).min(initial=1) > 0.09 else np.linspace(0.1, 0.9, 5))
    ax.xaxis.set_major_formatter("{x:g}")


def draw_events(ax: Any, series: Sequence[Series], level: float) -> None:
    step = np.diff(series[0].x).min(initial=np.ptp(series[0].x) or 1)
    for position, (name, x, values, pointwise, uniform) in enumerate(series):
        shifted = x + step * min(0.16, 0.6 / len(series)) * (position - (len(series) - 1) / 2)
        look = style(position) | {"linewidth": 0.8}
        ax.errorbar(shifted, values, pointwise, elinewidth=1.2, label=literal(name), zorder=3, **look)
        if uniform is not None:
            ax.vlines(
                shifted,
                values - uniform,
                values + uniform,
                color=POINTWISE,
                linewidth=4,
                alpha=0.6,
                label=f"{100 * level:g}% uniform",
            )


def draw_heat(ax: Any, values: Floats, across: Sequence[str], up: Sequence[str], label: str) -> None:
    """`values` is `(quantiles, group quantiles)`. The colours brighten steadily, so they survive greyscale."""
    image = ax.imshow(values.T, origin="lower", aspect="auto", cmap="cividis")
    ax.figure.colorbar(image, ax=ax, label=literal(label))
    for axis, names in ((ax.xaxis, across), (ax.yaxis, up)):
        every = math.ceil(len(names) / 10)
        axis.set_ticks(range(0, len(names), every), names[::every])
    if len(across) <= 7 and len(up) <= 9:
        decimals = int(np.clip(2 - np.floor(np.log10(np.nanmax(np.abs(values)) or 1)) - 1, 0, 9)) + 1
        for (column, row), value in np.ndenumerate(values):
            text = "unsolved" if np.isnan(value) else f"{value:,.{decimals}f}".replace("-", "−")
            ax.text(
                column,
                row,
                text,
                ha="center",
                va="center",
                fontsize="small",
                color="white" if image.norm(value) < 0.5 else "black",
            )
