"""What the default options choose, in memory, on Dask and with a saved stage."""

from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from conftest import simulate
from numpy.testing import assert_allclose
from oracles import assert_same_fit

import gqr

DATA = Path(__file__).parents[2] / "data"
FORMULA = "y ~ x + female | c + d"
CORRECTED, LARGE = "First stage: bias-corrected", "not bias-corrected, since the groups are large"


@pytest.fixture
def rows():
    data = simulate(sizes=(12, 30))
    return data.assign(female=data.female.where(data.g >= 60, 0))  # Some partitions lack the column.


def words(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("micro", "groups", "size", "said"),
    [
        ("1", 60, 49, CORRECTED),
        ("1", 60, 50, LARGE),
        ("x", 40, 99, CORRECTED),
        ("x", 40, 100, LARGE),
        ("x", 60, 119, CORRECTED),
        ("x", 60, 120, LARGE),
    ],
)
def test_large_groups_are_left_as_the_papers_fit_them(micro, groups, size, said):
    data, formula = simulate(groups=groups, sizes=(size, size + 1)), f"y ~ {micro} | c"
    fit = gqr.md(formula, data, group="g")
    assert said in words(fit)
    assert_same_fit(fit, gqr.md(formula, data, group="g", bias_correction=said == CORRECTED))


@pytest.mark.parametrize(("size", "kept"), [(3, [0.5]), (9, [0.25, 0.5, 0.75]), (10, [0.1, 0.25, 0.5, 0.75, 0.9])])
def test_the_default_quantiles_are_those_that_the_median_group_reaches(size, kept):
    data = simulate(sizes=(size, size + 1))
    fit, stage = gqr.md("y ~ x | c", data, group="g"), gqr.first_stage("y ~ x", data, group="g")
    assert list(fit.params) == list(stage.quantiles) == kept
    assert (f"since the median group has {size} rows" in words(fit)) == (size < 10)
    assert_same_fit(fit, gqr.md("y ~ x | c", data, first_stage=stage))
    assert len(stage.conf_int()) == 120 * len(kept)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ 1 | c + d"])
@pytest.mark.filterwarnings("ignore:Of .* groups, the quantile")
def test_dask_gives_the_same_fit(rows, formula):
    rows["y"] = rows.y.clip(lower=rows.y.quantile(0.3))
    options = {"group": "g", "weights": "w", "quantiles": [0.25, 0.8, "mean"]}
    frame = dd.from_delayed([dd.from_pandas(part, 1).to_delayed()[0] for _, part in rows.groupby(rows.g // 40)])
    assert_same_fit(gqr.md(formula, frame, whole_groups=True, **options), gqr.md(formula, rows, **options))


def test_dask_decides_on_all_partitions_together():
    data = simulate(groups=60, sizes=(105, 115))  # A partition's groups alone would count as large.
    fit = gqr.clp("y ~ x | c", dd.from_pandas(data, 3), group="g")
    assert CORRECTED in words(fit)
    assert_same_fit(fit, gqr.clp("y ~ x | c", data, group="g"))


def test_the_mean_is_not_corrected(rows):
    plain = gqr.md(FORMULA, rows, group="g", quantiles="mean", bias_correction=False)
    alone, beside = (gqr.md(FORMULA, rows, group="g", quantiles=wanted) for wanted in ("mean", [0.8, "mean"]))
    assert_same_fit(alone, plain)
    assert "corrected" not in words(alone)
    assert_allclose(beside.std_errors["mean"], plain.std_errors["mean"])


def test_a_saved_stage_gives_what_a_fresh_one_would(rows, tmp_path):
    options = {"group": "g", "quantiles": [0.25, 0.8, "mean"]}
    gqr.first_stage("y ~ x + x2 + female", rows, **options).save(tmp_path / "stage.gqr")
    stage = gqr.FirstStage.load(tmp_path / "stage.gqr")
    assert stage.bias_correction
    formula = "y ~ female + x2 + x | c + d"
    for data in (rows, rows[rows.g >= 30]):
        fresh = gqr.md(formula, data, group="g", quantiles=[0.8, "mean"])
        for frame in (data, dd.from_pandas(data, 2)):
            assert_same_fit(gqr.md(formula, frame, first_stage=stage, quantiles=[0.8, "mean"]), fresh)
    with pytest.raises(gqr.OptionError, match="conflicts"):
        gqr.md(formula, rows, first_stage=stage, bias_correction=False)


def rows_of_version_3():
    """Simulated without a random generator, whose stream a later numpy may change."""
    row = np.arange(600)
    data = pd.DataFrame({"g": row // 15, "x": np.sin(row**1.5), "v": np.cos(row**1.7), "d": np.cos(row // 15)})
    return data.assign(y=data.x + data.d + (2 + data.v) * np.sin(row**2.0))


def test_the_fixture_of_version_3_opens_whole():
    data, stage = rows_of_version_3(), gqr.FirstStage.load(DATA / "first_stage_v3.gqr")
    fresh = gqr.first_stage("y ~ x + v", data, group="g", quantiles=[0.25, 0.6, "mean"])
    pd.testing.assert_frame_equal(stage.conf_int(), fresh.conf_int(), rtol=1e-6)
    assert_same_fit(*(gqr.md("y ~ x + v | d", data, first_stage=each) for each in (stage, fresh)), rtol=1e-6)


def test_a_plain_stage_stays_plain(rows):
    stage = gqr.first_stage("y ~ 1", rows, group="g", bias_correction=False)
    assert_same_fit(
        gqr.md("y ~ 1 | d", rows, first_stage=stage), gqr.md("y ~ 1 | d", rows, group="g", bias_correction=False)
    )


def test_chen_with_a_bandwidth_for_its_first_stage_is_smoothed_beside_corrected_fits():
    data = simulate(sizes=(30, 40))
    options = {"group": "g", "quantiles": 0.8, "small_sample": True}
    fits = gqr.compare("y ~ x | d", data, methods=["clp", "chen"], bandwidth=(0.3, 0.2), **options)
    assert_same_fit(fits["chen"], gqr.chen("y ~ x | d", data, bandwidth=(0.3, 0.2), bias_correction=False, **options))
    assert_same_fit(fits["clp"], gqr.clp("y ~ x | d", data, bias_correction=True, **options))


def test_the_variances_that_weight_small_groups_are_pooled(rows):
    efficient, within = (gqr.md("y ~ x | d", rows, group="g", model=own) for own in ("within_efficient", "within"))
    assert_allclose(efficient.params, within.params, rtol=1e-8)
    assert "are pooled" in " ".join(efficient.summary().split())


def test_the_population_is_corrected_whichever_quantiles_the_fit_had(rows):
    fits = (gqr.md(FORMULA, rows, group="g", quantiles=quantiles) for quantiles in (0.5, "mean"))
    at_median, at_mean = (gqr.population(fit, rows, before={"d": 0}) for fit in fits)
    assert_allclose(at_median.statistics.params, at_mean.statistics.params)
