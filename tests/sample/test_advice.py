"""Keys among the regressors and missing dates of treatment: the fit, or advice that works when it is followed."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from terms import TWO_WAY, estimates, ols, panel, two_way_dummies

import gqr

PANEL = panel()


@pytest.mark.filterwarnings("ignore::gqr.GqrWarning")  # Four groups give no errors.
@pytest.mark.parametrize("terms", ["treat:post + fe(treat) + fe(post)", "treat*post"])
@pytest.mark.parametrize("coding", [{0: 0, 1: 1}, {0: False, 1: True}, {0: "No", 1: "Yes"}])
def test_keys_that_are_dummies_may_stand_bare(terms, coding):
    data = PANEL.assign(treat=PANEL.treat.map(coding))
    fit = gqr.md(f"y ~ 1 | {terms}", data, group=["treat", "post"], quantiles="mean")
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
        gqr.md(f"y ~ x | {term}", data, group=group, quantiles="mean")


@pytest.mark.filterwarnings("ignore::gqr.InferenceWarning")
@pytest.mark.parametrize(("term", "advice"), [("I(year >= first)", "never-treated.*Inf"), ("I(rel >= 0)", "be 0")])
def test_the_advice_for_a_missing_date_of_treatment_keeps_the_units(term, advice):
    data = PANEL.assign(first=np.where(PANEL.treat, 2002 + PANEL.state % 3, np.nan)).eval("rel = year - first")
    with pytest.warns(gqr.SampleWarning, match=advice) as caught:
        gqr.md(f"y ~ x | {term}" + TWO_WAY, data, group="g", cluster="state", quantiles="mean")
    remedy = re.search(r"ifelse.*\)", " ".join(str(w.message) for w in caught if w.category is gqr.SampleWarning))[0]
    right = ols(data.y, data.year >= data["first"], data.x, two_way_dummies(data))[0]
    assert_allclose(estimates(f"y ~ x | {remedy}" + TWO_WAY, data).filter(like="ifelse"), [right])
