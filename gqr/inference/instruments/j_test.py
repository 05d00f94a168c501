"""Hansen's J test."""

from dataclasses import dataclass

from gqr.arrays import Floats
from gqr.errors import NotApplicableError, counted
from gqr.stage2.linear.iv import TwoStageLeastSquares, TwoStepGmm
from gqr.stage2.solution import Solution


@dataclass(frozen=True)
class JTest:
    statistics: Floats  # (quantiles,)
    df: int

    @property
    def p_values(self) -> Floats:
        from scipy.special import chdtrc

        return chdtrc(self.df, self.statistics)


def j_test(solution: Solution) -> JTest:
    """After 2SLS, the statistic is that of two-step GMM on the same moments."""
    stage = solution.require_linear("The J test")
    system = stage.system
    df = len(system.z) - len(system.x)
    if not df:
        raise NotApplicableError(
            f"The model is exactly identified, with {counted(len(system.z), 'instrument')} for as many regressors, so "
            'there is nothing to test. For the Hausman test, fit gqr.md with model="random".'
        )
    if stage.method == TwoStageLeastSquares(within_first=True):
        raise NotApplicableError('This model is not efficient GMM. For a J test, fit model="within".')
    if stage.clusters.is_two_way:
        raise NotApplicableError("The J test needs GMM's weight matrix, and so one-way clustering.")
    statistics = solution.j_statistics
    if solution.carried is not None:
        weights_on_effects = system.z.q * system.rows.sqrt_weights[system.rows.group_of_row, None]
        from_slopes = solution.carried.influences_on(weights_on_effects, stage.clusters.clusterings[0])
        statistics = TwoStepGmm().fit(system, stage.clusters, from_slopes).j_statistics
    elif statistics is None:
        statistics = TwoStepGmm().fit(system, stage.clusters).j_statistics
    assert statistics is not None
    return JTest(statistics, df)
