"""Slow, plain versions of the first stage with common slopes and of its errors. They share no code with gqr."""

import numpy as np
import pandas as pd
from oracles import check_loss
from scipy import optimize, sparse

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def plain_quantile(values, weights, quantile):
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(shares, [quantile - 1e-9, quantile + 1e-9])].mean()


def intercepts(residuals, group, weights, quantile):
    return np.array([plain_quantile(residuals[group == g], weights[group == g], quantile) for g in np.unique(group)])


def loss(y, z, group, weights, quantile, slopes):
    residuals = y - z @ slopes
    codes = np.unique(group, return_inverse=True)[1]
    return check_loss(residuals - intercepts(residuals, group, weights, quantile)[codes], weights, quantile)


def _design(z, group):
    codes = np.unique(group, return_inverse=True)[1]
    return sparse.hstack([sparse.csr_array(z), sparse.csr_array((np.ones(len(z)), (np.arange(len(z)), codes)))])


def highs_slopes(y, z, group, weights, quantile):
    """A minimiser, from the dual programme."""
    weighted = _design(z, group).T @ sparse.diags(weights)
    totals = (1 - quantile) * (weighted @ np.ones(len(y)))
    problem = {"A_eq": weighted, "b_eq": totals, "bounds": (0, 1)}
    found = optimize.linprog(-y * weights, **problem, options=TIGHT)
    if not found.success:  # The HiGHS of SciPy 1.13 can fail in its presolve.
        found = optimize.linprog(-y * weights, **problem, options=TIGHT | {"presolve": False})
    return -found.eqlin.marginals[: z.shape[1]]


def lexicographic_ends(y, z, group, weights, quantile):
    x = _design(z, group)
    n, p = x.shape
    cost = np.concatenate([np.zeros(p), quantile * weights, (1 - quantile) * weights])
    bounds = [(None, None)] * p + [(0, None)] * (2 * n)
    programme = {"A_eq": sparse.hstack([x, sparse.eye(n), -sparse.eye(n)]), "b_eq": y, "bounds": bounds}
    best = optimize.linprog(cost, **programme)
    ends = []
    for way in (1, -1):
        rows, limits = [cost], [best.fun + 1e-10]
        for direction in way * np.eye(len(cost))[: z.shape[1]]:
            found = optimize.linprog(direction, A_ub=rows, b_ub=limits, **programme)
            rows, limits = [*rows, direction], [*limits, found.fun + 1e-10]
        ends.append(found.x[: z.shape[1]])
    return np.array(ends)


def _scores(y, z, group, weights, quantile, slopes):
    """`(groups, slopes)`; the rows on a group's quantile share its balance."""
    scores = []
    for g in np.unique(group):
        residuals, w = (y - z @ slopes)[group == g], weights[group == g]
        residuals = residuals - plain_quantile(residuals, w, quantile)
        on = np.abs(residuals) < 1e-9
        signs = np.where(on, 0.0, w * (quantile - (residuals < 0)))
        if on.any():
            signs[on] = -signs.sum() * w[on] / w[on].sum()
        scores.append(signs @ z[group == g])
    return np.array(scores)


def within(values, group, weights):
    sums = pd.DataFrame(values * weights[:, None]).groupby(group).transform("sum").to_numpy()
    return values - sums / pd.Series(weights).groupby(group).transform("sum").to_numpy()[:, None]


def slope_influences(y, z, group, weights, quantile, slopes):
    """`(groups, slopes)`, each group's score times the inverse Hessian, which is from central differences."""
    centred = within(z, group, weights)
    covariance = centred.T @ (centred * weights[:, None]) / weights.sum()
    spreads = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(spreads, spreads))
    whiten = vectors / np.sqrt(values) @ vectors.T / spreads[:, None]

    residuals = y - z @ slopes
    totals = np.array([weights[group == g].sum() for g in np.unique(group)])
    ranges = intercepts(residuals, group, weights, 0.75) - intercepts(residuals, group, weights, 0.25)
    step = 0.5 * plain_quantile(ranges, totals, 0.5 + 2e-9) / 1.349 * len(y) ** -0.2

    def total_score(move):
        return _scores(y, z, group, weights, quantile, slopes + move).sum(axis=0) @ whiten

    hessian = np.array([total_score(-step * move) - total_score(step * move) for move in whiten.T]) / (2 * step)
    scores = _scores(y, z, group, weights, quantile, slopes)
    scores -= np.outer(totals / totals.sum(), scores.sum(axis=0))
    return scores @ whiten @ np.linalg.inv((hessian + hessian.T) / 2) @ whiten.T
