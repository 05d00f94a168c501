"""Estimates whose standard error would be rounding error. They get none: their influences are NaN."""

from dataclasses import replace

import numpy as np

from gqr.arrays import Bools, Floats
from gqr.inference.estimates import Estimates
from gqr.stage2.solution import Solution
from gqr.stage2.system import PERFECT


def rounding_errors(solution: Solution) -> Floats:
    """`(terms, cells)`: the size below which an estimate, or its standard error, is rounding."""
    if not solution.linear_forms:
        return np.zeros(solution.values.shape)
    return PERFECT * np.hstack([form.typical_sizes() for form in solution.linear_forms])


def lacks_variation(solution: Solution, rounding: Floats) -> Bools:
    """`(terms, cells)`: where the residuals are rounding, or the clusters' influences cancel."""
    squares = [np.einsum("ckt,ckt->kt", influences, influences) for influences in solution.influences]
    return np.max(squares, axis=0) <= rounding**2


def without_errors(estimates: Estimates, lacking: Bools, rounding: Floats) -> Estimates:
    """With no standard error where it is `lacking`, and there an estimate of zero if it is only rounding."""
    if not lacking.any():
        return estimates
    return replace(
        estimates,
        values=np.where(lacking & (np.abs(estimates.values) <= rounding), 0.0, estimates.values),
        influences=tuple(replace(way, values=np.where(lacking, np.nan, way.values)) for way in estimates.influences),
    )
