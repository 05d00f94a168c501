"""Difference-in-differences under staggered adoption, on each group's quantile.

Step 1 fits the quantile u in each unit i and period t, and keeps its value q_it(u) at one common point, as CLP do.
Step 2 assumes parallel trends in that quantile. Without the treatment,

    q_it(u) = α_i(u) + λ_t(u) + x_it'β(u) + ε_it(u)

A treated group's effect is its q_it(u) less that, and only untreated groups say what it would have been:

    Borusyak, Jaravel and Spiess (2024)    fit α, λ and β on all untreated groups, and impute
    Callaway and Sant'Anna (2021)          compare changes since the last period before adoption, with no x

The effects are then averaged over all treated groups, or by event time, cohort or cell, with no negative weight.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gqr import options
from gqr.arrays import Bools
from gqr.errors import (
    FormulaError,
    GqrWarning,
    IdentificationError,
    OptionError,
    SampleWarning,
    SpecificationWarning,
    counted,
    listing,
)
from gqr.estimators.did.callaway_santanna import CallawaySantAnna
from gqr.estimators.did.comparisons import Comparisons, Panel
from gqr.estimators.did.imputation import Imputation, UntreatedModel
from gqr.estimators.did.rollout import Rollout
from gqr.estimators.did.second_stage import StaggeredStage
from gqr.estimators.did.targets import LEADS, Targets, event_level
from gqr.fitting.estimator import GroupEffectEstimator
from gqr.fitting.shared_options import read_one_column
from gqr.formula.columns import AGGREGATIONS, EVENT
from gqr.formula.spec import Spec
from gqr.stage1.summaries import Quantile, Summaries
from gqr.stage2.carry_slopes import carry_slopes
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import Clusters, is_nested
from gqr.stage2.fixed_effects.absorb import absorbed_effects
from gqr.stage2.group_effect import GroupEffect, Point, usable_groups
from gqr.stage2.solution import Solution

NO_COMPARISON = "treated, with no untreated comparison"


class _Method(NamedTuple):
    name: str
    title: str
    needs: str  # what a treated group needs for a comparison


METHODS = {
    "imputation": _Method(
        "Imputation",
        "imputation (Borusyak-Jaravel-Spiess)",
        "untreated groups in its unit, its period and each level of fe(), and no control may stand for the treatment",
    ),
    "not_yet": _Method(
        "CS, not yet",
        "Callaway-Sant'Anna, against units not yet treated",
        "its unit's last period before adoption, and another unit that is untreated at both dates",
    ),
    "never": _Method(
        "CS, never",
        "Callaway-Sant'Anna, against units never treated",
        "its unit's last period before adoption, and a unit that is never treated and is seen at both dates",
    ),
}


@dataclass(frozen=True, kw_only=True)
class Did(GroupEffectEstimator):
    method: str
    by: str
    leads: int
    point: Point | None = None  # once it is found, other aggregations need nothing of the formula's context

    default_group_weights = "size"

    @classmethod
    def read(cls, *, method: Any, by: Any, leads: Any, at: Any, group_weights: Any) -> Self:
        estimator = cls(
            method=options.read_choice(method, "method", METHODS),
            by=options.read_choice(by, "by", AGGREGATIONS),
            leads=options.read_count(leads, "leads", least=0),
            effect=GroupEffect(at=at),
            group_weights=read_one_column(group_weights, "group_weights"),
        )
        if estimator.leads and not estimator.imputes:
            raise OptionError(
                f'method="{method}" takes no leads=: every earlier period gives a placebo term, under by="event".'
            )
        return estimator

    @property
    def name(self) -> str:
        return METHODS[self.method].name

    @property
    def imputes(self) -> bool:
        return self.method == "imputation"

    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        groups = summaries.groups
        point = self.point or self.effect.point(summaries)
        q = summaries.effects(point.vector)
        rollout = rollout_of(summaries)
        comparisons = self._comparisons(summaries)
        if isinstance(comparisons, CallawaySantAnna):
            _require_whole_units(rollout, clusters)
            targets = [Targets.of(self.by, rollout, comparisons.has_effect(rollout))]
            references = {EVENT: [event_level(time) for time in comparisons.base_event_times(rollout)]}
        else:
            effects, leads = [Targets.of(self.by, rollout, rollout.is_treated)], self._leads(rollout)
            # An event study runs in the order of time. Otherwise the effects, which the reader came for, stand first.
            targets = leads + effects if self.by == EVENT else effects + leads
            references = {}
        stage = StaggeredStage(
            comparisons=comparisons,
            panel=Panel(rollout=rollout, outcomes=q, weights=self.weights(groups), all_are_compared=True),
            targets=tuple(targets),
            clusters=clusters,
        )
        solution = stage.solve(
            groups,
            title=f"Staggered difference-in-differences: {METHODS[self.method].title}",
            cells=Cells.of(summaries.quantiles),
            absorbed=absorbed_effects(groups, summaries.request.spec.absorbed),
            references=references,
            group_weights=self.weighting,
            point=point.text,
            notes=(*point.notes, *_notes(rollout, comparisons)),
        )
        return carry_slopes(solution, summaries, point.vector)

    def untreated_groups(self, summaries: Summaries) -> Bools:
        return ~rollout_of(summaries).is_treated

    def for_population(self) -> Self:
        return replace(self, by=EVENT, leads=0)

    def _comparisons(self, summaries: Summaries) -> Comparisons:
        by_column = zip(summaries.columns, summaries.means.T, strict=True)
        controls = {column: means for column, means in by_column if not summaries.is_micro(column)}
        effects = absorbed_effects(summaries.groups, summaries.request.spec.absorbed)
        if self.imputes:
            return Imputation(UntreatedModel.of(effects, controls))
        if controls:
            raise self._takes_no(f"{listing(controls)}, which is constant within groups")
        rollout = rollout_of(summaries)
        for effect in effects:
            cancels = is_nested(rollout.unit, effect.codes) or is_nested(rollout.period, effect.codes)
            if effect.slopes or not cancels:
                raise self._takes_no(f"fe({effect.name})")
        return CallawaySantAnna(never_treated_only=self.method == "never")

    def _leads(self, rollout: Rollout) -> list[Targets]:
        """The last event times before adoption, if any are asked for."""
        if not self.leads:
            return []
        earlier = Targets.of(LEADS, rollout, ~rollout.is_treated)
        if self.leads >= len(earlier):
            raise IdentificationError(
                f"leads={self.leads} is too many: units are seen at most {counted(len(earlier), 'period')} before "
                "adoption, and the leads need an earlier one to be measured from."
            )
        return [earlier.only(earlier.terms[-self.leads :])]

    def check(self, spec: Spec, quantiles: tuple[Quantile, ...]) -> None:
        if spec.endogenous:
            raise FormulaError("gqr.did takes no instruments. Leave out the formula's third part.")
        super().check(spec, quantiles)
        if spec.group_level and not self.imputes:
            raise self._takes_no("group-level terms")

    def _takes_no(self, what: str) -> OptionError:
        return OptionError(
            f'method="{self.method}" compares plain changes, so it cannot control for {what}. Use method="imputation".'
        )

    def usable_groups(self, summaries: Summaries) -> Summaries:
        """Without the groups that have no quantile at the point, and the treated ones that have no comparison."""
        while True:  # Each kind of loss can cause the other.
            summaries = usable_groups(summaries, self.effect)
            rollout = rollout_of(summaries)
            rollout.require_both_kinds()
            if self.method == "never" and np.isfinite(rollout.adopted).all():
                raise IdentificationError(
                    'method="never" needs units that are never treated, and every unit adopts. Use "not_yet" or '
                    '"imputation", which compare with later adopters.'
                )
            lacks_comparison = rollout.is_treated & ~self._comparisons(summaries).has_effect(rollout)
            if not lacks_comparison.any():
                return summaries
            if lacks_comparison.sum() == rollout.is_treated.sum():
                raise IdentificationError(
                    f"No treated group has untreated groups to compare with. Each needs {METHODS[self.method].needs}."
                )
            summaries = summaries.without(lacks_comparison, NO_COMPARISON)


def rollout_of(summaries: Summaries) -> Rollout:
    assert summaries.request.rollout is not None
    return Rollout.of(summaries.groups, summaries.request.rollout)


def _require_whole_units(rollout: Rollout, clusters: Clusters) -> None:
    for way in clusters.ways[:2]:
        if not is_nested(rollout.unit, way.codes):
            raise OptionError(
                f"Callaway and Sant'Anna's estimator takes each unit's changes over time, so a cluster must hold whole "
                f"units, and {listing(way.labels)} varies within {rollout.columns.unit}. Cluster on the unit or on "
                'something coarser, or use method="imputation".'
            )


def _notes(rollout: Rollout, comparisons: Comparisons) -> Iterator[GqrWarning]:
    if isinstance(comparisons, Imputation) and comparisons.model.collinear:
        collinear = [column for column in comparisons.model.collinear if not column.reference_levels]
        if collinear:
            yield SampleWarning(f"Dropped as collinear with earlier columns or absorbed by fe(): {listing(collinear)}.")
    yield from _date_warnings(rollout)


def _date_warnings(rollout: Rollout) -> Iterator[GqrWarning]:
    calendar, time, adopted = rollout.calendar, rollout.columns.time, rollout.columns.adopted
    if not calendar.names and calendar.periods[0] >= 0:
        for code in rollout.cohorts[rollout.cohorts <= 0]:
            yield SpecificationWarning(
                f"Units whose {adopted} is {code:g} count as treated from the first period. If {code:g} stands for "
                "never, make it missing."
            )
    if calendar.looks_like_packed_dates:
        yield SpecificationWarning(
            f"{time} looks like dates written as one number, such as {calendar.name(calendar.periods[0])}. Event time "
            f"is their plain difference, so it skips ahead at each new year. Make {time} and {adopted} dates, or "
            "counts of periods."
        )
    if calendar.has_partly_treated_periods:
        yield SpecificationWarning(
            f"Some units adopt in the course of a period, and count as treated only from the next. That partly treated "
            f"period then serves as an untreated one, which hides some of the effect. Set {adopted} to the start of "
            "the first period that should count as treated."
        )
