"""Slips in the data or the call that would otherwise give a wrong number in silence."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gqr

MEDIAN = {"quantiles": 0.5, "bias_correction": False}


@pytest.fixture
def people():
    random = np.random.default_rng(0)
    g = np.arange(40).repeat(40)
    return pd.DataFrame(
        {"g": g, "d": g % 2, "sex": random.choice(["male", "female"], len(g)), "y": random.normal(size=len(g))}
    )


@pytest.mark.parametrize(
    "term", ['I(sex == "male")', 'I("male" != sex)', 'I(sex %in% c("male", "other"))', 'ifelse(sex == "male", 2, 0)']
)
def test_a_comparison_does_not_pass_over_a_lookalike(people, term):
    people.loc[3, "sex"] = "Male "
    for data in (people, people.astype({"sex": "category"}), dd.from_pandas(people, 2)):
        with pytest.raises(gqr.DataError, match=r"look-alike values 'male' and 'Male '.* list both after %in%"):
            gqr.md(f"y ~ {term} | d", data, group="g", **MEDIAN)


def test_both_remedies_for_a_lookalike_give_the_clean_fit(people):
    slipped = people.assign(sex=people.sex.mask((people.sex == "male") & (people.index % 3 == 0), "Male "))
    expected = gqr.md('y ~ I(sex == "male") | d', people, group="g", **MEDIAN).params
    listed = gqr.md('y ~ I(sex %in% c("male", "Male ")) | d', slipped, group="g", **MEDIAN)
    mended = slipped.assign(sex=slipped.sex.str.strip().str.lower())
    assert_allclose(listed.params, expected)
    assert_allclose(gqr.md('y ~ I(sex == "male") | d', mended, group="g", **MEDIAN).params, expected)
    gqr.md('y ~ I(sex == "female") | d', slipped, group="g", **MEDIAN)


def panel(firms, sweeps, in_order):
    """Half of the firms adopt a policy midway. They are the first half if `in_order`."""
    random = np.random.default_rng(0)
    firm, sweep, _ = np.indices((firms, sweeps, 3)).reshape(3, -1)
    rank = np.arange(firms) if in_order else random.permutation(firms)
    policy = 1 * ((rank[firm] < firms // 2) & (sweep >= sweeps // 2))
    return pd.DataFrame({"firm": firm, "sweep": sweep + 1, "policy": policy, "y": random.normal(size=len(firm))})


def cluster_count(rows, **options):
    return gqr.md("y ~ 1 | policy + fe(sweep) + fe(firm)", rows, **MEDIAN | options).n_clusters


@pytest.mark.parametrize(("firms", "sweeps", "in_order"), [(40, 6, False), (40, 12, True), (20, 60, False)])
def test_a_period_under_an_odd_name_is_not_taken_for_the_unit(firms, sweeps, in_order):
    rows = panel(firms, sweeps, in_order)
    with_one_key = rows.assign(cell=rows.firm * 100 + rows.sweep)
    for data, group in ((rows, ["sweep", "firm"]), (with_one_key, "cell")):
        with pytest.raises(gqr.OptionError, match='If sweep is the period, pass cluster="firm"'):
            cluster_count(data, group=group)
    assert cluster_count(rows, group=["sweep", "firm"], cluster="firm") == firms
    assert cluster_count(rows, group=["firm", "sweep"]) == firms


def test_a_regressor_that_does_not_persist_leaves_the_first_key_the_unit():
    rows = panel(40, 12, False)
    rows["policy"] = np.random.default_rng(1).normal(size=(40, 13))[rows.firm, rows.sweep]
    assert cluster_count(rows, group=["sweep", "firm"]) == 12


@pytest.mark.parametrize(("quantiles", "coded_rows"), [("mean", 1), (0.5, 30)])
def test_a_code_whose_rounding_would_swamp_other_groups_is_refused(people, quantiles, coded_rows):
    people["region"] = people.g // 20
    people.loc[: coded_rows - 1, "y"] = 1e20
    with pytest.raises(gqr.DataError, match=r"The group .*0.* rounding error would swamp"):
        gqr.md("y ~ 1 | C(region):d + fe(region)", people, group="g", quantiles=quantiles)
