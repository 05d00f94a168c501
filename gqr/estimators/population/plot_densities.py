"""The figure of a population's outcomes under two scenarios."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from gqr.arrays import Floats
from gqr.report.figures.canvas import finish, literal, style

# The space above the higher curve, for the legend, as a share of its height.
HEADROOM = 0.3


class Density(NamedTuple):
    outcomes: Floats
    heights: Floats


def draw_densities(ax: Any, densities: Mapping[str, Density], thresholds: Sequence[float], outcome: str) -> None:
    """The last is the solid line."""
    for series, (name, density) in zip(reversed(range(len(densities))), densities.items(), strict=True):
        ax.plot(*density, label=literal(name), **style(series, len(density.outcomes)))
    for position, threshold in enumerate(thresholds):
        label = None if position else "Threshold"
        ax.axvline(threshold, ymax=1 / (1 + HEADROOM), color="0.5", linestyle=":", linewidth=1, label=label)
    ax.set_ylim(0, (1 + HEADROOM) * max(density.heights.max() for density in densities.values()))
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    finish(ax, outcome, "Density")
