"""Dummies, their products and reference levels, absorbed slopes, and columns with value labels."""

import numpy as np
import pandas as pd
import pytest
import textbook
from expected import FEW_ROWS, leveraged, warnings_matching
from numpy.testing import assert_allclose
from oracles import assert_same_fit
from terms import TWO_WAY, estimates, mean_fit, ols, panel, two_way_dummies

import gqr

PANEL = panel()
TEXT = PANEL.assign(treat=PANEL.treat.map({0: "No", 1: "Yes"}))
EFFECTS = two_way_dummies(PANEL)
OTHER_YEARS = (2000, 2001, 2003, 2004, 2005)
STAGGERED = PANEL.assign(cohort=np.where(PANEL.treat, 2002 + PANEL.state % 2, np.inf)).eval("rel = year - cohort")


def test_i_without_a_reference_has_every_slope():
    found = estimates("y ~ girl | i(girl, d)", PANEL)[["girl::0:d", "girl::1:d"]]
    assert_allclose(found, ols(PANEL.y, PANEL.d * (1 - PANEL.girl), PANEL.d * PANEL.girl, PANEL.girl)[:2])


@pytest.mark.parametrize("terms", ["d + i(post, d)", "i(post, d) + d", "i(post, d) + I(2 * d)", "i(post, d) + fe(g2)"])
@pytest.mark.parametrize("method", [textbook.clp, textbook.md, textbook.chen])
@warnings_matching(FEW_ROWS)
def test_i_loses_its_first_level_where_that_is_collinear(terms, method):
    data = PANEL.assign(d=PANEL.d.groupby(PANEL.state // 2).transform("first"), g2=PANEL.state // 2)
    fit = method(f"y ~ x | {terms}", data, group="g", quantiles=0.5)
    assert_same_fit(fit, method(f"y ~ x | {terms.replace('d)', 'd, ref=0)', 1)}", data, group="g", quantiles=0.5))


@warnings_matching(FEW_ROWS)
def test_a_micro_slope_beside_its_i_stays_identified():
    options = {"group": "g", "effect": "x", "quantiles": 0.5}
    assert_same_fit(
        textbook.clp("y ~ i(girl, x) + x | d", PANEL, **options), textbook.clp("y ~ x + girl:x | d", PANEL, **options)
    )


def test_group_effects_make_the_first_level_of_i_collinear():
    assert_same_fit(*(mean_fit(f"y ~ girl + {term}", PANEL, model="within") for term in ("i(girl, d)", "girl:d")))


def test_endogenous_terms_and_instruments_lose_their_reference_levels_too():
    data = PANEL.assign(z=PANEL.treat * (2 + PANEL.state % 3), treat=PANEL.treat * (1 + PANEL.state % 3))
    fits = [mean_fit(f"y ~ x | fe(state) | i(post, treat{ref}) ~ i(post, z{ref})", data) for ref in ("", ", ref=0")]
    assert_same_fit(*fits)


@pytest.mark.parametrize(
    ("term", "data", "name"),
    [
        ("i(year, treat, ref=2002)", TEXT, "year::{}:treat[T.Yes]"),
        ("i(year, treat, ref=2002)", PANEL.astype({"treat": "category"}), "year::{}:treat"),
        ("i(year, C(treat), ref=2002)", TEXT, "year::{}:treat::Yes"),
        ("C(year, ref=2002):treat", PANEL, "C(year, ref=2002)[{}]:treat"),
        ("C(year, Treatment(2002)):treat", PANEL, "C(year, Treatment(2002))[{}]:treat"),
        ("treat:relevel(factor(year), '2002')", PANEL, "treat:relevel(factor(year), '2002')[{}]"),
    ],
)
def test_an_event_study_is_measured_from_its_reference(term, data, name):
    found = estimates(f"y ~ x | {term}" + TWO_WAY, data)[1:]
    assert list(found.index) == [name.format(year) for year in OTHER_YEARS]
    assert_allclose(found, ols(PANEL.y, *(PANEL.treat * (PANEL.year == t) for t in OTHER_YEARS), PANEL.x, EFFECTS)[:5])


def test_the_levels_of_booleans_are_named_0_and_1():
    data = PANEL.astype({"girl": bool, "treat": bool})
    names = estimates("y ~ C(girl, ref=TRUE) | i(treat)", data).index
    assert list(names[1:]) == ["C(girl, ref=TRUE)[T.0]", "treat::1"]


def test_a_yes_no_treatment_keeps_its_sign():
    found = estimates("y ~ x | treat:post" + TWO_WAY, TEXT)
    assert list(found.index) == ["x", "treat[Yes]:post"]
    assert_allclose(found, ols(PANEL.y, PANEL.x, PANEL.treat * PANEL.post, EFFECTS)[:2])


def test_a_collinear_column_that_is_no_reference_is_still_named():
    with pytest.warns(gqr.SampleWarning, match=r"collinear.*: I\(2 \* c\)\.$"):
        mean_fit("y ~ x | treat:post + c + I(2 * c)" + TWO_WAY, TEXT)


@pytest.mark.parametrize(("never", "ref"), [(-1, "-1"), (-1000, "c(-1, -1000)"), (-np.inf, "c(-1, -Inf)")])
def test_bin_pools_the_ends_but_not_a_reference(never, ref):
    data = STAGGERED.assign(rel=STAGGERED.rel.where(STAGGERED.treat == 1, never))
    found = estimates(f"y ~ x | i(rel, ref={ref}, bin=(-2, 1))" + TWO_WAY, data)[1:]
    assert list(found.index) == ["rel::-2", "rel::0", "rel::1"]
    dummies = [(data.rel <= -2) & (data.treat == 1), data.rel == 0, data.rel >= 1]
    assert_allclose(found, ols(data.y, *dummies, data.x, EFFECTS)[:3])


def test_i_crossed_with_cohorts_has_each_cell_that_occurs():
    found = estimates("y ~ x | i(rel, C(cohort), ref=c(-1, -Inf))" + TWO_WAY, STAGGERED)[1:]
    cells = [(year - cohort, cohort) for cohort in (2002, 2003) for year in range(2000, 2006) if year != cohort - 1]
    assert list(found.index) == [f"rel::{rel}:cohort::{cohort}" for rel, cohort in cells]
    dummies = [(STAGGERED.rel == rel) & (STAGGERED.cohort == cohort) for rel, cohort in cells]
    assert_allclose(found, ols(PANEL.y, *dummies, PANEL.x, EFFECTS)[: len(cells)])


@leveraged
@warnings_matching(FEW_ROWS)
def test_a_figure_shows_the_first_slope_and_no_zero_in_its_place():
    fit = textbook.md("y ~ x | i(year, d)", PANEL, group="g", quantiles=0.5)
    drawn = fit.plot("year")
    ax = drawn.axes[0] if isinstance(drawn.axes, list) else drawn
    assert any(np.array_equal(line.get_ydata(), fit.params.iloc[2:, 0]) for line in ax.lines)


def test_a_comma_in_fe_separates_effects():
    assert_same_fit(mean_fit("y ~ x | d + fe(state, year)", PANEL), mean_fit("y ~ x | d" + TWO_WAY, PANEL))


@pytest.mark.parametrize(
    ("effects", "powers"),
    [
        ("fe(state[year]) + fe(year)", [1]),
        ("fe(state) + fe(year, state[year])", [1]),
        ("fe(state[year, year2], year)", [1, 2]),
        ("fe(state[year]) + fe(state[`year2`]) + fe(year)", [1, 2]),
        ("fe(treat:rest[year]) + fe(year)", [1]),
    ],
)
def test_absorbed_slopes_equal_their_dummies(effects, powers):
    data = PANEL.assign(year2=PANEL.year**2, rest=PANEL.state % 12)
    states = pd.get_dummies(data.state).to_numpy(float)
    trends = [states * (data[["year"]].to_numpy() - 2002.0) ** power for power in powers]
    expected = ols(data.y, data.x, data.d, EFFECTS, *trends)[:2]
    assert_allclose(estimates(f"y ~ x | d + {effects}", data), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        ("fe(state[x])", "slopes of fe.* 'x' varies within the group g=0"),
        ("fe(state[treat])", "should hold numbers"),
        ("fe(state[yaer])", "Did you mean 'year'"),
        ("fe(state[[year]])", "takes column names"),
        ("fe(state[year^2])", "takes column names"),
    ],
)
def test_a_slope_is_a_group_level_numeric_column(effect, message):
    with pytest.raises(gqr.GqrError, match=message):
        mean_fit(f"y ~ x | d + {effect}", TEXT)


CODES = PANEL.assign(health=(PANEL.y + 3).round().clip(1, 3).astype(int), trend=1 + PANEL.year % 3)


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    path = tmp_path_factory.mktemp("stata") / "labelled.dta"
    three = {1: "Poor", 2: "Fair", 3: "Good"}
    labels = {
        "treat": {0: "Untreated", 1: "Treated"},
        "girl": {0: "Male", 1: "Female"},
        "health": three,
        "trend": three,
    }
    CODES.to_stata(path, write_index=False, value_labels=labels)
    return path


@pytest.mark.parametrize(
    ("formula", "on_codes"),
    [
        ("y ~ x | I(treat * post)" + TWO_WAY, None),
        ("y ~ x | treat:post" + TWO_WAY, None),
        ("y ~ x | i(year, treat, ref=2002)" + TWO_WAY, None),
        ("y ~ I(girl == 1) + log(health) + mean(health)", None),
        ("y ~ I(health %in% 2:3) + ifelse(girl, health, 0)", None),
        ("y ~ I(health) + as.numeric(girl)", None),
        ("y ~ C(health, ref=2) + i(girl, ref=1)", None),
        ("y ~ C(health, Treatment(3))", None),
        ("y ~ x | d + fe(state[trend])", None),
        ("health ~ x | d", None),
        ("log(health) ~ x | d", None),
        ("y ~ health", "y ~ C(health)"),
        ("y ~ relevel(health, 'Fair')", "y ~ C(health, ref=2)"),
        ("y ~ I(health >= 'Fair') + I(girl == 'Female')", "y ~ I(health >= 2) + girl"),
        ("y ~ health.isin(['Good']) + girl.str.startswith('F')", "y ~ I(health == 3) + girl"),
        ("y ~ I((health == 'Good') * health)", "y ~ I((health == 3) * 3)"),
    ],
)
def test_a_labelled_column_is_both_its_labels_and_its_codes(labelled, formula, on_codes):
    assert_same_fit(mean_fit(formula, labelled), mean_fit(on_codes or formula, CODES))


def test_labels_name_the_dummies_and_codes_are_weights(labelled):
    fit = mean_fit("y ~ girl | treat", labelled, weights="health")
    assert list(fit.params.index) == ["Intercept", "girl[T.Female]", "treat[T.Treated]"]
    assert_same_fit(fit, mean_fit("y ~ girl | treat", CODES, weights="health"))


@pytest.mark.parametrize("value", [1, "Female"])
@warnings_matching(FEW_ROWS)
def test_a_point_may_be_a_code_or_a_label(labelled, value, tmp_path):
    formula = "y ~ girl + I(girl * x)"
    textbook.first_stage(formula, labelled, group="g", quantiles=0.5).save(tmp_path / "stage.gqr")
    stage = gqr.FirstStage.load(tmp_path / "stage.gqr")
    on_codes = textbook.first_stage(formula, CODES, group="g", quantiles=0.5)
    assert_allclose(stage.to_frame(at={"girl": value, "x": 1}), on_codes.to_frame(at={"girl": 1, "x": 1}))
    assert_allclose(stage.fitted(CODES), on_codes.fitted(CODES))


@pytest.mark.parametrize("method", [textbook.clp, textbook.chen])
def test_a_micro_i_of_two_categories_leaves_out_its_first_pair(method):
    data = PANEL.assign(a=np.arange(len(PANEL)) % 2, b=np.arange(len(PANEL)) // 2 % 2)
    with pytest.warns(gqr.InferenceWarning, match="rows for each coefficient"):
        found, expected = (method(f"y ~ {x} | d", data, group="g", quantiles=0.45) for x in ("i(a, C(b))", "a * b"))
    assert_same_fit(found, expected)


@pytest.mark.parametrize("terms", ["x + I(2 * x)", "girl + I(1 - girl)", "girl + i(girl, C(x > 0))"])
def test_a_repeated_micro_term_gets_no_advice_on_treatments(terms):
    with pytest.raises(gqr.IdentificationError, match="repeats what the constant and the other micro terms hold"):
        textbook.clp(f"y ~ {terms} | d", PANEL, group="g", quantiles=0.5)


def test_the_efficient_within_model_leaves_out_the_first_level_of_i_too():
    options = {"group": "g", "quantiles": 0.5, "model": "within_efficient"}
    with pytest.warns(gqr.InferenceWarning, match="rows for each coefficient"):
        assert_same_fit(*(textbook.md(f"y ~ girl + {term}", PANEL, **options) for term in ("i(girl, d)", "girl:d")))


def test_a_table_has_one_row_for_both_orders_of_a_product():
    fits = [mean_fit(f"y ~ x | {term}" + TWO_WAY, PANEL) for term in ("post:treat", "treat:post")]
    for keep in (None, "treat:post"):
        (row,) = [line for line in gqr.table(fits, keep=keep, digits=4).to_text().splitlines() if "treat" in line]
        assert row.count(f"{fits[0].params.iloc[-1, 0]:.4f}") == 2


def test_a_status_that_changes_in_some_units_of_a_panel_gets_no_warning():
    changes = PANEL.g % 5 < 2
    data = PANEL.assign(union=np.where(changes, PANEL.girl, PANEL.g % 2))
    assert_allclose(estimates("y ~ union", data)["union"], ols(data.y, data.union)[0])
