"""The exact slopes, from a small problem on the rows near the fit (after Portnoy and Koenker 1997).

The other rows are taken to keep their signs, which makes their loss linear. That understates the loss anywhere else, so
a minimiser at which they do keep their signs is a minimiser of the whole. `interior` finds a point inside the small
problem's set of minimisers, and `_corners` goes from there to the two corners that the tie rule averages. No
answer leaves here until the dual solution has certified it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gqr.arrays import Floats
from gqr.stage1.common_slopes.interior import Optimum, Problem, minimise
from gqr.stage1.common_slopes.profile import SAME, ProfileLoss

# A window that fails gives way to one with this many times the rows.
GROWTH = 3
# In a window narrower than this share of the residuals' spread, rounding would look like a difference between rows.
NARROWEST = 1e-5
# The small problem is bounded at this many times the window's radius.
BOUND = 30.0
# A direction is free if the rows on the fit move by less than this along it. The columns are of order one.
FREE = 1e-9
# A slope is the same throughout the set if it changes by less than this share of a move within the set.
FIXED = 1e-7
# A row is crossed if the fit passes it by more than this.
CROSSED = 1e-10
ROWS_PER_DIRECTION = 8
# The dual is exact to this share of a row's weight, and its balance to this share of all weight.
DUAL_ROUNDING = 1e-6
# A certified fit may pass a row by this many times what counts as a tie, since the errors of several rows add up.
LEEWAY = 10.0
# The path cannot tell rows within 1e-7 of the fit from those on it. If that spoils an answer, it is solved magnified.
MAGNIFICATIONS = (1.0, 1e3, 1e6)
_OPTIONS = {"primal_feasibility_tolerance": CROSSED, "dual_feasibility_tolerance": 1e-10}


def finish(profile: ProfileLoss, to_slopes: Floats, spread: float, radius: float, row_count: int) -> Floats | None:
    """The minimiser, or the mean of the two corners of a set of them; None if no solver finds it.

    The first window reaches as far as `radius`, and holds at least `row_count` rows that are not tied with others.
    """
    while True:
        reach, tied_count = profile.reach(row_count)
        radius = max(radius, NARROWEST * spread, reach)
        window = _Window.of(profile, radius, min(radius, spread))
        found = window.solve(to_slopes)
        if found is not None and (
            window.is_everything or profile.far_rows_keep_signs(radius, [profile.slopes + corner for corner in found])
        ):
            return profile.slopes + np.mean(found, axis=0)
        if window.is_everything:
            return None
        row_count = GROWTH * max(row_count, len(window.problem.outcome) - tied_count)


@dataclass(frozen=True)
class _Window:
    """Some rows, as a problem in the move from the profile's slopes, measured in `unit`."""

    problem: Problem
    pull: Floats  # (slopes,) how fast the other rows' loss falls with each slope
    unit: float
    ties: Floats  # (groups,) in that unit, the difference below which two residuals are equal
    is_everything: bool

    @classmethod
    def of(cls, profile: ProfileLoss, radius: float, unit: float) -> Self:
        residuals, columns, weights, signs, sizes, roundings = profile.near_rows(radius)
        firsts = np.cumsum(sizes) - sizes
        # A group's other rows press on its intercept, which comes to a quantile of its own for those in the window.
        mean_signs = np.add.reduceat(signs, firsts) / np.add.reduceat(weights, firsts)
        problem = Problem(
            outcome=residuals / unit,
            columns=np.ascontiguousarray(columns),
            weights=weights,
            sizes=sizes,
            quantiles=profile.quantile - mean_signs,
        )
        pull = profile.score * profile.row_count - columns @ (signs - weights * np.repeat(mean_signs, sizes))
        ties = (profile.tie + roundings) / unit
        return cls(problem, pull, unit, ties, is_everything=len(weights) == profile.row_count)

    def solve(self, to_slopes: Floats) -> list[Floats] | None:
        """The moves to the corners. None if these rows are too few to stop the others' pull."""
        strength = float(np.linalg.norm(self.pull))
        is_pulled = strength > 0 and not self.is_everything
        problem = _with_pull(self.problem, self.pull / strength, strength) if is_pulled else self.problem
        ties = np.append(self.ties, 0.0) if is_pulled else self.ties
        for scale in MAGNIFICATIONS:
            magnified = replace(problem, outcome=scale * problem.outcome)
            farthest = scale * strength * BOUND / 2 if is_pulled else np.inf
            optimum = minimise(magnified)
            if optimum is None or optimum.slopes @ self.pull > farthest:
                return None
            found = _corners(magnified, optimum, to_slopes)
            if found is None or (np.array(found) @ self.pull > farthest).any():
                return None
            move = np.mean(found, axis=0)
            tolerances = LEEWAY * (CROSSED + scale * ties + SAME * np.linalg.norm(move))
            if _is_certified(magnified, move, optimum.below, tolerances):
                return [self.unit / scale * corner for corner in found]
        return None


