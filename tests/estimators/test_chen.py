import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import leveraged
from oracles import design
from scipy import stats

import gqr
from gqr.stage2.quantile import iv

TAUS = [0.3, 0.7]


def conquer(rows, slopes):
    return max(((np.log(rows) + slopes) / rows) ** 0.4, 0.05)


def smoothed_fit(y, x, weights, quantile, rule, kernel="gaussian"):
    width = conquer(len(y), x.shape[1] - 1) if isinstance(rule, str) else rule
    if rule == "auto":
        residuals = y - x @ oracles.highs(y, x, weights, quantile)
        width *= min(residuals.std(ddof=1), stats.iqr(residuals) / 1.349) / 2
    return oracles.smoothed(y, x, weights, quantile, width, kernel), width


@pytest.fixture
def groups(people):
    return people.groupby("g").first().assign(q=people.groupby("g").y.median())


def wide_densities(gaps, tau, w, weights):
    """At Powell's bandwidth, less the flattening that it gives a normal density, and less each group's own pull."""
    score, size = stats.norm.ppf(tau), 1 / (weights @ weights)
    h = (stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(score) ** 2 / (2 * score**2 + 1) / size) ** (1 / 3)
    width = stats.norm.ppf(tau + h) - stats.norm.ppf(tau - h)
    flattening = stats.norm.pdf(score, scale=np.hypot(1, width)) / stats.norm.pdf(score)
    densities = stats.norm.pdf(gaps, scale=width * min(gaps.std(ddof=1), stats.iqr(gaps) / 1.34)) / flattening
    leverages = np.diagonal(w @ np.linalg.solve(w.T * weights @ w, w.T * weights))
    return np.minimum(densities, (1 - leverages) * densities + leverages * (weights @ densities))


def second(formula, frame, **options):
    return textbook.second_stage(
        formula,
        frame,
        **{"outcomes": {0.5: "q"}, "method": "chen", "group_quantiles": TAUS, "small_sample": False} | options,
    )


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
@pytest.mark.parametrize(("bandwidth", "weights"), [("auto", None), ("conquer", "w"), (0.8, None), ((0.9, 0.4), "w")])
def test_both_stages_solve_the_smoothed_equations(people, groups, kernel, bandwidth, weights):
    rules = bandwidth if isinstance(bandwidth, tuple) else (bandwidth, bandwidth)
    people["w"] = people.w if weights else 1.0
    effects = np.array(
        [
            smoothed_fit(rows.y.to_numpy(), design(rows, "x"), rows.w.to_numpy(), 0.4, rules[0], kernel)[0][0]
            for _, rows in people.groupby("g")
        ]
    )
    expected = [
        smoothed_fit(effects, design(groups, "cd"), np.ones(len(groups)), tau, rules[1], kernel)[0] for tau in TAUS
    ]
    fit = textbook.chen(
        "y ~ x | c + d",
        people,
        group="g",
        quantiles=0.4,
        group_quantiles=TAUS,
        bandwidth=bandwidth,
        kernel=kernel,
        weights=weights,
    )
    np.testing.assert_allclose(fit.params.T, expected, rtol=1e-6)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
@pytest.mark.parametrize("scale", [0.5, 1.5])
@pytest.mark.parametrize("rule", ["auto", "conquer"])
def test_the_iv_estimate_solves_its_equations_at_its_own_bandwidth(groups, kernel, scale, rule):
    fit = second(
        "~ c | d + d2 ~ z + z2 + I(1e6 * z3)",
        groups,
        kernel=kernel,
        bandwidth=rule,
        bandwidth_scale=scale,
        group_weights="gw",
        cluster="state",
    )
    x, z, weights = (
        design(groups, ["c", "d", "d2"]),
        design(groups, ["c", "z", "z2", "z3"]),
        groups.gw.to_numpy() / groups.gw.sum(),
    )
    w = z @ np.linalg.solve((z.T * weights) @ z, (z.T * weights) @ x)
    for tau in TAUS:
        gaps = x @ fit.params[0.5, tau] - groups.q.to_numpy()
        width = scale * np.sqrt(np.cov(gaps, aweights=weights, ddof=0) * 120 / 119) * 120 ** (-1 / 3)
        scores = (weights * (oracles.kernel_cdf(gaps / width, kernel) - tau))[:, None] * w
        np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-9)
        heights = (
            oracles.kernel_cdf(gaps / width + 1e-6, kernel) - oracles.kernel_cdf(gaps / width - 1e-6, kernel)
        ) / 2e-6
        densities = wide_densities(gaps, tau, w, weights) if rule == "auto" else heights / width
        influences = (
            pd.DataFrame(scores).groupby(groups.state.to_numpy()).sum().to_numpy()
            @ np.linalg.inv((w.T * weights * densities) @ x).T
        )
        np.testing.assert_allclose(fit.std_errors[0.5, tau], oracles.errors(influences), rtol=1e-6)


