"""Chetverikov, Larsen and Palmer (2016), "IV quantile regression for group-level treatments".

    Q(u | z, x, ε) = z'γ(u) + x'β(u) + ε_g(u)

Step 1 fits the quantile u in each group g, and keeps one coefficient α̂_g(u).
Step 2 is 2SLS of α̂_g(u) on the group-level x_g, with instruments w_g:

    β̂(u) = (X'P_W X)⁻¹ X'P_W α̂(u)
"""

from dataclasses import dataclass
from typing import Any, Self

from gqr import options
from gqr.errors import NotApplicableError, OptionError
from gqr.estimators.clp.random_coefficients import RandomCoefficients
from gqr.fitting.estimator import GroupEffectEstimator
from gqr.fitting.shared_options import read_one_column
from gqr.stage1.summaries import Summaries
from gqr.stage2.carry_slopes import carry_slopes
from gqr.stage2.clusters import Clusters
from gqr.stage2.fixed_effects.absorb import absorbed_effects
from gqr.stage2.group_effect import GroupEffect
from gqr.stage2.linear.iv import LinearStage, gmm_or_2sls
from gqr.stage2.linear.stacking import between_system
from gqr.stage2.solution import Solution


@dataclass(frozen=True, kw_only=True)
class Clp(GroupEffectEstimator):
    gmm: bool

    @classmethod
    def read(
        cls, *, effect: Any, at: Any, gmm: Any, random_coefficients: Any, rank_bandwidth: Any, group_weights: Any
    ) -> GroupEffectEstimator:
        effect = GroupEffect(effect, at)
        gmm = gmm is not None and options.read_flag(gmm, "gmm")
        group_weights = read_one_column(group_weights, "group_weights")
        if not options.read_flag(random_coefficients, "random_coefficients"):
            if rank_bandwidth is not None:
                raise OptionError("rank_bandwidth= is for random_coefficients=True.")
            return cls(effect=effect, gmm=gmm, group_weights=group_weights)
        if gmm:
            raise OptionError("random_coefficients=True has no moments to weight, so gmm=True does not apply.")
        if rank_bandwidth is not None:
            rank_bandwidth = options.read_number(rank_bandwidth, "rank_bandwidth", positive=True)
        return RandomCoefficients(effect=effect, bandwidth=rank_bandwidth, group_weights=group_weights)

    @property
    def name(self) -> str:
        return "CLP"

    def for_population(self) -> Self:
        if self.effect.is_slope:
            raise NotApplicableError(
                f"This fit explains the slope of {self.effect.term}, and population() needs effects on the outcome "
                "itself. Fit that term's interaction with the treatment in gqr.md."
            )
        return self

    def fit(self, summaries: Summaries, clusters: Clusters) -> Solution:
        point = self.effect.point(summaries)
        alpha = summaries.effects(point.vector)
        fixed_effects = absorbed_effects(summaries.groups, summaries.request.spec.absorbed)
        system = between_system(summaries, alpha, self.weights(summaries.groups), fixed_effects)
        solution = Solution.of_linear(
            LinearStage((system,), gmm_or_2sls(self.gmm, system, clusters), clusters),
            summaries,
            title="Chetverikov-Larsen-Palmer grouped quantile regression",
            observations=len(summaries.groups),
            group_weights=self.weighting,
            point=point.text,
            notes=point.notes,
        )
        return carry_slopes(solution, summaries, point.vector)
