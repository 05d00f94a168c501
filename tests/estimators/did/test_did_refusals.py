"""What gqr.did refuses or warns of, and that the remedies which it names work."""

import re

import numpy as np
import pandas as pd
import pytest
import textbook
from did_oracles import DATING, roll_out
from oracles import assert_same_fit

import gqr

PEOPLE = roll_out(seen=1)


def did(formula="y ~ 1", data=PEOPLE, **options):
    return textbook.did(formula, data, **DATING | {"quantiles": 0.3} | options)


@pytest.mark.parametrize("treatment", [PEOPLE.d, PEOPLE.d == 1, PEOPLE.d.map({0: "no", 1: "yes"})])
def test_a_treatment_passed_as_the_date_gets_the_line_that_makes_the_date(treatment):
    data = PEOPLE.assign(law=treatment)
    with pytest.raises(gqr.DataError, match="takes the date on which") as refusal:
        did(data=data, adopted="law")
    exec(re.search(r"make the date with (.*), and pass", str(refusal.value))[1], {"data": data})
    assert_same_fit(did(data=data, adopted="first"), did())


@pytest.mark.parametrize(
    ("adopted", "message"),
    [
        (PEOPLE.adopted.where(PEOPLE.d == 1), "varies within unit=0"),
        (PEOPLE.adopted.where(PEOPLE.x > 0), "varies within the group unit=0, year=2000"),
        (1999, "no untreated groups"),
        (2003, "No treated group has untreated groups to compare with"),
        (2050, "No group is treated"),
        (np.nan, "No unit is ever treated"),
        (pd.Timestamp("2003-01-01"), "holds dates and 'year' numbers"),
        ("soon", "should hold numbers, dates or pandas periods"),
    ],
)
def test_dates_that_cannot_be_used(adopted, message):
    with pytest.raises(gqr.GqrError, match=message):
        did(data=PEOPLE.assign(adopted=adopted))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1 | fe(region:year)", {"method": "never"}, r"cannot control for fe\(region:year\)"),
        ("y ~ 1 | fe(unit[year])", {"method": "never"}, "cannot control for fe"),
        ("y ~ 1", {"method": "never", "leads": 1}, "takes no leads"),
        ("y ~ 1", {"method": "never", "cluster": "year"}, "a cluster must hold whole units"),
        ("y ~ 1", {"method": "never", "data": PEOPLE.dropna()}, "every unit adopts"),
        ("y ~ 1", {"leads": 5}, "leads=5 is too many"),
        ("y ~ 1 | d", {}, "no control may stand for the treatment"),
        ("y ~ x * d", {}, "gqr.did supplies the treatment itself"),
        ("y ~ 1 | I(year - adopted)", {}, "is the adoption date"),
        ("y ~ 1 | 1 | income ~ gw", {}, "takes no instruments"),
        ("y ~ 1", {"time": "unit"}, "three different columns"),
        ("y ~ 1", {"data": PEOPLE.drop_duplicates(["unit", "year"])}, "needs several rows in each"),
    ],
)
def test_models_that_cannot_be_fitted(formula, options, message):
    with pytest.raises(gqr.GqrError, match=message):
        did(formula, **options)


def test_a_first_stage_of_other_groups():
    with pytest.raises(gqr.OptionError, match=r"Fit it with group=\['unit', 'year'\]"):
        did(first_stage=textbook.first_stage("y ~ 1", PEOPLE, group="unit", quantiles=0.3))


def test_methods_that_do_not_apply():
    fit = did(cluster="state")
    with pytest.raises(gqr.NotApplicableError, match="one regression"):
        fit.wild_bootstrap("ATT")
    with pytest.raises(gqr.NotApplicableError, match="pass leads="):
        fit.pretrend_test()
    with pytest.raises(gqr.NotApplicableError, match="Pass unit='unit'"):
        fit.permutation_test("ATT")
    with pytest.raises(gqr.NotApplicableError, match=r"for a fit of gqr\.did"):
        textbook.clp("y ~ 1 | d", PEOPLE, group=["unit", "year"]).aggregate("event")


def as_dates(years, day="01-01"):
    return pd.to_datetime(years.astype("Int64").astype("string") + f"-{day}")


def test_a_date_before_the_first_period_is_not_taken_for_a_code():
    data = PEOPLE.assign(adopted=PEOPLE.adopted.mask(PEOPLE.unit == 0, 1990))
    with pytest.warns(gqr.GqrWarning) as caught:
        did(data=data.assign(year=as_dates(data.year), adopted=as_dates(data.adopted)))
    assert [warning.category for warning in caught] == [gqr.SampleWarning]
