"""Delimited text, in whatever dialect a spreadsheet or a statistics package wrote it."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from gqr.errors import FileError, counted, listing
from gqr.io.cells import CODE, MISSING, decimal_mark, find_header, header_names, is_numeric, typed
from gqr.io.source import LoadedColumns, Source

SEPARATORS = ("\t", ";", ",", "|", " ")
# The dialect is judged from this many lines.
SAMPLE = 1000
BLOCK = 1 << 22
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_FINGERPRINT_LENGTH = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


@contextmanager
def _bytes(path: Path) -> Iterator[IO[bytes]]:
    with open(path, "rb") as stream:
        start = stream.read(10)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
            if len(members) != 1:
                raise FileError(
                    f"{path} holds {counted(len(members), 'file')} ({listing(members)}). Unpack the one that you want."
                )
            with archive.open(members[0]) as stream:
                yield stream
        return
    opener = (
        bz2.open
        if start[:3] == b"BZh" and start[4:6] == b"1A"
        else next((o for magic, o in _COMPRESSED.items() if start.startswith(magic)), open)
    )
    with opener(path, "rb") as stream:
        yield stream


def _encoding(path: Path) -> str:
    with _bytes(path) as stream:
        block = stream.read(BLOCK)
        for mark, name in _FINGERPRINT_LENGTH.items():
            if block.startswith(mark):
                return name
        even, odd = block[:200:2].count(0), block[1:200:2].count(0)
        if max(even, odd) > 0.3 * len(block[:200]) and min(even, odd) < 0.05 * len(block[:200]):
            return "utf-16-be" if even > odd else "utf-16-le"
        decoder, name = codecs.getincrementaldecoder("utf-8")(), "utf-8-sig"
        while block:
            if b"\0" in block:
                raise FileError(
                    f"{path} is not text, or is damaged. gqr reads .csv, .tsv, .txt, .dta, .parquet and .xlsx."
                )
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                name = "cp1252"
            block = stream.read(BLOCK)
    return name


@dataclass(frozen=True)
class _Dialect:
    path: Path
    encoding: str
    separator: str
    skipped: int = 0  # the lines up to and including the header

    @contextmanager
    def lines(self) -> Iterator[IO[str]]:
        with _bytes(self.path) as stream, io.TextIOWrapper(stream, self.encoding) as text:
            for _ in range(self.skipped):
                text.readline()
            yield text

    def rows(self, lines: Any) -> Any:
        tidy = (line.replace("\t", " ").strip() for line in lines) if self.separator == " " else lines
        return csv.reader(tidy, delimiter=self.separator, skipinitialspace=True)


def open_text(path: Path) -> Source:
    encoding = _encoding(path)
    with _Dialect(path, encoding, ",").lines() as text:
        lines = list(islice(text, SAMPLE))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None  # Excel's hint
    if declared:
        lines[0] = "\n"
    separator = (
        declared.group(1)
        if declared
        else max(SEPARATORS, key=lambda sign: _merit(_Dialect(path, encoding, sign), lines))
    )
    reader = _Dialect(path, encoding, separator).rows(lines)
    rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True) if lines else ((), ())
    top = find_header(rows, path)
    names, body = (header_names(rows[top]), [row for row in rows[top + 1 :] if any(cell.strip() for cell in row)])
    if body and all(len(row) == len(names) + 1 and row[-1].strip() for row in body) and _are_row_names(body):
        names = ["", *names]  # R's write.table gives its row names no heading.
    dialect, mark = (
        _Dialect(path, encoding, separator, ends[top]),
        decimal_mark([cell for row in body for cell in row], separator),
    )
    return Source(tuple(filter(None, names)), lambda wanted: _load(dialect, names, wanted, mark, body))


def _are_row_names(body: Sequence[Sequence[str]]) -> bool:
    return len({row[0] for row in body}) == len(body)


def _merit(dialect: _Dialect, lines: list[str]) -> tuple[bool, float]:
    """The share of lines that split into the commonest number of cells, if a row of words does too."""
    try:
        rows = [row for row in dialect.rows(lines) if any(cell.strip() for cell in row)]
    except csv.Error:
        return False, 0.0
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    headed = any(len(row) > 1 and abs(len(row) - width) <= 1 and not any(map(is_numeric, row[:1])) for row in rows[:50])
    # Spaces split titles and names too, so they count only where nothing else does.
    return width > 1 and headed, round(count / max(len(rows), 1), 1) - (dialect.separator == " ")


def _load(
    dialect: _Dialect, names: list[str], wanted: Sequence[str], mark: str | None, body: list[list[str]]
) -> LoadedColumns:
    has_codes, blank = _scan(dialect, names)
    positions = [names.index(name) for name in wanted]

    def parse(columns: list[int], **how: Any) -> pd.DataFrame:
        with dialect.lines() as text, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Columns of mixed types are read again below.
            separator = r"\s+" if dialect.separator == " " else dialect.separator
            return pd.read_csv(
                text,
                sep=separator,
                header=None,
                names=range(len(names)),
                usecols=columns,
                index_col=False,
                skipinitialspace=True,
                keep_default_na=False,
                **how,
            )

    if not body:
        return {name: pd.Series([], dtype=np.float64) for name in wanted}
    # Plain numbers take pandas's fast path. Every other column is read as text, and typed by its distinct cells.
    fast = [
        k
        for k in positions
        if k not in has_codes and all(k >= len(row) or row[k].strip() in MISSING or is_numeric(row[k]) for row in body)
    ]
    numbers = parse(fast, na_values=MISSING, decimal=mark or ".", float_precision="round_trip") if fast else {}
    found = {
        k: numbers[k]
        for k in fast
        if numbers[k].dtype.kind == "i" or (numbers[k].dtype.kind == "f" and not (numbers[k].abs() >= 2**53).any())
    }
    if rest := [k for k in positions if k not in found]:
        cells = parse(rest, dtype=object, na_filter=False)
        found |= {k: typed(cells[k], mark) for k in rest}
    table = {name: found[k] for name, k in zip(wanted, positions, strict=True)}
    return {name: _without(column, blank) for name, column in table.items()} if blank else table


def _without(column: pd.Series, rows: list[int]) -> pd.Series:
    column = column.drop(index=rows).reset_index(drop=True)
    whole = column.dtype.kind == "f" and (column % 1 == 0).all() and (column.abs() < 2**53).all()
    return (
        column.astype(np.int64)
        if whole
        else column.astype(bool)
        if column.dtype == "boolean" and not column.hasnans
        else column
    )


def _scan(dialect: _Dialect, names: list[str]) -> tuple[set[int], list[int]]:
    """Refuse a ragged row, which pandas would shift or pad in silence.

    Returns the columns that hold codes with leading zeros, and the rows that are empty cells only.
    """
    sign, width = re.escape(dialect.separator), len(names)
    needed = max(k for k, name in enumerate(names) if name) + 1
    has_code = re.compile(rf'(?:^|{sign})[ "]*0\d').search
    codes, blank, count, header = set(), [], 0, [name for name in names if name]
    with dialect.lines() as text:
        number = dialect.skipped
        for line in text:
            number += 1
            plain = '"' not in line and dialect.separator != " " and line.count(dialect.separator) == width - 1
            if plain and line[0].isdigit() and not has_code(line):
                count += 1
                continue
            while (
                line.count('"') % 2
                and re.search(rf'(?:^|{sign}) *"', line)
                and len(line) < BLOCK
                and (more := text.readline())
            ):
                line, number = line + more, number + 1
            if not line.strip(" \t\n".replace(dialect.separator.strip(" "), "")):
                continue
            row = next(dialect.rows([line]))
            cells = [cell.strip() for cell in row]
            if not any(cells):
                blank.append(count)
            elif len(row) < needed or any(cells[width:]) or [cell for cell in cells if cell] == header:
                problem = (
                    "repeats the header"
                    if len(row) >= needed and not any(cells[width:])
                    else f"has {counted(len(row), 'cell')} where the header has {width}"
                )
                raise FileError(
                    f"Line {number:,} of {dialect.path} {problem}: {line.strip()[:80]!r}. Mend or remove it."
                )
            codes |= {k for k, cell in enumerate(cells) if cell[:1] == "0" and CODE.fullmatch(cell)}
            count += 1
    return codes, blank
