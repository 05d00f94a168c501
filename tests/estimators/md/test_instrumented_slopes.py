"""MD with an instrumented first stage, against SciPy's roots and IV on the rows."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import bootstrap_weights, leveraged, warnings_matching
from linearmodels.iv import IV2SLS
from scipy import optimize, stats

import gqr
from gqr.cli import main

FORMULA = "y ~ x | c | e ~ q + q2"
QUANTILE = 0.3
OPTIONS = {"group": "g", "quantiles": QUANTILE, "slopes": "instrumented", "small_sample": False}
GROUPS = 60


@pytest.fixture(scope="module")
def data():
    """Simulated people whose e rises with their ability, and with the instruments q and q2. Every slope is one."""
    random = np.random.default_rng(0)
    level = pd.DataFrame(random.uniform(-1, 1, (GROUPS, 4)), columns=["c", "z", "shock", "gw"]).rename_axis("g")
    level = level.assign(d=level.z + 0.3 * level.shock, gw=2 + level.gw, state=level.index % 30, year=level.index // 30)
    data = level.loc[level.index.repeat(random.integers(120, 180, GROUPS))].reset_index()
    data[["x", "q", "q2", "ability", "noise"]] = random.normal(size=(len(data), 5))
    data["e"] = data.q + 0.5 * data.q2 + 0.3 * data.x + data.ability + data.shock
    y = data.x + data.e + data.c + data.d + data.shock + data.ability + 0.5 * data.noise
    return data.assign(y=y, w=random.uniform(1, 2, len(data)), one=1.0, pair=data.g // 2)


def group_coefficients(rows, quantile, weights):
    x, z, y = oracles.design(rows, ["x", "e"]), oracles.design(rows, ["x", "q", "q2"]), rows.y.to_numpy()
    shares = (rows[weights] / rows[weights].sum()).to_numpy()
    projected = z @ np.linalg.solve(z.T * shares @ z, z.T * shares @ x)
    two_stage = np.linalg.solve(projected.T * shares @ x, projected.T * shares @ y)
    if quantile == "mean":
        return two_stage

    def equations(b):
        gaps, n = x @ b - y, len(y)
        bandwidth = np.sqrt(np.cov(gaps, aweights=shares, ddof=0) * n / (n - 1)) * n ** (-1 / 3)
        return projected.T * shares @ (stats.norm.cdf(gaps / bandwidth) - quantile)

    found = optimize.root(equations, two_stage + np.array([stats.norm.ppf(quantile), 0, 0]), method="lm", tol=1e-14)
    assert np.abs(found.fun).max() < 1e-10
    return found.x


def with_fits(data, quantile=QUANTILE, weights="one"):
    """With the fitted values, the group's slope of e, and the columns that the models make."""
    coefficients = np.array([group_coefficients(rows, quantile, weights) for _, rows in data.groupby("g")])[data.g]
    sums = data[["x", "e", "one"]].mul(data[weights], axis=0).groupby(data.g).transform("sum")
    means = sums.div(sums.one, axis=0)
    fitted = (oracles.design(data, ["x", "e"]) * coefficients).sum(axis=1)
    made = {"x_bar": means.x, "x_dot": data.x - means.x, "e_dot": data.e - means.e, "total": sums.one}
    return data.assign(fitted=fitted, slope=coefficients[:, 2], **made)


@pytest.fixture(scope="module")
def rows(data):
    return with_fits(data)


@pytest.fixture(scope="module")
def fit(data):
    return textbook.md(FORMULA, data, **OPTIONS)


def second_step(rows, regressors=("x", "c", "e"), instruments=("x", "c", "e_dot"), weights=1.0, cluster="g"):
    scale = np.sqrt(np.asarray(weights * rows.one))[:, None]
    x, z = scale * oracles.design(rows, regressors), scale * oracles.design(rows, instruments)
    return oracles.gmm(scale[:, 0] * rows.fitted.to_numpy(), x, z, rows[cluster])


def assert_equals(fit, expected, terms=slice(None), column=0):
    values, influences = expected
    np.testing.assert_allclose(fit.params.iloc[:, column], values[terms], rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors.iloc[:, column], oracles.errors(influences)[terms], rtol=1e-6)


