"""The default group quantiles beside fe(): the more groups there are, the more a level needs."""

import numpy as np
import pandas as pd
import pytest

import gqr


@pytest.mark.parametrize(("count", "per_level", "cells"), [(1600, 20, 3), (3600, 20, 1), (3600, 30, 3)])
def test_a_level_needs_half_the_root_of_the_number_of_groups(count, per_level, cells):
    x, effects = np.random.default_rng(0).normal(size=(2, count))
    frame = pd.DataFrame({"level": np.arange(count) // per_level, "x": x, "q0.5": effects})
    assert gqr.second_stage("~ x + fe(level)", frame, method="chen").params.shape == (1, cells)
