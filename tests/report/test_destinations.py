"""Output must survive where it goes: a spreadsheet, Word, a Windows pipe or a full disk."""

import csv
import gc
import io
import re
import sys

import docx
import numpy as np
import pandas as pd
import pytest
import textbook
from matplotlib import pyplot

import gqr
from gqr.report.figures.canvas import save_figure


def cells_of(table):
    return [cell for row in csv.reader(io.StringIO(table.to_csv())) for cell in row]


def test_a_csv_error_is_a_positive_number(fits, tmp_path):
    table = gqr.table(fits["md"], labels={"d": "Δ é"}, digits=4)
    assert not any(re.fullmatch(r"\([\d.,]+\)", cell) for cell in cells_of(table))
    assert "parentheses" not in table.to_csv()
    table.save(tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes().startswith(b"\xef\xbb\xbfterm,")
    frame = pd.read_csv(tmp_path / "t.csv", index_col=["term", "statistic"]).sort_index()
    errors = frame.loc[("Δ é", "std_error")].astype(float)
    np.testing.assert_allclose(np.ravel(errors), fits["md"].std_errors.loc["d"], atol=5e-5)


@pytest.mark.parametrize(
    "text",
    ["=A1", " +1", "@a", "(1)", "007", "5-9", "1/2", "1e3", "1.50", "10%", "$5", "12:30", "Mar 1", "TRUE", "#N/A"],
)
def test_text_that_a_spreadsheet_would_convert_is_marked_as_text(fits, text):
    table = gqr.table({text: fits["md"], "B": fits["clp"]}, labels={"d": text}, rows={"A": text}, notes=text)
    assert text not in cells_of(table)
    assert f"'{text}" in cells_of(table)


def test_ordinary_text_and_quantiles_are_left_as_they_are(fits):
    texts = ["2019", "1.5", "Age 5-9", "May", "e2", "(1) MD"]
    assert {*texts, "0.50"} <= set(cells_of(gqr.table(fits, notes=texts)))


def test_two_counts_are_no_date(fits):
    assert "120 and 120" in cells_of(gqr.table(gqr.difference(fits["md"], fits["clp"])))


def test_a_word_table_has_at_most_63_columns(fits, tmp_path):
    table = gqr.table([fits["md"]] * 63, keep="d", quantiles=0.5, statistics=[], show=None, columns=100)
    table.save(tmp_path / "t.docx")
    assert [len(block.columns) for block in docx.Document(tmp_path / "t.docx").tables] == [33, 32]


def test_everything_prints_to_a_windows_pipe(people, monkeypatch):
    data = people.rename(columns={"d": "Δd", "y": "工资"})
    fit, other = (textbook.md(f"{outcome} ~ 1 | Δd", data, group="g") for outcome in ("工资", "x"))
    plain = [textbook.md(f"{outcome} ~ 1 | d", people, group="g") for outcome in "yx"]
    pieces = pd.DataFrame({"term": "d", "quantile": 0.5, "conf_low": [-np.inf, 2], "conf_high": [-1, np.inf]})
    own = gqr.table(gqr.difference(*plain), tests={"AR": pieces})
    shown = [fit, fit.summary(), gqr.table(fit), fit.test("Δd"), gqr.Comparison({"α": fit, "β": other})]
    shown += [textbook.first_stage("工资 ~ x", data, group="g"), own, own.to_frame(), own.to_text(), own.to_html()]
    pipe = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", pipe)
    print(*shown, own.to_markdown(), own.to_latex(), own.to_csv(), f"{fit.summary()}", flush=True)
    assert b"Deltad" in pipe.buffer.getvalue()
    assert "Δd" in gqr.table(fit).to_text()
    monkeypatch.setattr(sys, "stdout", io.StringIO())
    assert "Δd" in str(fit)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("extension", ["tex", "csv", "docx", "xlsx", "pdf", "png"])
def test_a_full_disk_is_a_file_error_and_keeps_the_old_file(fits, extension, tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / f"t.{extension}"

    def save(shown):
        if extension in ("pdf", "png"):
            save_figure(pyplot.subplots(figsize=(1, 1))[1], path)
        else:
            gqr.table(shown).save(path)

    save(fits["clp"])
    old = path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))  # It holds for a library's temporary files too.
    try:
        with pytest.raises(gqr.FileError, match="Cannot write"):
            save(fits)
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [old]
