"""One look at both ends of a text file, which finds its separator, its header and where its data lie."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, islice, takewhile

from gqr.errors import FileError, spelt
from gqr.io import margins
from gqr.io.data_file import DataFile
from gqr.io.margins import FIXED_WIDTH_ADVICE, SAMPLE_ROWS, Row, filled_cells
from gqr.io.read_options import WHITESPACE, ReadOptions
from gqr.io.text_columns import MISSING, Conventions, is_number, marks_in_use, possible_marks

# Of those that fit equally well, the first wins. Spaces split titles and names too, so they are the last resort.
_SEPARATORS = (("\t", ";", ",", "|"), (WHITESPACE, " "))
_END_OF_FILE = "\x1a"  # Ctrl-Z, as DOS writes it
_EXCEL_HINT = re.compile(r'"?sep=([ -~\t])"?\s*')
# R's write.table puts a backslash before a quote within a cell. Elsewhere, "C:\" ends in a backslash.
_ESCAPED_QUOTE = re.compile(rb'\\"[^\s,;|"]')
# Far down a file, it may be the only sign that 1.234 is no fraction. Three digits could be thousands.
_DECIMAL_COMMA = re.compile(rb',(?<=\d,)(?:\d\d?|\d{4,})"?[;\r\n]')
# The name of a file's only column has no separators, long numbers or aligned fields in it.
_UNSPLIT_RECORD = re.compile(r'^[^"]*[,;|]|" +"|\d{6}|\d +\d|\S {2,}\S')


@dataclass(frozen=True)
class Layout:
    """The rows of data are the bytes from `start` to `stop` of a file in UTF-8."""

    file: DataFile
    start: int
    stop: int
    delimiter: str
    header: Row  # as it is written
    names: list[str]  # one for each cell of a row; empty where a column has none
    first_rows: Sequence[Row]
    first_text: str
    conventions: Conventions

    def rows(self) -> memoryview:
        """With the line break before the first."""
        return memoryview(self.file.mapped())[self.start - 1 : self.stop]

    def find(self, pattern: str) -> int | None:
        """Where in the file the first match among the rows ends."""
        match = re.search(pattern.encode(), self.rows())
        return match and self.start - 1 + match.end()


def find_layout(file: DataFile, options: ReadOptions) -> Layout:
    n_comments = len(list(takewhile(lambda line: line.startswith("# "), _lines(file))))
    lines = _without_comments(list(islice(_lines(file), n_comments + SAMPLE_ROWS)) or [""], n_comments)
    if hint := _EXCEL_HINT.fullmatch(lines[0]):
        lines[0] = "\n"
    has_escapes = '"' in "".join(lines) and file.holds(_ESCAPED_QUOTE, clue=b"\\")
    separator = options.sep or (hint[1] if hint else _find_separator(lines, has_escapes))
    delimiter = " " if separator == WHITESPACE else separator
    rows, spans = _split(lines, separator, has_escapes)
    top, names, first = margins.find_header(rows, file.title)
    if len(names) == 1 and options.sep is None and _UNSPLIT_RECORD.search(lines[spans[top].start]):
        raise FileError(
            f"{file.title} does not split into columns. If a sign separates them, give it as {spelt('sep')}. "
            f"{FIXED_WIDTH_ADVICE}"
        )
    body = rows[first : len(rows) - margins.count_notes(rows[first:], names)]
    names = ["", *names] if margins.has_row_names(body, names) else names
    first_text = "".join(lines[spans[first - 1].stop :])
    if body and not filled_cells(body[0][len(names) :]):  # Separators at the end of a row make columns with no name.
        names += [""] * (len(body[0]) - len(names))
    if separator == WHITESPACE or has_escapes or _is_irregular(file, delimiter, first_text):
        file = file.with_content("".join(_regular(_lines(file), separator, has_escapes)).encode())

    start, stop = _find_data(file, delimiter, names, body, [span.stop for span in spans[first - 1 :]])
    columns = [set(column) for column in margins.columns_of(body)]
    marks = marks_in_use((cells - MISSING for cells in columns), separator)
    if not marks and separator == ";" and file.holds(_DECIMAL_COMMA, clue=b","):
        marks = frozenset(",")
    conventions = Conventions(options.decimal, separator, marks, _quotes_missing(first_text, body, columns))
    return Layout(file, start, stop, delimiter, rows[top], names, body, first_text, conventions)


def _find_data(file: DataFile, delimiter: str, names: Row, rows: Sequence[Row], ends: Sequence[int]) -> tuple[int, int]:
    """The bytes between any totals and notes. The header and the first `rows` end on the lines `ends`."""
    sign = re.escape(delimiter)
    with file.mapped() as content:
        offsets = list(accumulate((len(content.readline()) for _ in range(ends[-1])), initial=0))

        def rows_with(label: str) -> int:
            cell = rf'[\n{sign}][ "]*{re.escape(label)}[ "]*(?![^\r\n{sign}]).*'
            return len(re.compile(cell.encode()).findall(content, offsets[ends[0]] - 1))

        start = offsets[ends[margins.count_totals(rows, rows_with, file.title)]]
        lines: list[bytes] = []  # the last ones, above the empty rows that a spreadsheet may leave by the thousand
        position = len(content) - (content[-1] == ord(_END_OF_FILE))
        while position > start and len(lines) < SAMPLE_ROWS:
            line = content[content.rfind(b"\n", 0, position - 1) + 1 : position]
            position -= len(line)
            if lines or not re.fullmatch(empty_row(delimiter), line.decode().rstrip("\n")):
                lines.insert(0, line)
        last_rows, spans = _split([line.decode() for line in lines], delimiter)
        kept = len(last_rows) - margins.count_footer(last_rows, names, rows_with, file.title)
    return start, position + sum(map(len, lines[: spans[kept].start if kept < len(spans) else None]))


def empty_row(delimiter: str) -> str:
    """A pattern for a line that has no more than separators and empty cells."""
    return rf'(?:[ \t\r{re.escape(delimiter)}]|" *")*+'


def _lines(file: DataFile) -> Iterator[str]:
    with open(file.path, encoding="utf-8-sig") as stream:
        yield from (line.removesuffix(_END_OF_FILE) for line in stream)


def _without_comments(lines: list[str], top: int) -> list[str]:
    """Blank the comments above the header. numpy.savetxt writes that as a comment too, right above the numbers."""
    last_comment = lines[top - 1].removeprefix("# ")
    cells, names = (re.split(r"[\s,;]+", line.strip()) for line in ("".join(lines[top : top + 1]), last_comment))
    if top and len(names) == len(cells) and all(is_number(cell) or cell == "nan" for cell in cells):
        return [*["\n"] * (top - 1), last_comment, *lines[top:]]
    return lines if any(map(is_number, cells)) else [*["\n"] * top, *lines[top:]]


def _split(lines: Sequence[str], separator: str, has_escapes: bool = False) -> tuple[list[Row], list[range]]:
    """The rows of a sample that hold anything, and the lines that each takes."""
    reader = csv.reader(
        _regular(lines, separator, has_escapes), delimiter=" " if separator == WHITESPACE else separator
    )
    rows: dict[range, Row] = {}
    while (first_line := reader.line_num) < len(lines):
        with suppress(csv.Error):  # The sample can do without a very long cell, such as a county's outline.
            if "".join(row := next(reader)).strip():
                rows[range(first_line, reader.line_num)] = row
    return list(rows.values()), list(rows)


def _find_separator(lines: Sequence[str], has_escapes: bool) -> str:
    def merit(separator: str) -> float:
        """The share of rows that have the table's width, or 0 if the separator gives no table with a header."""
        rows = _split(lines, separator, has_escapes)[0] or [[]]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        # Row names make a header one cell shorter than its rows, and trailing separators make it longer.
        has_header = width > 1 and any(
            len(row) > 1 and len(filled_cells(row)) - 1 <= width <= len(row) + 1 and not is_number(row[0])
            for row in rows
        )
        share = count / len(rows) if has_header else 0
        return share if separator in (WHITESPACE, " ") else round(share, 1)  # A title or two must not break a tie.

    text = "".join(lines)
    for signs in _SEPARATORS:
        merits = {sign: share for sign in signs if (sign in text or sign == WHITESPACE) and (share := merit(sign))}
        if merits:
            return max(merits, key=merits.__getitem__)
    return "\t"


