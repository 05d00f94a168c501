"""What effects that cut across clusters carry from one cluster's redrawn residuals into the others' scores.

A wild bootstrap's draw v gives cluster c the further moments −z_c' P Σ_s v_s u_s, where P projects on the effects.
With their dummies D that is −(D'z_c)' (D'D)⁻¹ Σ_s v_s D'u_s, where effects nested in the clusters have zeros.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gqr import limits
from gqr.arrays import Floats, Ints
from gqr.stage2.clusters import cross_sums, is_nested
from gqr.stage2.fixed_effects.absorb import sparse_dummies
from gqr.stage2.fixed_effects.elimination import Elimination
from gqr.stage2.fixed_effects.sparse_dummies import SparseDummies
from gqr.stage2.linear.system import SystemRows

# Up to this many clusters, each pair of them has a number of its own.
FEW_CLUSTERS = 60
# Dense products are quicker than sparse ones until they take about this many times the multiplications.
DENSE_SPEED = 30

# From multipliers `(draws, clusters)` to the further moments `(draws, clusters, instruments, redrawn)`.
FurtherMoments = Callable[[Floats], Floats]
# From the between rows of the residuals `(groups, redrawn)` to that.
Correction = Callable[[Floats], FurtherMoments]


def correction_for(rows: SystemRows, z: Floats, cluster_of_group: Ints) -> Correction | None:
    """For the instruments' between rows `z`. None if every effect is nested in the clusters, so that none is needed."""
    if all(is_nested(effect.codes, cluster_of_group) for effect in rows.fixed_effects):
        return None
    if cluster_of_group.max() >= FEW_CLUSTERS:
        dummies = sparse_dummies(rows.sqrt_weights, rows.fixed_effects)
        if Elimination.of(dummies.T @ dummies).is_cheap:
            return _ThroughLevels(rows, z, cluster_of_group)
    return _BetweenClusters(rows, z, cluster_of_group)


class _BetweenClusters:
    """Absorbs each cluster's instruments, which costs the square of the number of clusters."""

    def __init__(self, rows: SystemRows, z: Floats, cluster_of_group: Ints) -> None:
        cluster_count = int(cluster_of_group.max()) + 1
        limits.check_memory(
            6.0 * z.size * cluster_count,
            f"A wild bootstrap of {cluster_count:,} clusters with effects that cut across them",
            "With so many clusters the usual p-values are accurate.",
        )
        by_cluster = np.zeros((len(z), cluster_count, z.shape[1]))
        by_cluster[np.arange(len(z)), cluster_of_group] = z
        columns = by_cluster.reshape(len(z), -1)
        self.projected_z = rows.absorb(columns) - columns
        self.cluster_of_group = cluster_of_group

    def __call__(self, residuals: Floats) -> FurtherMoments:
        by_source = cross_sums(residuals, self.projected_z, self.cluster_of_group)
        by_pair = by_source.reshape(len(by_source), residuals.shape[1], len(by_source), -1)
        by_pair = np.ascontiguousarray(by_pair.transpose(0, 2, 3, 1))
        return lambda multipliers: np.tensordot(multipliers, by_pair, axes=1)


class _ThroughLevels:
    """Fits the effects again in each draw, from the clusters' sums by level."""

    def __init__(self, rows: SystemRows, z: Floats, cluster_of_group: Ints) -> None:
        norm = np.linalg.norm(rows.sqrt_weights)
        self.dummies = SparseDummies.of(rows.fixed_effects, (rows.sqrt_weights / norm) ** 2)
        self.cluster_of_group = cluster_of_group
        is_crossing = np.array([not is_nested(effect.codes, cluster_of_group) for effect in rows.fixed_effects])
        self.crossing = np.flatnonzero(is_crossing[self.dummies.effect_of_column])
        self.z_sums = self._sums(z)
        self.projected_z = self._dense_projected_z()

    def _dense_projected_z(self) -> Floats | None:
        """−(D'D)⁻¹D'z `(crossing levels, clusters · instruments)`, unless solving in each draw is quicker."""
        level_count, width = self.z_sums.shape
        if level_count * width > DENSE_SPEED * (self.z_sums.nnz + self.dummies.gram_factors.nnz):
            return None
        if level_count < width:
            return -self._solve(np.eye(level_count)) @ self.z_sums
        return -self._solve(self.z_sums.toarray())

    def __call__(self, residuals: Floats) -> FurtherMoments:
        sums = [self._sums(column[:, None]) for column in residuals.T]
        if self.projected_z is not None:
            sums = [by_level.toarray() for by_level in sums]

        def of_draws(multipliers: Floats) -> Floats:
            moments = np.stack([self._further_moments(by_level @ multipliers.T) for by_level in sums], axis=-1)
            return moments.reshape(*multipliers.shape, -1, len(sums))

        return of_draws

    def _further_moments(self, drawn_sums: Floats) -> Floats:
        """From `(crossing levels, draws)` to `(draws, clusters · instruments)`."""
        if self.projected_z is None:
            return -(self.z_sums.T @ self._solve(drawn_sums)).T
        return drawn_sums.T @ self.projected_z

    def _solve(self, sums: Floats) -> Floats:
        sides = np.zeros((self.dummies.rank, sums.shape[1]), order="F")
        sides[self.crossing] = sums
        return self.dummies.gram_factors.solve(sides)[self.crossing]

    def _sums(self, columns: Floats) -> Any:
        """D'columns by cluster, sparse `(crossing levels, clusters · columns)`."""
        from scipy.sparse import csr_array

        group_count, width = columns.shape
        weighted = np.sqrt(self.dummies.weights)[:, None] * columns
        places = (self.cluster_of_group * width)[:, None] + np.arange(width)
        by_cluster = csr_array((weighted.ravel(), places.ravel(), np.arange(group_count + 1) * width))
        return self.dummies.matrix[:, self.crossing].T @ by_cluster
