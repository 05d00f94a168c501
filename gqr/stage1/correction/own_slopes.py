"""The bias of a group's own quantile regression, as the same fit shows it on shuffled residuals.

Suppose that y = z'β + (1 + z's)e, with e independent of z. The true fit at τ is then β + q(1, s), where q is the
quantile of e. Shuffling the group's e over its rows makes samples in which that holds, and q is known but for a bias
that `plain_quantiles` removes. With c the coordinates of 1 + z's, their mean fit is Gc, and so

    bias = (G − qI) c

A group says little of its own s. So G is found at the pooled s̄, and c takes s = s̄ + K(u − Js̄) with
K = (J + mean(J)/4)⁺. An error ds̄ then moves s by (I − KJ)ds̄, and the fit with it. It also moves G and q, since e was
divided by 1 + z's̄.
"""

from typing import NamedTuple

import numpy as np

from gqr import limits
from gqr.arrays import Bools, Floats, Ints
from gqr.stage1.coefficients import has_rank
from gqr.stage1.correction.plain_quantiles import corrected_quantiles, rank_weights
from gqr.stage1.correction.pool import PooledSlopes
from gqr.stage1.correction.rule import MASS_POINT_SHARE, MASS_POINT_SURPLUS
from gqr.stage1.correction.spread import SpreadMoments
from gqr.stage1.regressions import Regressions

# A group's s is shrunk towards s̄ with this share of the mean group's information.
RIDGE = 0.25
# Any number of shuffles is unbiased. A larger group's fit is more nearly linear, so fewer leave as little noise.
SHUFFLES = np.array([10, 4, 2])
FEWER_ABOVE_ROWS = (50, 250)


class Bias(NamedTuple):
    """Each array has a first axis for the groups of the batch, and zeros for those that are not corrected."""

    values: Floats  # (groups, quantiles, p)
    responses: Floats  # (groups, quantiles, p, p): the corrected fit's derivative by each column's s̄
    moments: Floats  # (groups, p, p): u − Js̄ in the first row, and J below


def own_slopes_bias(
    regressions: Regressions,
    fits: Floats,
    is_exempt: Bools,
    moments: SpreadMoments,
    outcomes: Floats,
    pooled: PooledSlopes,
) -> Bias:
    """Of `fits` `(groups, quantiles, p)`, but for those that are exempt. `outcomes` is overwritten."""
    group_count, _, p = fits.shape
    ranks = has_rank(regressions.r_factors).sum(axis=1)
    root = pooled.information_root
    shrinkage = root @ np.linalg.inv(root.T @ moments.information @ root + RIDGE * np.eye(root.shape[1])) @ root.T
    gaps = moments.scores - moments.information @ pooled.of_spread
    own_spread = pooled.of_spread + np.einsum("gjk,gk->gj", shrinkage, gaps)
    centred = regressions.r_factors[:, :, 1:].copy()  # the coordinates of z
    centred[:, 0] -= moments.means
    spread = np.eye(p)[0] + np.einsum("gpj,gj->gp", centred, own_spread)

    matrices, through_residuals, rows_on_fit = _shuffled_fits(
        regressions, fits, ranks, moments, outcomes, pooled, spread
    )
    starts = regressions.batch.starts
    targets = corrected_quantiles(outcomes, starts[regressions.groups], moments.sizes, regressions.quantiles)
    matrices[:, :, np.arange(p), np.arange(p)] -= regressions.to_batch(targets)[:, :, None]

    is_heaped = (rows_on_fit >= ranks[:, None] + MASS_POINT_SURPLUS) & (
        rows_on_fit > MASS_POINT_SHARE * moments.sizes[:, None]
    )
    is_exempt = is_exempt | is_heaped | (moments.scales == 0)[:, None]
    # A fit whose shuffles defeat the simplex stays as it is, too.
    is_left = regressions.to_batch(is_exempt).astype(bool) | np.isnan(matrices[:, :, 0, 0])
    matrices[is_left] = through_residuals[is_left] = 0.0
    values = np.einsum("gtpq,gq->gtp", matrices, regressions.to_batch(spread))

    by_pooled = np.zeros((group_count, p, p))
    by_pooled[:, :, 1:] = centred @ (shrinkage @ moments.information - np.eye(p - 1))
    responses = (matrices.reshape(len(matrices), -1, p) @ regressions.to_batch(by_pooled)).reshape(matrices.shape)
    responses -= through_residuals
    stored = np.zeros((group_count, p, p))
    stored[:, 0, 1:], stored[:, 1:, 1:] = gaps, moments.information
    return Bias(values, responses, regressions.to_batch(stored))


