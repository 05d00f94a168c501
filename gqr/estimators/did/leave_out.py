"""The adjusted jackknife of a roll-out's effects. Each is v'q, and g_c is v less the v of a refit without c.

If a term is lost with a cluster, the jackknife is blind to all of that cluster's part. A cluster that holds little of
any term is not refitted: it moves the estimate as it would move a weighted mean of which it holds the same share.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.estimators.did.comparisons import StaggeredPanel
from gqr.stage2.clusters import Clustering, Clusters
from gqr.stage2.leave_out import JackknifeMoments, LeftOut, blind_variances, lengths
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.sparse_weights import blocks_of_terms, cluster_summing, summed_squares

# A cluster is refitted if it holds more than this share of some term's v'v,
REFITTED_SHARE = 0.01
# the largest shares first, until the refits' v take this many numbers.
MOST_NUMBERS = 2e7
# One that is not refitted, and holds more than this share, is taken to carry the term alone.
SOLE_SHARE = 0.8


class RefitWeights(NamedTuple):
    """v = basis @ mixing without some groups. With a sparse basis it takes far less room than v itself."""

    basis: Any  # (groups, any)
    mixing: Floats  # (any, terms)
    is_lost: Bools  # (terms,) with those groups

    @classmethod
    def of(cls, v: Floats) -> "RefitWeights":
        return cls(np.nan_to_num(v), np.eye(v.shape[1]), np.isnan(v[0]))

    def weights(self) -> Floats:
        """v `(groups, terms)`, NaN if lost."""
        return np.where(self.is_lost, np.nan, self.basis @ self.mixing)


@dataclass(frozen=True)
class StaggeredJackknife:
    without: Callable[[Bools], RefitWeights]  # from the groups that are left out
    panel: StaggeredPanel
    form: LinearForm
    clusters: Clusters
    influences: tuple[Floats, ...]  # of the plain formula, for each clustering

    def __call__(self, way: Clustering, combinations: Floats) -> LeftOut:
        position = next(place for place, own in enumerate(self.clusters.clusterings) if own is way)
        roots = np.sqrt(self.panel.weights)[:, None]
        basis, mixing = self.form.basis, self.form.mixing @ combinations.T
        # They are of v on rows that carry the roots of their weights.
        squares = summed_squares(cluster_summing(way.codes, 1 / self.panel.weights), basis, mixing)
        norms = lengths(np.sqrt(squares))
        shares = squares / norms**2

        is_lost = shares > SOLE_SHARE
        stretches = 1 / np.where(is_lost, np.inf, 1 - shares)
        influences = combinations @ self.influences[position] * stretches[:, :, None]
        seen = shares * stretches

        largest = shares.max(axis=1)
        count = min(int((largest > REFITTED_SHARE).sum()), int(MOST_NUMBERS // (len(roots) * len(combinations))))
        refitted = np.argsort(-largest, kind="stable")[:count]
        exact = np.zeros((len(combinations), count, count))
        if count:
            refits = [self.without(way.codes == cluster) for cluster in refitted]
            is_lost[refitted] = [(combinations != 0) @ refit.is_lost for refit in refits]
            refits = [refit._replace(mixing=refit.mixing @ combinations.T) for refit in refits]
            for block in blocks_of_terms(count * len(roots), len(combinations)):
                v = (basis @ mixing[:, block]).T
                g = np.empty((len(v), count, len(roots)))
                for place, refit in enumerate(refits):
                    np.subtract(v, (refit.basis @ refit.mixing[:, block]).T, out=g[:, place])
                g[is_lost[refitted, block].T] = 0.0
                influences[refitted, block] = (g @ self.panel.outcomes).transpose(1, 0, 2)
                g /= roots.T
                exact[block] = g @ g.transpose(0, 2, 1) / norms[block, None, None] ** 2
                del g  # It is the largest array, and would outlive the making of the next.
            seen[refitted] = np.diagonal(exact, axis1=1, axis2=2).T

        # As in a weighted mean, Λ_cd is −Λ_cc Λ_dd wherever c or d was not refitted.
        as_in_mean = np.where(is_lost, 0.0, shares * stretches) ** 2
        of_refitted = as_in_mean[refitted].sum(axis=0)
        as_in_mean[refitted] = 0.0
        of_others = as_in_mean.sum(axis=0)
        crossed = 2 * (np.triu(exact, 1) ** 2).sum(axis=(1, 2))
        crossed += of_others * (of_others + 2 * of_refitted) - (as_in_mean**2).sum(axis=0)

        blind = np.zeros(shares.shape)
        for block in blocks_of_terms(len(roots), len(combinations)):
            if is_lost[:, block].any():
                own = basis @ mixing[:, block] / roots / norms[block]
                unseen = own * is_lost[way.codes, block]
                blind[:, block] = blind_variances(own, unseen, self.panel.weights, way.codes, way.count)
        moments = JackknifeMoments(seen, crossed, blind)
        df = np.repeat(moments.df[:, None], influences.shape[2], axis=1)
        return LeftOut(influences * moments.scales[:, None], df)