def test_it_is_iv_of_the_groups_ivqr_fits_with_deviations_as_instruments(data, rows, fit):
    assert_equals(fit, second_step(rows))
    assert_equals(
        textbook.md(FORMULA, data, model="within", **OPTIONS), second_step(rows, instruments=["x_dot", "c", "e_dot"])
    )
    assert fit.params.loc["e", QUANTILE] == pytest.approx(1, abs=0.05)


def test_weights_and_the_mean(data):
    fit = textbook.md(FORMULA, data, weights="w", group_weights="gw", **OPTIONS | {"quantiles": [QUANTILE, "mean"]})
    for column, quantile in enumerate([QUANTILE, "mean"]):
        rows = with_fits(data, quantile, "w")
        assert_equals(fit, second_step(rows, weights=rows.gw * rows.w / rows.total), column=column)


def test_a_group_level_treatment_keeps_its_own_instrument_and_tests(data, rows):
    fit = textbook.md("y ~ x | c + fe(year) | e + d ~ q + q2 + z", data, model="within", cluster="state", **OPTIONS)
    expected = second_step(rows, ["x", "c", "e", "d", "year"], ["x_dot", "c", "e_dot", "z", "year"], cluster="state")
    assert_equals(fit, expected, slice(1, 5))

    def t_squared(outcome):
        values, influences = second_step(
            rows.assign(fitted=outcome),
            ["z", "x", "c", "e", "year"],
            ["z", "x_dot", "c", "e_dot", "year"],
            cluster="state",
        )
        return (values[1] / oracles.errors(influences)[1]) ** 2

    assert fit.instrument_strength().set_index("term").f_statistic["d"] == pytest.approx(t_squared(rows.d))
    assert fit.anderson_rubin("d", value=1).statistic[0] == pytest.approx(t_squared(rows.fitted - rows.d))


@pytest.mark.parametrize("model", ["random", "hausman_taylor"])
def test_gmm_adds_the_means_of_exogenous_terms_alone(data, rows, model):
    fit = textbook.md(FORMULA, data, model=model, gmm=False, **OPTIONS)
    assert_equals(fit, second_step(rows, instruments=["x_dot", "x_bar", "c", "e_dot"]))
    assert textbook.md(FORMULA, data, model=model, **OPTIONS).j_test().df[0] == 1


def test_the_mean_group_model_averages_the_groups_slopes(data, rows):
    fit = textbook.md(FORMULA, data, model="mean_group", **OPTIONS)
    assert fit.params.loc["e", QUANTILE] == pytest.approx(rows.groupby("g").slope.first().mean())


@pytest.mark.parametrize("instruments", ["q + q2", "q + q2 + q:year"])
def test_a_product_with_a_group_level_variable_is_instrumented_with_its_term(data, rows, instruments):
    fit = textbook.md(f"y ~ x | c + year | e + e:year ~ {instruments}", data, model="within", **OPTIONS)
    products = rows.assign(e_year=rows.e * rows.year, e_dot_year=rows.e_dot * rows.year)
    terms, deviations = ["x", "c", "year", "e", "e_year"], ["x_dot", "c", "year", "e_dot", "e_dot_year"]
    assert_equals(fit, second_step(products, terms, deviations))
    with pytest.raises(gqr.NotApplicableError, match="no set from it would be robust"):
        fit.anderson_rubin("e:year")


@leveraged
def test_a_product_with_an_endogenous_treatment_keeps_its_own_instrument(data, rows):
    fit = textbook.md("y ~ x | c | e + d + e:d ~ q + q2 + z + q:z", data, **OPTIONS)
    products = rows.assign(ed=rows.e * rows.d, qz=rows.q * rows.z)
    assert_equals(fit, second_step(products, ["x", "c", "e", "d", "ed"], ["x", "c", "e_dot", "z", "qz"]))


@pytest.mark.filterwarnings("ignore:.*On such a mass point:gqr.InferenceWarning")
def test_the_heaps_of_a_rounded_outcome_are_smoothed_like_any_other(data):
    rounded = data.assign(y=(data.y - 0.9 * data.e - data.x).round())
    assert_equals(textbook.md(FORMULA, rounded, **OPTIONS), second_step(with_fits(rounded)))


