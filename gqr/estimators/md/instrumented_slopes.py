"""The first stage of Melly and Pons's Remark 4: IV quantile regression in each group.

With x the regressors that vary in the group, and w the projection of x on the instruments that do, β̂_g(τ) solves

    Σ_i (K((x_i'b − y_i) / h) − τ) w_i = 0,   h = sd(y − x'b) · n^(−1/3)

These are Chen's smoothed equations, over a group's rows in place of the groups, so his second stage solves them.
Where a group's quantile is on a floor or a top code whatever the instruments, its slopes are zero.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.errors import IdentificationError
from gqr.stage1.bandwidths import Smoothing
from gqr.stage1.coefficients import has_rank
from gqr.stage1.fitters import EXACT, FirstStageFitter, Fits, Fitter
from gqr.stage1.regressions import Regressions
from gqr.stage2.clusters import Clustering, Clusters
from gqr.stage2.linear.iv import TwoStageLeastSquares
from gqr.stage2.linear.system import System, SystemRows
from gqr.stage2.linear.within_group import group_system
from gqr.stage2.quantile.exact import ExactRegression
from gqr.stage2.quantile.smoothed import SmoothedStage
from gqr.stage2.rounding import DOUBLE_ROUNDING, LAST_BITS
from gqr.threads import ONE_THREAD


@dataclass(frozen=True)
class Instrumented(FirstStageFitter):
    """A group's fit is NaN where it has no solution. One in which no endogenous column varies keeps its plain fit."""

    instruments_slopes = True

    @property
    def needs(self) -> tuple[Fitter, ...]:
        return (EXACT,)

    @property
    def description(self) -> str:
        return "instrumented slopes"

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        is_endogenous = [False, *(column.role == "endogenous" for column in regressions.columns)]
        groups = np.flatnonzero(has_rank(regressions.r_factors)[:, is_endogenous].any(axis=1))
        fits = earlier[EXACT].copy()
        by_group = regressions.threads.map(partial(_fit_group, regressions), list(groups), "instrumented slopes")
        for group, fit in zip(groups, by_group, strict=True):
            fits[group] = fit
        return {self: fits}


INSTRUMENTED = Instrumented()


def _fit_group(regressions: Regressions, group: int) -> Floats | float:
    """Rβ̂ `(quantiles, p)`, or NaN."""
    values, weights = regressions.rows_of(group)
    y = values[0]
    sqrt_weights = np.sqrt(weights / weights.mean())
    r_factor = regressions.r_factors[group]
    is_ranked = np.diagonal(r_factor) > 0
    rows = SystemRows(sqrt_weights, np.arange(len(y)))
    outcomes = y[:, None] if regressions.thresholds is None else y[:, None] < regressions.thresholds
    try:
        system = group_system(
            sqrt_weights[:, None] * outcomes, regressions.columns, sqrt_weights * values[1:], is_ranked[1:], rows
        )
    except IdentificationError:
        return np.nan
    if len(system.z) >= len(y):  # The instruments would fit every row, and so take nothing out.
        return np.nan

    if regressions.are_of_mean:
        coefficients = TwoStageLeastSquares().form(system).influence_weights.T @ system.y
    else:
        coefficients = _smoothed_iv(system, regressions.quantiles)
    coordinates = [0, *(1 + regressions.columns.index(term) for term in system.terms[1:])]
    fits = coefficients.T @ r_factor[:, coordinates].T
    if not regressions.are_of_mean:
        levels, is_flat = _mass_points(system, y, regressions.quantiles)
        fits[is_flat] = np.outer(levels[is_flat], r_factor[:, 0])
    return fits


def _smoothed_iv(system: System, quantiles: Floats) -> Floats:
    """`(terms, quantiles)`"""
    stage = SmoothedStage(
        system=system,
        group_quantiles=tuple(quantiles),
        smoothing=Smoothing(),
        clusters=Clusters((Clustering(system.rows.group_of_row, {}),)),
        use_theorem=False,
        threads=ONE_THREAD,
    )
    return stage.values(stage.fit())


def _mass_points(system: System, y: Floats, quantiles: Floats) -> tuple[Floats, Bools]:
    """Each quantile's level, and whether it is on a top code, a floor or most rows' value whatever the instruments.

    It then solves the unsmoothed equations. Smoothing would give it slopes of its own making, which would earn stars.
    The lesser heaps of a rounded outcome do not count: zeros there, beside other groups' smoothed slopes, are a bias.
    """
    sqrt_weights = system.rows.sqrt_weights
    instruments = np.ascontiguousarray(system.z.q[:, 1:].T / sqrt_weights)
    coefficients = ExactRegression(instruments, sqrt_weights**2).fit(y, quantiles)
    levels, slopes = coefficients[:, 0], coefficients[:, 1:]
    # The instruments are orthonormal, so their slopes are on the scale of a norm. A far outcome is no part of the fit.
    distances = np.abs(y - np.median(y))
    spread = np.median(distances[distances > 0]) if distances.any() else 0.0
    rounding = np.sqrt(len(y)) * (DOUBLE_ROUNDING * spread + LAST_BITS * np.abs(levels))
    is_on_level = np.abs(y - levels[:, None]) <= rounding[:, None]
    is_mass_point = is_on_level[:, y.argmin()] | is_on_level[:, y.argmax()] | (is_on_level.mean(axis=1) > 0.5)
    return levels, is_mass_point & (np.abs(slopes).max(axis=1) <= rounding)