def _is_certified(problem: Problem, slopes: Floats, below: Floats, tolerances: Floats) -> bool:
    """Whether the dual `below` `(rows,)` proves the slopes best, with `tolerances` `(groups,)` on the residuals.

    It must balance every column and intercept, and each group must have an intercept that puts every row on the side
    that the dual gives it. No loss is summed, so a wild outcome cannot hide another row's error.
    """
    signs = problem.weights * (problem.to_rows(problem.quantiles) - below)
    imbalances = np.append(problem.columns @ signs, problem.sums(signs))
    residuals = problem.outcome - slopes @ problem.columns
    highest_below = problem.greatest(np.where(below > DUAL_ROUNDING, residuals, -np.inf))
    lowest_above = -problem.greatest(np.where(below < 1 - DUAL_ROUNDING, -residuals, -np.inf))
    is_balanced = np.abs(imbalances).max() <= DUAL_ROUNDING * problem.weights.sum()
    return bool(is_balanced and (highest_below <= lowest_above + tolerances).all())


def _with_pull(problem: Problem, direction: Floats, strength: float) -> Problem:
    """With one more group, of two rows, whose loss at its median is `strength` · |BOUND − direction'θ|."""
    return Problem(
        outcome=np.append(problem.outcome, [BOUND, -BOUND]),
        columns=np.column_stack([problem.columns, direction, -direction]),
        weights=np.append(problem.weights, [strength, strength]),
        sizes=np.append(problem.sizes, 2),
        quantiles=np.append(problem.quantiles, 0.5),
    )


def _corners(problem: Problem, optimum: Optimum, to_slopes: Floats) -> list[Floats] | None:
    """The one minimiser; or, of a set, the lexicographic least and greatest in the user's slopes `to_slopes` θ.

    None if the set has no bound.
    """
    on_fit = optimum.on_fit
    shares = on_fit / problem.to_rows(np.maximum(problem.sums(on_fit.astype(np.float64)), 1.0))
    # In a group with rows on the fit, the intercept follows those rows.
    columns = problem.columns - problem.to_rows(problem.sums(problem.columns * shares))
    residuals = optimum.residuals - problem.to_rows(problem.sums(optimum.residuals * shares))

    slope_count = len(columns)
    equations = np.vstack([columns[:, on_fit].T, np.zeros((slope_count, slope_count))])
    left, singular_values, directions = np.linalg.svd(equations, full_matrices=False)
    is_bound = singular_values > FREE * max(singular_values[0], 1.0)
    move = (residuals[on_fit] @ left[:-slope_count, is_bound] / singular_values[is_bound]) @ directions[is_bound]
    inside = optimum.slopes + move
    if is_bound.all():
        return [inside]

    free = _in_order_of_terms(directions[~is_bound], to_slopes)
    polytope = _Polytope(problem, optimum, free @ columns, np.abs(residuals - move @ columns))
    ends = [end for sign in (1.0, -1.0) if (end := polytope.lexicographic_end(sign)) is not None]
    return [inside + end @ free for end in ends] if len(ends) == 2 else None


def _in_order_of_terms(free: Floats, to_slopes: Floats) -> Floats:
    """The same directions, turned so that each raises one of the user's slopes and leaves the earlier ones alone."""
    turned = np.zeros((0, len(free)))
    for slope in to_slopes:
        remainder = free @ slope / np.linalg.norm(slope)
        for _ in range(2):  # The second sweep removes the rounding of the first.
            remainder = remainder - turned.T @ (turned @ remainder)
        if np.linalg.norm(remainder) > FIXED:
            turned = np.vstack([turned, remainder / np.linalg.norm(remainder)])
    return turned @ free