def test_every_kind_of_error_is_that_of_the_second_step(data, rows, fit):
    values, _ = second_step(rows)
    variances = {name: oracles.errors(second_step(rows, cluster=name)[1]) ** 2 for name in ("state", "pair", "g")}
    two_way = textbook.md(FORMULA, data, cluster=["state", "pair"], **OPTIONS)
    expected = variances["state"] + variances["pair"] - variances["g"]
    np.testing.assert_allclose(two_way.std_errors[QUANTILE] ** 2, expected, rtol=1e-6)

    changes = np.array([second_step(rows[rows.state != state])[0] - values for state in range(30)])
    jackknifed = textbook.md(FORMULA, data, cluster="state", **OPTIONS | {"small_sample": "jackknife"})
    np.testing.assert_allclose(jackknifed.std_errors[QUANTILE], oracles.errors(changes) * (29 / 30) ** 0.5, rtol=1e-6)

    multipliers = bootstrap_weights(GROUPS, seed=0, draws=99)
    draws = [second_step(rows, weights=by_group[rows.g])[0] for by_group in multipliers]
    np.testing.assert_allclose(fit.bootstrap(99).vcov(), np.cov(np.transpose(draws)), rtol=1e-6)


def test_resampling_tests_equal_those_of_a_within_model_on_the_fitted_values(data, rows):
    fit = textbook.md(FORMULA, data, model="within", **OPTIONS)
    twin = textbook.md("fitted ~ x + e | c", rows, model="within", group="g", quantiles="mean", small_sample=False)
    assert fit.effective_clusters["e"] == pytest.approx(twin.effective_clusters["e"])
    for test in (
        lambda one: one.wild_bootstrap("e", value=0.98, draws=999),
        lambda one: one.permutation_test("c", draws=199),
    ):
        np.testing.assert_allclose(test(fit).select_dtypes("number").iloc[:, -3:], test(twin).iloc[:, -3:], rtol=1e-6)
    gap = gqr.difference(fit, textbook.md(FORMULA, data, **OPTIONS)).combine({"both": {"x": 1, "e": 1}})
    parts = second_step(rows, instruments=["x_dot", "c", "e_dot"]), second_step(rows)
    assert_equals(
        gap, [(within - pooled) @ np.array([[0], [1], [0], [1]]) for within, pooled in zip(*parts, strict=True)]
    )


def test_each_groups_f_is_the_classical_one(data, fit):
    by_group = fit.instrument_strength(by_group=True)
    rows = data[data.g == 7]
    regression = IV2SLS(rows.e, rows[["one", "x", "q", "q2"]], None, None).fit(cov_type="unadjusted", debiased=True)
    expected = regression.wald_test(np.eye(4)[2:], np.zeros(2)).stat / 2
    assert by_group.loc[7, ["f_statistic", "conditional_f"]].tolist() == pytest.approx([expected] * 2)
    assert fit.instrument_strength().f_statistic.tolist() == [by_group.f_statistic.median()]
    assert f"Median F within groups {by_group.f_statistic.median():.1f}" in " ".join(gqr.table(fit).to_text().split())


def test_two_terms_that_share_their_instruments_are_weak(data):
    twins = data.assign(e2=data.e + np.random.default_rng(1).normal(size=len(data)))
    with warnings_matching("instruments for e2? are weak within groups: the median conditional F"):
        fit = textbook.md("y ~ x | c | e + e2 ~ q + q2", twins, **OPTIONS | {"quantiles": "mean"})
    assert (fit.instrument_strength().f_statistic > 10).all()


def test_a_group_without_instruments_is_dropped_and_one_without_the_term_is_kept(data, rows):
    changed = data.assign(q=data.q.where(data.g > 1, 0), q2=data.q2.where(data.g > 1, 0), e=data.e.where(data.g > 0, 1))
    with warnings_matching(r"\(1 whole group\): the group's instrumented regression has no solution"):
        fit = textbook.md(FORMULA, changed, **OPTIONS)
    plain = changed[changed.g == 0].assign(e_dot=0.0)
    plain["fitted"] = oracles.fitted_values(plain, ["x"], QUANTILE)
    assert_equals(fit, second_step(pd.concat([plain, rows[rows.g > 1]])))
    assert len(fit.instrument_strength(by_group=True)) == GROUPS - 2


def test_a_quantile_on_a_top_code_has_no_error(data):
    with warnings_matching("no standard error or p-value for .* at the quantile 0.9"):
        fit = textbook.md(FORMULA, data.assign(y=np.minimum(data.y, -7)), **OPTIONS | {"quantiles": 0.9})
    assert fit.params[0.9].tolist() == pytest.approx([-7, 0, 0, 0])


