import csv
import io
import random

import numpy as np
import pandas as pd
import pytest
import textbook
from conftest import simulate

import gqr


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        frame = gqr.read(tmp_path / "a.csv", **options)
        return {name: [None if pd.isna(cell) else cell for cell in column.tolist()] for name, column in frame.items()}

    return read


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('a,b\n8.123,"1,2"\n9.250,"2,3"\n', [8.123, 9.25]),
        ("a;b\n8.12;1,2\n9.250;2,3\n", [8.12, 9.25]),
        ("a;b\n8,12;1.2\n9,250;2.3\n", [8.12, 9.25]),
        ("a;b\n8,123;1\n9,250;2\n", [8.123, 9.25]),
        ("a;b\n8.123;1\n9.250;2\n", [8.123, 9.25]),
        ("a;b\n950;1,5\n1.250;2\n", [950, 1250]),
        ('a,b\n"1,234.5",2\n"12,000",3\n', [1234.5, 12000]),
        ("a;b\n1.234,5;2\n12.000;3\n", [1234.5, 12000]),
        ('a,b\n950,1\n"1,250",2\n', [950, 1250]),
        ("a,b\n950,1\n1.250,2\n", [950, 1.25]),
        ('a,b\n"45,000",0.5\n"2,501",1\n', [45000, 2501]),
        ("a;b\n0;1,5\n1,250;2\n", [0, 1.25]),
        ("a;b\n0;1.5\n1.250;2\n", [0, 1.25]),
        ("a,b\n..,1\n2.5,2\n", [None, 2.5]),
        ('"a","b"\n"NA","1"\n"YES","NA"\n"NO","3"\n', [None, "YES", "NO"]),
        ('"a","b"\n"NA","1"\n"EMEA",""\n"APAC","3"\n', ["NA", "EMEA", "APAC"]),
        ('a,b\n"1,234,567",1\n"1,250",2\n', [1234567, 1250]),
        ('a,b\n"12,34,567.5",1\n−2,2\n', [1234567.5, -2]),
        ("a;b\n1 234,5;1\n1’000;2\n", [1234.5, 1000]),
        ('a,b\n"1,5",1\n"1,50",2\n', [1.5, 1.5]),
        ('a,b\n"1,5",1\n2.5,2\n', ["1,5", "2.5"]),
        ("a,b\n1.1,1\n1.10,2\n", [1.1, 1.1]),
        ('a,b\n"1.1",1\n"1.10",2\n', ["1.1", "1.10"]),
        ('"a","b"\n"1.1","1"\n"-0.0","2"\n"0.0","3"\n"NA","4"\n', [1.1, 0, 0, None]),
        ('a,b\n"NA",1\nNA,2\n"Chad",3\n', ["NA", None, "Chad"]),
        ('"a","b"\n"NA","1"\n"","2"\n"DE","3"\n', ["NA", None, "DE"]),
        ('"a","b"\n"NA","1"\n"male","2"\n', [None, "male"]),
        ('"a","b"\n"NA",1\n"male","NA"\n', [None, "male"]),
        ("a,b\n 007,1\n 12,2\n", ["007", "12"]),
        ("a,b\nTRUE,1\nfalse,2\nNA,3\n", [True, False, None]),
        ('a,b\n12" pipe,1\n"x, y",2\n3" nail,3\n', ['12" pipe', "x, y", '3" nail']),
        ('b, a\n1, "x, y"\n2, z\n', ["x, y", "z"]),
        ("   a    b\n 1.5   10\n22.5    3\n", [1.5, 22.5]),
        ("b a c\n1  2\n3 4 5\n", [None, 4]),
        ("a\n1\n\n2\n\x1a", [1, 2]),
        ("a,b\n1,2,,\n3,4\n", [1, 3]),
        ("a,b,,\n1,2\n3,4\n", [1, 3]),
        ("a,b\n", []),
    ],
)
def test_a_column_is_read_by_its_own_cells(read, content, expected):
    assert read(content)["a"] == expected


@pytest.mark.parametrize(
    "content",
    [
        "a;b\n1.234;0,5\n2.500;1\n",
        "a;b\n1.234;1\n2;1\n",
        'a,b\n1.234,"-0,5"\n2.500,1\n',
        "a;b\n1.234;0.5\n2.500;1\n3;1\n",
    ],
)
def test_a_point_that_may_set_off_thousands_is_refused(read, content):
    with pytest.raises(gqr.FileError, match=r"'a'.*1\.234.*decimal="):
        read(content)
    assert read(content, decimal=".")["a"][0] == 1.234
    assert read(content, decimal=",")["a"][0] == 1234
    assert list(read(content, columns="b")) == ["b"]


