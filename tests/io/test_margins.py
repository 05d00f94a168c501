"""Totals, empty rows and stray separators, wherever in a file they lie."""

import csv
from pathlib import Path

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


@pytest.fixture(params=["text", "sheet"])
def read_either(request, read, tmp_path):
    def read_sheet(lines):
        pd.DataFrame([line.split(",") for line in lines]).to_excel(tmp_path / "a.xlsx", index=False, header=False)
        return gqr.read(tmp_path / "a.xlsx").to_dict("list")

    return read if request.param == "text" else read_sheet


def test_a_row_with_a_category_of_its_own_is_no_total(read_either):
    firms = ["firm,country,y", "ALL,US,1", "Ford,US,2", "Renault,France,3", "Total SA,France,4"]
    assert read_either(firms)["y"] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "footer", ["Total,Total,kg,3", "Total,All,kg,3", "Total (1),,,3", "Total,,,3\nFigures are provisional,,,"]
)
def test_totals_that_could_pass_for_data(read_either, footer):
    with pytest.warns(gqr.SampleWarning, match="totals"):
        assert read_either(["state,sex,unit,y", "Ohio,All,kg,1", "Iowa,Men,kg,2", *footer.split("\n")])["y"] == [1, 2]


@pytest.mark.parametrize("notes", [["__________", "© Amt"], ["Source\xa0: Insee,"], ["1) provisional,"]])
def test_notes_of_statistics_offices(read, notes):
    assert read(["state,y", *ROWS, *notes], "cp1252") == STATES


def test_more_comments_than_the_sample_has_rows(read):
    assert read([*["# a comment"] * 250, "state,y", *ROWS]) == STATES


@pytest.mark.parametrize(("sep", "early", "late"), [(";", "1.101", "2,5"), ("\t", "950", "2")])
def test_a_late_sign_that_points_set_off_thousands(read, sep, early, late):
    with pytest.raises(gqr.FileError, match="decimal="):
        read([f"a{sep}b", *[f"{early}{sep}3"] * 300, f"1.234{sep}{late}"])


@pytest.mark.parametrize(
    "towns", ["Bodø", "Mondovì", "Covilhã", "L’Haÿ-les-Roses", "GENÈVE", "CÁCERES", "PEÑÍSCOLA", "Mataró Età Gjøvik"]
)
def test_few_western_names_are_not_refused(read, towns):
    assert read(["town,y", f"{towns},1"], "cp1252")["town"] == [towns]


@pytest.mark.parametrize("line", ["S,1,2", "state,y", '"S,1'])
def test_an_error_that_is_kept_does_not_hold_the_file(read, tmp_path, line):
    with pytest.raises(gqr.FileError) as kept:
        read(["state,y", *ROWS, line, *ROWS])
    if (process := Path("/proc/self")).exists():
        assert str(tmp_path) not in (process / "maps").read_text()
        assert tmp_path / "a.csv" not in [handle.resolve() for handle in (process / "fd").iterdir()]
    (tmp_path / "a.csv").unlink()  # Windows would refuse.
    assert kept.tb


def test_the_only_row_is_no_total(read_either):
    assert read_either(["state,y", "Total,3", "Source: BLS,"]) == {"state": ["Total"], "y": [3]}
