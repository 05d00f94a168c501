"""What a call means on awkward columns, and which rows it keeps."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import textbook
from expected import FEW_ROWS, warnings_matching
from numpy.testing import assert_allclose
from oracles import assert_same_fit
from terms import TWO_WAY, column, design, estimates, mean_fit, ols, panel, two_way_dummies

import gqr

PANEL = panel()
SCHOOLING = ["primary", "high", "college"]
SMALL = pd.DataFrame(
    {
        "educ": pd.Categorical.from_codes([0, 1, 2, 1], SCHOOLING, ordered=True),
        "father": pd.Categorical.from_codes([2, 0, 1, 1], SCHOOLING, ordered=True),
        "grade": pd.Categorical([3, 2, 1, 2], [3, 2, 1], ordered=True),
        "band": pd.cut([1, 7, 15, 7], [0, 5, 10, 20]),
        "kind": pd.Categorical(list("bacb")),
        "rate": np.float32([0.05, 0.1, 0.2, 0.1]),
        "x": [1.0, 2.0, 4.0, 8.0],
        "z": [3.0, 1.0, 5.0, 2.0],
        "m": pd.array([None, 1, 2, 3], dtype="Int8"),
        "word": ["u", None, "v", "u"],
    }
)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(educ >= 'high')", [0, 1, 1, 1]),
        ("I('primary' < educ < 'college')", [0, 1, 0, 1]),
        ("I(educ > father)", [0, 1, 1, 0]),
        ("educ.between('primary', 'high')", [1, 1, 0, 1]),
        ("educ.lt('college')", [1, 1, 0, 1]),
        ("I(educ >= least)", [0, 1, 1, 1]),
        ("I(grade > 2)", [0, 0, 1, 0]),
        ("I(band >= '(5, 10]')", [0, 1, 1, 1]),
        ("I(cut(x, c(0, 3, 9), c('low', 'high'), ordered_result=TRUE) > 'low')", [0, 0, 1, 1]),
        ("I(rate > 0.1)", [0, 0, 1, 0]),
        ("I(0.1 == rate)", [0, 1, 0, 1]),
        ("I(rate * 100 > 10)", [0, 0, 1, 0]),
        ("I(abs(-rate) <= 0.1)", [1, 1, 0, 1]),
        ("I(rate %in% c(0.1, 0.2))", [0, 1, 1, 1]),
        ("rate.isin([0.05])", [1, 0, 0, 0]),
        ("np.isin(rate, [0.05])", [1, 0, 0, 0]),
        ("rate.between(0.05, 0.1)", [1, 1, 0, 1]),
        ("cut(rate, c(0, 0.1, 1))", [0, 0, 1, 0]),
        ("is.na(m)", [1, 0, 0, 0]),
        ("is.na(word)", [0, 1, 0, 0]),
        ("m.fillna(9)", [9, 1, 2, 3]),
        ("m.fillna(m.mean())", [2, 1, 2, 3]),
        ("np.where(np.isnan(m), 0, m)", [0, 1, 2, 3]),
        ("ifelse(is.na(m), mean(m), m)", [2, 1, 2, 3]),
        ("ifelse(is.na(m), 0, center(m))", [0, -1, 0, 1]),
        ("ifelse(is.na(word), 'v', word)", [0, 1, 1, 0]),
        ("I(!is.na(word) & word == 'u')", [1, 0, 0, 1]),
        ("I(m > 1)", [np.nan, 0, 1, 1]),
        ("I(m %in% c(1, 2))", [np.nan, 1, 1, 0]),
        ("np.where(log(x - 1.5) > 0, 1, 0)", [np.nan, 0, 1, 1]),
        ("center(log2(x - 1) * 0 + z)", [np.nan, -5 / 3, 7 / 3, -2 / 3]),
    ],
)
def test_a_term_has_its_value(term, expected):
    assert_allclose(column(term, SMALL, {"least": "high"}), expected, atol=1e-15)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(educ > 'hihg')", "'hihg' is not a level of educ"),
        ("I(kind > 'a')", "have no order"),
        ("exp(x, z)", r"exp\(\) takes 1 argument, not 2"),
        ("np.log(x, z)", r"np.log\(\) takes 1 argument"),
        ("np.maximum(x, z, x)", "takes 2 arguments, not 3"),
        ("largest(x, z, x)", "takes 2 arguments, not 3"),
        ("np.sqrt(x, out=z)", "`out`"),
        ("np.round(x, 1, z)", "`out`"),
        ("np.clip(x, 0, 1, z)", "`out`"),
        ("x.clip(0, 1, inplace=True)", "`inplace`"),
        ("i(x, sort=True)", r": i\(\) got an unexpected keyword argument 'sort'"),
        ("C(x, 1, 2)", r": C\(\) takes"),
        ("ifelse(x > 1, 2)", r": ifelse\(\) missing"),
        ("is.na(x, z)", r": is.na\(\) takes"),
        ("cut(x, 2, low=1)", r": cut\(\) got an unexpected"),
        ("center(x, 3)", r"center\(\) do not fit it: too many"),
        ("poly(x, z)", "one column, and then only constants"),
        ("C(x, Sum, ref=2)", "not both"),
        ("I(x=1)", "cannot be computed"),
        ("mean(x, z)", "one column"),
        ("I(word == c('u', 'v'))", "%in%"),
        ("I(factor(word) == 'u')", "Compare the column itself"),
        ("m.ffill()", "order of the rows"),
        ("m.interpolate()", "order of the rows"),
        ("I(x:z)", "For a product"),
        ("max(x, 0)", r"pmax\(a, b\)"),
        ("relevel(factor(x), 4)", "position of the level 8"),
        ("i(x, bin=(5, -5))", "below the second"),
        ("i(word, bin=(1, 2))", "numeric"),
        ("bs(x, df=1000000)", "1,000,000 columns"),
        ("cr(x, 1000000)", "1,000,000 columns"),
        ("poly(x, 100000)", "degree 100,000"),
        ("bs(x, degree=100000)", "degree 100,000"),
        ("bs(x, knots=1:100000)", "100,000 columns"),
        ("cut(x, 1e9)", "number of intervals"),
        ("I(x %in% 1:1e12)", "at most 1,000,000"),
        ("C(x, levels=range(1000000000))", "at most 1,000,000"),
        ("C(x, levels=1:100000)", "100,000 dummies"),
    ],
)
def test_a_call_that_cannot_mean_what_it_says_is_refused(term, message):
    with pytest.raises(gqr.GqrError, match=message):
        design(term, SMALL, {"largest": np.maximum})


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_a_basis_is_refused_under_a_cap_on_memory():
    program = (
        "import resource, numpy, pandas, gqr\n"
        "resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))\n"
        "rows = numpy.arange(200_000)\n"
        "gqr.md('y ~ bs(y2, df=400)', pandas.DataFrame({'g': rows % 9, 'y': rows, 'y2': rows}), group='g')"
    )
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert "DataError: bs(y2, df=400) would need 2.6 GB" in finished.stderr


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]", "category"])
def test_single_precision_levels_are_named_as_they_were_written(dtype):
    data = PANEL.assign(rate=pd.Series(np.float32([0.05, 0.1, 0.2])[PANEL.state % 3]).astype(dtype))
    fit = mean_fit("y ~ x | C(rate, ref=0.1)", data, group=["rate", "g"])
    assert list(fit.params.index[2:]) == ["C(rate, ref=0.1)[T.0.05]", "C(rate, ref=0.1)[T.0.2]"]
    assert_allclose(fit.params.iloc[2:, 0], ols(data.y, data.state % 3 == 0, data.state % 3 == 2, data.x)[:2])
    assert fit.groups.get_level_values("rate").unique().tolist() == [0.05, 0.1, 0.2]


@warnings_matching(FEW_ROWS)
def test_an_order_holds_at_a_point_and_in_new_data():
    data = PANEL.assign(educ=pd.Categorical.from_codes(PANEL.index % 3, SCHOOLING, ordered=True))
    stage = textbook.first_stage("y ~ I(educ >= 'high')", data, group="g", quantiles=0.5)
    pd.testing.assert_frame_equal(stage.fitted(data.astype({"educ": str})), stage.fitted(data))
    pd.testing.assert_frame_equal(stage.to_frame(at={"educ": "college"}), stage.to_frame(at={"educ": "high"}))


def test_infinity_may_stand_for_never():
    data = PANEL.assign(first=np.where(PANEL.treat, 2002 + PANEL.state % 3, np.inf))
    expected = ols(data.y, data.year >= data["first"], data.x, two_way_dummies(data))[0]
    assert_allclose(estimates("y ~ x | I(year >= first)" + TWO_WAY, data).iloc[-1], expected)
    assert mean_fit("y ~ x | C(first)", data).params.index[-1] == "C(first)[T.inf]"
    with pytest.warns(gqr.SampleWarning, match="1,440 rows .*: first is not finite"):
        mean_fit("y ~ x | I(year - first)", data)


def test_a_term_that_handles_missing_values_keeps_the_rows():
    data = PANEL.assign(x=PANEL.x.mask(PANEL.index % 5 == 0), d=PANEL.d.mask(PANEL.g % 7 == 0).astype("Float64"))
    found = estimates("y ~ ifelse(is.na(x), 0, x) + is.na(x) | d.fillna(0) + is.na(d)", data)
    assert_allclose(found[1:], ols(data.y, data.x.fillna(0), data.x.isna(), data.d.fillna(0), data.d.isna())[:4])


def test_a_missing_value_that_a_term_does_not_handle_is_counted_under_its_column():
    data = PANEL.assign(x=PANEL.x.mask(PANEL.index < 10), girl=PANEL.index % 2)
    assert mean_fit("y ~ ifelse(girl, x, 0)", data).dropped["rows"].to_dict() == {"missing x": 5}
    assert mean_fit("y ~ x + I(is.na(x) * 0 + e)", data).dropped["rows"].to_dict() == {"missing x": 10}


@pytest.mark.parametrize(
    ("term", "centre"),
    [
        ("log(x - mean(x) + 1)", PANEL.groupby("g").x.transform("mean")),
        ("log(x - x.mean() + 1)", PANEL.x.mean()),
        ("log(center(x) + 1)", PANEL.x.mean()),
    ],
)
def test_a_term_is_computed_once(term, centre):
    kept = PANEL[PANEL.x - centre > -1]
    with pytest.warns(gqr.SampleWarning, match="not finite"):
        found = estimates(f"y ~ {term} + center(e) | d", PANEL)
    expected = ols(kept.y, np.log((PANEL.x - centre + 1)[kept.index]), kept.e - PANEL.e.mean(), kept.d)
    assert_allclose(found, np.roll(expected, 1))


@pytest.mark.parametrize(
    "term",
    ["x.diff()", "x.shift()", "np.cumsum(x)", "I(x - x.iloc[0])", "I(x * x.diff().mean())", "lag(x)"],
)
def test_a_term_that_depends_on_the_order_of_rows_is_refused(term):
    context = {"lag": lambda values: values.shift()}
    with pytest.raises(gqr.FormulaError, match="order of the rows"):
        mean_fit(f"y ~ {term}", PANEL[::-1], context=context)


def test_a_term_of_all_rows_in_any_order_is_allowed():
    assert_same_fit(mean_fit("y ~ x.rank()", PANEL[::-1]), mean_fit("y ~ r", PANEL.assign(r=PANEL.x.rank())))


@pytest.mark.parametrize("term", ["I(d > mean(d))", "I(d - mean(d))", "I((x - mean(x)) * d / mean(d))"])
@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_group_level_column_set_against_its_group_mean_is_refused(term, noise):
    with pytest.raises(gqr.FormulaError, match=r"center\(d\)"):
        mean_fit(f"y ~ x | c + {term}", PANEL.assign(d=PANEL.d * (1 + noise * PANEL.e)))


def test_a_constant_group_is_not_above_its_own_mean():
    data = PANEL.assign(x=PANEL.x.where(PANEL.g > 50, 0.1 * PANEL.g))
    above = (data.x > data.groupby("g").x.transform("mean")) & (data.g > 50)
    assert_same_fit(mean_fit("y ~ I(x > mean(x))", data), mean_fit("y ~ above", data.assign(above=above)))


@pytest.mark.parametrize("origin", [20200100, 20200100.5, 1_600_000_000, 1_600_000_000_000])
@pytest.mark.parametrize("formula", ["y ~ x | d + when", "y ~ x + when | d"])
@pytest.mark.parametrize("years_apart", [0, 10_000])
def test_a_date_like_number_varies_within_groups(origin, formula, years_apart):
    day = PANEL.index % 7 + (0 if origin % 1 else years_apart * (PANEL.year - 2000))
    found = estimates(formula, PANEL.assign(when=origin + day))["when"]
    # A group's mean is stored only to the spacing of doubles at the origin.
    assert_allclose(found, ols(PANEL.y, day, PANEL.x, PANEL.d)[0], rtol=1e-6, atol=0.01 * np.spacing(float(origin)))


@warnings_matching(FEW_ROWS)
def test_single_precision_noise_in_large_totals_is_no_variation():
    total = np.float32(1e8 * (3 + PANEL.d / 4))
    noisy = np.where(PANEL.girl, total, np.nextafter(total, np.float32(np.inf)))
    assert textbook.clp("y ~ x | total", PANEL.assign(total=noisy), group="g").n_groups == 144


@pytest.mark.parametrize("dressed", ["{}-", "{} CR", "({})", "{}E+00*"])
def test_numbers_in_a_ledgers_dress_are_not_categories(dressed):
    texts = (PANEL.d.round() - 1.5).map(lambda value: dressed.format(-value) if value < 0 else str(value))
    with pytest.raises(gqr.DataError, match="should hold numbers"):
        mean_fit("y ~ x | v", PANEL.assign(v=texts))
