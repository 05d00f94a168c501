"""A file is written whole or not at all, and a failure is a FileError."""

import errno
import os

import pandas as pd
import pytest

import gqr
from gqr.io.writing import check_writable, make_folder, replacing, write_text


@pytest.mark.parametrize(
    "name", ["x" * 300 + ".tex", "x" * 300 + "/a.tex", "absent/a.tex", "a\0.tex", "."], ids=range(5)
)
def test_a_name_that_no_file_can_take(name, tmp_path):
    for attempt in (check_writable, lambda path: write_text(path, "text")):
        with pytest.raises(gqr.FileError, match="Cannot write"):
            attempt(tmp_path / name)
    assert list(tmp_path.iterdir()) == []


def test_a_folder_with_too_long_a_name(tmp_path):
    with pytest.raises(gqr.FileError, match="Cannot make"):
        make_folder(tmp_path / ("x" * 300))


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_text(tmp_path / "a.xlsx", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(gqr.FileError, match="No space left"), replacing(tmp_path / "a.xlsx") as stream:
        pd.DataFrame({"a": [1]}).to_excel(stream)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.xlsx": "old"}
