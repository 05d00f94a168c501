import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import assert_same_fit

import gqr
from gqr.stage1.regressions import Regressions

OPTIONS = {"group": "g", "quantiles": [0.2, 0.7], "weights": "w", "min_df": 14}


@pytest.fixture
def stage(people):
    return gqr.first_stage("y ~ x + center(age)", people, **OPTIONS)


@pytest.mark.parametrize("method", [gqr.clp, gqr.md, gqr.chen])
@pytest.mark.parametrize("micro", ["x + center(age)", "center(age) + x"])
def test_a_second_specification_skips_the_first_stage(people, stage, method, micro, monkeypatch):
    formula = f"y ~ {micro} | c | d ~ z"
    expected = method(formula, people, **OPTIONS)
    monkeypatch.delattr(Regressions, "exact")
    assert_same_fit(method(formula, people.sample(frac=1, random_state=0), first_stage=stage), expected, rtol=1e-7)


def test_whole_groups_may_drop_out(people, stage):
    people["age_then"] = people.age - people.age.mean()
    people.loc[people.g < 20, "c"] = np.nan
    with pytest.warns(gqr.SampleWarning, match="Missing values remove 20 whole"):
        reused = gqr.md("y ~ x + center(age) | c", people, first_stage=stage)
    with pytest.warns(gqr.SampleWarning, match="Missing values remove 20 whole"):
        fresh = gqr.md("y ~ x + age_then | c", people, **OPTIONS)
    assert_same_fit(reused, fresh)


def swap(data, name):
    data.loc[[0, 1], name] = data.loc[[1, 0], name].to_numpy()
    return data


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.iloc[1:],
        lambda data: data.assign(y=data.y + 1e-5 * (data.index == 0)),
        lambda data: data.assign(x=np.where(data.g == 0, -data.x, data.x)),
        lambda data: data.assign(w=data.w + (data.index == 0)),
        lambda data: data.assign(g=data.g.replace(0, 999)),
        lambda data: swap(data, "y"),
    ],
)
def test_data_that_differ_are_refused(people, stage, change):
    with pytest.raises(gqr.DataError, match=r"1 group, such as g=(0|999)"):
        gqr.md("y ~ x + center(age) | c", change(people), first_stage=stage)


@pytest.mark.parametrize(
    ("micro", "options"),
    [
        ("x + center(age)", {"quantiles": 0.5}),
        ("x + center(age)", {"min_df": 1}),
        ("x + center(age)", {"weights": "gw"}),
        ("x + center(age)", {"group": "state"}),
        ("x", {}),
        ("x + center(age) + x2", {}),
    ],
)
def test_a_conflict_is_an_error(people, stage, micro, options):
    with pytest.raises(gqr.OptionError, match=r"first.stage"):
        gqr.md(f"y ~ {micro} | c", people, first_stage=stage, **options)


@pytest.mark.parametrize(
    "keys",
    [
        lambda g: g,
        lambda g: g.map("{:04d}".format),
        lambda g: pd.Timestamp("2000-01-01") + pd.to_timedelta(g, "D"),
        lambda g: pd.Timestamp("2000-01-01", tz="Europe/Paris") + pd.to_timedelta(g, "D"),
        lambda g: (pd.Timestamp("2000-01-01") + pd.to_timedelta(g, "D")).dt.to_period("D"),
    ],
)
def test_a_saved_first_stage_opens_whole(people, keys, tmp_path):
    people["g"] = keys(people.g)
    stage = gqr.first_stage("y ~ poly(age, 2) + bs(x, df=3) + C(female)", people, group="g")
    stage.save(tmp_path / "stage.gqr")
    for other in (gqr.FirstStage.load(tmp_path / "stage.gqr"), pickle.loads(pickle.dumps(stage))):
        pd.testing.assert_frame_equal(other.coefficients, stage.coefficients)
        pd.testing.assert_frame_equal(other.conf_int(at="mean"), stage.conf_int(at="mean"))
        pd.testing.assert_frame_equal(other.fitted(people[:50]), stage.fitted(people)[:50])
        formula = "y ~ poly(age, 2) + bs(x, df=3) + C(female) | d"
        assert_same_fit(gqr.md(formula, people, first_stage=other), gqr.md(formula, people, group="g"))
    assert [path.name for path in tmp_path.iterdir()] == ["stage.gqr"]


def test_a_file_of_format_version_1_opens():
    rows = pd.DataFrame(
        {
            "unit": np.repeat(["a", "b", "c"], 9),
            "x": np.tile(np.arange(9.0), 3),
            "kind": np.tile(["u", "v", "v"], 9),
            "w": np.arange(27) % 4 + 1,
        }
    )
    rows["y"] = (np.arange(27) ** 2 % 17) + rows.x
    fresh = gqr.first_stage("y ~ center(x) + kind", rows, group="unit", weights="w", quantiles=[0.3, 0.6])
    saved = gqr.FirstStage.load(Path(__file__).parents[1] / "data" / "first_stage_v1.gqr")
    pd.testing.assert_frame_equal(saved.conf_int(), fresh.conf_int())
    pd.testing.assert_frame_equal(saved.fitted(rows), fresh.fitted(rows))
    with pytest.warns(gqr.InferenceWarning, match="only 3 clusters"):
        assert gqr.md("y ~ center(x) + kind", rows, first_stage=saved).n_groups == 3


def test_a_damaged_or_newer_file_gets_a_clear_error(stage, tmp_path):
    path = tmp_path / "stage.gqr"
    stage.save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        contents = json.loads(archive.read("contents.json"))
    middle = len(whole) // 2
    for damaged in (
        b"",
        whole[:middle],
        whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :],
        pickle.dumps(1),
    ):
        path.write_bytes(damaged)
        with pytest.raises(gqr.FileError, match="damaged"):
            gqr.FirstStage.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("contents.json", json.dumps(contents | {"version": 99}))
    with pytest.raises(gqr.FileError, match="newer gqr"):
        gqr.FirstStage.load(path)


def test_a_failed_save_leaves_the_old_file(stage, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    (tmp_path / "stage.gqr").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(gqr.FileError, match="No space"):
        stage.save(tmp_path / "stage.gqr")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
