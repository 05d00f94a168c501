"""Callaway and Sant'Anna (2021), without covariates.

A cell is a cohort in one period. With Δ a unit's change since the cohort's base, its last period before adoption,

    ATT(cohort, period) = mean Δ of the cohort − mean Δ of the comparison units

over the units seen at both dates, at their weights in the base period. A target averages its cells by the weight of
their cohort's units. Those weights are estimates too, so with a a unit's share of the target, its influence is

    in the cohort:  a(Δ − mean Δ of the comparison units − estimate)
    compared:      −a(Δ − mean Δ of the comparison units)
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import IdentificationError, OptionError, listing
from gqr.estimators.did.comparisons import (
    Effects,
    StaggeredPanel,
    shares_within,
    sums_by_pair,
    weighted_cluster_sums,
)
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.second_stage import LinearMethod
from gqr.estimators.did.targets import NO_TARGET, Targets, event_level
from gqr.formula.columns import EVENT, Column
from gqr.formula.spec import Spec
from gqr.stage2.clusters import Clusters, is_nested
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect


class _Changes(NamedTuple):
    """One for each unit in each cell."""

    now: Ints  # its group in the cell's period
    base: Ints  # its group in the base period
    cell: Ints
    is_own: Bools  # it is of the cell's cohort

    def where(self, is_kept: Bools) -> "_Changes":
        return _Changes(*(values[is_kept] for values in self))


class CallawaySantAnna(LinearMethod):
    takes_leads = False

    @abstractmethod
    def _can_compare(self, rollout: Rollout) -> Bools:
        """The groups that may serve as comparisons."""

    @classmethod
    def check(cls, spec: Spec) -> None:
        if spec.group_level:
            raise cls._takes_no("group-level terms")

    @classmethod
    def of(cls, rollout: Rollout, effects: tuple[AbsorbedEffect, ...], controls: Mapping[Column, Floats]) -> Self:
        if controls:
            raise cls._takes_no(f"{listing(controls)}, which is constant within groups")
        for effect in effects:
            cancels = is_nested(rollout.unit, effect.codes) or is_nested(rollout.period, effect.codes)
            if effect.slopes or not cancels:
                raise cls._takes_no(f"fe({effect.name})")
        return cls()

    @classmethod
    def _takes_no(cls, what: str) -> OptionError:
        return OptionError(
            f'method="{cls.method}" compares plain changes, so it cannot control for {what}. Use method="imputation".'
        )

    def check_clusters(self, rollout: Rollout, clusters: Clusters) -> None:
        for way in clusters.clusterings[:2]:
            if not is_nested(rollout.unit, way.codes):
                raise OptionError(
                    "Callaway and Sant'Anna's estimator takes each unit's changes over time, so a cluster must hold "
                    f"whole units, and {listing(way.labels)} varies within {rollout.columns.unit}. Cluster on the unit "
                    'or on something coarser, or use method="imputation".'
                )

    def has_effect(self, rollout: Rollout) -> Bools:
        changes = self._changes(rollout, np.ones(len(rollout.unit), bool))
        has_effect = np.zeros(len(rollout.unit), bool)
        has_effect[changes.now[changes.is_own]] = True
        return has_effect

    def targets(self, rollout: Rollout, by: str, leads: int) -> tuple[Targets, ...]:
        return (Targets.of(by, rollout, self.has_effect(rollout)),)

    def references(self, rollout: Rollout) -> dict[str, list[str]]:
        """The bases' event times: one, unless periods are uneven or adoption falls between them."""
        changes = self._changes(rollout, np.ones(len(rollout.unit), bool))
        base_times = np.unique(rollout.event_time[changes.base[changes.is_own]])
        return {EVENT: [event_level(time) for time in base_times]}

    def effects(self, panel: StaggeredPanel, targets: Targets) -> Effects:
        return _CellAverages(self._changes(panel.rollout, panel.weights > 0), panel, targets)

    def _changes(self, rollout: Rollout, is_present: Bools) -> _Changes:
        """In the cells that have units of both kinds."""
        periods = rollout.calendar.periods
        is_observed = np.bincount(rollout.period, minlength=len(periods)) > 0
        can_compare = self._can_compare(rollout)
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


class NotYetTreated(CallawaySantAnna):
    method = "not_yet"
    name = "CS, not yet"
    title = "Callaway-Sant'Anna, against units not yet treated"
    needs = "its unit's last period before adoption, and another unit that is untreated at both dates"

    def _can_compare(self, rollout: Rollout) -> Bools:
        return ~rollout.is_treated


class NeverTreated(CallawaySantAnna):
    method = "never"
    name = "CS, never"
    title = "Callaway-Sant'Anna, against units never treated"
    needs = "its unit's last period before adoption, and a unit that is never treated and is seen at both dates"

    @classmethod
    def of(cls, rollout: Rollout, effects: tuple[AbsorbedEffect, ...], controls: Mapping[Column, Floats]) -> Self:
        if np.isfinite(rollout.adopted).all():
            raise IdentificationError(
                'method="never" needs units that are never treated, and every unit adopts. Use "not_yet" or '
                '"imputation", which compare with later adopters.'
            )
        return super().of(rollout, effects, controls)

    def _can_compare(self, rollout: Rollout) -> Bools:
        return np.isinf(rollout.adopted)


class _CellAverages(Effects):
    def __init__(self, changes: _Changes, panel: StaggeredPanel, targets: Targets) -> None:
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
