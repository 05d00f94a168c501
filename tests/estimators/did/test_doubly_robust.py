"""Callaway and Sant'Anna's methods with controls, beside Sant'Anna and Zhao's formula in each cell."""

import did_oracles as oracle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import assert_same_fit
from scipy.special import expit

import gqr

PEOPLE = oracle.roll_out(units=90, years=5, sizes=(8, 14), seen=0.95, dates=(2002, 2003, np.nan, np.nan, np.nan))
PEOPLE["block"] = PEOPLE.unit % 7

pytestmark = pytest.mark.filterwarnings("ignore:Dropped .* no untreated comparison:gqr.SampleWarning")


def did(formula, data=PEOPLE, **options):
    plain = {"method": "not_yet", "quantiles": 0.3, "bias_correction": False, "small_sample": False, "threads": 1}
    return gqr.did(formula, data, **oracle.DATING | plain | options)


def by_hand(groups, controls, by="overall", method="not_yet"):
    """From the groups' weights to the estimates."""
    x_of_group = np.column_stack([np.ones(len(groups)), controls]).astype(float)
    groups = groups.assign(row=np.arange(len(groups)), adopted=groups.adopted.fillna(np.inf))
    cells = []
    for cohort in sorted(set(groups.adopted) - {np.inf}):
        for year in set(groups.year) - {cohort - 1}:
            pairs = groups[groups.year == year].merge(groups[groups.year == cohort - 1], on=["unit", "adopted"])
            latest = groups.year.max() if method == "never" else max(year, cohort)
            pairs = pairs[(pairs.adopted == cohort) | (pairs.adopted > latest)]
            if year >= cohort or by in ("event", "cell"):
                columns = (pairs.row_y, pairs.q_x - pairs.q_y, pairs.adopted == cohort)
                cells.append((oracle._term(by, cohort, year), *(column.to_numpy() for column in columns)))

    def effect(x, change, d, w):
        slopes = np.zeros(x.shape[1])
        for _ in range(25):
            p = expit(x @ slopes)
            slopes += np.linalg.solve(x.T * (w * p * (1 - p)) @ x, x.T @ (w * (d - p)))
        e = change - x @ np.linalg.solve(x.T * (w * ~d) @ x, x.T @ (w * ~d * change))
        return np.average(e, weights=w * d) - np.average(e, weights=w * ~d * np.exp(x @ slopes))

    def estimates(weights):
        found = (
            (term, weights[base] @ d, effect(x_of_group[base], change, d, weights[base]))
            for term, base, change, d in cells
        )
        return pd.Series(oracle._averages(found))

    return estimates


def assert_fits(fit, estimates, groups):
    weights = groups.n.to_numpy(float)
    expected = estimates(weights)
    assert set(fit.params.index) == set(expected.index)
    assert_allclose(fit.params.iloc[:, 0][expected.index], expected, rtol=1e-7)
    influences = oracle.influences(estimates, weights, groups.block)[fit.params.index]
    assert_allclose(fit.vcov(), influences.T @ influences, rtol=1e-4, atol=1e-9)


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
class TestBesideTheFormula:
    @pytest.mark.parametrize(("method", "by"), [("never", "overall"), ("not_yet", "event"), ("not_yet", "cohort")])
    def test_an_unbalanced_panel(self, method, by):
        groups = oracle.groups_of(PEOPLE)
        controls = np.column_stack([groups.income, groups.region == 1, groups.region == 2])
        fit = did("y ~ 1 | income + C(region)", method=method, by=by, cluster="block")
        assert_fits(fit, by_hand(groups, controls, by, method), groups)

    def test_a_category_that_no_cohort_has_gets_no_weight(self):
        data = PEOPLE.assign(far=1.0 * (PEOPLE.adopted.isna() & (PEOPLE.region == 0)))
        groups = oracle.groups_of(data)
        fit = did("y ~ 1 | income + far", data, cluster="block")
        assert_fits(fit, by_hand(groups, groups[["income", "far"]]), groups)

    def test_the_jackknife(self):
        groups = oracle.groups_of(PEOPLE)
        estimates = by_hand(groups, groups.income)
        left_out = np.array([estimates((groups.n * (groups.block != block)).to_numpy(float)).ATT for block in range(7)])
        fit = did("y ~ 1 | income", cluster="block", small_sample="jackknife")
        assert_allclose(
            fit.std_errors.iloc[0], np.sqrt(6 * np.mean((left_out - fit.params.iloc[0, 0]) ** 2)), rtol=1e-6
        )


@pytest.mark.parametrize("by", ["overall", "event"])
@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
def test_a_cohort_without_overlap_is_dropped_with_its_leads(by):
    is_apart = PEOPLE.adopted == 2003
    data = PEOPLE.assign(income=PEOPLE.income + 100 * is_apart)
    with pytest.warns(gqr.SampleWarning, match="controls set it apart"):
        fit = did("y ~ 1 | income", data, method="never", by=by, cluster="block")
    groups = oracle.groups_of(data[~is_apart])
    assert_fits(fit, by_hand(groups, groups.income, by, "never"), groups)


def test_with_no_overlap_anywhere_the_fit_is_refused():
    data = PEOPLE.assign(income=PEOPLE.income + 100 * PEOPLE.adopted.notna())
    with pytest.raises(gqr.IdentificationError, match=r"no overlap.* Use fewer controls"):
        did("y ~ 1 | income", data, method="never")


def test_units_in_a_category_that_no_comparison_unit_has_are_dropped():
    data = PEOPLE.assign(alone=PEOPLE.unit == 0)
    with pytest.warns(gqr.SampleWarning, match="no untreated comparison|base period: alone"):
        fit = did("y ~ 1 | income + alone", data)
    assert_allclose(fit.params, did("y ~ 1 | income", data[~data.alone]).params)


def test_units_and_repeats_of_controls_change_nothing():
    assert_same_fit(did("y ~ 1 | I(1e9 + 1e4 * income) + I(-income)"), did("y ~ 1 | income"), rtol=1e-6)
    with pytest.warns(gqr.SampleWarning, match="equal for all units in each cohort's base period: d"):
        assert_same_fit(did("y ~ 1 | d"), did("y ~ 1"))


def test_trends_that_follow_a_control_leave_every_kind_of_inference_as_it_was():
    data = PEOPLE.assign(size=np.cos(PEOPLE.unit))
    fits = [
        did("y ~ 1 | size", data.assign(y=data.y + slope * data["size"] * (data.year - 2000)), small_sample="auto")
        for slope in (0, 3)
    ]
    assert_same_fit(*fits)
    assert_same_fit(*(fit.bootstrap(draws=99) for fit in fits))
    assert_allclose(*(fit.pretrend_test().statistic for fit in fits))
    assert_allclose(*(fit.permutation_test("ATT", draws=99).p_value for fit in fits))
