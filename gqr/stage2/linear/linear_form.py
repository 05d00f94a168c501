"""Estimates as weighted sums of the outcomes, which shows what they rest on and how much of them is rounding."""

from dataclasses import dataclass, replace

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage2.rounding import sums_of_squares


@dataclass(frozen=True, kw_only=True)
class LinearForm:
    """The estimates are v'y in some cells, with influence weights v = basis @ mixing.

    The basis is a system's instruments, which GMM mixes differently at each quantile without a copy for each.
    """

    basis: Floats  # (rows, any); it may be sparse
    mixing: Floats  # (any, terms)
    group_of_row: Ints  # the first rows are the groups' between rows
    sqrt_weights: Floats  # (groups,) that the rows of y carry
    outcome_rounding: Floats  # (cells,) from `rounding_in(y)`, before anything is taken out of y

    @property
    def influence_weights(self) -> Floats:
        """`(rows, terms)`"""
        return self.basis @ self.mixing

    def weights_on_quantiles(self, combinations: Floats | None = None) -> Floats:
        """The weights `(rows, terms)` on the groups' own quantiles; or those of `combinations` `(new terms, terms)`."""
        weights = self.basis @ (self.mixing if combinations is None else self.mixing @ combinations.T)
        weights[: len(self.sqrt_weights)] *= self.sqrt_weights[:, None]
        return weights

    def repeated(self, count: int) -> "LinearForm":
        """For a fit with this many cells at each of its quantiles."""
        return replace(self, outcome_rounding=np.repeat(self.outcome_rounding, count))

    def rounding_errors(self) -> Floats:
        """`(terms, cells)`: what the outcomes' rounding adds to the estimates."""
        return np.outer(np.sqrt(sums_of_squares(self.influence_weights)), self.outcome_rounding)
