"""Regressions on the excluded instruments, which instrument strength and Anderson-Rubin sets both rest on."""

from typing import NamedTuple

import numpy as np

from gqr.arrays import Floats
from gqr.inference.small_sample import SmallSample, small_sample_factor
from gqr.stage2.clusters import score_sums
from gqr.stage2.linear.basis import left_inverse
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution


class ReducedForm(NamedTuple):
    coefficients: Floats  # (excluded instruments, outcomes)
    influences: list[Floats]  # (clusters, excluded instruments, outcomes) for each way, scaled by the factor
    influence_weights: Floats  # (rows, excluded instruments), scaled likewise


def reduced_form(solution: Solution, system: System, outcomes: Floats, small_sample: SmallSample) -> ReducedForm:
    """Regress `outcomes` `(rows, outcomes)` on a system's exogenous regressors and excluded instruments."""
    z = system.z.q
    exogenous_count = system.exogenous_count
    regressors = np.hstack([system.x.q[:, :exogenous_count], z[:, exogenous_count:]])
    inverse = left_inverse(z.T @ regressors)
    coefficients = inverse @ (z.T @ outcomes)
    residuals = outcomes - regressors @ coefficients
    factor = small_sample_factor(solution, small_sample, further_parameters=len(system.z) - len(system.x))
    influence_weights = z @ inverse[exogenous_count:].T * np.sqrt(factor)
    influences = [
        score_sums(influence_weights, residuals, way.codes[system.rows.group_of_row])
        for way in solution.clusters.clusterings
    ]
    return ReducedForm(coefficients[exogenous_count:], influences, influence_weights)
