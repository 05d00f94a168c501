"""Without cluster=, a panel is clustered by its unit. The data are simulated."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import gqr
from gqr.cli import main
from gqr.fitting.panel_unit import is_period

PANEL = "y ~ 1 | d + fe(state) + fe(year)"
OPTIONS = {"quantiles": 0.5, "small_sample": True, "bias_correction": False}


def errors(formula, data, fit=gqr.md, **options):
    return fit(formula, data, **OPTIONS | options).std_errors.loc["d"].to_numpy()


@pytest.mark.parametrize(
    ("formula", "group", "unit"),
    [
        (PANEL, ["year", "state"], "state"),
        ("y ~ 1 | d", ["state", "year"], "state"),
        ("y ~ 1 | d + fe(year) + fe(state)", "g", "state"),
        ("y ~ 1 | d", ["region", "g"], "g"),  # Four regions are too few.
        ("y ~ 1 | d + fe(state)", "g", "g"),
        ("y ~ 1 | d + fe(region) + fe(year)", "g", "g"),
    ],
)
@pytest.mark.parametrize("fit", [gqr.md, gqr.clp])
def test_the_unit_is_the_cluster(people, formula, group, unit, fit):
    assert errors(formula, people, fit, group=group) == pytest.approx(
        errors(formula, people, fit, group=group, cluster=unit)
    )


def test_the_summary_and_the_note_name_the_cluster(people):
    fit = gqr.md(PANEL, people, group=["year", "state"], **OPTIONS)
    assert "state (30)" in fit.summary()
    assert "clustered by state." in " ".join(gqr.table(fit).to_text().split())


def test_a_colon_clusters_by_each_pair(people):
    people["region"] = people.state % 10
    people["pair"] = 10 * people.year + people.region
    for cluster, same in [("state:year", "g"), ("year:region", "pair"), (["year:region", "state"], ["pair", "state"])]:
        both = [errors("y ~ 1 | d", people, group=["state", "year"], cluster=one) for one in (cluster, same)]
        assert both[0] == pytest.approx(both[1])


def test_a_column_with_a_colon_is_one_column(people):
    renamed = people.assign(**{"state:year": people.state})
    assert errors("y ~ 1 | d", renamed, group="g", cluster="state:year") == pytest.approx(
        errors("y ~ 1 | d", people, group="g", cluster="state")
    )
    with pytest.raises(gqr.GqrError, match="yaer"):
        errors("y ~ 1 | d", people, group="g", cluster="state:yaer")


def test_dask_a_second_stage_and_the_command_line_choose_alike(people, tmp_path, capsys):
    group = ["year", "state"]
    right = errors(PANEL, people, gqr.clp, group=group, cluster="state")
    assert errors(PANEL, dd.from_pandas(people, npartitions=2), gqr.clp, group=group) == pytest.approx(right)
    medians = gqr.first_stage("y ~ 1", people, group=group, quantiles=0.5, bias_correction=False).to_frame()
    medians = medians.merge(people[[*group, "d"]].drop_duplicates())
    second = gqr.second_stage("~ d + fe(year) + fe(state)", medians, small_sample=True)
    assert second.std_errors.loc["d"].to_numpy() == pytest.approx(right)

    people[[*group, "d", "y"]].to_csv(path := tmp_path / "people.csv", index=False)
    for flags, words in [([], "state (30)"), (["--cluster", "state:year"], "the groups (120)")]:
        main(["fit", PANEL, str(path), "--group", "year:state", "--quantiles", "0.5", *flags])
        assert words in capsys.readouterr().out


def test_a_shock_to_a_school_is_not_counted_once_for_each_grade():
    school, grade = np.divmod(np.arange(240).repeat(5), 4)
    shocks = np.random.default_rng(0).normal(size=60)
    rows = pd.DataFrame({"school": school, "grade": grade, "d": school % 2, "y": shocks[school] + 0.01 * grade})
    welch = np.sqrt((shocks[::2].var(ddof=1) + shocks[1::2].var(ddof=1)) / 30)
    assert errors("y ~ 1 | d", rows, group=["grade", "school"]) == pytest.approx(welch, rel=0.02)


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("a", [1999.0, 2000.0], True),
        ("a", ["1999", "2000"], True),
        ("a", [199912, 200001], True),
        ("a", [19994, 20001], True),
        ("a", ["2004Q1", "2004Q2"], True),
        ("a", ["2004-01-31", "2004-02-29"], True),
        ("a", pd.date_range("2004-01-01", periods=2), True),
        ("a", pd.period_range("2004-01", periods=2, freq="M"), True),
        ("survey_wave", [1, 2], True),
        ("t", [1, 2], True),
        ("ym", [600, 601], True),
        ("county", [20001, 20003, 20005], False),
        ("candidate", [1, 2], False),
        ("school", [1999, 2000, 3001], False),
    ],
)
def test_periods_are_told_from_units(name, values, expected):
    assert is_period(name, pd.Index(values)) is expected


@pytest.mark.parametrize(
    ("terms", "group", "unit"),
    [
        ("d", ["age", "state"], "state"),
        ("d + C(age)", ["age", "state"], "state"),
        ("d", ["county", "state"], "state"),
        ("d", ["division", "state", "age"], "division"),
        ("d + I(d * age)", ["time_id", "state"], "state"),
    ],
)
@pytest.mark.filterwarnings("ignore:With only 10 clusters")
def test_clusters_do_not_cut_across_the_key_that_assigns_the_treatment(terms, group, unit):
    random = np.random.default_rng(0)
    state, age = np.divmod(np.arange(180).repeat(4), 6)
    rows = pd.DataFrame({"state": state, "age": age, "time_id": age, "county": 6 * state + age, "division": state // 3})
    rows = rows.assign(d=state % 2, y=random.normal(size=30)[state] + 0.1 * random.normal(size=720))
    formula = f"y ~ 1 | {terms}"
    assert errors(formula, rows, group=group) == pytest.approx(errors(formula, rows, group=group, cluster=unit))


@pytest.mark.parametrize("effects", ["C(year) + C(state)", "C(state) + fe(year)", "fe(state) + C(year)"])
def test_a_panel_with_dummies_is_clustered_as_one_with_absorbed_effects(people, effects):
    dummies, absorbed = (
        gqr.md(formula, people, group="g", quantiles=0.5) for formula in (f"y ~ 1 | d + {effects}", PANEL)
    )
    assert "state (30)" in dummies.summary()
    assert errors(f"y ~ 1 | d + {effects}", people, group="g") == pytest.approx(
        errors(f"y ~ 1 | d + {effects}", people, group="g", cluster="state")
    )
    assert dummies.std_errors.loc["d"].to_numpy() == pytest.approx(absorbed.std_errors.loc["d"].to_numpy())


def test_dummies_are_found_on_dask_and_in_a_second_stage(people):
    dummies = "d + C(state) + C(year)"
    on_dask = gqr.clp(f"y ~ 1 | {dummies}", dd.from_pandas(people, npartitions=2), group="g", **OPTIONS)
    means = people.groupby(["state", "year"], as_index=False)[["d", "y"]].mean()
    assert on_dask.n_clusters == gqr.second_stage(f"~ {dummies}", means, outcomes={0.5: "y"}).n_clusters == 30


def test_the_arms_of_a_treatment_are_no_units(people):
    fit = gqr.md("y ~ 1 | d + C(arm) + C(year)", people.assign(arm=people.state % 6), group="g", **OPTIONS)
    assert fit.n_clusters == 120
