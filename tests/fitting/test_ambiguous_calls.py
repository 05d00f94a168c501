"""Calls that can be read in two ways are refused, and each remedy works. The data are simulated."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import gqr

OPTIONS = {"group": "g", "quantiles": 0.5, "small_sample": True, "bias_correction": False}


@pytest.fixture
def trial():
    """In the assigned groups the weaker half take part, and all of a group gains twice the share that does."""
    g = np.arange(100).repeat(60)
    rows = pd.DataFrame({"g": g, "arm": g % 2, "y": np.random.default_rng(0).normal(size=len(g))})
    rows["takes"] = rows.arm * (rows.y < 0)
    return rows.assign(y=rows.y + 2 * rows.groupby("g").takes.transform("mean"))


@pytest.mark.parametrize("fit", [gqr.md, gqr.clp, gqr.chen, gqr.compare])
@pytest.mark.parametrize("slopes", ["own", "common"])
def test_take_up_within_groups_is_refused(trial, fit, slopes):
    with pytest.raises(gqr.IdentificationError, match=r"write mean\(takes\).*gqr.compliers") as refusal:
        fit("y ~ 1 | 1 | takes ~ arm", trial, slopes=slopes, **OPTIONS)
    assert "instrumented" not in str(refusal.value)
    by_share = gqr.clp("y ~ 1 | 1 | mean(takes) ~ arm", trial, slopes=slopes, **OPTIONS)
    assert by_share.params.loc["mean(takes)", 0.5] == pytest.approx(2, abs=0.2)


def test_the_mean_of_a_level_is_offered_as_a_formula_has_it(trial):
    trial["takes"] = trial.takes.map({0: "no", 1: "yes"})
    with pytest.raises(gqr.IdentificationError, match=r"write mean\(takes == 'yes'\)"):
        gqr.md("y ~ 1 | 1 | takes ~ arm", trial, **OPTIONS)
    gqr.md("y ~ 1 | 1 | mean(takes == 'yes') ~ arm", trial, **OPTIONS)


@pytest.mark.parametrize("model", ["pooled", "within", "hausman_taylor"])
def test_a_named_model_asserts_exogeneity(trial, model):
    trial["takes"] = trial.arm * (trial.index % 2)
    fit = gqr.md("y ~ 1 | 1 | takes ~ arm", trial.assign(y=trial.takes + np.sin(trial.index)), model=model, **OPTIONS)
    assert fit.params.loc["takes", 0.5] == pytest.approx(1, abs=0.1)
    assert "assumed exogenous" in " ".join(fit.summary().split())


def test_an_instrument_within_groups_is_offered_for_the_slopes(people):
    noise = np.random.default_rng(0).normal(size=len(people))
    people["e"] = 2 * people.x + noise
    people["y"] = people.e + noise
    for quantiles in (0.5, "mean"):
        with pytest.raises(gqr.IdentificationError, match='slopes="instrumented"'):
            gqr.md("y ~ 1 | 1 | e ~ x", people, group="g", quantiles=quantiles)
    fit = gqr.md("y ~ 1 | 1 | e ~ x", people, slopes="instrumented", **OPTIONS)
    assert fit.params.loc["e", 0.5] == pytest.approx(1, abs=0.03)


def test_the_mean_alone_is_two_stage_least_squares(trial):
    gaps = trial.groupby("arm")[["y", "takes"]].mean().diff().iloc[1]
    fit = gqr.md("y ~ 1 | 1 | takes ~ arm", trial, group="g", quantiles="mean")
    assert fit.params.loc["takes", "mean"] == pytest.approx(gaps.y / gaps.takes)


def test_a_trace_of_variation_fits_unless_it_is_all_that_there_is(trial):
    trace = trial.assign(takes=trial.takes.where(trial.g == 1, trial.arm))
    assert gqr.md("y ~ 1 | 1 | takes ~ arm", trace, **OPTIONS).params.loc["takes", 0.5] == pytest.approx(1, abs=0.1)
    with pytest.raises(gqr.IdentificationError, match="within 3 of 100 groups"):
        gqr.md("y ~ 1 | 1 | takes ~ arm", trial.assign(takes=trial.takes * (trial.g < 6)), **OPTIONS)


def test_ivreg_syntax_is_refused_with_the_formula_that_was_meant(people):
    with pytest.raises(gqr.FormulaError, match=r'ivreg.*"y ~ x \| d ~ z"'):
        gqr.md("y ~ x + d | x + z", people, **OPTIONS)
    assert "instrumented by z" in gqr.md("y ~ x | d ~ z", people, **OPTIONS).summary()


@pytest.mark.parametrize("rule", ["size", "equal"])
def test_a_column_named_like_a_weighting_rule_is_refused(people, rule):
    with pytest.raises(gqr.OptionError, match="Rename the column"):
        gqr.md("y ~ 1 | d", people.rename(columns={"gw": rule}), group_weights=rule, **OPTIONS)
    gqr.md("y ~ 1 | d", people.rename(columns={"gw": rule}), **OPTIONS)


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
@pytest.mark.parametrize("cluster", [None, "state:year"])
@pytest.mark.parametrize("term", ["i(rel, ref=-1)", "C(rel, ref=-1)", "I(rel >= 0)", "I(year >= start)"])
def test_never_treated_units_are_not_lost(people, term, cluster):
    people["start"] = np.where(people.state < 20, 2001 + people.state % 2, np.nan)
    people["rel"] = people.year - people.start
    options = OPTIONS | {"group": ["state", "year"], "cluster": cluster}
    with pytest.raises(gqr.DataError, match="every row of state = 20, 21") as refusal:
        gqr.md(f"y ~ 1 | {term} + fe(state, year)", people, **options)
    if term.startswith("I"):
        term = str(refusal.value).split("write ")[1].split(". If")[0]
    else:
        people["rel"] = people.rel.fillna(-1)
    assert gqr.md(f"y ~ 1 | {term} + fe(state, year)", people, **options).nobs == len(people)


@pytest.mark.parametrize("keys", [{"group": ["state", "year"]}, {"group": "g", "cluster": "state"}])
def test_a_fixed_trait_that_some_units_lack_is_no_event_time(people, keys):
    people["area"] = people.state.where(people.state < 28)
    with pytest.warns(gqr.SampleWarning, match="remove 2 whole clusters"):
        assert gqr.md("y ~ 1 | d + I(area > 10)", people, **OPTIONS | keys).n_groups == 112


@pytest.mark.parametrize("on_dask", [False, True])
@pytest.mark.parametrize(("formula", "group"), [("y ~ sex | d", "g"), ("y ~ x | d", ["g", "sex"])])
def test_one_row_with_another_spelling_is_refused(people, formula, group, on_dask):
    people["sex"] = np.where(people.female, "female", "male")
    people.loc[5, "sex"] = "Male "
    with pytest.raises(gqr.DataError, match="sex has the look-alike values"):
        gqr.md(formula, dd.from_pandas(people, npartitions=2) if on_dask else people, **OPTIONS | {"group": group})


@pytest.mark.parametrize("fit", [gqr.chen, gqr.qq])
def test_few_groups_to_a_level_give_the_median_across_groups_alone(people, fit):
    options = OPTIONS | ({"draws": 99} if fit is gqr.qq else {})
    default = fit("y ~ 1 | d + fe(state)", people, **options)
    assert list(default.params.columns) == [(0.5, 0.5)]
    assert "Only the median across groups" in default.summary()
    with pytest.warns(gqr.InferenceWarning, match="4.0 groups a level"):
        named = fit("y ~ 1 | d + fe(state)", people, group_quantiles=[0.25, 0.5], **options)
    assert named.params.loc["d", (0.5, 0.5)] == pytest.approx(default.params.loc["d", (0.5, 0.5)])
