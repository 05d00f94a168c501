import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import warnings_matching
from linearmodels import IV2SLS
from oracles import design
from scipy import stats

import gqr

QUANTILES = [0.2, 0.5, 0.8]


@pytest.fixture
def fit(people):
    return textbook.md("y ~ x | d ~ z", people, group="g", cluster="state", quantiles=QUANTILES)


def test_the_covariance_across_quantiles_sums_the_row_level_influences(people, fit):
    x, z, rows = design(people, "xd"), design(people, "xz"), len(people)
    influences = np.stack(
        [oracles.gmm(oracles.fitted_values(people, "x", q).to_numpy(), x, z, people.state)[1] for q in QUANTILES],
        axis=2,
    ).reshape(30, -1)
    np.testing.assert_allclose(fit.vcov(), influences.T @ influences * 30 / 29 * (rows - 1) / (rows - 3), rtol=1e-6)
    assert fit.vcov("d").index.tolist() == [("d", quantile) for quantile in QUANTILES]
    np.testing.assert_allclose(fit.pvalues, 2 * stats.t.sf(np.abs(fit.params / fit.std_errors), 29), rtol=1e-9)
    np.testing.assert_allclose(fit.conf_int(0.9)["conf_high"], fit.params + stats.t.ppf(0.95, 29) * fit.std_errors)


@pytest.mark.parametrize(("effects", "count"), [("fe(state)", 2), ("fe(year)", 5), ("fe(state) + fe(year)", 5)])
def test_effects_nested_in_the_clusters_cost_no_degrees_of_freedom(people, effects, count):
    on, off = (
        textbook.clp(f"y ~ x | d + {effects}", people, group="g", cluster="state", small_sample=flag)
        for flag in (True, False)
    )
    np.testing.assert_allclose((on.std_errors / off.std_errors) ** 2, 30 / 29 * 119 / (120 - count))


def test_contrasts_and_wald_tests(fit):
    weights, covariance, values = (
        np.array([[-1, 0, 1], [-1, 1, 0]]),
        fit.vcov("d").to_numpy(),
        fit.params.loc["d"].to_numpy(),
    )
    first, second = {("d", 0.8): 1, ("d", 0.2): -1}, {("d", 0.5): 1, ("d", 0.2): -1}
    found = fit.contrast(first)
    assert [found.estimate, found.std_error**2] == pytest.approx(
        [weights[0] @ values, weights[0] @ covariance @ weights[0]]
    )
    assert fit.wald([first]).p_value == pytest.approx(found.p_value)
    gaps = weights @ values - [0.1, 0]
    statistic = gaps @ np.linalg.solve(weights @ covariance @ weights.T, gaps) / 2
    for contrasts, nulls in (
        ([first, second], [0.1, 0]),
        ([first, second, {("d", 0.8): 1, ("d", 0.5): -1}], [0.1, 0, 0.1]),
    ):
        joint = fit.wald(contrasts, nulls)
        assert [joint.statistic, joint.df, joint.p_value] == pytest.approx([statistic, 2, stats.f.sf(statistic, 2, 29)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.contrast({("d", 0.9): 1}), "0.2, 0.5, 0.8"),
        (lambda fit: fit.contrast({"d": 1}), "keys are"),
        (lambda fit: fit.vcov("dd"), "Did you mean 'd'"),
        (lambda fit: fit.wald([{("d", 0.2): 1}], [0, 1]), "one for each"),
        (lambda fit: fit.wald([{("d", 0.2): 1}, {("d", 0.2): 2}], [1, 1]), "contradict"),
        (lambda fit: fit.test("d", "positive"), "nonpositive"),
        (lambda fit: fit.test("d", "constant", along="group_quantile"), "along is 'quantile'"),
        (lambda fit: fit.j_test(), "exactly identified"),
        (lambda fit: fit.anderson_rubin("x"), "endogenous"),
        (lambda fit: fit.uniform_band("d", draws=0), "draws"),
    ],
)
def test_a_method_that_does_not_apply_says_why(fit, call, message):
    with pytest.raises(gqr.GqrError, match=message):
        call(fit)


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        (textbook.md, "y ~ x | c + fe(state) | d ~ z + z2", {}),
        (textbook.md, "y ~ x | c + fe(year)", {"model": "within"}),
        (textbook.md, "y ~ x | fe(state) + fe(year) + fe(region[c]) | d ~ z + z2", {"weights": "w"}),
        (textbook.md, "y ~ x | c", {"model": "random"}),
        (textbook.md, "y ~ x | c | d ~ z + z2", {"model": "mean_group"}),
        (textbook.clp, "y ~ x | c + d", {"group_weights": "gw"}),
        (textbook.chen, "y ~ x | c + fe(region) | d ~ z", {"group_quantiles": 0.5}),
    ],
)
def test_the_jackknife_is_the_refit_without_each_cluster(people, method, formula, options):
    people["state"] %= 12
    options = {"group": "g", "cluster": "state", "quantiles": [0.3, 0.6], **options}
    with pytest.warns(gqr.InferenceWarning, match="only 12 clusters"):
        fit = method(formula, people, small_sample="jackknife", **options)
    with pytest.warns(gqr.InferenceWarning, match="only 11 clusters"):
        refits = [method(formula, people[people.state != k], **options) for k in range(12)]
    changes = np.array([(refit.params - fit.params).to_numpy().ravel() for refit in refits])
    np.testing.assert_allclose(fit.vcov(), 11 / 12 * changes.T @ changes, rtol=1e-6, atol=1e-10)


def test_the_jackknife_refuses_a_term_that_one_cluster_identifies(people):
    with pytest.raises(gqr.IdentificationError, match="one of the clusters"):
        textbook.clp("y ~ x | I(state == 3)", people, group="g", cluster="state", small_sample="jackknife")


def test_two_way_clustering_equals_linearmodels():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a": random.integers(0, 30, 2000), "b": random.integers(0, 25, 2000), "Intercept": 1.0})
    frame["x"], frame["q0.5"] = (
        random.normal(size=30)[frame.a] + random.normal(size=25)[frame.b] + random.normal(size=2000) for _ in range(2)
    )
    expected = IV2SLS(frame["q0.5"], frame[["Intercept", "x"]], None, None).fit(
        cov_type="clustered", clusters=frame[["a", "b"]]
    )
    fit = textbook.second_stage("~ x", frame, cluster=["a", "b"], small_sample=False)
    np.testing.assert_allclose(fit.vcov(), expected.cov)
    assert fit.n_clusters == 25


def test_a_two_way_covariance_that_is_not_positive_is_repaired_with_a_warning(people):
    options = {"group": "g", "cluster": ["region", "year"]}
    with warnings_matching("only 4 clusters", "not positive semi-definite"):
        fit = textbook.md("y ~ x | c + d + z", people, **options)
    with pytest.warns(gqr.InferenceWarning, match="across quantiles"):
        covariance = fit.vcov().to_numpy()
    assert np.linalg.eigvalsh(covariance)[0] > -1e-12
    np.testing.assert_allclose(np.diagonal(covariance), fit.std_errors.to_numpy().ravel() ** 2)
    with warnings_matching("only 4 clusters", "not positive semi-definite"):
        rescaled = textbook.md("y ~ x | c + d + z", people.assign(c=1e6 * people.c), **options)
    np.testing.assert_allclose(rescaled.std_errors.loc["d"], fit.std_errors.loc["d"])
