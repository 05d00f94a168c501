import numpy as np
import oracles
import pandas as pd
import pytest
import textbook
from expected import FEW_ROWS, warnings_matching
from hypothesis import given, settings
from hypothesis import strategies as st

import gqr
from gqr.stage1 import highs
from gqr.stage1.kernels import exact, workspace

QUANTILES = [0.1, 0.25, 0.5, 0.6, 0.9]
KINDS = ["smooth", "dummies", "heaped", "constant", "duplicates", "collinear", "scaled", "weights", "outliers"]
pytestmark = pytest.mark.filterwarnings("ignore:.*On such a mass point:gqr.InferenceWarning")
# A drawn group may have as few as eight rows, and a dummy that is the same in all of them.
any_group = pytest.mark.filterwarnings(
    "ignore:The median group has 8 rows:gqr.InferenceWarning",
    "ignore:The median group has .* rows for each coefficient:gqr.InferenceWarning",
    "ignore:Constant within every group:gqr.SpecificationWarning",
)


def awkward(kind, seed, rows=None):
    """One group of simulated rows with columns y, a, b, c and w."""
    random = np.random.default_rng(seed)
    rows = rows or int(random.choice([8, 12, 20, 40, 150]))
    x, weights = random.normal(size=(rows, 3)), np.ones(rows)
    if kind in ("dummies", "heaped", "constant", "duplicates"):
        x = random.integers(0, [2, 2, 3], (rows, 3)).astype(float)
    y = x.sum(axis=1) + 2 * random.normal(size=rows)
    if kind in ("heaped", "duplicates"):
        y = np.round(y)
    if kind == "constant":
        y = np.full(rows, 0.1) + (random.random(rows) < 0.1 * (seed % 2))
    if kind == "duplicates":
        again = random.integers(0, rows // 2, rows)
        x, y = x[again], y[again]
    if kind == "collinear":
        x[:, 2] = 0.3 * x[:, 0] - 7 * x[:, 1] + 2
    if kind == "scaled":
        x = x * [1e-9, 1e12, 1] + [0, 0, 2000]
    if kind == "weights":
        weights = 10 ** random.uniform(-6, 6, rows)
    if kind == "outliers":
        y[0] = 1e5
    return pd.DataFrame(x, columns=list("abc")).assign(y=y, w=weights, g=0)


def fit(data, quantiles=QUANTILES, formula="y ~ a + b + c", **options):
    return textbook.first_stage(formula, data, group="g", weights="w", quantiles=quantiles, **options)


def assert_optimal(data, quantiles=QUANTILES):
    fitted, x = fit(data, quantiles).fitted(data), oracles.design(data, "abc")
    x[:, 1:] = (x[:, 1:] - x[:, 1:].mean(axis=0)) / np.maximum(x[:, 1:].std(axis=0), 1e-300)
    y, weights = data.y.to_numpy(), data.w.to_numpy() / data.w.mean()
    left, sizes, _ = np.linalg.svd(x, full_matrices=False)
    x = left[:, sizes > 1e-9 * sizes[0]]
    for quantile in quantiles:
        best = oracles.check_loss(y - x @ oracles.highs(y, x, weights, quantile), weights, quantile)
        ours = oracles.check_loss(y - fitted[quantile].to_numpy(), weights, quantile)
        assert ours <= best * (1 + 1e-9) + 1e-12 * len(y)


@pytest.fixture(autouse=True)
def no_fallback(request, monkeypatch):
    """These tests are about the kernel, so the fallback must not rescue it."""
    if "fallback" not in request.node.name:
        monkeypatch.setattr(highs, "solve", lambda *_: None)


@any_group
@settings(max_examples=150)
@given(st.sampled_from(KINDS), st.integers(0, 10**6))
def test_the_objective_is_that_of_highs(kind, seed):
    assert_optimal(awkward(kind, seed))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rows", [700, 3000])
def test_large_groups_are_exact_too(kind, rows):
    assert_optimal(awkward(kind, 1, rows), [0.01, 0.3, 0.35, 0.9])


@settings(max_examples=40)
@given(st.sampled_from(["dummies", "heaped"]), st.integers(0, 10**6), st.sampled_from([0.25, 0.5]))
@warnings_matching(FEW_ROWS)
def test_ties_follow_the_stated_rule(kind, seed, quantile):
    data = awkward(kind, seed, 16)
    x = oracles.design(data, "abc")
    if np.linalg.matrix_rank(x) == 4:
        expected = oracles.tie_rule(data.y.to_numpy(), x, np.ones(16), quantile)
        np.testing.assert_allclose(fit(data, quantile).coefficients.iloc[0], expected, atol=1e-4)


@any_group
@settings(max_examples=150)
@given(st.sampled_from(KINDS[:7]), st.integers(0, 10**6), st.sampled_from([None, None, 800]))
def test_there_is_one_answer_however_it_is_asked(kind, seed, rows):
    data = awkward(kind, seed, rows)
    expected = fit(data).fitted(data)

    def assert_same(found):
        np.testing.assert_allclose(found, expected, atol=1e-7)

    assert_same(fit(data.sample(frac=1, random_state=seed)).fitted(data))
    assert_same(pd.concat([fit(data, quantile).fitted(data) for quantile in QUANTILES], axis=1))
    assert_same((fit(data.assign(y=0.37 * data.y + 1000)).fitted(data) - 1000) / 0.37)
    assert_same(-fit(data.assign(y=-data.y), [1 - quantile for quantile in QUANTILES]).fitted(data).iloc[:, ::-1])
    moved = data.assign(a=data.a * 1e6 / 3, c=0.1 * data.c + 1990)
    assert_same(fit(moved).fitted(moved))
    twice = data.index % 3 == 0
    expected = fit(pd.concat([data, data[twice]])).fitted(data)
    assert_same(fit(data.assign(w=1.0 + twice)).fitted(data))


@pytest.mark.parametrize("rows", [10, 20, 30, 100, 1000])
def test_without_regressors_it_is_the_type_2_quantile(rows):
    values = np.sort(np.random.default_rng(rows).normal(size=rows))
    percents = np.arange(5, 100, 5)
    with warnings_matching("10 rows, too few for the quantiles 0.05, 0.95" if rows == 10 else None):
        found = fit(pd.DataFrame({"y": values[::-1], "g": 0, "w": 0.1}), percents / 100, "y ~ 1")
    places, rests = np.divmod(percents * rows, 100)
    expected = np.where(rests == 0, (values[places - 1] + values[places]) / 2, values[places])
    np.testing.assert_allclose(found.coefficients["Intercept"], expected, rtol=1e-15)


@pytest.mark.parametrize("kind", ["smooth", "heaped", "weights"])
@warnings_matching(FEW_ROWS)
def test_plain_quantiles_need_no_simplex_and_equal_its_answer(kind, monkeypatch):
    groups = [awkward(kind, rows, rows).assign(g=rows, a=0.0) for rows in (20, 21, 40, 300)]
    data = pd.concat([*groups, awkward("smooth", 0, 20)])
    by_simplex = fit(data, formula="y ~ a").coefficients["Intercept"].drop(0)
    monkeypatch.setattr(exact, "fit_exact", None)
    plain = fit(pd.concat(groups), formula="y ~ 1").coefficients["Intercept"]
    assert plain.tolist() == by_simplex.tolist()


@warnings_matching("3 rows")
def test_a_huge_outlier_does_not_hide_the_order_of_a_few_other_rows():
    data = pd.DataFrame({"y": [0.02, -2.5, 1e90], "g": 0, "w": 1.0})
    assert fit(data, [0.2, 0.5, 0.8], "y ~ 1").coefficients["Intercept"].tolist() == [-2.5, 0.02, 1e90]


@pytest.mark.parametrize("seed", range(3))
def test_one_step_can_reach_far_into_a_heavy_tail(seed):
    data = awkward("smooth", seed, 4000)
    data["y"] = np.random.default_rng(seed).standard_cauchy(4000) ** 3
    far = [0.001, 0.5, 0.999]
    one_by_one = pd.concat([fit(data, quantile).coefficients for quantile in far])
    np.testing.assert_allclose(fit(data, far).coefficients, one_by_one, rtol=1e-9)


@pytest.mark.parametrize("columns", [15, 16, 33])
def test_more_columns_than_one_set_of_lanes_holds(columns):
    random = np.random.default_rng(columns)
    x = random.normal(size=(600, columns))
    y = x.sum(axis=1) + random.normal(size=600)
    data = pd.DataFrame(x).add_prefix("x")
    found = fit(data.assign(y=y, g=0, w=1.0), [0.3, 0.35], f"y ~ {' + '.join(data)}").coefficients
    design = np.column_stack([np.ones(600), x])
    expected = [oracles.highs(y, design, np.ones(600), quantile) for quantile in (0.3, 0.35)]
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_what_the_workspace_held_before_changes_nothing(monkeypatch):
    sizes = [705, 704, 703, 97, 96, 65]
    data = pd.concat([awkward("heaped", group, rows).assign(g=group) for group, rows in enumerate(sizes)])
    expected = fit(data).conf_int()
    aligned = workspace._aligned

    def filled_with_nan(columns, length):
        memory = aligned(columns, length)
        memory.fill(np.nan)
        return memory

    monkeypatch.setattr(workspace, "_aligned", filled_with_nan)
    pd.testing.assert_frame_equal(fit(data).conf_int(), expected, check_exact=True)


@pytest.mark.parametrize("size", [1e9, 1e15, 1e100])
def test_the_size_of_an_outlier_changes_nothing(size):
    data = awkward("outliers", 0, 150)
    np.testing.assert_allclose(
        fit(data.assign(y=data.y.replace(1e5, size))).coefficients, fit(data).coefficients, atol=1e-12
    )


@pytest.mark.parametrize("code", [1e20, 9.99e37, -9.99e37, 1e90])
@pytest.mark.parametrize(("rows", "coded"), [(12, 4), (25, 16), (300, 120)])
@pytest.mark.parametrize("is_heaped", [False, True])
@pytest.mark.filterwarnings("ignore:The median group has:gqr.InferenceWarning")
def test_many_missing_value_codes_leave_the_far_quantiles_alone(code, rows, coded, is_heaped):
    data = awkward("smooth", 0, rows)
    y = np.floor(data.y / 3).clip(0) if is_heaped else data.y
    is_coded, quantiles = data.index < coded, 0.5 + np.sign(code) * np.array([-0.43, -0.37])
    moderate = data.assign(y=np.where(is_coded, np.sign(code) * 1e3, y))
    x, weights = oracles.design(data, "a"), np.ones(rows)
    expected = [oracles.highs(moderate.y.to_numpy(), x, weights, quantile) for quantile in np.sort(quantiles)]
    found = fit(data.assign(y=np.where(is_coded, code, y)), np.sort(quantiles), "y ~ a").coefficients
    np.testing.assert_allclose(found, expected, atol=1e-8)


@warnings_matching(FEW_ROWS)
def test_threads_change_no_bit():
    sizes = [60_000, 900, *[30] * 800]
    data = pd.concat([awkward("heaped", group, rows).assign(g=group) for group, rows in enumerate(sizes)])
    quantiles = np.arange(0.1, 0.95, 0.1)
    pd.testing.assert_frame_equal(
        fit(data, quantiles, threads=1).coefficients, fit(data, quantiles, threads=3).coefficients, check_exact=True
    )


@warnings_matching(FEW_ROWS)
def test_a_column_without_rank_in_one_group_is_handled_there():
    data = pd.concat(
        [awkward("smooth", 0, 40), awkward("collinear", 1, 40).assign(g=1), awkward("smooth", 2, 40).assign(g=2, c=5.0)]
    )
    identified = fit(data, 0.5).coefficients.notna().to_numpy().tolist()
    assert identified == [[True] * 4, [False] * 4, [False, True, True, False]]


def test_the_1980_census_is_solved_exactly(data_file):
    data = gqr.read(data_file("census1980.parquet"))
    data = data.assign(
        g=data.groupby(["state", "yob"]).ngroup(),
        y=data.logwage,
        a=data.edu,
        b=1.0 * (data.black == "Yes"),
        c=1.0 * (data.smsa == "Yes"),
        w=1.0,
    )
    quantiles = np.arange(0.05, 1, 0.05)
    whole, shuffled = fit(data, quantiles), fit(data.sample(frac=1, random_state=0), quantiles)
    np.testing.assert_allclose(whole.coefficients, shuffled.coefficients, atol=1e-9)
    for group in whole.groups[::34]:
        cell = data[data.g == group]
        with warnings_matching("Constant within every group.*: b" if cell.b.nunique() == 1 else None):
            assert_optimal(cell, [0.05, 0.5, 0.75])


@pytest.mark.parametrize("kind", ["smooth", "dummies", "heaped", "collinear"])
@warnings_matching(FEW_ROWS)
def test_the_fallback_gives_the_kernels_answer(kind, monkeypatch):
    data = pd.concat([awkward(kind, seed, 20).assign(g=seed) for seed in range(3)], ignore_index=True)
    expected = fit(data).fitted(data)
    monkeypatch.setattr(exact, "fit_exact", lambda *arguments: arguments[-1][:, :, 0].fill(np.nan))
    np.testing.assert_allclose(fit(data).fitted(data), expected, atol=1e-7)


def test_a_group_that_defeats_every_solver_is_named(monkeypatch):
    monkeypatch.setattr(exact, "fit_exact", lambda *arguments: arguments[-1].fill(np.nan))
    with pytest.raises(gqr.ConvergenceError, match="g=7"):
        fit(awkward("smooth", 0).assign(g=7))