@pytest.mark.parametrize(
    "content", ['a,b\n"1,234",2\n"2,500",1\n', 'a,b\n"1,234","0,5"\n"2,500",1\n', "a;b\n1,234;0.5\n2,500;1\n"]
)
def test_a_comma_that_may_set_off_thousands_stays_text(read, content, tmp_path):
    with pytest.warns(gqr.GqrWarning, match=r"'a'.*decimal="):
        assert read(content)["a"] == ["1,234", "2,500"]
    with pytest.raises(gqr.DataError, match=r"'a'.*decimal="):
        textbook.md("a ~ 1", tmp_path / "a.csv", group="b")
    assert read(content, decimal=".")["a"] == [1234, 2500]
    assert read(content, decimal=",")["a"] == [1.234, 2.5]


@pytest.mark.parametrize(
    ("separator", "early", "late", "expected"),
    [
        (",", "1", "01", ["1", "01"]),
        (",", "1", "x", ["1", "x"]),
        (",", "1", "0x1F", ["1", "0x1F"]),
        (";", "1", '"01"', ["1", "01"]),
        (",", "1", "NULL", [1, None]),
        (",", "1.5", "#DIV/0!", [1.5, None]),
        (",", "x", "e\u0301", ["x", "é"]),
        (",", "1", '"2,5"', [1, 2.5]),
        (";", "1", "2.5", [1, 2.5]),
        (",", "", "true", [None, True]),
        (",", '"1.1"', '"1.10"', ["1.1", "1.10"]),
        (",", "x", " y ", ["x", "y"]),
        (",", "", "9007199254740993", [None, 9007199254740993]),
    ],
)
def test_a_cell_far_below_the_first_rows_counts(read, separator, early, late, expected):
    rows = [f"a{separator}b", *[f"{early}{separator}1"] * 2000, f"{late}{separator}1"]
    assert read("\n".join(rows))["a"][-2:] == expected


@pytest.mark.parametrize("content", ["a;b\n1,250;0,5\n3;1\n", 'a,b\n"1,250","0,5"\n3,1\n'])
def test_a_whole_number_does_not_make_thousands_in_a_file_of_decimal_commas(read, content):
    with pytest.warns(gqr.GqrWarning, match=r"'a'.*decimal="):
        assert read(content)["a"] == ["1,250", "3"]


@pytest.mark.parametrize(
    "footer",
    ["Source: BLS,,", "\nSource: BLS", ',,\n"Notes: pay, in USD",,\nSee the appendix,,\n,,', "* provisional,,"],
)
def test_notes_below_the_table_are_left_out(read, footer):
    assert read("g,y,x\n" + "1,2.5,3\n" * 9 + footer) == {"g": [1] * 9, "y": [2.5] * 9, "x": [3] * 9}


@pytest.mark.parametrize(
    ("content", "last"),
    [
        ("a,b\nOhio,1\nNew York,\n", "New York"),
        ("a,b\nOhio,1\nKorea: South,\nIowa,2\n", "Iowa"),
        ("a\nOhio\nKorea: South\n", "Korea: South"),
        ('b,a\n1,x\n2,"y\nNote: z"\n', "y\nNote: z"),
    ],
)
def test_rows_of_data_are_not_taken_for_notes(read, content, last):
    cells = read(content)["a"]
    assert cells[-1] == last
    assert len(cells) == len(pd.read_csv(io.StringIO(content)))


