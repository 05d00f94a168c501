"""The intervals that tables and figures show. One need not be symmetric, and either end may be infinite."""

import numpy as np

from gqr.arrays import Floats
from gqr.inference import uniform
from gqr.inference.estimates import Estimates
from gqr.inference.resampling.draws import Draws


def pointwise_intervals(estimates: Estimates, level: float) -> Floats:
    """`(terms, cells, 2)`: the low and the high end; NaN where there is no interval."""
    return np.stack(estimates.intervals(level), axis=-1)


def uniform_band(estimates: Estimates, terms: list[int], draws: Draws) -> Floats:
    """`(terms, cells, 2)`: a band that holds for some terms at all quantiles at once. Other entries mean nothing."""
    ends = np.full((*estimates.values.shape, 2), np.nan)
    band = uniform.uniform_band(estimates.over_quantiles(), terms, estimates.level, draws)
    ends[:, estimates.cells.in_band] = np.stack(band, axis=-1)
    return ends
