"""below=: least squares of the indicators, in every estimator and output."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from matplotlib import pyplot
from numpy.testing import assert_allclose

import gqr
from gqr.cli import main

BELOW = [10, 12]
MODEL = "y ~ x | d"


@pytest.fixture(scope="module")
def rows():
    """Whole years of school in 24 units and 4 periods."""
    random = np.random.default_rng(0)
    g = np.repeat(np.arange(96), random.integers(12, 25, 96))
    unit, time = g // 4, g % 4
    x, q, noise = random.normal(size=(3, len(g)))
    z, other, shock, level = random.normal(size=(4, 96))[:, g]
    frame = pd.DataFrame({"g": g, "unit": unit, "time": time, "x": x, "q": q, "z": z, "other": other, "d": unit % 2})
    return frame.assign(
        y=np.round(11 + 0.5 * x + 0.3 * frame.d + 0.3 * level + noise),
        e=z + other + 0.5 * shock,
        own=3 * q + noise,
        w=random.uniform(1, 3, len(g)),
        late=np.where(unit < 4, 3, np.nan),
        dose=(unit % 3) * (time >= 2),
        first=np.where(unit % 3, unit % 3 + 1, np.nan),
    )


@pytest.fixture(scope="module")
def fit(rows):
    return gqr.md(MODEL, rows, group="g", below=BELOW)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.tidy(), other.tidy(), rtol=1e-8)


def test_md_is_2sls_of_the_indicators_over_all_rows(rows):
    fit = gqr.md("y ~ x | d | e ~ z", rows, group="g", cluster="unit", weights="w", below=BELOW, small_sample=False)
    for threshold in BELOW:
        model = IV2SLS(1.0 * (rows.y < threshold), rows[["x", "d"]].assign(Intercept=1), rows.e, rows.z, weights=rows.w)
        expected = model.fit(cov_type="clustered", clusters=rows.unit)
        assert_allclose(fit.params[threshold], expected.params[fit.params.index])
        assert_allclose(fit.std_errors[threshold], expected.std_errors[fit.params.index])


ROLLOUT = {"unit": "unit", "time": "time", "adopted": "first"}


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
@pytest.mark.parametrize(
    ("method", "right", "options"),
    [
        (gqr.md, "x | d + fe(time)", {"cluster": ["unit", "time"], "weights": "w"}),
        (gqr.md, "x | d", {"slopes": "common", "bias_correction": True}),
        (gqr.md, "x | d", {"model": "random", "small_sample": "jackknife"}),
        (gqr.md, "x | d", {"model": "between", "min_df": 12}),
        (gqr.md, "1 | d | own ~ q", {"slopes": "instrumented"}),
        (gqr.clp, "x | d | e ~ z + other", {"gmm": True, "at": {"x": 1}, "group_weights": "size"}),
        (gqr.clp, "x | d", {"effect": "x"}),
        (gqr.clp, "x | d", {"slopes": "common"}),
        (gqr.clp, "1 | 1 | e ~ z", {"random_coefficients": True, "draws": 99}),
        (gqr.did, "x", ROLLOUT),
        (gqr.did, "1 | I(unit % 5)", ROLLOUT | {"method": "not_yet"}),
        (gqr.did, "1", ROLLOUT | {"method": "synthetic", "adopted": "late"}),
        (gqr.did, "1", {"unit": "unit", "time": "time", "dose": "dose"}),
        (gqr.did, "1", ROLLOUT | {"method": "never", "by": "event"}),
    ],
)
def test_each_threshold_is_the_mean_of_its_indicator(rows, method, right, options):
    options = options if method is gqr.did else options | {"group": "g"}
    found = method(f"y ~ {right}", rows, below=BELOW, **options).tidy().query("below == 12")
    expected = method(f"I(y < 12) ~ {right}", rows, quantiles="mean", **options).tidy()
    assert_allclose(found.iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_threshold_holds_in_the_outcomes_own_precision(rows, precision):
    """In single precision 0.7 is a hair under 0.7, and np.arange's is a hair over."""
    tenths = rows.assign(y=((rows.y - 4) / 10).astype(precision))
    for below in ([0.7], np.arange(0.1, 1, 0.1)[6:7], np.float32([0.7])):
        stage = gqr.first_stage("y ~ 1", tenths, group="g", below=below)
        assert_allclose(stage.to_frame()["below0.7"], (rows.y < 11).groupby(rows.g).mean())
    assert 0.7 in gqr.first_stage("y ~ 1", tenths, group="g", below="all").below


def test_all_is_each_value_but_the_least_or_50_quantiles(rows):
    assert gqr.first_stage("y ~ 1", rows, group="g", below="all").below == tuple(np.unique(rows.y)[1:])
    expected = np.quantile(rows.x, np.arange(1, 51) / 51, method="inverted_cdf")
    assert_allclose(gqr.first_stage("x ~ 1", rows, group="g", below="all").below, expected)


@pytest.mark.parametrize("formula", [MODEL, "q ~ x | d"])
def test_dask_gives_the_same(rows, formula):
    options = {"group": "g", "weights": "w", "below": "all"}
    assert_same(gqr.md(formula, dd.from_pandas(rows, 3), **options), gqr.md(formula, rows, **options))