def test_notes_below_a_sheet_are_left_out(tmp_path):
    pd.DataFrame({"g": [1, 2, None, "Source: BLS"], "y": [2.5, 3, None, None]}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    assert gqr.read(tmp_path / "a.xlsx").to_dict("list") == {"g": [1, 2], "y": [2.5, 3]}


def test_words_that_turn_into_digits_stay_text(read):
    assert read("a,b\nx,1\n" + "07,1\n" * 600_000, columns="a")["a"][-1] == "07"


@pytest.mark.parametrize("below", ["Area code,Log income,Sex", "-,-,", ",USD,", "Area,Pay,Sex\nQ1,Q2,Q3"])
def test_descriptions_below_the_header_are_left_out(read, below):
    assert read(f"g,y,s\n{below}\n1,2.5,m\n2,3.5,m\n") == {"g": [1, 2], "y": [2.5, 3.5], "s": ["m", "m"]}


@pytest.mark.parametrize("first", ["1,refused,m", "x,refused,m", "NA,NA,f"])
def test_an_odd_first_row_is_not_taken_for_descriptions(read, first):
    assert len(read(f"g,y,s\n{first}\n1,2.5,m\n2,3.5,m\n")["g"]) == 3


@pytest.mark.parametrize("header", ["state,1990,2000", "state,2020,2010", "state,0.25,0.5", "state,9,10"])
def test_numbers_can_be_names(read, header):
    assert list(read(f"{header}\nOhio,1,2\nIowa,3,4\n")) == header.split(",")


@pytest.mark.parametrize(
    "content",
    [
        "H1999000010300\nP199900001010000037\n" * 9,
        "199900001030\n199900002040\n" * 9,
        "SMITH   0012 34.5\nJONES   0013 14.0\n",
        "id  age wage\n1    30 12.5\n2       13.5\n3    41 10.0\n4    42 10.0\n",
    ],
)
def test_fixed_widths_are_refused_with_a_way_to_convert_them(read, content):
    with pytest.raises(gqr.FileError, match="read_fwf"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n" + "1,2\n" * 300_000 + "1,2,3\n4\n", r"Line 300,002 .*3 cells.*sep="),
        ('Title\n\na,b\n"x\ny",2\n\n1\n3,4\n5,6\n', "Line 7 .*1 cell "),
        ('a,b\n1,x\n2,"y\n3,z\n', "Line 3 .*quote"),
        ('a,b\n1,"Big Joe\n2,x\n3,"Red\n4,y\n', "Line 2 .*quote"),
        ("\ufeffa,b\n1,2\n" * 2, "Line 3 .*repeats the header"),
        ("Ohio,5,2.5\nOhio,7,3.5\n", "no header"),
        (b"a,b\n" + b"x,1\n" * 99 + b"\0,1\n", "encoding="),
        ("a,b\né,1\nè,1\n".encode() + "é,2\n".encode("cp1252"), "mixes.*encoding="),
    ],
    ids=range(8),
)
def test_broken_text_is_refused(read, content, message):
    with pytest.raises(gqr.FileError, match=message):
        read(content)


def test_encodings(read):
    assert read(("a,b\n" + "x,1\n" * 300_000 + "é,2\n").encode("cp1252"))["a"][-1] == "é"
    russian = "a,b\nМосква,1\n".encode("cp1251")
    assert read(("a,b\n" + "España,1\n" * 300).encode("cp1252"))["a"][0] == "España"
    assert read(russian, encoding="cp1251")["a"] == ["Москва"]
    with pytest.raises(gqr.FileError, match="not text in utf-8"):
        read(russian, encoding="utf-8")


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("Łódź", "cp1250"),
        ("Kraków Wrocław", "cp1250"),
        ("Plzeň Třebíč", "cp1250"),
        ("Győr Pécs Hódmezővásárhely", "cp1250"),
        ("Bucureşti Iaşi", "cp1250"),
        ("München", "mac-roman"),
        ("Québec", "mac-roman"),
        ("España Málaga", "mac-roman"),
        ("Москва", "cp1251"),
        ("İstanbul Diyarbakır", "cp1254"),
        ("北京 上海", "gb18030"),
    ],
)
def test_another_code_page_is_refused_and_not_garbled(read, names, encoding):
    first, *others = names.split()
    content = "a,b\n" + f"{first},1\n" * 40_000 + "".join(f"{name},2\n" for name in others)
    with pytest.raises(gqr.FileError, match="encoding="):
        read(content.encode(encoding))
    assert set(read(content.encode(encoding), encoding=encoding)["a"]) == {first, *others}


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
@pytest.mark.parametrize(
    "text",
    ["Bogotá", "Genève", "Neuchâtel", "Tromsø", "Forlì", "SÃO PAULO", "Côte d’Or", "£10–£20", "µg/m³", "Nº 1", "25°C"],
)
def test_one_western_word_is_read(read, text, encoding):
    assert read(f"b,a\n1,x\n2,{text}".encode(encoding))["a"] == ["x", text]


@pytest.mark.parametrize("text", ["18–24", "£5", "Don’t"])
def test_signs_in_two_encodings_are_refused(read, text):
    with pytest.raises(gqr.FileError, match="encoding="):
        read(f"a,b\n{text},1\n".encode() + f"{text},2\n".encode("cp1252"))


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [("1, x", '1, "x"', "x"), ('1,"x"', '1,"a \\"b\\" c"', 'a "b" c')],
    ids=["padded", "escaped"],
)
def test_quotes_far_below_the_first_rows(read, early, late, expected):
    assert read("\n".join(["b,a", *[early] * 300, late]))["a"][-1] == expected


def test_a_very_long_cell(read):
    assert read(f'a,b\n1,"{"0 1, " * 40_000}"\n2,x\n')["a"] == [1, 2]


