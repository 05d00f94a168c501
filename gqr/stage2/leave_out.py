"""What an estimate v'y loses without each cluster, and what the design alone says of those changes.

Without the cluster c the estimate falls by g_c'y. Under independent rows of equal variance the changes have the
covariance Λ = G'G, whose trace T is the jackknife's expected variance. A part n_c of v may leave no residual, as when
one state alone is treated. The jackknife is blind to it, so it is given a variance b_c:

    df = (T + Σb)² / (‖Λ‖² + Σb²)        s² = [min(T, (1.15 + 2/(df − 1)) v'v) + Σb] / T

Without b, df is Satterthwaite's, as in Bell and McCaffrey (2002). The scale s and the blind parts are gqr's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage2.clusters import Clustering

# A direction that keeps less than this share of its square in the residuals leaves none.
BLIND = 1e-8
# What leaves no residual is taken to have this many times the variance of what does.
BLIND_VARIANCE = 4.0
# The jackknife's variance is twice the true one in matched pairs, so it is capped, at this many times the true one.
# The margin guards against uneven variances.
MARGIN = 1.15


@dataclass(frozen=True)
class JackknifeMoments:
    """In units of v'v."""

    seen: Floats  # (clusters, terms) the diagonal of Λ
    crossed: Floats  # (terms,) the sum of the squares off it
    blind: Floats  # (clusters, terms) b

    @cached_property
    def expected(self) -> Floats:
        """T `(terms,)`; NaN where the residuals show nothing of a term."""
        total = self.seen.sum(axis=0)
        return np.where(total > BLIND, total, np.nan)

    @cached_property
    def df(self) -> Floats:
        squares = (self.seen**2).sum(axis=0) + self.crossed + (self.blind**2).sum(axis=0)
        return np.maximum((self.expected + self.blind.sum(axis=0)) ** 2 / squares, 1.0)

    @cached_property
    def scales(self) -> Floats:
        """s `(terms,)`, which is one in most designs."""
        with np.errstate(divide="ignore"):
            cap = MARGIN + 2 / (self.df - 1)
        return np.sqrt((np.minimum(self.expected, cap) + self.blind.sum(axis=0)) / self.expected)


class LeftOut(NamedTuple):
    """The adjusted jackknife of some terms, for one way of clustering."""

    influences: Floats  # (clusters, terms, cells) s·g'e
    df: Floats  # (terms, cells)
    null_slopes: Floats | None = None  # as in `Influences`


# For a clustering, and for combinations `(new terms, terms)` of the second stage's own terms. It must be picklable.
LeaveOut = Callable[[Clustering, Floats], LeftOut]


def blind_variances(v: Floats, unseen: Floats, weights: Floats, cluster_of_row: Ints, cluster_count: int) -> Floats:
    """b `(clusters, terms)`, from v and its `unseen` part `(rows, terms)`. A heavy weight is no sign of precision."""
    blind = np.zeros((cluster_count, v.shape[1]))
    for term in np.flatnonzero(unseen.any(axis=0)):
        squares = (v[:, term] - unseen[:, term]) ** 2
        usual_weight = np.average(weights, weights=squares if squares.any() else None)
        by_row = np.maximum(weights / usual_weight, 1) * unseen[:, term] ** 2
        blind[:, term] = BLIND_VARIANCE * np.bincount(cluster_of_row, by_row, cluster_count)
    return blind


def lengths(columns: Floats) -> Floats:
    """Their norms, or one for a column of zeros."""
    norms = np.linalg.norm(columns, axis=0)
    return np.where(norms > 0, norms, 1.0)