def test_under_auto_it_has_the_wide_jacobian_and_the_smoothed_scores_variance(groups):
    fit, x, w = second("~ c | d ~ z", groups), design(groups, "cd"), design(groups, "cz")
    for cell, tau in enumerate(TAUS):
        gaps = x @ fit.params[0.5, tau] - groups.q.to_numpy()
        scores = stats.norm.cdf(gaps, scale=gaps.std(ddof=1) * 120 ** (-1 / 3)) - tau
        bread = np.linalg.inv((w.T * wide_densities(gaps, tau, w, np.full(120, 1 / 120))) @ x)
        expected = np.mean(scores**2) * bread @ w.T @ w @ bread.T
        np.testing.assert_allclose(fit.vcov().iloc[cell::2, cell::2], expected, rtol=1e-7)


@pytest.mark.parametrize("cluster", [None, "state"])
def test_a_cells_errors_do_not_depend_on_the_other_cells(people, cluster):
    fit = textbook.chen("y ~ x | c + d", people, group="g", cluster=cluster)
    alone = textbook.chen("y ~ x | c + d", people, group="g", cluster=cluster, quantiles=0.25, group_quantiles=0.75)
    np.testing.assert_allclose(fit.std_errors[0.25, 0.75], alone.std_errors[0.25, 0.75])


def test_without_clusters_the_covariance_is_that_of_theorem_3(groups):
    fit, x, w = second("~ c | d ~ z", groups, bandwidth=0.3), design(groups, "cd"), design(groups, "cz")
    for cell, tau in enumerate(TAUS):
        heights = stats.norm.pdf((x @ fit.params[0.5, tau] - groups.q.to_numpy()) / 0.3) / 0.3
        bread = np.linalg.inv((w.T * heights) @ x)
        np.testing.assert_allclose(
            fit.vcov().iloc[cell::2, cell::2], tau * (1 - tau) * bread @ w.T @ w @ bread.T, rtol=1e-7
        )


@pytest.mark.parametrize("endogenous", [False, True])
def test_it_recovers_the_truth_at_both_group_quantiles(endogenous):
    simulated = gqr.simulate.chen_design(5000, 200, endogenous=endogenous)
    fit = textbook.chen(simulated.formula, simulated.data, group="group", quantiles=[0.3, 0.7], group_quantiles=TAUS)
    rows = fit.tidy().query("term == 'x'")
    assert (rows.std_error < 0.05).all()
    assert (
        np.abs(rows.estimate - simulated.truth("x", rows["quantile"], rows.group_quantile)) < 3 * rows.std_error
    ).all()


