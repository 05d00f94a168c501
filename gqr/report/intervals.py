"""The intervals that tables and figures show. One need not be symmetric, and either end may be infinite."""

import numpy as np

from gqr.arrays import Floats
from gqr.inference.estimates import Estimates
from gqr.inference.resampling.draws import Draws
from gqr.inference.uniform import uniform_critical_value


def pointwise_intervals(estimates: Estimates, level: float) -> Floats:
    """`(terms, cells, 2)`: the low and the high end; NaN where there is no interval."""
    return _ends(estimates, estimates.null_distribution.critical_value(level))


def uniform_band(estimates: Estimates, terms: list[int], draws: Draws) -> Floats:
    """`(terms, cells, 2)`: a band that holds for some terms at all quantiles at once. Other entries mean nothing."""
    return _ends(estimates, uniform_critical_value(estimates.over_quantiles(), terms, estimates.level, draws))


def _ends(estimates: Estimates, critical_value: float) -> Floats:
    frame = estimates.tidy(estimates.find(None), critical_value)
    return frame[["conf_low", "conf_high"]].to_numpy(np.float64).reshape(*estimates.values.shape, 2)
