"""The joint first stage of some groups, in the form that summaries hold.

    (α̂, γ̂) = argmin Σ_g Σ_i w ρ_τ(y − α_g − z'γ)

This is the estimator of Kato, Galvao and Montes-Rojas (2012), which CLP's section 3 offers as a first stage. Where γ̂ is
a set, it is the mean of that set's lexicographic least and greatest points. α̂_g is the plain quantile of y − z'γ̂.
"""

import numpy as np

from gqr import limits
from gqr.arrays import Floats
from gqr.stage1.joint.profile import arrange_rows
from gqr.stage1.joint.solve import JointFit, solve
from gqr.stage1.joint.within import WithinRegression
from gqr.stage1.regressions import Regressions


def fit_jointly(regressions: Regressions) -> tuple[Floats, Floats]:
    """The fits and the groups' influences on them, each `(groups, quantiles, p)`."""
    group_count, p = regressions.least_squares.shape
    shape = (group_count, max(len(regressions.quantiles), 1), p)
    limits.check_memory(3 * np.prod(shape, dtype=float), "The first stage's fits", "Ask for fewer quantiles.")
    within = WithinRegression.of(regressions.r_factors, regressions.weight_sums, regressions.reference_levels)
    joint = _fit(regressions, within)

    fits = np.zeros(shape)
    fits[:, :, 0] = joint.levels
    fits[:, :, 1 + within.kept] = joint.slopes
    influences = np.full(shape, np.nan)
    influences[:, :, 0] = 0.0
    influences[:, :, 1 + within.kept] = joint.influences
    return fits, influences


def _fit(regressions: Regressions, within: WithinRegression) -> JointFit:
    least_squares, influences = within.fit(regressions.least_squares)
    if regressions.are_of_mean:
        return JointFit(
            levels=regressions.least_squares[:, :1],
            slopes=least_squares[None] @ within.to_slopes.T,
            influences=influences[:, None] @ within.to_slopes.T,
        )
    if not len(within.kept):
        levels = regressions.exact()[:, :, 0]
        return JointFit(levels=levels, slopes=np.zeros((levels.shape[1], 0)), influences=np.zeros((*levels.shape, 0)))
    rows = arrange_rows(*regressions.rows(), regressions.r_factors[:, 0, 1:], within)
    return solve(rows, least_squares, within.to_slopes, regressions.quantiles, regressions.threads)
