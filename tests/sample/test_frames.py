import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import textbook
from conftest import simulate
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_same_fit

import gqr

FORMULA = "y ~ center(x) + age + I(age^2) + I(x2 > 1) + female | c + fe(region) | d ~ z"
OPTIONS = {"group": "g", "cluster": "state", "weights": "w", "quantiles": [0.25, 0.5]}
USED = ["y", "x", "age", "x2", "female", "c", "region", "d", "z", "g", "state", "w"]
CLEAN = simulate(groups=60, sizes=(90, 110))[USED]


def md(data, formula=FORMULA, **options):
    return textbook.md(formula, data, **OPTIONS | options)


@pytest.fixture(scope="module")
def clean():
    return md(CLEAN)


@pytest.mark.parametrize(
    "dress",
    [
        lambda p: p.astype({"age": "int8", "state": "int8", "g": "int16", "female": "uint8"}),
        lambda p: p.astype({"age": "float32", "g": "float32", "female": bool}),
        lambda p: p.convert_dtypes(),
        lambda p: p.convert_dtypes(dtype_backend="pyarrow"),
        lambda p: p.astype(object),
        lambda p: p.astype(str),
        lambda p: p.astype("string"),
        lambda p: p.assign(female=np.where(p.female, "Yes", "No")),
        lambda p: p.assign(
            female=pd.Categorical(np.where(p.female, "F", "M"), ["?", "M", "F"]), g=pd.Categorical(p.g, range(-5, 99))
        ),
        lambda p: p.assign(g=-p.g, state=2**62 + p.state, region=p.region / 4),
        lambda p: p.assign(g=pd.Timestamp("2001-01-01") + pd.to_timedelta(p.g, "D"), state="s" + p.state.astype(str)),
        lambda p: p.set_axis([7] * len(p)),
        lambda p: p.set_index(["state", "g"]).sort_values("y"),
        lambda p: p.assign(unused=[[]] * len(p), other=np.nan),
        lambda p: p.assign(c=p.c * (1 + 1e-9 * p.x2)),
        lambda p: p.assign(w=p.w * 1e-30),
        pl.from_pandas,
        lambda p: pl.from_pandas(p).lazy(),
        pa.Table.from_pandas,
        lambda p: p.to_dict("list"),
    ],
)
def test_ordinary_input_gives_the_clean_fit(clean, dress):
    assert_same_fit(md(dress(CLEAN)), clean, 1e-6)


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.lists(st.sampled_from(USED), max_size=5),
    st.sampled_from(["numpy_nullable", "pyarrow", None]),
    st.text("aé _|~(1", min_size=1, max_size=5),
)
def test_shuffling_renaming_retyping_and_incomplete_rows_change_nothing(clean, seed, holes, backend, prefix):
    extra = [CLEAN.sample(3, random_state=seed).assign(y=99.0, x=50.0).assign(**{name: np.nan}) for name in holes]
    data = (
        pd.concat([CLEAN, *extra])
        .sample(frac=1, random_state=seed)
        .rename(columns={"x": prefix + "x", "g": prefix + "g"})
    )
    data = data.convert_dtypes(dtype_backend=backend) if backend else data
    before = data.copy(deep=True)
    fit = md(data, FORMULA.replace("(x)", f"(`{prefix}x`)"), group=prefix + "g")
    assert_same_fit(fit, clean)
    assert fit.dropped["rows"].sum() == 3 * len(holes)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("method", [textbook.clp, textbook.md, textbook.chen])
def test_extreme_scales_give_the_rescaled_fit(people, method):
    people["t"] = people.year - 2000 + people.state % 7
    plain = method("y ~ x | c + t + I(t^2) | d ~ z", people, group="g")
    scaled = method(
        "y ~ x | c + t + I(t^2) | d ~ z",
        people.assign(x=people.x * 1e-9, c=people.c * 1e12, z=people.z * 1e-9, t=people.t + 2000),
        group="g",
    )
    for term, unit in (("d", 1), ("c", 1e12), ("I(t^2)", 1)):
        np.testing.assert_allclose(
            [scaled.params.loc[term] * unit, scaled.std_errors.loc[term] * unit],
            [plain.params.loc[term], plain.std_errors.loc[term]],
            rtol=1e-6,
        )


@pytest.mark.parametrize(
    ("column", "value", "reason", "warns"),
    [
        ("age", 0, "log(age) is not finite", True),
        ("x", np.inf, "x is not finite", True),
        ("w", 0, "w is zero", False),
        ("x", ".", "missing x", False),
    ],
)
def test_unusable_rows_are_dropped_and_counted(people, recwarn, column, value, reason, warns):
    spoilt = people.astype({column: object})
    spoilt.loc[:2, column] = value
    fit = md(spoilt, "y ~ center(x) + log(age) | d")
    assert fit.dropped.to_dict("index") == {reason: {"rows": 3, "groups": 0}}
    assert [reason in str(warning.message) for warning in recwarn] == [True] * warns
    assert_same_fit(fit, md(people[3:], "y ~ center(x) + log(age) | d"))


