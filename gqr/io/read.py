"""Open `data=`, whether it is a frame or a path, and choose the reader for a file."""

import os
import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gqr.errors import DataError, FileError, GqrError, GqrWarning, OptionError, missing_extra, nearest, spelt, warn
from gqr.io.data_file import DataFile, unpack
from gqr.io.frames import from_arrow_table, from_pandas, from_polars, is_dask
from gqr.io.read_options import ReadOptions, read_options
from gqr.io.source import LoadedColumns, Source
from gqr.io.statistics_packages import value_labels_of
from gqr.io.writing import PathLike, as_path
from gqr.options import read_columns

READABLE = ".csv, .tsv, .txt, .dta, .parquet, .xlsx, .rds, .RData, .sav, .sas7bdat or .xpt"
# A copy gathers the columns into blocks. Without it, pandas warns when a wider frame gets another column.
_MOST_SEPARATE_COLUMNS = 50


class _Format(NamedTuple):
    description: str
    reader: str  # by name, so that `import gqr` loads none
    options: str  # those that apply to it
    extensions: str = ""
    signature: bytes | None = None  # a pattern for its first bytes
    package: str | None = None  # from the io extra


# fmt: off
_TEXT = _Format("delimited text", "text.open_text", "sep decimal encoding")
_PARQUET = _Format("a Parquet table", "parquet.open_parquet", "", ".parquet .pq", rb"PAR1[\x00-\x1f]")
_BINARY_FORMATS = (
    _PARQUET,
    _Format("a Stata file", "statistics_packages.open_stata", "encoding labels", ".dta",
            rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"),  # Before Stata 13: version, byte order, and a 1.
    _Format("an Excel workbook", "excel.open_workbook", "sheet decimal", "",
            rb"PK\x03\x04|\xd0\xcf\x11\xe0", "python-calamine"),
    _Format("an R file", "r_files.open_r_file", "encoding member labels", ".rds .rdata .rda", None, "rdata"),
    _Format("an SPSS file", "statistics_packages.open_spss", "encoding labels", ".sav .zsav",
            rb"\$FL[23]", "pyreadstat"),
    _Format("a SAS data set", "statistics_packages.open_sas", "encoding", ".sas7bdat", None, "pyreadstat"),
    _Format("a SAS transport file", "statistics_packages.open_sas_transport", "encoding member", ".xpt",
            rb"HEADER RECORD\*{7}LIB", "pyreadstat"),
)
# fmt: on
_UNREADABLE = {".pkl", ".pickle", ".json", ".feather", ".arrow", ".por", ".zst", ".7z", ".rar"}


def read(
    path: PathLike,
    *,
    columns: str | Sequence[str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    labels: bool | None = None,
) -> pd.DataFrame:
    """Read a text, Stata, Parquet, Excel, R, SPSS or SAS file as the estimators do.

    What an argument leaves open is found from the file. One that does not apply to the file's format is refused.

    Parameters
    ----------
    path : str or path
        A file, or a folder of Parquet files. A name that ends in .gz, .bz2, .xz, .zip or .tar is unpacked first.
    columns : str or sequence of str, optional
        The columns to read; by default all.
    sep : str, optional
        The separator of a text file: one sign, "tab", or "whitespace" for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark of numbers that are written as text. The other sign then sets off thousands.
    encoding : str, optional
        The encoding of the file's text, such as "cp1250". Needed if it is neither Unicode nor Windows-1252.
    sheet : str or int, optional
        The name of a workbook's sheet, or its position from 0. Needed if several sheets hold tables.
    member : str, optional
        The file in an archive, or the data set in an .RData or .xpt file. Needed if there are several.
    labels : bool, optional
        False gives a column with value labels as its codes, not as categories.

    Returns
    -------
    pandas.DataFrame
        Variable labels are in `attrs["variable_labels"]`, where tables find them. The codes of labelled categories
        are in `attrs["value_labels"]`, where formulas find them.

    Examples
    --------
    The separator and the decimal mark are found, and codes keep their leading zeros.

    >>> wages = pd.DataFrame({"county": ["01001", "01003"], "wage": [12.5, 9.75]})
    >>> wages.to_csv("wages.csv", sep=";", decimal=",", index=False)
    >>> gqr.read("wages.csv")
      county   wage
    0  01001  12.50
    1  01003   9.75
    >>> gqr.read("wages.csv", columns="wage", decimal=",").wage.tolist()
    [12.5, 9.75]
    """
    options = read_options(sep=sep, decimal=decimal, encoding=encoding, sheet=sheet, member=member, labels=labels)
    source = open_file(path, options)
    names = source.names if columns is None else read_columns(columns, "columns")
    for name in names:
        source.require(name, spelt("columns"))
    loaded = source.take(names)
    _warn_of_ambiguous_numbers(loaded)
    frame = pd.DataFrame(loaded, copy=len(loaded) >= _MOST_SEPARATE_COLUMNS)
    if value_labels := value_labels_of(loaded):
        frame.attrs["value_labels"] = value_labels
    if formats := {name: each.attrs["stata_format"] for name, each in loaded.items() if "stata_format" in each.attrs}:
        frame.attrs["stata_formats"] = formats
    if variable_labels := {name: source.labels[name] for name in names if source.labels.get(name)}:
        frame.attrs["variable_labels"] = variable_labels
    return frame


def open_file(given: PathLike, options: ReadOptions | None = None) -> Source:
    path = as_path(given)
    with _as_file_errors(path):
        source = _open(path, options or ReadOptions())

    def load(names: Sequence[str]) -> LoadedColumns:
        with _as_file_errors(path):
            return source.load(names)

    return replace(source, load=load)


def _open(path: Path, options: ReadOptions) -> Source:
    if not path.exists():
        neighbours = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = nearest(path.name, neighbours)
        raise FileError(f"There is no file {path}. {hint if hint.startswith('Did') else ''}".strip())
    if path.is_dir():
        file, kind = DataFile(path, str(path), path.name), _PARQUET
    elif path.is_file():
        file, member = unpack(path, options.member)
        options, kind = replace(options, member=member), _format_of(file)
    else:
        raise FileError(f"{path} is not a regular file. Save the data to one first.")
    options.refuse_all_but(kind.options.split(), file.title, kind.description)
    if kind.package and find_spec(kind.package.replace("-", "_")) is None:
        raise missing_extra(f"Reading {kind.description}", kind.package, "io")
    module, function = kind.reader.split(".")
    return getattr(import_module(f"gqr.io.{module}"), function)(file, options)


def _format_of(file: DataFile) -> _Format:
    """By the first bytes where those tell, since files get saved under the wrong extension."""
    start = next(file.blocks(), None)
    if start is None:
        raise FileError(f"{file.title} is empty.")
    if file.extension in _UNREADABLE:
        raise FileError(f"gqr does not read {file.extension} files such as {file.title}. Save it as {READABLE}.")
    by_signature = [kind for kind in _BINARY_FORMATS if kind.signature and re.match(kind.signature, start)]
    by_extension = [kind for kind in _BINARY_FORMATS if file.extension in kind.extensions.split()]
    return [*by_signature, *by_extension, _TEXT][0]


@contextmanager
def _as_file_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (GqrError, MemoryError, Warning):
        raise
    except (struct.error, EOFError) as error:
        raise FileError(f"Cannot read {path}: it is cut short.") from error
    except Exception as error:  # A damaged file can surface as almost any error of its reader.
        reason = str(getattr(error, "strerror", None) or error).strip().rstrip(".")
        raise FileError(f"Cannot read {path}: {reason or type(error).__name__}.") from error


def _warn_of_ambiguous_numbers(columns: LoadedColumns) -> None:
    """A model refuses such a column as numbers. Whoever reads the whole file may not need it."""
    for name, column in columns.items():
        if cell := column.attrs.get("ambiguous_cell"):
            warn(
                GqrWarning(
                    f"Column {name!r} stays text, since the comma in {cell} may mark thousands or decimals. "
                    f"Give {spelt('decimal', '.')} for thousands, or {spelt('decimal', ',')} for decimals."
                )
            )


def open_source(data: Any, context: Mapping[str, Any] | None = None) -> Source:
    source = _source_of(data)
    arrays = {
        name: value
        for name, value in (context or {}).items()
        if isinstance(value, np.ndarray | pd.Series) and value.ndim == 1 and name not in source.names
    }
    if not arrays or not source.names:
        return source
    # An array with a value for each row acts as a column, so that it is masked and sorted with the rest.
    first = source.load(source.names[:1])[source.names[0]]
    extra = {name: _aligned(name, value, first) for name, value in arrays.items() if len(value) == len(first)}

    def load(names: Sequence[str]) -> LoadedColumns:
        loaded = source.load([name for name in names if name not in extra])
        return loaded | {name: extra[name] for name in names if name in extra}

    return Source(names=(*source.names, *extra), load=load, labels=source.labels)


def _aligned(name: str, values: Any, column: pd.Series) -> pd.Series:
    if isinstance(values, pd.Series) and not values.index.equals(column.index):
        raise DataError(f"The series {name!r} in context= has another index than the data. Make it a column.")
    return pd.Series(values)


def _source_of(data: Any) -> Source:
    if isinstance(data, Source):
        return data
    if isinstance(data, pd.DataFrame):
        return from_pandas(data)
    if isinstance(data, str | os.PathLike):
        return open_file(data)
    if is_dask(data):
        raise OptionError("This function takes data that fit in memory. Call .compute() on the Dask frame.")
    library = type(data).__module__.split(".")[0]
    if library == "polars" and hasattr(data, "collect_schema"):
        return from_polars(data)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return from_arrow_table(data)
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return from_pandas(pd.DataFrame(data))
        except ValueError as error:
            raise DataError(f"The data do not form a table: {error}.") from error
    raise OptionError(
        f"data must be a pandas, polars or Dask frame, a pyarrow table or a path, not a {type(data).__name__}."
    )
