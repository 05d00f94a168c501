"""CLP with random coefficients, against equation (22) written out with HiGHS's ranks."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import bootstrap_weights, leveraged, warnings_matching
from scipy.special import ndtri

import gqr
from gqr.cli import main

GROUPS, DRAWS = 300, 99
FORMULA = "y ~ x | c | d ~ z"
OPTIONS = {"group": "g", "quantiles": [0.3, 0.7], "random_coefficients": True, "draws": DRAWS}
RULE = 0.25 * GROUPS**-0.25


def simulate(groups, size=31):
    """Simulated groups whose slope of d is 2v, where v also raises d and its response to z. The average is one."""
    random = np.random.default_rng(0)
    level = pd.DataFrame(random.uniform(size=(groups, 5)), columns=["v", "z", "z2", "c", "gw"]).rename_axis("g")
    level = level.assign(d=2 * level.z * (0.2 + 2 * level.v) + level.v, gw=1 + level.gw, state=level.index % 40)
    data = level.loc[level.index.repeat(size)].reset_index()
    data["x"], noise = random.normal(size=(2, len(data)))
    return data.assign(y=2 * data.v * data.d + data.c + data.x + noise, w=random.uniform(1, 2, len(data)))


@pytest.fixture(scope="module")
def data():
    return simulate(GROUPS)


@pytest.fixture(scope="module")
def level(data):
    return data.groupby("g").first()


@pytest.fixture(scope="module")
def fit(data):
    return textbook.clp(FORMULA, data, **OPTIONS)


def effects(data, at="zero", effect="Intercept", quantiles=(0.3, 0.7), **options):
    first = textbook.first_stage("y ~ x", data, group="g", quantiles=quantiles, **options)
    return first.to_frame(effect, at).drop(columns="g").to_numpy()


def equation_22(level, weights=None, bandwidth=None, instruments=("z",), dummies=()):
    """The matrix `(terms, groups)` that turns the groups' effects into the estimates."""
    weights = np.ones(len(level)) if weights is None else np.asarray(weights)
    x, w = oracles.design(level, ["c", "d", *dummies]), oracles.design(level, ["c", *instruments, *dummies])
    d = level.d.to_numpy()
    residuals = np.array([d - w @ oracles.highs(d, w, weights, percent / 100) for percent in range(1, 100)])
    ranks = ((np.sign(residuals.round(8)) + 1).sum(axis=0) / 2 + 0.5) / 100
    local = []
    for centre in np.arange(0.005, 1, 0.01):
        kernel = weights * np.clip(1 - ((ranks - centre) / (bandwidth or RULE)) ** 2, 0, None)
        local.append(np.linalg.pinv(x.T * kernel @ x, 1e-12) @ (x.T * kernel))
    if bandwidth:
        return np.mean(local, axis=0)
    with_score = np.column_stack([x, ndtri(ranks)])
    to_slope = np.linalg.solve(with_score.T * weights @ with_score, with_score.T * weights)[-1]
    return np.mean(local, axis=0) @ (np.eye(len(x)) - np.outer(ndtri(ranks), to_slope))


@pytest.fixture(scope="module")
def plain(level):
    return equation_22(level)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "at": {"x": 1}},
        {"effect": "x"},
        {"quantiles": [0.5, "mean"]},
        {"slopes": "common", "bias_correction": True},
    ],
    ids=str,
)
def test_it_is_equation_22_on_any_first_stage(data, plain, options):
    fit = textbook.clp(FORMULA, data, **OPTIONS | options)
    np.testing.assert_allclose(fit.params, plain @ effects(data, **options), rtol=1e-7)


def test_group_weights_instruments_and_the_bandwidth_count(data, level):
    fit = textbook.clp("y ~ x | c | d ~ z + z2", data, group_weights="gw", rank_bandwidth=0.13, **OPTIONS)
    np.testing.assert_allclose(fit.params, equation_22(level, level.gw, 0.13, ("z", "z2")) @ effects(data), rtol=1e-7)
    assert "within 0.13 of a rank in d" in fit.summary()


