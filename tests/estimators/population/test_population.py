import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars
import pytest
import textbook
from matplotlib import pyplot
from numpy.testing import assert_allclose

import gqr

GRID = (np.arange(50) + 0.5) / 50
QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
SMOOTH = ["mean", "gini", "within", "between"]
OPTIONS = {"group": "g", "cluster": "state", "small_sample": False}


@pytest.fixture
def people(people):
    """With a positive outcome, a policy that narrows each group, and a roll-out."""
    people["policy"] = 1 * (people.z > 0)
    people["first"] = np.where(people.state % 3 == 0, np.nan, 2001 + people.state % 3)
    people["y"] = 20 + people.y * (1 - 0.2 * people.policy) + (people.year >= people["first"])
    return people.sample(frac=1, random_state=0)


def places(data, micro, **options):
    """`(rows, grid)`: each row's weights on the effects, one row at a time, from the public first stage."""
    fitted = textbook.first_stage(f"y ~ {micro}", data, group="g", quantiles=GRID, **options).fitted(data).to_numpy()
    row_weights = data[options["weights"]].to_numpy()[:, None] if "weights" in options else np.ones((len(data), 1))
    sums = pd.DataFrame(np.hstack([row_weights, row_weights * fitted])).groupby(data.g.to_numpy()).sum()
    curves = sums.iloc[:, 1:].div(sums[0], axis=0).to_numpy()
    scales = pd.Series(np.abs(curves - curves.mean(axis=1, keepdims=True)).mean(axis=1), sums.index)
    shape = curves.sum(axis=0) / scales.sum()
    weights = np.zeros(fitted.shape)
    for own, gaps, scale in zip(weights, data.y.to_numpy()[:, None] - fitted, scales[data.g], strict=True):
        under, up_to = (gaps > 1e-8).sum(), (gaps >= -1e-8).sum()
        own[slice(under, up_to) if up_to > under else slice(max(under - 1, 0), under + 1)] = 1
        own /= own.sum()
        if under == 50 or up_to == 0:
            inner, outer = (44, 49) if under else (5, 0)
            spans = gaps[np.abs(gaps).argmin()] / (scale * (shape[outer] - shape[inner]))
            own[[inner, outer]] += min(spans, 5) * np.array([-1, 1])
    slopes = options.get("slopes") != "common"
    stretch = len(data) / (len(data) - (2 + slopes * np.pi / 2) * data.g.nunique())
    return stretch * weights + (1 - stretch) / 50


def moved(data, ranks, effects, changes):
    return data.y.to_numpy() + sum(
        np.asarray(change) * (ranks @ effects.loc[term].to_numpy()) for term, change in changes.items()
    )


def describe(y, weights, groups, below):
    weights = weights / weights.sum()
    order = np.argsort(y)
    cumulative = np.cumsum(weights[order])
    quantiles = [y[order][np.searchsorted(cumulative, [p - 1e-9, p + 1e-9])].mean() for p in QUANTILES]
    mean = weights @ y
    centres = (np.bincount(groups, weights * y) / np.bincount(groups, weights).clip(1e-300))[groups]
    lorenz = np.append(0, np.cumsum((weights * y)[order])) / mean
    gini = 1 - weights[order] @ (lorenz[1:] + lorenz[:-1])
    variances = [weights @ (y - centres) ** 2, weights @ (centres - mean) ** 2]
    return [*quantiles, mean, quantiles[-1] - quantiles[0], gini, *variances, weights @ (y < below)]


def assert_levels(effects, data, before, after, weights=None):
    weights = np.ones(len(data)) if weights is None else data[weights].to_numpy()
    expected = np.transpose([describe(y, weights, data.g.to_numpy(), 19) for y in (before, after)])
    assert_allclose(effects.levels, expected, rtol=1e-8)
    found = [*effects.curve.params.loc["Effect"], *effects.statistics.params.iloc[:, 0]]
    assert_allclose(found, expected[:, 1] - expected[:, 0], atol=1e-8)


