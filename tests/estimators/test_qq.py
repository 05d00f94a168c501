"""Quantile on quantiles, against HiGHS on the rows."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from conftest import simulate
from expected import bootstrap_weights, leveraged, warnings_matching

import gqr
from gqr.cli import main

QUANTILES = [0.45, 0.5, 0.8]  # The first two are close enough to cross.
GROUP_QUANTILES = [0.31, 0.62]
DRAWS = 99
OPTIONS = {"group": "g", "quantiles": QUANTILES, "group_quantiles": GROUP_QUANTILES, "draws": DRAWS}


@pytest.fixture(scope="module")
def data():
    return simulate(groups=48, sizes=(31, 50))


def sorted_fits(data, micro, weights=None):
    fitted = np.array([oracles.fitted_values(data, micro, quantile, weights) for quantile in QUANTILES])
    assert (np.diff(fitted, axis=0) < -1e-6).any()
    return np.sort(fitted, axis=0)


def second_step(outcomes, x, weights, group_quantiles=GROUP_QUANTILES):
    return np.transpose([oracles.highs(y, x, np.asarray(weights), tau) for y in outcomes for tau in group_quantiles])


@pytest.fixture(scope="module")
def weighted_fits(data):
    return sorted_fits(data, ["x"], "w")


@pytest.fixture(scope="module")
def fit(data):
    return textbook.qq("y ~ x | d", data, weights="w", **OPTIONS)


@pytest.mark.parametrize("group_weights", [None, "equal", "gw"])
def test_it_is_a_quantile_regression_of_the_sorted_fitted_values(data, weighted_fits, group_weights):
    fit = textbook.qq("y ~ x | d + c", data, weights="w", group_weights=group_weights, **OPTIONS)
    shares = data.w / data.groupby("g").w.transform("sum")
    weights = {None: data.w, "equal": shares, "gw": shares * data.gw}[group_weights]
    expected = second_step(weighted_fits, oracles.design(data, ["x", "d", "c"]), weights)
    np.testing.assert_allclose(fit.params, expected, rtol=1e-7)
    assert list(fit.params.index) == ["Intercept", "x", "d", "c"]


def test_fixed_effects_are_dummies_and_what_they_span_is_dropped(data, weighted_fits):
    with warnings_matching("absorbed by fe.*: by_region"):
        rows = data.assign(by_region=data.region**2)
        fit = textbook.qq("y ~ x | by_region + d + fe(region)", rows, weights="w", **OPTIONS)
    x = np.column_stack([data[["x", "d"]], pd.get_dummies(data.region)]).astype(float)
    np.testing.assert_allclose(fit.params, second_step(weighted_fits, x, data.w)[:2], rtol=1e-7)


@pytest.mark.parametrize("small_sample", [False, True])
def test_errors_are_those_of_refitting_under_exponential_cluster_weights(small_sample):
    data = simulate(groups=48, sizes=(5, 9))
    options = {"quantiles": 0.43, "group_quantiles": 0.4, "draws": DRAWS, "seed": 4, "small_sample": small_sample}
    with warnings_matching("rows for each coefficient.*bias_correction=True"):
        fit = textbook.qq("y ~ x | c", data, group="g", cluster="state", **options)
    fitted, x = oracles.fitted_values(data, ["x"], 0.43).to_numpy(), oracles.design(data, ["x", "c"])
    multipliers = bootstrap_weights(30, seed=4, draws=DRAWS)
    draws = [oracles.highs(fitted, x, by_state[data.state], 0.4) for by_state in multipliers]
    factor = 30 / 29 * (len(data) - 1) / (len(data) - 3) if small_sample else 1
    np.testing.assert_allclose(fit.vcov(), factor * np.cov(np.transpose(draws)), rtol=1e-6)
    assert fit.n_clusters == 30


def test_rows_with_equal_regressors_stand_once_and_dropped_groups_leave(data):
    rows = data[data.g.map(data.g.value_counts()) >= 36]
    fit = textbook.qq("y ~ female | d", data.sample(frac=1, random_state=0), weights="w", min_df=34, **OPTIONS)
    expected = second_step(
        np.sort([oracles.fitted_values(rows, ["female"], quantile, "w") for quantile in QUANTILES], axis=0),
        oracles.design(rows, ["female", "d"]),
        rows.w,
    )
    np.testing.assert_allclose(fit.params, expected, rtol=1e-7)
    assert fit.n_groups == rows.g.nunique() < 48


def test_the_mean_is_not_sorted_among_the_quantiles(data, fit):
    both = textbook.qq("y ~ x | d", data, weights="w", **OPTIONS | {"quantiles": [*QUANTILES, "mean"]})
    least_squares = np.concatenate(
        [np.polyval(np.polyfit(rows.x, rows.y, 1, w=rows.w**0.5), rows.x) for _, rows in data.groupby("g")]
    )
    expected = second_step([least_squares], oracles.design(data, ["x", "d"]), data.w)
    np.testing.assert_allclose(both.params, np.hstack([fit.params, expected]), rtol=1e-7)


@pytest.mark.parametrize(("micro", "regressors"), [("1", ["d"]), ("x", ["x", "d"])])
def test_the_bias_correction_moves_each_groups_quantile(data, micro, regressors):
    options = {"group": "g", "quantiles": 0.2, "bias_correction": True}
    fit = textbook.qq(f"y ~ {micro} | d", data, group_quantiles=GROUP_QUANTILES, draws=DRAWS, **options)
    corrected = textbook.first_stage(f"y ~ {micro}", data, **options).fitted(data)[0.2].to_numpy()
    expected = second_step([corrected], oracles.design(data, regressors), np.ones(len(data)))
    np.testing.assert_allclose(fit.params, expected)


def test_a_saved_first_stage_threads_and_compare_give_the_same_fit(data, fit, tmp_path):
    textbook.first_stage("y ~ x", data, group="g", quantiles=QUANTILES, weights="w").save(tmp_path / "first.gqr")
    saved = gqr.FirstStage.load(tmp_path / "first.gqr")
    oracles.assert_same_fit(textbook.qq("y ~ x | d", data, first_stage=saved, threads=2, **OPTIONS), fit)
    fits = textbook.compare("y ~ x | d", data, methods=["md", "chen", "qq"], weights="w", **OPTIONS)
    oracles.assert_same_fit(fits["qq"], fit)
    assert "QQ" in fits.summary()
    assert fits.plot("d") is not None


def test_a_quantile_on_a_top_code_has_no_error(data):
    capped = data.assign(y=np.minimum(data.y - data.groupby("g").y.transform("median"), 0.3))
    with warnings_matching("no standard error or p-value for .* at the quantile 0.9", "Many groups tie"):
        fit = textbook.qq("y ~ 1 | d", capped, **OPTIONS | {"quantiles": [0.2, 0.9]})
    assert fit.std_errors[0.9].isna().all(axis=None)
    assert (fit.params.loc["d", 0.9] == 0).all()
    assert fit.std_errors[0.2].notna().all(axis=None)


def test_a_rounded_outcome_is_warned_of():
    scores = np.random.default_rng(0).normal(size=(100, 41)) + np.linspace(-2, 2, 100)[:, None]
    rows = pd.DataFrame({"g": np.arange(100).repeat(41), "y": scores.ravel()}).eval("d = g % 2")
    textbook.qq("y ~ 1 | d", rows, **OPTIONS | {"quantiles": 0.5})
    with warnings_matching(r"tie on QQ's fit at .* \(0.5, 0.31\), \(0.5, 0.62\).*gqr.chen"):
        textbook.qq("y ~ 1 | d", rows.round(), **OPTIONS | {"quantiles": 0.5})


@leveraged
@pytest.mark.filterwarnings("ignore:With only .* clusters:gqr.InferenceWarning")
def test_the_difference_of_two_samples_is_their_interaction(data):
    options = OPTIONS | {"cluster": "state", "weights": "w", "small_sample": False, "quantiles": 0.5}
    rows = data.assign(late=data.g >= 24)
    gap = gqr.difference(*(textbook.qq("y ~ x | c", half, **options) for half in (rows[rows.late], rows[~rows.late])))
    both = textbook.qq("y ~ x + x:late | c * late", rows, **options)
    interactions = both.combine({"Intercept": {"late": 1}, "x": {"x:late": 1}, "c": {"c:late": 1}})
    np.testing.assert_allclose(gap.params, interactions.params, rtol=1e-7)
    np.testing.assert_allclose(gap.vcov(), interactions.vcov(), rtol=1e-6)
    assert gap.n_clusters == both.n_clusters


def test_it_has_the_tests_tables_and_figures_of_a_surface(data, fit):
    covariance = fit.vcov(["x", "d"]).to_numpy()
    total = np.hstack([np.eye(6), np.eye(6)])
    np.testing.assert_allclose(fit.combine({"sum": {"x": 1, "d": 1}}).vcov(), total @ covariance @ total.T)
    for along, deviations in {
        "quantile": np.kron(np.eye(3) - 1 / 3, np.eye(2)),
        "group_quantile": np.kron(np.eye(3), np.eye(2) - 1 / 2),
    }.items():
        t_values = deviations @ fit.params.loc["d"] / np.diagonal(deviations @ covariance[6:, 6:] @ deviations) ** 0.5
        assert fit.test("d", "constant", along=along).statistic == pytest.approx(np.abs(t_values).max())
    twin = textbook.md("y ~ x | d", data, group="g", weights="w")
    pd.testing.assert_series_equal(fit.effective_clusters, twin.effective_clusters)
    assert "weighted bootstrap with 99 draws" in " ".join(gqr.table(fit, layout="grid").to_text().split())
    assert all(fit.plot("x", kind=kind) is not None for kind in ("curve", "across", "heatmap"))


def test_the_fit_holds_no_micro_row():
    def pickled_size(sizes):
        return len(pickle.dumps(textbook.qq("y ~ x | d", simulate(groups=48, sizes=sizes), **OPTIONS)))

    assert pickled_size((200, 201)) < 1.01 * pickled_size((40, 41))


def test_progress_and_the_command_line(data, fit, tmp_path, capsys):
    textbook.qq("y ~ 1 | d", data, progress=True, **OPTIONS)
    assert "bootstrap" in capsys.readouterr().err
    data.to_parquet(tmp_path / "people.parquet")
    flags = "--method qq --group g --weights w --quantiles 0.45,0.5,0.8 --group-quantiles 0.31,0.62 --draws 99"
    flags += " --small-sample true --no-bias-correction"
    assert main(["fit", "y ~ x | d", str(tmp_path / "people.parquet"), *flags.split()]) == 0
    assert capsys.readouterr().out.strip() == fit.summary()


@leveraged
def test_warnings_offer_only_what_it_can_do(data):
    with warnings_matching("With only 4 clusters(?!.*jackknife)", "QQ fits a dummy for each level of fe.state"):
        textbook.qq("y ~ 1 | d", data, cluster="region", **OPTIONS)
        textbook.qq("y ~ 1 | d + fe(state)", data, **OPTIONS)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | c | d ~ z", {}, "has no instruments.*gqr.chen"),
        ("y ~ x | d", {"slopes": "common"}, "how the micro slopes differ"),
        ("y ~ x | d", {"small_sample": "jackknife"}, "jackknife fails"),
        ("y ~ x | d", {"cluster": ["state", "year"]}, "Cluster on one column"),
        ("y ~ x | d", {"draws": 10}, "draws"),
    ],
)
def test_options_that_it_cannot_take_are_refused(data, formula, options, message):
    with pytest.raises(gqr.OptionError, match=message):
        textbook.qq(formula, data, **OPTIONS | options)


def test_too_many_dummies_are_refused():
    with pytest.raises(gqr.DataError, match="QQ needs 599 dummies"):
        textbook.qq("y ~ 1 | d + fe(pair)", simulate(groups=1200, sizes=(3, 4)).eval("pair = g // 2"), group="g")


def test_dask_and_unused_draws_are_refused(data):
    with pytest.raises(gqr.OptionError, match=r"draws= and seed= are for gqr\.qq"):
        textbook.compare("y ~ x | d", data, group="g", seed=1)
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    with pytest.raises(gqr.OptionError, match="in memory and not on Dask"):
        textbook.qq("y ~ x | d", frame, **OPTIONS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.bootstrap(), "fit it again with draws="),
        (lambda fit: fit.wild_bootstrap("d"), "needs a linear second stage"),
        (lambda fit: fit.anderson_rubin("d"), "needs a linear second stage"),
        (lambda fit: fit.j_test(), "needs a linear second stage"),
        (lambda fit: fit.to_linearmodels(0.5), "needs a linear second stage"),
        (lambda fit: fit.permutation_test("d"), "a standard error for each reassignment"),
        (lambda fit: gqr.population(fit, None, before={"d": 0}), "which QQ does not give"),
    ],
)
def test_methods_that_need_more_are_refused(fit, call, message):
    with pytest.raises(gqr.NotApplicableError, match=message):
        call(fit)
