"""Outcomes with mass points, a unit or a bound."""

import pickle

import numpy as np
import pandas as pd
import pytest
from expected import warnings_matching
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import ndtri

import gqr
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.tally import Tally

ARMS = {"before": {"arm": 0}, "after": {"arm": 1}}
QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
RECORDS = {
    "five points": lambda y: np.round(3 + y).clip(1, 5),
    "whole years": lambda y: np.round(11 + y),
    "zeros": lambda y: np.maximum(y + 0.2, 0),
    "top code": lambda y: np.minimum(10 + y, 11),
}


def trial(record, effect=0.5, groups=60, size=61, seed=0):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"g": np.arange(groups).repeat(size)})
    rows["arm"], rows["x"], rows["w"] = rows.g % 2, random.normal(size=len(rows)), random.uniform(1, 3, len(rows))
    return rows.assign(
        y=record(effect * rows.arm + 0.5 * random.normal(size=groups)[rows.g] + random.normal(size=len(rows)))
    )


def population(rows, formula="y ~ 1 | arm", options=None, **asked):
    fit = gqr.md(formula, rows, **{"group": "g", "quantiles": "mean"} | (options or {}))
    return gqr.population(fit, rows, **asked)


def heaps_of(outcomes):
    return Heaps.of(Tally.of(outcomes, [np.full(len(outcomes), 1 / len(outcomes))]), 0.0)


def describe(rows, below):
    y, weights = rows.y.to_numpy(), rows.w.to_numpy() / rows.w.sum()
    order = np.argsort(y)
    quantiles = y[order][np.searchsorted(np.cumsum(weights[order]), QUANTILES)]
    mean = weights @ y
    centres = (rows.w * rows.y).groupby(rows.g).transform("sum") / rows.w.groupby(rows.g).transform("sum")
    gini = weights @ np.abs(y[:, None] - y) @ weights / (2 * mean)
    variances = [weights @ (y - centres) ** 2, weights @ (centres - mean) ** 2]
    return np.array([*quantiles, mean, quantiles[-1] - quantiles[0], gini, *variances, weights @ (y < below)])


@pytest.mark.parametrize("name", RECORDS)
@pytest.mark.parametrize("options", [{}, {"slopes": "common"}])
def test_in_a_trial_each_scenario_is_its_own_arm(name, options):
    rows = trial(RECORDS[name])
    below = rows.y.median()
    effects = population(rows, options={"weights": "w", **options}, below=below, **ARMS)
    assert effects.route == "shares"
    assert "By shares, since the outcome has mass points" in str(effects)
    expected = np.transpose([describe(arm, below) for _, arm in rows.groupby("arm")])
    assert_allclose(effects.levels, expected, atol=1e-9 if rows.y.nunique() < 50 else 0.025)
    assert_allclose(effects.levels.iloc[[-3, -1]], expected[[-3, -1]])
    assert effects.levels.iloc[:5].isin(rows.y.tolist()).all(axis=None)


