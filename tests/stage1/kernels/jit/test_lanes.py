"""The wide functions, against NumPy. Whole kernels are compared with their single-lane form in `test_fallbacks.py`."""

import gc
from typing import NamedTuple

import numba
import numpy as np
import pytest

from gqr.stage1.kernels import jit
from gqr.stage1.kernels.jit import LANES, lanes
from gqr.stage1.kernels.workspace import MOST_LANES

TAG_BITS = 2**6 - 1


class Arrays(NamedTuple):
    values: np.ndarray
    magnitudes: np.ndarray
    found: np.ndarray


@jit.entry_in_lanes
def describe(arrays, n):
    """The sum, the place of the least, and how many are positive and whether any exceeds two."""
    data = jit.bare(arrays)
    sums = lanes.repeat(0.0)
    smallest = lanes.repeat(np.inf)
    count = 0
    exceeds = False
    for i in range(0, n, LANES):
        values = lanes.load_before(data.values, i, n, 0.0)
        is_row = lanes.positions(i) < float(n)
        sums += values
        smallest = lanes.where(is_row, lanes.lesser(lanes.tagged(values, i, TAG_BITS), smallest), smallest)
        lanes.store(data.magnitudes, i, abs(values) / 2.0)
        count = lanes.append_where(is_row & (values > 0.0), i, data.found, count)
        exceeds |= lanes.anywhere(values > 2.0)
    return lanes.total(sums), lanes.tag_of(lanes.least(smallest), TAG_BITS), count, exceeds


@pytest.mark.parametrize("n", [1, 7, 15, 16, 17, 50])
def test_lanes_compute_what_numpy_does(n):
    values = np.random.default_rng(n).normal(size=n) * 1.5
    arrays = Arrays(np.append(values, [np.nan] * LANES), np.zeros(n + LANES), np.zeros(n + LANES, np.int64))
    total, place, count, exceeds = describe(arrays, n)
    assert total == pytest.approx(values.sum(), abs=1e-13)
    assert place == values.argmin()
    assert arrays.found[:count].tolist() == np.flatnonzero(values > 0).tolist()
    assert exceeds == (values > 2).any()
    assert arrays.magnitudes[:n].tolist() == (np.abs(values) / 2).tolist()


def test_the_workspace_has_room_for_whole_lanes():
    assert MOST_LANES % LANES == 0


@pytest.mark.parametrize("collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        assert numba.njit(**jit._COMPILER.options)(lambda value: value + 1)(1) == 2
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
