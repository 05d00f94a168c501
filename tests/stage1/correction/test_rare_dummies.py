"""A dummy that few groups have twice says little of its spread. The data are simulated."""

import numpy as np
import pandas as pd
import pytest

import gqr


def test_one_pair_does_not_decide_a_rare_dummys_slope():
    g, place = np.divmod(np.arange(100 * 12), 12)
    rows = pd.DataFrame({"g": g, "rare": 1 * ((g < 30) & (place == 0) | (g == 0) & (place == 1))})
    rows["y"] = np.random.default_rng(0).normal(size=len(rows))
    for pair in ([0.0, 0.0], [-3.0, 3.0]):
        rows.loc[:1, "y"] = pair
        fit = gqr.md("y ~ rare", rows, group="g", model="within", quantiles=[0.1, 0.9])
        assert (np.abs(fit.params.loc["rare"]) < 2.5 * fit.std_errors.loc["rare"]).all()
        assert np.abs(fit.params.loc["rare"]).max() < 1.28  # the bias of the uncorrected slope


@pytest.mark.parametrize("model", ["random_oi", "within_efficient"])
@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
def test_a_slope_with_no_residual_near_the_fit_gets_no_weight(model):
    random = np.random.default_rng(0)
    g, place = np.divmod(np.arange(40 * 12), 12)
    rows = pd.DataFrame({"g": g, "rare": 1 * (place < 2), "x": random.normal(size=480), "y": random.normal(size=480)})
    rows.loc[:1, "y"] = [-500.0, 600.0]  # Their median is midway.
    fit = gqr.md("y ~ rare + x", rows, group="g", model=model, quantiles=0.5, bias_correction=False)  # own variances
    slopes = fit.params.loc[["rare", "x"]]
    assert np.abs(slopes).to_numpy().max() < 0.5