@pytest.mark.parametrize("footer", ["All,3", "Total US,3", "U.S. total,3", "Total,3\nAverage,1.5\nSource: BLS"])
def test_rows_of_totals_under_other_labels(read, footer):
    with pytest.warns(gqr.SampleWarning, match="totals"):
        assert read(f"state,y\nOhio,1\nIowa,2\n{footer}\n") == {"state": ["Ohio", "Iowa"], "y": [1, 2]}


@pytest.mark.parametrize("rows", ["Men,1\nAll,2\nMen,3\nAll,4", "Men,1\nAll,2\nAll,3", "Men,1\nAll,2\nMen,1\nAll,2"])
def test_a_category_is_not_a_row_of_totals(read, rows):
    assert len(read(f"sex,y\n{rows}\n")["y"]) == rows.count(",")


def test_sep_overrules_the_guess(read):
    assert read("a:b\n1:2\n", sep=":") == {"a": [1], "b": [2]}
    assert read("a;x,b\n1;2,3\n", sep=",") == {"a;x": ["1;2"], "b": [3]}
    assert read("a  b\n1\t2\n", sep="whitespace") == {"a": [1], "b": [2]}


def test_floats_keep_their_last_digit(read):
    numbers = (np.random.default_rng(0).normal(size=500) * np.logspace(-30, 10, 500)).tolist()
    assert read("a,b\n" + "".join(f"{number!r},1\n" for number in numbers))["a"] == numbers


def test_codes_that_look_like_equal_numbers_are_distinct_clusters(tmp_path):
    people = simulate(groups=40)
    people["code"] = people.g.map(lambda g: f"1.{g + 1}")
    people.to_csv(tmp_path / "a.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    assert textbook.md("y ~ x | d", tmp_path / "a.csv", group="code", quantiles="mean").n_groups == 40


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_come_back_from_the_csv_module(read, seed):
    draw = random.Random(seed)
    makers = [
        lambda: draw.randint(-999, 999),
        lambda: draw.gauss(0, 100),
        lambda: f"0{draw.randint(0, 99)}",
        lambda: draw.choice(["x", "New York", "é"]),
        lambda: draw.choice(["x"] * 20 + ['say "hi"', "a,b;c|d\te", "two\nlines"]),
    ]
    table = {"id": list(range(60))}
    for k, make in enumerate(draw.choices(makers, k=4)):
        table[f"c{k}"] = [None if draw.random() < 0.05 else make() for _ in range(60)]
    rows = [list(table), *zip(*table.values(), strict=True)]
    dialect = {
        "delimiter": draw.choice(",;\t|"),
        "quoting": draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
        "lineterminator": draw.choice(["\n", "\r\n"]),
    }

    def written():
        text = io.StringIO()
        csv.writer(text, **dialect).writerows(rows)
        return text.getvalue()

    rows.insert(draw.randint(1, 60), draw.choice([[], [None] * 5]))
    assert read(written()) == table
    rows.insert(draw.randint(1, 60), [1] * draw.choice([4, 6]))
    with pytest.raises(gqr.FileError, match="cells where the header has 5"):
        read(written())


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_a_header_that_numpy_wrote_as_a_comment(read, delimiter):
    text = io.StringIO()
    np.savetxt(text, [[1.5, np.nan], [3, 4]], delimiter=delimiter, header=f"Simulated\na{delimiter}b")
    assert read(text.getvalue()) == {"a": [1.5, 3], "b": [None, 4]}


@pytest.mark.parametrize("missing", ["#NULL!", "\\N"])
def test_missing_numbers_of_spss_and_databases(read, missing):
    assert read(f"a\tb\n1\t{missing}\n2\t3\n")["b"] == [None, 3]


def test_points_that_may_set_off_thousands_in_a_file_with_tabs(read):
    content = "a\tb\n1\t12.500\n2\t950\n"
    with pytest.raises(gqr.FileError, match="decimal="):
        read(content)
    assert read(content, decimal=",")["b"] == [12500, 950]
    assert read("a\tb\n1\t12.500\n2\t9.250\n")["b"] == [12.5, 9.25]
    assert read("a\tb\n0.5\t12.500\n2\t950\n")["b"] == [12.5, 950]


def test_quoted_names_that_do_not_fit_the_rows_are_not_one_column(read):
    with pytest.raises(gqr.FileError, match="does not split"):  # R's write.table leaves a time without quotes.
        read('"a" "time"\n"1" 5 2020-01-01 10:00:00\n"2" 6 2020-01-01 11:00:00\n')


def test_a_comment_is_no_header_where_spaces_separate(read):
    assert read("# simulated data\na b c\n1 2 3\n4 5 6\n") == {"a": [1, 4], "b": [2, 5], "c": [3, 6]}
