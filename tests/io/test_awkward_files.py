"""Ordinary files whose dates, durations, totals, headers or missing values are easy to misread."""

import datetime
import gc
import gzip
import struct
import tempfile
import time
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import gqr
from gqr.errors import WRITES_FLAGS
from gqr.io.read import open_source


def read(path, **options):
    frame = gqr.read(path, **options)
    return {name: [None if pd.isna(cell) else cell for cell in column.tolist()] for name, column in frame.items()}


@pytest.fixture
def workbook(tmp_path):
    def save(rows, merged=(), table=None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        if table:
            book.active.add_table(openpyxl.worksheet.table.Table(displayName="Data", ref=table, totalsRowCount=1))
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


@pytest.mark.parametrize(
    ("writer", "name", "origin", "unit", "display"),
    [
        *[("write_xport", "a.xpt", "1960", "D", display) for display in ("MONYY7.", "YYQ6.", "YEAR4.", "DATE9.")],
        *[("write_xport", "a.xpt", "1960", "s", display) for display in ("DTDATE7.", "DATETIME20.")],
        *[("write_sav", "a.sav", "1582-10-14", "s", display) for display in ("MOYR8", "QYR8", "EDATE10")],
    ],
)
def test_dates_of_sas_and_spss(writer, name, origin, unit, display, tmp_path):
    count = (np.datetime64("2018-04-01") - np.datetime64(origin)) / np.timedelta64(1, unit)
    frame = pd.DataFrame({"t": [np.nan, count], "y": 1.0})
    getattr(pyreadstat, writer)(frame, str(tmp_path / name), variable_format={"t": display})
    assert read(tmp_path / name)["t"] == [None, pd.Timestamp("2018-04-01")]


def test_a_duration_does_not_wrap_at_24_hours(tmp_path, workbook):
    seconds = [3600 * hours for hours in (5, 24, 37.5)]
    pyreadstat.write_sav(pd.DataFrame({"t": seconds}), str(tmp_path / "a.sav"), variable_format={"t": "TIME8"})
    assert read(tmp_path / "a.sav", encoding="latin-1")["t"] == seconds
    assert read(workbook([["t", "y"], *([datetime.timedelta(seconds=each), 1] for each in seconds)]))["t"] == seconds


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_two_data_sets(version, tmp_path):
    path, parts = tmp_path / "a.xpt", []
    for name, columns in {"FIRST": {"a": [1.0, 2, 3]}, "SECOND": {"b": [4.0], "c": [5.0]}}.items():
        pyreadstat.write_xport(pd.DataFrame(columns), str(path), table_name=name, file_format_version=version)
        parts.append(path.read_bytes()[240 if parts else 0 :])  # The file's three opening records come once.
    path.write_bytes(b"".join(parts))
    with pytest.raises(gqr.FileError, match=r"FIRST, SECOND.*member="):
        gqr.read(path)
    assert read(path, member="FIRST") == {"a": [1, 2, 3]}
    assert read(path, member="SECOND") == {"b": [4], "c": [5]}


def test_statas_formats_travel_with_its_dates(tmp_path):
    frame = pd.DataFrame({"month": [601, 0, 99999, np.nan], "clock": 6e10})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_format={"month": "%-tm", "clock": "%tC"})
    frame = gqr.read(tmp_path / "a.dta")
    assert frame.month[:2].tolist() == [pd.Timestamp("2010-02-01"), pd.Timestamp("1960")]
    assert frame.clock.tolist() == [6e10] * 4
    for data in (tmp_path / "a.dta", frame[frame.month.notna()]):
        assert open_source(data).take(["month"])["month"].attrs == {"stata_format": "%tm"}


def test_a_row_of_totals_is_not_a_group(workbook, tmp_path):
    (tmp_path / "a.csv").write_text("g,y\n1,2.5\n2,3\nTotal,5.5\nSource: BLS\n")
    for path in (tmp_path / "a.csv", workbook([["g", "y"], [1, 2.5], [2, 3], ["Total", 5.5]])):
        with pytest.warns(gqr.SampleWarning, match="totals"):
            assert read(path) == {"g": [1, 2], "y": [2.5, 3]}
    with pytest.warns(gqr.SampleWarning, match="Yhteensä"):
        assert len(gqr.read(workbook([["g", "y"], [1, 2.5], [2, 3], ["Yhteensä", 5.5]], table="A1:B4"))) == 2
    assert len(gqr.read(workbook([["sex", "y"], ["Men", 1], ["Total", 2], ["Men", 3], ["Total", 4]]))) == 4


def test_a_truth_value_among_numbers_is_a_number(workbook):
    assert read(workbook([["d", "y"], [True, 1], [0, 2], [1, 3]]))["d"] == [1, 0, 1]


