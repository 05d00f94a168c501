"""The default quantiles of an outcome with floors, heaps or few values."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from expected import warnings_matching
from numpy.testing import assert_allclose

import gqr

ALL = [0.1, 0.25, 0.5, 0.75, 0.9]


def people(size, shock=0.0, groups=100):
    random = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), size)
    x, noise = random.normal(size=(2, len(g)))
    y = noise + shock * random.normal(size=groups)[g]
    return pd.DataFrame({"g": g, "d": g % 2, "x": x, "female": 1 * (x > 0), "y": y})


def printed(fit):
    return fit.params.columns.tolist()


@pytest.mark.parametrize(("size", "kept"), [(15, ALL[3:]), (200, ALL[2:])])
@pytest.mark.parametrize("sign", [1, -1])
def test_those_on_a_floor_or_at_its_edge_are_left_out(size, kept, sign):
    """With 40% zeros, the median of 15 rows is zero in a fifth of the groups, and that of 200 rows in none."""
    rows = people(size).eval(f"y = {sign} * (y + 0.25) * (y > -0.25)")
    kept = kept if sign == 1 else ALL[: len(kept)]
    fit = gqr.md("y ~ x | d", rows, group="g")
    assert printed(fit) == kept
    assert_allclose(fit.std_errors, gqr.md("y ~ x | d", rows, group="g", quantiles=kept).std_errors)
    for text in (fit.summary(), gqr.table(fit)):
        assert "at which many groups are on a mass point" in " ".join(str(text).split())


def test_every_call_leaves_out_the_same():
    rows = people(25).eval("y = y * (y > 0)").eval("unit = g // 5").eval("t = g % 5")
    rows["start"] = np.where(rows.unit < 8, 3, np.inf)
    assert list(gqr.first_stage("y ~ x", rows, group="g").quantiles) == ALL[3:]
    assert printed(gqr.clp("y ~ x | d", dd.from_pandas(rows, 3), group="g")) == ALL[3:]
    assert printed(gqr.md("y ~ x | d", rows, group="g", slopes="common")) == ALL[3:]
    assert printed(gqr.did("y ~ 1", rows, unit="unit", time="t", adopted="start")) == ALL[3:]
    assert gqr.chen("y ~ 1 | d", rows, group="g").tidy()["quantile"].unique().tolist() == ALL[3:]


def test_a_fit_says_what_its_saved_first_stage_left_out(tmp_path):
    rows = people(25).eval("y = y * (y > 0)")
    gqr.first_stage("y ~ x", rows, group="g").save(tmp_path / "stage.gqr")
    reused = gqr.md("y ~ x | d", rows, first_stage=gqr.FirstStage.load(tmp_path / "stage.gqr"))
    assert str(reused.summary()) == str(gqr.md("y ~ x | d", rows, group="g").summary())


def test_named_quantiles_are_fitted_with_a_warning():
    rows = people(15).eval("y = (y + 0.25) * (y > -0.25)")
    with warnings_matching(r"Of 100 groups, the quantile 0.5 is 0 in \d+\. On such a mass point"):
        assert printed(gqr.md("y ~ 1 | d", rows, group="g", quantiles=[0.5, 0.9, "mean"])) == [0.5, 0.9, "mean"]


def test_a_top_code_that_differs_between_groups_is_found_and_so_is_a_floor_with_a_stray_value():
    rows = people(40)
    assert printed(gqr.md("y ~ 1 | d", rows.assign(y=np.minimum(rows.y, 0.6 + rows.g / 500)), group="g")) == ALL[:3]
    rows["y"] = rows.y.clip(-0.6).mask(rows.index == 0, -99)
    assert printed(gqr.md("y ~ 1 | d", rows, group="g")) == ALL[2:]


def test_a_heap_in_the_middle_takes_only_its_own_quantile():
    rows = people(100, shock=0.2)
    assert printed(gqr.md("y ~ 1 | d", rows.assign(y=rows.y - rows.y.clip(-0.2, 0.2)), group="g")) == ALL[:2] + ALL[3:]


def test_groups_that_lie_deep_in_a_floor_leave_large_groups_their_quantiles():
    rows = people(200)
    assert printed(gqr.md("y ~ 1 | d", rows.assign(y=np.exp(rows.y) * (rows.g >= 15)), group="g")) == ALL


@pytest.mark.parametrize(("size", "shock", "step"), [(12, 0.3, 0.25), (300, 0.1, 0.05), (60, 0.8, 1)])
def test_rounding_costs_no_quantile_while_the_groups_spread_over_several_values(size, shock, step):
    rows = people(size, shock)
    assert printed(gqr.md("y ~ 1 | d", rows.assign(y=(rows.y / step).round()), group="g")) == ALL


@pytest.mark.parametrize("on_dask", [False, True])
def test_with_none_left_the_fit_is_refused_and_each_remedy_works(on_dask):
    """The dummy moves the mean fitted value with the group's share of women, so the fits do not tie."""
    rows = people(150)
    rows["y"] = np.round(rows.y + 0.8 * rows.female)
    data = dd.from_pandas(rows, 2) if on_dask else rows
    with pytest.raises(gqr.IdentificationError, match=r'Every default quantile .* below="all", .* quantiles="mean"'):
        gqr.md("y ~ female | d", data, group="g")
    gqr.md("y ~ female | d", data, group="g", below=[0, 1])
    gqr.md("y ~ female | d", data, group="g", quantiles="mean")
    with warnings_matching("On such a mass point"):
        gqr.md("y ~ female | d", data, group="g", quantiles=0.5)


def test_weights_decide_where_a_floor_ends():
    rows = people(200).eval("y = (y + 1) * (y > -1)")
    rows["w"] = np.where(rows.y == 0, 3.1, 1) * (1 + rows.x.abs())
    assert printed(gqr.md("y ~ 1 | d", rows, group="g")) == ALL[1:]
    assert printed(gqr.md("y ~ 1 | d", rows, group="g", weights="w")) == ALL[2:]


@pytest.mark.parametrize(("floor", "kept"), [(-3, ALL[2:]), (-5, ALL[1:])])
def test_a_table_of_counts_leaves_out_what_its_rows_do(floor, kept):
    rows = people(300, shock=0.4)
    rows["y"] = (4 * rows.y).round().clip(floor)
    table = rows.groupby(["g", "d", "y"]).size().reset_index(name="n")
    assert printed(gqr.md("y ~ 1 | d", rows, group="g")) == kept
    for data in (table, dd.from_pandas(table, 2)):
        assert printed(gqr.md("y ~ 1 | d", data, group="g", weights="n")) == kept
