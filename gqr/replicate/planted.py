"""Set a fit on simulated data beside the effect that was planted in them."""

from collections.abc import Callable
from typing import Any

import gqr

Truth = Callable[[Any], Any]  # from quantiles to the planted effects


def draw_planted(ax: Any, fit: gqr.Results, truth: Truth) -> None:
    ax.plot(fit.params.columns, truth(fit.params.columns), ":", color="#D55E00", label="Planted effect")


def inside_band(fit: gqr.Results, term: str, truth: Truth, seed: int) -> str:
    """At how many quantiles the uniform band holds the planted effect."""
    band = fit.uniform_band(term, seed=seed)
    planted = truth(band["quantile"])
    return f"{((band.conf_low <= planted) & (planted <= band.conf_high)).sum()} of {len(band)} quantiles"
