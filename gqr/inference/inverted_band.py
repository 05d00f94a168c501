"""Intervals for estimates that move in jumps, and so have no standard error: quantiles on mass points."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gqr.arrays import Bools, Floats

# A level that has been through a critical value and back is this close to itself.
SAME_TAIL = 1e-6


@dataclass(frozen=True)
class InvertedBand:
    """At each of many levels, intervals that hold for all these estimates at once."""

    tails: Floats  # (levels,) how often they may miss, falling to zero
    low: Floats  # (levels, terms, cells); NaN for the estimates that have none
    high: Floats

    @property
    def applies(self) -> Bools:
        """`(terms, cells)`"""
        return ~np.isnan(self.low[0])

    def rearranged(self, arrange: Callable[[Floats], Floats]) -> "InvertedBand":
        return InvertedBand(self.tails, arrange(self.low), arrange(self.high))

    def ends(self, tails: Floats) -> tuple[Floats, Floats]:
        """The narrowest that miss no more often than `tails` `(terms, cells)`."""
        levels = (self.tails[:, None, None] > tails * (1 + SAME_TAIL)).sum(axis=0)[None]
        return np.take_along_axis(self.low, levels, 0)[0], np.take_along_axis(self.high, levels, 0)[0]

    def p_values(self, null_values: Floats) -> Floats:
        return self._p_values((null_values < self.low) | (null_values > self.high))

    def p_value_of(self, hypothesis: str, terms: list[int]) -> float:
        """That the effects are "zero", "constant", "nonnegative" or "nonpositive" in all cells that have intervals."""
        highest_low = np.fmax.reduce(self.low[:, terms], axis=2)
        lowest_high = np.fmin.reduce(self.high[:, terms], axis=2)
        is_rejected = {
            "zero": (highest_low > 0) | (lowest_high < 0),
            "constant": highest_low > lowest_high,
            "nonnegative": lowest_high < 0,
            "nonpositive": highest_low > 0,
        }[hypothesis]
        return float(self._p_values(is_rejected.any(axis=1)))

    def _p_values(self, is_rejected: Bools) -> Floats:
        """Midway between the last level that rejects and the first that does not."""
        midway = (self.tails[:-1] + self.tails[1:]) / 2
        return np.array([1.0, *midway, 0.0])[is_rejected.sum(axis=0)]
