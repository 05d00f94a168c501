import numpy as np
import pytest
import textbook
from conftest import simulate
from expected import leveraged
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_same_fit

import gqr

SMALL = simulate(groups=30).assign(word=lambda rows: np.where(rows.female, "a|b", "c~d"))


def md(formula, data, **options):
    return textbook.md(formula, data, **{"group": "g", "quantiles": 0.3} | options)


@pytest.mark.parametrize(
    ("written", "columns"),
    [
        ("age + I(age^2)", lambda p: [p.age, p.age**2]),
        ("I(age**2 / 100) + log(age)", lambda p: [p.age**2 / 100, np.log(p.age)]),
        ("(x + x2)^2", lambda p: [p.x, p.x2, p.x * p.x2]),
        ("x * x2 - x2", lambda p: [p.x, p.x * p.x2]),
        ("x %in% word", lambda p: [p.x * p.female, p.x * (1 - p.female)]),
        ("age + (x + x2) %in% age", lambda p: [p.age, p.age * p.x, p.age * p.x2]),
        ("factor(female)", lambda p: [p.female]),
        ("C(female, Treatment(1))", lambda p: [1 - p.female]),
        ("I((age < 30) | (age > 50))", lambda p: [(p.age < 30) | (p.age > 50)]),
        ("I(age > 30 & x < 0)", lambda p: [(p.age > 30) & (p.x < 0)]),
        ("I((age > 30) + (age > 50))", lambda p: [1 * (p.age > 30) + (p.age > 50)]),
        ("I(word == 'a|b')", lambda p: [p.female]),
        ("I(word != 'c~d') +\n  x", lambda p: [p.female, p.x]),
        ("I(age %in% c(20, 21, 22, 23))", lambda p: [p.age.between(20, 23)]),
        ("ifelse(x > 0, x, x2)", lambda p: [p.x.where(p.x > 0, p.x2)]),
        ("center(x) + scale(age)", lambda p: [p.x - p.x.mean(), (p.age - p.age.mean()) / p.age.std()]),
        ("I(x - mean(x))", lambda p: [p.x - p.groupby("g").x.transform("mean")]),
    ],
)
@leveraged
def test_a_term_is_what_r_would_make_it(written, columns):
    by_hand = {f"v{k}": 1.0 * column for k, column in enumerate(columns(SMALL))}
    assert_same_fit(md(f"y ~ {written} | d", SMALL), md(f"y ~ {' + '.join(by_hand)} | d", SMALL.assign(**by_hand)))


def test_a_spline_spans_formulaics_basis(people):
    from formulaic import model_matrix

    for term in ("bs(x, df=4)", "cr(x, df=4, constraints='center')", "poly(x, 3)"):
        basis = model_matrix(term, people).iloc[:, 1:]
        names = [f"v{k}" for k in range(basis.shape[1])]
        assert_same_fit(
            md(f"y ~ {term} | d", people),
            md(f"y ~ {' + '.join(names)} | d", people.assign(**dict(zip(names, basis.to_numpy().T, strict=True)))),
            1e-6,
        )


@pytest.mark.parametrize(
    "name", ["my x", "a.b", "âge", "class", "lambda", "C", "log", "group", "mean", "I", "a|b~c", "fe", "np", "i"]
)
@pytest.mark.parametrize("column", ["y", "age", "c", "d", "z", "region", "g"])
@leveraged
def test_any_name_works_in_every_part_and_inside_calls(name, column):
    form = "{y} ~ {age} + log({age}) + C(female) | I({c}^2) + fe({region}) | {d} ~ {z} + mean({age})"
    names = {key: key for key in ("y", "age", "c", "d", "z", "region", "g")}
    written = names | {column: name if name.replace(".", "").isalnum() else f"`{name}`"}
    found = md(form.format(**written), SMALL.rename(columns={column: name}), group=name if column == "g" else "g")
    assert_same_fit(found, md(form.format(**names), SMALL))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + center(c) + fe(region) | state:year | d ~ z", {"cluster": "state:year"}),
        ("y ~ x | center(c) + fe(region) | d ~ z", {"group": ["state", "year"]}),
        ("y~x+center(c)+fe(region)|1|(d~z+x)", {"group": "g"}),
    ],
)
def test_both_forms_agree(people, formula, options):
    assert_same_fit(
        textbook.md(formula, people, **options),
        textbook.md("y ~ x | center(c) + fe(region) | d ~ z", people, group="g"),
    )


def test_effects_of_pairs_have_two_spellings(people):
    fits = [
        md(f"y ~ x | d + fe({pair})", people.assign(both=people.region * 10 + people.year))
        for pair in ("both", "region:year", "region^year")
    ]
    assert_same_fit(fits[1], fits[0])
    assert_same_fit(fits[2], fits[0])


