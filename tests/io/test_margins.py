"""Totals, empty rows and stray separators, wherever in a file they lie."""

import csv

import pandas as pd
import pytest

import gqr

STATES = {"state": [f"S{k}" for k in range(500)], "y": list(range(500))}
ROWS = [f"S{k},{k}" for k in range(500)]


@pytest.fixture
def read(tmp_path):
    def read(lines, encoding="utf-8", end="\n"):
        (tmp_path / "a.csv").write_bytes(end.join([*lines, ""]).encode(encoding))
        return gqr.read(tmp_path / "a.csv").to_dict("list")

    return read


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("cp1252", "\r")])
@pytest.mark.parametrize(
    ("above", "below"), [(["Total,124750"], []), ([",", "All,249.5", ""], []), (["Total US,9"], ["Average,3"])]
)
def test_totals_that_come_first(read, above, below, encoding, end):
    with pytest.warns(gqr.SampleWarning, match="totals"):
        assert read(["Enquête", "state,y", *above, *ROWS, *below, "Source: données"], encoding, end) == STATES


def test_totals_that_come_first_on_a_sheet(tmp_path):
    pd.DataFrame({"g": ["Total", 1, 2], "y": [5.5, 2.5, 3]}).to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.warns(gqr.SampleWarning, match="totals"):
        assert gqr.read(tmp_path / "a.xlsx").to_dict("list") == {"g": [1, 2], "y": [2.5, 3]}


def test_totals_above_the_header(read):
    assert read(["Total,124750", "state,y", *ROWS]) == STATES


def test_a_label_that_recurs_far_away_is_a_category(read):
    assert read(["state,y", "All,1", *ROWS, "All,2", *ROWS, "All,3"])["state"].count("All") == 3


def test_notes_above_many_empty_rows(read):
    assert read(["state,y", *ROWS, "Source: BLS,", *[","] * 1000]) == STATES


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("empty", [",", '"",""', " , ", ",,,", "  "])
def test_an_empty_row_far_from_both_ends(read, empty, end):
    assert read(["state,y", *ROWS[:250], empty, *ROWS[250:]], end=end) == STATES


def test_separators_after_only_some_rows(read):
    assert read(["state,y", *ROWS[:250], *(f"{row},," for row in ROWS[250:])]) == STATES
    assert read(["state,y,,", *(f"{row},,a note" for row in ROWS[:250]), *ROWS[250:]]) == STATES


def test_a_blank_line_within_a_cell_stays(read):
    assert read(["a,b", '1,"x', ",", 'y"', ",", "2,z"]) == {"a": [1, 2], "b": ["x\n,\ny", "z"]}


def test_a_carriage_return_within_the_header(read):
    assert list(read(['state,"hourly\rpay"', *ROWS]).values()) == list(STATES.values())


@pytest.mark.parametrize(
    ("line", "fault"), [("S,1,2", "has 3 cells"), ("state,y", "repeats the header"), ('"S,1', "has a quote")]
)
def test_an_error_counts_the_lines_that_were_left_out(read, line, fault):
    with pytest.raises(gqr.FileError, match=f"Line 505 of .* {fault}"):
        read(["Title", "state,y", ",", ",,,", *ROWS, line, *ROWS], end="\r\n")


@pytest.mark.parametrize("town", ["Győr", "Jičín", "Buzău", "Česká"])
def test_a_lone_central_european_word_is_not_garbled(read, town):
    with pytest.raises(gqr.FileError, match="encoding="):
        read(["town,y", f"{town},1"], "cp1250")


def test_a_very_long_cell_leaves_the_csv_modules_limit_alone(read):
    outline, limit = "0 1, " * 40_000, csv.field_size_limit(131_072)  # the default
    try:
        assert read(["a,b", f'1,"{outline}x"', "2,y", f'3,"{outline}z"'])["a"] == [1, 2, 3]
        assert csv.field_size_limit() == 131_072
    finally:
        csv.field_size_limit(limit)


def test_a_separator_after_the_header_alone(read):
    assert read(["state,y,", *ROWS]) == STATES


def test_a_file_that_stops_within_quotes_is_refused(read):
    with pytest.raises(gqr.FileError, match=r"Line 3 .*quote"):
        read(["y,state", '1,"Ohio"', '2,"New Yo'])
