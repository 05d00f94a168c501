"""Solve by HiGHS, under the same tie rule, a group that defeats the simplex kernel."""

import numpy as np

from gqr.arrays import Floats

# A dual this close to its bound, relative to its range, is at the bound.
AT_BOUND = 1e-7
# The slack that one step of the tie rule leaves the next, for outcomes scaled to about one.
SLACK = 1e-10
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def solve(outcome: Floats, design: Floats, weights: Floats, r_factor: Floats, quantile: float) -> Floats | None:
    """The fit in the orthonormal columns `design` `(rows, rank)`, whose R is `r_factor`; None on failure."""
    from scipy.optimize import linprog

    origin = np.median(outcome)
    distances = np.abs(outcome - origin)
    unit = np.median(distances[distances > 0]) if distances.any() else 1.0
    outcome = (outcome - origin) / unit
    weighted_design = design.T * (weights / weights.mean())
    dual = linprog(
        -outcome * weights / weights.mean(),
        A_eq=weighted_design,
        b_eq=(1 - quantile) * weighted_design.sum(axis=1),
        bounds=(0, 1),
        options=_OPTIONS,
    )
    if not dual.success:
        return None

    # By complementary slackness, these inequalities describe the set of all minimisers.
    at_or_below = dual.x < 1 - AT_BOUND
    at_or_above = dual.x > AT_BOUND
    constraints = np.vstack([-design[at_or_below], design[at_or_above]])
    bounds = np.concatenate([-outcome[at_or_below], outcome[at_or_above]]) + SLACK
    directions = np.linalg.inv(r_factor)
    directions[0, 1:] = 0.0  # The limits from either side are the lowest and the highest mean fit.
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    corners = [
        _lexicographic_minimum(constraints, bounds, np.vstack([mean_sign * directions[:1], sign * directions[1:]]))
        for mean_sign in (1, -1)
        for sign in (1, -1)
    ]
    if np.isnan(corners).any():
        return None
    fit = np.mean(corners, axis=0) * unit
    fit[0] += origin
    return fit


def _lexicographic_minimum(constraints: Floats, bounds: Floats, directions: Floats) -> Floats:
    """Minimise each direction in turn over {fit: constraints @ fit <= bounds}; NaN on failure."""
    from scipy.optimize import linprog

    for direction in directions:
        best = linprog(direction, A_ub=constraints, b_ub=bounds, bounds=(None, None), options=_OPTIONS)
        if not best.success:
            return np.full(len(direction), np.nan)
        constraints = np.vstack([constraints, direction])
        bounds = np.append(bounds, best.fun + SLACK)
    return best.x
