"""Melly and Pons's estimators that weight each group's own slopes, written as linear systems."""

from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.errors import IdentificationError
from gqr.stage1.effects import loadings
from gqr.stage2.absorb import Effect
from gqr.stage2.clusters import Clusters
from gqr.stage2.linear import solve
from gqr.stage2.stack import Stack
from gqr.stage2.system import Roles, System, assemble


def averaging_instruments(stack: Stack, micro: list[int], shares: Floats) -> Floats:
    """Instruments `(rows, micro)` whose moments are Σ share·(β̂ − β), each slope over the groups that identify it."""
    summaries, p = stack.summaries, stack.summaries.triangles.shape[1]
    values = np.zeros((len(shares), p, len(micro)))
    for k, position in enumerate(micro):
        weights, identified = loadings(summaries.triangles, np.eye(p)[1 + summaries.varying.index(position)])
        if not identified.any():
            raise IdentificationError(
                f"No group identifies its own slope of {summaries.columns[position].name}, so there is "
                'nothing to average. model="within" can estimate an interaction with a group-level term.'
            )
        values[:, :, k] = weights * (identified * shares / stack.weights)[:, None]
    return stack.flatten(values)


def _variances(stack: Stack, t: int) -> Floats:
    """V `(groups, p, p)` at one quantile, made invertible where a group has no such coordinate."""
    assert stack.summaries.variances is not None
    variances = stack.summaries.variances[:, t]
    unused = np.diagonal(variances, axis1=1, axis2=2) == 0
    return variances + np.eye(variances.shape[1]) * unused[:, None, :] * variances[:, :1, :1]


def precision_instruments(stack: Stack, micro: list[int], t: int) -> Floats:
    """Instruments `(rows, micro)` whose moments are Σ V⁻¹(β̂ − β) over the slopes (Galvao and Wang)."""
    summaries = stack.summaries
    values = summaries.triangles[:, :, [1 + summaries.varying.index(position) for position in micro]]
    values[:, 0] = 0.0
    values[:, 1:] = np.linalg.solve(_variances(stack, t)[:, 1:, 1:], values[:, 1:]) / stack.weights[:, None, None]
    return stack.flatten(values)


def nerlove_variances(within: System) -> Floats:
    """σ² `(quantiles,)`: the variance of the group effects that the within estimator leaves."""
    groups = len(within.rows.roots)
    values = solve(within, "stepwise", Clusters(())).values
    return np.var((within.y - within.x.columns() @ values)[:groups] / within.rows.roots[:, None], axis=0, ddof=1)


def optimal_system(stack: Stack, t: int, variance: float, roles: Roles, effects: tuple[Effect, ...]) -> System:
    """Equation (34) as least squares on whitened rows.

    In a group's orthonormal coordinates X̃VX̃' + σ²11' is V with σ² added to its first entry. The within
    rows are whitened first, and the between row given them, so fixed effects still touch that row alone.
    """
    summaries, errors = stack.summaries, _variances(stack, t)
    rows = np.concatenate([summaries.fits[:, t, :, None], summaries.triangles[:, :, 1:]], axis=2)
    lower = np.linalg.cholesky(errors[:, 1:, 1:])
    rows[:, 1:] = np.linalg.solve(lower, rows[:, 1:])
    links = np.linalg.solve(lower, errors[:, 1:, :1])[:, :, 0]
    weights = 1 / (errors[:, 0, 0] + variance - (links**2).sum(axis=1))
    rows[:, 0] -= np.einsum("gk,gkc->gc", links, rows[:, 1:])
    rows[:, 1:] /= np.sqrt(weights)[:, None, None]
    whitened = Stack(summaries, weights / weights.mean())
    flat = whitened.flatten(rows)
    lines = whitened.lines() | {c.name: flat[:, 1 + k] for k, c in enumerate(summaries.varying_columns)}
    return assemble(
        flat[:, :1], lines, replace(roles, internal=roles.exogenous, within=(), between=()), whitened.rows(effects)
    )
