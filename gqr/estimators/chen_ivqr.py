"""Chen (2022), quantile regression with group-level treatments: quantiles within and between groups.

    Q(u | z, x, U_g) = z'γ(u) + x'β(u, U_g)

Step 1 fits the smoothed quantile u in each group, and keeps one coefficient α̂_g(u). Step 2 finds the
quantile τ of those effects across groups, with instruments w_g (x_g itself if it is exogenous):

    Σ_g (K((x_g'b − α̂_g(u)) / h) − τ) w_g = 0

This is equation (4.1) with the sign inside K reversed; as printed, it estimates the quantile 1 − τ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Self

import numpy as np

from gqr import limits, options
from gqr.arrays import Floats
from gqr.errors import ConvergenceError, DataError, GqrWarning, InferenceWarning, OptionError, listing
from gqr.estimators.common import Common
from gqr.estimators.estimator import GroupEffectEstimator, Model
from gqr.formula.columns import INTERCEPT
from gqr.formula.spec import Spec
from gqr.stage1.bandwidths import KERNELS, Smoothing
from gqr.stage1.effects import group_effects
from gqr.stage1.engine import ThreadOptions
from gqr.stage1.summaries import MEAN, Summaries
from gqr.stage1.summarise import Plan
from gqr.stage2 import smoothed
from gqr.stage2.clusters import Clusters
from gqr.stage2.linear import Solved
from gqr.stage2.point import Target
from gqr.stage2.stack import between_system, effects_of
from gqr.stage2.system import System

GROUP_QUANTILES = (0.25, 0.5, 0.75)
# With fewer groups for each dummy, the incidental parameters shrink estimates visibly.
GROUPS_A_LEVEL = 10


@dataclass(frozen=True)
class Chen(GroupEffectEstimator):
    target: Target
    within: Smoothing
    between: Smoothing
    group_quantiles: tuple[float, ...] = field(default=GROUP_QUANTILES)

    OPTIONS = ("effect", "at", "group_quantiles", "bandwidth", "kernel", "bandwidth_scale")

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        kernel = options.read_choice(given["kernel"], "kernel", KERNELS)
        scale = options.read_number(given["bandwidth_scale"], "bandwidth_scale", positive=True)
        rules: list[Any] = [
            options.read_choice(rule, "bandwidth", ("auto", "conquer"))
            if isinstance(rule, str)
            else options.read_number(rule, "bandwidth", positive=True)
            for rule in options.as_list(given["bandwidth"])
        ]
        if len(rules) not in (1, 2):
            raise OptionError('bandwidth is "auto", "conquer", a number, or a pair of those for the two stages.')
        if scale != 1 and not isinstance(rules[-1], str):
            raise OptionError(
                "bandwidth_scale scales the second stage's rule, but bandwidth fixes that. Give one of them."
            )
        target = Target(given.get("effect", INTERCEPT), given.get("at"))
        quantiles = options.read_quantiles(given["group_quantiles"], "group_quantiles")
        return cls(target, Smoothing(rules[0], kernel), Smoothing(rules[-1], kernel, scale), quantiles)

    @property
    def names(self) -> tuple[str, str]:
        return "Chen", "Chen's smoothed quantile regression within and across groups"

    def check(self, spec: Spec, common: Common) -> None:
        super().check(spec, common)
        if (
            spec.group
            and common.quantiles == MEAN
            and self.within.rule != "auto"
            and self.within.rule != self.between.rule
        ):
            raise OptionError('With quantiles="mean" the first stage is not smoothed. Give one bandwidth, not a pair.')

    def plan(self, plan: Plan) -> Plan:
        return plan if plan.quantiles == MEAN else replace(plan, smoothing=self.within)

    def model(self, summaries: Summaries, spec: Spec, common: Common, weights: Floats) -> Model:
        point, groups = self.point(summaries, spec, common.context), len(summaries.groups)
        fits = summaries.fits if summaries.smoothed is None else summaries.smoothed
        absorbed = effects_of(summaries.groups, spec.absorbed)
        if (count := sum(effect.levels - 1 for effect in absorbed)) > limits.EFFECT_DUMMIES:
            raise DataError(
                f"A quantile regression cannot absorb effects, so Chen needs {count:,} dummies for fe(), and the limit "
                f"is {limits.EFFECT_DUMMIES}. Use coarser effects, or CLP or MD."
            )
        system = between_system(
            summaries, group_effects(summaries.triangles, fits, point.vector), weights, absorbed, dummies=True
        )
        remarks: list[GqrWarning] = [
            InferenceWarning(
                f"Chen fits a dummy for each level of fe({effect.name}), with {groups / effect.levels:.1f} groups "
                f"a level. Under {GROUPS_A_LEVEL}, that biases the estimates."
            )
            for effect in absorbed
            if groups < GROUPS_A_LEVEL * effect.levels
        ]
        if extreme := [tau for tau in self.group_quantiles if groups * min(tau, 1 - tau) < 1 - 1e-9]:
            remarks.append(InferenceWarning(f"{groups} groups are too few for the group quantile {listing(extreme)}."))
        return Model((system,), "smoothed", point=point.text, remarks=(*point.notes, *remarks))

    def uses_theorem(self, clusters: Clusters, common: Common) -> bool:
        plain = common.group_weights in (None, "equal") and common.small_sample != "jackknife"
        return plain and len(clusters.ways) == 1 and clusters.are_groups

    def solve(self, system: System, method: Any, clusters: Clusters, common: Common) -> Solved:
        theorem = self.uses_theorem(clusters, common)
        return smoothed.solve(
            system, np.array(self.group_quantiles), self.between, clusters, theorem, ThreadOptions(common.pace.threads)
        )

    def notes(self, solved: Solved, summaries: Summaries) -> tuple[GqrWarning, ...]:
        cells = zip(product(summaries.quantiles, self.group_quantiles), solved.values[0], strict=True)
        failed = [cell for cell, value in cells if np.isnan(value)]
        message = (
            f"Chen's equations have no solution that could be found at (quantile, group quantile) = {listing(failed)}. "
            "Weak instruments or few groups cause this; a larger bandwidth_scale may help."
        )
        if len(failed) == solved.values.shape[1]:
            raise ConvergenceError(message)
        return (InferenceWarning(f"{message} Those cells are NaN."),) if failed else ()
