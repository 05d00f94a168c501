"""Bandwidth rules for smoothed fits and for Powell's variance."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gqr.arrays import Floats, Ints

KERNELS = ("gaussian", "epanechnikov")
Rule = Literal["auto", "conquer"] | float


@dataclass(frozen=True)
class Smoothing:
    rule: Rule = "auto"
    kernel: str = "gaussian"
    scale: float = 1.0

    @property
    def is_fixed(self) -> bool:
        """Whether the user gave the bandwidth as a number."""
        return not isinstance(self.rule, str)

    def bandwidths(self, sizes: Ints, slope_counts: Ints) -> Floats:
        """Each group's bandwidth; under "auto", in units of its residuals' spread."""
        if self.is_fixed:
            return np.full(len(sizes), self.rule)
        conquer = np.maximum(((np.log(sizes) + slope_counts) / sizes) ** 0.4, 0.05)
        return self.scale * conquer * (0.5 if self.rule == "auto" else 1.0)


def hall_sheather(sizes: Ints, quantiles: Floats) -> Floats:
    """Φ⁻¹(τ + h) − Φ⁻¹(τ − h) `(groups, quantiles)`, with h halved until both lie in (0, 1)."""
    from scipy.special import ndtri

    score = ndtri(quantiles)
    shape = 1.5 * np.exp(-(score**2)) / (2 * np.pi) / (2 * score**2 + 1)
    h = (ndtri(0.975) ** 2 * shape / sizes[:, None]) ** (1 / 3)
    while (too_wide := h >= np.minimum(quantiles, 1 - quantiles)).any():
        h[too_wide] /= 2
    return ndtri(quantiles + h) - ndtri(quantiles - h)
