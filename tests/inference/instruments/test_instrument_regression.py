import pickle

import numpy as np
import pytest
import textbook
from linearmodels.iv import IV2SLS

import gqr


def assert_equals_least_squares(fit, formula, rows, weights=None):
    expected = IV2SLS.from_formula(formula, rows, weights=weights).fit(cov_type="clustered", clusters=rows.state)
    terms = fit.params.index
    np.testing.assert_allclose(fit.params["mean"], expected.params[terms], rtol=1e-7)
    np.testing.assert_allclose(fit.std_errors["mean"], expected.std_errors[terms], rtol=1e-7)


OPTIONS = {"group": "g", "cluster": "state", "small_sample": False, "quantiles": 0.5}


@pytest.mark.parametrize("method", [textbook.clp, textbook.chen])
@pytest.mark.parametrize(("effects", "dummies"), [("", ""), (" + fe(year)", " + C(year)")])
def test_with_a_row_for_each_group_it_is_least_squares_on_the_groups(people, method, effects, dummies):
    fit = method(f"y ~ 1 | c{effects} | d ~ z + z2", people, group_weights="gw", **OPTIONS).instrument_regression()
    groups = people.groupby("g").first()
    assert {"z", "z2", "c"} <= set(fit.params.index)
    assert_equals_least_squares(fit, f"d ~ 1 + z + z2 + c{dummies}", groups, groups.gw)


# Common slopes are fitted within groups, so the second stage has no micro term.
@pytest.mark.parametrize(("slopes", "micro"), [("own", "+ x"), ("common", "")])
def test_in_md_it_is_least_squares_on_the_rows_for_each_endogenous_term(people, slopes, micro):
    fit = textbook.md("y ~ x | c | d + d2 ~ z + z2 + z3", people, weights="w", slopes=slopes, **OPTIONS)
    fits = fit.instrument_regression()
    assert list(fits) == ["d", "d2"]
    for term, regression in fits.items():
        assert_equals_least_squares(regression, f"{term} ~ 1 {micro} + c + z + z2 + z3", people, people.w)
    assert gqr.table(fits).to_frame().index[0][0] == "z"


@pytest.mark.parametrize("options", [{}, {"model": "within"}, {"model": "random"}, {"cluster": ["state", "region"]}])
def test_its_wald_test_is_the_instruments_f(people, options):
    data = people.assign(region=people.g // 4)
    fit = textbook.md("y ~ x | c + fe(year) | d ~ z + z2", data, group="g", quantiles=0.5, **options)
    regression = pickle.loads(pickle.dumps(fit.instrument_regression()))
    excluded = [{(term, "mean"): 1} for term in regression.params.index if term not in ("x", "c")]
    [strength] = fit.instrument_strength().itertuples()
    assert len(excluded) == strength.df
    assert regression.wald(excluded).statistic == pytest.approx(strength.f_statistic, rel=1e-6)
    assert f"{strength.f_statistic:,.1f}" in gqr.table(regression).to_text()


def test_it_takes_the_fits_kind_of_error(people):
    options = OPTIONS | {"small_sample": "jackknife"}
    regression = textbook.clp("y ~ 1 | c | d ~ z", people, **options).instrument_regression()
    direct = textbook.second_stage(
        "~ c + z", people.groupby("g").first(), outcomes={"mean": "d"}, cluster="state", small_sample="jackknife"
    )
    np.testing.assert_allclose(regression.std_errors, direct.std_errors.loc[regression.params.index])


def test_it_needs_an_endogenous_term_and_the_fits_own_second_stage(people):
    with pytest.raises(gqr.NotApplicableError, match="no endogenous"):
        textbook.md("y ~ x | d", people, **OPTIONS).instrument_regression()
    with pytest.raises(gqr.NotApplicableError, match="derived"):
        textbook.md("y ~ x | d ~ z", people, **OPTIONS).combine({"twice": {"d": 2}}).instrument_regression()
