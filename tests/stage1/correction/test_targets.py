"""The refits' kernel finds the residuals' corrected quantile by itself. It must be that of `plain_quantiles`."""

import numpy as np
import pandas as pd
import pytest

import gqr
from gqr.stage1.correction.plain_quantiles import NODES, TIE
from gqr.stage1.correction.rule import MOST_ROWS

QUANTILES = [0.02, 0.1, 0.25, 0.5, 0.9]


@pytest.mark.filterwarnings("ignore::gqr.GqrWarning")
@pytest.mark.parametrize("is_heaped", [False, True])
def test_a_group_whose_regressor_is_constant_is_corrected_as_if_there_were_none(is_heaped):
    random = np.random.default_rng(0)
    sizes = [30, *[4, 8, 12, 20, 75, 300] * 4]
    group = np.repeat(np.arange(len(sizes)), sizes)
    y = random.random(len(group)) ** 2 + group
    data = pd.DataFrame({"g": group, "x": random.normal(size=len(group)) * (group == 0), "y": y})
    data["y"] = np.round(4 * y) if is_heaped else y
    # The two have different fences, so groups with a value beyond the nearer one are left out.
    distances = (data.y - data.groupby("g").y.transform("median")).abs()
    ratios = distances.groupby(group).max() / distances[distances > 0].groupby(data.g).median()
    is_compared = group > 0
    is_compared &= (ratios.reindex(group) < 10).to_numpy()
    options = {"group": "g", "quantiles": QUANTILES, "bias_correction": True}
    beside_slopes, alone = (gqr.first_stage(formula, data, **options).fitted(data) for formula in ("y ~ x", "y ~ 1"))
    assert is_compared.mean() > 0.9
    np.testing.assert_allclose(beside_slopes[is_compared], alone[is_compared], atol=1e-9)


def test_no_node_is_tied_between_two_ranks():
    sizes = np.arange(1, MOST_ROWS + 1)[:, None]
    assert (np.abs(NODES - np.round(NODES * sizes) / sizes) > TIE).all()
