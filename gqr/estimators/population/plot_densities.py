"""The figure of a population's outcomes under two scenarios."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.estimators.population.functionals import Distribution
from gqr.report.figures.canvas import finish, literal, style

# The space above the higher curve, for the legend, as a share of its height.
HEADROOM = 0.3
# The figure leaves out this share of the population in each tail.
TAIL = 0.002
POINTS = 400


class Density(NamedTuple):
    outcomes: Floats
    heights: Floats
    is_cumulative: bool = False  # mass points have no density


def density_of(distribution: Distribution) -> Density:
    from scipy.ndimage import gaussian_filter1d

    bandwidth = distribution.bandwidth
    low = distribution.plain_quantile(TAIL) - 2 * bandwidth
    high = distribution.plain_quantile(1 - TAIL) + 2 * bandwidth
    edges, step = np.linspace(low, high, POINTS + 1, retstep=True)
    heights = np.diff(distribution.shares_up_to(edges)) / step
    return Density(edges[:-1] + step / 2, gaussian_filter1d(heights, max(bandwidth / step, 1.0), mode="nearest"))


def cumulative_shares(distribution: Distribution) -> Density:
    reached = np.searchsorted(np.cumsum(distribution.weights), np.linspace(TAIL, 1 - TAIL, POINTS))
    outcomes = distribution.values[np.unique(reached)]
    return Density(np.append(outcomes[0], outcomes), np.append(0.0, distribution.shares_up_to(outcomes)), True)


def draw_densities(ax: Any, densities: Mapping[str, Density], thresholds: Sequence[float], outcome: str) -> None:
    """The last is the solid line."""
    for series, (name, density) in zip(reversed(range(len(densities))), densities.items(), strict=True):
        look = style(series, POINTS) | {"drawstyle": "steps-post" if density.is_cumulative else "default"}
        ax.plot(density.outcomes, density.heights, label=literal(name), **look)
    for position, threshold in enumerate(thresholds):
        label = None if position else "Threshold"
        ax.axvline(threshold, ymax=1 / (1 + HEADROOM), color="0.5", linestyle=":", linewidth=1, label=label)
    ax.set_ylim(0, (1 + HEADROOM) * max(density.heights.max() for density in densities.values()))
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    is_cumulative = any(density.is_cumulative for density in densities.values())
    if is_cumulative:
        ax.set_yticks(np.linspace(0, 1, 6))
    finish(ax, outcome, "Share at or under" if is_cumulative else "Density")
