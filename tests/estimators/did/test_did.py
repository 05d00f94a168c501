"""gqr.did's estimates and errors under each of its options, beside calculations that are written out."""

import pickle

import dask.dataframe as dd
import did_oracles as oracle
import numpy as np
import pandas as pd
import polars
import pytest
import textbook
from did_oracles import DATING, groups_of, roll_out
from expected import leveraged
from oracles import assert_same_fit, highs

import gqr

METHODS = ["imputation", "not_yet", "never"]
PEOPLE = roll_out(units=24)

pytestmark = [
    leveraged,
    pytest.mark.filterwarnings("ignore:With only .* clusters:gqr.InferenceWarning"),
    pytest.mark.filterwarnings("ignore:Dropped .* no untreated comparison:gqr.SampleWarning"),
]


def did(formula="y ~ 1", data=PEOPLE, **options):
    return textbook.did(formula, data, **DATING | {"quantiles": 0.3, "threads": 1} | options)


def assert_fits(fit, estimates, weights, clusters):
    expected = estimates(np.asarray(weights, float))
    assert set(fit.params.index) == set(expected.index)
    np.testing.assert_allclose(fit.params.iloc[:, 0][expected.index], expected, rtol=1e-8)
    influences = oracle.influences(estimates, weights, clusters)[fit.params.index]
    covariance = influences.T @ influences * fit.n_clusters / (fit.n_clusters - 1)
    np.testing.assert_allclose(fit.vcov(), covariance, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("by", ["overall", "event", "cohort", "cell"])
@pytest.mark.parametrize("method", METHODS)
def test_an_unbalanced_panel_with_clusters_above_its_units(method, by):
    groups = groups_of(PEOPLE)
    fit = did(method=method, by=by, cluster="state")
    assert_fits(fit, oracle.estimator(groups, method, by), groups.n, groups.state)
    assert_same_fit(fit, did(method=method, cluster="state").aggregate(by), rtol=1e-12)


@pytest.mark.parametrize("method", ["imputation", "not_yet"])
def test_with_gaps_in_time_always_treated_units_and_none_that_never_adopt(method):
    data = roll_out(1, units=25, years=8, dates=(1990, 2002, 2003, 2005, 2007)).query("year != 2003")
    groups = groups_of(data)
    fit = did(data=data, method=method, by="event", group_weights="gw")
    assert_fits(fit, oracle.estimator(groups, method, "event"), groups.gw, groups.unit)
    assert fit.dropped.groups.sum() == len(groups) - fit.n_groups >= (groups.adopted == 1990).sum()


@pytest.mark.parametrize("is_sparse", [False, True])
def test_controls_further_effects_and_leads(is_sparse, monkeypatch):
    if is_sparse:
        monkeypatch.setattr("gqr.estimators.did.imputation.DENSE_ENTRIES", 0)
        monkeypatch.setattr("gqr.stage2.sparse_weights.FEWEST_TERMS", 2)
        monkeypatch.setattr("gqr.stage2.sparse_weights.NUMBERS_AT_ONCE", 300)
    groups = groups_of(PEOPLE)
    fit = did("y ~ 1 | income + fe(region:year)", by="event", leads=2)
    estimates = oracle.imputation(groups, "event", 2, ["income"], [["region", "year"]])
    assert_fits(fit, estimates, groups.n, groups.unit)


def test_each_unit_may_have_its_own_trend():
    groups = groups_of(PEOPLE)
    trends = pd.get_dummies(groups.unit, prefix="trend").mul(groups.year - 2000, axis=0)
    estimates = oracle.imputation(groups.join(trends), controls=trends.columns)
    assert_fits(did("y ~ 1 | fe(unit[year])"), estimates, groups.n, groups.unit)


def test_two_way_clusters():
    groups = groups_of(PEOPLE)
    ways = (groups.unit, groups.year, groups.index)
    by_unit, by_year, by_both = (
        (oracle.influences(oracle.imputation(groups), groups.n, way) ** 2).sum() for way in ways
    )
    fit = did(cluster=["unit", "year"], small_sample=False)
    np.testing.assert_allclose(fit.std_errors[0.3] ** 2, by_unit + by_year - by_both, rtol=1e-5)


@pytest.mark.parametrize("method", ["imputation", "never"])
def test_micro_terms_at_a_point_with_row_weights(method):
    def at_one(rows):
        return highs(rows.y.to_numpy(), np.column_stack([np.ones(len(rows)), rows.x]), rows.w.to_numpy(), 0.3).sum()

    by_group = PEOPLE.groupby(["unit", "year"])
    groups = groups_of(PEOPLE).assign(q=[at_one(rows) for _, rows in by_group], n=by_group.w.sum().to_numpy())
    fit = did("y ~ x", method=method, weights="w", at={"x": 1})
    assert_fits(fit, oracle.estimator(groups, method), groups.n, groups.unit)


@pytest.mark.parametrize("method", METHODS)
def test_the_mean_beside_a_quantile(method):
    groups = groups_of(PEOPLE).assign(q=PEOPLE.groupby(["unit", "year"]).y.mean().to_numpy())
    fit = did(method=method, quantiles=["mean", 0.3])
    assert fit.params.loc["ATT", "mean"] == pytest.approx(oracle.estimator(groups, method)(groups.n.to_numpy()).ATT)
    assert fit.params.loc["ATT", 0.3] == pytest.approx(did(method=method).params.loc["ATT", 0.3])


@pytest.mark.parametrize("method", ["imputation", "not_yet"])
def test_common_slopes_carry_their_error(method):
    """For the mean they are within least squares, whose derivative in a cluster's weight can be taken too."""
    by_group = PEOPLE.groupby(["unit", "year"])
    within = PEOPLE[["x", "y"]] - by_group[["x", "y"]].transform("mean")
    xy, xx = (np.bincount(by_group.ngroup(), within.x * within[name]) for name in ("y", "x"))
    means = by_group[["x", "y"]].mean().reset_index()
    groups = groups_of(PEOPLE)

    def estimates(weights):
        slope = (weights @ xy) / (weights @ xx)
        return oracle.estimator(groups.assign(q=means.y - slope * means.x), method)(weights)

    fit = did("y ~ x", method=method, slopes="common", quantiles="mean", group_weights="equal")
    assert_fits(fit, estimates, np.ones(len(groups)), groups.unit)


@pytest.mark.parametrize("options", [{"bias_correction": True}, {"bias_correction": True, "slopes": "common"}])
def test_it_takes_the_first_stages_own_quantiles(options):
    formula = "y ~ x" if "slopes" in options else "y ~ 1"
    first = textbook.first_stage(formula, PEOPLE, group=["unit", "year"], quantiles=0.3, **options)
    groups = groups_of(PEOPLE)
    groups["q"] = first.to_frame(at={"x": 0} if "slopes" in options else "mean").iloc[:, -1].to_numpy()
    fit = did(formula, **options)
    assert fit.params.loc["ATT", 0.3] == pytest.approx(oracle.imputation(groups)(groups.n.to_numpy()).ATT)
    assert fit.params.loc["ATT", 0.3] != pytest.approx(
        did(formula, **options | {"bias_correction": False}).params.iloc[0, 0]
    )


@pytest.mark.parametrize("options", [{}, {"slopes": "common", "bias_correction": True}])
def test_a_saved_first_stage_serves(options, tmp_path):
    shared = {"weights": "w", "min_df": 31, "quantiles": [0.3, 0.7], **options}
    textbook.first_stage("y ~ x", PEOPLE, group=["year", "unit"], **shared).save(tmp_path / "first.gqr")
    saved = gqr.FirstStage.load(tmp_path / "first.gqr")
    reused = textbook.did("y ~ x | income", PEOPLE, first_stage=saved, leads=1, **DATING)
    fresh = did("y ~ x | income", leads=1, **shared)
    assert_same_fit(reused, fresh)
    np.testing.assert_array_equal(reused._staggered.chart().states, fresh._staggered.chart().states)


@pytest.mark.parametrize("are_dates", [False, True])
def test_dask_and_polars_give_the_same(are_dates):
    data = PEOPLE.sort_values("adopted")  # The last partition has no adoption date at all.
    if are_dates:
        dates = {year: pd.Timestamp(year, 1, 1) for year in range(2000, 2006)}
        data = data.assign(year=data.year.map(dates), adopted=data.adopted.map(dates))
    options = {"by": "event", "leads": 1, "min_df": 30}
    expected = did("y ~ x | income", **options)
    for other in (dd.from_pandas(data.reset_index(drop=True), npartitions=5), polars.from_pandas(data)):
        fit = did("y ~ x | income", other, **options)
        assert_same_fit(fit, expected)
        np.testing.assert_array_equal(fit._staggered.chart().states, expected._staggered.chart().states)


def test_a_pickled_fit_still_aggregates():
    fit = did("y ~ half(x)", context={"half": lambda x: x / 2})
    assert_same_fit(pickle.loads(pickle.dumps(fit)).aggregate("cohort"), did("y ~ x", by="cohort"))


@pytest.mark.parametrize("never", [0, np.inf, 2006, 9999])
def test_the_ways_to_say_never(never):
    assert_same_fit(did(data=PEOPLE.fillna({"adopted": never}), method="never"), did(method="never"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda month: month.dt.to_period("M"),
        lambda month: month + pd.offsets.MonthEnd(0),
        lambda month: month.dt.strftime("%Y-%m-%d"),
        lambda month: month.dt.tz_localize("Europe/Paris"),
    ],
)
def test_event_time_counts_the_periods_of_dates_even_where_one_is_absent(convert):
    data = PEOPLE.query("year != 2001")
    months = dict(zip(range(2000, 2006), pd.date_range("2010-10-01", periods=6, freq="MS"), strict=True))
    dated = data.assign(year=convert(data.year.map(months)), adopted=convert(data.adopted.map(months)))
    fit, expected = (did(data=frame, method="not_yet", by="event") for frame in (dated, data))
    assert fit.params.index.equals(expected.params.index)
    assert_same_fit(fit, expected)


def test_callaway_and_santanna_take_effects_that_their_changes_cancel():
    assert_same_fit(did("y ~ 1 | fe(region) + fe(year)", method="never"), did(method="never"))
