"""The smooth step K that stands in for a quantile regression's indicator, and its derivative."""

import math

import numpy as np

from gqr.arrays import Floats, Ints

# Beyond so many bandwidths, the Gaussian K is within 1e-18 of a step. Most groups lie there, and so cost nothing.
GAUSSIAN_REACH = 9.0
ROOT_TWO_PI = math.sqrt(2 * math.pi)


def smooth(u: Floats, kernel: str) -> tuple[Floats, Floats]:
    """K(u) and its derivative."""
    near = _within_reach(u, kernel)
    return _step(u, near, kernel), _density(u, near, kernel)


def smooth_step(u: Floats, kernel: str) -> Floats:
    return _step(u, _within_reach(u, kernel), kernel)


def density(u: Floats, kernel: str) -> Floats:
    return _density(u, _within_reach(u, kernel), kernel)


def _within_reach(u: Floats, kernel: str) -> Ints:
    """Flat positions, with those of any NaN."""
    return np.flatnonzero(~(np.abs(u) >= (GAUSSIAN_REACH if kernel == "gaussian" else 1.0)))


def _step(u: Floats, near: Ints, kernel: str) -> Floats:
    from scipy.special import ndtr

    steps, v = (u > 0).astype(np.float64, order="C"), u.take(near)
    steps.ravel()[near] = ndtr(v) if kernel == "gaussian" else 0.5 + v * (0.75 - 0.25 * v * v)
    return steps


def _density(u: Floats, near: Ints, kernel: str) -> Floats:
    densities, v = np.zeros(u.shape), u.take(near)
    densities.ravel()[near] = np.exp(-0.5 * v * v) / ROOT_TWO_PI if kernel == "gaussian" else 0.75 * (1 - v * v)
    return densities
