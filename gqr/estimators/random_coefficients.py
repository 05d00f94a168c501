"""CLP with random coefficients: Appendix F.2 of their March 2015 draft, after Masten and Torgovitsky (2014).

    α_g(u) = x_g'β_g(u)                                                                 (21)

One continuous regressor is endogenous, and rises in a scalar v_g. Given the group's rank R_g in that regressor, which
stands for v_g, x_g is independent of β_g. So least squares at each rank r, averaged over r, gives E β_g(u):

    β̂(u) = ∫ (Σ_g k_g(r) x_g x_g')⁻¹ Σ_g k_g(r) x_g α̂_g(u) dr,   k_g(r) = K((R̂_g − r) / h)     (22)

Errors come from the cluster bootstrap, which estimates the ranks again in each draw.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gqr.arrays import Floats
from gqr.errors import GqrWarning, IdentificationError, InferenceWarning, NotApplicableError, OptionError, listing
from gqr.estimators.estimator import Estimator, GroupEffectEstimator
from gqr.formula.columns import Column
from gqr.formula.spec import Spec
from gqr.stage1.summaries import Quantile, Summaries
from gqr.stage2.absorb import AbsorbedEffect, absorbed_effects
from gqr.stage2.carry_slopes import carry_slopes
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import Clusters
from gqr.stage2.local_in_rank import LocalInRank
from gqr.stage2.solution import Solution
from gqr.stage2.stacking import between_system

# The half-width h is this times G^(−1/4),
BANDWIDTH_FACTOR = 0.25
# or more, if the regression at the lowest rank would otherwise have fewer groups than this for each coefficient.
GROUPS_PER_COEFFICIENT = 5
# The regressions stand this far apart, so a narrower one would leave some ranks out.
NARROWEST = 0.01
# Beyond this half-width a regression covers half of all ranks, and keeps much of the bias of least squares.
WIDE = 0.25
# A treatment with fewer values than this, or with over this share of the groups at one of them, is not continuous.
FEWEST_VALUES = 10
LARGEST_TIE = 0.1
# Each draw fits 99 quantile regressions on the dummies of fe().
MOST_DUMMIES = 100


@dataclass(frozen=True, kw_only=True)
class RandomCoefficients(GroupEffectEstimator):
    bandwidth: float | None  # None for the rule

    has_bootstrap_errors = True

    @property
    def name(self) -> str:
        return "CLP random coefficients"

    def check(self, spec: Spec, quantiles: tuple[Quantile, ...]) -> None:
        super().check(spec, quantiles)
        if not spec.endogenous:
            raise OptionError(
                'random_coefficients=True is for an endogenous treatment, as in "y ~ x | c | d ~ z". If the '
                "treatment is independent of its effects, plain CLP gives their average already."
            )
        if self.bandwidth is not None and self.bandwidth < NARROWEST:
            raise OptionError(f"The ranks are percentiles, so rank_bandwidth must be at least {NARROWEST:g}.")

    def for_population(self) -> Estimator:
        raise NotApplicableError(
            "population() moves all groups by one effect, and random_coefficients=True says that each has its own, in "
            "step with its treatment. Their average does not tell how the population moves."
        )

    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        groups = summaries.groups
        treatment, treatment_values = _one_continuous_treatment(summaries)
        point = self.effect.point(summaries)
        alpha = summaries.effects(point.vector)
        fixed_effects = absorbed_effects(groups, summaries.request.spec.absorbed)
        _refuse_too_many_dummies(fixed_effects)
        system = between_system(summaries, alpha, self.weights(groups), fixed_effects, as_dummies=True)
        rule = max(BANDWIDTH_FACTOR * len(groups) ** -0.25, GROUPS_PER_COEFFICIENT * len(system.x) / len(groups))
        step_2 = LocalInRank(system, self.bandwidth or rule)
        form = step_2.linear_form(np.ones(len(groups)))

        solution = Solution(
            title="Chetverikov-Larsen-Palmer grouped quantile regression, average of random coefficients",
            terms=system.terms,
            cells=Cells.of(summaries.quantiles),
            values=step_2.values(form),
            clusters=clusters,
            influences=(),
            observations=len(groups),
            absorbed=fixed_effects,
            refit=step_2.refit,
            system=system,
            linear_forms=(form,),
            group_weights=self.weighting,
            point=point.text,
            notes=(*point.notes, *self._notes(treatment, treatment_values, step_2.bandwidth)),
        )
        return carry_slopes(solution, summaries, point.vector)

    def _notes(self, treatment: Column, values: Floats, bandwidth: float) -> Iterator[GqrWarning | str]:
        yield f"Each regression takes the groups within {bandwidth:.3g} of a rank in {treatment} (rank_bandwidth)."
        if self.bandwidth is None and bandwidth > WIDE:
            yield InferenceWarning(
                f"{len(values):,} groups are too few for random coefficients on so many terms: each regression must "
                "cover most ranks, and keeps much of the bias of least squares. Use fewer controls or coarser "
                "effects, or plain CLP."
            )
        distinct, counts = np.unique(values, return_counts=True)
        if counts.max() > LARGEST_TIE * len(values):
            yield InferenceWarning(
                f"{treatment} is {distinct[counts.argmax()]:g} in {counts.max():,} of {len(values):,} groups. Their "
                "ranks cannot be told apart, which biases random coefficients. Plain CLP needs no ranks."
            )


def _refuse_too_many_dummies(fixed_effects: tuple[AbsorbedEffect, ...]) -> None:
    count = sum(effect.column_count - 1 for effect in fixed_effects)
    if count > MOST_DUMMIES:
        raise OptionError(
            f"random_coefficients=True cannot absorb effects, so it needs {count:,} dummies for fe(), and the limit is "
            f"{MOST_DUMMIES}. Use coarser effects, or plain CLP."
        )


def _one_continuous_treatment(summaries: Summaries) -> tuple[Column, Floats]:
    """The endogenous column, and each group's value of it."""
    treatment, *others = summaries.columns_listed_as("endogenous")
    if others:
        raise IdentificationError(
            f"random_coefficients=True ranks the groups in one endogenous column, and the model has "
            f"{listing([treatment, *others])}. Keep one, or use plain CLP."
        )
    values = summaries.means[:, summaries.columns.index(treatment)]
    if (count := len(np.unique(values))) < FEWEST_VALUES:
        raise IdentificationError(
            f"random_coefficients=True needs a continuous treatment to rank the groups by, and {treatment} has only "
            f"{count} values. Use plain CLP, which gives the effect on the groups that the instruments move."
        )
    return treatment, values
