"""Resampling, tests and derived estimates for gqr.did, beside calculations that are written out."""

from itertools import permutations

import did_oracles as oracle
import numpy as np
import pandas as pd
import pytest
import textbook
from did_oracles import DATING, groups_of, roll_out
from expected import bootstrap_weights, leveraged, warnings_matching
from scipy import stats

import gqr

METHODS = ["imputation", "not_yet", "never"]
PEOPLE = roll_out(units=24, seen=1)
GROUPS = groups_of(PEOPLE)
SIZES = GROUPS.n.to_numpy(float)

pytestmark = [leveraged, pytest.mark.filterwarnings("ignore:With only .* clusters:gqr.InferenceWarning")]


def did(formula="y ~ 1", data=PEOPLE, **options):
    return textbook.did(formula, data, **DATING | {"quantiles": 0.3, "threads": 1} | options)


def event_study(method, **options):
    leads = {"leads": 2} if method == "imputation" else {}
    return did(method=method, by="event", **leads, **options), oracle.estimator(GROUPS, method, "event", **leads)


@pytest.mark.parametrize("method", METHODS)
def test_the_jackknife_leaves_out_each_unit(method):
    fit, estimates = event_study(method, small_sample="jackknife")
    changes = pd.DataFrame([estimates(SIZES * (GROUPS.unit != unit).to_numpy()) for unit in range(24)]) - estimates(
        SIZES
    )
    np.testing.assert_allclose(fit.std_errors[0.3][changes.columns] ** 2, (changes**2).sum() * 23 / 24, rtol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_the_bootstrap_reweights_units_in_every_aggregation(method):
    fit, estimates = event_study(method, small_sample=False)
    multipliers = bootstrap_weights(24, seed=3, draws=99)[:, GROUPS.unit]
    expected = pd.DataFrame([estimates(SIZES * each) for each in multipliers]).std()
    overall = fit.aggregate("overall").bootstrap(99, seed=3, threads=1)
    resampled = overall.aggregate("event")
    np.testing.assert_allclose(resampled.std_errors[0.3][expected.index], expected, rtol=1e-7)
    assert resampled.pretrend_test() == resampled.test("event::-*") != fit.pretrend_test()
    assert overall.pretrend_test().statistic == pytest.approx(resampled.pretrend_test().statistic)


@pytest.mark.parametrize("method", METHODS)
def test_the_permutation_test_trades_adoption_dates_within_strata(method):
    data = roll_out(2, units=6, years=5, seen=1, dates=(2002, 2003, np.nan))
    data = data.assign(half=data.unit // 3).query("unit != 4 or year != 2004")
    groups = groups_of(data)

    def absolute_t(dates):
        estimates = oracle.estimator(groups.assign(adopted=np.array(dates)[groups.unit]), method)
        error = np.linalg.norm(oracle.influences(estimates, groups.n, groups.unit))
        return abs(estimates(groups.n.to_numpy()).ATT) / error

    orders = list(permutations([2002, 2003, np.nan]))
    t_values = np.array([absolute_t(first + second) for first in orders for second in orders])
    found = did("y ~ 1 | fe(half)", data, method=method).permutation_test("ATT", strata="half", threads=1)
    assert found.attrs["assignments"] == 36
    assert found.p_value[0] == pytest.approx(np.mean(t_values >= t_values[0]))


def test_leads_are_permuted_together_and_common_slopes_stay():
    fit = did("y ~ x", leads=2, slopes="common")
    both = fit.permutation_test("event", draws=99, threads=1)
    assert fit.permutation_test("event::-1", draws=99, threads=1).p_value[0] == both.p_value[1] > 0.01
    assert fit.permutation_test("ATT", draws=99, threads=1).p_value[0] == 0.01


@pytest.mark.parametrize("method", METHODS)
def test_effective_clusters_come_from_each_groups_weight_in_the_estimate(method):
    small = PEOPLE.query("unit < 8")
    groups = groups_of(small)
    one_hot = np.eye(len(groups))
    v = pd.DataFrame([oracle.estimator(groups.assign(q=q), method, "cohort")(groups.n.to_numpy()) for q in one_hot])
    squares = (v**2).groupby(groups.unit).sum()
    found = did(data=small, method=method, by="cohort").effective_clusters
    np.testing.assert_allclose(found[v.columns], squares.sum() ** 2 / (squares**2).sum())


@pytest.mark.parametrize("method", METHODS)
def test_the_pretrend_test_takes_the_largest_t_over_leads_and_quantiles_without_the_mean(method):
    fit, _ = event_study(method, quantiles=[0.3, 0.7, "mean"])
    leads = fit.tidy().query("term.str.startswith('event::-') and quantile != 'mean'")
    test = fit.aggregate("overall").pretrend_test()
    own_df = fit.effective_clusters[leads.term] - 1
    assert test.statistic == pytest.approx(stats.t.isf(stats.t.sf(leads.statistic.abs(), own_df), 23).max())

    keys = list(zip(leads.term, leads["quantile"], strict=True))
    covariance = fit.vcov().loc[keys, keys].to_numpy()
    draws = stats.multivariate_t(shape=covariance, df=23, allow_singular=True, seed=0).rvs(100_000)
    largest = np.abs(draws / leads.std_error.to_numpy()).max(axis=1)
    assert test.p_value == pytest.approx(np.mean(largest > test.statistic), abs=0.015)  # three errors of 10,000 draws
    assert f"p = {test.p_value:.3f}" in str(fit.aggregate("cohort").summary())
    assert f"Pre-trend p-value {test.p_value:.3f}" in " ".join(str(gqr.table(fit)).split())


@pytest.mark.parametrize("method", METHODS)
def test_it_finds_a_trend_in_one_tail_alone(method):
    is_high = PEOPLE.y > PEOPLE.groupby(["unit", "year"]).y.transform("median")
    data = PEOPLE.assign(y=PEOPLE.y + is_high * PEOPLE.adopted.notna() * (PEOPLE.year - 2000))
    options = {"data": data, "method": method, "leads": 2 * (method == "imputation")}
    assert did(quantiles=[0.3, 0.7], **options).pretrend_test().p_value < 0.001
    assert did(quantiles=0.3, **options).pretrend_test().p_value > 0.05


def test_a_lead_that_rests_on_one_unit_does_not_decide_the_test():
    """Its standard error shows only the comparison units' shocks."""
    data = PEOPLE.assign(adopted=PEOPLE.adopted.mask((PEOPLE.adopted == 2005) & (PEOPLE.unit != 2)))
    before = did(data=data, method="never").pretrend_test()
    data["y"] += 1.5 * ((data.unit == 2) & (data.year == 2000))
    fit = did(data=data, method="never", by="event")
    assert fit.test("event::-*").p_value < 0.001
    assert fit.pretrend_test().statistic == pytest.approx(before.statistic)
    assert "little power" not in " ".join(str(fit).split())
    assert "little power" in " ".join(str(did(data=data.query("unit < 8"), method="never")).split())


def test_a_band_over_event_times_and_quantiles_lies_between_pointwise_and_bonferroni():
    band = did(by="event", quantiles=[0.3, 0.7]).uniform_band("event")
    critical_values = (band.conf_high - band.estimate) / band.std_error
    assert critical_values.between(stats.t.isf(0.025, 23) + 0.3, stats.t.isf(0.025 / len(band), 23)).all()


def test_combinations_and_the_difference_between_two_methods():
    by_method = {method: oracle.estimator(GROUPS, method, "event") for method in ("imputation", "never")}
    one, other = (oracle.influences(estimates, SIZES, GROUPS.unit) for estimates in by_method.values())
    fits = [did(method=method, by="event", small_sample=False) for method in by_method]
    gap = gqr.difference(*fits)
    np.testing.assert_allclose(gap.std_errors[0.3][one.columns], np.linalg.norm(one - other[one.columns], axis=0), 1e-5)
    early = fits[0].combine({"Early": {"event::0": 0.5, "event::1": 0.5}})
    assert early.std_errors.iloc[0, 0] == pytest.approx(np.linalg.norm(one["event::0"] + one["event::1"]) / 2, 1e-5)
    for derived in (gap, early):
        with pytest.raises(gqr.NotApplicableError, match="before combine"):
            derived.aggregate("cohort")


@pytest.mark.parametrize("method", METHODS)
def test_one_unit_on_each_side_gives_no_error_even_with_uneven_groups(method):
    with warnings_matching("There is no standard error"):
        fit = did(data=PEOPLE.query("unit in [0, 3]"), method=method)
    assert np.isfinite(fit.params.iloc[0, 0])
    assert np.isnan(fit.std_errors.iloc[0, 0])
