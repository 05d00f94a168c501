import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow.csv
import pytest
import textbook
from conftest import simulate
from oracles import assert_same_fit

import gqr

FRAME = simulate(groups=40)[["g", "y", "x", "age", "d"]].round(4)
FRAME = FRAME.assign(
    g=FRAME.g.map("{:05d}".format),
    x=FRAME.x.mask(FRAME.index % 50 == 7),
    région=np.where(FRAME.age % 2, "Côte, d’Or", "None"),
)
CSV = FRAME.to_csv(index=False, lineterminator="\n")


def text(**options):
    return FRAME.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def zipped(content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("data.csv", content)
    return stream.getvalue()


WAYS = {
    "plain.csv": CSV,
    "tabs.tsv": text(sep="\t"),
    "tabs.csv": text(sep="\t"),
    "bars.txt": text(sep="|"),
    "spaces.txt": text(sep=" ", na_rep="NA"),
    "r_table.txt": text(sep=" ", na_rep="NA", index=True, index_label=False, quoting=2),
    "row_names.csv": text(index=True),
    "european.csv": text(sep=";", decimal=","),
    "quoted_commas.csv": text(decimal=","),
    "hint.csv": "sep=;\n" + text(sep=";"),
    "quoted.CSV": text(quoting=1),
    "windows.csv": text(lineterminator="\r\n").encode("cp1252"),
    "mac.csv": text(lineterminator="\r"),
    "mark.csv": CSV.encode("utf-8-sig"),
    "unicode.txt": text(sep="\t").encode("utf-16"),
    "unmarked.txt": CSV.encode("utf-16-le"),
    "titled.csv": "Simulated survey, 2020\nSource: none,,,,,\n\n" + CSV,
    "comments.csv": "# made by a script, with a, b, c, d, e\n" + CSV,
    "gaps.csv": CSV.replace("\n", "\n\n,,,,,\n", 3) + ",,,,,\n\n",
    "padded.csv": CSV.replace("g,y,x", " g , y ,x ", 1),
    "trailing.csv": CSV.replace("\n", ",\n"),
    "dots.csv": text(na_rep="."),
    "excel.csv": text(na_rep="#N/A"),
    "small.csv.gz": gzip.compress(CSV.encode()),
    "small.csv.bz2": bz2.compress(CSV.encode()),
    "small.csv.xz": lzma.compress(CSV.encode()),
    "small.zip": zipped(CSV),
}


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def assert_clean(path):
    pd.testing.assert_frame_equal(gqr.read(path), FRAME, check_dtype=False)
    assert_same_fit(
        *(textbook.md("y ~ x + age + région | d", data, group="g", quantiles=0.5) for data in (path, FRAME))
    )


@pytest.mark.parametrize("name", WAYS)
def test_text_saved_in_any_ordinary_way_is_the_clean_table(name, tmp_path):
    assert_clean(write(tmp_path / name, WAYS[name]))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.parquet", lambda path: FRAME.to_parquet(path)),
        ("a.dta", lambda path: FRAME.to_stata(path, write_index=False, version=118)),
        ("a.xlsx", lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1, na_rep="NA")),
        ("misnamed.csv", lambda path: FRAME.to_parquet(path)),
    ],
)
def test_other_formats_are_the_clean_table(name, save, tmp_path):
    save(tmp_path / name)
    assert_clean(tmp_path / name)


@pytest.mark.parametrize("width", [3, 150])
@pytest.mark.parametrize(("name", "writer"), [("a.csv", "to_csv"), ("a.parquet", "to_parquet"), ("a.dta", "to_stata")])
def test_the_frame_is_the_users_to_change(name, writer, width, tmp_path):
    getattr(pd.DataFrame(np.ones((2, width))).add_prefix("x"), writer)(tmp_path / name)
    frame = gqr.read(tmp_path / name)
    frame.loc[0, "x0"] = 5
    frame["total"] = frame.x0 + frame.x1
    assert frame.total.tolist() == [6, 2]


def test_stata_labels(tmp_path):
    frame = FRAME[["g", "y", "d"]].assign(age=FRAME.age.astype("int8"), sex=(FRAME.age % 2 + 1).astype("int8"))
    frame.to_stata(
        tmp_path / "a.dta",
        write_index=False,
        value_labels={"age": {64: "64 or more"}, "sex": {1: "Male", 2: "Female"}},
        variable_labels={"d": "The policy"},
    )
    read = gqr.read(tmp_path / "a.dta")
    assert read.age.tolist() == FRAME.age.tolist()
    assert read.sex.cat.categories.tolist() == ["Male", "Female"]
    for data in (read, tmp_path / "a.dta"):
        assert "The policy" in gqr.table(textbook.md("y ~ age + sex | d", data, group="g")).to_text()


def test_identifiers_keep_every_digit(tmp_path):
    rows = ["1,9007199254740993"] * 2000 + ["01,9007199254740992", "2,"]
    read = gqr.read(write(tmp_path / "a.csv", "\n".join(["late,long", *rows])))
    assert (read.late.nunique(), read.long.nunique()) == (3, 2)


def test_only_the_columns_of_the_model_are_read(tmp_path, monkeypatch):
    asked, read_csv = set(), pyarrow.csv.read_csv
    monkeypatch.setattr(
        pyarrow.csv, "read_csv", lambda *given: asked.update(given[-1].include_columns) or read_csv(*given)
    )
    textbook.md("y ~ age", write(tmp_path / "a.csv", CSV), group="g")
    assert asked == {"0", "1", "3"}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", "1,2\n3,4\n", "no header"),
        ("a.csv", "a,b,c\n1,2,3\n4,5,6\n7,8", "Line 4.*2 cells"),
        ("a.csv", "a,b\n1,2\n3,4,5\n6,7\n", "Line 3.*3 cells"),
        ("a.csv", CSV + CSV, "repeats the header"),
        ("a.csv", b"a,b\n\x00\x01\x02" + b"1,2\n" * 99, "not text"),
        ("a.csv.gz", WAYS["small.csv.gz"][:2000], "cut short"),
        ("a.dta", b"<stata_dta>nonsense", "Cannot read"),
        ("a.parquet", b"PAR1nonsense", "Cannot read"),
        ("a.feather", "x", "does not read"),
    ],
    ids=range(10),
)
def test_a_bad_file_names_its_cause(tmp_path, name, content, message):
    with pytest.raises(gqr.FileError, match=message):
        gqr.read(write(tmp_path / name, content))


def test_a_missing_file_offers_its_neighbour(tmp_path):
    write(tmp_path / "wages.csv", CSV)
    with pytest.raises(gqr.FileError, match=r"wages\.csv"):
        gqr.read(tmp_path / "wage.csv")