def _shuffled_fits(
    regressions: Regressions,
    fits: Floats,
    ranks: Ints,
    moments: SpreadMoments,
    outcomes: Floats,
    pooled: PooledSlopes,
    spread: Floats,
) -> tuple[Floats, Floats, Floats]:
    """G and the bias's derivative by s̄ through e, each `(batch groups, quantiles, p, p)`, and the rows on each fit.

    Those are `(groups, quantiles)`, and `spread` is c. Leaves e in `outcomes`.
    """
    from gqr.stage1.correction.kernels.division import Division
    from gqr.stage1.correction.kernels.shuffles import Shuffling, fit_shuffles

    sizes, to_batch = moments.sizes, regressions.to_batch
    own_fits = to_batch(fits)
    shape = (*own_fits.shape, fits.shape[2])
    remedy = "Ask for fewer quantiles, or pass bias_correction=False."
    limits.check_memory(3 * np.prod(shape, dtype=float), "The bias correction", remedy)
    matrices, derivatives = np.zeros(shape), np.zeros(shape)
    counts = np.minimum(sizes, SHUFFLES[np.searchsorted(FEWER_ABOVE_ROWS, sizes)])
    shuffling = Shuffling(
        quantiles=regressions.quantiles,
        shuffle_counts=to_batch(counts).astype(np.int64),
        slopes=np.append(0.0, pooled.of_mean),
        spread_slopes=np.append(0.0, pooled.of_spread),
        rescalings=to_batch(_rescalings(moments, ranks, pooled)),
        scales=to_batch(moments.scales),
        residuals=outcomes,
        rows_on_fit=np.zeros(shape[:2]),
    )
    weights, firsts = rank_weights(sizes, regressions.quantiles)
    division = Division(
        means=to_batch(np.column_stack([np.ones(len(sizes)), moments.means])),
        own_spreads=to_batch(spread),
        rank_weights=weights,
        rank_starts=to_batch(firsts).astype(np.int64),
        sources=np.zeros(len(outcomes), np.int64),
        rates=np.zeros(len(outcomes)),
        derivatives=derivatives.reshape(len(derivatives), -1),
    )
    with_residuals = regressions.take(np.flatnonzero(moments.scales))
    with_residuals.run(fit_shuffles, "bias correction", shuffling, division, own_fits, matrices)
    return matrices, derivatives, regressions.from_batch(shuffling.rows_on_fit)


def _rescalings(moments: SpreadMoments, ranks: Ints, pooled: PooledSlopes) -> Floats:
    """Residuals from the pooled slopes have the errors' shape, and the group's own have their size."""
    about_pooled = np.hypot(moments.scales, np.linalg.norm(moments.fits - moments.r_factors @ pooled.of_mean, axis=1))
    ratios = np.divide(moments.scales, about_pooled, out=np.zeros(len(ranks)), where=about_pooled > 0)
    return ratios * _mean_chi(moments.sizes - 1) / _mean_chi(moments.sizes - ranks)


def _mean_chi(df: Ints) -> Floats:
    """The mean length of a standard normal vector, over √2."""
    from scipy.special import poch

    return poch(np.maximum(df, 1) / 2, 0.5)
