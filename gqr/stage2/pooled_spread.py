"""The error that the bias correction of own slopes adds to whatever is estimated from the groups' fits.

Every group's correction rests on s̄ = (ΣJ)⁺Σu, the pooled slopes of the residuals' spread. So a cluster's influence on
s̄ joins its influence on each estimate, as one on common slopes does. `CommonSlopes` has the same methods.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gqr.arrays import Floats
from gqr.stage1.coefficients import loadings
from gqr.stage1.correction.fitter import SPREAD_MOMENTS, SPREAD_RESPONSES
from gqr.stage1.correction.pool import variation
from gqr.stage1.correction.spread import pooling_root
from gqr.stage1.summaries import Summaries
from gqr.stage2.clusters import Clustering, cross_sums
from gqr.stage2.common_slopes import Respond
from gqr.stage2.linear.linear_form import LinearForm


@dataclass(frozen=True, kw_only=True)
class PooledSpread:
    """s̄, in some basis of its own, and how one second stage depends on it."""

    influences: Floats  # (groups, slopes)
    shifts: Floats  # (the second stage's rows, quantiles, slopes) the derivatives of its outcomes, without weights
    responses: Floats  # (terms, cells, slopes) the derivatives of its estimates

    @classmethod
    def of(
        cls, summaries: Summaries, point: Floats | None, forms: Sequence[LinearForm], respond: Respond | None
    ) -> Self | None:
        """For a second stage on `summaries.effects(point)`, or without a point on the stacked fits.

        None unless own slopes were corrected. An estimator whose `forms` are not its own derivative gives `respond`.
        """
        if not (summaries.fitter.corrects_bias and SPREAD_RESPONSES in summaries.fits and summaries.varying):
            return None
        moments = summaries.fits[SPREAD_MOMENTS][:, 0, :, 1:]
        root = pooling_root(moments[:, 1:], variation(summaries.r_factors[:, 1:, 1:], summaries.groups.sizes))
        if not root.size:
            return None
        by_fit = summaries.fits[SPREAD_RESPONSES][..., 1:]
        if point is None:
            groups, coordinates = np.nonzero(summaries.has_rank[:, 1:])
            shifts = np.concatenate([by_fit[:, :, 0], by_fit[groups, :, coordinates + 1]])
        else:
            shifts = np.einsum("gtpj,gp->gtj", by_fit, loadings(summaries.bases, point).values)
        shifts[:, np.array(summaries.quantiles, object) == "mean"] = 0.0  # The mean is not corrected.
        responses = _linear_responses(forms, shifts) if respond is None else _responses(respond, shifts)
        return cls(influences=moments[:, 0] @ root @ root.T, shifts=shifts, responses=responses)

    def cluster_influences(self, clustering: Clustering) -> Floats:
        """`(clusters, slopes)`"""
        return cross_sums(np.ones((len(self.influences), 1)), self.influences, clustering.codes)[:, 0]

    def influences_on(self, weights: Floats, clustering: Clustering) -> Floats:
        """`(clusters, sums, quantiles)` through s̄, on sums of the outcomes with `weights` `(rows, sums)`."""
        return np.tensordot(self.cluster_influences(clustering), np.tensordot(weights, self.shifts, (0, 0)), (1, 2))

    def jackknife_changes(self, clustering: Clustering) -> Floats:
        """`(clusters, slopes)`: how far s̄ moves, to first order, when each cluster in turn is left out."""
        return -self.cluster_influences(clustering)

    def effect_of(self, slope_changes: Floats) -> Floats:
        """The change in the estimates `(..., terms, cells)` when s̄ moves."""
        return np.tensordot(slope_changes, self.responses, (-1, 2))

    def changes(self, with_fixed_spread: Floats, slope_changes: Floats) -> Floats:
        """In the estimates, from the second stage's own changes and those of s̄."""
        return with_fixed_spread + self.effect_of(slope_changes)

    def refit(self, second_stage: Callable[[Floats], Floats], multipliers: Floats) -> Floats:
        return self.changes(second_stage(multipliers), (multipliers - 1) @ self.influences)


def _linear_responses(forms: Sequence[LinearForm], shifts: Floats) -> Floats:
    """There is one form for all quantiles, or one for each."""
    by_form = []
    for form, own in zip(forms, np.split(shifts, len(forms), axis=1), strict=True):
        weights = form.influence_weights * form.sqrt_weights[form.group_of_row, None]
        by_form.append(np.tensordot(weights, own, (0, 0)))
    return np.concatenate(by_form, axis=1)


def _responses(respond: Respond, shifts: Floats) -> Floats:
    """`respond` moves all quantiles alike, so each quantile's cells are picked from its own changes."""
    group_count, quantile_count, slope_count = shifts.shape
    by_pair = respond(shifts.reshape(group_count, -1))
    by_pair = by_pair.reshape(len(by_pair), quantile_count, -1, quantile_count, slope_count)
    return np.einsum("ktutj->ktuj", by_pair).reshape(len(by_pair), -1, slope_count)
