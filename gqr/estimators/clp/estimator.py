"""Chetverikov, Larsen and Palmer (2016), "IV quantile regression for group-level treatments".

    Q(u | z, x, ε) = z'γ(u) + x'β(u) + ε_g(u)

Step 1 fits the quantile u in each group g, and keeps one coefficient α̂_g(u).
Step 2 is 2SLS of α̂_g(u) on the group-level x_g, with instruments w_g:

    β̂(u) = (X'P_W X)⁻¹ X'P_W α̂(u)
"""

from dataclasses import dataclass
from typing import Annotated, Self

from gqr import options
from gqr.errors import NotApplicableError, OptionError
from gqr.estimators.clp.random_coefficients import RandomCoefficients
from gqr.fitting.estimator import GroupEffectEstimator
from gqr.fitting.keywords import Given, Option
from gqr.fitting.settings import Settings
from gqr.fitting.shared_options import BootstrapKeywords, EffectKeywords, GmmKeyword
from gqr.stage1.summaries import Summaries
from gqr.stage2.clusters import Clusters
from gqr.stage2.fixed_effects.absorb import absorbed_effects
from gqr.stage2.group_effect import GroupEffect
from gqr.stage2.linear.iv import LinearStage, gmm_or_2sls
from gqr.stage2.linear.stacking import between_system
from gqr.stage2.solution import Solution


class ClpKeywords(GmmKeyword, BootstrapKeywords, total=False):
    random_coefficients: Annotated[
        bool,
        Option(
            False,
            "bool",
            "The average effect where each group has its own, in step with one continuous endogenous treatment. It "
            "assumes that the instruments are independent of those effects, and leave each group's rank in the "
            "treatment unchanged.",
            flag="switch",
        ),
    ]
    rank_bandwidth: Annotated[
        float | None,
        Option(
            None,
            "float",
            "For random coefficients: the kernel's half-width in ranks. By default 0.25 G^(-1/4), or more with many "
            "terms.",
            flag="number",
        ),
    ]


@dataclass(frozen=True, kw_only=True)
class Clp(GroupEffectEstimator):
    gmm: bool

    keywords = (EffectKeywords, ClpKeywords)

    @classmethod
    def read(cls, values: Given, settings: Settings) -> GroupEffectEstimator:
        effect, rank_bandwidth = GroupEffect(values["effect"], values["at"]), values["rank_bandwidth"]
        gmm = values["gmm"] is not None and options.read_flag(values["gmm"], "gmm")
        if not options.read_flag(values["random_coefficients"], "random_coefficients"):
            if rank_bandwidth is not None:
                raise OptionError("rank_bandwidth= is for random_coefficients=True.")
            return cls(effect=effect, gmm=gmm)
        if gmm:
            raise OptionError("random_coefficients=True has no moments to weight, so gmm=True does not apply.")
        if rank_bandwidth is not None:
            rank_bandwidth = options.read_number(rank_bandwidth, "rank_bandwidth", positive=True)
        return RandomCoefficients(effect=effect, bandwidth=rank_bandwidth)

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
        alpha = point.effects(summaries)
        fixed_effects = absorbed_effects(summaries.groups, summaries.model_inputs.spec.absorbed)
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
        return solution.with_first_stage_error(summaries, point.vector, borrowed=point.borrowed)
