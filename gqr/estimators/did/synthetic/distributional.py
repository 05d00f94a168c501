"""Distributional synthetic controls (Gunsilius 2023): one mixture of the donors' quantile functions for all quantiles.

A cohort has the mean quantile function q̄_t(u). In each period t before adoption, on the simplex,

    ω_t minimises  Σ_u (Σ_j ω_jt q_jt(u) − q̄_t(u))²    over u = 0.01, …, 0.99

where j runs over the donors. With ω the mean of the ω_t, the effect in a later period is q̄_t(u) − Σ_j ω_j q_jt(u).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.estimators.did.synthetic.design import Cohort
from gqr.estimators.did.synthetic.method import SyntheticMethod
from gqr.estimators.did.synthetic.simplex import closest_mixtures
from gqr.estimators.did.synthetic.study import SyntheticControl
from gqr.stage1.common_slopes.fitter import COMMON_SLOPES
from gqr.stage1.fitters import EXACT, FirstStageFitter, Fits, Fitter, run_fitters
from gqr.stage1.parts import Parts
from gqr.stage1.regressions import Regressions
from gqr.stage1.summaries import Summaries
from gqr.stage2.group_effect import EffectPoint
from gqr.threads import ThreadOptions

PERCENTILES = np.arange(1, 100) / 100


@dataclass(frozen=True)
class Percentiles(Fitter):
    """Each group's fits at all the percentiles, whichever quantiles are reported.

    They have no bias correction, which in the far tails would be an extrapolation, and would decide the weights.
    """

    shares_slopes: bool

    @property
    def is_by_quantile(self) -> bool:
        return False

    @property
    def at_mean(self) -> None:
        return None

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        plain = COMMON_SLOPES if self.shares_slopes else EXACT
        return {self: run_fitters([plain], replace(regressions, quantiles=PERCENTILES), {})[plain]}

    def fit_together(self, parts: Parts[Regressions], threads: ThreadOptions) -> Fits:
        if not self.shares_slopes:
            return {}
        at_percentiles = parts.map(partial(replace, quantiles=PERCENTILES))
        return {self: COMMON_SLOPES.fit_together(at_percentiles, threads)[COMMON_SLOPES]}


class Distributional(SyntheticMethod):
    method = "distributional"
    name = "Distributional SC"
    title = "distributional synthetic controls (Gunsilius)"
    needs = "a period before its unit adopts"
    earlier_periods = 1

    @classmethod
    def further_fitters(cls, fitter: FirstStageFitter) -> tuple[Fitter, ...]:
        return (Percentiles(fitter.shares_slopes),)

    def matched_on(self, summaries: Summaries, point: EffectPoint) -> Floats:
        return point.effects(summaries, Percentiles(summaries.fitter.shares_slopes))

    def control(self, outcomes: Floats, matched: Floats, cohort: Cohort, donors: Ints) -> SyntheticControl:
        earlier = matched[:, : cohort.start].transpose(1, 0, 2)
        distances = earlier[:, :, donors] - earlier[:, :, cohort.units].mean(axis=2, keepdims=True)
        weights = closest_mixtures(distances).mean(axis=0)
        observed = outcomes[:, :, cohort.units].mean(axis=2)
        return SyntheticControl(observed, outcomes[:, :, donors] @ weights, weights[None], None)
