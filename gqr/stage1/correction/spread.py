"""How the spread of a group's residuals moves with its regressors: the s in sd(y | z) ∝ 1 + z's.

A group has centred columns z, least-squares residuals r = My with ν degrees of freedom, and m = diag M. Then

    u = z'(ν r² / r'r − m)        J = 2 [ν z'(M∘M)z − z'm m'z] / (ν + 2)

and the mean of u is Js, to first order. Neither takes weights, and neither depends on the outcome's scale.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage1 import engine
from gqr.stage1.correction.rule import OWN_SLOPES_FENCE
from gqr.stage1.regressions import Regressions

# A direction with less than this share of the largest one's variation, or of its information, has only rounding.
SINGULAR = 1e-11
# With fewer effective groups behind a direction of s̄, their influences cannot show how noisy it is.
FEWEST_GROUPS = 16


@dataclass(frozen=True, kw_only=True)
class SpreadMoments:
    """Of each group, with a last axis for the p − 1 columns."""

    sizes: Ints
    scales: Floats  # (groups,) the root mean square of r; zero for a perfect fit
    means: Floats
    r_factors: Floats  # (groups, p - 1, p - 1) R, for which R'R is the covariance of z
    fits: Floats  # Rβ̂, by least squares
    scores: Floats  # u
    information: Floats  # J

    @classmethod
    def of(cls, regressions: Regressions) -> tuple[Self, Floats]:
        """Also returns the outcomes that they rest on `(batch rows,)`, whose outliers are drawn in."""
        from gqr.stage1.correction.kernels.moments import draw_in_outliers, measure_spread

        batch, groups, threads = regressions.batch, regressions.groups, regressions.threads.silent()
        medians = replace(regressions, quantiles=np.array([0.5]), threads=threads).exact()[:, 0]
        outcomes = np.zeros(batch.values.shape[1])
        engine.run(
            draw_in_outliers, batch, groups, 1, threads, "", regressions.to_batch(medians), OWN_SLOPES_FENCE, outcomes
        )

        count, p = len(batch.starts) - 1, len(batch.values)
        outputs = np.zeros((count, p, p)), np.zeros((count, p)), np.zeros((count, p, p))
        engine.run(measure_spread, batch._replace(weights=np.zeros(1)), groups, 1, threads, "", outcomes, *outputs)
        r_factors, projections, moments = map(regressions.from_batch, outputs)
        within = r_factors[:, 1:, 1:]
        measured = cls(
            sizes=regressions.sizes,
            scales=projections[:, 0],
            means=r_factors[:, 0, 1:],
            r_factors=within,
            fits=projections[:, 1:],
            scores=np.einsum("gj,gjk->gk", moments[:, 0, 1:], within),
            information=within.transpose(0, 2, 1) @ moments[:, 1:, 1:] @ within,
        )
        return measured, outcomes


def inverse_root(matrix: Floats) -> Floats:
    """B `(columns, rank)` for which BB' is a generalised inverse, whatever the columns' units."""
    diagonal = np.diagonal(matrix)
    units = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(units, units))
    is_kept = values > SINGULAR * values.max(initial=1.0)
    return units[:, None] * vectors[:, is_kept] / np.sqrt(values[is_kept])


def information_root(information: Floats, variation: Floats) -> Floats:
    """The same for ΣJ, beside Σz'z. Some directions have no information, as that of a dummy for a single row."""
    whitening = inverse_root(variation)
    values, vectors = np.linalg.eigh(whitening.T @ information @ whitening)
    is_kept = values > np.sqrt(SINGULAR)  # Whitening has already magnified the rounding.
    return whitening @ vectors[:, is_kept] / np.sqrt(values[is_kept])


def pooling_root(informations: Floats, variation: Floats) -> Floats:
    """B for which s̄ = BB'Σu, from each group's J. BB' is (ΣJ)⁺, but smaller where few groups say little.

    A rare dummy tells of its spread only in the groups that have it twice, and yet s̄ moves its slope in all that
    have it. Such a direction is shrunk towards an even spread. One with as much information as variation never is.
    """
    root = information_root(informations.sum(axis=0), variation)
    shares = (informations @ root * root).sum(axis=1)  # (groups, directions), which sum to one over the groups
    group_counts = 1 / (shares**2).sum(axis=0)
    information_per_variation = 1 / (variation @ root * root).sum(axis=0)
    return root * np.sqrt(np.maximum(group_counts / FEWEST_GROUPS, information_per_variation).clip(max=1.0))