@pytest.mark.filterwarnings("ignore:The median group has:gqr.InferenceWarning")
@pytest.mark.parametrize(
    ("method", "formula", "options", "changes"),
    [
        ("md", "y ~ x | policy + fe(year)", {}, lambda p: {"policy": -p.policy}),
        ("md", "y ~ x | policy + c", {"weights": "w", "model": "random"}, lambda p: {"policy": -p.policy}),
        ("md", "y ~ x | policy", {"slopes": "common", "bias_correction": True}, lambda p: {"policy": -p.policy}),
        ("md", "y ~ x | policy", {"model": "random_oi"}, lambda p: {"policy": -p.policy}),
        ("clp", "y ~ x | policy ~ z + z2", {"gmm": True}, lambda p: {"policy": -p.policy}),
        ("clp", "y ~ x | policy * c", {"at": "mean"}, lambda p: {"policy": -p.policy, "policy:c": -p.policy * p.c}),
        ("clp", "y ~ x | C(policy)", {"group_weights": "gw"}, lambda p: {"C(policy)[T.1]": -p.policy}),
        ("md", "y ~ x + x:policy | policy", {}, lambda p: {"policy": -p.policy, "x:policy": -p.x * p.policy}),
    ],
)
def test_it_equals_moving_each_row_by_hand(people, method, formula, options, changes):
    method = getattr(textbook, method)
    effects = gqr.population(method(formula, people, **OPTIONS, **options), people, before={"policy": 0}, below=19)
    on_grid = method(formula, people, quantiles=GRID, **OPTIONS, **options).params
    first_stage = {name: options[name] for name in ("weights", "slopes", "bias_correction") if name in options}
    before = moved(people, places(people, "x", **first_stage), on_grid, changes(people))
    assert_levels(effects, people, before, people.y.to_numpy(), options.get("weights"))


@pytest.mark.filterwarnings("ignore:The median group has:gqr.InferenceWarning")
def test_both_scenarios_may_be_functions_of_micro_and_group_level_columns(people):
    formula = "y ~ x | d + I(d^2) + mean(x)"
    after = {"d": lambda frame: frame.d + 0.5, "x": people.x.clip(lower=0)}
    effects = gqr.population(textbook.md(formula, people, **OPTIONS), people, before={"d": 0}, after=after, below=19)
    on_grid, ranks, d = textbook.md(formula, people, quantiles=GRID, **OPTIONS).params, places(people, "x"), people.d
    raised = after["x"] - people.x
    changes = {"d": 0.5, "I(d^2)": d + 0.25, "x": raised, "mean(x)": raised.groupby(people.g).transform("mean")}
    before = moved(people, ranks, on_grid, {"d": -d, "I(d^2)": -(d**2)})
    assert_levels(effects, people, before, moved(people, ranks, on_grid, changes))


