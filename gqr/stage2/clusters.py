"""Which cluster each group is in, and sums by cluster."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Bools, Floats, Ints
from gqr.expressions.codes import joint_codes, rank_codes
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.groups import Groups

# Sums by cluster this small beside their parts are zero by construction, and show only a solver's tolerance.
CANCELLED = 1e-7

# With fewer products than this, summing them takes less time than setting up a sparse matrix.
FEW_PRODUCTS = 20_000

# By column, each cluster's value. It is empty where nothing in the data names the clusters.
ClusterLabels = Mapping[str, pd.Index]


def level_codes(groups: Groups, names: tuple[str, ...]) -> Ints:
    """Number the combinations of some label columns."""
    return joint_codes([groups.labels[name].factorize(sort=True)[0] for name in names])[0]


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Whether each level of `inner` lies within one level of `outer`."""
    outer_of_level = np.zeros(inner.max() + 1, np.int64)
    outer_of_level[inner] = outer
    return bool((outer_of_level[inner] == outer).all())


@dataclass(frozen=True)
class Clustering:
    """One way of putting the groups into clusters."""

    codes: Ints  # (groups,) each group's cluster
    labels: ClusterLabels

    @classmethod
    def by(cls, groups: Groups, names: tuple[str, ...]) -> Self:
        codes = level_codes(groups, names)
        a_member = np.zeros(codes.max() + 1, np.int64)
        a_member[codes] = np.arange(len(codes))
        return cls(codes, {name: groups.labels[name].take(a_member) for name in names})

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


@dataclass(frozen=True)
class Clusters:
    clusterings: tuple[Clustering, ...]  # one; or, if two-way, by either column and then by both

    @classmethod
    def of(cls, groups: Groups, model_inputs: ModelInputs) -> Self:
        if model_inputs.clusters_are_groups:
            labels = {name: groups.labels[name] for name in model_inputs.spec.group}
            return cls((Clustering(np.arange(len(groups)), labels),))
        ways = model_inputs.clusterings
        if len(ways) > 1:
            ways = (*ways, model_inputs.cluster)
        return cls(tuple(Clustering.by(groups, keys) for keys in ways))

    @property
    def is_two_way(self) -> bool:
        return len(self.clusterings) > 1

    @property
    def codes(self) -> Ints:
        """Each group's cluster, for methods that take one-way clustering only."""
        (clustering,) = self.clusterings
        return clustering.codes

    @property
    def count(self) -> int:
        """Under two-way clustering, the smaller number."""
        return min(clustering.count for clustering in self.clusterings)

    @property
    def are_groups(self) -> bool:
        return not self.is_two_way and self.count == len(self.codes)

    def take(self, kept: Bools) -> Self:
        """Of some groups, numbered afresh and without labels."""
        return type(self)(
            tuple(Clustering(rank_codes(clustering.codes[kept])[0], {}) for clustering in self.clusterings)
        )

    def sums(self, by_group: Floats) -> tuple[Floats, ...]:
        """The groups' influences `(groups, ...)` summed to `(clusters, ...)`, for each clustering."""
        flat = by_group.reshape(len(by_group), -1)
        ones = np.ones((len(by_group), 1))
        by_clustering = (score_sums(ones, flat, clustering.codes) for clustering in self.clusterings)
        return tuple(sums.reshape(-1, *by_group.shape[1:]) for sums in by_clustering)


class Scores(NamedTuple):
    """Of some rows."""

    weights: Floats  # (rows, terms)
    residuals: Floats  # (rows, quantiles)
    cluster_of_row: Ints


def score_sums(weights: Floats, residuals: Floats, cluster_of_row: Ints) -> Floats:
    """Each cluster's weights'residuals; exactly zero where they cancel within every cluster, as with two states."""
    return _without_cancelled(cross_sums(weights, residuals, cluster_of_row), (weights**2).T @ residuals**2)


def sums_of_blocks(blocks: Iterable[Scores], cluster_count: int) -> Floats:
    """The same, for rows that come a block at a time."""
    sums = None
    for weights, residuals, cluster_of_row in blocks:
        if sums is None:
            _check_memory(cluster_count, weights.shape[1], residuals.shape[1])
            sums = np.zeros((cluster_count, weights.shape[1], residuals.shape[1]))
            unclustered_variances = np.zeros(sums.shape[1:])
        position_of_row, present_count = rank_codes(cluster_of_row)
        present = np.empty(present_count, np.int64)
        present[position_of_row] = cluster_of_row
        sums[present] += cross_sums(weights, residuals, position_of_row)
        unclustered_variances += (weights**2).T @ residuals**2
    assert sums is not None
    return _without_cancelled(sums, unclustered_variances)


def _without_cancelled(sums: Floats, unclustered_variances: Floats) -> Floats:
    sums[:, np.einsum("ckt,ckt->kt", sums, sums) <= CANCELLED**2 * unclustered_variances] = 0.0
    return sums


def cross_sums(left: Floats, right: Floats, cluster_of_row: Ints) -> Floats:
    """Each cluster's left'right `(clusters, left columns, right columns)`."""
    from scipy.sparse import csc_array

    row_count, width = left.shape
    cluster_count = int(cluster_of_row.max()) + 1
    _check_memory(cluster_count, width, right.shape[1])
    if row_count * width * right.shape[1] < FEW_PRODUCTS:
        products = (left[:, :, None] * right[:, None, :]).reshape(row_count, -1)
        positions = (cluster_of_row * products.shape[1])[:, None] + np.arange(products.shape[1])
        return np.bincount(positions.ravel(), products.ravel()).reshape(cluster_count, width, -1)
    # left' with each row moved into its cluster's block, so that one sparse product makes all the sums.
    positions = (cluster_of_row * width)[:, None] + np.arange(width)
    contents = (left.ravel(), positions.ravel(), np.arange(row_count + 1) * width)
    blocks = csc_array(contents, shape=(cluster_count * width, row_count))
    return (blocks @ right).reshape(cluster_count, width, -1)


def _check_memory(cluster_count: int, term_count: int, quantile_count: int) -> None:
    limits.check_memory(
        float(cluster_count) * term_count * quantile_count,
        f"The contributions of {cluster_count:,} clusters to {term_count:,} terms",
        "Absorb dummies with fe(), or ask for fewer quantiles.",
    )
