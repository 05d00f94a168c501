"""Callaway and Sant'Anna (2021), without covariates.

A cell is a cohort in one period. With Δ a unit's change since the cohort's base, its last period before adoption,

    ATT(cohort, period) = mean Δ of the cohort − mean Δ of the comparison units

over the units seen at both dates, at their weights in the base period. A target averages its cells by the weight of
their cohort's units. Those weights are estimates too, so with a a unit's share of the target, its influence is

    in the cohort:  a(Δ − mean Δ of the comparison units − estimate)
    compared:      −a(Δ − mean Δ of the comparison units)
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.estimators.did.comparisons import (
    Comparisons,
    Effects,
    Panel,
    shares_within,
    sums_by_pair,
    weighted_cluster_sums,
)
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.targets import NO_TARGET, Targets


class _Changes(NamedTuple):
    """One for each unit in each cell."""

    now: Ints  # its group in the cell's period
    base: Ints  # its group in the base period
    cell: Ints
    is_own: Bools  # it is of the cell's cohort

    def where(self, is_kept: Bools) -> "_Changes":
        return _Changes(*(values[is_kept] for values in self))


@dataclass(frozen=True)
class CallawaySantAnna(Comparisons):
    never_treated_only: bool  # if not, units that are untreated at both dates serve too

    def has_effect(self, rollout: Rollout) -> Bools:
        changes = self._changes(rollout, np.ones(len(rollout.unit), bool))
        has_effect = np.zeros(len(rollout.unit), bool)
        has_effect[changes.now[changes.is_own]] = True
        return has_effect

    def base_event_times(self, rollout: Rollout) -> Floats:
        """Those that effects are measured from: one, unless periods are uneven or adoption falls between them."""
        changes = self._changes(rollout, np.ones(len(rollout.unit), bool))
        return np.unique(rollout.event_time[changes.base[changes.is_own]])

    def effects(self, panel: Panel, targets: Targets) -> Effects:
        return _CellAverages(self._changes(panel.rollout, panel.weights > 0), panel, targets)

    def _changes(self, rollout: Rollout, is_present: Bools) -> _Changes:
        """In the cells that have units of both kinds."""
        periods = rollout.calendar.periods
        is_observed = np.bincount(rollout.period, minlength=len(periods)) > 0
        can_compare = np.isinf(rollout.adopted) if self.never_treated_only else ~rollout.is_treated
        are_earlier = is_observed & (rollout.calendar.event_times(periods, rollout.cohorts[:, None]) < 0)
        by_cohort = []
        for position, cohort in enumerate(rollout.cohorts):
            base_period = np.flatnonzero(are_earlier[position]).max(initial=-1)
            is_own = rollout.adopted == cohort
            takes_part = is_present & (is_own | can_compare)
            in_base = rollout.period == base_period
            bases = np.flatnonzero(takes_part & in_base)
            base_of_unit = np.full(len(rollout.unit_labels), -1)
            base_of_unit[rollout.unit[bases]] = bases
            base = base_of_unit[rollout.unit]
            now = np.flatnonzero(takes_part & ~in_base & (base >= 0))
            by_cohort.append(_Changes(now, base[now], position * len(periods) + rollout.period[now], is_own[now]))
        changes = _Changes(*map(np.concatenate, zip(*by_cohort, strict=True)))
        own_counts = np.bincount(changes.cell, changes.is_own)
        has_both = (own_counts > 0) & (own_counts < np.bincount(changes.cell))
        return changes.where(has_both[changes.cell])


class _CellAverages(Effects):
    def __init__(self, changes: _Changes, panel: Panel, targets: Targets) -> None:
        from scipy.sparse import csr_array

        target_of_cell = np.full(changes.cell.max(initial=0) + 1, NO_TARGET)
        target_of_cell[changes.cell[changes.is_own]] = targets.of_groups(panel.rollout)[changes.now[changes.is_own]]
        is_used = target_of_cell != NO_TARGET
        changes = changes.where(is_used[changes.cell])
        self.changes = changes._replace(cell=(np.cumsum(is_used) - 1)[changes.cell])
        self.target_of_cell = target_of_cell[is_used]
        self.outcomes = panel.outcomes
        now, base, cell, is_own = self.changes
        cell_count = len(self.target_of_cell)

        # Each cell has two sides, the comparison units and then its own, and each side's shares sum to one.
        side = 2 * cell + is_own
        shares, side_totals = shares_within(panel.weights[base], side, 2 * cell_count)
        cell_shares, totals = shares_within(side_totals[1::2], self.target_of_cell, len(targets))
        self.a = np.where(is_own, shares, -shares) * cell_shares[cell]

        def on_changes(weights: Floats, rows: Ints, row_count: int) -> Any:
            """`(rows, groups)`: gives weighted sums of Δ."""
            entries = (np.concatenate([weights, -weights]), (np.tile(rows, 2), np.concatenate([now, base])))
            return csr_array(entries, (row_count, len(panel.outcomes)))

        self.comparison_means = (on_changes(shares, side, 2 * cell_count) @ panel.outcomes)[0::2]
        self.v_transposed = on_changes(self.a, self.target_of_cell[cell], len(targets))
        self.values = self.v_transposed @ panel.outcomes
        self.values[totals == 0] = np.nan

    def _v(self, block: slice) -> Floats:
        return self.v_transposed[block].toarray().T

    def influences(self, cluster_of_group: Ints) -> Floats:
        """Both groups of a change must be in one cluster, so that Σ a·Δ is the cluster's Σ v·q."""
        influences = weighted_cluster_sums(self._v, len(self.values), self.outcomes, cluster_of_group)
        now, _, cell, is_own = self.changes
        cluster = cluster_of_group[now]
        shape = (len(influences), len(self.target_of_cell))
        net_shares = sums_by_pair(self.a, cluster, cell, shape)
        own_shares = sums_by_pair(self.a[is_own], cluster[is_own], cell[is_own], shape)
        for target, value in enumerate(self.values):
            cells = np.flatnonzero(self.target_of_cell == target)
            influences[:, target] -= net_shares[:, cells] @ self.comparison_means[cells]
            influences[:, target] -= np.outer(own_shares[:, cells].sum(axis=1), value)
        return influences

    def influence_weights(self) -> tuple[Any, Floats]:
        return self.v_transposed.T, np.eye(len(self.values))
