"""What a staggered second stage asks of a way to compare treated groups with untreated ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.targets import Targets
from gqr.stage2.clusters import cross_sums

# The groups' influence weights are held for this many numbers at a time.
NUMBERS_AT_ONCE = 2_000_000


class Effects(ABC):
    """Estimates that are v'q, for the groups' quantiles q."""

    values: Floats  # (targets, quantiles); NaN for a target that has no group

    @abstractmethod
    def influences(self, cluster_of_group: Ints) -> Floats:
        """`(clusters, targets, quantiles)`"""

    @abstractmethod
    def influence_weights(self) -> tuple[Any, Floats]:
        """v `(groups, targets)` as a sparse basis times a small dense matrix."""


class Panel(NamedTuple):
    rollout: Rollout
    outcomes: Floats  # (groups, quantiles)
    weights: Floats  # (groups,) where zero leaves a group out
    all_are_compared: bool  # if not, treated groups may have lost their comparison


class Comparisons(ABC):
    """A Results keeps it, so it must be picklable."""

    @abstractmethod
    def has_effect(self, rollout: Rollout) -> Bools:
        """The treated groups that have a comparison, and any untreated ones that give a placebo."""

    @abstractmethod
    def effects(self, panel: Panel, targets: Targets) -> Effects: ...


def blocks_of_targets(group_count: int, target_count: int) -> list[slice]:
    size = max(NUMBERS_AT_ONCE // group_count, 1)
    return [slice(first, min(first + size, target_count)) for first in range(0, target_count, size)]


def weighted_cluster_sums(
    weights_of: Callable[[slice], Floats], target_count: int, residuals: Floats, cluster_of_group: Ints
) -> Floats:
    """Σ v·residual in each cluster `(clusters, targets, quantiles)`, without holding all of v."""
    sums = np.empty((cluster_of_group.max() + 1, target_count, residuals.shape[1]))
    for block in blocks_of_targets(len(residuals), target_count):
        sums[:, block] = cross_sums(weights_of(block), residuals, cluster_of_group)
    return sums


def shares_within(weights: Floats, codes: Ints, count: int) -> tuple[Floats, Floats]:
    """Each positive weight as a share of those with its code, and each code's total."""
    totals = np.bincount(codes, weights, minlength=count)
    return weights / totals[codes], totals


def sums_by_pair(weights: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Floats:
    return np.bincount(rows * shape[1] + columns, weights, minlength=shape[0] * shape[1]).reshape(shape)
