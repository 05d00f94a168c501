"""Open a study's input tables, read the columns that it needs, and count by reason the rows that it leaves out."""

import glob
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import DataError, FileError, OptionError, listing
from gqr.expressions.variables import interpret, label, read_variable
from gqr.io.read import open_source
from gqr.simulate.simulated_label import MARK

# What Stata's numlabel puts before a value label, as in "1. Male".
_CODE_BEFORE_LABEL = re.compile(r"^\d+\.\s+(?=\S)")


class InputTable:
    """A path or a frame. Its columns are found whatever their case, and only those asked for are loaded."""

    def __init__(self, data: Any, what: str, place_in_list: int | None = None) -> None:
        self._source = open_source(data)
        self.file_name = os.path.basename(data) if isinstance(data, str | os.PathLike) else ""
        self.title = f"the {what} {self.file_name or place_in_list or ''}".rstrip()
        self.is_simulated = self.has(MARK) or (isinstance(data, pd.DataFrame) and MARK in data.attrs)

    def has(self, *names: str) -> bool:
        return all(self._spelling(name) for name in names)

    def choose(self, *choices: str | Sequence[str]) -> list[str]:
        """For each column that is needed, the first of its names that the table has."""
        alternatives = [[choice] if isinstance(choice, str) else choice for choice in choices]
        if lacking := [" or ".join(names) for names in alternatives if not any(map(self.has, names))]:
            raise self.error(f"these columns are missing: {listing(lacking, 60)}.")
        return [next(filter(self.has, names)) for names in alternatives]

    def take(self, names: Sequence[str]) -> dict[str, pd.Series]:
        spellings = {name: self._spelling(name) for name in self.choose(*names)}
        loaded = self._source.take(list(spellings.values()))
        columns = {name: loaded[spelling].reset_index(drop=True) for name, spelling in spellings.items()}
        if columns[names[0]].empty:
            raise self.error("there are no rows.")
        return columns

    def read(self, numbers: Sequence[str], labels: Sequence[str] = ()) -> pd.DataFrame:
        """`numbers` must be numeric, and `labels` come as they are."""
        columns = self.take([*labels, *numbers])
        columns |= {name: self.as_numbers(name, columns[name]) for name in numbers}
        return pd.DataFrame(columns, copy=False)

    def as_numbers(self, name: str, column: pd.Series) -> pd.Series:
        """A column with value labels gives its codes."""
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
            return column
        try:
            variable = interpret(read_variable(name, column), "number")
        except DataError as error:
            problem = str(error).replace("Column", "column", 1)
            raise self.error(problem.replace("decimal=.", "gqr.read(path, decimal=), and pass that frame.")) from None
        numbers = pd.Series(variable.values, dtype=np.float64)
        return numbers if variable.missing is None else numbers.mask(variable.missing)

    def require_unique(self, frame: pd.DataFrame, keys: list[str]) -> None:
        if (repeated := frame.duplicated(keys)).any():
            example = ", ".join(f"{key}={label(frame[key][repeated].tolist()[0])}" for key in keys)
            raise self.error(f"there must be one row for each {' and '.join(keys)}, but it repeats {example}.")

    def refuse(self, name: str, column: pd.Series, is_impossible: Any, expected: str) -> None:
        """`expected` finishes the sentence "It must be"."""
        rows = np.flatnonzero(is_impossible)
        if len(rows):
            found = ["missing" if pd.isna(value) else label(value) for value in column.iloc[rows].unique().tolist()]
            raise self.error(
                f"{name} is {listing(found, 4)} in {len(rows):,} of its rows, first in row {rows[0] + 1:,} of the "
                f"data. It must be {expected}."
            )

    def error(self, problem: str) -> DataError:
        return DataError(f"In {self.title}, {problem}")

    def _spelling(self, name: str) -> str:
        """Empty if there is no such column."""
        if name in self._source.names:
            return name
        spellings = {spelling for spelling in self._source.names if spelling.strip().lower() == name}
        if len(spellings) > 1:
            raise self.error(f"both {' and '.join(sorted(spellings))} could be {name}. Rename one.")
        return next(iter(spellings), "")


