import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import FEW_ROWS, warnings_matching
from scipy import stats

import gqr


def test_coefficients_and_fitted_values_are_each_groups_own(people):
    stage = textbook.first_stage("y ~ x + x2", people, group=["state", "year"], quantiles=[0.3, 0.6])
    rows = people[(people.state == 3) & (people.year == 2001)]
    expected = oracles.highs(rows.y.to_numpy(), oracles.design(rows, ["x", "x2"]), np.ones(len(rows)), 0.3)
    assert stage.coefficients.index.names == ["state", "year", "quantile"]
    np.testing.assert_allclose(stage.coefficients.loc[(3, 2001, 0.3)], expected)
    new = pd.DataFrame({"state": [3, 3, 99], "year": 2001.0, "x": [2, np.nan, 0], "x2": 1}, index=list("abc"))
    np.testing.assert_allclose(stage.fitted(new).loc[list("abc"), 0.3], [expected @ [1, 2, 1], np.nan, np.nan])


def test_spaces_within_a_name_are_kept(people):
    renamed = people.rename(columns={"x": "net  pay"})
    stage = textbook.first_stage(" y  ~\n`net  pay`", renamed, group="g")
    np.testing.assert_allclose(stage.fitted(renamed), textbook.first_stage("y ~ x", people, group="g").fitted(people))


@warnings_matching(FEW_ROWS)
def test_min_df_counts_each_groups_own_rank():
    data = pd.DataFrame({"g": [1, 2, 2, 3, 3, 4, 4, 4], "x": [0, 0, 0, 0, 1, 0, 1, 2], "y": range(8)})
    stage = textbook.first_stage("y ~ x", data, group="g", quantiles=0.5)
    assert (stage.groups.tolist(), stage.dropped.iloc[0].tolist()) == ([2, 4], [3, 2])


def test_intervals_use_powells_variance(people):
    stage, rows = textbook.first_stage("y ~ x", people, group="g", quantiles=[0.1, 0.5]), people[people.g == 7]
    coefficients, variance = oracles.powell(rows.y.to_numpy(), oracles.design(rows, "x"), 0.1)
    for simultaneous, share in ((False, 0.95), (True, 0.95 ** (1 / 120))):
        for small_sample, distribution in ((False, stats.norm), (True, stats.t(len(rows) / 10))):
            found = stage.conf_int(simultaneous, effect="x", small_sample=small_sample).loc[(7, 0.1)]
            half = distribution.ppf((1 + share) / 2) * np.sqrt(variance[1, 1])
            assert [found.conf_low, found.conf_high] == pytest.approx([coefficients[1] - half, coefficients[1] + half])


def test_changes_are_labelled_by_their_start_and_rescaled():
    cells = pd.DataFrame(
        {"zone": [1, 1, 1, 2, 2], "year": [1990, 2000, 2007, 1990, 2007], "y": [1.0, 3.0, 10.0, 0.0, 5.0]}
    )
    stage = textbook.first_stage("y ~ 1", pd.concat([cells] * 3), group=["zone", "year"], quantiles=0.5)
    with pytest.warns(gqr.SampleWarning, match="2 changes"):
        changes = stage.change("year", per=10)
    assert changes.to_dict("list") == {"zone": [1, 1], "year": [1990, 2000], "q0.5": [2.0, 10.0]}
    assert changes.attrs["gaps"] == 2
    with pytest.raises(gqr.OptionError, match="zone, year"):
        stage.change("time")


def test_a_first_stage_takes_no_second_stage_terms(people):
    with pytest.raises(gqr.FormulaError, match="only an outcome and micro terms"):
        textbook.first_stage("y ~ x | d", people, group="g")
