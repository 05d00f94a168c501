"""Methods that compare changes since a base period: Callaway and Sant'Anna's, and those for doses.

A cell is a cohort in one period. With Δ a unit's change since the cohort's base, its last period before adoption,

    effect(cohort, period) = mean Δ of the cohort − mean Δ of the comparison units

over the units seen at both dates, at their weights in the base period. A target averages its cells by the weight of
their cohort's units. Those weights are estimates too, so with a a unit's weight in the target, its influence is

    in the cohort:  a(Δ − mean Δ of the comparison units − estimate)
    compared:      −a(Δ − mean Δ of the comparison units)
"""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import OptionError, listing
from gqr.estimators.did.comparisons import Effects, StaggeredPanel, sums_by_pair
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.second_stage import LinearMethod
from gqr.estimators.did.targets import NO_TARGET, Targets, event_level
from gqr.formula.columns import EVENT
from gqr.stage2.clusters import Clusters, is_nested
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.sparse_weights import sparse_cross_sums


class Changes(NamedTuple):
    """One for each unit in each cell."""

    now: Ints  # its group in the cell's period
    base: Ints  # its group in the base period
    cell: Ints
    is_own: Bools  # it is of the cell's cohort

    @staticmethod
    def joined(parts: Iterable["Changes"]) -> "Changes":
        return Changes(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, is_kept: Bools) -> "Changes":
        return Changes(*(values[is_kept] for values in self))

    def with_both_sides(self) -> "Changes":
        """In the cells that have units of both kinds."""
        own_counts = np.bincount(self.cell, self.is_own)
        has_both = (own_counts > 0) & (own_counts < np.bincount(self.cell))
        return self.where(has_both[self.cell])


def changes_since_base(rollout: Rollout, is_present: Bools, can_compare: Bools) -> Changes:
    """Cohort by cohort. A cell's number is its cohort's position times the number of periods, plus its period's."""
    periods = rollout.calendar.periods
    is_observed = np.bincount(rollout.period, minlength=len(periods)) > 0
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
        by_cohort.append(Changes(now, base[now], position * len(periods) + rollout.period[now], is_own[now]))
    return Changes.joined(by_cohort).with_both_sides()


class ChangeMethod(LinearMethod):
    takes_leads = False

    @abstractmethod
    def changes(self, rollout: Rollout, is_present: Bools) -> Changes:
        """Those that it compares, among the groups that are present."""

    @staticmethod
    def effect_that_stays(rollout: Rollout, effects: tuple[AbsorbedEffect, ...]) -> AbsorbedEffect | None:
        """One of fe() that does not cancel when changes are compared."""
        for effect in effects:
            if effect.slopes or not (is_nested(rollout.unit, effect.codes) or is_nested(rollout.period, effect.codes)):
                return effect
        return None

    def check_clusters(self, rollout: Rollout, clusters: Clusters) -> None:
        for way in clusters.clusterings[:2]:
            if not is_nested(rollout.unit, way.codes):
                other = "" if rollout.columns.is_dose else ', or use method="imputation"'
                raise OptionError(
                    "This method takes each unit's changes over time, so a cluster must hold whole units, and "
                    f"{listing(way.labels)} varies within {rollout.columns.unit}. Cluster on the unit or on something "
                    f"coarser{other}."
                )

    def has_effect(self, rollout: Rollout) -> Bools:
        changes = self.changes(rollout, np.ones(len(rollout.unit), bool))
        has_effect = np.zeros(len(rollout.unit), bool)
        has_effect[changes.now[changes.is_own]] = True
        return has_effect

    def targets(self, rollout: Rollout, by: str, leads: int) -> tuple[Targets, ...]:
        return (Targets.of(by, rollout, self.has_effect(rollout)),)

    def references(self, rollout: Rollout) -> dict[str, list[str]]:
        """The bases' event times: one, unless periods are uneven or adoption falls between them."""
        changes = self.changes(rollout, np.ones(len(rollout.unit), bool))
        base_times = np.unique(rollout.event_time[changes.base[changes.is_own]])
        return {EVENT: [event_level(time) for time in base_times]}


class ChangeAverages(Effects):
    """Each target is Σ w·sign·gap / Σ w·size over its cohorts' groups. Signs and sizes are `(groups,)`, or else one."""

    def __init__(
        self,
        changes: Changes,
        panel: StaggeredPanel,
        targets: Targets,
        signs: Floats | None = None,
        sizes: Floats | None = None,
    ) -> None:
        target_of_cell = np.full(changes.cell.max(initial=0) + 1, NO_TARGET)
        target_of_cell[changes.cell[changes.is_own]] = targets.of_groups(panel.rollout)[changes.now[changes.is_own]]
        is_used = target_of_cell != NO_TARGET
        changes = changes.where(is_used[changes.cell])
        self.changes = changes._replace(cell=(np.cumsum(is_used) - 1)[changes.cell])
        self.target_of_cell = target_of_cell[is_used]
        self.panel = panel
        now, base, cell, is_own = self.changes
        target = self.target_of_cell[cell]

        own_weights = np.where(is_own, panel.weights[base], 0.0)
        sized = own_weights if sizes is None else own_weights * sizes[now]
        totals = np.bincount(target, sized, minlength=len(targets))
        divisors = np.where(totals > 0, totals, np.inf)[target]
        self.own_shares = sized / divisors  # of the target's denominator
        own_a = (own_weights if signs is None else own_weights * signs[now]) / divisors
        self.cell_weights = np.bincount(cell, own_a, minlength=len(self.target_of_cell))
        self.comparison_shares = self._comparison_shares()
        self.a = own_a - self.cell_weights[cell] * self.comparison_shares

        self.v_transposed = self._on_changes(self.a, target, len(targets))
        self.values = self.v_transposed @ panel.outcomes
        self.values[totals == 0] = np.nan

    def _comparison_shares(self) -> Floats:
        """`(changes,)`: zero for a cohort's own units, and summing to one in each cell."""
        _, base, cell, is_own = self.changes
        weights = np.where(is_own, 0.0, self.panel.weights[base])
        return weights / np.bincount(cell, weights)[cell]

    def _on_changes(self, weights: Floats, rows: Ints, row_count: int) -> Any:
        """`(rows, groups)`: gives weighted sums of Δ."""
        from scipy.sparse import csr_array

        groups = np.concatenate([self.changes.now, self.changes.base])
        entries = (np.concatenate([weights, -weights]), (np.tile(rows, 2), groups))
        return csr_array(entries, (row_count, len(self.panel.outcomes)))

    def influences(self, cluster_of_group: Ints) -> Floats:
        """Both groups of a change must be in one cluster, so that Σ a·Δ is the cluster's Σ v·q."""
        outcomes = self.panel.outcomes
        influences = sparse_cross_sums(self.v_transposed.T, outcomes, cluster_of_group)
        now, _, cell, _ = self.changes
        cluster = cluster_of_group[now]
        shape = (len(influences), len(self.target_of_cell))
        comparison_means = self._on_changes(self.comparison_shares, cell, shape[1]) @ outcomes
        net_shares = sums_by_pair(self.a, cluster, cell, shape)
        own_shares = sums_by_pair(self.own_shares, cluster, cell, shape)
        for target, value in enumerate(self.values):
            cells = np.flatnonzero(self.target_of_cell == target)
            influences[:, target] -= net_shares[:, cells] @ comparison_means[cells]
            influences[:, target] -= np.outer(own_shares[:, cells].sum(axis=1), value)
        return influences

    def influence_weights(self) -> tuple[Any, Floats]:
        return self.v_transposed.T, np.eye(len(self.values))
