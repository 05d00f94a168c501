import numpy as np
import oracles
import pytest
import textbook
from matplotlib import pyplot

import gqr

QUANTILES = [0.15, 0.25, 0.85]
NO_ERROR = r"no standard error or p-value for .* at the quantile 0.85: .* top code"


@pytest.fixture
def capped(people):
    """Just over half of each group is at the top code."""
    random = np.random.default_rng(0)
    is_capped = people.groupby("g").cumcount(ascending=True) % 5 < 3
    return people.assign(y=np.where(is_capped, 7.25, 7 - random.exponential(size=len(people))))


@pytest.mark.parametrize(
    ("method", "formula", "options"),
    [
        ("clp", "y ~ 1 | d", {}),
        ("clp", "y ~ x | d", {"effect": "x"}),
        ("clp", "y ~ x | d + fe(state) + fe(year)", {"cluster": "state", "at": "mean"}),
        ("clp", "y ~ 1 | d ~ z + z2", {"gmm": True}),
        ("md", "y ~ x | d", {"weights": "w", "small_sample": "jackknife"}),
        ("md", "y ~ x | d", {"model": "random"}),
        ("md", "y ~ x | d", {"model": "mean_group"}),
        ("chen", "y ~ 1 | d", {}),
        ("chen", "y ~ x | d", {"bandwidth": "conquer"}),
        ("chen", "y ~ 1 | d ~ z", {"bandwidth": 0.3}),
    ],
)
def test_a_quantile_on_a_top_code_has_no_error_and_leaves_the_others_alone(capped, method, formula, options):
    method = getattr(textbook, method)
    with pytest.warns(gqr.InferenceWarning, match=NO_ERROR):
        fit = method(formula, capped, group="g", quantiles=QUANTILES, **options)
    rows = fit.tidy().query("term == 'd' and quantile == 0.85")
    assert (rows.estimate == 0).all()
    assert rows[["std_error", "statistic", "p_value", "conf_low", "conf_high"]].isna().all(axis=None)
    others = method(formula, capped, group="g", quantiles=QUANTILES[:2], **options)
    np.testing.assert_allclose(fit.std_errors[QUANTILES[:2]], others.std_errors)
    for hypothesis in ("zero", "constant", "nonnegative"):
        assert fit.test("d", hypothesis).p_value == others.test("d", hypothesis).p_value
    assert "leaving out" in fit.test("d").null
    np.testing.assert_allclose(fit.uniform_band("d").conf_low.dropna(), others.uniform_band("d").conf_low)


def test_no_method_finds_evidence_there(capped):
    with pytest.warns(gqr.InferenceWarning, match=NO_ERROR):
        fit = textbook.md("y ~ 1 | c | d ~ z + z2", capped, group="g", quantiles=QUANTILES)
    frames = [
        fit.wild_bootstrap("d", draws=99),
        fit.permutation_test("c", draws=99),
        fit.anderson_rubin("d"),
        fit.j_test(),
        fit.bootstrap(99).tidy().query("term == 'd'"),
    ]
    for frame in frames:
        assert frame.p_value.isna().tolist() == [False, False, True]
    assert fit.vcov("d").isna().sum().tolist() == [1, 1, 3]
    assert fit.wald([{("d", quantile): 1} for quantile in QUANTILES]).df == 2
    with pytest.warns(gqr.InferenceWarning, match="no standard error"):
        assert np.isnan(fit.contrast({("d", 0.85): 1, ("d", 0.25): -1}).p_value)
    with pytest.warns(gqr.InferenceWarning, match="for sum at the quantile 0.85"):
        assert fit.combine({"sum": {"d": 1, "c": 1}}).pvalues.isna().sum().tolist() == [0, 0, 1]
    column = gqr.table(fit, quantiles=0.85, statistics=[]).to_frame().iloc[:, 0]
    assert not column.str.contains(r"\*").any()
    assert "n/a" in column.tolist()
    assert np.isfinite(fit.plot("d").get_ylim()).all()
    pyplot.close("all")


