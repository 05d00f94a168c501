import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import textbook
from conftest import simulate
from expected import FEW_ROWS, warnings_matching
from oracles import assert_same_fit

import gqr
from gqr.stage1.regressions import Regressions

OPTIONS = {"group": "g", "quantiles": [0.2, 0.7], "weights": "w", "min_df": 14}


@pytest.fixture
def stage(people):
    return textbook.first_stage("y ~ x + center(age)", people, **OPTIONS)


@pytest.mark.parametrize("method", [textbook.clp, textbook.md, textbook.chen])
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
        reused = textbook.md("y ~ x + center(age) | c", people, first_stage=stage)
    with pytest.warns(gqr.SampleWarning, match="Missing values remove 20 whole"):
        fresh = textbook.md("y ~ x + age_then | c", people, **OPTIONS)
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
        textbook.md("y ~ x + center(age) | c", change(people), first_stage=stage)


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
        textbook.md(f"y ~ {micro} | c", people, first_stage=stage, **options)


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
@warnings_matching(FEW_ROWS)
def test_a_saved_first_stage_opens_whole(people, keys, tmp_path):
    people["g"] = keys(people.g)
    stage = textbook.first_stage("y ~ poly(age, 2) + bs(x, df=3) + C(female)", people, group="g")
    stage.save(tmp_path / "stage.gqr")
    for other in (gqr.FirstStage.load(tmp_path / "stage.gqr"), pickle.loads(pickle.dumps(stage))):
        pd.testing.assert_frame_equal(other.coefficients, stage.coefficients)
        pd.testing.assert_frame_equal(other.conf_int(at="mean"), stage.conf_int(at="mean"))
        pd.testing.assert_frame_equal(other.fitted(people[:50]), stage.fitted(people)[:50])
        formula = "y ~ poly(age, 2) + bs(x, df=3) + C(female) | d"
        assert_same_fit(textbook.md(formula, people, first_stage=other), textbook.md(formula, people, group="g"))
    assert [path.name for path in tmp_path.iterdir()] == ["stage.gqr"]


@warnings_matching(FEW_ROWS)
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
    fresh = textbook.first_stage("y ~ center(x) + kind", rows, group="unit", weights="w", quantiles=[0.3, 0.6])
    saved = gqr.FirstStage.load(Path(__file__).parents[2] / "data" / "first_stage_v1.gqr")
    pd.testing.assert_frame_equal(saved.conf_int(), fresh.conf_int())
    pd.testing.assert_frame_equal(saved.fitted(rows), fresh.fitted(rows))
    with pytest.warns(gqr.InferenceWarning, match="only 3 clusters"):
        assert textbook.md("y ~ center(x) + kind", rows, first_stage=saved).n_groups == 3


def test_a_damaged_or_newer_file_gets_a_clear_error(stage, tmp_path):
    path = tmp_path / "stage.gqr"
    stage.save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        contents = json.loads(archive.read("contents.json"))
        fits = archive.getinfo("fits.npy")
    middle = fits.header_offset + fits.file_size // 2  # Within numbers: a zip's headers have bytes that nothing reads.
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


@pytest.fixture
def kinds():
    """Only the first 60 groups have the kind "a", and only the last 60 the kind "d"."""
    people = simulate(sizes=(90, 110))
    offset = (people.g >= 60).astype(int)
    return people.assign(kind=np.array(list("abcd"))[people.index % 3 + offset])


@pytest.mark.parametrize("micro", ["x + kind", "x * kind", "C(kind) + x", "i(kind, x)"])
@pytest.mark.parametrize("half", ["g < 60", "g >= 60"])
def test_groups_that_lack_a_level_get_what_a_fresh_first_stage_gives(kinds, micro, half, monkeypatch):
    options = {"group": "g", "quantiles": [0.37, 0.61], "weights": "w"}
    stage = textbook.first_stage(f"y ~ {micro}", kinds, **options)
    calls = [(textbook.clp, f"y ~ {micro} | d"), (textbook.md, f"y ~ {micro} | c | d ~ z + x2")]
    expected = [method(formula, kinds.query(half), **options) for method, formula in calls]
    monkeypatch.delattr(Regressions, "exact")
    for (method, formula), fresh in zip(calls, expected, strict=True):
        reused = method(formula, kinds.query(half), first_stage=stage)
        assert reused.params.index.equals(fresh.params.index)
        assert_same_fit(reused, fresh, rtol=1e-7)


