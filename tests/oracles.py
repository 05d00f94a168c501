"""Slow, plain implementations that share no code with gqr."""

import numpy as np
import pandas as pd
from scipy import optimize, stats


def check_loss(residuals, weights, quantile):
    return float(weights @ (residuals * (quantile - (residuals < 0))))


def _programme(y, x, weights, quantile):
    n, p = x.shape
    cost = np.concatenate([np.zeros(p), quantile * weights, (1 - quantile) * weights])
    return cost, {
        "A_eq": np.hstack([x, np.eye(n), -np.eye(n)]),
        "b_eq": y,
        "bounds": [(None, None)] * p + [(0, None)] * (2 * n),
    }


def highs(y, x, weights, quantile):
    """A minimiser, from the dual programme."""
    weighted = x.T * weights
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = optimize.linprog(
        -y * weights, A_eq=weighted, b_eq=(1 - quantile) * weighted.sum(axis=1), bounds=(0, 1), options=tight
    )
    return -found.eqlin.marginals


def tie_rule(y, x, weights, quantile):
    """The rule as it is stated: both limits in the quantile, and in each the lexicographic ends of the slopes."""
    corners = []
    for side in (-1e-4, 1e-4):
        cost, constraints = _programme(y, x, weights, quantile + side)
        best = optimize.linprog(cost, **constraints)
        for way in (1, -1):
            rows, limits, found = [cost], [best.fun + 1e-10], best
            for j in range(1, x.shape[1]):
                direction = way * np.eye(len(cost))[j]
                found = optimize.linprog(direction, A_ub=rows, b_ub=limits, **constraints)
                rows, limits = [*rows, direction], [*limits, found.fun + 1e-10]
            corners.append(found.x[: x.shape[1]])
    return np.mean(corners, axis=0)


def design(frame, columns):
    return np.column_stack([np.ones(len(frame)), frame[list(columns)].to_numpy(float)])


def fitted_values(data, columns, quantile, weights=None):
    fitted = pd.Series(0.0, data.index)
    for _, rows in data.groupby("g"):
        x = design(rows, [name for name in columns if rows[name].nunique() > 1])
        fitted[rows.index] = x @ highs(
            rows.y.to_numpy(), x, rows[weights].to_numpy() if weights else np.ones(len(x)), quantile
        )
    return fitted


def gmm(y, x, z, clusters, weight=None):
    """Estimates, and each cluster's influence on them. Without a weight matrix it is 2SLS."""
    weight = np.linalg.inv(z.T @ z) if weight is None else weight
    lever = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight)
    estimates = lever @ z.T @ y
    return estimates, moments(y - x @ estimates, z, clusters) @ lever.T


def moments(residuals, z, clusters):
    return pd.DataFrame(z * residuals[:, None]).groupby(np.asarray(clusters)).sum().to_numpy()


def errors(influences):
    return np.sqrt((influences**2).sum(axis=0))


def residualise(values, dummies):
    return values - dummies @ np.linalg.lstsq(dummies, values, rcond=None)[0]


def powell(y, x, quantile):
    """The coefficients and Powell's variance, with Hall and Sheather's bandwidth."""
    n, coefficients, score = len(y), highs(y, x, np.ones(len(y)), quantile), stats.norm.ppf(quantile)
    h = (
        n ** (-1 / 3)
        * stats.norm.ppf(0.975) ** (2 / 3)
        * (1.5 * stats.norm.pdf(score) ** 2 / (2 * score**2 + 1)) ** (1 / 3)
    )
    while not 0 < quantile - h < quantile + h < 1:
        h /= 2
    residuals = y - x @ coefficients
    width = np.diff(stats.norm.ppf([quantile - h, quantile + h]))[0] * min(
        residuals.std(ddof=1), stats.iqr(residuals) / 1.34
    )
    bread = np.linalg.inv((x.T * stats.norm.pdf(residuals / width) / width) @ x)
    return coefficients, quantile * (1 - quantile) * bread @ x.T @ x @ bread


def kernel_cdf(u, kernel="gaussian"):
    return stats.norm.cdf(u) if kernel == "gaussian" else stats.beta.cdf((u + 1) / 2, 2, 2)


def smoothed(y, x, weights, quantile, width, kernel="gaussian"):
    def equations(b):
        return x.T @ (weights * (kernel_cdf((x @ b - y) / width, kernel) - quantile))

    found = optimize.root(equations, highs(y, x, weights, quantile), method="lm", tol=1e-14)
    assert np.abs(found.fun).max() < 1e-8
    return found.x


def assert_same_fit(a, b, rtol=1e-8):
    np.testing.assert_allclose(a.params.to_numpy(), b.params.to_numpy(), rtol=rtol, atol=rtol * 1e-3)
    np.testing.assert_allclose(a.std_errors.to_numpy(), b.std_errors.to_numpy(), rtol=rtol)
    assert (a.nobs, a.n_groups, a.n_clusters) == (b.nobs, b.n_groups, b.n_clusters)
