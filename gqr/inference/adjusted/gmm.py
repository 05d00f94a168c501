"""Two-step GMM without each cluster. Both steps are made again, since the weight matrix has an error of its own."""

from dataclasses import replace

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.inference.adjusted.leverage import Leverage
from gqr.stage2.clusters import Clusters, cross_sums
from gqr.stage2.leave_out import JackknifeMoments, lengths
from gqr.stage2.linear.iv import TwoStageLeastSquares, TwoStepGmm, preliminary_instruments
from gqr.stage2.linear.keys import Deviation
from gqr.stage2.linear.system import System

# So many clusters, those that count most, are left out in earnest. Any other moves the weight matrix too little.
MOST_LEFT_OUT = 1_000
# And none is, if all clusters' cross-products would be more numbers than this.
MOST_NUMBERS = 2e7
NUMBERS_AT_ONCE = 2_000_000
# This share of its largest entry keeps a matrix invertible when a moment or a term leaves with the cluster.
RIDGE = 1e-14


def gmm_changes(system: System, clusters: Clusters, combinations: Floats, v: Floats, twin: JackknifeMoments) -> Floats:
    """The scaled falls in the estimates `(clusters, combinations, quantiles)`. `v` and `twin` are those of 2SLS.

    The columns stay as they were absorbed. The leverage of effects that cross clusters is that which 2SLS has.
    """
    fit = TwoStepGmm().fit(system, clusters)
    changes = combinations @ fit.influences[0]
    without_effects = Leverage(system.z.q, replace(system.rows, fixed_effects=()), clusters.codes)
    counted = without_effects.sums((v / lengths(v)) ** 2)
    if clusters.count * len(system.z) ** 2 <= MOST_NUMBERS:
        chosen = np.argsort(-twin.seen.max(axis=1), kind="stable")[:MOST_LEFT_OUT]
        changes[chosen] = combinations @ system.x.to_terms @ _falls(system, clusters, chosen)
        counted[chosen] = without_effects.jackknife(v).moments.seen[chosen]
    stretches = np.divide(twin.seen, counted, out=np.ones(counted.shape), where=counted > np.finfo(float).eps)
    return changes * (stretches * twin.scales)[:, :, None]


def _falls(system: System, clusters: Clusters, chosen: Ints) -> Floats:
    """Of the coefficients on the orthonormal regressors `(chosen, regressors, quantiles)`."""
    z, x = system.z.q, system.x.q
    cluster_of_row = clusters.codes[system.rows.group_of_row]
    preliminary = TwoStageLeastSquares(within_first=True).coefficients(system, clusters)
    second_step = TwoStepGmm().coefficients(system, clusters) - preliminary
    moments = cross_sums(z, system.y - x @ preliminary, cluster_of_row)
    jacobians = cross_sums(z, x, cluster_of_row)
    other_moments, other_jacobians = moments.sum(axis=0) - moments[chosen], z.T @ x - jacobians[chosen]

    if any(isinstance(key, Deviation) for key in system.z.keys):
        mixing = preliminary_instruments(system).T
    else:
        others = np.eye(z.shape[1]) - cross_sums(z, z, cluster_of_row)[chosen]
        mixing = _solve(others, other_jacobians).transpose(0, 2, 1)
    first_steps = _solve(mixing @ other_jacobians, mixing @ other_moments)

    falls = np.zeros(first_steps.shape)
    for quantile in np.flatnonzero(~system.fits_perfectly()):
        # A cluster's moments at any coefficients are these times (1, −step).
        parts = np.concatenate([moments[:, :, [quantile]], jacobians], axis=2)
        steps = np.column_stack([np.ones(len(chosen)), -first_steps[:, :, quantile]])
        own = parts[chosen] @ steps[:, :, None]
        covariances = _covariances(parts, steps) - own * own.transpose(0, 2, 1)
        weighted = _solve(covariances, other_jacobians).transpose(0, 2, 1)
        refitted = _solve(weighted @ other_jacobians, weighted @ other_moments[:, :, [quantile]])
        falls[:, :, quantile] = second_step[:, quantile] - refitted[:, :, 0]
    return falls


def _covariances(parts: Floats, steps: Floats) -> Floats:
    """Σ_c m_c m_c' `(steps, moments, moments)`, for m_c = parts_c @ step."""
    # The rows of an R factor have the same cross-products as all clusters', and may be far fewer.
    rows = np.asarray(np.linalg.qr(parts.reshape(len(parts), -1), mode="r")).reshape(-1, parts.shape[2])
    found = []
    for block in np.array_split(steps, min(1 + len(steps) * len(rows) // NUMBERS_AT_ONCE, len(steps))):
        moments = (block @ rows.T).reshape(len(block), -1, parts.shape[1])
        found.append(moments.transpose(0, 2, 1) @ moments)
    return np.concatenate(found)


def _solve(matrices: Floats, right: Floats) -> Floats:
    sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True)
    return np.linalg.solve(matrices + np.where(sizes > 0, RIDGE * sizes, 1.0) * np.eye(matrices.shape[1]), right)
