"""Influences from leaving out one cluster at a time."""

from collections.abc import Callable

import numpy as np

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.errors import IdentificationError, NotApplicableError, listing
from gqr.stage2.clusters import Clusters, cross_sums, is_nested
from gqr.stage2.system import System

# Columns are orthonormal in the whole sample, so a cross-product this small has lost its rank.
SINGULAR = 1e-10
_REMEDY = "A term that only one cluster identifies has no jackknife: absorb it with fe(), or use small_sample=True."


def jackknife(
    system: System, values: Floats, clusters: Clusters, refit: Callable[[System, Clusters], Floats], is_2sls: bool
) -> tuple[Floats, ...]:
    """Their cross-product is (C − 1)/C · Σ (β̂₋c − β̂)(β̂₋c − β̂)'."""
    influences = []
    for codes in clusters.ways:
        if is_2sls and all(is_nested(effect.codes, codes) for effect in system.rows.effects):
            changes = _downdate(system, codes[system.rows.owners])
        else:
            changes = _refit_each(system, codes, clusters, refit) - values
        influences.append(-np.sqrt(1 - 1 / len(changes)) * changes)
    return tuple(influences)


def _downdate(system: System, codes: Ints) -> Floats:
    """2SLS without each cluster, less 2SLS, from the clusters' cross-products."""
    x, z = system.x.q, system.z.q
    residuals = system.y - x @ np.linalg.lstsq(z.T @ x, z.T @ system.y)[0]
    zx, ze = (whole.sum(axis=0) - whole for whole in (cross_sums(z, x, codes), cross_sums(z, residuals, codes)))
    if system.z is system.x:
        normal, moments = zx, ze
    else:
        spectrum, directions = np.linalg.eigh(z.T @ z - cross_sums(z, z, codes))
        root = directions.transpose(0, 2, 1) / np.sqrt(np.where(spectrum > SINGULAR, spectrum, np.inf))[:, :, None]
        projected = root @ zx
        normal, moments = projected.transpose(0, 2, 1) @ projected, projected.transpose(0, 2, 1) @ root @ ze
    weakest = np.linalg.svd(z.T @ x, compute_uv=False)[-1] ** 2
    if (np.linalg.eigvalsh(normal)[:, 0] <= SINGULAR * weakest).any():
        raise IdentificationError(f"Without one of the clusters the model is not identified. {_REMEDY}")
    return system.x.to_terms @ np.linalg.solve(normal, moments)


def _refit_each(system: System, codes: Ints, clusters: Clusters, refit: Callable[[System, Clusters], Floats]) -> Floats:
    count = int(codes.max()) + 1
    if count > limits.REFITS:
        raise NotApplicableError(
            f"This jackknife would refit the second stage {count:,} times, and the limit is {limits.REFITS:,}. "
            "With so many clusters small_sample=True gives nearly the same errors."
        )
    results = []
    for cluster in range(count):
        try:
            fewer = system.leave_out(codes == cluster)
        except IdentificationError as error:
            raise IdentificationError(f"The jackknife fails without one of the clusters. {error} {_REMEDY}") from None
        if lost := [name for name in system.x.names if name not in (*fewer.x.names, *system.roles.dummies)]:
            raise IdentificationError(f"Without one of the clusters, {listing(lost)} is collinear. {_REMEDY}")
        results.append(refit(fewer, clusters.take(np.flatnonzero(codes != cluster))))
    return np.array(results)