def test_outside_names_come_only_through_context(people):
    cutoff = 40
    with pytest.raises(gqr.FormulaError, match="context="):
        md("y ~ I(age > cutoff)", people)
    assert_same_fit(
        md("y ~ half(age > cutoff)", people, context={"cutoff": cutoff, "half": lambda v: v / 2}),
        md("y ~ I((age > 40) / 2)", people),
    )


@pytest.mark.parametrize(
    ("formula", "group", "message"),
    [
        ("y ~ age^2", "g", r"I\(age\^2\)"),
        ("y ~ x + age**2", "g", r"I\(age\*\*2\)"),
        ("y ~ agee", "g", "Did you mean 'age'"),
        ("y ~ lgo(age)", "g", "no function"),
        ("y ~ x | d | d ~ z", "g", "both endogenous and exogenous"),
        ("y ~ x - 1", "g", "constant cannot be removed"),
        ("y ~ 0 + x", "g", "constant cannot be removed"),
        ("y ~ x |- 1", "g", "constant cannot be removed"),
        ("y ~ x | state + year", ["state", "year"], r"fe\(state\).*I\(state\)"),
        ("y ~ x", None, "two forms"),
        ("y ~ x | c", None, "two forms"),
        ("y ~ x | state + year", None, "two forms"),
        ("y ~ x | region", None, "only 4 values"),
        ("y ~ x | state | d ~ z", None, "instrument z varies"),
        ("y ~ (x", "g", "never closed"),
        ("y ~ x x2", "g", r"\+ is missing"),
        ("y ~ x | c | d", "g", "lacks a ~"),
        ("y ~ y", "g", "is the outcome"),
        ("y ~ " + "x + " * 6000 + "x", "g", "limit"),
        ("y ~ " + "(" * 50 + "x" + ")" * 50, "g", "nest"),
        ("y ~ " + "*".join(f"I(x^{k})" for k in range(20)), "g", "limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_formula_says_what_is_wrong(people, formula, group, message):
    with pytest.raises(gqr.FormulaError, match=message):
        textbook.md(formula, people, group=group)


LEAVES = st.sampled_from(
    ["x", "age", "word", "c", "d", "z", "g", "region", "female", "1", "0", "2", "-1", "'a'", "1e400", "None"]
)
CALLS = st.sampled_from(["I", "C", "i", "fe", "log", "mean", "center", "poly", "bs", "ifelse", "c", "np.sum", ""])
SIGNS = st.sampled_from([" + ", " + ", ":", "*", "^", " - ", "/", ", ", " > ", " | ", " ~ ", ", ref=", " %in% "])
TERMS = st.recursive(
    LEAVES,
    lambda inner: st.builds("{}({})".format, CALLS, inner) | st.builds("{}{}{}".format, inner, SIGNS, inner),
    max_leaves=6,
)


# Random formulas are often doubtful ones, and which of them warn is not the point here.
@pytest.mark.filterwarnings(
    "ignore::gqr.SampleWarning", "ignore::gqr.SpecificationWarning", "ignore::gqr.InferenceWarning"
)
@settings(max_examples=600)
@given(
    st.text(max_size=20)
    | st.text("yxc ~|+():`'[]{}.,^1\n", max_size=14).map("y ~ ".__add__)
    | TERMS.map("y ~ ".__add__)
)
def test_any_text_fits_or_raises_a_gqr_error(formula):
    try:
        outcome = textbook.compare(formula, SMALL, group="g", methods=["md", "clp"], quantiles=0.5)["md"].n_groups
    except gqr.GqrError as error:
        outcome = len(str(error))
    assert outcome > 0


@pytest.mark.parametrize("formula", ["y ~ female * d | d + c", "y ~ x + d | d", "y ~ x + c | c + z2 | d ~ z"])
def test_other_repeats_are_not_taken_for_ivreg_syntax(formula, people, recwarn):
    md(formula, people)
    assert not recwarn.list


@pytest.mark.parametrize(
    ("written", "asked"),
    [("c:d", "d:c"), ("c:d:z", "z:c:d"), ("C(region):d", "d:C(region)"), ("C(region):d", "d:C(region)[2]")],
)
@leveraged
def test_a_product_is_found_in_any_order(written, asked):
    fit = md(f"y ~ x | {written}", SMALL)
    as_asked = md(f"y ~ x | {asked.removesuffix('[2]')}", SMALL)
    assert fit.test(asked, "zero").statistic == pytest.approx(as_asked.test(asked, "zero").statistic)