def test_a_first_stage_is_saved_reused_and_passed_to_a_second(rows, fit, tmp_path):
    gqr.first_stage("y ~ x", rows, group="g", below=[9, *BELOW]).save(tmp_path / "stage")
    stage = gqr.FirstStage.load(tmp_path / "stage")
    assert (stage.below, stage.quantiles) == ((9, 10, 12), ())
    assert stage.coefficients.index.names[-1] == stage.fitted(rows).columns.name == "below"
    assert_same(gqr.md(MODEL, rows, first_stage=stage, below=BELOW), fit)
    frame = stage.to_frame().assign(d=rows.groupby("g").d.first())
    assert_same(gqr.second_stage("~ d", frame), gqr.clp(MODEL, rows, first_stage=stage))
    assert gqr.second_stage("~ d", frame, outcomes={"below-1.5": "below9"}).params.columns.tolist() == [-1.5]
    with pytest.raises(gqr.OptionError, match="which has the thresholds 9, 10, 12"):
        gqr.md(MODEL, rows, first_stage=stage, quantiles=0.5)


def test_tests_bands_and_derived_estimates_are_by_threshold(rows, fit):
    iv = gqr.md("y ~ x | d | e ~ z + other", rows, group="g", below=BELOW, gmm=True)
    frames = [
        pickle.loads(pickle.dumps(fit)).uniform_band("d"),
        fit.combine({"both": {"d": 1, "x": 1}}).tidy(),
        fit.bootstrap(99).tidy(),
        fit.wild_bootstrap("d", draws=99),
        fit.permutation_test("d", draws=99),
        gqr.difference(fit, gqr.clp(MODEL, rows, group="g", below=BELOW)).tidy(),
        gqr.compare(MODEL, rows, group="g", below=BELOW).tidy(),
        iv.j_test(),
        iv.anderson_rubin("e"),
    ]
    assert all(set(frame.below) == set(BELOW) and "quantile" not in frame for frame in frames)
    assert "at every threshold" in str(fit.test("d"))
    assert "across thresholds" in str(fit.test("d", "constant"))
    between = gqr.md("I((y >= 10) & (y < 12)) ~ x | d", rows, group="g", quantiles="mean")
    contrast = fit.contrast({("d", 12): 1, ("d", 10): -1})
    assert_allclose(
        [contrast.estimate, contrast.std_error], between.tidy().set_index("term").loc["d"].iloc[1:3].tolist()
    )


@pytest.mark.parametrize("layout", ["quantiles", "models", "specifications"])
def test_a_table_speaks_of_thresholds(fit, layout):
    tests = {"Wild": fit.wild_bootstrap("d", draws=99)}
    table = gqr.table(fit, layout=layout, baseline="d", tests=tests, rows={"Own": {10: 1, 12: 2}})
    for text in (table.to_text(), table.to_latex(), table.to_csv()):
        assert "below" in text.lower()
        assert "quantile" not in text.lower()


def test_a_figure_has_an_axis_of_thresholds(rows, fit):
    ax = fit.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Threshold", "Effect of d on P(y < threshold)")
    assert ax.get_xlim()[0] < 10 < 12 < ax.get_xlim()[1]
    ax = gqr.did("y ~ 1", rows, below=BELOW, by="event", **ROLLOUT).plot(quantiles=12)
    assert "P(y < 12)" in ax.get_ylabel()
    pyplot.close("all")


def test_the_command_line_takes_thresholds(rows, tmp_path, capsys):
    rows.to_parquet(tmp_path / "rows.parquet")
    assert main(["fit", MODEL, str(tmp_path / "rows.parquet"), "--group", "g", "--below", "10,12"]) == 0
    assert capsys.readouterr().out.strip() == str(gqr.compare(MODEL, rows, group="g", below=BELOW)).strip()


def test_a_threshold_beyond_all_rows_has_no_error(rows):
    with pytest.warns(gqr.InferenceWarning, match="at the thresholds 0, 99: .* no row is below"):
        fit = gqr.md(MODEL, rows, group="g", below=[0, 12, 99])
    assert fit.params.loc["d", [0, 99]].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (gqr.chen, {}, "use gqr.md or gqr.clp"),
        (gqr.qq, {}, "use gqr.md or gqr.clp"),
        (gqr.md, {"model": "random_oi"}, "below= fits no quantile"),
        (gqr.md, {"quantiles": 0.5}, "takes the place of quantiles"),
        (gqr.md, {"below": [9, np.nan]}, "takes values of the outcome"),
        (gqr.md, {"below": []}, "needs from 1"),
    ],
)
def test_what_cannot_work_is_refused(rows, method, options, message):
    with pytest.raises(gqr.OptionError, match=message):
        method(MODEL, rows, group="g", **{"below": BELOW} | options)


def test_weights_for_quantile_functions_are_not_put_on_shares(rows):
    with pytest.raises(gqr.OptionError, match='use method="synthetic"'):
        gqr.did("y ~ 1", rows, below=BELOW, method="distributional", **ROLLOUT)


def test_shares_and_quantiles_are_never_mixed(rows):
    shares, medians = (gqr.md("x ~ 1 | d", rows, group="g", **{option: 0.5}) for option in ("below", "quantiles"))
    for show in (gqr.table, gqr.plot):
        with pytest.raises(gqr.OptionError, match="of its own"):
            show([shares, medians])
    with pytest.raises(gqr.NotApplicableError, match="by threshold, and the second's by quantile"):
        gqr.difference(shares, medians)