def test_fixed_effects_are_dummies_and_a_level_may_be_missing_at_some_ranks(data, level):
    regions = np.where(level.state == 3, 2, level.state % 2)  # The last has eight groups.
    options = OPTIONS | {"group_weights": "gw", "rank_bandwidth": 0.1}
    fit = textbook.clp("y ~ x | c + fe(region) | d ~ z", data.assign(region=regions[data.g]), **options)
    coded = level.assign(odd=1.0 * (regions == 1), rare=1.0 * (regions == 2))
    expected = equation_22(coded, level.gw, 0.1, dummies=("odd", "rare"))[1:3] @ effects(data)
    np.testing.assert_allclose(fit.params, expected, rtol=1e-7)
    assert fit.std_errors.notna().all(axis=None)
    with pytest.raises(gqr.IdentificationError, match="as fe"):
        textbook.clp("y ~ x | c + C(region) | d ~ z", data.assign(region=regions[data.g]), **options)


def test_its_gap_from_2sls_has_an_error_from_the_same_draws(data, fit):
    two_stage = textbook.clp(FORMULA, data, group="g", quantiles=[0.3, 0.7])
    weights = bootstrap_weights(GROUPS, seed=0, draws=DRAWS)
    draws = [fit._solution.refit(by_group) - two_stage._solution.refit(by_group) for by_group in weights]
    gap = gqr.difference(fit, two_stage.bootstrap(DRAWS))
    np.testing.assert_allclose(gap.std_errors, np.std(draws, axis=0, ddof=1) * (300 / 297) ** 0.5, rtol=1e-8)


def test_a_draw_estimates_the_ranks_again(data, level, fit):
    multipliers = np.random.default_rng(1).exponential(size=GROUPS)
    expected = equation_22(level, multipliers) @ effects(data)
    np.testing.assert_allclose(fit._solution.refit(multipliers), expected, rtol=1e-7)


@leveraged
@pytest.mark.parametrize("small_sample", [False, True])
def test_errors_are_those_of_fitting_again_under_exponential_cluster_weights(data, small_sample):
    fit = textbook.clp(FORMULA, data, cluster="state", seed=2, small_sample=small_sample, **OPTIONS)
    states = np.arange(GROUPS) % 40
    multipliers = bootstrap_weights(40, seed=2, draws=DRAWS)
    draws = [fit._solution.refit(by_state[states]).ravel() for by_state in multipliers]
    factor = 40 / 39 * 299 / 297 if small_sample else 1
    np.testing.assert_allclose(fit.vcov(), factor * np.cov(np.transpose(draws)), rtol=1e-8)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).bootstrap(DRAWS, seed=2).tidy(), fit.tidy())


def test_the_error_of_common_slopes_is_carried(data):
    far = data.assign(x=data.x + 100)
    with warnings_matching("a point outside the data"):
        at_zero, centred = (textbook.clp(FORMULA, rows, slopes="common", **OPTIONS) for rows in (far, data))
    slope_errors = textbook.md(FORMULA, data, group="g", quantiles=[0.3, 0.7], slopes="common").std_errors.loc["x"]
    np.testing.assert_allclose(at_zero.std_errors.loc["Intercept"], 100 * slope_errors, rtol=0.25)
    np.testing.assert_allclose(at_zero.std_errors.loc["d"], centred.std_errors.loc["d"], rtol=1e-6)


def test_it_finds_the_average_that_2sls_misses():
    data = simulate(3000, size=15)
    options = {"group": "g", "quantiles": "mean"}
    assert textbook.clp(FORMULA, data, **options).params.loc["d", "mean"] > 1.2
    assert textbook.clp(FORMULA, data, **OPTIONS | options).params.loc["d", "mean"] == pytest.approx(1, abs=0.06)


def test_effective_clusters_and_strength_are_its_own(data, plain, fit):
    shares = plain**2 / (plain**2).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(fit.effective_clusters, 1 / (shares**2).sum(axis=1))
    two_stage = textbook.clp(FORMULA, data, group="g")
    pd.testing.assert_frame_equal(fit.instrument_strength(), two_stage.instrument_strength())
    oracles.assert_same_fit(fit.instrument_regression(), two_stage.instrument_regression())


def test_a_quantile_on_a_top_code_has_no_error(data):
    capped = data.assign(y=np.minimum(data.y - data.groupby("g").y.transform("median"), 0.1))
    with warnings_matching("no standard error or p-value for .* at the quantile 0.9"):
        fit = textbook.clp("y ~ 1 | c | d ~ z", capped, **OPTIONS | {"quantiles": [0.2, 0.9]})
    assert fit.std_errors.loc["d"].isna().tolist() == [False, True]


