"""A group of one row has a mean, and where its weight is a count it has quantiles too."""

import numpy as np
import pandas as pd
import pytest
import textbook

import gqr

RANDOM = np.random.default_rng(0)
GROUP = np.arange(60).repeat(np.tile([1, 2, 9], 20))
PEOPLE = pd.DataFrame({"g": GROUP, "d": GROUP % 2, "x": RANDOM.normal(size=240), "y": RANDOM.normal(size=240)})
COUNTS = PEOPLE.assign(n=2 * RANDOM.integers(1, 4, 240) + 1)


def test_a_mean_is_least_squares_on_all_rows():
    fit = gqr.md("y ~ x | d", PEOPLE, group="g", quantiles="mean", model="pooled")
    expected = np.linalg.lstsq(np.column_stack([np.ones(240), PEOPLE.x, PEOPLE.d]), PEOPLE.y)[0]
    assert fit.nobs == len(PEOPLE)
    np.testing.assert_allclose(fit.params.loc[["Intercept", "x", "d"]].squeeze(), expected)


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
def test_counts_give_the_fit_of_the_rows_that_they_stand_for():
    options = {"group": "g", "quantiles": 0.37}
    fit = textbook.md("y ~ 1 | d", COUNTS, weights="n", **options)
    expanded = textbook.md("y ~ 1 | d", COUNTS.loc[COUNTS.index.repeat(COUNTS.n)], **options)
    assert fit.n_groups == 60
    np.testing.assert_allclose(fit.params, expanded.params)


@pytest.mark.parametrize("formula", ["y ~ 1 | d", "y ~ x | d"])
@pytest.mark.filterwarnings("ignore::gqr.GqrWarning")
def test_the_bias_correction_takes_a_group_with_no_spare_row(formula):
    fit = gqr.md(formula, COUNTS, group="g", weights="n", slopes="common", bias_correction=True)
    assert fit.n_groups == 60
    assert np.isfinite([fit.params, fit.std_errors]).all()


def test_other_weights_and_a_higher_min_df_count_rows():
    options = {"group": "g", "weights": "n"}
    assert textbook.md("y ~ 1 | d", COUNTS.assign(n=COUNTS.n + 0.5), quantiles=0.5, **options).n_groups == 40
    assert textbook.md("y ~ 1 | d", COUNTS, quantiles="mean", min_df=2, **options).n_groups == 20


@pytest.mark.parametrize(("quantiles", "groups"), [("mean", 60), ([0.5, "mean"], 40)])
def test_a_saved_stage_serves_a_mean_of_the_groups_that_it_has(quantiles, groups, tmp_path):
    textbook.first_stage("y ~ 1", PEOPLE, group="g", quantiles=quantiles).save(tmp_path / "stage.gqr")
    fit = gqr.md("y ~ 1 | d", PEOPLE, first_stage=gqr.FirstStage.load(tmp_path / "stage.gqr"), quantiles="mean")
    assert fit.n_groups == groups
