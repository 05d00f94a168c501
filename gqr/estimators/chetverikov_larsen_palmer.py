"""Chetverikov, Larsen and Palmer (2016), "IV quantile regression for group-level treatments".

    Q(u | z, x, ε) = z'γ(u) + x'β(u) + ε_g(u)

Step 1 fits the quantile u in each group g, and keeps one coefficient α̂_g(u).
Step 2 is 2SLS of α̂_g(u) on the group-level x_g, with instruments w_g:

    β̂(u) = (X'P_W X)⁻¹ X'P_W α̂(u)
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from gqr import options
from gqr.arrays import Floats
from gqr.estimators.common import Common
from gqr.estimators.estimator import GroupEffectEstimator, Model, linear_method
from gqr.formula.columns import INTERCEPT
from gqr.formula.spec import Spec
from gqr.stage1.effects import group_effects
from gqr.stage1.summaries import Summaries
from gqr.stage2.point import Target
from gqr.stage2.stack import between_system, effects_of


@dataclass(frozen=True)
class Clp(GroupEffectEstimator):
    target: Target
    gmm: bool

    OPTIONS = ("effect", "at", "gmm")

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        gmm = given["gmm"] is not None and options.read_flag(given["gmm"], "gmm")
        return cls(Target(given.get("effect", INTERCEPT), given.get("at")), gmm)

    @property
    def names(self) -> tuple[str, str]:
        return "CLP", "Chetverikov-Larsen-Palmer grouped quantile regression"

    def model(self, summaries: Summaries, spec: Spec, common: Common, weights: Floats) -> Model:
        point = self.point(summaries, spec, common.context)
        effects = group_effects(summaries.triangles, summaries.fits, point.vector)
        system = between_system(summaries, effects, weights, effects_of(summaries.groups, spec.absorbed))
        return Model((system,), linear_method(system, self.gmm, common.cluster), point=point.text, remarks=point.notes)
