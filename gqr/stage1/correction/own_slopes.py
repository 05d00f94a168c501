"""The bias of a group's own quantile regression, as the same fit shows it on shuffled residuals.

Suppose that y = z'β + (1 + z's)e, with e independent of z. The true fit at τ is then β + q(1, s), where q is the
quantile of e. Shuffling the group's e over its rows makes samples in which that holds, and q is known but for a bias
that `plain_quantiles` removes. With c the coordinates of 1 + z's, their mean fit is Gc, and so

    bias = (G − qI) c

A group says little of its own s. So G is found at the pooled s̄, and c takes s = s̄ + K(u − Js̄) with
K = (J + mean(J)/4)⁺. An error ds̄ then moves s by (I − KJ)ds̄, and the fit with it. It also moves G and q, since e was
divided by 1 + z's̄.

The shuffles are seeded by the group's own values. Where outcomes tie, the order of the micro terms can change them,
and so the estimates by a fraction of a standard error.
"""

from typing import NamedTuple

import numpy as np

from gqr import limits
from gqr.arrays import Bools, Floats, Ints
from gqr.stage1.coefficients import has_rank
from gqr.stage1.correction.plain_quantiles import CAP_NODES, NODES, most_on_point, node_weights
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
    to_batch = regressions.to_batch
    ranks = has_rank(regressions.r_factors).sum(axis=1)
    root = pooled.information_root
    shrinkage = root @ np.linalg.inv(root.T @ moments.information @ root + RIDGE * np.eye(root.shape[1])) @ root.T
    gaps = moments.scores - moments.information @ pooled.of_spread
    own_spread = pooled.of_spread + np.einsum("gjk,gk->gj", shrinkage, gaps)
    centred = regressions.r_factors[:, :, 1:].copy()  # the coordinates of z
    centred[:, 0] -= moments.means
    spreads = np.empty((group_count, p, p))
    spreads[:, :, 0] = np.eye(p)[0] + np.einsum("gpj,gj->gp", centred, own_spread)
    spreads[:, :, 1:] = centred @ (np.eye(p - 1) - shrinkage @ moments.information)

    biases, rows_on_fit = _shuffled_fits(regressions, fits, ranks, moments, outcomes, pooled, spreads, centred)
    is_heaped = (rows_on_fit >= ranks[:, None] + MASS_POINT_SURPLUS) & (
        rows_on_fit > MASS_POINT_SHARE * moments.sizes[:, None]
    )
    # A fit whose shuffles defeat the simplex stays as it is, too.
    biases[to_batch(is_exempt | is_heaped).astype(bool) | np.isnan(biases[:, :, 0, 0])] = 0.0
    values = biases[..., 0].copy()
    responses = np.negative(biases, out=biases)  # in place, since it is the largest array of a fit
    responses[..., 0] = 0.0
    stored = np.zeros((group_count, p, p))
    stored[:, 0, 1:], stored[:, 1:, 1:] = gaps, moments.information
    return Bias(values, responses, to_batch(stored))


def _shuffled_fits(
    regressions: Regressions,
    fits: Floats,
    ranks: Ints,
    moments: SpreadMoments,
    outcomes: Floats,
    pooled: PooledSlopes,
    spreads: Floats,
    centred: Floats,
) -> tuple[Floats, Floats]:
    """The bias and its derivatives by s̄ `(batch groups, quantiles, p, p)`, and the rows on each fit.

    Those are `(groups, quantiles)`. `spreads` `(groups, p, p)` has c and its derivatives. Leaves e in `outcomes`.
    """
    from gqr.stage1.correction.kernels.shuffles import fit_shuffles
    from gqr.stage1.correction.kernels.shuffling import RefitTargets, Shuffling

    sizes, to_batch = moments.sizes, regressions.to_batch
    own_fits = to_batch(fits)
    count, quantile_count, p = own_fits.shape
    remedy = "Ask for fewer quantiles, or pass bias_correction=False."
    limits.check_memory(2.0 * own_fits.size * p, "The bias correction", remedy)
    tilts = np.zeros((count, p, p))
    tilts[regressions.groups, :, 1:] = centred
    tilts *= regressions.batch.varies.reshape(count, 1, p)
    shuffle_counts = np.minimum(sizes, SHUFFLES[np.searchsorted(FEWER_ABOVE_ROWS, sizes)])
    shuffling = Shuffling(
        quantiles=regressions.quantiles,
        shuffle_counts=to_batch(shuffle_counts).astype(np.int64),
        slopes=np.append(0.0, pooled.of_mean),
        spread_slopes=np.append(0.0, pooled.of_spread),
        means=to_batch(np.column_stack([np.ones(len(sizes)), moments.means])),
        rescalings=to_batch(_rescalings(moments, ranks, pooled)),
        scales=to_batch(moments.scales),
        spreads=to_batch(spreads).reshape(count, -1),
        tilts=tilts.reshape(count, -1),
        residuals=outcomes,
        rows_on_fit=np.zeros((count, quantile_count)),
        biases=np.zeros((count, quantile_count * p * p)),
    )
    distinct_sizes, size_codes = np.unique(sizes, return_inverse=True)
    targets = RefitTargets(
        size_codes=to_batch(size_codes).astype(np.int64),
        nodes=NODES,
        node_weights=node_weights(distinct_sizes, regressions.quantiles).reshape(-1, len(NODES)),
        cap_nodes=np.array(CAP_NODES, np.int64),
        most_on_point=most_on_point(distinct_sizes),
    )
    with_residuals = regressions.take(np.flatnonzero(moments.scales))
    with_residuals.run(fit_shuffles, "bias correction", shuffling, targets, own_fits)
    return shuffling.biases.reshape(count, quantile_count, p, p), regressions.from_batch(shuffling.rows_on_fit)


def _rescalings(moments: SpreadMoments, ranks: Ints, pooled: PooledSlopes) -> Floats:
    """Residuals from the pooled slopes have the errors' shape, and the group's own have their size."""
    about_pooled = np.hypot(moments.scales, np.linalg.norm(moments.fits - moments.r_factors @ pooled.of_mean, axis=1))
    ratios = np.divide(moments.scales, about_pooled, out=np.zeros(len(ranks)), where=about_pooled > 0)
    return ratios * _mean_chi(moments.sizes - 1) / _mean_chi(moments.sizes - ranks)


def _mean_chi(df: Ints) -> Floats:
    """The mean length of a standard normal vector, over √2."""
    from scipy.special import poch

    return poch(np.maximum(df, 1) / 2, 0.5)
