"""Move each outcome by the effect at its own rank within its group (Melly and Pons's Remark 1).

    y* = y + Δx′δ̂(u)

δ̂ is linear between the grid's points. A statistic T of the y* then has two sources of error, the groups that were
drawn and δ̂. With ψ for a cluster's influence on δ̂, its influence on T is

    Σ w·IF(y*) + Σ_k D_k ψ(δ̂_k),    D_k = ∂T/∂δ̂_k = Σ w·IF′(y*)·Δx·(the row's share of the point k)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.estimators.population.functionals import Statistic
from gqr.estimators.population.quantile_process import GRID, QuantileProcess
from gqr.estimators.population.scenarios import Change
from gqr.inference.estimates import Estimates
from gqr.stage2.clusters import Clusters


class Linearised(NamedTuple):
    """Some statistics, with what their errors are made of."""

    values: Floats  # (statistics,)
    by_group: Floats  # (statistics, groups): Σ w·IF
    gradients: Floats  # (statistics, terms, grid): D

    @classmethod
    def stack(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def less(self, other: Self) -> "Linearised":
        return Linearised(*(own - others for own, others in zip(self, other, strict=True)))

    def without_error(self) -> "Linearised":
        return Linearised(self.values, np.zeros_like(self.by_group), np.zeros_like(self.gradients))

    def influences(self, on_grid: Estimates, clusters: Clusters) -> tuple[Floats, ...]:
        """`(clusters, statistics)` for each way. `on_grid` holds δ̂."""
        # A point without an error is exact, as on a top code. A term without any rests on too few clusters.
        is_unknown = self.gradients[:, np.isnan(on_grid.std_errors).all(axis=1)].any(axis=(1, 2))
        used = np.flatnonzero(self.gradients.any(axis=(0, 2)))
        by_way = []
        for way, direct in zip(on_grid.influences, clusters.sums(self.by_group.T), strict=True):
            if on_grid.small_sample in (
                "auto",
                "jackknife",
            ):  # A jackknife moves a mean by this much more.
                direct = direct * len(way) / (len(way) - 1)
            through_effects = np.einsum("cjk,sjk->cs", np.nan_to_num(way.values[:, used]), self.gradients[:, used])
            by_way.append(np.where(is_unknown, np.nan, direct + through_effects))
        return tuple(by_way)


@dataclass(frozen=True)
class Ranks:
    """Each row lies between two points of the grid."""

    process: QuantileProcess

    @cached_property
    def lower(self) -> Ints:
        return np.minimum(self.process.places, len(GRID) - 2).astype(np.int8)

    @cached_property
    def upper_shares(self) -> Floats:
        return self.process.places - self.lower

    @cached_property
    def lower_in_groups(self) -> Ints:
        """The lower point's position in a flat `(groups, grid)`."""
        sizes = self.process.summaries.groups.sizes
        return np.repeat(np.arange(len(sizes)) * len(GRID), sizes) + self.lower

    def moved(self, change: Change, effects: Floats) -> Floats:
        """y*, under `effects` `(terms, grid)`."""
        outcomes = self.process.row_values[0]
        if change.by_group:
            curves = np.column_stack(list(change.by_group.values())) @ effects[list(change.by_group)]
            outcomes = outcomes + self._interpolate(curves.ravel(), self.lower_in_groups)
        for term, by_row in change.by_row.items():
            outcomes = outcomes + by_row * self._interpolate(effects[term], self.lower)
        return outcomes

    def linearise(self, statistic: Statistic, change: Change) -> Linearised:
        gradient = np.zeros(self.process.estimates.values.shape)
        rows = statistic.rows
        if change.by_group:
            size = len(statistic.influences) * len(GRID)
            loads = self._share_out(statistic.slopes, rows, self.lower_in_groups, size).reshape(-1, len(GRID))
            gradient[list(change.by_group)] = np.vstack(list(change.by_group.values())) @ loads
        for term, by_row in change.by_row.items():
            gradient[term] = self._share_out(statistic.slopes * by_row[rows], rows, self.lower, len(GRID))
        return Linearised(np.array([statistic.value]), statistic.influences[None], gradient[None])

    def _interpolate(self, curve: Floats, lower: Ints) -> Floats:
        return curve[lower] + self.upper_shares * np.diff(curve)[lower]

    def _share_out(self, values: Floats, rows: Ints | slice, lower: Ints, size: int) -> Floats:
        """The transpose of `_interpolate`: each value goes to its row's two points."""
        to_upper = np.bincount(lower[rows], values * self.upper_shares[rows], size)
        totals = np.bincount(lower[rows], values, size) - to_upper
        totals[1:] += to_upper[:-1]
        return totals