def test_a_header_of_two_rows_loses_no_column(workbook):
    rows = [["g", "d", "Scores", None], [None, None, "x", "y"], [1, 2, 3, 4], [5, 6, 7, 8]]
    for merged in ([], ["A1:A2", "B1:B2", "C1:D1"]):
        assert read(workbook(rows, merged)) == {"g": [1, 5], "d": [2, 6], "x": [3, 7], "y": [4, 8]}


def test_excels_errors_are_missing_in_a_strict_workbook_too(workbook, tmp_path):
    path = workbook([["g", "y"], [1, "#DIV/0!"], [2, 0.1]])
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            for part, kind in (("spreadsheetml", "main"), ("officeDocument", "relationships")):
                text = text.replace(
                    f"schemas.openxmlformats.org/{part}/2006/{kind}", f"purl.oclc.org/ooxml/{part}/{kind}"
                )
            target.writestr(name, text)
    assert read(path) == read(tmp_path / "strict.xlsx") == {"g": [1, 2], "y": [None, 0.1]}


def rds(path, column):
    """A data frame of one column, x, in R's format for serializing."""
    attributes = pairs(names=strings("x"), **{"class": strings("data.frame")})
    path.write_bytes(b"X\n" + ints(3, 0x40300, 0x30500, 5) + b"UTF-8" + ints(0x313, 1) + column + attributes)
    return path


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def characters(text):
    return ints(0x40009, len(text)) + text.encode()


def strings(text):
    return ints(16, 1) + characters(text)


def pairs(**items):
    return b"".join(ints(0x402, 1) + characters(name) + value for name, value in items.items()) + ints(254)


@pytest.mark.parametrize(
    "numbers", [ints(13, 2, 7, -(2**31)), ints(14, 2, 0x401C0000, 0, 0x7FF00000, 1954)], ids=["int", "real"]
)
def test_missing_values_in_rs_text_stay_missing(numbers, tmp_path):
    """As R saves as.character(c(7, NA))."""
    kind = ints(2, 1) + characters("deferred_string") + ints(2, 1) + characters("base") + ints(2, 13, 1, 16, 254)
    column = ints(238) + kind + ints(2) + numbers + ints(13, 1, 0) + ints(254)
    assert read(rds(tmp_path / "a.rds", column)) == {"x": ["7", None]}


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="Windows cannot change a process's time zone.")
def test_an_r_time_with_no_zone_is_local_time(tmp_path, monkeypatch):
    seconds = pd.Timestamp("2020-01-01 03:00", tz="UTC").timestamp()
    path = rds(tmp_path / "a.rds", ints(0x30E, 1) + struct.pack(">d", seconds) + pairs(**{"class": strings("POSIXct")}))
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EST5")
        time.tzset()
        found = read(path)
    time.tzset()
    assert found == {"x": [pd.Timestamp("2019-12-31 22:00")]}


def test_a_parquet_index_of_consecutive_numbers_is_a_column(tmp_path):
    pd.DataFrame({"y": [5, 6]}, pd.RangeIndex(1, 3, name="zone")).to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet") == {"y": [5, 6], "zone": [1, 2]}


@pytest.mark.parametrize(
    ("content", "expected"),
    [("a\tb\n1.250\t1,4\n8.125\t2,5\n", [1.25, 8.125]), ('"a","b"\n"2E1",1\n"20",2\n', ["2E1", "20"])],
)
def test_lists_and_codes_in_text(content, expected, tmp_path):
    (tmp_path / "a.txt").write_text(content)
    assert read(tmp_path / "a.txt")["a"] == expected


def test_an_unpacked_copy_is_deleted(tmp_path, monkeypatch):
    (tmp_path / "a.parquet.gz").write_bytes(gzip.compress(pd.DataFrame({"a": [1]}).to_parquet()))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert read(tmp_path / "a.parquet.gz") == {"a": [1]}
    gc.collect()
    assert [path.name for path in tmp_path.iterdir()] == ["a.parquet.gz"]


def test_the_command_line_is_told_its_flags(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1,2\n3,4,5\n6,7\n")
    token = WRITES_FLAGS.set(True)
    try:
        with pytest.raises(gqr.FileError, match="--sep"):
            gqr.read(tmp_path / "a.csv")
    finally:
        WRITES_FLAGS.reset(token)


def test_a_spreadsheet_whose_merged_cells_cannot_be_seen_is_refused(tmp_path):
    pd.DataFrame({"g": [1, 2], "y": [0.5, 1.5]}).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(gqr.FileError, match=r"Save it as \.xlsx"):
        gqr.read((tmp_path / "a.xlsx").rename(tmp_path / "a.ods"))