def test_every_way_in_gives_the_same_fit(data, level, fit, tmp_path, capsys):
    first = textbook.first_stage("y ~ x", data, group="g", quantiles=[0.3, 0.7])
    oracles.assert_same_fit(textbook.clp(FORMULA, data, first_stage=first, progress=True, **OPTIONS), fit)
    assert "bootstrap" in capsys.readouterr().err
    fits = textbook.compare(FORMULA, data, methods=["clp", "md"], **OPTIONS)
    oracles.assert_same_fit(fits["clp"], fit)
    assert "CLP random coefficients" in " ".join(gqr.table(fits).to_text().split())
    assert fits.plot("d") is not None

    frame = first.to_frame(at="zero").join(level, on="g")
    alone = textbook.second_stage("~ c | d ~ z", frame, random_coefficients=True, draws=DRAWS)
    np.testing.assert_allclose(alone.vcov(), fit.vcov(), rtol=1e-7)

    data.to_parquet(tmp_path / "people.parquet")
    flags = "--method clp --group g --quantiles 0.3,0.7 --random-coefficients --draws 99"
    flags += " --at zero --small-sample true --no-bias-correction"
    assert main(["fit", FORMULA, str(tmp_path / "people.parquet"), *flags.split()]) == 0
    assert capsys.readouterr().out.strip() == fit.summary()


def test_dask_gives_the_same_fit(data, fit):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    oracles.assert_same_fit(textbook.clp(FORMULA, frame, **OPTIONS), fit)


@leveraged
def test_ties_and_few_groups_are_refused_unless_the_bandwidth_is_named(data):
    with pytest.raises(gqr.IdentificationError, match=r"d is 1 in \d+ of 300 groups"):
        textbook.clp("y ~ x | 1 | d ~ z", data.assign(d=np.maximum(data.d, 1)), **OPTIONS)
    with warnings_matching(r"d is 1 in \d+ of 300 groups"):
        textbook.clp("y ~ x | 1 | d ~ z", data.assign(d=np.maximum(data.d, 1)), rank_bandwidth=0.5, **OPTIONS)
    with pytest.raises(gqr.IdentificationError, match="50 groups are too few for random coefficients"):
        textbook.clp(FORMULA, data[data.g < 50], **OPTIONS)
    textbook.clp(FORMULA, data[data.g < 50], rank_bandwidth=0.3, **OPTIONS)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x | d", {}, "for an endogenous treatment"),
        ("y ~ x | c + fe(pair) | d ~ z", {}, "149 dummies for fe"),
        ("y ~ x | 1 | d + c ~ z + z2", {}, "one endogenous column"),
        ("y ~ x | c | I(d > 2) ~ z", {}, "has only 2 values"),
        ("y ~ x | I(state == 3) | d ~ z", {}, "too few or too alike.*as fe.*fewer controls"),
        (FORMULA, {"gmm": True}, "no moments to weight"),
        (FORMULA, {"rank_bandwidth": 0}, "rank_bandwidth"),
        (FORMULA, {"rank_bandwidth": 0.005}, "at least 0.01"),
        (FORMULA, {"small_sample": "jackknife"}, "jackknife fails"),
        (FORMULA, {"cluster": ["state", "g"]}, "Cluster on one column"),
        (FORMULA, {"random_coefficients": False}, "draws= and seed= are for"),
        (FORMULA, {"random_coefficients": False, "rank_bandwidth": 0.1}, "rank_bandwidth= is for"),
    ],
)
def test_what_it_cannot_fit_is_refused(data, formula, options, message):
    with pytest.raises(gqr.GqrError, match=message):
        textbook.clp(formula, data.assign(pair=data.g // 2), **OPTIONS | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.wild_bootstrap("d"), "one regression"),
        (lambda fit: fit.anderson_rubin("d"), "one regression"),
        (lambda fit: fit.j_test(), "one regression"),
        (lambda fit: fit.permutation_test("c"), "a standard error for each reassignment"),
        (lambda fit: gqr.population(fit, None, before={"d": 0}), "each has its own"),
    ],
)
def test_methods_that_need_more_are_refused(fit, call, message):
    with pytest.raises(gqr.NotApplicableError, match=message):
        call(fit)
