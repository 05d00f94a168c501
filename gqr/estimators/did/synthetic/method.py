"""What the two synthetic methods share: the samples that they take, and errors from placebos.

An estimate's error is taken to be like the placebos' estimates, whose true effects are zero. That holds if the treated
units are as noisy as the donors, and as easy to imitate. Where their gaps before adoption are larger than the
placebos', small_sample="auto" widens the errors in proportion. That step is gqr's own.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from gqr import limits
from gqr.arrays import Bools, Floats, Ints
from gqr.errors import IdentificationError, OptionError, listing
from gqr.estimators.did.comparisons import DidMethod, StaggeredProblem
from gqr.estimators.did.rollout import Rollout, rollout_of
from gqr.estimators.did.second_stage import DRAWS_AT_ONCE, TradedDates
from gqr.estimators.did.synthetic.design import BalancedPanel, Cohort
from gqr.estimators.did.synthetic.study import SyntheticControl, SyntheticStudy
from gqr.estimators.did.synthetic.weights import fit_in_words, weights_in_words
from gqr.estimators.did.targets import LEADS, Targets
from gqr.expressions.variables import label
from gqr.formula.columns import Column
from gqr.inference.resampling.draws import Draws
from gqr.stage1.summaries import Summaries
from gqr.stage2.clusters import Clusters, is_nested
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect
from gqr.stage2.group_effect import EffectPoint
from gqr.stage2.placebos import Placebos
from gqr.stage2.reassignment import TValues
from gqr.stage2.rounding import Rounding, typical_spread
from gqr.stage2.solution import Solution


class SyntheticMethod(DidMethod):
    earlier_periods: ClassVar[int]  # that a cohort needs

    takes_leads = False
    has_placebo_errors = True
    takes_no_controls = (
        'method="{method}" matches units on their earlier quantiles alone, so it cannot control for {what}. Leave that '
        'out, or use method="imputation".'
    )

    @abstractmethod
    def control(self, outcomes: Floats, matched: Floats, cohort: Cohort, donors: Ints) -> SyntheticControl:
        """`outcomes` and `matched` are `(quantiles, periods, units)`; the second holds the values of `matched_on`."""

    def matched_on(self, summaries: Summaries, point: EffectPoint) -> Floats:
        """`(groups, any)`: what the weights are chosen from."""
        return point.effects(summaries)

    @classmethod
    def of(cls, rollout: Rollout, effects: tuple[AbsorbedEffect, ...], controls: Mapping[Column, Floats]) -> Self:
        for effect in effects:
            if effect.slopes or effect.name not in (rollout.columns.unit, rollout.columns.time):
                cls.check_control(f"fe({effect.name})")
        return cls()

    @classmethod
    def partly_treated(cls, rollout: Rollout) -> Bools:
        """The whole period, which keeps the panel balanced. That must not take other units' effects with it."""
        is_partly, columns = rollout.is_partly_treated, rollout.columns
        is_lost = np.isin(rollout.time, rollout.time[is_partly])
        has_effect = rollout.is_treated & ~is_partly & ~cls._adopts_too_early(rollout)
        if len(shared := np.unique(rollout.time[is_lost & has_effect])):
            units = np.unique(rollout.unit[is_partly & np.isin(rollout.time, shared)])
            names = listing(map(label, rollout.unit_labels.take(units).tolist()))
            periods = listing(map(rollout.calendar.name, shared))
            raise IdentificationError(
                f'method="{cls.method}" needs every {columns.unit} in every {columns.time}, so it would leave out '
                f"{periods} for all, since {columns.unit} = {names} adopts in the course of it. But other units have "
                f"effects then. Date each adoption at the start of a period, or leave {periods} out of the data, or "
                "fit each cohort on its own with the units that are never treated."
            )
        return is_lost

    def check_clusters(self, rollout: Rollout, clusters: Clusters) -> None:
        ways = clusters.clusterings
        if len(ways) > 1 or not (is_nested(rollout.unit, ways[0].codes) and is_nested(ways[0].codes, rollout.unit)):
            raise OptionError(
                f'method="{self.method}" takes its errors from placebos, which treat each {rollout.columns.unit} as '
                "independent. Leave out cluster=. If the policy is set for larger areas, make those the unit=."
            )

    def has_effect(self, rollout: Rollout) -> Bools:
        return rollout.is_treated & ~self.unusable(rollout)

    def unusable(self, rollout: Rollout) -> Bools:
        """All the groups of a unit that adopts too early, since it cannot be a donor either."""
        return self._adopts_too_early(rollout)

    @classmethod
    def _adopts_too_early(cls, rollout: Rollout) -> Bools:
        periods = np.unique(rollout.time)[: cls.earlier_periods]
        return rollout.calendar.event_times(periods[-1:], rollout.adopted) >= 0

    def targets(self, rollout: Rollout, by: str, leads: int) -> tuple[Targets, ...]:
        if by == LEADS:
            raise IdentificationError("The weights are chosen to close the earlier gaps, which plot_synthetic() shows.")
        return (Targets.of(by, rollout, rollout.is_treated),)

    def study(self, summaries: Summaries, point: EffectPoint, draws: Draws) -> SyntheticStudy:
        panel = BalancedPanel.of(rollout_of(summaries), self.method)
        outcomes = panel.by_unit(point.effects(summaries))
        limits.check_memory(
            2.0 * draws.count * len(panel.assignment.cohorts) * outcomes[:, :, 0].size,
            f"Keeping {draws.count:,} placebos",
            "Ask for fewer draws, or fewer quantiles.",
        )
        control = partial(self.control, outcomes, panel.by_unit(self.matched_on(summaries, point)))
        return SyntheticStudy(panel=panel, quantiles=summaries.quantiles, control=control, draws=draws)

    def solve(self, problem: StaggeredProblem, **fields: Any) -> Solution:
        summaries, outcomes = problem.summaries, problem.panel.outcomes
        (targets,) = problem.targets
        study = self.study(summaries, problem.point, problem.inference.draws)
        shares = study.panel.shares(targets)
        group_count = len(outcomes)
        of_typical_group = np.full((group_count, 1), group_count**-0.5)
        rounding = Rounding.of(outcomes, typical_spread(summaries)).in_sums(of_typical_group, np.arange(group_count))
        misfit = study.misfit(rounding[0])
        widening = max(misfit.ratio, 1.0) if misfit and problem.inference.small_sample == "auto" else 1.0
        placebos = Placebos(
            values=widening * study.placebo_gaps.effects(shares),
            rounding=rounding,
            donor_count=len(study.panel.assignment.donors),
            design=study.design,
        )
        notes = (*fields.pop("notes"), weights_in_words(study), *fit_in_words(misfit, widening))
        solution = Solution(
            terms=targets.terms,
            values=study.gaps.effects(shares),
            clusters=problem.clusters,
            influences=(),
            placebos=placebos,
            observations=group_count,
            counts_parameters=False,
            reassignment=_SyntheticTrades(problem.panel.rollout, summaries.groups, study, targets, rounding),
            variance_formula=f"{len(placebos.values):,} placebos"
            + (f", widened {widening:.2f} times for the fit before adoption" if widening > 1 else ""),
            notes=notes,
            **fields,
        )

        def adds_nothing(changes: Floats) -> Floats:
            """The placebos are made from the same first stage, so they carry its error already."""
            return np.zeros((*solution.values.shape, changes.shape[1]))

        return solution.with_first_stage_error(summaries, problem.point.vector, respond=adds_nothing)


@dataclass(frozen=True)
class _SyntheticTrades(TradedDates):
    """As in Abadie, Diamond and Hainmueller (2010), an effect is measured against the gaps before adoption.

    So a noisy unit is no likelier than a quiet one to stand out.
    """

    study: SyntheticStudy
    targets: Targets
    rounding: Floats  # (1, quantiles) below which no gap counts as smaller

    def t_values(self, variable: str, terms: Sequence[Column]) -> TValues:
        panel = self.study.panel
        names = [term.name for term in self.targets.terms]
        shares = panel.shares(self.targets)[[names.index(term.name) for term in terms]]

        def ratios(donors: Ints) -> Floats:
            traded = replace(panel, rollout=replace(self.rollout, adopted=self.rollout.adopted[donors]))
            gaps = self.study.gaps_under(traded.assignment)
            sizes = np.maximum(gaps.earlier_sizes, self.rounding)
            return gaps.effects(shares) / np.where(sizes > 0, sizes, np.nan)

        return TValues(lambda donors: np.array([ratios(draw) for draw in donors]), DRAWS_AT_ONCE)