@pytest.mark.filterwarnings("ignore:The median group has:gqr.InferenceWarning", "ignore:Few effective clusters")
@pytest.mark.parametrize("method", ["imputation", "not_yet"])
def test_a_roll_out_moves_rows_by_the_effect_at_their_event_time(people, method):
    options = {"unit": "state", "time": "year", "adopted": "first", "method": method}
    fit = textbook.did("y ~ x", people, **options)
    on_grid = textbook.did("y ~ x", people, by="event", quantiles=GRID, **options).params
    ranks, event = places(people, "x"), people.year - people["first"]
    never = moved(people, ranks, on_grid, {f"event::{k}": -1.0 * (event == k) for k in (0, 1)})
    assert_levels(gqr.population(fit, people, below=19), people, never, people.y.to_numpy())
    later = moved(people, ranks, on_grid, {f"event::{k}": 1.0 * (event == k + 1) - (event == k) for k in (0, 1)})
    effects = gqr.population(fit.aggregate("cohort"), people, after={"first": people["first"] + 1}, below=19)
    assert_levels(effects, people, never, later)
    with pytest.raises(gqr.OptionError, match="event time 2, 3"):
        gqr.population(fit, people, after={"first": 2000})


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
@pytest.mark.parametrize(
    ("method", "formula", "options", "scenario"),
    [
        ("md", "y ~ x + x:policy | policy + fe(year)", {"group": "g"}, {"before": {"policy": 0}}),
        ("clp", "y ~ 1 | d ~ z", {"group": "g", "group_weights": "size"}, {"before": {"d": 0}, "after": {"d": 1}}),
        ("did", "y ~ 1", {"unit": "state", "time": "year", "adopted": "first"}, {}),
    ],
)
def test_influences_are_the_derivatives_in_each_clusters_weight(people, method, formula, options, scenario):
    people = people[people.state < 24].assign(area=lambda rows: rows.state // 4)

    def effects(area, step):
        rows = people.assign(w=people.w * (1 + step * (people.area == area)))
        fit = getattr(textbook, method)(formula, rows, weights="w", cluster="area", small_sample=False, **options)
        return gqr.population(fit, rows, statistics=SMOOTH, **scenario).statistics

    derivatives = np.hstack([effects(area, 1e-5).params - effects(area, -1e-5).params for area in range(6)]) / 2e-5
    assert_allclose(effects(0, 0).vcov(), derivatives @ derivatives.T, rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"small_sample": True}, {"small_sample": "jackknife"}, {"cluster": ["state", "block"]}]
)
@pytest.mark.filterwarnings("ignore:The two-way covariance")
def test_a_pure_shift_moves_every_quantile_by_the_fits_effect_with_its_error(people, options):
    people["y"] = 20 + people.policy + people.shock + people.groupby("g").cumcount() / 9
    people = people[people.groupby("g").cumcount() < 55].assign(block=lambda rows: rows.g // 4)
    fit = textbook.md("y ~ 1 | policy", people, **OPTIONS | options)
    effects = gqr.population(fit, people, before={"policy": 0}, after={"policy": 1})
    assert_allclose(effects.curve.params.loc["Effect"], fit.params.loc["policy"])
    assert_allclose(effects.curve.std_errors.loc["Effect"], fit.std_errors.loc["policy"], rtol=1e-3)
    assert_allclose(effects.statistics.std_errors.loc["mean"], fit.std_errors.loc["policy", 0.5])


def test_a_term_may_be_switched_off_alone(people):
    rows = people.assign(treat=people.state % 2, post=1 * (people.year > 2001))
    rows["both"] = rows.treat * rows.post
    by_term, by_column = (
        gqr.population(textbook.md(f"y ~ x | {terms}", rows, **OPTIONS), rows, before={key: 0})
        for terms, key in (("treat * post", "treat:post"), ("treat + post + both", "both"))
    )
    assert_allclose(by_term.curve.tidy().std_error, by_column.curve.tidy().std_error)
    assert_allclose(by_term.levels, by_column.levels)


def test_the_sample_is_the_fits_however_the_data_come(people):
    people.loc[people.index[:50], "x"] = np.nan
    people = people[(people.g > 0) | (people.groupby("g").cumcount() < 2)]
    fit = textbook.clp("y ~ x | policy", people, **OPTIONS)
    used = people[people.g > 0].dropna(subset="x").sort_index()
    expected = gqr.population(textbook.clp("y ~ x | policy", used, **OPTIONS), used, before={"policy": 0})
    on_dask = textbook.clp("y ~ x | policy", dd.from_pandas(people, 3), **OPTIONS)
    saved = textbook.clp(
        "y ~ x | policy", people, first_stage=textbook.first_stage("y ~ x", people, group="g"), **OPTIONS
    )
    for one, data in (
        (fit, used),
        (pickle.loads(pickle.dumps(fit)), polars.from_pandas(people)),
        (on_dask, people),
        (saved, people),
    ):
        found = gqr.population(one, data, before={"policy": lambda frame: 0 * frame.policy})
        assert_allclose(found.levels, expected.levels)
        assert_allclose(found.curve.vcov(), expected.curve.vcov())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p[p.g > 0], "lack 1 group"),
        (lambda p: pd.concat([p, p[p.g == 0].assign(g=999)]), "have 121 groups"),
        (lambda p: p.iloc[1:], "number of complete rows"),
        (lambda p: p.assign(policy=1 - p.policy), "a regressor or an instrument differs"),
        (lambda p: p.assign(y=p.y + 0.01 * (p.g == 3)), "g=3: the outcome"),
        (lambda p: p.drop(columns="x"), "not a column"),
        (lambda p: dd.from_pandas(p.iloc[1:], 2), "number of complete rows"),
    ],
)
def test_other_data_are_refused(people, change, message):
    with pytest.raises(gqr.GqrError, match=message):
        gqr.population(textbook.md("y ~ x | policy", people, **OPTIONS), change(people), before={"policy": 0})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda p: textbook.chen("y ~ 1 | policy", p, group="g"), "Chen does not give"),
        (lambda p: textbook.clp("y ~ x | policy", p, group="g", effect="x"), "explains the slope"),
        (lambda p: textbook.clp("y ~ 1 | policy", p, group="g").bootstrap(99), "bootstrapped"),
        (lambda p: textbook.clp("y ~ 1 | policy", p, group="g").combine({"a": {"policy": 1}}), "derived"),
        (lambda p: textbook.second_stage("~ policy", p, outcomes={0.5: "y"}), "second stage alone"),
        (lambda p: textbook.compare("y ~ 1 | policy", p, group="g"), "choose one method"),
    ],
)
def test_a_fit_that_it_cannot_use_is_refused(people, make, message):
    with pytest.raises(gqr.GqrError, match=message):
        gqr.population(make(people), people, before={"policy": 0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give one at least"),
        ({"before": {"polcy": 0}}, "none of the model's regressors.*policy"),
        ({"before": {"z": 0}}, "none of the model's regressors"),
        ({"before": {"year": 2000}}, r"part of fe\(year\)"),
        ({"before": {"x": 0}}, "only gqr.md estimates"),
        ({"before": {"policy": 0}, "after": {"policy": 0}}, "same values"),
        ({"before": {"policy": np.nan}}, "cannot be computed"),
        ({"before": {"policy": [0, 1]}}, "one for each"),
        ({"before": {"policy": lambda frame: frame.policy.sort_index()}}, "index"),
        ({"before": {"region": 9}}, "cannot be computed"),
        ({"before": {"policy": "no"}}, "holds numbers"),
        ({"before": {"policy": polars.col("policy")}}, "a function of the pandas frame"),
        ({"before": 0}, "is a dict"),
        ({"before": {"policy": 0}, "statistics": "gap", "quantiles": 0.5}, "two quantiles"),
        ({"before": {"policy": 0}, "rounded_to": 0}, "positive"),
    ],
)
@pytest.mark.filterwarnings("ignore:Few effective clusters")
def test_a_scenario_that_it_cannot_use_is_refused(people, options, message):
    fit = textbook.clp("y ~ x | policy + C(region) + fe(year) | d ~ z", people, **OPTIONS)
    with pytest.raises(gqr.GqrError, match=message):
        gqr.population(fit, people, **options)


