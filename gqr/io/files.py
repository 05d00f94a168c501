"""Read a data file, or only some of its columns."""

import struct
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import FileError, GqrError, missing_extra, nearest
from gqr.io import text_files
from gqr.io.cells import find_header, header_names, typed
from gqr.io.frames import from_arrow
from gqr.io.paths import PathLike, as_path
from gqr.io.source import LoadedColumns, Source
from gqr.io.value_labels import labelled, value_labels_of
from gqr.options import read_columns

_FORMATS = ".csv, .tsv, .txt (also compressed), .dta, .parquet and .xlsx"
_FOREIGN = {
    ".xls",
    ".sav",
    ".sas7bdat",
    ".rds",
    ".rdata",
    ".rda",
    ".pkl",
    ".pickle",
    ".json",
    ".ods",
    ".feather",
    ".xpt",
}


def read(path: PathLike, *, columns: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Read a .csv, .tsv, .txt, .dta, .parquet or .xlsx file as the estimators do; text may be compressed.

    The separator, decimal mark, encoding and title rows are found from the file. Identifiers keep their
    leading zeros. Stata's variable labels go to `attrs["variable_labels"]`, where tables find them.
    """
    source = open_file(path)
    names = source.names if columns is None else read_columns(columns, "columns")
    for name in names:
        source.require(name, "columns=")
    loaded = source.take(names)
    frame = pd.DataFrame(loaded)
    if value_labels := value_labels_of(loaded):
        frame.attrs["value_labels"] = value_labels
    if labels := {name: source.labels[name] for name in names if source.labels.get(name)}:
        frame.attrs["variable_labels"] = labels
    return frame


def open_file(given: PathLike) -> Source:
    path = as_path(given)
    with _blaming(path):
        if not path.exists():
            others = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
            hint = nearest(path.name, others)
            raise FileError(f"There is no file {given}. {hint if hint.startswith('Did') else ''}".strip())
        source = _opener(path)(path)

    def load(names: Sequence[str]) -> LoadedColumns:
        with _blaming(path):
            return source.load(names)

    return Source(source.names, load, source.labels)


def _opener(path: Path) -> Callable[[Path], Source]:
    """By the first bytes where those tell, since files get saved under the wrong extension."""
    extension = path.suffix.lower()
    if path.is_dir():
        if not any(path.rglob("*.parquet")) and extension != ".parquet":
            raise FileError(f"{path} is a folder, with no Parquet files in it.")
        return _parquet
    if not path.is_file():
        raise FileError(f"{path} is not a regular file. Save the data to one first.")
    with open(path, "rb") as stream:
        start = stream.read(16)
    if not start:
        raise FileError(f"{path} is empty.")
    if start.startswith(b"PAR1") or extension in (".parquet", ".pq"):
        return _parquet
    if start.startswith(b"<stata_dta>") or extension == ".dta":
        return _stata
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(f"{path} is an old or password-protected Excel file. Save it as a plain .xlsx or .csv.")
    if start.startswith(b"PK\x03\x04") and text_files.is_workbook(path):
        return _workbook
    if extension in _FOREIGN:
        raise FileError(f"gqr does not read {extension} files such as {path}. It reads {_FORMATS}.")
    return text_files.open_text


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (GqrError, MemoryError):
        raise
    except Exception as error:  # A damaged file can surface as almost any error of its reader.
        reason = getattr(error, "strerror", None) or (
            "it is cut short" if isinstance(error, struct.error | EOFError) else error
        )
        raise FileError(f"Cannot read {path}: {str(reason).strip().rstrip('.') or type(error).__name__}.") from error


def _parquet(path: Path) -> Source:
    if find_spec("pyarrow") is None:
        raise missing_extra("Reading Parquet", "pyarrow", "io")
    from pyarrow import dataset

    files = dataset.dataset(path, format="parquet", partitioning="hive")

    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: from_arrow(files.to_table(columns=[name]).column(0)) for name in names}

    return Source(tuple(name for name in files.schema.names if not name.startswith("__index_level_")), load)


def _stata(path: Path) -> Source:
    def reader() -> Any:
        return pd.read_stata(path, iterator=True, convert_categoricals=False)

    with reader() as stata:
        labels = stata.variable_labels()

    def load(names: Sequence[str]) -> LoadedColumns:
        with reader() as stata:
            # pandas offers no public way to learn which set of value labels a column uses.
            chosen = dict(zip(stata.variable_labels(), stata._lbllist, strict=True))
            frame, sets = stata.read(columns=list(names)), stata.value_labels()
        return {name: labelled(frame[name], sets.get(chosen[name], {})) for name in names}

    return Source(tuple(labels), load, labels)


def _workbook(path: Path) -> Source:
    if find_spec("openpyxl") is None:
        raise missing_extra("Reading Excel files", "openpyxl", "io")
    from openpyxl import load_workbook

    with open(path, "rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions.
        sheets = {}
        for sheet in load_workbook(stream, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            rows = [
                row
                for row in sheet.iter_rows(values_only=True)
                if any(str(cell or "").strip() or cell == 0 for cell in row)
            ]
            if sheet.sheet_state == "visible" and len(rows) > 1 and max(map(len, rows)) > 1:
                sheets[sheet.title] = rows
    if not sheets:
        raise FileError(f"{path} has no sheet with a table on it.")
    if len(sheets) > 1:
        raise FileError(
            f"{path} has tables on several sheets ({', '.join(sheets)}). Save one alone, or use pandas.read_excel."
        )
    (rows,) = sheets.values()
    top = find_header([["" if cell is None else str(cell) for cell in row] for row in rows[:200]], path)
    names = header_names(["" if cell is None else str(cell) for cell in rows[top]])

    def column(position: int) -> pd.Series:
        cells = [row[position] if position < len(row) else None for row in rows[top + 1 :]]
        if any(isinstance(cell, str) for cell in cells):
            return typed(pd.Series([None if cell is None else str(cell) for cell in cells], dtype=object), ".")
        return pd.Series([np.nan if cell is None else cell for cell in cells])

    positions = {name: position for position, name in enumerate(names)}
    return Source(tuple(filter(None, names)), lambda wanted: {name: column(positions[name]) for name in wanted})
