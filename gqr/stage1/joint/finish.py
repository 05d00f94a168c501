"""The exact slopes, from a small problem on the rows near the fit (after Portnoy and Koenker 1997).

The other rows are taken to keep their signs, which makes their loss linear. That understates the loss anywhere else, so
a minimiser at which they do keep their signs is a minimiser of the whole.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.stage1.joint.corners import corners
from gqr.stage1.joint.interior import Problem, minimise
from gqr.stage1.joint.profile import Profile

# A window that fails gives way to one with this many times the rows.
GROWTH = 3
# In a window narrower than this share of the residuals' spread, rounding would look like a difference between rows.
NARROWEST = 1e-5
# The small problem is bounded at this many times the window's radius.
BOUND = 30.0
# A sign has changed if it moved by this share of its row's weight. Less is rounding in a group's balance.
CHANGED = 1e-7


def finish(profile: Profile, to_slopes: Floats, spread: float, radius: float, row_count: int) -> Floats | None:
    """The minimiser, or the mean of the two corners of a set of them; None if no solver finds it.

    The first window reaches as far as `radius`, and holds at least `row_count` rows that are not tied with others.
    """
    start, quantile = profile.slopes, profile.quantile
    distances = profile.distances()
    while True:
        radius = max(radius, NARROWEST * spread, _reaching(distances, row_count, profile.tie))
        window = _Window.of(profile, np.flatnonzero(distances <= radius), min(radius, spread))
        found = window.solve(to_slopes)
        if window.is_everything:
            return None if found is None else start + np.mean(found, axis=0)
        if found is not None:
            if _others_keep_signs(profile, window.rows, [start + corner for corner in found]):
                return start + np.mean(found, axis=0)
            profile.move_to(start, quantile)
        row_count = GROWTH * max(row_count, int((distances[window.rows] > profile.tie).sum()))


def _reaching(distances: Floats, row_count: int, tie: float) -> float:
    """The radius that takes in so many rows beyond those that are tied. Past half of all rows, it takes all."""
    position = row_count + np.count_nonzero(distances <= tie)
    return np.inf if 2 * position >= len(distances) else float(np.partition(distances, position)[position])


def _others_keep_signs(profile: Profile, window: Ints, points: list[Floats]) -> bool:
    signs = profile.state.signs.copy()
    for slopes in points:
        profile.move_to(slopes, profile.quantile)
        moved = np.flatnonzero(profile.state.signs != signs)
        changed = moved[np.abs(profile.state.signs[moved] - signs[moved]) > CHANGED * profile.rows.weights[moved]]
        if not np.isin(changed, window).all():
            return False
    return True


@dataclass(frozen=True)
class _Window:
    """Some rows, as a problem in the move from the profile's slopes, measured in `unit`."""

    rows: Ints
    problem: Problem
    pull: Floats  # (slopes,) how fast the other rows' loss falls with each slope
    unit: float
    is_everything: bool

    @classmethod
    def of(cls, profile: Profile, rows: Ints, unit: float) -> Self:
        state = profile.state
        group_of_row = np.searchsorted(profile.rows.starts, rows, side="right") - 1
        firsts = np.flatnonzero(np.diff(group_of_row, prepend=-1))
        sizes = np.diff(firsts, append=len(rows))
        weights, signs, columns = profile.rows.weights[rows], state.signs[rows], profile.rows.columns[:, rows]
        # A group's other rows press on its intercept, which comes to a quantile of its own for those in the window.
        mean_signs = np.add.reduceat(signs, firsts) / np.add.reduceat(weights, firsts)
        problem = Problem(
            outcome=(state.residuals[rows] - state.lows[group_of_row]) / unit,
            columns=np.ascontiguousarray(columns),
            weights=weights,
            sizes=sizes,
            quantiles=profile.quantile - mean_signs,
        )
        pull = state.scores.sum(axis=0) - columns @ (signs - weights * np.repeat(mean_signs, sizes))
        return cls(rows=rows, problem=problem, pull=pull, unit=unit, is_everything=len(rows) == profile.row_count)

    def solve(self, to_slopes: Floats) -> list[Floats] | None:
        """The moves to the corners. None if these rows are too few to stop the others' pull."""
        strength = float(np.linalg.norm(self.pull))
        is_pulled = strength > 0 and not self.is_everything
        problem = _with_pull(self.problem, self.pull / strength, strength) if is_pulled else self.problem
        optimum = minimise(problem)
        if optimum is None or (is_pulled and optimum.slopes @ self.pull > strength * BOUND / 2):
            return None
        found = corners(problem, optimum, to_slopes)
        if found is None or (is_pulled and (np.array(found) @ self.pull > strength * BOUND / 2).any()):
            return None
        return [self.unit * corner for corner in found]


def _with_pull(problem: Problem, direction: Floats, strength: float) -> Problem:
    """With one more group, of two rows, whose loss at its median is `strength` · |BOUND − direction'θ|."""
    return Problem(
        outcome=np.append(problem.outcome, [BOUND, -BOUND]),
        columns=np.column_stack([problem.columns, direction, -direction]),
        weights=np.append(problem.weights, [strength, strength]),
        sizes=np.append(problem.sizes, 2),
        quantiles=np.append(problem.quantiles, 0.5),
    )
