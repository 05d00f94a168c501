"""What a default quantile fit does where the outcome has few values, floors or ceilings."""

import numpy as np
import pandas as pd
import pytest
from expected import warnings_matching
from numpy.testing import assert_allclose

import gqr

HELD = "no standard error .* hold the estimate on a mass point"


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    g = np.repeat(np.arange(60), 61)
    x, noise = random.normal(size=(2, len(g)))
    return pd.DataFrame({"g": g, "d": 1 * (g < 10), "x": x, "y": noise + 0.3 * random.normal(size=60)[g]})


@pytest.mark.parametrize("method", [gqr.md, gqr.clp])
def test_treated_groups_that_all_sit_on_a_floor_get_the_pooled_error(rows, method):
    """A fifth of the others are off it, so ten groups are all on it one time in ten."""
    rows["y"] = np.where(rows.g >= 50, 1 + 0.1 * rows.y, np.maximum(rows.y - 1.5, 0))
    with warnings_matching("the quantile 0.5 is 0 in 50"):
        fit = method("y ~ 1 | d", rows, group="g", quantiles=0.5)
        plain = method("y ~ 1 | d", rows, group="g", quantiles=0.5, small_sample=True)
    assert plain.pvalues.loc["d", 0.5] < 0.01
    assert fit.pvalues.loc["d", 0.5] > 0.1
    untreated = rows[rows.d == 0].groupby("g").y.median()
    assert_allclose(fit.std_errors.loc["d"], np.sqrt(untreated.var() * 50 / 60 * (1 / 10 + 1 / 50)), rtol=0.02)
    nearly_d = fit.combine({"nearly d": {"d": 1, "Intercept": 1e-9}})
    assert_allclose(nearly_d.std_errors.iloc[0], fit.std_errors.loc["d"], rtol=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("options", [{}, {"slopes": "common"}])
def test_a_rare_event_that_no_treated_group_has_gets_the_pooled_error(rows, sign, options):
    """One row in each of 20 groups has it, so ten groups all lack it one time in a hundred, and not in a million."""
    rows["y"] = sign * np.where((rows.g >= 40) & (rows.index % 61 == 0), -1, 1)
    fit = gqr.md("y ~ 1 | d", rows, group="g", below=0, **options)
    assert gqr.md("y ~ 1 | d", rows, group="g", below=0, small_sample=True).pvalues.loc["d", 0] < 1e-6
    pooled = np.sqrt(0.4 * 0.6 * 50 / 59 * (1 / 10 + 1 / 50)) / 61
    assert_allclose(fit.std_errors.loc["d"], pooled, rtol=0.02)
    mean = gqr.md("I(y < 0) ~ 1 | d", rows, group="g", quantiles="mean")
    assert_allclose(mean.std_errors, fit.std_errors)
    share = gqr.population(fit, rows, before={"d": 0}, after={"d": 1}, below=0).statistics
    assert_allclose(share.std_errors.loc["below::0"], pooled, rtol=0.02)


@pytest.mark.parametrize("own", [0, 0.01])
def test_a_quantile_that_moves_in_three_groups_has_no_error(rows, own):
    rows["y"] = rows.y.where(rows.g % 20 == 0, np.minimum(rows.y, -1.5 + own * rows.g))
    with warnings_matching(HELD):
        fit = gqr.md("y ~ x | d", rows, group="g", quantiles=0.9)
    assert fit.std_errors.isna().all(axis=None)
    assert fit.bootstrap(99).std_errors.isna().all(axis=None)


def test_a_top_code_that_differs_in_every_group_is_pointed_out(rows):
    rows["y"] = rows.y.where(rows.g % 4 == 0, np.minimum(rows.y, rows.g / 600))
    with warnings_matching("the quantile 0.9 is the group's own floor or ceiling in 45"):
        gqr.clp("y ~ 1 | d", rows, group="g", quantiles=[0.1, 0.9])


def test_common_slopes_that_ties_hold_at_zero_have_no_error(rows):
    rows["y"] = np.round(4 * (rows.y + 5)) + rows.g / 7
    with warnings_matching("exactly zero at the quantile 0.5", HELD):
        fit = gqr.md("y ~ I(x > 0) | d", rows, group="g", quantiles=0.5, slopes="common")
    assert fit.std_errors[0.5].isna().to_dict() == {"Intercept": False, "I(x > 0)": True, "d": False}


def test_qq_has_no_error_where_groups_tie_on_its_fit(rows):
    with warnings_matching("Many groups tie", HELD):
        fit = gqr.qq("y ~ 1 | d", rows.assign(y=np.round(2 * rows.y)), group="g", quantiles=0.5, draws=99)
    assert np.isnan(fit.std_errors.loc["d", (0.5, 0.5)])
