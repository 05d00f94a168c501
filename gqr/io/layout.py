"""Work out from its first lines how a delimited text file is laid out."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain
from typing import Any

from gqr.errors import FileError, spelt
from gqr.io.archives import DataFile
from gqr.io.cells import Conventions, marks_in_use
from gqr.io.decoding import utf8_blocks, warn_if_garbled
from gqr.io.footers import count_footer_rows
from gqr.io.headers import (
    FIXED_WIDTH_ADVICE,
    Row,
    columns_of,
    count_description_rows,
    filled_cells,
    find_header,
    header_names,
)
from gqr.io.numbers import MISSING, is_number, possible_marks
from gqr.io.read_options import WHITESPACE, ReadOptions

# Of those that fit equally well, the first wins.
_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE, " ")
_SAMPLE_LINES = 500
# A wide file is sampled by size, but always far enough to get past its titles.
_SAMPLE_CHARACTERS = 40_000
_LEAST_SAMPLE_LINES = 100

_ANY_SEPARATOR = re.compile(r"[\s,;]+")
_EXCEL_HINT = re.compile(r'"?sep=([ -~\t])"?\s*')
# R's write.table puts a backslash before a quote within a cell. Elsewhere, "C:\" ends in a backslash.
_ESCAPED_QUOTE = re.compile(r'\\"[^\s,;|"]')
# The name of a file's only column has no separators, long numbers or aligned fields in it.
_UNSPLIT_RECORD = re.compile(r'^[^"]*[,;|]|" +"|\d{6}|\d +\d|\S {2,}\S')


@dataclass(frozen=True)
class Layout:
    file: DataFile
    encoding: str | None
    separator: str
    skips_spaces: bool  # after a separator, as in `1, "a"`
    escapes_quotes: bool
    names: list[str]  # one for each column; empty where it has none
    header_line: str
    lines_before_data: int
    sample: list[set[str]]  # each column's distinct cells in the first rows, without the missing ones
    conventions: Conventions

    @property
    def least_cells(self) -> int:
        """A row may stop after the last column that has a name."""
        return max(k for k, name in enumerate(self.names) if name) + 1


def find_layout(file: DataFile, options: ReadOptions) -> Layout:
    lines = _first_lines(file, options.encoding)
    warn_if_garbled(file, options.encoding, lines)
    escapes_quotes = _ESCAPED_QUOTE.search("".join(lines)) is not None
    if escapes_quotes:
        lines = [line.replace('\\"', '""') for line in lines]
    _clear_comments(lines)
    hint = _EXCEL_HINT.fullmatch(lines[0])
    if hint:
        lines[0] = "\n"
    separator = options.sep or (hint[1] if hint else _find_separator(lines))

    rows, last_lines = _filled_rows(lines, separator)
    top = find_header(rows, file.title)
    names = header_names(rows[top])
    header_line = lines[last_lines[top] - 1]
    first_data_row = top + 1 + count_description_rows(rows[top + 1 :])
    body = rows[first_data_row:]
    body = body[: len(body) - count_footer_rows(reversed(body), names)]
    if len(names) == 1 and options.sep is None:
        _refuse_unsplit_records(file, header_line)
    if _has_row_names(body, names):
        names = ["", *names]

    lines_before_data = last_lines[first_data_row - 1]
    sample = [set(column) - MISSING for column in columns_of([[""] * len(names), *body])]
    return Layout(
        file=file,
        encoding=options.encoding,
        separator=separator,
        skips_spaces=separator != " " and any(f"{separator} " in line or line[0] == " " for line in lines),
        escapes_quotes=escapes_quotes,
        names=names,
        header_line=header_line,
        lines_before_data=lines_before_data,
        sample=sample,
        conventions=Conventions(
            decimal=options.decimal,
            separator=separator,
            marks_in_use=marks_in_use(sample, separator),
            quotes_missing=_quotes_missing(lines[lines_before_data:], body, sample),
        ),
    )


def split_rows(lines: Iterable[str], separator: str) -> Any:
    """A csv.reader, which also counts the lines that it has read."""
    if separator == WHITESPACE:
        return csv.reader((line.replace("\t", " ").strip() for line in lines), delimiter=" ", skipinitialspace=True)
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")


def _first_lines(file: DataFile, encoding: str | None) -> list[str]:
    lines = []
    characters = 0
    with closing(utf8_blocks(file, encoding)) as blocks:
        for line in chain.from_iterable(map(io.BytesIO, blocks)):
            lines.append(line.decode())
            characters += len(line)
            if len(lines) >= (_LEAST_SAMPLE_LINES if characters > _SAMPLE_CHARACTERS else _SAMPLE_LINES):
                break
    return lines


def _clear_comments(lines: list[str]) -> None:
    """Blank the comments above the header. numpy.savetxt writes that as a comment too, right above the numbers."""
    top = next((k for k, line in enumerate(lines) if not line.startswith("# ")), 0)
    if not top:
        return
    last_comment = lines[top - 1].removeprefix("# ")
    cells = _ANY_SEPARATOR.split(lines[top].strip())
    if all(is_number(cell) or cell == "nan" for cell in cells):
        if len(_ANY_SEPARATOR.split(last_comment.strip())) == len(cells):
            lines[:top] = [*["\n"] * (top - 1), last_comment]
    elif not any(map(is_number, cells)):
        lines[:top] = ["\n"] * top


def _filled_rows(lines: Sequence[str], separator: str) -> tuple[list[Row], list[int]]:
    """The rows that hold anything, and the number of the line on which each ends."""
    reader = split_rows(lines, separator)
    rows: list[Row] = []
    last_lines = []
    for row in reader:
        if "".join(row).strip():
            rows.append(row)
            last_lines.append(reader.line_num)
    return rows, last_lines


def _find_separator(lines: Sequence[str]) -> str:
    text = "".join(lines)
    present = [sign for sign in _SEPARATORS if (" " if sign == WHITESPACE else sign) in text]
    return max([_SEPARATORS[0], *present], key=lambda separator: _merit(lines, separator))


def _merit(lines: Sequence[str], separator: str) -> tuple[bool, float]:
    """Whether the separator gives a table with a header, and the share of rows that have its width."""
    try:
        rows = [row for row in split_rows(lines, separator) if "".join(row).strip()]
    except csv.Error:
        return False, 0.0
    if not rows:
        return False, 0.0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    has_header = width > 1 and any(_could_head(row, width) for row in rows[:_LEAST_SAMPLE_LINES])
    share = count / len(rows)
    if separator in (WHITESPACE, " "):  # Spaces split titles and names too, so they count only where nothing else does.
        return has_header, share - 1
    return has_header, round(share, 1)  # A title or a broken row should not decide.


def _could_head(row: Row, width: int) -> bool:
    """Row names make a header one cell shorter than its rows, and trailing separators make it longer."""
    return len(row) > 1 and len(filled_cells(row)) - 1 <= width <= len(row) + 1 and not is_number(row[0])


def _refuse_unsplit_records(file: DataFile, first_line: str) -> None:
    if _UNSPLIT_RECORD.search(first_line):
        raise FileError(
            f"{file.title} does not split into columns. If a sign separates them, give it as {spelt('sep')}. "
            f"{FIXED_WIDTH_ADVICE}"
        )


def _has_row_names(body: Sequence[Row], names: Sequence[str]) -> bool:
    """R's write.table gives its row names no heading."""
    if not body or any(len(row) != len(names) + 1 for row in body):
        return False
    has_trailing_separators = not any(row[-1].strip() for row in body)
    return not has_trailing_separators and len({row[0] for row in body}) == len(body)


def _quotes_missing(lines: Sequence[str], body: Sequence[Row], sample: Sequence[set[str]]) -> bool:
    """Whether a quoted "NA" may be the writer's own missing value, to judge by what it writes among numbers."""
    text = "".join(lines)
    columns = zip(columns_of(body), sample, strict=False)
    among_numbers = {cell for column, cells in columns if cells and possible_marks(cells) for cell in column}
    if "NA" in among_numbers:
        return text.count('"NA"') >= sum(row.count("NA") for row in body)
    quotes_every_cell = text.count('"') >= 2 * sum(map(len, body))
    return quotes_every_cell and "" not in among_numbers