@pytest.mark.parametrize("name", RECORDS)
def test_the_treated_are_described_as_observed(name):
    rows = trial(RECORDS[name])
    effects = population(rows, "y ~ x | arm", {"weights": "w"}, before={"arm": 0}, among="treated", below=rows.y[1])
    assert_allclose(effects.levels.after, describe(rows[rows.arm == 1], rows.y[1]), atol=1e-9)


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        (gqr.md, "y ~ x | arm", {"group": "g"}),
        (gqr.md, "y ~ x | arm", {"group": "g", "slopes": "common"}),
        (gqr.md, "y ~ x | arm", {"group": "g", "model": "random"}),
        (gqr.md, "y ~ x | arm + fe(unit) + fe(year)", {"group": "g", "cluster": ["unit", "year"]}),
        (gqr.clp, "y ~ x | arm ~ z", {"group": "g"}),
        (gqr.did, "y ~ x", {"unit": "unit", "time": "year", "adopted": "adopted"}),
    ],
)
@pytest.mark.filterwarnings("ignore:So few clusters")
def test_a_share_has_the_effect_and_the_interval_of_a_fit_of_that_share(method, formula, options):
    rows = trial(RECORDS["whole years"], groups=120, size=30).assign(unit=lambda p: p.g // 2, year=lambda p: p.g % 2)
    if method is not gqr.did:
        rows = rows.assign(unit=rows.g // 5, year=rows.g % 5)
    rows["adopted"], rows["z"] = np.where(rows.unit % 2, 1, np.nan), rows.arm + np.sin(rows.g) / 2
    fit = method(formula, rows, below=12, **options)
    scenarios = {"among": "treated"} if method is gqr.did else ARMS
    found = gqr.population(fit, rows, below=12, **scenarios).statistics.tidy().iloc[-1]
    expected = fit.tidy().set_index("term").loc["ATT" if method is gqr.did else "arm"]
    numbers = ["estimate", "std_error", "conf_low", "conf_high"]
    assert_allclose(found[numbers].astype(float), expected[numbers].astype(float), atol=1e-8)


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
def test_influences_are_the_derivatives_in_each_clusters_weight():
    rows = trial(RECORDS["five points"], groups=24).assign(area=lambda p: p.g // 4)
    options = {"weights": "w", "cluster": "area", "small_sample": False}

    def effects(area, step):
        changed = rows.assign(w=rows.w * (1 + step * (rows.area == area)))
        asked = {"statistics": ["mean", "gini", "within", "between"], "below": 3}
        return population(changed, "y ~ x | arm", options, before={"arm": 0}, **asked).statistics

    derivatives = np.hstack([effects(area, 1e-5).params - effects(area, -1e-5).params for area in range(6)]) / 2e-5
    assert_allclose(effects(0, 0).vcov(), derivatives @ derivatives.T, rtol=1e-4)


def test_a_quantile_on_a_mass_point_has_an_interval_and_no_error():
    effects = population(trial(RECORDS["five points"], effect=2, groups=200), **ARMS)
    curve = pickle.loads(pickle.dumps(effects.curve))
    rows, band = curve.tidy(), curve.uniform_band("Effect")
    assert rows.std_error.isna().all()
    assert rows[["conf_low", "conf_high"]].isin(range(-4, 5)).all(axis=None)
    assert rows.estimate.between(rows.conf_low, rows.conf_high).all()
    assert ((rows.p_value < 0.05) == (rows.conf_low > 0)).all()
    assert_allclose(band[["conf_low", "conf_high"]], rows[["conf_low", "conf_high"]])
    assert curve.test("Effect").p_value < 0.01 < curve.test("Effect", "nonnegative").p_value
    assert "*" in gqr.table(effects).to_text()
    shares, _ = effects.plot()
    assert shares.get_ylabel() == "Share at or under"
    pyplot.close("all")
    assert population(trial(RECORDS["five points"], effect=0), **ARMS).curve.test("Effect").p_value > 0.05


def test_no_one_is_moved_below_a_floor_and_it_adds_no_error_to_the_gap():
    effects = population(trial(lambda y: np.maximum(y, 0)), quantiles=[0.1, 0.9], **ARMS)
    assert effects.levels.loc["quantile::0.1"].tolist() == [0, 0]
    assert effects.curve.tidy().loc[0, ["conf_low", "conf_high", "p_value"]].tolist() == [0, 0, 1]
    assert_allclose(effects.statistics.std_errors.loc["gap"], effects.curve.std_errors.loc["Effect", 0.9])


def test_the_fits_warning_about_its_quantiles_is_not_repeated():
    rows = trial(RECORDS["zeros"])
    with pytest.warns(gqr.InferenceWarning, match="On such a mass point"):
        fit = gqr.md("y ~ 1 | arm", rows, group="g", quantiles=0.25)
    assert "Of 60 groups" in str(fit)
    assert "Of 60 groups" not in str(gqr.population(fit, rows, **ARMS))


def test_the_fits_notes_on_its_sample_and_its_terms_are_kept_whatever_their_words():
    rows = trial(RECORDS["five points"]).assign(quantile=lambda p: 2 * p.arm, y=lambda p: p.y.where(p.g > 0))
    with warnings_matching("collinear", "Missing values remove", "no standard error"):
        fit = gqr.md("y ~ 1 | arm + quantile", rows, group="g", below=[1, 3])
    text = " ".join(str(gqr.population(fit, rows, **ARMS)).split())
    assert "collinear with earlier columns: quantile" in text
    assert "Missing values remove 1 whole cluster" in text
    assert "parallel trends in each share" in text
    assert "at the threshold 1" not in text


@pytest.mark.parametrize(
    ("formula", "after", "has_variances"),
    [
        ("y ~ x | dose", {"dose": lambda p: p.dose + 1}, False),
        ("y ~ x | arm", {"x": lambda p: p.x + 1}, False),
        ("y ~ girl | arm", {"girl": 1, "arm": 1}, False),
        ("y ~ girl + girl:arm | arm", {"arm": 1}, True),
        ("y ~ 1 | arm * dose", {"arm": 1}, True),
    ],
)
def test_shares_split_the_variance_only_for_a_treatment_that_is_switched_by_group(formula, after, has_variances):
    """A shift of every outcome by s would take s² from the variance between groups."""
    rows = trial(RECORDS["zeros"]).assign(dose=lambda p: p.g % 7, girl=lambda p: 1 * (p.x > 0))
    effects = population(rows, formula, after=after)
    assert ("between" in effects.levels.index) == has_variances
    assert ("linear in what" in " ".join(str(effects).split())) != has_variances
    if not has_variances:
        with pytest.raises(gqr.NotApplicableError, match='ask for "gap" or "gini"'):
            population(rows, formula, after=after, statistics="within")


def test_a_bound_holds_a_continuous_outcome():
    rows = trial(np.exp)
    effects = population(rows, before={"arm": -0.25}, quantiles=[0.001, 0.5])
    assert effects.route == "curves"
    assert effects.levels.loc["quantile::0.001", "before"] >= 0
    rows = trial(lambda y: 100 / (1 + np.exp(-3 * y)))
    top = population(rows, quantiles=[0.5, 0.999], **ARMS)
    assert top.levels.loc["quantile::0.999", "after"] <= rows.y.max()
    assert "past the outcome's bounds" in " ".join(str(top).split())


@pytest.mark.parametrize("record", [lambda y: np.maximum(y + 7, 7.1), lambda y: np.round(y + 7, 1)])
def test_a_threshold_holds_in_the_outcomes_own_precision(record):
    rows = trial(lambda y: record(y).astype("float32"))
    effects = population(rows, after={"arm": 1}, below=7.1)
    assert effects.levels.loc["below::7.1", "before"] == pytest.approx((rows.y < np.float32(7.1)).mean())


def test_a_rounded_outcome_gives_the_effects_before_rounding():
    """All groups are alike, so that each one's quantiles jump together."""
    rows = pd.DataFrame({"g": np.arange(20).repeat(2000), "exact": np.tile(ndtri((np.arange(2000) + 0.5) / 2000), 20)})
    rows["arm"] = rows.g % 2
    untreated = 10 + rows.exact + 0.01 * (rows.g // 2)
    treated = untreated + 0.15 * rows.arm
    rows["y"] = np.round(2 * treated) / 2
    effects = population(rows, before={"arm": 0}, below=9)
    assert "rounded, in units of 0.5" in str(effects)
    assert_allclose(
        effects.curve.params.loc["Effect"], treated.quantile(QUANTILES) - untreated.quantile(QUANTILES), rtol=0.03
    )
    assert effects.levels.loc["below::9", "after"] == pytest.approx((rows.y < 9).mean())
    given = population(rows, before={"arm": 0}, below=8.75, rounded_to=0.5)
    assert_allclose(given.levels, effects.levels)
    shuffled = rows.sample(frac=1, random_state=0).assign(g=lambda p: -p.g)
    assert_allclose(population(shuffled, before={"arm": 0}, below=9).levels, effects.levels)


@pytest.mark.parametrize(
    ("record", "unit", "has_mass_points"),
    [
        (lambda z: z, 0, False),
        (lambda z: np.round(2 * z) / 2, 0.5, False),
        (lambda z: np.round(100 * z), 1, False),
        (lambda z: np.round(28.35 * np.round(120 + 20 * z)), 28.35, False),
        (lambda z: np.where(np.arange(len(z)) % 5, np.round(4 * z) / 4, z), 0.25, False),
        (lambda z: np.round(np.exp(z), 2) / (1 + np.arange(len(z)) % 7 * 0.137), 0, False),
        (lambda z: z.clip(-2.2, 2.2), 0, False),
        (lambda z: z.clip(None, 1.8), 0, True),
        (lambda z: 1.0 * (z > 0), 0, True),
        (lambda z: np.round(z), 1, True),
        (lambda z: np.round(2 * z).clip(-3, 3), 1, True),
        (lambda z: np.where(np.arange(len(z)) % 8, np.round(10 + 4 * z), 12), 1, True),
    ],
)
def test_rounding_is_told_from_mass_points(record, unit, has_mass_points):
    heaps = heaps_of(record(np.random.default_rng(0).normal(size=40_000)))
    assert heaps.unit == pytest.approx(unit, rel=0.01)
    assert heaps.are_mass_points.any() == has_mass_points


def test_a_mass_point_is_seen_in_rows_that_stand_for_many():
    rows = trial(RECORDS["zeros"], size=200)
    counted = rows.groupby(["g", "arm", "y"], as_index=False).agg(n=("y", "size"))
    expected = population(rows, **ARMS).levels
    assert_allclose(population(counted, options={"weights": "n"}, **ARMS).levels, expected, atol=1e-3)


def test_real_incomes_are_continuous(data_file):
    incomes = pd.read_parquet(data_file("dube.parquet")).y_col.to_numpy(float)
    assert not heaps_of(incomes).unit


def test_a_model_that_has_no_shares_is_refused():
    rows = trial(RECORDS["top code"])
    with pytest.raises(gqr.NotApplicableError, match=r'mass points.*Use model="within" or "random"'):
        population(rows, "y ~ x | arm", {"model": "random_oi", "quantiles": 0.25}, **ARMS)


def dosed(record):
    """A unit of the dose shifts every outcome by 0.25, before it is recorded."""
    rows = trial(np.asarray, effect=0, groups=140).assign(dose=lambda p: p.g % 7 - 3)
    return rows.assign(y=record(rows.y + 0.25 * rows.dose))


@pytest.mark.filterwarnings("ignore:after= lies far outside")
def test_a_change_in_a_dose_goes_by_curves_where_heaps_are_slight():
    rows = dosed(lambda y: y.where(y.abs() > 0.05, 0.0))
    small = population(rows, "y ~ 1 | dose", after={"dose": lambda p: p.dose + 0.1})
    assert small.route == "curves"
    assert small.statistics.params.loc["gap"].item() == pytest.approx(0, abs=0.1 / 30)
    effects = population(rows, "y ~ 1 | dose", after={"dose": lambda p: p.dose + 3})
    assert effects.route == "curves"
    assert effects.statistics.params.loc["gap"].item() == pytest.approx(0, abs=0.1)  # Linear shares lose 0.5.
    with pytest.raises(gqr.NotApplicableError, match="without below="):
        population(rows, "y ~ 1 | dose", {"quantiles": None, "below": 0.5}, after={"dose": lambda p: p.dose + 3})


def test_a_large_change_is_refused_with_a_heavy_mass_point():
    rows = dosed(RECORDS["top code"])
    with pytest.raises(gqr.NotApplicableError, match="too large for the route by shares"):
        population(rows, "y ~ 1 | dose", after={"dose": lambda p: p.dose + 3})
    assert population(rows, "y ~ 1 | dose", after={"dose": lambda p: p.dose + 0.3}).route == "shares"
    assert population(rows, "y ~ 1 | C(dose)", after={"dose": 3}).route == "shares"