def test_it_warns_of_a_far_scenario_and_of_a_gini_of_negative_values(people):
    fit = textbook.md("y ~ x | d", people, **OPTIONS)
    with pytest.warns(gqr.SpecificationWarning, match="far outside the data: it takes d to 10"):
        gqr.population(fit, people, after={"d": 10})
    people["y"] -= 19
    fit = textbook.md("y ~ x | d", people, **OPTIONS)
    with pytest.warns(gqr.SpecificationWarning, match="negative values"):
        gqr.population(fit, people, before={"d": 0}, statistics=["gini"])
    assert "gini" not in gqr.population(fit, people, before={"d": 0}).levels.index


def test_uncorrected_small_groups_get_a_warning_whose_remedy_works():
    data = gqr.simulate.clp_design(200, 40).data
    fit = textbook.md("y ~ z | x ~ w", data, group="group")
    scenario = {"after": {"x": lambda frame: frame.x + 0.1}}
    with pytest.warns(gqr.InferenceWarning, match="has 40 rows.*bias_correction=True"):
        gqr.population(fit, data, **scenario)
    fit = textbook.md("y ~ z | x ~ w", data, group="group", slopes="common", bias_correction=True)
    assert "The median group" not in gqr.population(fit, data, **scenario).summary()


def test_two_states_give_no_stars(people):
    two = people.assign(state=people.state % 2, year=people.g // 10)
    two["policy"] = two.state * (two.year > 5)
    with pytest.warns(gqr.InferenceWarning):
        fit = textbook.md("y ~ 1 | policy + fe(state) + fe(year)", two, group=["state", "year"], cluster="state")
    with pytest.warns(gqr.InferenceWarning):
        assert gqr.population(fit, two, before={"policy": 0}).statistics.pvalues.isna().all(axis=None)


def test_words_must_be_those_of_the_data(people):
    people["arm"] = np.where(people.policy, "small", "large")
    fit = textbook.md("y ~ 1 | I(arm == 'small')", people, **OPTIONS)
    expected = gqr.population(textbook.md("y ~ 1 | policy", people, **OPTIONS), people, after={"policy": 1})
    assert_allclose(gqr.population(fit, people, after={"arm": "small"}).levels, expected.levels)
    with pytest.raises(gqr.OptionError, match="Did you mean 'small'"):
        gqr.population(fit, people, after={"arm": "Small"})


@pytest.mark.filterwarnings("ignore:Few effective clusters")
def test_what_a_roll_out_cannot_give(people):
    options = {"unit": "state", "time": "year", "adopted": "first"}
    with pytest.raises(gqr.OptionError, match="effects of adoption alone"):
        gqr.population(textbook.did("y ~ 1 | c", people, **options), people, before={"c": 0})
    people["first"] = people["first"].mask(people.state == 0, 2001)
    with pytest.raises(gqr.IdentificationError, match='Fit without small_sample="jackknife"'):
        gqr.population(textbook.did("y ~ 1", people, small_sample="jackknife", **options), people)


def trial(sizes):
    """Groups of noise, of which every other one is treated."""
    rows = pd.DataFrame({"g": np.arange(len(sizes)).repeat(sizes)})
    return rows.assign(policy=rows.g % 2, y=10 + np.random.default_rng(0).normal(size=len(rows)))


@pytest.mark.parametrize("quantiles", [0.5, "mean"])
def test_small_treated_groups_are_corrected_although_the_fit_was_at_the_centre(quantiles):
    rows = trial([110, 6] * 400)
    scenarios = {"before": {"policy": 0}, "after": {"policy": 1}}
    plain = gqr.population(textbook.md("y ~ 1 | policy", rows, group="g", quantiles=quantiles), rows, **scenarios)
    corrected = gqr.population(gqr.md("y ~ 1 | policy", rows, group="g", quantiles=quantiles), rows, **scenarios)
    assert plain.statistics.pvalues.loc["gap"].item() < 0.05 < corrected.statistics.pvalues.loc["gap"].item()


def test_effects_on_spread_are_not_shrunk():
    """A policy scales each group's outcomes by 0.8, so that the variance within groups falls by 36%."""
    for size, groups in ((400, 200), (25, 4000)):
        rows = trial([size] * groups)
        untreated = rows.y[rows.policy == 0].to_numpy()
        rows.loc[rows.policy == 1, "y"] = 10 + 0.8 * (untreated - 10)  # The arms are twins, which leaves no noise.
        effects = gqr.population(gqr.md("y ~ 1 | policy", rows, group="g"), rows, after={"policy": 1})
        variances = rows.y.groupby(rows.g).var(ddof=0)
        assert effects.statistics.params.loc["within"].item() == pytest.approx(
            variances[1::2].mean() - variances.mean(), rel=0.01 if size > 25 else 0.03
        )


@pytest.mark.filterwarnings("ignore:The median group has:gqr.InferenceWarning")
def test_among_takes_the_treated_or_any_rows(people):
    fit = textbook.md("y ~ x | policy", people, weights="w", **OPTIONS)
    on_grid = textbook.md("y ~ x | policy", people, weights="w", quantiles=GRID, **OPTIONS).params
    before = moved(people, places(people, "x", weights="w"), on_grid, {"policy": -people.policy})
    young = people.age < 30
    for among, chosen in (("treated", people.policy == 1), (lambda frame: frame.age < 30, young), (young, young)):
        effects = gqr.population(fit, people, before={"policy": 0}, among=among, below=19)
        assert_levels(effects, people[chosen], before[chosen], people.y[chosen].to_numpy(), "w")
        assert f"Effects on the {chosen.sum():,} " in str(effects)


@pytest.mark.filterwarnings("ignore:So few clusters")
def test_one_treated_state_has_its_whole_effect_and_the_fits_error(people):
    people["first"] = np.where(people.state == 0, 2002, np.nan)
    fit = gqr.did("y ~ 1", people, unit="state", time="year", adopted="first", quantiles="mean")
    found, att = gqr.population(fit, people, among="treated").statistics.tidy().iloc[0], fit.tidy().iloc[0]
    assert_allclose([found.estimate, found.std_error, found.df], [att.estimate, att.std_error, att.df], rtol=0.05)


@pytest.mark.parametrize(
    ("among", "message"),
    [
        ("female", 'among takes "treated"'),
        (True, 'among takes "treated"'),
        ([True, False], "one for each"),
        (lambda frame: frame.age, "not values such as"),
        (lambda frame: frame.female.where(frame.age > 20), "is missing for"),
        (lambda frame: frame.age > 99, "chooses 0 rows"),
        (lambda frame: frame.policy == 0, "differ in none"),
    ],
)
def test_rows_that_it_cannot_use_are_refused(people, among, message):
    with pytest.raises(gqr.OptionError, match=message):
        gqr.population(textbook.md("y ~ 1 | policy", people, **OPTIONS), people, before={"policy": 0}, among=among)


@pytest.mark.filterwarnings("ignore::gqr.GqrWarning")
def test_a_constant_outcome_is_refused_and_one_that_is_constant_within_groups_is_not(people):
    def effects(rows):
        fit = gqr.md("y ~ 1 | policy + fe(state) + fe(year)", rows, group=["state", "year"])
        return fit, gqr.population(fit, rows, before={"policy": 0}, after={"policy": 1})

    with pytest.raises(gqr.DataError, match="y is 3 in every row"):
        effects(people.assign(y=3.0))
    fit, found = effects(people.assign(y=20 + people.shock + people.policy))
    assert found.curve.params.loc["Effect", 0.5] == pytest.approx(fit.params.loc["policy", 0.5])


def test_a_threshold_on_another_scale_is_warned_of_and_dropped_rows_are_shown(people):
    people.loc[people.index[:50], "y"] = np.nan
    fit = textbook.md("log(y) ~ 1 | policy", people, **OPTIONS)
    with pytest.warns(gqr.SpecificationWarning, match=r"below= has 19, but log\(y\) runs from"):
        effects = gqr.population(fit, people, before={"policy": 0}, below=19)
    assert "Dropped: 50 rows" in str(effects)


def test_it_goes_into_tables_tests_and_figures(people):
    effects = gqr.population(textbook.md("y ~ x | policy", people, **OPTIONS), people, before={"policy": 0}, below=19)
    effects = pickle.loads(pickle.dumps(effects))
    assert "only as the formula says" in " ".join(str(effects).split())
    assert f"{effects.levels.before['gini']:.3f}" in str(effects)
    for part in (effects.curve, effects.statistics):
        assert "on the whole population, from policy = 0" in " ".join(gqr.table(part).to_text().split())
    assert (effects.curve.uniform_band("Effect").conf_low < effects.curve.tidy().conf_low).all()
    densities, curves = effects.plot()
    for line in densities.lines[:2]:
        assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.01)
    assert any(np.array_equal(line.get_ydata(), effects.curve.params.loc["Effect"]) for line in curves.lines)
    assert curves.get_ylabel() == "Effect on y"
    pyplot.close("all")
    with pytest.raises(gqr.NotApplicableError, match="no curve"):
        effects.statistics.plot()