def test_a_minimum_wage_that_the_policy_sets_gives_its_estimate_alone(capped):
    capped["raised"] = 1 * ((capped.state < 15) & (capped.year > 2001))
    capped["y"] = 0.75 * capped.raised - capped.y
    for method in (textbook.clp, textbook.md, textbook.chen):
        with pytest.warns(gqr.InferenceWarning, match="minimum wage"):
            fit = method("y ~ 1 | raised", capped, group="g", quantiles=0.15)
        np.testing.assert_allclose(fit.params.loc["raised"], 0.75)
        assert fit.std_errors.isna().all(axis=None)
        with pytest.raises(gqr.NotApplicableError, match="no sampling variation"):
            fit.test("raised")


def test_a_mass_point_in_most_groups_is_pointed_out(capped):
    capped["y"] -= np.where(capped.g % 4 == 0, capped.shock, 0)
    with pytest.warns(gqr.InferenceWarning, match="Of 120 groups, the quantile 0.85 is 7.25 in 90"):
        fit = textbook.md("y ~ x | d", capped, group="g", quantiles=QUANTILES)
    assert fit.std_errors.notna().all(axis=None)


@pytest.mark.parametrize("method", [textbook.clp, textbook.md, textbook.chen])
def test_two_states_have_no_error(people, method):
    rows = people[people.state < 2].assign(treat=people.state, post=1 * (people.year > 2001))
    with pytest.warns(gqr.InferenceWarning, match="two states"):
        fit = method("y ~ 1 | treat * post", rows, group="g", cluster="state", quantiles=0.5)
    assert fit.params.notna().all(axis=None)
    assert fit.pvalues.isna().all(axis=None)


@pytest.mark.parametrize("method", [textbook.clp, textbook.md, textbook.chen])
def test_two_by_two_gives_the_difference_in_differences_and_says_why_it_has_no_error(people, method):
    rows = people.assign(treat=people.state % 2, post=1 * (people.year > 2001))
    rows["cell"] = 2 * rows.treat + rows.post
    with pytest.warns(gqr.InferenceWarning, match="two-by-two"):
        fit = method("y ~ 1 | treat * post", rows, group="cell", quantiles=0.5)
    np.testing.assert_allclose(fit.params.loc["treat:post"], rows.groupby("cell").y.median() @ [1, -1, -1, 1])
    assert fit.std_errors.isna().all(axis=None)
    assert "a parameter for every group" in " ".join(fit.summary().split())


def test_a_fit_less_itself_has_no_error(people):
    first, second = (textbook.md(f"y ~ x | {terms}", people, group="g") for terms in ("d + c", "c + d"))
    with pytest.warns(gqr.InferenceWarning, match="cancel"):
        gap = gqr.difference(first, second)
    assert (gap.params == 0).all(axis=None)
    assert gap.pvalues.isna().all(axis=None)


@pytest.mark.parametrize(("scale", "origin"), [(1e-12, 0), (1e12, 0), (1, 1e8)])
def test_real_variation_counts_at_any_scale(people, scale, origin):
    for method in (textbook.clp, textbook.md, textbook.chen):
        fit = method("y ~ x | d", people.assign(y=scale * people.y + origin), group="g")
        expected = method("y ~ x | d", people, group="g").std_errors
        np.testing.assert_allclose(fit.std_errors / scale, expected, rtol=1e-4)


def test_a_two_way_variance_that_is_repaired_to_nothing_gives_no_stars():
    """The residuals sum to zero in every row and every column of the grid, so only −V₁₂ is left."""
    rows, columns = np.divmod(np.arange(400), 20)
    frame = {"a": rows, "b": columns, "q0.5": 1 + (-1.0) ** (rows + columns) + 1e-3 * np.sin(rows)}
    with pytest.warns(gqr.InferenceWarning, match="two-way") as caught:
        fit = textbook.second_stage("~ 1", frame, cluster=["a", "b"])
    assert any("no standard error" in str(warning.message) for warning in caught)
    assert np.isnan(fit.pvalues.iloc[0, 0])


