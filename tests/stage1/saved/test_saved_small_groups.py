"""A FirstStage with common slopes or the correction: its methods, its file, and its reuse."""

import json
import pickle
import zipfile
from pathlib import Path

import common_slopes_oracles as oracles
import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose

import gqr

BOTH = {"group": "g", "slopes": "common", "bias_correction": True, "weights": "w"}
VERSION_2 = Path(__file__).parents[2] / "data/first_stage_v2.gqr"
# Its terms fill every field of the term state.
FIXTURE_FORMULA = (
    'y ~ center(x) + I((x - x.mean())^2) + I(v - mean(v)) + I(female == 1) + I(grade > "low") + age'
    ' + i(shift, grade, ref="day")'
)


def rows_of_the_fixture():
    """Simulated without a random generator, whose stream a later numpy may change."""
    row = np.arange(600)
    data = pd.DataFrame({"g": row // 15, "x": np.sin(row**1.5), "v": np.cos(row**1.7), "w": 1.0 + row % 4})
    data["d"] = np.cos(data.g)
    data["y"] = data.x + (row % 3 == 0) + data.d + np.sin(row**2.0)
    data["female"] = pd.Categorical(np.where(row % 3 == 0, "yes", "no"))
    data["grade"] = pd.Categorical(np.where(row % 7 < 3, "low", "high"), ["low", "high"], ordered=True)
    data["shift"] = np.where(row % 11 < 5, "day", "night")
    data["age"] = (20 + row % 13).astype(str)
    data.attrs["value_labels"] = {"female": {0: "no", 1: "yes"}}
    return data


def test_every_group_has_every_coefficient_and_fitted_value(small_groups):
    small_groups.loc[small_groups.g < 10, "female"] = 1
    stage = textbook.first_stage("y ~ x + female", small_groups, group="g", slopes="common", quantiles=0.3, weights="w")
    y, z, group, w = (
        small_groups.y.to_numpy(),
        small_groups[["x", "female"]].to_numpy(),
        small_groups.g.to_numpy(),
        small_groups.w.to_numpy(),
    )
    slopes = oracles.highs_slopes(y, z, group, w, 0.3)
    intercepts = oracles.intercepts(y - z @ slopes, group, w, 0.3)
    assert_allclose(stage.coefficients, np.column_stack([intercepts, np.tile(slopes, (120, 1))]))
    assert_allclose(stage.to_frame(at={"x": 1, "female": 0})["q0.3"], intercepts + slopes[0])
    assert_allclose(stage.fitted(small_groups.assign(female=0))[0.3], intercepts[group] + slopes[0] * small_groups.x)
    assert len(stage.plot()) == 2

    by_year = textbook.first_stage(
        "y ~ x + female", small_groups, group=["year", "state"], slopes="common", quantiles=0.3, weights="w"
    )
    assert_allclose(by_year.change("year")["q0.3"], intercepts[30:] - intercepts[:-30])


def test_what_needs_a_groups_own_regression_is_refused(small_groups):
    stage = textbook.first_stage("y ~ x", small_groups, **BOTH)
    assert (stage.slopes, stage.bias_correction) == ("common", True)
    assert repr(stage).startswith("First stage (common slopes, bias-corrected)")
    with pytest.raises(gqr.NotApplicableError, match="the same in every group"):
        stage.to_frame(effect="x")
    with pytest.raises(gqr.NotApplicableError, match="own regression"):
        stage.conf_int()


@pytest.mark.parametrize(
    ("micro", "reordered", "options"),
    [
        ("x + x2 + female", "female + x2 + x", BOTH),
        ("x + x2", "x + x2", {"group": "g", "slopes": "common", "quantiles": "mean"}),
        ("1", "1", {"group": "g", "bias_correction": True}),
    ],
)
def test_a_saved_stage_gives_the_same_fits_and_errors(small_groups, tmp_path, micro, reordered, options):
    textbook.first_stage(f"y ~ {micro}", small_groups, **options).save(tmp_path / "stage.gqr")
    stage = pickle.loads(pickle.dumps(gqr.FirstStage.load(tmp_path / "stage.gqr")))
    formula = f"y ~ {reordered} | c | d ~ z"
    quantiles = {"quantiles": options.get("quantiles", [0.25, 0.9])}
    reused = textbook.compare(formula, small_groups.sample(frac=1, random_state=0), first_stage=stage, **quantiles)
    for name, fit in textbook.compare(formula, small_groups, **options | quantiles).items():
        pd.testing.assert_frame_equal(reused[name].tidy(), fit.tidy(), rtol=1e-6)


def test_conflicts_subsets_and_other_micro_terms_are_refused(small_groups):
    stage = textbook.first_stage("y ~ x + x2", small_groups, **BOTH)
    for option in ({"slopes": "own"}, {"bias_correction": False}):
        with pytest.raises(gqr.OptionError, match=f"{next(iter(option))}= conflicts"):
            textbook.md("y ~ x + x2 | c", small_groups, first_stage=stage, **option)
    with pytest.raises(gqr.OptionError, match="has the micro terms x2"):
        textbook.md("y ~ x | c", small_groups, first_stage=stage)
    slipped = small_groups.assign(c=small_groups.c + (small_groups.index == 0))
    for data in (small_groups[small_groups.g > 0], slipped):
        with pytest.raises(gqr.DataError, match="rest on 120 groups, and this fit would use 119"):
            textbook.clp("y ~ x + x2 | c", data, first_stage=stage)


def contents_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("contents.json"))


def test_every_new_file_has_version_3_and_the_fields_of_its_fixture(small_groups, tmp_path):
    """A new field, in the term state too, makes a new version once this one is released."""
    textbook.first_stage("y ~ 1", small_groups, group="g").save(tmp_path / "stage.gqr")
    new, fixture = contents_of(tmp_path / "stage.gqr"), contents_of(VERSION_2)
    assert new["version"] == 3
    assert new.keys() == {*fixture, "thresholds", "counts", "omissions"}
    assert new["recipe"].keys() == fixture["recipe"].keys()
    # The order of levels is noted only for a refit, which is never saved.
    assert [name for name, learnt in fixture["recipe"].items() if not learnt["pairs"]] == ["level_order"]


def test_the_fixture_of_version_2_opens_whole():
    data = rows_of_the_fixture()
    stage = gqr.FirstStage.load(VERSION_2)
    fresh = textbook.first_stage(FIXTURE_FORMULA, data, quantiles=[0.25, 0.6, "mean"], **BOTH)
    assert repr(stage) == repr(fresh)
    pd.testing.assert_frame_equal(stage.coefficients, fresh.coefficients, rtol=1e-8)
    pd.testing.assert_frame_equal(stage.fitted(data), fresh.fitted(data), rtol=1e-8)
    at = {"x": 0.5, "female": 1, "grade": "low", "shift": "day", "age": 25}
    pd.testing.assert_frame_equal(stage.to_frame(at=at), fresh.to_frame(at=at), rtol=1e-8)
    reused, refitted = (textbook.md(f"{FIXTURE_FORMULA} | d", data, first_stage=each) for each in (stage, fresh))
    pd.testing.assert_frame_equal(reused.tidy(), refitted.tidy(), rtol=1e-6)
