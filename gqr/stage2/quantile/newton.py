"""Smoothed quantile regression across groups with sparse dummies: the first stage's method, on a sparse design."""

import numpy as np

from gqr.arrays import Floats
from gqr.stage1.bandwidths import Smoothing
from gqr.stage1.kernels.smoothed_settings import (
    BISECTIONS,
    FLAT,
    ITERATIONS,
    LEAST_RADIUS,
    NORMAL_IQR,
    OVERSHOOT,
    SLOPE_LEFT,
    SOLVED,
)
from gqr.stage2.quantile.design import SparseQuantileDesign
from gqr.stage2.quantile.interior_point import exact_fit
from gqr.stage2.quantile.iv import Root
from gqr.stage2.quantile.smoothing_kernels import smooth, smooth_step

# An interquartile range below this share of the standard deviation is the exact fit's own error.
NO_RANGE = 1e-7
# Keeps a cumulative weight that equals its target from depending on the order of the sum.
SLACK = 1e-10


def solve(design: SparseQuantileDesign, outcome: Floats, quantile: float, smoothing: Smoothing) -> Root | None:
    """For an outcome that is residuals of least squares, and not a perfect fit. None on failure."""
    try:
        exact = exact_fit(design, outcome, quantile)
        if exact is None:
            return None
        residuals = outcome - design.fitted(exact)
        bandwidth = float(smoothing.bandwidths(np.array([len(outcome)]), np.array([design.width - 1]))[0])
        if smoothing.rule == "auto":
            bandwidth *= _spread(residuals, design.weights)
        move = _newton(design, -residuals / bandwidth, quantile, smoothing.kernel)
    except np.linalg.LinAlgError:
        return None
    return None if move is None else Root(exact + bandwidth * move, bandwidth)


def _spread(residuals: Floats, weights: Floats) -> float:
    """min(sd, IQR/1.349), or the sd where the IQR is zero. With equal weights the quartiles are R's type 7."""
    count = len(residuals)
    deviation = np.sqrt(weights @ (residuals - weights @ residuals) ** 2 * count / (count - 1))
    order = np.argsort(residuals)
    # The k-th order statistic is found at the middle of its mass.
    places = np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count - SLACK)
    lower, upper = np.quantile(residuals[order[places]], [0.25, 0.75])
    return float(min(deviation, (upper - lower) / NORMAL_IQR) if upper - lower > NO_RANGE * deviation else deviation)


def _newton(design: SparseQuantileDesign, distances: Floats, quantile: float, kernel: str) -> Floats | None:
    """The move, in bandwidths, from a fit whose (x'b − α̂)/h are `distances` to the minimiser."""
    radius = LEAST_RADIUS + design.weights @ np.abs(distances)
    move = np.zeros(design.width)
    for _ in range(ITERATIONS):
        shares_below, densities = smooth(distances, kernel)
        gradient = design.x_means(shares_below - quantile)
        error = design.moment_norm(gradient)
        if error <= SOLVED:
            break
        # The ridge bounds a step where no group is near the fit, and vanishes at the solution.
        step = design.jacobian(densities)(error / radius)(-gradient)
        changes = design.fitted(step)
        length = _step_length(distances, changes, design.weights, quantile, kernel, float(step @ gradient))
        distances = distances + length * changes
        move += length * step
    return move if error <= FLAT else None


def _step_length(
    distances: Floats, changes: Floats, weights: Floats, quantile: float, kernel: str, first_slope: float
) -> float:
    """The full step unless it overshoots; then bisect for a point where the slope has mostly gone."""
    low, high = 0.0, 1.0
    length = 1.0
    for _ in range(BISECTIONS):
        slope = (weights * changes) @ (smooth_step(distances + length * changes, kernel) - quantile)
        if slope > (-OVERSHOOT * first_slope if length == 1 else 0.0):
            high = length
        elif slope < SLOPE_LEFT * first_slope and length < 1:
            low = length
        else:
            return length
        length = (low + high) / 2
    return low
