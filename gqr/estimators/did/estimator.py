"""Difference-in-differences under staggered adoption, on each group's quantile.

Step 1 fits the quantile u in each unit i and period t, and keeps its value q_it(u) at one common point, as CLP do.
Step 2 assumes parallel trends in that quantile. Without the treatment,

    q_it(u) = α_i(u) + λ_t(u) + x_it'β(u) + ε_it(u)

A treated group's effect is its q_it(u) less that, and only untreated groups say what it would have been:

    Borusyak, Jaravel and Spiess (2024)    fit α, λ and β on all untreated groups, and impute
    Callaway and Sant'Anna (2021)          compare changes since the last period before adoption, given x then

The methods in `synthetic` weaken that assumption: they compare each cohort with a mixture of untreated units whose
earlier quantiles were like its own. Those in `doses` take a treatment that changes more than once.

The effects are then averaged over all treated groups, or by event time, cohort or cell, with no negative weight.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Self, TypedDict

from gqr import options
from gqr.arrays import Bools
from gqr.errors import (
    FormulaError,
    IdentificationError,
    NotApplicableError,
    OptionError,
    listing,
)
from gqr.estimators.did.callaway_santanna import NeverTreated, NotYetTreated
from gqr.estimators.did.comparisons import DidMethod, StaggeredPanel, StaggeredProblem
from gqr.estimators.did.doses.method import NeverChanged, NotYetChanged
from gqr.estimators.did.imputation import Imputation
from gqr.estimators.did.rollout import Rollout, rollout_of
from gqr.estimators.did.synthetic.distributional import Distributional
from gqr.estimators.did.synthetic.method import SyntheticMethod
from gqr.estimators.did.synthetic.sdid import SyntheticDifferences
from gqr.estimators.did.synthetic.study import SyntheticStudy
from gqr.fitting.estimator import GroupEffectEstimator
from gqr.fitting.keywords import REQUIRED, Given, Option
from gqr.fitting.settings import Settings
from gqr.fitting.shared_options import AtKeyword
from gqr.formula.columns import AGGREGATIONS, EVENT
from gqr.formula.spec import Spec
from gqr.inference.infer import DEFAULT_DRAWS, DRAWS, InferenceOptions
from gqr.stage1.fitters import Fitter
from gqr.stage1.summaries import Quantile, Summaries
from gqr.stage1.thresholds import are_thresholds
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import Clusters
from gqr.stage2.fixed_effects.absorb import absorbed_effects
from gqr.stage2.group_effect import EffectPoint, GroupEffect, usable_groups
from gqr.stage2.solution import Solution

NO_COMPARISON = "treated, with no untreated comparison"
NO_OVERLAP = "of a treated unit whose controls set it apart from all comparison units"
PARTLY_TREATED = "treated for only part of the period"
DID_METHODS: dict[str, type[DidMethod]] = {
    kind.method: kind for kind in (Imputation, NotYetTreated, NeverTreated, SyntheticDifferences, Distributional)
}
DOSE_METHODS: dict[str, type[DidMethod]] = {kind.method: kind for kind in (NotYetChanged, NeverChanged)}


class RolloutKeywords(TypedDict):
    unit: Annotated[str, Option(REQUIRED, "str", "The column of what adopts the treatment, such as a state.", "column")]
    time: Annotated[str, Option(REQUIRED, "str", "The column of the period: numbers, dates or periods.", "column")]


class DidKeywords(RolloutKeywords, AtKeyword, total=False):
    adopted: Annotated[
        str | None,
        Option(
            None,
            "str",
            "The column of the date from which a unit is treated. For a unit that never is, it is missing, infinite, "
            "after the last period, or 0 where that lies before every period. A period in the course of which a unit "
            "adopts is left out for that unit.",
            flag="column",
        ),
    ]
    dose: Annotated[
        str | None,
        Option(
            None,
            "str",
            "In place of the adoption date, the column of a treatment's level in each period, such as a minimum wage. "
            "From its first change, a unit is compared with those that had the same first dose and still have it, as "
            "in de Chaisemartin and D'Haultfœuille (2024). `ATT` is then the effect of one unit of dose.",
            flag="column",
        ),
    ]
    method: Annotated[
        str | None,
        Option(
            None,
            '"imputation", "not_yet", "never", "synthetic" or "distributional"',
            "How untreated outcomes are predicted: by default imputation, or not_yet with a dose. "
            "The first is Borusyak, Jaravel and Spiess's imputation. The next "
            "two are Callaway and Sant'Anna's comparison with the units that are not yet treated, or with those that "
            "never are. The last two are for few treated units: synthetic difference-in-differences at each quantile, "
            "and distributional synthetic controls. They take no group-level terms, and no dose.",
            flag=tuple(DID_METHODS),
        ),
    ]
    by: Annotated[
        str,
        Option(
            "overall",
            '"overall", "event", "cohort" or "cell"',
            "How effects are averaged. The terms are then `ATT`, `event::2`, `cohort::2005` or `cell::2005,2007`. "
            "`Results.aggregate` gives the others.",
            flag=AGGREGATIONS,
        ),
    ]
    leads: Annotated[
        int, Option(0, "int", "For imputation: how many periods before adoption get a placebo term.", flag="count")
    ]
    draws: Annotated[
        int,
        Option(DRAWS, "int", "For the synthetic methods: the most placebos that the errors rest on.", flag="count"),
    ]
    seed: Annotated[int, Option(0, "int", "The seed that draws the placebos, if more are possible.", flag="count")]


@dataclass(frozen=True, kw_only=True)
class Did(GroupEffectEstimator):
    method: str
    has_dose: bool
    by: str
    leads: int
    inference: InferenceOptions
    point: EffectPoint | None = None  # once it is found, other aggregations need nothing of the formula's context

    keywords = (DidKeywords,)
    default_group_weights = "size"

    @classmethod
    def read(cls, values: Given, settings: Settings) -> Self:
        has_dose = values["dose"] is not None
        default = "not_yet" if has_dose else "imputation"
        method = options.read_choice(default if values["method"] is None else values["method"], "method", DID_METHODS)
        if has_dose and method not in DOSE_METHODS:
            raise OptionError(
                f'method="{method}" is for a treatment that starts once, at the date adopted=. With dose=, leave out '
                'method=, or pass "not_yet" or "never".'
            )
        estimator = cls(
            method=method,
            has_dose=has_dose,
            by=options.read_choice(values["by"], "by", AGGREGATIONS),
            leads=options.read_count(values["leads"], "leads", least=0),
            effect=GroupEffect(at=values["at"]),
            inference=settings.inference,
        )
        if estimator.kind.has_placebo_errors:
            estimator._check_placebo_options(settings)
        elif settings.inference.draws != DEFAULT_DRAWS:
            raise OptionError(
                'draws= and seed= are for the placebos of method="synthetic" and "distributional". For another fit, '
                "call its bootstrap()."
            )
        if estimator.leads and not estimator.kind.takes_leads:
            raise OptionError(
                f'method="{method}" takes no leads=: every earlier period gives a placebo term, under by="event".'
            )
        return estimator

    @property
    def kind(self) -> type[DidMethod]:
        return (DOSE_METHODS if self.has_dose else DID_METHODS)[self.method]

    def _check_placebo_options(self, settings: Settings) -> None:
        method = f'method="{self.method}"'
        if self.leads:
            raise OptionError(
                f"{method} takes no leads=: its weights are chosen to close the earlier gaps, so those test nothing. "
                "plot_synthetic() shows them."
            )
        if settings.sample.group_weights not in (None, "equal"):
            raise OptionError(
                f"{method} chooses the donors' weights itself, and its placebos need all units to count equally. "
                "Leave out group_weights=."
            )
        if settings.inference.small_sample == "jackknife":
            raise OptionError(
                f"The errors of {method} come from placebos, since the jackknife cannot leave out a cohort's only "
                "unit. Leave out small_sample=."
            )

    @property
    def weighting(self) -> str:
        return "equal" if self.kind.has_placebo_errors else super().weighting

    def fitters(self, quantiles: tuple[Quantile, ...]) -> tuple[Fitter, ...]:
        return (*super().fitters(quantiles), *self.kind.further_fitters(self.fitter))

    @property
    def name(self) -> str:
        return self.kind.name

    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        groups = summaries.groups
        point = self.point or self.effect.point(summaries)
        q = point.effects(summaries)
        rollout = rollout_of(summaries)
        comparisons = self._comparisons(summaries, rollout)
        comparisons.check_clusters(rollout, clusters)
        problem = StaggeredProblem(
            panel=StaggeredPanel(rollout=rollout, outcomes=q, weights=self.weights(groups), all_are_compared=True),
            targets=comparisons.targets(rollout, self.by, self.leads),
            clusters=clusters,
            summaries=summaries,
            point=point,
            inference=self.inference,
        )
        return comparisons.solve(
            problem,
            title=f"Staggered difference-in-differences: {comparisons.title}",
            cells=Cells.of(summaries.quantiles),
            absorbed=absorbed_effects(groups, summaries.model_inputs.spec.absorbed),
            references=comparisons.references(rollout),
            group_weights=self.weighting,
            point=point.text,
            notes=(*point.notes, *comparisons.notes()),
        )

    def synthetic_study(self, summaries: Summaries, wanted_by: str) -> SyntheticStudy:
        comparisons = self._comparisons(summaries, rollout_of(summaries))
        if not isinstance(comparisons, SyntheticMethod):
            raise NotApplicableError(f'{wanted_by}() is for a fit with method="synthetic" or "distributional".')
        return comparisons.study(summaries, self.point or self.effect.point(summaries), self.inference.draws)

    def untreated_groups(self, summaries: Summaries) -> Bools:
        return ~rollout_of(summaries).is_treated

    def for_population(self) -> Self:
        if self.has_dose:
            raise NotApplicableError(
                "population() moves each group by the effect of its own treatment. With dose=, an event time's effect "
                "is an average over different paths of doses, so it is no single group's. Fit gqr.md with the dose as "
                "a term, which assumes that the effect is proportional to it."
            )
        if self.kind.has_placebo_errors:
            raise NotApplicableError(
                f"population() adds up each cluster's influence on the effects and on the population, and method="
                f'"{self.method}" has placebos in their place. With one treated unit and no micro terms, the effects '
                'are already those on its whole population. Otherwise use method="imputation".'
            )
        return replace(self, by=EVENT, leads=0)

    def check(self, spec: Spec, quantiles: tuple[Quantile, ...]) -> None:
        if spec.endogenous:
            raise FormulaError("gqr.did takes no instruments. Leave out the formula's third part.")
        super().check(spec, quantiles)
        self.kind.check(spec)
        if are_thresholds(quantiles) and self.method == "distributional":
            raise OptionError(
                'method="distributional" averages the donors\' quantile functions, and the same weights would not '
                'average their shares. With below=, use method="synthetic".'
            )

    def usable_groups(self, summaries: Summaries) -> Summaries:
        """Without the partly treated groups, those with no quantile at the point, and those with no comparison."""
        row_weights = summaries.model_inputs.weights
        if row_weights and self.kind.has_placebo_errors and not summaries.groups.weights_vary.any():
            raise OptionError(
                f"The weights {row_weights!r} are constant within every group, so they would change nothing: "
                f'method="{self.method}" counts all groups equally. Leave out weights=.'
            )
        partly_treated = self.kind.partly_treated(rollout_of(summaries))
        summaries = self.kind.eligible(summaries.without(partly_treated, PARTLY_TREATED, ordinary=True))
        while True:  # Each kind of loss can cause the other.
            summaries = usable_groups(summaries, self.effect)
            rollout = rollout_of(summaries)
            rollout.require_both_kinds()
            comparisons = self._comparisons(summaries, rollout)
            if (lacks_comparison := comparisons.unusable(rollout)).any():
                if lacks_comparison[rollout.is_treated].all():
                    raise IdentificationError(
                        f"No treated group has untreated groups to compare with. Each needs {self.kind.needs}."
                    )
                summaries = summaries.without(lacks_comparison, NO_COMPARISON)
            elif (lacks_overlap := comparisons.lacks_overlap(rollout, self.weights(summaries.groups))).any():
                if lacks_overlap[rollout.is_treated].all():
                    raise IdentificationError(
                        "There is no overlap: the controls set every treated unit apart from all its comparison "
                        "units, so its change could only be extrapolated. Use fewer controls."
                    )
                summaries = summaries.without(lacks_overlap, NO_OVERLAP)
            else:
                return summaries

    def _comparisons(self, summaries: Summaries, rollout: Rollout) -> DidMethod:
        by_column = zip(summaries.columns, summaries.means.T, strict=True)
        controls = {column: means for column, means in by_column if not summaries.is_micro(column)}
        if controls:
            self.kind.check_control(f"{listing(controls)}, which is constant within groups")
        effects = absorbed_effects(summaries.groups, summaries.model_inputs.spec.absorbed)
        return self.kind.of(rollout, effects, controls)
