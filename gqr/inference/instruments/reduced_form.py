"""Regressions on the excluded instruments, which instrument strength and Anderson-Rubin sets both rest on."""

from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.inference.adjusted.linear import jointly_adjusted
from gqr.inference.covariance import candidate_covariances, cross_product, psd_correction
from gqr.inference.small_sample import Hotelling, NullDistribution, SmallSample, small_sample_factor
from gqr.stage2.clusters import score_sums
from gqr.stage2.linear.basis import left_inverse
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution


class ReducedForm(NamedTuple):
    coefficients: Floats  # (excluded instruments, outcomes)
    influences: list[Floats]  # (clusters, excluded instruments, outcomes) for each way, scaled by the factor
    influence_weights: Floats  # (rows, excluded instruments), scaled likewise
    distribution: NullDistribution | Hotelling

    def covariances(self, influences: list[Floats]) -> list[Floats]:
        """Those with which a test must reject, from some of the influences `(clusters, estimates)`."""
        if isinstance(self.distribution, Hotelling):
            return candidate_covariances(influences)
        return [cross_product(influences) + psd_correction(influences)]


def reduced_form(solution: Solution, system: System, outcomes: Floats, small_sample: SmallSample) -> ReducedForm:
    """Regress `outcomes` `(rows, outcomes)` on a system's exogenous regressors and excluded instruments."""
    z = system.z.q
    exogenous_count = system.exogenous_count
    regressors = np.hstack([system.x.q[:, :exogenous_count], z[:, exogenous_count:]])
    inverse = left_inverse(z.T @ regressors)
    coefficients = inverse @ (z.T @ outcomes)
    residuals = outcomes - regressors @ coefficients
    if small_sample == "auto":
        v = z @ inverse[exogenous_count:].T
        by_way = [jointly_adjusted(system, way, v, residuals) for way in solution.clusters.clusterings]
        distribution = Hotelling(min(df for _, df in by_way[:2]))
        return ReducedForm(coefficients[exogenous_count:], [own for own, _ in by_way], v, distribution)
    factor = small_sample_factor(solution, small_sample, further_parameters=len(system.z) - len(system.x))
    influence_weights = z @ inverse[exogenous_count:].T * np.sqrt(factor)
    influences = [
        score_sums(influence_weights, residuals, way.codes[system.rows.group_of_row])
        for way in solution.clusters.clusterings
    ]
    null_distribution = NullDistribution.of(small_sample, solution.clusters.count)
    return ReducedForm(coefficients[exogenous_count:], influences, influence_weights, null_distribution)
