"""What the correction of one group takes from all the others. On Dask, a first pass surveys every partition for it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gqr.arrays import Floats
from gqr.formula.columns import Column
from gqr.stage1.correction.rule import MASS_POINT_SHARE
from gqr.stage1.correction.spread import SpreadMoments, information_root, inverse_root, pooling_root
from gqr.stage1.regressions import Regressions

# In the pooled slopes, a group counts less once its outcome varies this many times as much as the median group's. So
# one whose median fit passes through an outlier cannot carry them away.
WIDEST_GROUP = 5.0


class Extremes(NamedTuple):
    """Of the outcome, in some groups."""

    values: Floats  # the least and the greatest
    counts: Floats  # of the rows at each
    row_count: int

    @classmethod
    def of(cls, regressions: Regressions) -> "Extremes":
        outcomes = regressions.outcomes()
        values = np.array([outcomes.min(), outcomes.max()])
        return cls(values, np.array([np.count_nonzero(outcomes == value) for value in values]), len(outcomes))


def heaped_bounds(parts: Sequence[Extremes]) -> tuple[float, ...]:
    """The outcome's floor and ceiling over all parts, where they are mass points."""
    values, counts = np.array([part.values for part in parts]), np.array([part.counts for part in parts])
    bounds = np.array([values[:, 0].min(), values[:, 1].max()])
    shares = (counts * (values == bounds)).sum(axis=0) / sum(part.row_count for part in parts)
    return tuple(bounds[shares > MASS_POINT_SHARE].tolist())


@dataclass(frozen=True, kw_only=True)
class PooledSlopes:
    """Each array has a row for each column."""

    of_mean: Floats  # γ, by least squares within groups
    of_spread: Floats  # s̄ = (ΣJ)⁺Σu, as `pooling_root` shrinks it
    information_root: Floats  # B, for which B' mean(J) B is the identity

    @classmethod
    def of(cls, moments: SpreadMoments) -> Self:
        r_factors = moments.r_factors
        deviations = np.hypot(moments.scales, np.linalg.norm(moments.fits, axis=1))
        widest = WIDEST_GROUP * np.median(deviations[deviations > 0]) if deviations.any() else 1.0
        weights = moments.sizes * (widest / np.maximum(deviations, widest)) ** 2
        root = inverse_root(variation(r_factors, weights))
        covariances = np.einsum("g,gj,gjk->k", weights, moments.fits, r_factors)
        of_rows = variation(r_factors, moments.sizes)
        spread_root = pooling_root(moments.information, of_rows)
        return cls(
            of_mean=root @ (root.T @ covariances),
            of_spread=spread_root @ (spread_root.T @ moments.scores.sum(axis=0)),
            information_root=information_root(moments.information.sum(axis=0), of_rows) * np.sqrt(len(weights)),
        )

    def take(self, positions: Sequence[int]) -> Self:
        return replace(self, **{field.name: getattr(self, field.name)[list(positions)] for field in fields(self)})


def variation(r_factors: Floats, weights: Any) -> Floats:
    """Σ weight·R'R"""
    rows = (r_factors * np.sqrt(weights)[:, None, None]).reshape(-1, r_factors.shape[2])
    return rows.T @ rows


@dataclass(frozen=True, kw_only=True)
class Pool:
    """From all partitions, for the use of each."""

    bounds: tuple[float, ...]
    columns: tuple[Column, ...]
    slopes: PooledSlopes | None  # None if no group has slopes

    def slopes_of(self, columns: Sequence[Column]) -> PooledSlopes:
        assert self.slopes is not None
        return self.slopes.take([self.columns.index(column) for column in columns])
