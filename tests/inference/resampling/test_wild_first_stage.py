"""The wild bootstrap carries the first stage's error."""

import numpy as np
import pandas as pd
import pytest

import gqr


@pytest.mark.parametrize("quantile", [0.3, "mean"])
def test_with_many_clusters_it_agrees_with_errors_that_are_mostly_the_slopes(quantile):
    random = np.random.default_rng(0)
    g = np.arange(300).repeat(10)
    rows = pd.DataFrame({"g": g, "d": g % 2, "x": 6 * (g % 2) + random.normal(size=3000)})
    rows["y"] = rows.x + random.normal(size=3000)
    fit = gqr.md("y ~ x | d", rows, group="g", slopes="common", quantiles=quantile)
    value = fit.params.loc["d"].item() - 1.5 * fit.std_errors.loc["d"].item()
    assert fit.wild_bootstrap("d", value=value).p_value.item() == pytest.approx(0.134, abs=0.02)
