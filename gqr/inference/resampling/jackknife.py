"""Influences from leaving out one cluster at a time."""

from collections.abc import Iterator

import numpy as np

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.errors import IdentificationError, NotApplicableError
from gqr.inference.influences import Influences
from gqr.stage2.clusters import Clustering, cross_sums, is_nested
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect, absorb, orthonormal_dummies
from gqr.stage2.linear.iv import TwoStageLeastSquares
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# Columns are orthonormal in the whole sample, so a cross-product this small has lost its rank.
SINGULAR = 1e-10
# The clusters' cross-products are held for this many numbers at a time.
NUMBERS_AT_ONCE = 1_000_000
# With more parameters than this in effects that cross clusters, refitting is quicker than holding their dummies.
CROSSING_PARAMETERS = 200
_REMEDY = (
    "A term that rests on one cluster has no standard error that can be trusted. If it is a control, absorb it with "
    "fe() or leave it out. If it is the treatment, fit without the jackknife and use permutation_test()."
)


def jackknife(solution: Solution, threads: ThreadOptions) -> tuple[Influences, ...]:
    """Their covariance is (C − 1)/C · Σ (β̂ − β̂₋c)(β̂ − β̂₋c)'."""
    influences = []
    for way in solution.clusters.clusterings:
        changes = _in_closed_form(solution, way)
        if changes is None:
            changes = _refit_each(solution, way, threads) - solution.values
        influences.append(Influences(way.labels, -changes, small_sample_factor=1 - 1 / way.count))
    return tuple(influences)


def _in_closed_form(solution: Solution, way: Clustering) -> Floats | None:
    """The changes without each cluster `(clusters, terms, cells)`; None unless the fit is plain 2SLS."""
    stage = solution.linear
    if stage is None or (stage.method != TwoStageLeastSquares() and len(stage.system.z) > len(stage.system.x)):
        return None
    crossing = [effect for effect in stage.system.rows.fixed_effects if not is_nested(effect.codes, way.codes)]
    if sum(effect.level_count * (1 + len(effect.slopes)) for effect in crossing) > CROSSING_PARAMETERS:
        return None
    try:
        by_system = [_downdate(system, way, _crossing_dummies(system, crossing)) for system in stage.systems]
    except IdentificationError:
        if crossing:  # A level may merely have left with its only cluster, which a refit allows for.
            return None
        raise
    changes = np.concatenate(by_system, axis=2)
    if solution.carried is None:
        return changes
    return solution.carried.changes(changes, solution.carried.jackknife_changes(way))


def _crossing_dummies(system: System, crossing: list[AbsorbedEffect]) -> Floats:
    """`(rows, rank)`, orthonormal: what the effects that cross clusters add to the nested ones.

    Leaving a cluster out changes what they take from the others, so they are regressors again here.
    """
    from scipy.linalg import svd

    rows = system.rows
    if not crossing:
        return np.zeros((len(system.y), 0))
    dummies = orthonormal_dummies(rows.sqrt_weights, tuple(crossing))
    if nested := tuple(effect for effect in rows.fixed_effects if not any(effect is other for other in crossing)):
        directions, lengths, _ = svd(absorb(dummies, rows.sqrt_weights, nested), full_matrices=False)
        dummies = directions[:, lengths**2 > SINGULAR]
    return np.pad(dummies, [(0, len(system.y) - rows.group_count), (0, 0)])


def _downdate(system: System, way: Clustering, dummies: Floats) -> Floats:
    """2SLS without each cluster, less 2SLS `(clusters, terms, quantiles)`, from the clusters' cross-products."""
    x, z = np.hstack([system.x.q, dummies]), np.hstack([system.z.q, dummies])
    residuals = system.y - x @ np.linalg.lstsq(z.T @ x, z.T @ system.y)[0]
    all_zx, all_ze, all_zz = z.T @ x, z.T @ residuals, z.T @ z
    weakest = np.linalg.svd(all_zx, compute_uv=False)[-1] ** 2
    changes = []
    clusters_at_once = max(NUMBERS_AT_ONCE // z.shape[1] ** 2, 1)
    for rows, codes in _blocks(way.codes[system.rows.group_of_row], clusters_at_once):
        zx = all_zx - cross_sums(z[rows], x[rows], codes)
        ze = all_ze - cross_sums(z[rows], residuals[rows], codes)
        if system.z is not system.x:
            projection = zx.transpose(0, 2, 1) @ _pseudo_inverses(all_zz - cross_sums(z[rows], z[rows], codes))
            zx, ze = projection @ zx, projection @ ze
        try:
            np.linalg.cholesky(zx - SINGULAR * weakest * np.eye(x.shape[1]))
        except np.linalg.LinAlgError:
            raise IdentificationError(f"Without one of the clusters the model is not identified. {_REMEDY}") from None
        changes.append(system.x.to_terms @ np.linalg.solve(zx, ze)[:, : len(system.x)])
    return np.concatenate(changes)


def _blocks(cluster_of_row: Ints, size: int) -> Iterator[tuple[Ints, Ints]]:
    """For each run of `size` clusters: their rows, and those rows' clusters numbered from zero."""
    order = np.argsort(cluster_of_row, kind="stable")
    first_clusters = np.arange(0, cluster_of_row.max() + 1, size)
    starts = np.searchsorted(cluster_of_row[order], first_clusters)
    for first, rows in zip(first_clusters, np.split(order, starts[1:]), strict=True):
        yield rows, cluster_of_row[rows] - first


def _pseudo_inverses(matrices: Floats) -> Floats:
    """An instrument that only one cluster has is simply lost with that cluster."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    inverse_eigenvalues = 1 / np.where(eigenvalues > SINGULAR, eigenvalues, np.inf)
    return eigenvectors * inverse_eigenvalues[:, None, :] @ eigenvectors.transpose(0, 2, 1)


def _refit_each(solution: Solution, way: Clustering, threads: ThreadOptions) -> Floats:
    """The estimates without each cluster `(clusters, terms, cells)`."""
    refit = solution.require_refit("The jackknife")
    if way.count > limits.REFITS:
        raise NotApplicableError(
            f"This jackknife would refit the second stage {way.count:,} times, and the limit is {limits.REFITS:,}. "
            "With so many clusters small_sample=True gives nearly the same errors."
        )

    def without(cluster: int) -> Floats:
        return refit(np.where(way.codes == cluster, 0.0, 1.0))

    try:
        return np.array(threads.map(without, range(way.count), "jackknife"))
    except IdentificationError as error:
        raise IdentificationError(f"The jackknife fails without one of the clusters. {error} {_REMEDY}") from None
