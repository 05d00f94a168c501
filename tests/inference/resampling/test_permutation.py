"""Every p-value is compared with reassigning the column in the micro data, and fitting again from the start."""

import pickle
import warnings
from itertools import combinations, permutations, product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import textbook
from expected import FEW_ROWS, warnings_matching

import gqr

STATES = 6
PANEL = {"group": ["state", "year"], "cluster": "state", "quantiles": [0.3, 0.7]}
TWO_WAY = " + fe(state) + fe(year)"


def quietly(method, *arguments, **options):
    """These designs are tiny on purpose, so that all assignments can be fitted one by one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gqr.InferenceWarning)
        return method(*arguments, **options)


@pytest.fixture
def panel():
    random = np.random.default_rng(0)
    cells = pd.DataFrame(product(range(STATES), range(2000, 2005)), columns=["state", "year"])
    cells[["c", "z", "z2", "shock"]] = random.normal(size=(len(cells), 4))
    cells["e"] = 2 * cells.z + cells.z2 + cells.shock
    rows = cells.loc[cells.index.repeat(random.integers(20, 40, len(cells)))].reset_index(drop=True)
    rows["x"], rows["w"] = random.normal(size=len(rows)), random.uniform(0.5, 2, len(rows))
    rows["post"] = 1 * (rows.year >= 2002)
    rows = treating(rows, (0, 3))
    return rows.assign(y=rows.x + rows.shock + 0.5 * rows.policy + random.normal(size=len(rows)))


def treating(rows, states):
    treat = rows.state.isin(states)
    return rows.assign(
        treat=1 * treat,
        policy=1.0 * treat * rows.post,
        arm=np.where(treat, "yes", "no"),
        first=np.where(treat, 2002, np.inf),
        rel=np.where(treat, rows.year - 2002, -1),
    )


def assert_equals_refitting(fit_to, observed, alternatives, term, **options):
    test = fit_to(observed).permutation_test(term, **options)

    def absolute_t(rows):
        return fit_to(rows).uniform_band(term, draws=99).statistic.abs().to_numpy()

    sample, drawn = absolute_t(observed) * (1 - 1e-7), np.array([absolute_t(rows) for rows in alternatives])
    assert test.attrs["exact"]
    assert test.attrs["assignments"] == len(drawn)
    np.testing.assert_allclose(test.p_value, (drawn >= sample).mean(axis=0))
    np.testing.assert_allclose(test.p_value_uniform, (drawn.max(axis=1) >= sample.max()).mean())


@pytest.mark.parametrize(
    ("method", "formula", "term", "options"),
    [
        ("md", "y ~ x | policy" + TWO_WAY, "policy", {"weights": "w"}),
        ("md", "y ~ x | treat * post + c", "treat:post", {}),
        ("clp", "y ~ x | arm + log(c + 9) + fe(year)", "arm", {"group_weights": "size"}),
        ("clp", "y ~ 1 | I(year >= first) + fe(state[year]) + fe(year)", "I(year >= first)", {}),
        ("clp", "y ~ 1 | policy + I(policy * c) + c" + TWO_WAY, "policy", {}),
        ("clp", "y ~ 1 | i(rel, ref=-1)" + TWO_WAY, "rel", {}),
        ("md", "y ~ x | policy" + TWO_WAY + " | e ~ z + z2", "policy", {}),
        ("clp", "y ~ 1 | treat | e ~ z + z:treat", "treat", {}),
        ("clp", "y ~ 1 | treat | e ~ z + z2", "treat", {"gmm": True}),
        ("md", "y ~ x + x:policy | policy" + TWO_WAY, "x:policy", {}),
        ("md", "y ~ x + x:policy | policy" + TWO_WAY, ["policy", "x:policy"], {"model": "within"}),
        ("md", "y ~ x + x:treat | treat", "treat", {"model": "between"}),
        ("md", "y ~ x | policy" + TWO_WAY, "policy", {"model": "mean_group"}),
        ("md", "y ~ x | policy" + TWO_WAY, "policy", {"model": "within_efficient"}),
        ("chen", "y ~ x | treat + c", "treat", {"group_quantiles": [0.4, 0.6]}),
    ],
)
def test_it_equals_refitting_under_every_assignment(panel, method, formula, term, options):
    alternatives = [treating(panel, states) for states in combinations(range(STATES), 2)]
    assert_equals_refitting(
        lambda rows: quietly(getattr(textbook, method), formula, rows, **PANEL, **options), panel, alternatives, term
    )


def test_units_trade_whole_paths_within_strata(panel):
    panel["block"] = panel.state // 3
    paths = panel.groupby(["state", "year"]).z.first()
    orders = [(*a, *b) for a in permutations(range(3)) for b in permutations(range(3, 6))]
    alternatives = [
        panel.assign(z=paths[list(zip(np.take(order, panel.state), panel.year, strict=True))].values)
        for order in orders
    ]

    def fit_to(rows):
        return quietly(textbook.clp, "y ~ 1 | z + c + fe(block)", rows, **PANEL)

    assert_equals_refitting(fit_to, panel, alternatives, "z", strata="block")


def test_groups_can_be_the_units_within_clusters(panel):
    trial = panel[(panel.year < 2002) & (panel.state < 5)].assign(room=lambda rows: rows.state * 10_000 + rows.year)
    alternatives = [
        trial.assign(d=1 * (trial.year % 2 == np.take(picks, trial.state))) for picks in product([0, 1], repeat=5)
    ]

    def fit_to(rows):
        return quietly(textbook.md, "y ~ x | d + fe(state)", rows, group="room", cluster="state", quantiles=[0.3, 0.7])

    assert_equals_refitting(fit_to, alternatives[5], alternatives, "d", unit="room", strata="state")
    with pytest.raises(gqr.NotApplicableError, match="unit='room' and strata='state'"):
        fit_to(alternatives[5]).permutation_test("d")


def test_an_unbalanced_panel_trades_a_date_freely_and_a_path_among_equals(panel):
    panel = panel[(panel.state != 5) | (panel.year != 2003)]
    for formula, term, states in (("I(year >= first)", "I(*", range(6)), ("policy", "policy", range(5))):
        alternatives = [treating(panel, treated) for treated in combinations(states, 2)]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert_equals_refitting(
                lambda rows, formula=formula: quietly(textbook.md, f"y ~ 1 | {formula}{TWO_WAY}", rows, **PANEL),
                panel,
                alternatives,
                term,
            )
        assert ["unbalanced" in str(warning.message) for warning in caught] == [True] * (term == "policy")


def test_random_draws_approach_the_exact_test_and_depend_on_the_seed_alone(panel):
    fit = quietly(textbook.clp, "y ~ 1 | z + c" + TWO_WAY, panel, **PANEL)
    exact = fit.permutation_test("z")
    drawn = [fit.permutation_test("z", draws=699, seed=seed) for seed in range(10)]
    assert (exact.attrs["assignments"], drawn[0].attrs["exact"]) == (720, False)
    np.testing.assert_allclose(
        np.mean([test.p_value for test in drawn], axis=0), exact.p_value, atol=4 * 0.5 / 6990**0.5
    )
    assert len({tuple(test.p_value) for test in drawn}) > 1
    pd.testing.assert_frame_equal(fit.permutation_test("z", draws=699, threads=1), drawn[0])
    assert list(exact.columns) == [*fit.wild_bootstrap("z").columns, "conf_low", "conf_high", "p_value_uniform"]


@warnings_matching(FEW_ROWS)
def test_it_is_the_same_after_pickling_on_dask_and_from_a_saved_first_stage(panel):
    formula, context = "y ~ x | arm + I(arm == 'yes'):twice(c)", {"twice": np.negative}
    fit = quietly(textbook.md, formula, panel, context=context, **PANEL)
    first = textbook.first_stage("y ~ x", panel, group=["state", "year"], quantiles=[0.3, 0.7])
    others = [
        pickle.loads(pickle.dumps(fit)),
        quietly(textbook.md, formula.replace("twice", "I"), dd.from_pandas(panel, 3), **PANEL),
        quietly(textbook.md, formula, panel, first_stage=first, cluster="state", context=context),
    ]
    for other in others:
        np.testing.assert_allclose(other.permutation_test("arm").p_value, fit.permutation_test("arm").p_value)


def test_a_fit_with_a_lambda_in_its_context_can_still_be_pickled(panel):
    fit = quietly(textbook.md, "y ~ x | half(treat)", panel, context={"half": lambda values: values / 2}, **PANEL)
    assert fit.permutation_test("half(treat)").attrs["assignments"] == 15
    with pytest.raises(gqr.NotApplicableError, match="cannot be pickled"):
        pickle.loads(pickle.dumps(fit)).permutation_test("half(treat)")


def test_an_interaction_of_two_unit_level_columns_needs_the_treatment_named(panel):
    def fit_to(rows):
        return quietly(textbook.clp, "y ~ 1 | treat * c", rows, **PANEL)

    with pytest.raises(gqr.OptionError, match="reassign='treat'"):
        fit_to(panel).permutation_test("treat:c")
    alternatives = [treating(panel, states) for states in combinations(range(STATES), 2)]
    assert_equals_refitting(fit_to, panel, alternatives, "treat:c", reassign="treat")


@pytest.mark.parametrize(
    ("formula", "fit_options", "term", "options", "message"),
    [
        ("y ~ x | e ~ z", {}, "e", {}, "endogenous"),
        ("y ~ x | treat", {}, "x", {}, "Use wild_bootstrap"),
        ("y ~ x | treat + post", {}, "post", {}, "differs between the units"),
        ("y ~ x | treat + c", {}, ["treat", "c"], {}, "no treatment in common"),
        ("y ~ x | treat", {"cluster": ["state", "year"]}, "treat", {}, "one-way"),
        ("y ~ x | treat", {}, "treat", {"strata": "post"}, "not a group key"),
        ("y ~ x | treat", {}, "treat", {"strata": "year"}, "one stratum"),
        ("y ~ x | treat", {}, "treat", {"strata": "state"}, "nothing to reassign"),
        ("y ~ x | treat + c", {}, "treat", {"reassign": "c"}, "not a group-level column of"),
        ("y ~ x | treat:c + fe(treat)", {}, "treat:c", {"reassign": "treat"}, r"part of fe\(treat\)"),
        ("y ~ x:treat | treat", {}, "treat", {}, "own regressions"),
        ("y ~ x + I(x^2 * z) | z", {}, "z", {}, "own regressions"),
        ("y ~ x + x:z | z", {"model": "within_efficient"}, "z", {}, "own slopes"),
    ],
)
def test_what_has_no_meaning_is_refused(panel, formula, fit_options, term, options, message):
    fit = quietly(textbook.md, formula, panel, **PANEL | fit_options)
    with pytest.raises(gqr.GqrError, match=message):
        fit.permutation_test(term, **options)


def test_derived_estimates_are_refused(panel):
    totals = quietly(quietly(textbook.md, "y ~ x | treat", panel, **PANEL).combine, {"all": {"treat": 1}})
    for method in (totals.bootstrap, lambda: totals.permutation_test("all")):
        with pytest.raises(gqr.NotApplicableError, match="derived"):
            method()


def test_a_ready_made_product_is_pointed_out(people):
    rows = people.assign(treat=people.state % 2, post=people.year > 2001)
    rows["both"] = rows.treat * rows.post
    fit = textbook.clp("y ~ 1 | both + treat + post", rows, group=["state", "year"], cluster="state")
    with pytest.raises(gqr.NotApplicableError, match=r"while treat stays as it is.* a\*b"):
        fit.permutation_test("both", draws=99)
    rows["treat"] = 1.0 + rows.state
    rows["both"] = rows.treat * rows.post
    fit = textbook.clp("y ~ 1 | both + treat + post", rows, group=["state", "year"], cluster="state")
    with pytest.raises(gqr.NotApplicableError, match="both is treat times post"):
        fit.permutation_test("both", draws=99)