@pytest.mark.parametrize(
    ("formula", "lost"), [("d + c + I(2 * c - d)", "I(2 * c - d)"), ("d + c + I(region^2) + fe(region)", "I(region^2)")]
)
def test_a_collinear_column_is_dropped_and_named(people, formula, lost):
    with pytest.warns(gqr.SampleWarning, match="collinear") as caught:
        fit = md(people, f"y ~ x | {formula}")
    assert lost in str(caught[0].message)
    assert_same_fit(fit, md(people, f"y ~ x | {formula.replace(f' + {lost}', '')}"))


def test_constant_outcomes_are_fitted_and_one_row_groups_dropped(people):
    people.loc[people.g == 0, "y"] = 4.0
    stage = textbook.first_stage("y ~ x", pd.concat([people, people[:1].assign(g=-1)]), group="g")
    assert stage.coefficients.loc[0].to_numpy().tolist() == [[4.0, 0.0]] * 5
    assert stage.dropped.to_numpy().tolist() == [[1, 1]]


def test_quantiles_are_sorted_unique_and_cleanly_labelled(people):
    assert md(
        people, "y ~ x", quantiles=[0.7, *np.arange(0.1, 0.35, 0.1), 0.3, np.float32(0.7)]
    ).params.columns.tolist() == [0.1, 0.2, 0.3, 0.7]


def text_in(column, text):
    return lambda p: p.assign(**{column: p[column].astype(str).where(p.index > 0, text)})


@pytest.mark.parametrize(
    ("dress", "formula", "options", "message"),
    [
        (text_in("x", "1,5"), "y ~ x", {}, "'1,5'"),
        (text_in("age", "refused"), "y ~ age", {}, "'refused'"),
        (text_in("y", "high"), "y ~ x", {}, "'high'"),
        (lambda p: p.assign(name="n" + (p.index % 500).astype(str)), "y ~ name", {}, "fe\\(name\\)"),
        (lambda p: p.assign(person=p.index), "y ~ C(person)", {}, r"C\(person\).*fe\(\)"),
        (lambda p: p.assign(w=p.w - 1), "y ~ x", {}, "negative"),
        (lambda p: p, "y ~ x", {"cluster": "female"}, "within one cluster"),
        (lambda p: p, "y ~ x | fe(female)", {}, "constant within groups"),
        (lambda p: p, "y ~ x", {"group_weights": "w"}, "constant within groups"),
        (lambda p: p.assign(t=p.groupby("g").cumcount()), "y ~ x | fe(t)", {}, 'slopes="common"'),
        (lambda p: p.assign(t=p.groupby("g").cumcount()), "y ~ x + C(t)", {}, 'slopes="common"'),
        (lambda p: p, "y ~ x | fe(g) | d ~ z", {"cluster": None}, "endogenous d is collinear"),
        (lambda p: p.assign(x=p.x * 1e-200), "y ~ x", {}, "Rescale"),
        (lambda p: p[:0], "y ~ x", {}, "no rows"),
        (lambda p: p.assign(x=np.nan), "y ~ x", {}, "No rows are left.*missing x"),
        (lambda p: p.assign(d=p.d.where(p.g < 2)), "y ~ x | d", {}, "too few groups.*missing d"),
        (lambda p: p.assign(state=1), "y ~ x | d", {}, "two clusters"),
        (lambda p: pd.concat([p, p.x], axis=1), "y ~ x", {}, "2 columns named"),
        (lambda p: p.to_numpy(), "y ~ x", {}, "data must be"),
        (lambda p: p, "y ~ x", {"group": "gg"}, "Did you mean"),
        (lambda p: p, "y ~ x", {"weights": np.ones(3)}, "name of a column"),
        (lambda p: p, "y ~ x", {"quantiles": [10, 50]}, r"\[0.1, 0.5\]"),
        (lambda p: p, "y ~ x", {"quantiles": [0, 0.5]}, "strictly between"),
        (lambda p: p, "y ~ x", {"quantiles": 1}, "strictly between"),
        (lambda p: p, "y ~ x", {"quantiles": np.linspace(0.1, 0.9, 5000)}, "limit"),
        (lambda p: p, "y ~ x", {"min_df": 0}, "at least 1"),
        (lambda p: p, "y ~ x", {"level": 95}, "0.95"),
    ],
)
def test_impossible_input_names_its_cause(people, dress, formula, options, message):
    with pytest.raises(gqr.GqrError, match=message):
        md(dress(people), formula, **options)


@pytest.mark.parametrize(
    ("dress", "formula", "options", "message"),
    [
        (lambda p: p.assign(d=p.d.where(p.state > 2)), "y ~ x | d", {}, "3 whole clusters"),
        (lambda p: p.assign(d=p.d.where(p.g > 2)), "y ~ x | d", {"cluster": None}, "3 whole clusters"),
        (lambda p: p, "y ~ x | d", {"cluster": "region"}, "only 4 clusters"),
        (lambda p: p, "y ~ x | d", {"quantiles": [0.01, 0.5]}, "quantile 0.01"),
    ],
)
def test_a_doubtful_fit_warns_and_says_so_in_its_summary(people, dress, formula, options, message):
    with pytest.warns(gqr.GqrWarning, match=message) as caught:
        fit = md(dress(people), formula, **options)
    assert message in " ".join(fit.summary().split())
    assert caught[0].filename == textbook.__file__  # The first caller outside gqr.


def test_a_sound_fit_is_silent(people, recwarn):
    textbook.compare("y ~ x | c | d ~ z", people, group="g", cluster="state")
    assert not recwarn.list
