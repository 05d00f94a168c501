"""Files from R, SPSS, SAS and Stata. written_by_r/write.R shows what those in that folder hold."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gqr

FOLDER = Path(__file__).parent / "written_by_r"
TOWNS = ["Zürich", 'a "new" town', "New York, NY", "Zürich"]
LABELLED = ["survey.dta", "survey.sav", "survey.zsav", "survey.rds", "one.RData"]


def values(column):
    return [None if pd.isna(value) else value for value in column.tolist()]


@pytest.mark.parametrize("name", [*LABELLED, "plain.xpt", "plain.sas7bdat"])
def test_numbers_text_dates_and_variable_labels(name):
    frame = gqr.read(FOLDER / name)
    assert values(frame.id) == [1, 2, 3, 4]
    assert values(frame.wage) == [1.5, None, 1234.125, -0.25]
    assert values(frame.town) == TOWNS
    assert values(frame.day.dt.strftime("%F")) == ["2020-02-29", None, "1959-12-31", "2001-01-01"]
    assert frame.attrs["variable_labels"] == {"wage": "Hourly wage"}
    assert list(gqr.read(FOLDER / name, columns=["town", "id"])) == ["town", "id"]


@pytest.mark.parametrize("name", LABELLED)
def test_value_labels(name):
    frame = gqr.read(FOLDER / name)
    assert values(frame.health) == ["Très bon", "Poor", None, "Fair"]
    assert frame.health.cat.categories.tolist() == ["Poor", "Fair", "Très bon"]
    assert frame.attrs["value_labels"] == {"health": {1: "Poor", 2: "Fair", 5: "Très bon"}}
    assert values(frame.age) == [30, 90, 41, 52]
    codes = gqr.read(FOLDER / name, labels=False)
    assert values(codes.health) == [5, 1, None, 2]
    assert "value_labels" not in codes.attrs


@pytest.mark.parametrize("name", ["survey.sav", "survey.rds"])
def test_values_that_spss_declares_missing_are_missing(name):
    assert values(gqr.read(FOLDER / name).income) == [10, None, 30, None]


def test_the_types_of_r():
    frame = gqr.read(FOLDER / "survey.rds")
    assert values(frame.region) == ["West", "East", None, "West"]
    assert frame.region.dtype == pd.CategoricalDtype(["West", "North", "East"])
    assert frame.school.dtype == pd.CategoricalDtype(["low", "high"], ordered=True)
    assert values(frame.moment.dt.strftime("%H:%M %Z")) == ["12:30 CEST", "12:31 CEST", None, "13:30 CEST"]
    assert values(frame.works) == [True, False, None, True]
    assert values(frame.children) == [0, None, 2, 1]
    assert values(frame.iso) == ["NA", None, "DE", "FR"]
    assert values(frame.scaled) == [-1.5, -0.5, 0.5, 1.5]
    assert values(frame.digits) == ["1", "2", "3", "4"]


def test_a_workspace_with_several_frames_needs_member():
    with pytest.raises(gqr.FileError, match=r"survey, plain.*member="):
        gqr.read(FOLDER / "two.RData")
    with pytest.raises(gqr.FileError, match="Did you mean 'plain'"):
        gqr.read(FOLDER / "two.RData", member="plane")
    with pytest.raises(gqr.OptionError, match="Leave member= out"):
        gqr.read(FOLDER / "survey.rds", member="survey")
    assert list(gqr.read(FOLDER / "two.RData", member="plain")) == ["id", "wage", "town", "day"]


def test_r_objects_that_are_no_table_are_refused():
    with pytest.raises(gqr.FileError, match="no data frame"):
        gqr.read(FOLDER / "matrix.rds")
    with pytest.raises(gqr.FileError, match=r"'b'.*columns="):
        gqr.read(FOLDER / "nested.rds")
    assert values(gqr.read(FOLDER / "nested.rds", columns="a").a) == [1, 2]


@pytest.mark.parametrize("name", ["write.csv", "write_csv2.csv", "write_table.txt"])
def test_text_that_r_wrote(name):
    assert {name: values(column) for name, column in gqr.read(FOLDER / name).items()} == {
        "id": [1, 2, 3, 4],
        "wage": [1.5, None, 1234.125, -0.25],
        "town": TOWNS,
        "iso": ["NA", None, "DE", "FR"],
        "code": ["1.1", "1.10", "1.2", "1.1"],
        "zip": ["01234", "99999", None, "00001"],
    }


@pytest.mark.parametrize("name", ["survey.dta", "survey.sav", "survey.rds", "plain.xpt", "plain.sas7bdat"])
def test_packed_or_cut_short(name, tmp_path):
    content = (FOLDER / name).read_bytes()
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(name, content)
    for packed in (f"{name}.gz", "a.zip"):
        pd.testing.assert_frame_equal(gqr.read(tmp_path / packed), gqr.read(FOLDER / name))
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(gqr.FileError, match="Cannot read"):
        gqr.read(tmp_path / name)


@pytest.mark.parametrize(("name", "package"), [("survey.rds", "rdata"), ("survey.sav", "pyreadstat")])
def test_a_missing_package_names_the_extra(name, package, monkeypatch):
    monkeypatch.setattr("gqr.io.read.find_spec", lambda _: None)
    with pytest.raises(gqr.MissingExtraError, match=f"{package}.*`io` extra"):
        gqr.read(FOLDER / name)


def test_statas_dates_agree_with_pandas(tmp_path):
    units = {unit: unit for unit in ("tc", "td", "tw", "tm", "tq", "th")}
    days = pd.to_datetime(["1931-11-05 10:30", None, "2020-12-31 23:59"])
    pd.DataFrame(dict.fromkeys(units, days)).to_stata(tmp_path / "a.dta", write_index=False, convert_dates=units)
    for name, column in pd.read_stata(tmp_path / "a.dta").items():
        assert values(gqr.read(tmp_path / "a.dta")[name]) == values(column)


def test_statas_extended_missing_values_are_missing_even_with_a_label():
    assert values(gqr.read(FOLDER / "tagged.dta").health) == ["Poor", None, "Fair"]


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_stata_dates_are_dates_and_years_are_numbers(version, tmp_path):
    days = pd.to_datetime(["1999-04-01", None, "2020-10-01"])
    units = {unit: unit for unit in ("td", "tm", "tq", "ty")}
    frame = pd.DataFrame(dict.fromkeys(units, days))
    frame.to_stata(tmp_path / "a.dta", write_index=False, version=version, convert_dates=units)
    read = gqr.read(tmp_path / "a.dta", columns=["ty", "tq", "tm", "td"])
    assert values(read.ty) == [1999, None, 2020]
    for unit in ("td", "tm", "tq"):
        assert values(read[unit]) == values(days)


@pytest.mark.parametrize("version", [114, 117, 118, 119])
@pytest.mark.parametrize(
    ("text", "stored_as", "encoding"),
    [("Don’t", "cp1252", None), ("Don’t", "utf-8", None), ("Łódź", "cp1250", "cp1250")],
)
def test_stata_text_in_any_encoding(version, text, stored_as, encoding, tmp_path):
    stored = text.encode(stored_as)
    blank = "#" * len(stored)
    frame = pd.DataFrame({"answer": np.int8([0, 1]), "town": [blank, "a"], "essay": [blank, "b"]})
    frame.to_stata(
        tmp_path / "a.dta",
        write_index=False,
        version=version,
        value_labels={"answer": {0: "Yes", 1: blank}},
        variable_labels={"answer": blank},
        **({"convert_strl": ["essay"]} if version >= 117 else {}),
    )
    (tmp_path / "b.data").write_bytes((tmp_path / "a.dta").read_bytes().replace(blank.encode(), stored))
    read = gqr.read(tmp_path / "b.data", encoding=encoding)
    assert read.to_dict("list") == {"answer": ["Yes", text], "town": [text, "a"], "essay": [text, "b"]}
    assert read.attrs["variable_labels"] == {"answer": text}
