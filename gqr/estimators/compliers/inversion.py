"""From estimated shares, which need not rise, to quantiles and to how those move with the shares."""

from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints

# A perturbed quantile's spread is then within about 2% of its limit.
DRAWS = 1_000
CLUSTERS_AT_ONCE = 2_000
# A share that equals a quantile but for rounding has reached it.
ROUNDING = 1e-10


class Crossings(NamedTuple):
    """Each `(..., quantiles)`: the step of the grid in which the sorted shares reach a quantile, and how far along."""

    ends: Ints
    fractions: Floats

    def of(self, values: Floats) -> Floats:
        """Interpolate `values`, whose last axis runs over the grid."""
        start = values[..., self.ends - 1]
        return start + self.fractions * (values[..., self.ends] - start)


def crossings(shares: Floats, quantiles: Floats) -> Crossings:
    """`shares` is `(..., grid)`. Clipping and sorting make it a distribution function."""
    rising = np.sort(shares.clip(0, 1), axis=-1)
    rising[..., 0], rising[..., -1] = 0.0, 1.0
    ends = (rising[..., None, :] < quantiles[:, None] * (1 - ROUNDING)).sum(axis=-1)
    low, high = (np.take_along_axis(rising, positions, axis=-1) for positions in (ends - 1, ends))
    return Crossings(ends, np.minimum((quantiles - low) / (high - low), 1.0))


def perturbations(influences: Floats) -> Floats:
    """`(draws, cells)`: the clusters' `influences` `(clusters, cells)`, each times a standard normal, added up."""
    random = np.random.default_rng(0)
    blocks = np.split(influences, range(CLUSTERS_AT_ONCE, len(influences), CLUSTERS_AT_ONCE))
    return np.sum([random.standard_normal((DRAWS, len(block))) @ block for block in blocks], axis=0)


def derivatives(shares: Floats, moves: Floats, outcomes: Floats, quantiles: Floats) -> tuple[Floats, Floats]:
    """Each quantile's by the shares `(quantiles, grid)`, and the quantiles `(draws, quantiles)` after the `moves`.

    A quantile falls by its own share's rise over the density. That ratio is taken from the draws, so that no
    bandwidth is needed, and the quantile's error is the spread of its draws.
    """
    weights = crossings(shares, quantiles).of(np.eye(len(shares))).T
    drawn = crossings(shares + moves, quantiles).of(outcomes)
    share_spreads = (moves @ weights.T).std(axis=0)
    ratios = drawn.std(axis=0) / np.where(share_spreads > ROUNDING, share_spreads, np.inf)
    return -ratios[:, None] * weights, drawn
