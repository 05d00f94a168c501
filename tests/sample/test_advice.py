"""Keys among the regressors, and dates that are missing or text: the fit, or advice that works when it is followed."""

import calendar
import re

import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose
from terms import TWO_WAY, estimates, ols, panel, two_way_dummies

import gqr

PANEL = panel()


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")  # Four groups give no errors.
@pytest.mark.parametrize("terms", ["treat:post + fe(treat) + fe(post)", "treat*post"])
@pytest.mark.parametrize("coding", [{0: 0, 1: 1}, {0: False, 1: True}, {0: "No", 1: "Yes"}])
def test_keys_that_are_dummies_may_stand_bare(terms, coding):
    data = PANEL.assign(treat=PANEL.treat.map(coding))
    fit = textbook.md(f"y ~ 1 | {terms}", data, group=["treat", "post"], quantiles="mean")
    right = ols(PANEL.y, PANEL.treat * PANEL.post, PANEL.treat, PANEL.post)[0]
    assert_allclose(fit.params.filter(like=":", axis=0).to_numpy().ravel(), [right])


@pytest.mark.parametrize(
    ("term", "group", "advice"),
    [
        ("year", ["state", "year"], "Write fe(year) to absorb its effects, or C(year) for dummies, or I(year) for"),
        ("name", ["name", "year"], "Write fe(name) to absorb its effects, or C(name) for dummies."),
        ("treat:year", ["treat", "state", "year"], "or treat:C(year) for dummies, or I(treat*year) for"),
        ("state:year", ["state", "year"], "leave it out: group= does that. Otherwise write C(state):C(year)"),
    ],
)
def test_other_keys_are_refused_with_advice_for_their_case(term, group, advice):
    data = PANEL.assign(name="s" + PANEL.state.astype(str))
    with pytest.raises(gqr.FormulaError, match=re.escape(advice)):
        textbook.md(f"y ~ x | {term}", data, group=group, quantiles="mean")


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
@pytest.mark.parametrize("term", ["I(year >= first)", "I(rel >= 0)"])
def test_the_advice_for_a_missing_date_of_treatment_keeps_the_units(term):
    data = PANEL.assign(first=np.where(PANEL.treat, 2002 + PANEL.state % 3, np.nan)).eval("rel = year - first")
    with pytest.raises(gqr.DataError, match="never treated") as refusal:
        textbook.md(f"y ~ x | {term}" + TWO_WAY, data, group="g", cluster="state", quantiles="mean")
    remedy = re.search(r"ifelse.*\)", str(refusal.value))[0]
    right = ols(data.y, data.year >= data["first"], data.x, two_way_dummies(data))[0]
    assert_allclose(estimates(f"y ~ x | {remedy}" + TWO_WAY, data).filter(like="ifelse"), [right])


def with_text_dates(form):
    months = PANEL.year - 1993  # July to December
    return PANEL.assign(date=[form.format(month=m, name=calendar.month_abbr[m]) for m in months])


@pytest.mark.parametrize(
    ("form", "start"),
    [
        ("{month}/15/2020", "10/15/2020"),
        ("15.{month:02}.2020", "2020-10-01"),
        ("15{name}2020", "2020-10-01"),
        ("{name}-20", "Oct-20"),
        ("2020m{month}", "2020m10"),
        ("2020/{month:02}/15", "2020-10-01"),
    ],
)
def test_dates_as_text_are_not_compared_alphabetically(form, start):
    with pytest.raises(gqr.FormulaError, match="to_datetime"):
        estimates(f"y ~ x | I(date >= '{start}')", with_text_dates(form))


@pytest.mark.parametrize("form", ["2020-{month:02}", "2020-{month:02}-15", "2020-{month:02}-15 08:30"])
def test_dates_with_the_year_first_compare_as_text(form):
    found = estimates("y ~ x | I(date >= '2020-10')", with_text_dates(form)).filter(like="date")
    assert_allclose(found, [ols(PANEL.y, PANEL.post, PANEL.x)[0]])


@pytest.mark.parametrize("convert", [lambda days: days, lambda days: days.date, lambda days: days.to_period("M")])
def test_any_kind_of_date_compares_with_text_but_not_with_a_number(convert):
    data = PANEL.assign(date=convert(pd.DatetimeIndex(PANEL.year.astype(str))))
    found = estimates("y ~ x | I(date >= '2003-01-01')", data).filter(like="date")
    assert_allclose(found, [ols(PANEL.y, PANEL.post, PANEL.x)[0]])
    with pytest.raises(gqr.FormulaError, match="a date with a number"):
        estimates("y ~ x | I(date >= 2003)", data)


def test_a_spline_takes_one_knot_as_a_number():
    assert_allclose(*(estimates(f"y ~ bs(x, knots={knots}, degree=1)", PANEL) for knots in ("0", "[0]")))
