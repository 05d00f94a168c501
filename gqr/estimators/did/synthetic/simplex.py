"""Least squares over weights that are not negative and sum to one, solved exactly, for many problems at once.

As the weights sum to one, Aw − b is Dw, where each column of D is a candidate's distance from the target b.
"""

import numpy as np

from gqr.arrays import Bools, Floats

# With D scaled to entries of at most one, candidates whose gradients are this close fit equally well.
TIED = 1e-11
# A ridge that chooses among equally good weights. Its square is far above rounding, and too small to move others.
TIE_BREAK = 1e-5
# Lawson and Hanson's method takes about one step for each candidate that it uses.
STEPS_PER_CANDIDATE = 30
# Newton's method takes about five, unless it cycles.
NEWTON_STEPS = 20


def closest_mixtures(distances: Floats) -> Floats:
    """The w `(problems, candidates)` that minimise ‖Dw‖², for D `(problems, rows, candidates)`.

    If several do, it is the most even of them, so that the order of the candidates never matters.
    """
    sizes = np.abs(distances).max(axis=(1, 2), keepdims=True)
    distances = distances / np.where(sizes > 0, sizes, 1.0)
    weights = _by_nonnegative_least_squares(distances)
    gradients = ((distances @ weights[:, :, None]).mT @ distances)[:, 0]
    could_enter = (gradients <= gradients.min(axis=1, keepdims=True) + TIED) | (weights > 0)
    for problem in np.flatnonzero((could_enter & (weights == 0)).any(axis=1)):
        tied = could_enter[problem]
        with_ridge = np.vstack([distances[problem][:, tied], TIE_BREAK * np.eye(tied.sum())])
        weights[problem, tied] = _by_nonnegative_least_squares(with_ridge[None])[0]
    return weights


def _by_nonnegative_least_squares(distances: Floats) -> Floats:
    """The u ≥ 0 that minimises ‖Du‖² + (Σu − 1)² is a multiple of w, since for any Σu the best direction is w's."""
    from scipy.optimize import nnls

    problem_count, row_count, candidate_count = distances.shape
    designs = np.concatenate([distances, np.ones((problem_count, 1, candidate_count))], axis=1)
    target = np.append(np.zeros(row_count), 1.0)
    multiples = np.array([nnls(design, target, maxiter=STEPS_PER_CANDIDATE * candidate_count)[0] for design in designs])
    return multiples / multiples.sum(axis=1, keepdims=True)


def ridge_mixtures(distances: Floats) -> Floats:
    """The w `(problems, candidates)` that minimise ‖Dw‖² + ‖w‖², for D `(problems, rows, candidates)`.

    A ridge gives many candidates a weight, and there may be thousands, which are slow to enter one by one. But w is the
    point of the simplex nearest to −D'r, for r = Dw. So Newton's method guesses which weights are positive, finds r
    from that, and guesses again. A guess that repeats itself is the solution.
    """
    problem_count, _, candidate_count = distances.shape
    centres = distances.mean(axis=2, keepdims=True)
    spreads = distances - centres  # They give the same w as D does, and lose no digits to a distant target.
    weights = np.full((problem_count, candidate_count), 1 / candidate_count)
    for _ in range(NEWTON_STEPS):
        is_used = weights > 0
        weights = _nearest_on_simplex(-(_best_residuals(centres, spreads, is_used[:, None]).mT @ spreads)[:, 0])
        has_moved = ((weights > 0) != is_used).any(axis=1)
        if not has_moved.any():
            break
    # The guesses can cycle if the ridge is weak. Few weights are positive then, so entering one by one is quick.
    for problem in np.flatnonzero(has_moved):
        weights[problem] = closest_mixtures(np.vstack([distances[problem], np.eye(candidate_count)])[None])[0]
    return weights


def _best_residuals(centres: Floats, spreads: Floats, is_used: Bools) -> Floats:
    """`(problems, rows, 1)`: of the best weights, of any sign, on the candidates that are used."""
    means = (spreads * is_used).sum(axis=2, keepdims=True) / is_used.sum(axis=2, keepdims=True)
    used = (spreads - means) * is_used
    return np.linalg.solve(np.eye(spreads.shape[1]) + used @ used.mT, centres + means)


def _nearest_on_simplex(points: Floats) -> Floats:
    """Each row less the constant that makes its positive parts sum to one."""
    points = points - points.max(axis=1, keepdims=True)
    sums = np.cumsum(np.sort(points, axis=1)[:, ::-1], axis=1)
    constants = ((sums - 1) / np.arange(1, points.shape[1] + 1)).max(axis=1, keepdims=True)
    return np.maximum(points - constants, 0.0)
