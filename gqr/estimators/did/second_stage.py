"""A roll-out's second stage: solved once, again under other weights, and again under other adoption dates."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gqr import limits
from gqr.arrays import Bools, Floats, Ints
from gqr.errors import IdentificationError, NotApplicableError, listing
from gqr.estimators.did.comparisons import DidMethod, Effects, StaggeredPanel, StaggeredProblem
from gqr.estimators.did.leave_out import RefitWeights, StaggeredJackknife
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.targets import LEADS, Targets
from gqr.formula.columns import Column
from gqr.sample.groups import Groups
from gqr.stage2.clusters import CANCELLED, Clusters, is_nested
from gqr.stage2.linear.linear_form import LinearForm
from gqr.stage2.reassignment import Reassignment, TValues
from gqr.stage2.rounding import Rounding, typical_spread
from gqr.stage2.shifted_t import shift_sums
from gqr.stage2.solution import Solution

DRAWS_AT_ONCE = 20


class LinearMethod(DidMethod):
    """One whose estimates are sums of the groups' quantiles, with weights that do not depend on those."""

    @abstractmethod
    def effects(self, panel: StaggeredPanel, targets: Targets) -> Effects: ...

    def solve(self, problem: StaggeredProblem, **fields: Any) -> Solution:
        summaries = problem.summaries
        stage = StaggeredStage(
            comparisons=self, panel=problem.panel, targets=problem.targets, clusters=problem.clusters
        )
        solution = stage.solve(summaries.groups, typical_spread(summaries), **fields)
        return solution.with_first_stage_error(summaries, problem.point.vector, borrowed=problem.point.borrowed)


@dataclass(frozen=True, kw_only=True)
class StaggeredStage:
    comparisons: LinearMethod
    panel: StaggeredPanel
    targets: tuple[Targets, ...]
    clusters: Clusters

    @property
    def terms(self) -> tuple[Column, ...]:
        return tuple(term for targets in self.targets for term in targets.terms)

    def solve(self, groups: Groups, within_spread: float, **fields: Any) -> Solution:
        """`fields` gives the cells and the description."""
        outcomes = self.panel.outcomes
        self._check_memory()
        # The constant is in every model. Without it, a quantile that never moves gives exact zeros.
        stage = replace(self, panel=self.panel._replace(outcomes=outcomes - outcomes[0]))
        parts = stage.effects(stage.panel)
        influences = tuple(_influences(parts, way.codes) for way in self.clusters.clusterings)
        form = _linear_form(parts, outcomes, within_spread)
        return Solution(
            terms=self.terms,
            values=np.vstack([part.values for part in parts]),
            clusters=self.clusters,
            influences=influences,
            leave_out=StaggeredJackknife(stage.without, stage.panel, form, self.clusters, influences),
            observations=len(outcomes),
            counts_parameters=False,
            refit=stage.refit,
            reassignment=_LinearTrades(stage.panel.rollout, groups, stage),
            linear_forms=(form,),
            are_blind_to_shocks=stage.are_blind_to_shocks,
            **fields,
        )

    def effects(self, panel: StaggeredPanel) -> list[Effects]:
        return [self.comparisons.effects(panel, targets) for targets in self.targets]

    def refit(self, multipliers: Floats) -> Floats:
        panel = self.panel._replace(weights=self.panel.weights * multipliers, all_are_compared=bool(multipliers.all()))
        values = np.vstack([part.values for part in self.effects(panel)])
        if lost := [term for term, row in zip(self.terms, values, strict=True) if np.isnan(row).any()]:
            raise IdentificationError(f"No treated group with a comparison is left for {listing(lost, 3)}.")
        return values

    def without(self, is_left_out: Bools) -> RefitWeights:
        panel = self.panel._replace(weights=np.where(is_left_out, 0.0, self.panel.weights), all_are_compared=False)
        parts = self.effects(panel)
        return RefitWeights(*_influence_weights(parts), np.isnan(np.concatenate([part.values[:, 0] for part in parts])))

    def are_blind_to_shocks(self) -> Bools:
        """With one unit on each side the influences cancel, but for a trace of uneven weights. So try it without."""
        group_count = len(self.panel.weights)
        shocks = np.random.default_rng(0).normal(size=(group_count, 2))
        parts = self.effects(self.panel._replace(outcomes=shocks, weights=np.ones(group_count)))
        seen = [np.linalg.norm(_influences(parts, way.codes), axis=(0, 2)) for way in self.clusters.clusterings]
        sizes = np.linalg.norm(np.vstack([part.values for part in parts]), axis=1)
        return np.max(seen, axis=0) <= CANCELLED * sizes

    def _check_memory(self) -> None:
        """Some errors take the groups' weights and their squares, and inference copies the influences."""
        group_count, quantile_count = self.panel.outcomes.shape
        cluster_count = sum(way.count for way in self.clusters.clusterings)
        limits.check_memory(
            2.0 * len(self.terms) * (group_count + cluster_count * quantile_count),
            f"{len(self.terms):,} effects in {group_count:,} groups",
            "Choose a coarser by=, or fewer quantiles.",
        )


