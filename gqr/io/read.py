"""Read a data file, or only some of its columns."""

import os
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import DataError, FileError, GqrError, GqrWarning, OptionError, nearest, spelt, warn
from gqr.io.frames import from_arrow_table, from_pandas, from_polars, is_dask
from gqr.io.read_options import ReadOptions, read_options
from gqr.io.source import LoadedColumns, Source
from gqr.io.value_labels import value_labels_of
from gqr.io.writing import PathLike, as_path
from gqr.options import read_columns

READABLE = ".csv, .tsv, .txt, .dta, .parquet, .xlsx, .rds, .RData, .sav, .sas7bdat or .xpt"
# A copy gathers the columns into blocks. Without it, pandas warns when a wider frame gets another column.
_MOST_SEPARATE_COLUMNS = 50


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
    """Read a text, Stata, Parquet, Excel, R, SPSS or SAS file as the estimators do. It may be compressed.

    What an argument leaves open is found from the file. One that does not apply to the file's format is refused.

    columns: the columns to read; by default all.
    sep: the separator of a text file: one sign, "tab", or "whitespace" for any run of spaces.
    decimal: "." or ",". The other sign then sets off thousands.
    encoding: of the file's text, such as "cp1250".
    sheet: the name of a workbook's sheet, or its position from 0.
    member: the file in a .zip or .tar archive, or the data frame in an .RData file.
    labels: False gives a column with value labels as its codes, not as categories.

    Variable labels go to `attrs["variable_labels"]`, where tables find them, and the codes of labelled categories
    to `attrs["value_labels"]`, where formulas find them.
    """
    options = read_options(sep=sep, decimal=decimal, encoding=encoding, sheet=sheet, member=member, labels=labels)
    source = open_file(path, options)
    names = source.names if columns is None else read_columns(columns, "columns")
    for name in names:
        source.require(name, "columns=")
    loaded = source.take(names)
    _warn_of_ambiguous_numbers(loaded)
    frame = pd.DataFrame(loaded, copy=len(loaded) >= _MOST_SEPARATE_COLUMNS)
    if value_labels := value_labels_of(loaded):
        frame.attrs["value_labels"] = value_labels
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
    # The readers are slow to import, and data in memory need none.
    from gqr.io.archives import unpack
    from gqr.io.formats import PARQUET, format_of
    from gqr.io.parquet import open_parquet_folder, parquet_files_in

    if not path.exists():
        neighbours = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = nearest(path.name, neighbours)
        raise FileError(f"There is no file {path}. {hint if hint.startswith('Did') else ''}".strip())
    if path.is_dir():
        files = parquet_files_in(path)
        PARQUET.check(options, str(path))
        return open_parquet_folder(path, files)
    if not path.is_file():
        raise FileError(f"{path} is not a regular file. Save the data to one first.")
    file = unpack(path, options.member)
    if file.member is not None:
        options = replace(options, member=None)
    file_format = format_of(file)
    file_format.check(options, file.title)
    return file_format.open(file, options)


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
