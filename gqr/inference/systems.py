"""What a fit keeps of its second stage, for the methods that need more than influences."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gqr.arrays import Floats
from gqr.inference.reference import Reference
from gqr.stage2.clusters import Clusters, cross_sums
from gqr.stage2.system import System


@dataclass(frozen=True)
class SecondStage:
    systems: tuple[System, ...]  # one for all quantiles, or one for each
    method: str  # a linear.Method, or "smoothed"
    estimated_weights: bool
    clusters: Clusters
    reference: Reference

    def by_quantile(self) -> Iterator[tuple[System, int]]:
        """Each quantile's system, and the column of its outcome."""
        return ((system, column) for system in self.systems for column in range(system.y.shape[1]))

    def excluded_effects(self, system: System, outcomes: Floats) -> tuple[Floats, list[Floats]]:
        """Regress outcomes on the exogenous regressors and the excluded instruments.

        Returns the latter's coefficients `(instruments, outcomes)` and their corrected influences.
        """
        z, own = system.z.q, system.exogenous
        regressors = np.hstack([system.x.q[:, :own], z[:, own:]])
        inverse = np.linalg.pinv(z.T @ regressors)
        coefficients = inverse @ (z.T @ outcomes)
        levers = z @ inverse[own:].T * np.sqrt(self.reference.factor(z.shape[1]))
        residuals = outcomes - regressors @ coefficients
        return coefficients[own:], [
            cross_sums(levers, residuals, way[system.rows.owners]) for way in self.clusters.ways
        ]


def endogenous_columns(system: System) -> Floats:
    """The endogenous regressors `(rows, terms)`, less their projection on the exogenous ones."""
    own = system.exogenous
    return system.x.q[:, own:] @ system.x.r[own:, own:]
