"""Delimited text, in whatever dialect a spreadsheet or a statistics package wrote it.

pandas parses the columns that start as plain numbers. It hands over every other column as text, and so too, in a
second pass, any column that turned out not to be plain.
"""

import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.io.archives import DataFile
from gqr.io.cell_positions import Bytes
from gqr.io.cells import LARGEST_EXACT_FLOAT, has_words, typed
from gqr.io.checked_rows import CheckedRows
from gqr.io.layout import Layout, find_layout
from gqr.io.numbers import ALWAYS_MISSING, MISSING, are_plain, is_identifier, possible_marks
from gqr.io.read_options import WHITESPACE, ReadOptions
from gqr.io.source import LoadedColumns, Source

# Before 3.1, pandas's default parser of floats could be wrong in the last digit.
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS: dict[str, Any] = {} if _PANDAS_VERSION >= (3, 1) else {"float_precision": "round_trip"}
_ROWS_TO_JUDGE_REPEATS = 1000
_QUOTED_NA_LENGTH = len('NA"')
# A longer number is a measurement, not a code such as "1.10".
_LONGEST_CODE = 15

# What a column holds, to judge by its first rows.
_Content = Literal["plain numbers", "words", "anything"]
_MISSING_CELLS = {"plain numbers": MISSING, "words": ALWAYS_MISSING, "anything": frozenset[str]()}


def open_text(file: DataFile, options: ReadOptions) -> Source:
    layout = find_layout(file, options)
    return Source(names=tuple(filter(None, layout.names)), load=lambda names: _load(layout, names))


def _load(layout: Layout, names: Sequence[str]) -> LoadedColumns:
    positions = {name: k for k, name in enumerate(layout.names)}
    mark = _commonest_mark(layout)
    expected = {k: _expected_content(layout, k, mark) for k in sorted(positions[name] for name in names)}
    loaded = _read(layout, expected, mark)
    loaded |= _read(layout, {k: "anything" for k in expected if k not in loaded}, mark)
    return {name: loaded[positions[name]] for name in names}


def _read(layout: Layout, expected: Mapping[int, _Content], mark: str) -> dict[int, pd.Series]:
    """One pass over the file. It leaves out any column that is not as expected."""
    if not expected:
        return {}
    with CheckedRows(layout, list(expected)) as rows:
        parsed = _parse(rows, expected, mark)
    loaded = {}
    for k, content in expected.items():
        column = parsed[str(k)]
        if column.empty:
            loaded[k] = pd.Series([], dtype=np.float64)
        elif content == "plain numbers":
            if _stayed_plain(column, k, rows, mark):
                loaded[k] = column
        elif pd.api.types.infer_dtype(column) == "string":  # pandas takes a long run of digits for numbers.
            loaded[k] = _from_text(column, k, content, rows)
    return loaded


def _from_text(cells: pd.Series, column: int, content: _Content, rows: CheckedRows) -> pd.Series:
    quoted_lengths = rows.quoted_lengths(column)
    if content == "words":
        # pandas has made every NA missing, but one in quotes may be a value.
        may_be_na = quoted_lengths == _QUOTED_NA_LENGTH
        if may_be_na.any() and cells[may_be_na].hasnans:
            cells = cells.mask(may_be_na & cells.isna(), "NA")
        elif rows.is_ascii and (not rows.may_have_padding or _is_trimmed(cells)):
            return cells.infer_objects()
    return typed(rows.layout.names[column], cells, rows.layout.conventions, quoted_lengths > 0)


def _parse(rows: CheckedRows, expected: Mapping[int, _Content], mark: str) -> pd.DataFrame:
    """Columns are named by text, since pandas also looks a number up as a position among the columns in use."""
    layout = rows.layout
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # A column of mixed types gets the second pass.
        warnings.simplefilter("ignore", pd.errors.ParserWarning)  # The cells beyond the header were found empty.
        return pd.read_csv(
            io.BufferedReader(rows),
            sep=r"\s+" if layout.separator == WHITESPACE else layout.separator,
            skipinitialspace=layout.skips_spaces,
            header=None,
            names=[str(k) for k in range(layout.least_cells)],
            usecols=list(expected),
            index_col=False,
            skip_blank_lines=False,
            dtype={str(k): str for k, content in expected.items() if content == "anything"},
            decimal=mark,
            keep_default_na=False,
            na_values={str(k): list(_MISSING_CELLS[content]) for k, content in expected.items()},
            **_EXACT_FLOATS,
        )


def _is_trimmed(words: pd.Series) -> bool:
    if words.iloc[:_ROWS_TO_JUDGE_REPEATS].duplicated().any():  # Otherwise the distinct ones are no fewer.
        words = pd.Series(words.unique())
    return words.str.strip().equals(words)


def _commonest_mark(layout: Layout) -> str:
    """The decimal mark that pandas parses with. It decides no value: a column that has the other is read as text."""
    conventions = layout.conventions
    if conventions.decimal:
        return conventions.decimal
    if len(conventions.marks_in_use) == 1:
        return next(iter(conventions.marks_in_use))
    return "," if layout.separator == ";" else "."


def _expected_content(layout: Layout, column: int, mark: str) -> _Content:
    cells = layout.sample[column]
    if not are_plain(cells, mark):
        return "words" if has_words(cells) else "anything"
    is_ambiguous = any(mark in cell for cell in cells) and not _mark_is_certain(layout, column, mark)
    return "anything" if is_ambiguous or any(map(is_identifier, cells)) else "plain numbers"


def _mark_is_certain(layout: Layout, column: int, mark: str) -> bool:
    """Whether a cell such as 1.234 in this column can only be a fraction."""
    if layout.conventions.decimal:
        return True
    in_use = layout.conventions.marks_in_use
    if mark == "." and layout.separator != ";" and "," not in in_use and (layout.separator == "," or "." in in_use):
        return True
    return possible_marks(layout.sample[column]) == [mark]


def _stayed_plain(values: pd.Series, column: int, rows: CheckedRows, mark: str) -> bool:
    if column in rows.columns_with_leading_zeros or values.dtype.kind not in "if":
        return False
    if values.dtype.kind == "i":
        return True
    numbers = values.to_numpy()
    if np.fmax.reduce(numbers) >= LARGEST_EXACT_FLOAT or np.fmin.reduce(numbers) <= -LARGEST_EXACT_FLOAT:
        return False
    if _has_two_spellings(numbers, rows.quoted_lengths(column)):
        return False
    return _mark_is_certain(rows.layout, column, mark) or np.array_equal(numbers, np.floor(numbers), equal_nan=True)


def _has_two_spellings(numbers: Floats, quoted_lengths: Bytes) -> bool:
    """Whether equal numbers came from quoted cells of different lengths, as from the codes "1.1" and "1.10"."""
    if not quoted_lengths.any():
        return False
    rows = np.flatnonzero(
        (quoted_lengths > 0) & (quoted_lengths <= _LONGEST_CODE) & ~np.isnan(numbers) & (numbers != 0)
    )
    positions, distinct = pd.factorize(numbers[rows])
    one_length_each = np.empty(len(distinct), np.uint8)
    one_length_each[positions] = quoted_lengths[rows]
    return bool((one_length_each[positions] != quoted_lengths[rows]).any())
