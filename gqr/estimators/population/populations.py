"""The population under one scenario, as either route finds it.

A statistic T has two sources of error: the groups that were drawn, and the refit's effects δ̂. With ψ for a cluster's
influence on δ̂, and IF for T's influence function, the cluster's influence on T is

    Σ w·IF + Σ_k D_k ψ(δ̂_k),    D_k = ∂T/∂δ̂_k
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from gqr.arrays import Floats
from gqr.estimators.population.plot_densities import Density
from gqr.estimators.population.refit import Refit
from gqr.stage2.rounding import DOUBLE_ROUNDING


class Linearised(NamedTuple):
    """Some statistics, with what their errors are made of."""

    values: Floats  # (statistics,)
    by_group: Floats  # (statistics, groups): Σ w·IF
    gradients: Floats  # (statistics, terms, cells of the refit): D

    @classmethod
    def stack(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def less(self, other: Self) -> "Linearised":
        return Linearised(*(own - others for own, others in zip(self, other, strict=True)))

    def function(self, value: float, slopes: Floats) -> "Linearised":
        """One statistic that is made of these, and has such `slopes` `(statistics,)` in them."""
        return Linearised(
            np.array([value]), slopes[None] @ self.by_group, np.tensordot(slopes[None], self.gradients, 1)
        )

    def influences(self, refit: Refit) -> tuple[Floats, ...]:
        """`(clusters, statistics)` for each way."""
        effects, clusters = refit.estimates, refit.solution.clusters
        # A cell without an error is exact, as under a floor. A term without any rests on too few clusters.
        # One with several weak instruments needs a joint test, which a statistic of the population does not have.
        is_untested = np.isnan(effects.std_errors).all(axis=1) | effects.needs_joint_test.any(axis=1)
        is_unknown = self.gradients[:, is_untested].any(axis=(1, 2))
        used = np.flatnonzero(self.gradients.any(axis=(0, 2)))
        gradients = self.gradients[:, used].reshape(len(self.values), -1)
        shares = clusters.sums(refit.rows.group_weights[:, None])
        by_way = []
        for way, direct, share in zip(effects.influences, clusters.sums(self.by_group.T), shares, strict=True):
            if effects.small_sample in ("auto", "jackknife"):  # Leaving a cluster out moves a mean by this much more.
                direct = direct / np.where(share < 1 - DOUBLE_ROUNDING, 1 - share, np.inf)
            through_effects = np.nan_to_num(way.values[:, used]).reshape(len(way), -1) @ gradients.T
            by_way.append(np.where(is_unknown, np.nan, direct + through_effects))
        return tuple(by_way)


@dataclass(frozen=True, kw_only=True)
class Population:
    quantities: dict[str, Linearised]
    density: Density
    lowest: float
    highest: float
    held: float = 0.0  # the share that the scenario would have moved past a bound of the outcome

    def take(self, names: list[str]) -> Linearised:
        return Linearised.stack([self.quantities[name] for name in names])


@dataclass(frozen=True)
class TwoPopulations:
    before: Population
    after: Population
    # By quantity, where its effect has no standard error: `(2, tails)`, its interval's ends at each of the `tails`.
    inverted: dict[str, Floats] = field(default_factory=dict)
    tails: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def lowest(self) -> float:
        return min(self.before.lowest, self.after.lowest)

    @property
    def highest(self) -> float:
        return max(self.before.highest, self.after.highest)