def _is_irregular(file: DataFile, delimiter: str, first_text: str) -> bool:
    """Whether lines end as on an old Mac, or spaces precede quotes. A writer that pads cells does so from the start."""
    if re.match(rb"(?:[^\r\n]*+\r?\n){0,%d}+[^\r\n]*+\r(?!\n)" % SAMPLE_ROWS, file.mapped()):
        return True
    may_pad = delimiter != " " and (f"{delimiter} " in first_text or ' "' in first_text)
    return may_pad and file.holds(re.compile(rf'[\n{re.escape(delimiter)}] +"'.encode()), clue=b' "')


def _regular(lines: Iterable[str], separator: str, has_escapes: bool) -> Iterator[str]:
    """Without what pyarrow has no setting for: runs of spaces, spaces before a quote, and R's escaped quotes."""
    padding = re.compile(rf'("[^"]*")|(^|{re.escape(separator)}) +(?=")')
    for line in lines:
        if has_escapes:
            line = line.replace('\\"', '""')
        if separator == WHITESPACE:
            line = " ".join(re.findall(r'(?:[^ \t\n"]+|"[^"\n]*"?)+', line)) + "\n"
        elif separator != " " and ' "' in line:
            line = padding.sub(r"\1\2", line)
        yield line


def _quotes_missing(text: str, body: Sequence[Row], columns: Sequence[set[str]]) -> bool:
    """Whether a quoted "NA" may be the writer's own missing value, to judge by what it writes among numbers."""
    if '"' not in text:
        return False
    numeric = [cells for cells in columns if cells - MISSING and possible_marks(cells - MISSING)]
    if any("NA" in cells for cells in numeric):
        return text.count('"NA"') >= sum(row.count("NA") for row in body)
    quotes_every_cell = text.count('"') >= 2 * sum(map(len, body))
    return quotes_every_cell and not any("" in cells for cells in numeric)