def test_reuse_keeps_the_saved_order_of_levels(kinds):
    declared = kinds.astype({"kind": pd.CategoricalDtype(list("cbad"))})
    stage = textbook.first_stage("y ~ kind", declared, group="g", quantiles=0.5)
    assert_same_fit(
        textbook.md("y ~ kind | d", kinds, first_stage=stage), textbook.md("y ~ kind | d", declared, first_stage=stage)
    )


@pytest.mark.parametrize(
    ("saved", "written"), [("x * x2", "x2 * x"), ("x + I(x^2)", "I(x ** 2) + x"), ("female", "C(female)")]
)
def test_a_term_may_be_written_in_another_way(people, saved, written, tmp_path):
    textbook.first_stage(f"y ~ {saved}", people, group="g", quantiles=0.37).save(tmp_path / "stage.gqr")
    reused = textbook.md(f"y ~ {written} | d", people, first_stage=gqr.FirstStage.load(tmp_path / "stage.gqr"))
    assert_same_fit(reused, textbook.md(f"y ~ {written} | d", people, group="g", quantiles=0.37), rtol=1e-7)


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(x / np.std(x))", "I(x > x.quantile(0.4))", "cut(x, 2)", "half(x)"]
)
def test_fitted_values_do_not_depend_on_the_other_rows(people, term, tmp_path):
    context = {"half": lambda x: x / 2}
    textbook.first_stage(f"y ~ {term}", people, group="g", quantiles=0.5, context=context).save(tmp_path / "stage.gqr")
    stage = gqr.FirstStage.load(tmp_path / "stage.gqr", context=context)
    for count in (1, 40):
        pd.testing.assert_frame_equal(stage.fitted(people[:count]), stage.fitted(people)[:count])


@pytest.mark.parametrize("term", ["I(x - mean(x))", "x.rank()", "demean(x)"])
def test_a_term_of_other_rows_has_fitted_values_on_the_fitted_rows_only(people, term):
    people.loc[3, "y"] = np.nan
    complete = people.dropna()
    options = {"group": "g", "quantiles": 0.5, "context": {"demean": lambda x: x - x.mean()}}
    stage = textbook.first_stage(f"y ~ {term}", people, **options)
    as_column = complete.assign(v=complete.x.rank() if "rank" in term else complete.x)
    np.testing.assert_allclose(
        stage.fitted(people).dropna(), textbook.first_stage("y ~ v", as_column, **options).fitted(as_column)
    )
    for count in (1, 40):
        with pytest.raises(gqr.DataError, match="depends on other rows"):
            stage.fitted(people[:count])


def test_a_file_in_which_i_left_out_its_first_level_keeps_its_fitted_values(kinds, tmp_path):
    """Release 0.1.0 read i(kind, x) as i(kind, x, ref="a")."""
    stage = textbook.first_stage("y ~ i(kind, x, ref='a')", kinds, group="g", quantiles=0.5)
    stage.save(tmp_path / "new.gqr")
    with zipfile.ZipFile(tmp_path / "new.gqr") as new, zipfile.ZipFile(tmp_path / "old.gqr", "w") as old:
        for name in new.namelist():
            old.writestr(name, new.read(name).replace(b", ref='a'", b""))
    older = gqr.FirstStage.load(tmp_path / "old.gqr")
    pd.testing.assert_frame_equal(older.fitted(kinds), stage.fitted(kinds))
    with pytest.raises(gqr.OptionError, match=r"To reuse it, write i\(kind, x, ref='a'\)"):
        textbook.md("y ~ i(kind, x) | d", kinds, first_stage=older)
    assert_same_fit(*(textbook.md("y ~ i(kind, x, ref='a') | d", kinds, first_stage=saved) for saved in (older, stage)))


def test_numbers_that_were_fitted_as_categories_stay_categories(people):
    categorical = people.astype({"female": "category"})
    stage = textbook.first_stage("y ~ female", categorical, group="g", quantiles=0.5)
    pd.testing.assert_frame_equal(stage.fitted(people), stage.fitted(categorical))
    pd.testing.assert_frame_equal(stage.to_frame(at={"female": 1}), stage.to_frame(at={"female[T.1]": 1}))


def test_fitted_values_need_the_columns_that_were_fitted(people):
    stage = textbook.first_stage("y ~ female", people, group="g", quantiles=0.5)
    with pytest.raises(gqr.DataError, match="does not give the fitted columns female"):
        stage.fitted(people.assign(female=np.where(people.female, "Yes", "No")))
