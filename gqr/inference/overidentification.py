"""Hansen's J test."""

from typing import Any

from gqr.arrays import Floats
from gqr.errors import NotApplicableError, counted
from gqr.inference.systems import SecondStage
from gqr.stage2.linear import solve


def j_p_values(statistics: Floats, df: int) -> Floats:
    from scipy.special import chdtrc

    return chdtrc(df, statistics)


def j_test(stage: SecondStage, known: Floats | None) -> dict[str, Any]:
    """After 2SLS, the statistic is that of two-step GMM on the same moments."""
    system = stage.systems[0]
    if stage.method == "smoothed":
        raise NotApplicableError("Chen's estimator solves as many equations as it has terms, so it has no J test.")
    if not (df := len(system.z) - len(system.x)):
        raise NotApplicableError(
            f"The model is exactly identified, with {counted(len(system.z), 'instrument')} for as many regressors, so "
            'there is nothing to test. For the Hausman test, fit gqr.md with model="random".'
        )
    if stage.method == "stepwise":
        raise NotApplicableError('This model is not efficient GMM. For a J test, fit model="within".')
    if stage.clusters.two_way:
        raise NotApplicableError("The J test needs GMM's weight matrix, and so one-way clustering.")
    statistics: Any = solve(system, "gmm", stage.clusters).j if known is None else known
    return {"statistic": statistics, "df": df, "p_value": j_p_values(statistics, df)}
