"""The spread that bandwidths are measured in, against NumPy's quartiles."""

import numpy as np
import pytest

from gqr.stage1.kernels import jit
from gqr.stage1.kernels.spread import spread
from gqr.stage1.kernels.workspace import DESIGN, RESIDUAL, WEIGHT, workspace

# So wide that the quartiles decide, and never the standard deviation.
NORMAL_IQR = 100.0


@jit.entry_in_lanes
def spread_of(space, n):
    return spread(n, jit.bare(space), NORMAL_IQR, 0.0)


@pytest.mark.parametrize("n", [2, 9, 16, 201, 3000])
@pytest.mark.parametrize("kind", ["smooth", "heaped", "outlier", "overflow"])
def test_the_quartiles_are_numpys(kind, n):
    residuals = np.random.default_rng(n).exponential(size=n) - 1
    if kind == "heaped":
        residuals = np.round(3 * residuals) + (np.arange(n) == 0) / 2
    residuals[0] += {"outlier": 1e9, "overflow": 1e200}.get(kind, 0.0)
    space = workspace(n, 1, np.zeros(1, np.int64))
    space.table[:] = 0.0
    space.table[[WEIGHT, DESIGN, RESIDUAL], :n] = np.full(n, 1 / n), np.ones(n), residuals
    low, high = np.quantile(residuals, [0.25, 0.75])
    assert spread_of(space, n) == pytest.approx((high - low) / NORMAL_IQR, rel=1e-12)