def test_the_two_way_repair_ignores_the_origin_and_units_of_other_columns(people):
    def fit(rows):
        with pytest.warns(gqr.InferenceWarning) as caught:
            found = textbook.clp("y ~ x | d + c + z + z2", rows, group="g", cluster=["state", "year"])
        assert any("positive semi-definite" in str(warning.message) for warning in caught)
        return found.std_errors.loc["d"]

    np.testing.assert_allclose(fit(people.assign(c=1000 * people.c + 2e6, z=people.z - people.z2)), fit(people))


def test_a_fit_with_variation_is_unchanged_by_the_checks(people):
    groups = people.groupby("g").agg({"y": "median", "d": "first"})
    x = oracles.design(groups, ["d"])
    _, influences = oracles.gmm(groups.y.to_numpy(), x, x, groups.index)
    fit = textbook.clp("y ~ 1 | d", people, group="g", quantiles=0.5, small_sample=False)
    np.testing.assert_allclose(fit.std_errors[0.5], oracles.errors(influences))


@pytest.mark.parametrize("options", [{}, {"model": "within"}, {"slopes": "common"}, {"weights": "w"}])
def test_a_micro_control_gives_two_by_two_no_error(people, options):
    rows = people.assign(treat=people.state % 2, post=1 * (people.year > 2001))
    rows["cell"] = 2 * rows.treat + rows.post
    with pytest.warns(gqr.InferenceWarning) as caught:
        fit = textbook.md("y ~ x | treat * post", rows, group="cell", **options)
    assert any("two-by-two" in str(warning.message) for warning in caught)
    assert fit.std_errors.drop("x").isna().all(axis=None)
    assert fit.std_errors.loc["x"].notna().all()


def test_a_triple_difference_of_four_cells_has_no_error(people):
    rows = people.assign(treat=people.state % 2, post=1 * (people.year > 2001))
    rows["cell"] = 2 * rows.treat + rows.post
    with pytest.warns(gqr.InferenceWarning):
        fit = textbook.md("y ~ x + female + female:(treat * post) | treat * post", rows, group="cell")
    assert fit.std_errors.dropna().index.tolist() == ["x"]


@pytest.mark.parametrize(
    ("method", "micro", "options"),
    [("md", "1", {}), ("md", "x", {"group_weights": "equal"}), ("clp", "1", {"group_weights": "size"})],
)
def test_uneven_cells_give_two_states_no_error(people, method, micro, options):
    rows = people.assign(state=people.state % 2, year=people.g // 10)
    rows["policy"] = rows.state * (rows.year > 5)
    formula = f"y ~ {micro} | policy + fe(state) + fe(year)"
    with pytest.warns(gqr.InferenceWarning) as caught:
        fit = getattr(textbook, method)(formula, rows, group=["state", "year"], cluster="state", **options)
    assert any("two states" in str(warning.message) for warning in caught)
    assert fit.pvalues.loc["policy"].isna().all()


@pytest.mark.parametrize("method", [textbook.clp, textbook.md])
def test_rounding_in_single_precision_is_no_variation(capped, method):
    """A top code, deflated by year and by state."""
    capped["y"] = (capped.y - np.log(capped.year - 1990) - np.log(capped.state + 5)).astype("float32").astype(float)
    with pytest.warns(gqr.InferenceWarning, match=NO_ERROR):
        fit = method("y ~ 1 | d + fe(state) + fe(year)", capped, group="g", cluster="state", quantiles=QUANTILES)
    assert fit.std_errors.loc["d"].isna().tolist() == [False, False, True]
    assert fit.params.loc["d", 0.85] == 0


@pytest.mark.parametrize(("terms", "where"), [("fe(year)", "year"), ("year", "value of year")])
def test_a_mass_point_that_moves_with_the_year_is_pointed_out(capped, terms, where):
    capped["y"] -= np.where(capped.g % 4 == 0, capped.shock, 0) + np.log(capped.year - 1990)
    with pytest.warns(gqr.InferenceWarning, match=f"the quantile 0.85 is one value for each {where} in 90"):
        textbook.md(f"y ~ x | d + {terms}", capped, group="g", quantiles=QUANTILES)