@pytest.mark.parametrize("formula", ["y ~ x | c + d", "y ~ x | c | d ~ z"])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_automatic_bandwidth_follows_the_outcomes_units(people, formula, unit):
    plain, scaled = (textbook.chen(formula, data, group="g") for data in (people, people.assign(y=unit * people.y)))
    np.testing.assert_allclose(
        [scaled.params / unit, scaled.std_errors / unit], [plain.params, plain.std_errors], rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore:.*On such a mass point:gqr.InferenceWarning")
def test_heaped_and_constant_outcomes_and_a_tiny_bandwidth_are_fitted(people):
    people["y"] = np.where(people.g < 10, 3.0, np.where((people.g < 30) & (people.x2 < 1.5), 0.0, np.round(people.y)))
    assert np.isfinite(textbook.chen("y ~ female + x | d", people, group="g").std_errors.to_numpy()).all()
    people["y"] = 1e7 * (people.y + people.x2)
    tiny = textbook.chen("y ~ x | d", people, group="g", bandwidth="conquer", quantiles=0.33, group_quantiles=0.33)
    exact = textbook.first_stage("y ~ x", people, group="g", quantiles=0.33).to_frame(at="zero")["q0.33"].to_numpy()
    np.testing.assert_allclose(
        tiny.params.iloc[:, 0],
        1e7 * oracles.highs(exact / 1e7, design(people.groupby("g").first(), "d"), np.ones(120), 0.33),
        rtol=1e-5,
    )


def test_absorbed_effects_are_dummies(groups):
    with pytest.warns(gqr.InferenceWarning, match="4.0 groups a level"):
        second("~ c + fe(state)", groups)
    absorbed, written = (
        second(f"~ c + {term}(region) | d ~ z", groups, cluster="state", small_sample=True) for term in ("fe", "C")
    )
    pd.testing.assert_frame_equal(
        absorbed.tidy(), written.tidy().query("term in ['c', 'd']").reset_index(drop=True), rtol=1e-7
    )
    with pytest.raises(gqr.IdentificationError, match="No term"):
        second("~ fe(region)", groups)
    places = np.arange(48_000)
    with pytest.raises(gqr.DataError, match=r"24,000 dummies .* limit is 20,000"):
        second("~ c + fe(a) + fe(b)", pd.concat([groups] * 400).assign(a=places // 2, b=(places + 1) // 2))


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_many_dummies_need_no_profile_search(kernel, monkeypatch):
    monkeypatch.setattr(iv._Profile, "candidates", lambda *_: iter(()))
    z, noise, shock = np.random.default_rng(0).normal(size=(3, 800))
    frame = pd.DataFrame({"k": np.arange(800) % 100, "z": z, "d": z + shock, "q": z + 2 * shock + noise})
    with pytest.warns(gqr.InferenceWarning, match="8.0 groups a level"):
        fit = second("~ fe(k) | d ~ z", frame, kernel=kernel, group_quantiles=[0.25, 0.5, 0.75])
    np.testing.assert_allclose(fit.params, 1, atol=0.25)


@leveraged
def test_the_iv_solver_is_dependable_with_25_groups():
    solved = 0
    for seed in range(200):
        simulated = gqr.simulate.chen_design(25, 50, seed=seed)
        fit = textbook.chen(
            simulated.formula, simulated.data, group="group", quantiles=0.3, group_quantiles=TAUS, bandwidth="conquer"
        )
        solved += fit.params.notna().all(axis=None)
    assert solved >= 198


@pytest.mark.parametrize("formula", ["~ c | d ~ z", "~ c | d + d2 ~ z + z3"])
def test_the_profile_search_finds_the_same_root(groups, monkeypatch, formula):
    expected, walk = second(formula, groups), iv.walk_down
    monkeypatch.setattr(iv, "walk_down", lambda equations, start, free=None: free and walk(equations, start, free))
    oracles.assert_same_fit(second(formula, groups), expected, rtol=1e-7)


@pytest.mark.parametrize("seed", [8, 27])
def test_a_search_that_runs_away_under_a_weak_instrument_gives_no_root(seed):
    """In these samples Newton's steps overflow, and at an infinite bandwidth the median's equations are zero."""
    z, shock, noise = np.random.default_rng(seed).normal(size=(3, 100))
    d = np.round(0.15 * z + shock)
    frame = pd.DataFrame({"z": 1.0 * (z > 0), "d": d, "q": d + shock + noise})
    with pytest.warns(gqr.InferenceWarning, match="weak"):
        b = second("~ 1 | d ~ z", frame, group_quantiles=0.5).params.iloc[:, 0].to_numpy()
    assert np.abs(b).max() < 10
    gaps = design(frame, "d") @ b - frame.q.to_numpy()
    scores = stats.norm.cdf(gaps / (gaps.std(ddof=1) * 100 ** (-1 / 3))) - 0.5
    np.testing.assert_allclose(scores @ design(frame, "z"), 0, atol=1e-8)


def test_a_cell_that_is_not_solved_is_reported_and_never_estimated(groups, monkeypatch):
    solve = iv.solve
    monkeypatch.setattr(
        iv, "solve", lambda equations, *rest: None if equations.quantile == 0.7 else solve(equations, *rest)
    )
    with pytest.warns(gqr.InferenceWarning, match=r"\(0.5, 0.7\)"):
        fit = second("~ c | d ~ z", groups)
    assert fit.params.loc["d"].isna().tolist() == fit.uniform_band("d").conf_low.isna().tolist() == [False, True]
    assert "unsolved" in fit.summary()
    with pytest.raises(gqr.NotApplicableError, match="not solved"):
        fit.test("d")
    for small_sample in (True, "auto"):
        with pytest.warns(gqr.InferenceWarning, match="no solution"):
            none = second("~ c | d ~ z", groups, group_quantiles=0.7, small_sample=small_sample)
        assert none.uniform_band("d").conf_low.isna().all()
        assert "unsolved" in none.summary()
        assert none.plot("d") is not None


def test_too_many_pairs_of_quantiles_are_refused_at_once(people):
    grid = np.arange(1, 1001) / 1001
    with pytest.raises(gqr.OptionError, match="1,000,000, and the limit is 20,000"):
        textbook.chen("y ~ x | d", people, group="g", quantiles=grid, group_quantiles=grid)