def open_tables(data: Any, what: str) -> list[InputTable]:
    """One table, a list of them, or a pattern such as "natl19*.csv", which not every shell expands."""
    given = list(data) if isinstance(data, list | tuple) else [data]
    if not given:
        raise OptionError(f"The list that should hold the {what} is empty.")
    parts = [part for item in given for part in _expand(item)]
    return [InputTable(part, what, place if len(parts) > 1 else None) for place, part in enumerate(parts, 1)]


def _expand(item: Any) -> list[Any]:
    if not isinstance(item, str | os.PathLike) or not re.search(r"[*?[]", os.fspath(item)) or os.path.exists(item):
        return [item]
    if not (paths := sorted(glob.glob(os.path.expanduser(item)))):
        raise FileError(f"No file matches {item}.")
    return paths


def as_words(column: pd.Series) -> pd.Series:
    """Categories in lower case, with 1.0 as "1". An empty cell is missing."""
    positions, distinct = pd.factorize(column)
    texts = [_CODE_BEFORE_LABEL.sub("", label(value).strip().lower()) for value in distinct.tolist()]
    words = pd.Categorical([text or None for text in texts])
    codes = np.append(words.codes, words.codes.dtype.type(-1))[positions]  # A missing value has the position -1.
    return pd.Series(pd.Categorical.from_codes(codes, words.categories))


def decode(words: pd.Series, meanings: Mapping[str, float]) -> pd.Series:
    """Missing where a word has no meaning."""
    numbers = np.array([*(meanings.get(word, np.nan) for word in words.cat.categories), np.nan], np.float32)
    return pd.Series(numbers[words.cat.codes])


def require_separate_years(years_by_table: Iterable[tuple[InputTable, Iterable[int]]]) -> None:
    """A pattern that matches a file and its copy would otherwise count everyone twice."""
    seen: dict[int, InputTable] = {}
    for table, years in years_by_table:
        for year in years:
            if year in seen:
                raise DataError(
                    f"The year {year} is in {seen[year].title} and again in {table.title}. Give each year once."
                )
            seen[year] = table


class InputTally:
    """What became of the rows that were read, over all of a study's files."""

    def __init__(self) -> None:
        self.read = 0
        self.dropped: Counter[str] = Counter()
        self.kept: Counter[str] = Counter()  # rows that stay in, and that the reader should know of

    def to_frame(self) -> pd.DataFrame:
        entries = [("read", "in the input", self.read)]
        entries += [("dropped", reason, rows) for reason, rows in self.dropped.items() if rows]
        entries += [("kept", reason, rows) for reason, rows in self.kept.items() if rows]
        return pd.DataFrame(entries, columns=["action", "reason", "rows"])

    def to_text(self) -> str:
        entries = self.to_frame().itertuples()
        return "\n".join(f"{entry.rows:>12,} {entry.action}: {entry.reason}" for entry in entries)


class Screen:
    """One table's rows. A row that is dropped counts under its first reason only, and is not checked further."""

    def __init__(self, table: InputTable, rows: int, tally: InputTally) -> None:
        self.table = table
        self.tally = tally
        self.is_kept = np.ones(rows, bool)
        self._mentions: dict[str, np.ndarray] = {}
        tally.read += rows

    def drop(self, rows: Any, reason: str) -> None:
        is_dropped = self.is_kept & np.asarray(rows)
        self.tally.dropped[reason] += int(is_dropped.sum())
        self.is_kept &= ~is_dropped

    def drop_not_stated(self, name: str, column: pd.Series, code: float | str | None = None) -> None:
        self.drop(column.isna(), f"{name} is missing")
        if code is not None:
            self.drop(column == code, f"{name} is {code}, not stated")

    def mention(self, rows: Any, reason: str) -> None:
        """Rows that the reader should know of. They are counted last, since some may yet be dropped."""
        if np.any(rows):
            self._mentions[reason] = np.asarray(rows)

    def mentions(self) -> dict[str, np.ndarray]:
        """For each reason, which of the kept rows it is about."""
        return {reason: rows[self.is_kept] for reason, rows in self._mentions.items()}

    def require(self, name: str, column: pd.Series, is_possible: Any, expected: str) -> None:
        self.table.refuse(name, column, self.is_kept & ~np.asarray(is_possible), expected)
