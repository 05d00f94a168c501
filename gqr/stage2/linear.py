"""2SLS and two-step GMM through linearmodels, with each cluster's influence at every quantile."""

from typing import Literal, NamedTuple

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.errors import IdentificationError, counted
from gqr.stage2.clusters import Clusters, cross_sums
from gqr.stage2.system import System

# "stepwise" is GMM's first step alone.
Method = Literal["2sls", "gmm", "stepwise"]
# The moments' covariance cannot be inverted if its root is this badly conditioned.
SINGULAR = 1e-7


class Solved(NamedTuple):
    values: Floats  # (terms, cells)
    influences: tuple[Floats, ...]  # (clusters, terms, cells) for each way of clustering
    j: Floats | None = None  # (cells,) Hansen's statistic


def first_step(system: System) -> Floats:
    """The combinations of instruments `(instruments, regressors)` that give GMM's first step.

    Where ẋ is an instrument, that is the within estimator, then 2SLS for the other coefficients
    (Melly and Pons, Proposition 1). Elsewhere it is 2SLS.
    """
    x, z = system.x, system.z
    projected = z.q.T @ x.q
    pairs = {name: own for name, own in system.roles.within if name in x.names and own in z.names}
    if not pairs:
        return projected
    is_within = np.isin(z.names, list(pairs.values()))
    others = np.linalg.qr(z.r[:, ~is_within])[0]
    rest = others @ others.T @ projected @ x.r[:, ~np.isin(x.names, list(pairs))]
    return np.linalg.qr(np.hstack([z.r[:, is_within], rest]))[0]


def solve(system: System, method: Method, clusters: Clusters) -> Solved:
    from linearmodels.iv import IV2SLS

    x, y, z = system.x.q, system.y, system.z.q
    if z.shape == x.shape:
        method = "2sls"
    if method != "2sls":
        z = z @ first_step(system)
    coefficients = IV2SLS.estimate_parameters(x, y, z, 1.0)
    if method == "gmm":
        return _second_step(system, coefficients, clusters.ways[0][system.rows.owners])
    levers, residuals = z @ (system.x.to_terms @ np.linalg.pinv(z.T @ x)).T, y - x @ coefficients
    influences = tuple(cross_sums(levers, residuals, codes[system.rows.owners]) for codes in clusters.ways)
    return Solved(system.x.to_terms @ coefficients, influences)


def _second_step(system: System, first: Floats, codes: Ints) -> Solved:
    """Weight by the inverse of the first step's uncentred clustered moments."""
    from linearmodels.iv import IVGMM

    x, y, z = system.x.q, system.y, system.z.q
    moments = cross_sums(z, y - x @ first, codes).transpose(2, 0, 1)
    weights = _invert(moments)
    second = np.hstack([IVGMM.estimate_parameters(x, y[:, [t]], z, weight) for t, weight in enumerate(weights)])
    moments = cross_sums(z, y - x @ second, codes).transpose(2, 0, 1)
    projected, total = z.T @ x, moments.sum(axis=1)
    levers = system.x.to_terms @ np.linalg.solve(projected.T @ weights @ projected, projected.T @ weights)
    influences = np.ascontiguousarray((moments @ levers.transpose(0, 2, 1)).transpose(1, 2, 0))
    return Solved(system.x.to_terms @ second, (influences,), np.einsum("tl,tlm,tm->t", total, weights, total))


def _invert(moments: Floats) -> Floats:
    """`(quantiles, clusters, instruments)` to the weight matrices."""
    _, clusters, count = moments.shape
    remedy = "Use 2SLS (gmm=False), fewer instruments or regressors, or absorb dummies with fe()."
    if clusters <= count:
        raise IdentificationError(
            f"GMM needs more clusters than moments, but there are {counted(clusters, 'cluster')} and "
            f"{counted(count, 'moment')}. {remedy}"
        )
    _, sizes, directions = np.linalg.svd(np.linalg.qr(moments, mode="r"))
    if (rank := int((sizes > SINGULAR * sizes[:, :1]).sum(axis=1).min())) < count:
        raise IdentificationError(
            f"GMM cannot weight its {counted(count, 'moment')}: across the {counted(clusters, 'cluster')} only {rank} "
            f"vary independently, as when a dummy marks one cluster or the fit is perfect. {remedy}"
        )
    root = directions / sizes[:, :, None]
    return root.transpose(0, 2, 1) @ root
