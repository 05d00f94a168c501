"""method="synthetic" and "distributional", against R's packages and against SciPy's SLSQP on the papers' objectives."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gqr
from gqr.cli import main
from gqr.estimators.did.synthetic.simplex import closest_mixtures, ridge_mixtures

METHODS = ("synthetic", "distributional")
QUANTILES = [0.25, 0.5, 0.75]
COLUMNS = {"unit": "state", "time": "year", "adopted": "start"}
UNITS, YEARS, SIZE = 10, 7, 151
# SLSQP stops about this far from the solution.
SLSQP = 2e-5

pytestmark = pytest.mark.filterwarnings("ignore:With only")


def simulate(starts=(5,), units=UNITS, size=SIZE, seed=0):
    """Simulated people. The first states adopt at `starts`."""
    random = np.random.default_rng(seed)
    state, year, _ = np.indices((units, YEARS, size)).reshape(3, -1)
    start = np.append(starts, np.full(units - len(starts), np.nan))[state]
    loadings = np.append(np.ones(len(starts)), random.uniform(0, 2, units - len(starts)))[state]
    x, own = random.normal(size=(2, len(state)))
    y = 0.1 * loadings * year * (1 + 0.3 * own) + 0.1 * random.normal(size=(units, YEARS))[state, year] + own
    columns = {"state": [f"s{k:02}" for k in state], "year": year, "start": start, "x": x}
    return pd.DataFrame({**columns, "y": y + 0.5 * x + (year >= start), "w": random.uniform(0.5, 2, len(y))})


@pytest.fixture(scope="module")
def data():
    return simulate()


def did(data, method, formula="y ~ 1", **options):
    return gqr.did(formula, data, method=method, **{**COLUMNS, "quantiles": QUANTILES, **options})


def plain(data, method, formula="y ~ 1", **options):
    return did(data, method, formula, **{"bias_correction": False, "small_sample": True, **options})


def quantiles_of(data, quantiles):
    """`(quantiles, units, years)`"""
    rows = data.y.to_numpy().reshape(data.state.nunique(), YEARS, -1)
    return np.quantile(rows, quantiles, axis=2, method="averaged_inverted_cdf")


def on_simplex(a, b, penalty=0.0):
    count = a.shape[1]
    return optimize.minimize(
        lambda w: (((a @ w - b) ** 2).sum() + penalty * w @ w, 2 * a.T @ (a @ w - b) + 2 * penalty * w),
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-15, "maxiter": 1000},
    ).x


def sdid_gaps(q, treated, donors, start):
    """`(years,)` from one quantile `(units, years)`."""
    own, others = q[treated].mean(axis=0), q[donors]
    before, after = others[:, :start], others[:, start:].mean(axis=1)
    zeta = (len(treated) * (YEARS - start)) ** 0.25 * np.diff(before).std(ddof=1)
    omega = on_simplex(before.T - before.mean(axis=1), own[:start] - own[:start].mean(), zeta**2 * start)
    lam = on_simplex(before - before.mean(axis=0), after - after.mean())
    gaps = own - omega @ others
    return gaps - lam @ gaps[:start]


def gaps_by_hand(method, q, grid, treated, donors, start):
    """`(quantiles, years)`"""
    if method == "synthetic":
        return np.array([sdid_gaps(one, treated, donors, start) for one in q])
    weights = np.mean([on_simplex(grid[:, donors, t], grid[:, treated, t].mean(axis=1)) for t in range(start)], axis=0)
    return q[:, treated].mean(axis=1) - weights @ q[:, donors]


def by_hand(data, method):
    q, grid = quantiles_of(data, QUANTILES), quantiles_of(data, np.arange(1, 100) / 100)
    return lambda treated, donors, start: gaps_by_hand(method, q, grid, list(treated), list(donors), start)


# The solvers


def test_the_solvers_meet_the_conditions_of_an_optimum():
    random = np.random.default_rng(0)
    for draw in range(60):
        rows, count = random.integers(1, 30), random.integers(2, 60)
        distances = random.normal(size=(3, rows, count)) + 10 ** random.uniform(-2, 2) * random.normal(
            size=(3, rows, 1)
        )
        distances *= 10 ** random.uniform(-2, 2)
        distances = distances.round() if draw % 3 == 0 else distances
        for solve, penalty in ((ridge_mixtures, 1.0), (closest_mixtures, 0.0)):
            for one, weights in zip(distances, solve(distances), strict=True):
                gradient = one.T @ one @ weights + penalty * weights
                assert weights.min() >= 0
                assert weights.sum() == pytest.approx(1)
                assert gradient @ weights - gradient.min() <= 1e-8 * (np.abs(one).max() ** 2 + penalty)


def test_equal_donors_share_their_weight():
    distances = np.array([[[1.0, 1.0, -1.0, 4.0], [1.0, 1.0, 1.0, 9.0]]])
    assert_allclose(closest_mixtures(distances), [[0.25, 0.25, 0.5, 0]], atol=1e-5)


# Against R


@pytest.fixture
def alaska(data_file):
    people = pd.read_parquet(data_file("dube.parquet")).set_axis(["year", "state", "y"], axis=1)
    return people.assign(start=np.where(people.state == 2, 2003, np.nan))


def test_california_equals_synthdid(data_file):
    states = pd.read_csv(data_file("california_prop99.csv")).set_axis(["state", "year", "y", "treated"], axis=1)
    states["start"] = np.where(states.state == "California", 1989, np.nan)
    fit = plain(pd.concat([states] * 3), "synthetic", quantiles=0.5, small_sample=False)
    assert fit.params.iloc[0, 0] == pytest.approx(-15.6053979163286, abs=1e-8)
    assert fit.std_errors.iloc[0, 0] == pytest.approx(9.36841609480311, abs=1e-8)
    weights = fit.synthetic_weights().loc["1989"][0.5]
    assert_allclose(
        weights[["Arkansas", "Colorado", "Georgia"]], [0, 0.0574198350161332, 0.00200734214684586], atol=1e-9
    )
    assert_allclose(fit.aggregate("event").params.iloc[:2, 0], [-4.84380314411858, -4.33293985849506], atol=1e-8)


def test_alaska_equals_synthdid(alaska):
    fit = plain(alaska, "synthetic")
    assert_allclose(fit.params.loc["ATT"], [0.0242643341824569, -0.0466339342567194, -0.228379998993635], atol=1e-9)
    periods = [0.132168739074246, 0, 0.0831930733345065, 0.490857684017249, 0.293780503573998]
    assert_allclose(fit.synthetic_weights("periods")[0.5], periods, atol=1e-9)


def test_alaska_equals_discos(alaska):
    fit = plain(alaska, "distributional", by="event")
    expected = [
        [0.0160914278686952, -0.139273627630751, -0.135247153688198],
        [-0.0296495124933081, -0.156831162909008, -0.481581297794646],
    ]
    # In 2002 some percentiles fall between two rows, where R's quantile() goes by the rounding of n·u.
    assert_allclose(fit.params, expected, atol=2e-5)
    # Without that year the weights are equal to rounding: these are Alabama's in 1998 to 2001.
    earlier = plain(alaska.assign(start=alaska.start - 1), "distributional")
    assert earlier.synthetic_weights().iloc[0, 0] == pytest.approx(np.mean([0, 0, 0, 0.0938531364995856]), abs=1e-10)


# Against SLSQP


@pytest.mark.parametrize("method", METHODS)
def test_one_treated_unit_with_its_placebos(data, method):
    gaps_of, donors = by_hand(data, method), range(1, UNITS)
    gaps = gaps_of([0], donors, 5)
    placebos = np.array([gaps_of([one], set(donors) - {one}, 5) for one in donors])
    effects = placebos[:, :, 5:].mean(axis=2)
    fit = plain(data, method)
    assert_allclose(fit.params.loc["ATT"], gaps[:, 5:].mean(axis=1), atol=SLSQP)
    assert_allclose(fit.vcov(), np.cov(effects.T), atol=SLSQP)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(np.abs(fit.params / fit.std_errors), UNITS - 1))
    assert fit.n_clusters == UNITS
    band, rows = fit.uniform_band("ATT"), fit.tidy()
    assert (band.conf_low < rows.conf_low).all()
    assert fit.test("ATT").p_value < 0.01 < fit.test("ATT", "constant").p_value

    growth = fit.aggregate("event").combine({"growth": {"event::1": 1, "event::0": -1}})
    assert_allclose(growth.params.iloc[0], gaps[:, 6] - gaps[:, 5], atol=SLSQP)
    assert_allclose(growth.std_errors.iloc[0], (placebos[:, :, 6] - placebos[:, :, 5]).std(axis=0, ddof=1), atol=SLSQP)

    traded = np.array([gaps_of([one], set(range(UNITS)) - {one}, 5) for one in range(UNITS)])
    ratios = np.abs(traded[:, :, 5:].mean(axis=2)) / np.sqrt((traded[:, :, :5] ** 2).mean(axis=2))
    test = fit.permutation_test("ATT")
    assert_allclose(test.p_value, (ratios >= ratios[0]).mean(axis=0))
    assert_allclose(test.p_value_uniform, (ratios.max(axis=1) >= ratios[0].max()).mean())


@pytest.mark.parametrize("method", METHODS)
def test_cohorts_are_averaged_by_their_treated_groups(method):
    data = simulate(starts=(3, 3, 5))
    gaps_of = by_hand(data, method)
    early, late = gaps_of([0, 1], range(3, UNITS), 3), gaps_of([2], range(3, UNITS), 5)
    fit = plain(data, method, draws=99)
    assert_allclose(fit.params.loc["ATT"], (2 * early[:, 3:].sum(axis=1) + late[:, 5:].sum(axis=1)) / 10, atol=SLSQP)
    events = fit.aggregate("event").params
    assert_allclose(events.loc["event::1"], (2 * early[:, 4] + late[:, 6]) / 3, atol=SLSQP)
    assert_allclose(events.loc["event::3"], early[:, 6], atol=SLSQP)
    assert_allclose(fit.aggregate("cohort").params.loc["cohort::5"], late[:, 5:].mean(axis=1), atol=SLSQP)
    assert_allclose(fit.aggregate("cell").params.loc["cell::3,4"], early[:, 4], atol=SLSQP)
    assert_allclose(fit.synthetic_weights().groupby("cohort").sum(), 1)
    assert not plain(data, method, draws=99, seed=1).std_errors.equals(fit.std_errors)


def test_few_placebos_are_all_taken():
    data = simulate(starts=(5, 5), units=9)
    gaps_of, donors = by_hand(data, "synthetic"), set(range(2, 9))
    placebos = [gaps_of(pair, donors - set(pair), 5)[:, 5:].mean(axis=1) for pair in combinations(donors, 2)]
    fit = plain(data, "synthetic", small_sample=False)
    assert_allclose(fit.std_errors.iloc[0], np.std(placebos, axis=0), atol=SLSQP)


@pytest.mark.parametrize("method", METHODS)
def test_a_noisy_treated_unit_gets_wider_errors(data, method):
    noisy = data.assign(y=data.y + (data.state == "s00") * 0.6 * (-1.0) ** data.year)
    with pytest.warns(gqr.InferenceWarning, match="errors are widened"):
        widened = plain(noisy, method, small_sample="auto")
    with pytest.warns(gqr.InferenceWarning, match="noisier than the donors"):
        textbook = plain(noisy, method)
    gaps_of, donors = by_hand(noisy, method), set(range(1, UNITS))
    typical = np.mean([gaps_of([one], donors - {one}, 5)[:, :5] ** 2 for one in donors], axis=(0, 2))
    ratio = np.sqrt(((gaps_of([0], donors, 5)[:, :5] ** 2).mean(axis=1) / typical).mean())
    assert_allclose(widened.std_errors / textbook.std_errors, ratio, rtol=1e-3)
    assert (widened.tidy().df == len(donors) - 1).all()
    assert f"widened {ratio:.2f} times for the fit before adoption, clustered" in " ".join(str(widened).split())
    assert "Satterthwaite" not in str(widened)


@pytest.mark.parametrize("method", METHODS)
def test_default_errors_of_a_combination_are_the_placebos_too(data, method):
    events = did(data, method, by="event")
    mean = events.combine({"ATT": {"event::0": 0.5, "event::1": 0.5}})
    pd.testing.assert_frame_equal(mean.tidy(), events.aggregate("overall").tidy())


# With the other options


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("slopes", ["own", "common"])
def test_micro_terms_take_out_a_change_of_composition(data, method, slopes):
    moved = (data.state == "s00") & (data.year >= 5)
    shifted = data.assign(x=data.x + moved, y=data.y + 3 * moved + 3 * data.x)
    options = {"at": {"x": 0.0}, "slopes": slopes}
    # Adding 3x to the outcome leaves each group's fit at x = 0 as it is.
    with_slope = plain(data.assign(y=data.y + 3 * data.x), method, "y ~ x", **options)
    assert_allclose(with_slope.params, plain(data, method, "y ~ x", **options).params, atol=1e-6)
    assert_allclose(plain(shifted, method, "y ~ x", **options).params, 0.5, atol=0.45)


@pytest.mark.parametrize("method", METHODS)
def test_a_group_that_lacks_a_category_is_taken_at_the_common_point(data, method):
    """A premium for the category then adds the same to every group, and so changes nothing."""
    lacks = (data.state == "s00") & data.year.isin([2, 6])
    data = data.assign(graduate=(data.x > 0) & ~lacks)
    without, with_premium = (plain(data.assign(y=data.y + b * data.graduate), method, "y ~ graduate") for b in (0, 4))
    assert_allclose(with_premium.params, without.params, atol=1e-6)
    assert_allclose(with_premium.synthetic_weights(), without.synthetic_weights(), atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_weights_count_as_repeated_rows(data, method):
    counts = 1 + (data.w > 1.3).astype(int)
    weighted = plain(data.assign(n=counts), method, weights="n")
    repeated = plain(data.loc[data.index.repeat(counts)], method)
    assert_allclose(weighted.tidy()[["estimate", "std_error"]], repeated.tidy()[["estimate", "std_error"]], atol=1e-9)


def test_distributional_weights_do_not_depend_on_the_quantiles_shown(data):
    def weights(data, **options):
        return gqr.did("y ~ 1", data, method="distributional", **COLUMNS, **options).synthetic_weights().iloc[:, 0]

    expected = weights(data, quantiles=0.5, bias_correction=False)
    for options in ({"quantiles": "mean"}, {"quantiles": [0.3, "mean"]}, {"bias_correction": True}):
        assert_allclose(weights(data, **options), expected, atol=1e-12)
    small = simulate(size=7)  # Here the default quantiles lose their ends after the first stage.
    assert_allclose(weights(small), weights(small, quantiles=0.5), atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_dask_saved_stages_and_pickles_give_the_same(data, method):
    dask = pytest.importorskip("dask.dataframe")
    expected = did(data, method, "y ~ x")
    stage = gqr.first_stage("y ~ x", data, group=["state", "year"], quantiles=QUANTILES)
    others = [
        did(dask.from_pandas(data, npartitions=2), method, "y ~ x"),
        did(data, method, "y ~ x", first_stage=stage),
        pickle.loads(pickle.dumps(expected)).aggregate("overall"),
    ]
    for fit in others:
        assert_allclose(fit.params, expected.params, atol=1e-8)
        assert_allclose(fit.std_errors, expected.std_errors, atol=1e-8)


def test_a_difference_pairs_the_placebos(data):
    fit = plain(data, "synthetic")
    difference = gqr.difference(plain(data.assign(y=3 * data.y), "synthetic"), fit)
    assert_allclose(difference.std_errors, 2 * fit.std_errors)
    assert_allclose(difference.pvalues, fit.pvalues)
    with pytest.raises(gqr.NotApplicableError, match="placebo by placebo"):
        gqr.difference(fit, plain(data[data.state != "s07"], "synthetic"))


@pytest.mark.parametrize("method", METHODS)
def test_a_quantile_that_never_moves_has_no_error(data, method):
    with pytest.warns(gqr.InferenceWarning, match="no standard error"):
        fit = plain(data.assign(y=data.y.clip(lower=-0.3)), method, quantiles=[0.01, 0.75], min_df=1)
    assert fit.params.iloc[0, 0] == 0
    assert fit.std_errors.iloc[0].isna().tolist() == [True, False]


def test_a_unit_that_adopts_too_early_is_left_out():
    data = simulate(starts=(5, 1))
    with pytest.warns(gqr.SampleWarning, match="no untreated comparison"):
        fit = plain(data, "synthetic")
    assert_allclose(fit.params, plain(data[data.state != "s01"], "synthetic").params)


def test_a_partly_treated_period_is_left_out_for_all_units(data):
    dated = data.assign(year=pd.to_datetime((2000 + data.year).astype(str)))
    dated["start"] = pd.Series(pd.Timestamp("2005-07-01"), data.index).where(data.start.notna())
    assert_allclose(plain(dated, "synthetic").params, plain(data[data.year != 5], "synthetic").params)


def test_a_unit_that_is_always_treated_does_not_keep_a_partly_treated_period():
    data = simulate(starts=(4.5, -3))
    with pytest.warns(gqr.SampleWarning, match="no untreated comparison"):
        fit = plain(data, "synthetic")
    assert_allclose(fit.params, plain(data[data.state != "s01"], "synthetic").params)


# Refusals


def test_a_partly_treated_period_with_other_effects_is_refused_with_remedies_that_work():
    data = simulate(starts=(3, 4.5), units=7)
    with pytest.raises(gqr.IdentificationError, match="leave out 4 for all, since state = s01 adopts"):
        plain(data, "synthetic")
    for mended in (data.assign(start=np.floor(data.start)), data[data.year != 4], data[data.state != "s00"]):
        assert np.isfinite(plain(mended, "synthetic").params).all(axis=None)


@pytest.mark.parametrize("method", METHODS)
def test_an_unbalanced_panel_is_refused_by_name(data, method):
    gaps = ((data.state == "s03") & data.year.isin([1, 2])) | ((data.state == "s09") & (data.year == 6))
    with pytest.raises(gqr.IdentificationError, match=r"2 units: state = s03 \(1, 2\), s09 \(6\)"):
        did(data[~gaps], method)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ 1 | z", {}, "cannot control for group-level terms"),
        ("y ~ z", {}, "cannot control for z"),
        ("y ~ 1 | fe(region^year)", {}, "cannot control for fe"),
        ("y ~ 1", {"cluster": "region"}, "Leave out cluster="),
        ("y ~ 1", {"cluster": ["state", "year"]}, "Leave out cluster="),
        ("y ~ 1", {"group_weights": "size"}, "Leave out group_weights="),
        ("y ~ 1", {"weights": "z"}, "Leave out weights="),
        ("y ~ 1", {"leads": 2}, "takes no leads="),
        ("y ~ 1", {"small_sample": "jackknife"}, "come from placebos"),
    ],
)
def test_options_without_a_meaning_are_refused(data, formula, options, words):
    code = data.state.str[1:].astype(int)
    with pytest.raises(gqr.OptionError, match=words):
        did(data.assign(region=code % 4, z=2 + np.sin(code * data.year)), "synthetic", formula, **options)


def test_methods_without_a_meaning_are_refused(data):
    fit = plain(data, "distributional")
    for call, words in [
        (fit.bootstrap, "errors come from placebos"),
        (fit.pretrend_test, "no leads"),
        (lambda: fit.synthetic_weights("periods"), "weights the periods"),
        (lambda: gqr.population(fit, data), "has placebos in their place"),
    ]:
        with pytest.raises(gqr.NotApplicableError, match=words):
            call()
    with pytest.raises(gqr.IdentificationError, match="it needs 5 of them, and has 4"):
        did(simulate(starts=(5, 5, 4), units=7), "synthetic")
    with pytest.raises(gqr.OptionError, match="draws= and seed= are for the placebos"):
        did(data, "never", draws=500)


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
def test_other_methods_have_no_synthetic_control(data):
    fit = plain(data, "never")
    with pytest.raises(gqr.NotApplicableError, match='method="synthetic" or'):
        fit.synthetic_weights()
    with pytest.raises(gqr.NotApplicableError, match="placebo by placebo"):
        gqr.difference(plain(data, "synthetic"), fit)


# Output


@pytest.mark.parametrize("method", METHODS)
def test_the_figure_shows_the_estimates(data, method):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = plain(data, method, by="event")
    (above,), (below,) = fit.plot_synthetic(quantiles=0.5, cohort=5, labels={"s00": "Treated"})
    observed, synthetic = (line.get_ydata() for line in above.lines[:2])
    assert_allclose(observed, quantiles_of(data, 0.5)[0])
    assert_allclose((observed - synthetic)[5:], fit.params[0.5])
    placebos = np.array([line.get_ydata() for line in below.lines[: UNITS - 1]])
    assert_allclose(placebos[:, 5:].std(axis=0, ddof=1), fit.std_errors[0.5])
    assert above.figure.legends[0].get_texts()[0].get_text() == "Treated"
    with pytest.raises(gqr.OptionError, match="no cohort 4"):
        fit.plot_synthetic(cohort=4)
    pyplot.close("all")


def test_a_long_outcome_stays_beside_its_own_panel(data):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    axes = plain(data, "synthetic").plot_synthetic(labels={"y": "family income as a multiple of the poverty line"})
    axes[0, 0].figure.draw_without_rendering()
    above, below = (ax.yaxis.label.get_window_extent() for ax in axes[:, 0])
    assert 0 < below.y0 < below.y1 < above.y0
    pyplot.close("all")


def test_the_command_line(data, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    data.to_parquet(tmp_path / "people.parquet")
    flags = ["--unit", "state", "--time", "year", "--adopted", "start", "--method", "synthetic", "--quantiles", "0.5"]
    files = ["--synthetic", str(tmp_path / "paths.png"), "--out", str(tmp_path / "table.tex")]
    assert main(["did", "y ~ 1", str(tmp_path / "people.parquet"), *flags, *files]) == 0
    assert "The largest weights among 9 donors" in capsys.readouterr().out
    assert "9 placebos" in (tmp_path / "table.tex").read_text()
    assert (tmp_path / "paths.png").exists()
