"""Estimates as weighted sums of the outcomes, which shows what they rest on and how much of them is rounding."""

from dataclasses import dataclass, replace

from gqr.arrays import Floats, Ints
from gqr.stage2.rounding import Rounding


@dataclass(frozen=True, kw_only=True)
class LinearForm:
    """The estimates are v'y in some cells, with influence weights v = basis @ mixing.

    The basis is a system's instruments, which GMM mixes differently at each quantile without a copy for each.
    """

    basis: Floats  # (rows, any); it may be sparse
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

    def _mixed(self, mixing: Floats) -> Floats:
        """basis @ mixing, with each term's weights side by side in memory, since they are summed term by term."""
        return (mixing.T @ self.basis.T).T

    def repeated(self, count: int) -> "LinearForm":
        """As the twin of a fit with this many quantile regressions at each of its quantiles."""
        return replace(self, outcome_rounding=self.outcome_rounding.of_quantile_regressions(count))

    def rounding_errors(self) -> Floats:
        """`(terms, cells)`: what the outcomes' rounding adds to the estimates."""
        return self.outcome_rounding.in_sums(self.influence_weights, self.group_of_row)
