"""Stepdown p-values, against the multivariate normal distribution."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gqr


@pytest.fixture(scope="module")
def pupils():
    """Simulated. The outcome c lacks the first schools, so its clusters must be matched by label."""
    random = np.random.default_rng(0)
    school = np.arange(1800) // 30
    outcomes = random.normal(size=(60, 1))[school] + 0.5 * random.normal(size=(60, 3))[school]
    outcomes += random.normal(size=(1800, 3)) + np.outer(school % 2, [0.9, 0.6, 0.4])
    return pd.DataFrame(outcomes, columns=list("abc")).assign(school=school, treat=school % 2, town=school // 3)


@pytest.fixture(scope="module")
def fits(pupils):
    return gqr.md("c(a, b) ~ 1 | treat", pupils, group="school", quantiles=[0.25, 0.75, "mean"])


def test_it_equals_the_stepdown_of_a_normal_distribution(pupils):
    samples = {"a": pupils, "b": pupils, "c": pupils[pupils.school >= 7]}
    chosen = {"group": "school", "quantiles": "mean", "small_sample": False}
    found = gqr.stepdown(
        {name: gqr.md(f"{name} ~ 1 | treat", rows, **chosen) for name, rows in samples.items()}, "treat", draws=400_000
    )
    influences, effects = {}, []
    for name, rows in samples.items():
        arms = rows.groupby("treat")[name]
        effects.append(arms.mean().diff()[1])
        parts = (rows[name] - arms.transform("mean")) / arms.transform("size") * (2 * rows.treat - 1)
        influences[name] = parts.groupby(rows.school).sum()
    matrix = pd.DataFrame(influences).fillna(0).to_numpy()
    errors = np.linalg.norm(matrix, axis=0)
    t_values, correlation = np.abs(effects) / errors, matrix.T @ matrix / np.outer(errors, errors)
    order, chances = np.argsort(-t_values), []
    for step, position in enumerate(order):
        rest, bound = order[step:], np.full(3 - step, t_values[position])
        normal = stats.multivariate_normal(cov=correlation[np.ix_(rest, rest)], seed=0)
        chances.append(1 - normal.cdf(bound, lower_limit=-bound))
    assert list(found.columns) == ["fit", "term", "quantile", "p_value", "p_value_adjusted"]
    np.testing.assert_allclose(found.p_value, 2 * stats.norm.sf(t_values))
    # Four standard errors of a simulated share of a half.
    np.testing.assert_allclose(found.p_value_adjusted[order], np.maximum.accumulate(chances), atol=0.0032)


def test_it_lies_between_the_plain_p_values_and_holms(fits):
    found = gqr.stepdown(fits, "treat").sort_values("p_value")
    holm = np.maximum.accumulate(found.p_value * np.arange(6, 0, -1))
    assert (found.p_value <= found.p_value_adjusted).all()
    assert (found.p_value_adjusted <= holm).all()
    assert (found.p_value_adjusted < holm).any()


def test_its_least_p_value_for_one_fit_is_that_of_the_uniform_test(pupils):
    fit = gqr.md("c ~ 1 | treat", pupils, group="school", cluster=["town", "school"])
    assert gqr.stepdown(fit, "treat").p_value_adjusted.min() == pytest.approx(fit.test("treat").p_value)


def test_a_table_shows_each_fits_own_whatever_it_is_called(fits):
    found = gqr.stepdown(fits, "treat")
    expected = [f"[{p_value:.3f}]" for p_value in found.p_value_adjusted[found.fit == "b"]]
    for shown in (fits, fits["b"], {"Second": fits["b"], "Gap": gqr.difference(fits["a"], fits["b"])}):
        text = gqr.table(shown, keep="treat", tests=found).to_text()
        assert all(entry in text for entry in expected)
        assert "Wolf" in text
    with pytest.raises(gqr.OptionError, match="other p-values than the fit 'a'"):
        gqr.table({"a": fits["a"].bootstrap(99)}, tests={"Adjusted": found})


def test_fits_whose_errors_cannot_be_matched_are_refused(pupils, fits):
    with pytest.raises(gqr.NotApplicableError, match="different columns"):
        gqr.stepdown([fits["a"], gqr.md("b ~ 1 | treat", pupils, group="school", cluster="town")], "treat")
    with pytest.raises(gqr.NotApplicableError, match="draw by draw"):
        gqr.stepdown([fits["a"], fits["b"].bootstrap(99)], "treat")
    with pytest.raises(gqr.OptionError, match="For a: The fit has no term 'age'"):
        gqr.stepdown(fits, "age")
