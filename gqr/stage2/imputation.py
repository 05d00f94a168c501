"""Imputation: Borusyak, Jaravel and Spiess (2024), with the errors of Gardner (2022).

Fit θ on the untreated groups, and let e = q − Zθ. A target has weights a on its treated groups, and is a'e.
That is v'q, where v is a on the treated groups and −W₀Z₀(Z₀'W₀Z₀)⁻Z₁'a on the others. A cluster's influence is

    Σ_treated a(e − estimate) + Σ_untreated v·e
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import IdentificationError
from gqr.stage2.clusters import cross_sums
from gqr.stage2.comparisons import (
    Comparisons,
    Effects,
    Panel,
    blocks_of_targets,
    shares_within,
    sums_by_pair,
    weighted_cluster_sums,
)
from gqr.stage2.rollout import Rollout
from gqr.stage2.targets import LEADS, NO_TARGET, Targets
from gqr.stage2.untreated_model import UntreatedFit, UntreatedModel

# A combination of leads with no more than this share of its sum of squares left is spanned by the model.
SPANNED = 1e-10


@dataclass(frozen=True)
class Imputation(Comparisons):
    model: UntreatedModel

    def has_effect(self, rollout: Rollout) -> Bools:
        return rollout.is_treated & UntreatedFit(self.model, np.where(rollout.is_treated, 0.0, 1.0)).predicts()

    def effects(self, panel: Panel, targets: Targets) -> Effects:
        fit = UntreatedFit(self.model, np.where(panel.rollout.is_treated, 0.0, panel.weights))
        return _Leads(fit, panel, targets) if targets.by == LEADS else _Imputed(fit, panel, targets)


class _Imputed(Effects):
    def __init__(self, fit: UntreatedFit, panel: Panel, targets: Targets) -> None:
        target_of_group = targets.of_groups(panel.rollout)
        is_member = panel.rollout.is_treated & (target_of_group != NO_TARGET) & (panel.weights > 0)
        if not panel.all_are_compared:
            is_member &= fit.predicts()
        self.fit = fit
        self.members = np.flatnonzero(is_member)
        self.target = target_of_group[self.members]
        self.shares, totals = shares_within(panel.weights[self.members], self.target, len(targets))
        self.gaps = fit.residuals(panel.outcomes)
        self.blocks = blocks_of_targets(len(self.gaps), len(targets))
        self.values = np.vstack([self._a(block).T @ self.gaps for block in self.blocks])
        self.values[totals == 0] = np.nan

    def _a(self, block: slice) -> Floats:
        """`(groups, some targets)`"""
        a = np.zeros((len(self.gaps), block.stop - block.start))
        is_in = (self.target >= block.start) & (self.target < block.stop)
        a[self.members[is_in], self.target[is_in] - block.start] = self.shares[is_in]
        return a

    @cached_property
    def _loadings(self) -> Floats:
        """(Z₀'W₀Z₀)⁻Z₁'a `(parameters, targets)`"""
        return np.hstack([self.fit.solve(self.fit.model.z.T @ self._a(block)) for block in self.blocks])

    def _v(self, block: slice) -> Floats:
        return self._a(block) - self.fit.weights * (self.fit.model.z @ self._loadings[:, block])

    def influences(self, cluster_of_group: Ints) -> Floats:
        influences = weighted_cluster_sums(self._v, len(self.values), self.gaps, cluster_of_group)
        shape = (len(influences), len(self.values))
        cluster_shares = sums_by_pair(self.shares, cluster_of_group[self.members], self.target, shape)
        influences -= cluster_shares[:, :, None] * self.values
        return influences

    def influence_weights(self) -> tuple[Any, Floats]:
        from scipy import sparse

        a = sparse.csr_array((self.shares, (self.members, self.target)), (len(self.gaps), len(self.values)))
        weighted_z = sparse.csr_array(self.fit.model.z * self.fit.weights)
        return sparse.hstack([a, weighted_z]), np.vstack([np.eye(len(self.values)), -self._loadings])


class _Leads(Effects):
    """Borusyak, Jaravel and Spiess's Test 1: dummies for the last periods before adoption, on untreated groups."""

    def __init__(self, fit: UntreatedFit, panel: Panel, targets: Targets) -> None:
        dummies = (targets.of_groups(panel.rollout)[:, None] == np.arange(len(targets))).astype(np.float64)
        leads = fit.residuals(dummies)
        gram = leads.T @ (fit.weights * leads)
        sizes = np.sqrt(fit.weights.T @ dummies)
        if not sizes.all() or np.linalg.eigvalsh(gram / sizes / sizes.T)[0] <= SPANNED:
            raise IdentificationError(
                f"leads={len(targets)} leaves too few earlier periods to measure the leads from: they are collinear "
                "with the fixed effects. Ask for fewer."
            )
        self.v = fit.weights * leads @ np.linalg.inv(gram)
        gaps = fit.residuals(panel.outcomes)
        self.values = self.v.T @ gaps
        self.residuals = gaps - leads @ self.values

    def influences(self, cluster_of_group: Ints) -> Floats:
        return cross_sums(self.v, self.residuals, cluster_of_group)

    def influence_weights(self) -> tuple[Any, Floats]:
        from scipy.sparse import csr_array

        return csr_array(self.v), np.eye(len(self.values))
