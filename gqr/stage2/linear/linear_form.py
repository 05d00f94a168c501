"""Estimates as weighted sums of the outcomes, which shows what they rest on and how much of them is rounding."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage2.rounding import Rounding
from gqr.stage2.sparse_weights import cluster_summing, summed_squares


@dataclass(frozen=True, kw_only=True)
class LinearForm:
    """The estimates are v'y in some cells, with influence weights v = basis @ mixing.

    The basis is a system's instruments, which GMM mixes differently at each quantile without a copy for each.
    """

    basis: Floats  # (rows, any); it may be sparse, if the rows are the groups
    mixing: Floats  # (any, terms)
    group_of_row: Ints  # the first rows are the groups' between rows
    sqrt_weights: Floats  # (groups,) that the rows of y carry
    outcome_rounding: Rounding  # of y, in these cells

    @property
    def influence_weights(self) -> Floats:
        """`(rows, terms)`"""
        return self._mixed(self.mixing)

    def weights_on_quantiles(self, combinations: Floats | None = None) -> Floats:
        """The weights `(rows, terms)` on the groups' own quantiles; or those of `combinations` `(new terms, terms)`."""
        weights = self._mixed(self.mixing if combinations is None else self.mixing @ combinations.T)
        weights[: len(self.sqrt_weights)] *= self.sqrt_weights[:, None]
        return weights

    def cluster_squares(self, clusterings: Sequence[Ints], combinations: Floats | None = None) -> list[Floats]:
        """The squares of `weights_on_quantiles`, summed to `(terms, clusters)` by each set of the groups' codes."""
        by_row = [codes[self.group_of_row] for codes in clusterings]
        if isinstance(self.basis, np.ndarray):
            squares = self.weights_on_quantiles(combinations) ** 2
            return [np.array([np.bincount(clusters, column) for column in squares.T]) for clusters in by_row]
        mixing = self.mixing if combinations is None else self.mixing @ combinations.T
        weights = self.sqrt_weights**2
        return [summed_squares(cluster_summing(clusters, weights), self.basis, mixing).T for clusters in by_row]

    def _mixed(self, mixing: Floats) -> Floats:
        """basis @ mixing, with each term's weights side by side in memory, since they are summed term by term."""
        return (mixing.T @ self.basis.T).T

    def repeated(self, count: int) -> "LinearForm":
        """As the twin of a fit with this many quantile regressions at each of its quantiles."""
        return replace(self, outcome_rounding=self.outcome_rounding.of_quantile_regressions(count))

    def rounding_errors(self) -> Floats:
        """`(terms, cells)`: what the outcomes' rounding adds to the estimates."""
        rounding = self.outcome_rounding
        if isinstance(self.basis, np.ndarray):
            return rounding.in_sums(self.influence_weights, self.group_of_row)
        return np.sqrt(summed_squares((rounding.by_group + rounding.shared).T, self.basis, self.mixing).T)
