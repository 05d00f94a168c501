import zipfile

import pandas as pd
import pytest
from conftest import simulate

from gqr.cli import main

PEOPLE = simulate(groups=40)[["g", "y", "x", "d"]].round(3)
PEOPLE = PEOPLE.assign(y=(PEOPLE.y + 100).round(3), größe=PEOPLE.g % 3 + 1)


@pytest.fixture
def fit(capsys):
    def fit(path, *flags):
        model = ["y ~ x | d + größe", str(path), "--group", "g", "--method", "md", "--quantiles", "mean"]
        status = main(["fit", *model, *flags])
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return fit


@pytest.fixture
def clean(fit, tmp_path):
    PEOPLE.to_csv(tmp_path / "clean.csv", index=False)
    printed = fit(tmp_path / "clean.csv")
    assert "error" not in printed.splitlines()[0]
    return printed


def test_sep_decimal_and_encoding(fit, clean, tmp_path):
    PEOPLE.to_csv(tmp_path / "a.txt", index=False, sep=":", decimal=",", encoding="cp850")
    assert fit(tmp_path / "a.txt", "--sep", ":", "--decimal", ",", "--encoding", "cp850") == clean


def test_an_ambiguous_mark_names_the_flag(fit, clean, tmp_path):
    PEOPLE.to_csv(tmp_path / "a.tsv", index=False, sep="\t", decimal=",", float_format="%.3f")
    assert "--decimal" in fit(tmp_path / "a.tsv")
    assert fit(tmp_path / "a.tsv", "--decimal", ",", "--sep", "tab") == clean


def test_sheet_and_member(fit, clean, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        PEOPLE.head().to_excel(book, sheet_name="1990", index=False)
        PEOPLE.to_excel(book, sheet_name="2000", index=False)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(tmp_path / "a.xlsx", "a.xlsx")
        archive.write(tmp_path / "clean.csv", "clean.csv")
    assert "Choose one with --member." in fit(tmp_path / "a.zip")
    assert "Choose one with --sheet." in fit(tmp_path / "a.zip", "--member", "a.xlsx")
    assert fit(tmp_path / "a.zip", "--member", "a.xlsx", "--sheet", "2000") == clean


def test_no_labels(fit, clean, tmp_path):
    labels = {"größe": {1: "Small", 2: "Medium", 3: "Large"}}
    PEOPLE.to_stata(tmp_path / "a.dta", write_index=False, version=118, value_labels=labels)
    assert "größe[T.Large]" in fit(tmp_path / "a.dta")
    assert fit(tmp_path / "a.dta", "--no-labels") == clean


def test_a_flag_that_does_not_apply_is_refused(fit, clean, tmp_path):
    assert "--sheet is for Excel workbooks" in fit(tmp_path / "clean.csv", "--sheet", "a")