def _influences(parts: Sequence[Effects], cluster_of_group: Ints) -> Floats:
    by_part = [part.influences(cluster_of_group) for part in parts]
    return by_part[0] if len(parts) == 1 else np.concatenate(by_part, axis=1)


def _influence_weights(parts: Sequence[Effects]) -> tuple[Any, Floats]:
    from scipy import linalg, sparse

    bases, mixings = zip(*(part.influence_weights() for part in parts), strict=True)
    if len(parts) == 1:
        return bases[0], mixings[0]
    return sparse.csr_array(sparse.hstack(bases)), linalg.block_diag(*mixings)


def _linear_form(parts: Sequence[Effects], outcomes: Floats, within_spread: float) -> LinearForm:
    from scipy.sparse import csr_array

    basis, mixing = _influence_weights(parts)
    return LinearForm(
        basis=csr_array(basis),
        mixing=mixing,
        group_of_row=np.arange(len(outcomes)),
        sqrt_weights=np.ones(len(outcomes)),
        outcome_rounding=Rounding.of(outcomes, within_spread),
    )


@dataclass(frozen=True)
class TradedDates(Reassignment):
    """Units trade adoption dates, "never" among them; or whole paths of doses, if they share the first."""

    rollout: Rollout
    sample: Groups

    @property
    def groups(self) -> Groups:
        """With the dates as they were read, in which all ways to write "never" are one."""
        rollout = self.rollout
        return replace(self.sample, variables={**self.sample.variables, rollout.columns.adopted: rollout.schedules})

    def variables_of(self, term: Column) -> list[str]:
        return [self.rollout.columns.adopted]

    def other_arms(self, variable: str, terms: Sequence[Column], unit_of_group: Ints) -> dict[str, Bools]:
        if self.rollout.paths is None:
            return {}
        first = self.rollout.paths.first[self.rollout.unit]
        return {f"a first dose of {dose:.7g}": first == dose for dose in np.unique(first)}

    def check_units(self, unit: tuple[str, ...], unit_of_group: Ints) -> None:
        rollout = self.rollout
        cohort = np.unique(rollout.schedules, return_inverse=True)[1]
        if not (is_nested(rollout.unit, unit_of_group) and is_nested(unit_of_group, cohort)):
            own = rollout.columns.unit
            raise NotApplicableError(
                f"Whole units trade adoption dates, and the values of {listing(unit)} are not sets of {own} with one "
                f"date each. Pass unit={own!r}, with strata= if dates were assigned within larger areas."
            )


@dataclass(frozen=True)
class _LinearTrades(TradedDates):
    """Each draw finds anew which groups have a comparison."""

    stage: StaggeredStage

    def t_values(self, variable: str, terms: Sequence[Column]) -> TValues:
        wanted = {term.name for term in terms}
        tested = {term for term in self.stage.terms if term.name in wanted}
        # Leads are fitted together, so one of them needs all.
        needed = [
            targets if targets.by == LEADS else targets.only(tested)
            for targets in self.stage.targets
            if not tested.isdisjoint(targets.terms)
        ]
        # A constant effect adds a multiple of each group's exposure, so that is a further outcome.
        panel = self.stage.panel
        outcomes = np.column_stack([panel.outcomes, panel.rollout.exposure])
        stage = replace(self.stage, targets=tuple(needed), panel=panel._replace(outcomes=outcomes))
        names = [term.name for term in stage.terms]
        rows = [names.index(term.name) for term in terms]
        return TValues(
            lambda donors: np.array([_shift_sums(stage, draw)[rows] for draw in donors]),
            DRAWS_AT_ONCE,
            are_shift_sums=True,
        )


def _shift_sums(stage: StaggeredStage, donors: Ints) -> Floats:
    panel = stage.panel._replace(rollout=stage.panel.rollout.traded(donors), all_are_compared=False)
    try:
        parts = stage.effects(panel)
    except IdentificationError:
        return np.full((len(stage.terms), panel.outcomes.shape[1] - 1, 5), np.nan)
    values = np.vstack([part.values for part in parts])
    influences = _influences(parts, stage.clusters.codes).transpose(1, 2, 0)
    return shift_sums(values[:, :-1], influences[:, :-1], values[:, -1:], influences[:, -1:])