class _Polytope:
    """The moves that no row crosses: the fit's in the free directions, and those of the intercepts that are free.

    Few rows ever bind. So a programme starts on the nearest ones, and takes in others when its answer crosses them.
    """

    def __init__(self, problem: Problem, optimum: Optimum, speeds: Floats, room: Floats) -> None:
        """`speeds` `(directions, rows)` are the fit's at each row, and `room` is each row's distance from it."""
        has_free_intercept = problem.sums(optimum.on_fit.astype(np.int64)) == 0
        intercept_is_free = problem.to_rows(has_free_intercept)
        rows = np.flatnonzero(~optimum.on_fit & (intercept_is_free | (np.abs(speeds).max(axis=0) > FREE)))
        self.group_of_row = problem.to_rows(np.arange(len(problem.sizes)))[rows]
        self.intercept_is_free = intercept_is_free[rows]
        self.group_count = len(problem.sizes)
        self.sides = np.sign(optimum.residuals[rows])
        self.speeds = speeds[:, rows].T
        self.room = room[rows]
        self.batch = ROWS_PER_DIRECTION * (1 + len(speeds))
        self.watched = np.argsort(self.room)[: self.batch]

    def lexicographic_end(self, sign: float) -> Floats | None:
        """The least move in each direction in turn, or with a `sign` of −1 the greatest. None if there is none."""
        bounds = np.tile([-np.inf, np.inf], (self.speeds.shape[1], 1))
        for direction, cost in enumerate(sign * np.eye(len(bounds))):
            move = self._minimise(cost, bounds)
            if move is None:
                return None
            bounds[direction] = move[direction]
        return bounds[:, 0]

    def _minimise(self, cost: Floats, bounds: Floats) -> Floats | None:
        while True:
            move = self._minimise_over_watched(cost, bounds)
            if move is None:  # The watched rows set no bound.
                others = np.setdiff1d(np.arange(len(self.room)), self.watched)
                if not len(others):
                    return None
                self.watched = np.append(self.watched, others[np.argsort(self.room[others])[: len(self.watched)]])
                continue
            rises = self.speeds @ move
            rises += self._intercept_moves(rises)[self.group_of_row]
            excess = self.sides * rises - self.room
            excess[self.watched] = 0.0
            crossed = np.flatnonzero(excess > CROSSED)
            if not len(crossed):
                return move
            soonest = np.argsort(self.room[crossed] / excess[crossed])[: self.batch]
            self.watched = np.append(self.watched, crossed[soonest])

    def _intercept_moves(self, rises: Floats) -> Floats:
        """For each group whose intercept is free, the move nearest to zero that its watched rows allow."""
        rows = self.watched[self.intercept_is_free[self.watched]]
        limits = self.sides[rows] * self.room[rows] - rises[rows]
        is_above = self.sides[rows] > 0
        least, greatest = np.full(self.group_count, -np.inf), np.full(self.group_count, np.inf)
        np.minimum.at(greatest, self.group_of_row[rows[is_above]], limits[is_above])
        np.maximum.at(least, self.group_of_row[rows[~is_above]], limits[~is_above])
        return np.clip(0.0, least, greatest)

    def _minimise_over_watched(self, cost: Floats, bounds: Floats) -> Floats | None:
        from scipy import sparse
        from scipy.optimize import linprog

        rows = self.watched
        with_intercept = np.flatnonzero(self.intercept_is_free[rows])
        groups, variables = np.unique(self.group_of_row[rows[with_intercept]], return_inverse=True)
        intercepts = sparse.coo_array(
            (self.sides[rows[with_intercept]], (with_intercept, variables)), shape=(len(rows), len(groups))
        )
        best = linprog(
            np.append(cost, np.zeros(len(groups))),
            A_ub=sparse.hstack([sparse.coo_array(self.speeds[rows] * self.sides[rows, None]), intercepts]),
            b_ub=self.room[rows],
            bounds=np.vstack([bounds, np.tile([-np.inf, np.inf], (len(groups), 1))]),
            options=_OPTIONS,
        )
        return best.x[: len(cost)] if best.success else None
