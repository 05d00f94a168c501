"""Melly and Pons's estimators that weight each group's own slopes, written as linear systems."""

from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.errors import IdentificationError
from gqr.formula.columns import Column
from gqr.stage1.coefficients import loadings
from gqr.stage1.fitters import EXACT, VARIANCES
from gqr.stage2.clusters import Clusters
from gqr.stage2.keys import Deviation, Key
from gqr.stage2.linear import TwoStageLeastSquares
from gqr.stage2.stacking import Stack
from gqr.stage2.system import ColumnRoles, System, assemble


def averaging_instruments(stack: Stack, micro: list[Column], shares: Floats) -> dict[Key, Floats]:
    """In place of ẋ, instruments whose moments are Σ share·(β̂ − β), each slope over the groups that identify it."""
    summaries = stack.summaries
    unit_vectors = np.eye(summaries.r_factors.shape[1])
    instruments: dict[Key, Floats] = {}
    for column in micro:
        slope_loadings, identified = loadings(summaries.r_factors, unit_vectors[summaries.coordinate(column)])
        if not identified.any():
            raise IdentificationError(
                f"No group identifies its own slope of {column}, so there is "
                'nothing to average. model="within" can estimate an interaction with a group-level term.'
            )
        weights = np.where(identified, shares / stack.weights, 0.0)
        instruments[Deviation(column)] = stack.flatten(slope_loadings * weights[:, None])
    return instruments


def precision_instruments(stack: Stack, micro: list[Column], quantile: int) -> dict[Key, Floats]:
    """In place of ẋ, instruments whose moments are Σ V⁻¹(β̂ − β) over the slopes, at one quantile's position."""
    summaries = stack.summaries
    coordinates = summaries.r_factors[:, :, np.array([summaries.coordinate(column) for column in micro], int)]
    slope_variances = _invertible_variances(stack, quantile)[:, 1:, 1:]
    coordinates[:, 0] = 0.0
    coordinates[:, 1:] = np.linalg.solve(slope_variances, coordinates[:, 1:]) / stack.weights[:, None, None]
    return dict(zip(map(Deviation, micro), stack.flatten(coordinates).T, strict=True))


def _invertible_variances(stack: Stack, quantile: int) -> Floats:
    """V `(groups, p, p)` at one quantile's position, filled in where a group has no such coordinate."""
    variances = stack.summaries.fits[VARIANCES][:, quantile]
    is_unused = np.diagonal(variances, axis1=1, axis2=2) == 0
    return variances + np.eye(variances.shape[1]) * np.where(is_unused[:, None, :], variances[:, :1, :1], 0.0)


def nerlove_variances(within: System, clusters: Clusters) -> Floats:
    """σ² `(quantiles,)`: the variance of the group effects that the within estimator leaves."""
    coefficients = TwoStageLeastSquares(within_first=True).coefficients(within, clusters)
    residuals = within.y - within.x.q @ coefficients
    group_effects = residuals[: within.rows.group_count] / within.rows.sqrt_weights[:, None]
    return np.var(group_effects, axis=0, ddof=1)


def optimal_system(stack: Stack, model: ColumnRoles, quantile: int, effect_variance: float) -> System:
    """Equation (34) as least squares on whitened rows, at one quantile's position.

    In a group's orthonormal coordinates X̃VX̃' + σ²11' is V with σ² added to its first entry. The within
    rows are whitened first, and the between row given them, so fixed effects still touch that row alone.
    """
    summaries = stack.summaries
    variances = _invertible_variances(stack, quantile)
    # (groups, p, 1 + varying): the fit, then the columns that vary within groups.
    rows = np.concatenate([summaries.fits[EXACT][:, quantile, :, None], summaries.r_factors[:, :, 1:]], axis=2)
    cholesky = np.linalg.cholesky(variances[:, 1:, 1:])
    rows[:, 1:] = np.linalg.solve(cholesky, rows[:, 1:])
    between_on_within = np.linalg.solve(cholesky, variances[:, 1:, :1])[:, :, 0]
    rows[:, 0] -= np.einsum("gk,gkc->gc", between_on_within, rows[:, 1:])
    precisions = 1 / (variances[:, 0, 0] + effect_variance - (between_on_within**2).sum(axis=1))
    rows[:, 1:] /= np.sqrt(precisions)[:, None, None]  # The stack will weight every row by the precision.

    whitened = replace(stack, weights=precisions / precisions.mean())
    flat = whitened.flatten(rows)
    columns = whitened.columns()
    columns |= zip(summaries.varying_columns, flat[:, 1:].T, strict=True)
    return assemble(flat[:, :1], columns, replace(model, internal_instruments=model.exogenous), whitened.rows)
