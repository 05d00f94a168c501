"""Solve by HiGHS, under the same tie rule, a group that defeats the simplex kernel."""

import numpy as np

from gqr.arrays import Floats

# A dual this close to its bound, relative to its range, is at the bound.
AT_BOUND = 1e-7
# The room that one step of the tie rule leaves the next, for outcomes scaled to about one.
ROOM = 1e-10
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def solve(outcome: Floats, design: Floats, weights: Floats, triangle: Floats, quantile: float) -> Floats | None:
    """The fit in the orthonormal columns `design` `(rows, rank)`, whose R is `triangle`; None on failure."""
    from scipy.optimize import linprog

    origin = np.median(outcome)
    sizes = np.abs(outcome - origin)
    unit = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    outcome, weighted = (outcome - origin) / unit, design.T * (weights / weights.mean())
    dual = linprog(
        -outcome * weights / weights.mean(),
        A_eq=weighted,
        b_eq=(1 - quantile) * weighted.sum(axis=1),
        bounds=(0, 1),
        options=_OPTIONS,
    )
    if not dual.success:
        return None
    # By complementary slackness, these inequalities describe the set of all minimisers.
    below, above = dual.x < 1 - AT_BOUND, dual.x > AT_BOUND
    left = np.vstack([-design[below], design[above]])
    right = np.concatenate([-outcome[below], outcome[above]]) + ROOM
    directions = np.linalg.inv(triangle)
    directions[0, 1:] = 0.0  # The limits from either side are the lowest and the highest mean fit.
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    corners = [_corner(left, right, side * directions[:1], way * directions[1:]) for side in (1, -1) for way in (1, -1)]
    if np.isnan(corners).any():
        return None
    fit = np.mean(corners, axis=0) * unit
    fit[0] += origin
    return fit


def _corner(left: Floats, right: Floats, mean: Floats, slopes: Floats) -> Floats:
    """The lexicographic minimum of some directions over {fit: left @ fit <= right}."""
    from scipy.optimize import linprog

    for direction in (*mean, *slopes):
        best = linprog(direction, A_ub=left, b_ub=right, bounds=(None, None), options=_OPTIONS)
        if not best.success:
            return np.full(len(direction), np.nan)
        left, right = np.vstack([left, direction]), np.append(right, best.fun + ROOM)
    return best.x
