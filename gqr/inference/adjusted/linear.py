"""The adjusted jackknife of a linear second stage."""

from collections.abc import Iterator

import numpy as np

from gqr.arrays import Floats
from gqr.inference.adjusted.gmm import gmm_changes
from gqr.inference.adjusted.leverage import Leverage
from gqr.stage2.clusters import Clustering, Scores, cross_sums, sums_of_blocks
from gqr.stage2.leave_out import LeftOut, lengths
from gqr.stage2.linear.basis import left_inverse
from gqr.stage2.linear.iv import LinearStage, TwoStageLeastSquares
from gqr.stage2.linear.keys import Deviation
from gqr.stage2.linear.system import System


def leave_out_linear(stage: LinearStage, way: Clustering, combinations: Floats) -> LeftOut:
    by_system = [_leave_out(stage, system, way, combinations) for system in stage.systems]
    if len(by_system) == 1:
        return by_system[0]
    influences, df, null_slopes = zip(*by_system, strict=True)
    return LeftOut(
        influences=np.concatenate(influences, axis=2),
        df=np.hstack(df),
        null_slopes=None if null_slopes[0] is None else np.concatenate(null_slopes, axis=2),
    )


def _leave_out(stage: LinearStage, system: System, way: Clustering, combinations: Floats) -> LeftOut:
    """GMM takes its degrees of freedom, its scale and its null slopes from 2SLS."""
    method = stage.method if isinstance(stage.method, TwoStageLeastSquares) else TwoStageLeastSquares()
    z = method.instruments(system)
    to_coefficients = left_inverse(z.T @ system.x.q)
    mixing = (combinations @ system.x.to_terms[system.unreported_count :] @ to_coefficients).T
    leverage = Leverage(_with_plain_deviations(system) if method.within_first else z, system.rows, way.codes)
    a, moments, _ = leverage.jackknife(z @ mixing)
    a *= np.nan_to_num(moments.scales)

    if method is stage.method:
        influences = sums_of_blocks(_scores(system, leverage, a, z, to_coefficients), way.count)
    else:
        influences = gmm_changes(system, stage.clusters, combinations, z @ mixing, moments)
    influences[:, np.isnan(moments.scales)] = np.nan
    df = np.repeat(moments.df[:, None], influences.shape[2], axis=1)

    slopes = null_slopes_of(system, leverage, z, a, combinations)
    return LeftOut(influences, df, None if slopes is None else np.broadcast_to(slopes, influences.shape))


def null_slopes_of(system: System, leverage: Leverage, z: Floats, a: Floats, combinations: Floats) -> Floats | None:
    """`(clusters, combinations, 1)`, for 2SLS on `z` with the scaled jackknife weights `a`. None if all are exogenous.

    They are how the influences move when 2SLS is held to a value one below its estimate. For a lone endogenous term
    the residuals then move by the term's own column, and the test with one instrument is Anderson and Rubin's.
    """
    is_endogenous = np.array([term in system.model.endogenous for term in system.terms])
    instrumented = np.flatnonzero(combinations[:, is_endogenous].any(axis=1))
    if not len(instrumented):
        return None
    to_coefficients = left_inverse(z.T @ system.x.q)
    mixing = (combinations[instrumented] @ system.x.to_terms[system.unreported_count :] @ to_coefficients).T
    norms = lengths(mixing)
    moves = leverage.residuals(system.x.q @ (to_coefficients @ (mixing / norms / norms)))
    sums = leverage.sums(a[:, instrumented] * moves)
    slopes = np.zeros((len(sums), len(combinations), 1))
    slopes[:, instrumented, 0] = sums
    return slopes


def _with_plain_deviations(system: System) -> Floats:
    """An orthonormal basis of the instruments, with ẋ itself where a model reweights it to average the groups' slopes.

    Such an instrument is no part of the outcome's mean. On it, the group with the most weight would have a leverage
    near one, and ẋ times the estimate's error would stay in the residuals.
    """
    instruments, regressors = system.z.columns().copy(), dict(zip(system.x.keys, system.x.columns().T, strict=True))
    within = slice(system.rows.group_count, None)
    for position, key in enumerate(system.z.keys):
        if isinstance(key, Deviation) and key.column in regressors:
            instruments[within, position] = regressors[key.column][within]
    return np.linalg.qr(instruments)[0]


def _scores(system: System, leverage: Leverage, a: Floats, z: Floats, to_coefficients: Floats) -> Iterator[Scores]:
    """With the residuals (I − H)(y − Xβ̂), for β̂ from the orthonormal instruments `z`."""
    basis, x = leverage.basis, system.x.q
    on_instruments = system.outcomes.projected_on(z)
    coefficients = to_coefficients @ on_instruments
    on_basis = on_instruments if basis is z else system.outcomes.projected_on(basis)
    surplus = on_basis - (basis.T @ x) @ coefficients
    for rows, residuals in system.outcomes.residuals(x, coefficients):
        if basis is not z or z.shape[1] > x.shape[1]:
            residuals -= basis[rows] @ surplus
        yield Scores(a[rows], residuals, leverage.cluster_of_row[rows])


def jointly_adjusted(system: System, way: Clustering, v: Floats, residuals: Floats) -> tuple[Floats, float]:
    """The influences `(clusters, estimates, outcomes)` and degrees of freedom of estimates that are tested together.

    They share one scale, so that the test does not depend on how they are written.
    """
    leverage = Leverage(system.z.q, system.rows, way.codes)
    a, moments, _ = leverage.jackknife(v)
    is_seen = np.isfinite(moments.scales)
    scale = np.sqrt(np.average(moments.scales**2, weights=moments.expected)) if is_seen.all() else 0.0
    return cross_sums(scale * a, residuals, leverage.cluster_of_row), float(np.nan_to_num(moments.df, nan=1.0).min())
