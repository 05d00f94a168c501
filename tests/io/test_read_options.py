"""Workbooks and archives, and the arguments that choose from them."""

import tarfile
import zipfile

import pandas as pd
import pytest

import gqr

FRAME = pd.DataFrame({"a": [1, 2], "b": [0.5, 1.5]})


def test_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME.to_excel(book, sheet_name="1990", index=False)
        (FRAME * 2).to_excel(book, sheet_name="Later", index=False)
    for sheet, message in [(None, r"1990, Later.*sheet="), ("later", "Did you mean 'Later'"), (1990, "from 0")]:
        with pytest.raises(gqr.FileError, match=message):
            gqr.read(tmp_path / "a.xlsx", sheet=sheet)
    for sheet, expected in [("1990", [1, 2]), (0, [1, 2]), ("Later", [2, 4]), (1, [2, 4])]:
        assert gqr.read(tmp_path / "a.xlsx", sheet=sheet).a.tolist() == expected


def test_text_cells_in_a_workbook(tmp_path):
    columns = {
        "code": ["Area code", "1.1", "1.10"],
        "iso": ["Country", "NA", "DE"],
        "mixed": ["Score", 1.125, "2,5"],
        "german": ["Share", "0,5", "1,25"],
        "doubtful": ["Income", "1.234", "2.500"],
    }
    pd.DataFrame(columns).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(gqr.FileError, match=r"'doubtful'.*decimal="):
        gqr.read(tmp_path / "a.xlsx")
    assert gqr.read(tmp_path / "a.xlsx", columns="code").code.tolist() == ["1.1", "1.10"]
    assert gqr.read(tmp_path / "a.xlsx", decimal=",").to_dict("list") == {
        "code": ["1.1", "1.10"],
        "iso": ["NA", "DE"],
        "mixed": [1.125, 2.5],
        "german": [0.5, 1.25],
        "doubtful": [1234, 2500],
    }


def test_a_merged_cell_fills_its_rows(tmp_path):
    frame = pd.DataFrame({"state": ["Ohio", "Ohio", "Iowa", "Iowa"], "year": [1, 2, 1, 2], "y": [1.5, None, 2, 3]})
    frame.set_index(["state", "year"]).to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    pd.testing.assert_frame_equal(gqr.read(tmp_path / "a.xlsx"), frame)


def test_member(tmp_path):
    FRAME.to_csv(tmp_path / "one.csv", index=False)
    (FRAME * 2).to_stata(tmp_path / "two.dta", write_index=False)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as zipped, tarfile.open(tmp_path / "a.tar.gz", "w:gz") as tarred:
        for name in ("one.csv", "two.dta"):
            zipped.write(tmp_path / name, f"data/{name}")
            tarred.add(tmp_path / name, f"data/{name}")
    for archive in (tmp_path / "a.zip", tmp_path / "a.tar.gz"):
        with pytest.raises(gqr.FileError, match=r"data/one\.csv, data/two\.dta.*member="):
            gqr.read(archive)
        with pytest.raises(gqr.FileError, match=r"Did you mean 'data/one\.csv'"):
            gqr.read(archive, member="data/on.csv")
        assert gqr.read(archive, member="data/one.csv").a.tolist() == [1, 2]
        assert gqr.read(archive, member="two.dta").a.tolist() == [2, 4]


def test_an_archives_documentation_is_not_data(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name in ("README.txt", "__MACOSX/._a.csv", "survey.pdf"):
            archive.writestr(name, "Notes")
        archive.writestr("a.csv", FRAME.to_csv(index=False))
    pd.testing.assert_frame_equal(gqr.read(tmp_path / "a.zip"), FRAME)


GIVEN = {"sep": ",", "decimal": ".", "encoding": "utf-8", "sheet": 0, "member": "a", "labels": False}


@pytest.mark.parametrize("option", GIVEN)
@pytest.mark.parametrize(
    ("name", "writer", "applying"),
    [
        ("a.csv", "to_csv", {"sep", "decimal", "encoding"}),
        ("a.csv.gz", "to_csv", {"sep", "decimal", "encoding"}),
        ("a.dta", "to_stata", {"encoding", "labels"}),
        ("a.parquet", "to_parquet", set()),
        ("a.xlsx", "to_excel", {"sheet", "decimal"}),
    ],
)
def test_an_argument_applies_or_is_refused(tmp_path, name, writer, applying, option):
    getattr(FRAME, writer)(tmp_path / name)
    if option in applying:
        assert gqr.read(tmp_path / name, **{option: GIVEN[option]}).b.tolist() == [0.5, 1.5]
    else:
        with pytest.raises(gqr.OptionError, match=f"{option}= is for"):
            gqr.read(tmp_path / name, **{option: GIVEN[option]})


@pytest.mark.parametrize(
    ("option", "value"),
    [
        *[("sep", value) for value in ("", ";;", '"', "x", 1)],
        *[("encoding", value) for value in ("klingon", "hex", 8)],
        *[("decimal", ";"), ("sheet", -1), ("sheet", True), ("member", 0), ("labels", "no")],
    ],
)
def test_a_bad_value_names_its_argument(option, value):
    with pytest.raises(gqr.OptionError, match=f"{option}="):
        gqr.read("a.csv", **{option: value})