def test_every_way_in_gives_the_same_fit(data, fit, tmp_path, capsys):
    oracles.assert_same_fit(textbook.md("y ~ x + c | g | e ~ q + q2", data, **OPTIONS | {"group": None}), fit)
    oracles.assert_same_fit(textbook.compare(FORMULA, data, methods="md", progress=True, **OPTIONS)["md"], fit)
    assert "instrumented slopes" in capsys.readouterr().err
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    assert fit.plot() is not None
    data.to_parquet(tmp_path / "people.parquet")
    flags = "--method md --group g --quantiles 0.3 --slopes instrumented --small-sample false"
    assert main(["fit", FORMULA, str(tmp_path / "people.parquet"), *flags.split()]) == 0
    assert capsys.readouterr().out.strip() == fit.summary()


def test_dask_gives_the_same_fit(data, fit):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    on_dask = textbook.md(FORMULA, frame, **OPTIONS)
    oracles.assert_same_fit(on_dask, fit)
    pd.testing.assert_frame_equal(on_dask.instrument_strength(by_group=True), fit.instrument_strength(by_group=True))


def test_own_slopes_offer_it_only_where_it_would_work(data):
    with warnings_matching('assumed exogenous.*by q, q2, pass slopes="instrumented"'):
        textbook.md(FORMULA, data, group="g")
    interacted = textbook.md("y ~ x | c | d + x:d ~ z + x:z", data, group="g")
    assert "assumed exogenous" in interacted.summary()


def test_quarter_of_birth_is_weak_within_states_and_years(data_file):
    men = gqr.read(data_file("census1980.parquet"))
    with warnings_matching("instruments for edu are weak within groups", "has no solution"):
        fit = textbook.md(
            "logwage ~ 1 | 1 | edu ~ C(qob)", men, **OPTIONS | {"group": ["state", "yob"], "quantiles": 0.5}
        )
    assert fit.instrument_strength().f_statistic[0] < 2
    assert fit.n_groups + fit.dropped.groups.sum() == 510
    assert np.isfinite(fit.std_errors).all(axis=None)


@pytest.mark.parametrize(
    ("function", "formula", "options", "message"),
    [
        (textbook.md, "y ~ x + e | c", {}, "needs an endogenous term and its instruments"),
        (textbook.md, "y ~ x | c | d + x:d ~ z + x:z", {}, "nothing to instrument"),
        (textbook.md, "y ~ x | c | e ~ z", {}, "needs an instrument that varies within groups"),
        (textbook.md, "y ~ 1 | c | e + x ~ q + z", {}, "must instrument e, x by q alone"),
        (textbook.md, "y ~ x | c | e + d ~ q + q2", {}, "not identified"),
        (textbook.md, FORMULA, {"model": "between"}, "uses no group's slopes"),
        (textbook.md, FORMULA, {"model": "within_efficient"}, "variance of their plain fits"),
        (textbook.md, FORMULA, {"model": "random_oi"}, "variance of their plain fits"),
        (textbook.md, FORMULA, {"bias_correction": True}, "a group fits IV"),
        (textbook.clp, FORMULA, {}, "which CLP does not take"),
        (textbook.chen, FORMULA, {}, "which Chen does not take"),
        (textbook.qq, FORMULA, {}, "which QQ does not take"),
        (textbook.compare, FORMULA, {}, 'methods="md"'),
        (textbook.first_stage, "y ~ x", {}, "has no instruments"),
    ],
)
def test_what_it_cannot_fit_is_refused(data, function, formula, options, message):
    with pytest.raises(gqr.GqrError, match=message):
        function(formula, data, group="g", quantiles=0.5, slopes="instrumented", **options)


def test_methods_that_would_mislead_are_refused(data, fit):
    with pytest.raises(gqr.OptionError, match="slopes= conflicts with first_stage="):
        textbook.md(
            FORMULA, data, first_stage=textbook.first_stage("y ~ x + e", data, group="g", quantiles=0.3), **OPTIONS
        )
    with pytest.raises(gqr.NotApplicableError, match="no set from it would be robust"):
        fit.anderson_rubin("e")
    with pytest.raises(gqr.NotApplicableError, match="Each group has its own regression"):
        fit.instrument_regression()
    with pytest.raises(gqr.NotApplicableError, match="those ranks would be wrong"):
        gqr.population(fit, data, before={"c": 0})
    with pytest.raises(gqr.NotApplicableError, match="by_group=True is for"):
        textbook.md("y ~ x | c | d ~ z", data, group="g").instrument_strength(by_group=True)
