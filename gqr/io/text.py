"""Delimited text. One look at the first lines finds the separator and the header, and pyarrow parses the rest."""

import codecs
import csv
import re
import unicodedata
from collections import Counter, deque
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise, takewhile, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gqr.errors import FileError, SampleWarning, counted, spelt, warn
from gqr.io.data_file import DataFile
from gqr.io.encodings import UTF8_SIGN, accented_words, encoding_of, encoding_of_words, wrong_encoding
from gqr.io.read_options import WHITESPACE, ReadOptions
from gqr.io.source import LoadedColumns, Source
from gqr.io.text_columns import (
    ALWAYS_MISSING,
    IDENTIFIER,
    MISSING,
    Conventions,
    as_series,
    is_number,
    marks_in_use,
    plain_type,
    possible_marks,
    typed,
)

Row = Sequence[str]

# The csv module stops at a cell of 131,072 signs, and the outline of a county can be longer. It has no other setting.
csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))

SAMPLE_ROWS = 200  # at each end of a table
_SAMPLE_BYTES = 1 << 12  # at either end of a file, for UTF-16 and for notes
_SEPARATORS = ("\t", ";", ",", "|", WHITESPACE, " ")  # Of those that fit equally well, the first wins.
# A header may leave some columns unnamed, but a title fills fewer cells than this share of the fullest row.
_LEAST_HEADER_SHARE = 0.6
_MOST_DESCRIPTION_ROWS = 2  # as survey tools write below the names
_FIXED_WIDTH_ADVICE = (
    "If its columns have fixed widths, read it by its codebook with pandas.read_fwf, and pass the frame."
)

_EXCEL_HINT = re.compile(r'"?sep=([ -~\t])"?\s*')
# R's write.table puts a backslash before a quote within a cell. Elsewhere, "C:\" ends in a backslash.
_ESCAPED_QUOTE = re.compile(rb'\\"[^\s,;|"]')
# The name of a file's only column has no separators, long numbers or aligned fields in it.
_UNSPLIT_RECORD = re.compile(r'^[^"]*[,;|]|" +"|\d{6}|\d +\d|\S {2,}\S')
# A few words and a colon, or a footnote's sign. Without one, a lone cell may be a row whose other values are missing.
_NOTE = re.compile(r"[^\W\d](?:[^\W\d]|[ .()]){2,40}:(?:\s|$)|[*†©#]+ ?[^\W\d]{2}")
_TOTAL = re.compile(
    r"(?i)(([\w.]+ )?total([es]|es|t)?( [\w.]+)?|sum|summe|(ins)?gesamt|(gesamt)?ergebnis|totaal"
    r"|all|overall|average|mean):?"
)


@dataclass(frozen=True)
class _Layout:
    file: DataFile
    encoding: str
    separator: str
    escapes_quotes: bool
    has_quotes: bool
    is_ascii: bool
    lacks_last_break: bool
    needs_tidying: bool  # as far as its first and last lines show
    header: Row  # as it is written
    names: list[str]  # one for each cell of a row; empty where a column has none
    lines_before_data: int
    first_rows: Sequence[Row]
    first_text: str
    conventions: Conventions

    @property
    def delimiter(self) -> str:
        return " " if self.separator == WHITESPACE else self.separator


def open_text(file: DataFile, options: ReadOptions) -> Source:
    layout = _find_layout(file, options)
    return Source(names=tuple(filter(None, layout.names)), load=partial(_load, layout))


def _load(layout: _Layout, names: Sequence[str]) -> LoadedColumns:
    positions = {name: k for k, name in enumerate(layout.names) if name}
    wanted = list(dict.fromkeys([min(positions.values()), *(positions[name] for name in names)]))
    nulls = {cell for cell in ALWAYS_MISSING if f'"{cell}"' not in layout.first_text}
    first_cells = {k: {row[k] for row in layout.first_rows if len(row) > k} - nulls for k in wanted}
    quoted = {k for k, cells in first_cells.items() if all(f'"{cell}"' in layout.first_text for cell in cells)}
    plain = _plain_types(layout, first_cells, quoted)
    as_text = dict.fromkeys(wanted, pa.string())
    table = None
    if not layout.needs_tidying:
        table = _parse_file(layout, as_text | plain)
        if table is None and plain:  # A later cell is not as the first ones were.
            table = _parse_file(layout, as_text)
    if table is None or _may_have_odd_rows(table, layout):
        table = _parse(pa.BufferReader(_tidy_rows(layout)), layout, as_text)

    def column(name: str) -> Any:
        cells = table[str(positions[name])]
        if cells.type == pa.large_string() and any(_has_untidy_words(each, layout) for each in cells.chunks):
            cells = cells.cast(pa.string())
        if cells.type != pa.string():
            return as_series(cells)
        return typed(name, cells, layout.conventions, layout.has_quotes and positions[name] in quoted)

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return dict(zip(names, pool.map(column, names), strict=True))


def _plain_types(layout: _Layout, first_cells: Mapping[int, set[str]], quoted: set[int]) -> dict[int, Any]:
    """The columns that pyarrow can finish alone. The others come as text, which shows how each cell was written."""
    types = {k: plain_type(cells, layout.conventions) for k, cells in first_cells.items()}
    types = {k: kind for k, kind in types.items() if kind and (kind == pa.large_string() or k not in quoted)}
    if pa.int64() in types.values() and any(_has_leading_zero(w, layout.delimiter) for w in _windows(layout.file)):
        return {k: kind for k, kind in types.items() if kind != pa.int64()}
    return types


def _windows(file: DataFile) -> Iterator[bytes]:
    """Blocks in which every line has a break on both sides."""
    return (b"".join([b"\n", block, b"\n"]) for block in file.blocks())


def _has_leading_zero(window: bytes, delimiter: str) -> bool:
    """As in 007 or 0x1F, but not in 1.05 or 2020-01-31."""
    signs = np.frombuffer(window, np.uint8)
    goes_on = (signs[2:] >= ord("0")) & (signs[2:] != ord(delimiter))
    starts_cell = (signs[:-2] <= ord('"')) | (signs[:-2] == ord(delimiter))
    return bool((starts_cell & (signs[1:-1] == ord("0")) & goes_on).any())


def _has_untidy_words(cells: Any, layout: _Layout) -> bool:
    """Accents, which have several spellings, padding, or a missing value in quotes."""
    if layout.has_quotes and pc.is_in(cells, pa.array(ALWAYS_MISSING, cells.type)).true_count:
        return True
    # Arrow lays the cells end to end. Its own functions for text would take half as long as the parse.
    bounds = np.frombuffer(cells.buffers()[1], np.int64, len(cells) + 1)
    signs = np.frombuffer(cells.buffers()[2], np.int8, bounds[-1])  # negative beyond ASCII
    least = signs.min(initial=ord("!"))
    at_edges = (signs.take(bounds - shift, mode="clip").min() for shift in (0, 1))
    return bool(least < 0 or (least <= ord(" ") and min(at_edges) <= ord(" ")))


def _parse_file(layout: _Layout, types: Mapping[int, Any]) -> Any:
    """None if a row has the wrong length, or a cell the wrong type."""
    with suppress(pa.ArrowInvalid, UnicodeError), pa.OSFile(str(layout.file.path)) as stream:
        return _parse(stream, layout, types, skip_rows=layout.lines_before_data, encoding=layout.encoding)
    return None


def _parse(stream: Any, layout: _Layout, types: Mapping[int, Any], **reading: Any) -> Any:
    return pyarrow.csv.read_csv(
        stream,
        pyarrow.csv.ReadOptions(column_names=[str(k) for k in range(len(layout.names))], **reading),
        pyarrow.csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=layout.has_quotes),
        pyarrow.csv.ConvertOptions(
            check_utf8=not layout.is_ascii,
            include_columns=[str(k) for k in types],
            column_types={str(k): kind for k, kind in types.items()},
            decimal_point=layout.conventions.usual_mark,
            null_values=ALWAYS_MISSING,
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        ),
    )


def _may_have_odd_rows(table: Any, layout: _Layout) -> bool:
    """pyarrow takes a repeated header and a row of empty cells for data, and lets a stray quote swallow rows."""
    first = table.column(0)
    is_text = first.type in (pa.string(), pa.large_string())
    if is_text and pc.any(pc.ends_with(first, next(filter(None, layout.names)))).as_py():
        return True
    if first.null_count or (is_text and layout.has_quotes and pc.index(first, "").as_py() >= 0):
        empty_row = re.compile(rf'\n[" {re.escape(layout.delimiter)}]+\r?\n'.encode())
        if any(map(empty_row.search, _windows(layout.file))):
            return True
    breaks = (np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")) for block in layout.file.blocks())
    return layout.has_quotes and sum(breaks) + layout.lacks_last_break != layout.lines_before_data + table.num_rows


def _tidy_rows(layout: _Layout) -> bytes:
    """The rows of data alone, all of one length and in UTF-8, or an error with the line that is at fault."""
    title, width, delimiter = layout.file.title, len(layout.names), layout.delimiter
    least = max(k for k, name in enumerate(layout.names) if name) + 1  # A row may stop after the last named column.
    texts: list[str] = []
    last_rows: deque[Row] = deque(maxlen=SAMPLE_ROWS)
    first_fault = None
    for number, text, row in _records(layout):
        if not "".join(row).strip():
            continue
        if least > 1 and row[-1].strip() == layout.header[-1].strip() and _trimmed(row) == _trimmed(layout.header):
            raise FileError(f"Line {number:,} of {title} repeats the header. Remove it.")
        if first_fault is None and (len(row) < least or "".join(row[width:]).strip()):
            first_fault = len(texts), f"Line {number:,} of {title} has {counted(len(row), 'cell')}"
        texts.append(text.rsplit(delimiter, max(0, len(row) - width))[0] + delimiter * (width - len(row)))
        last_rows.append(row)
    del texts[len(texts) - count_footer_rows(last_rows, layout.first_rows, layout.names, title) :]
    if first_fault and first_fault[0] < len(texts):
        advice = _FIXED_WIDTH_ADVICE if delimiter == " " else f"Mend it, or give the right {spelt('sep')}."
        raise FileError(f"{first_fault[1]} where the header has {least}. {advice}")
    return ("\n".join(texts) + "\n").encode()


def _records(layout: _Layout) -> Iterator[tuple[int, str, Row]]:
    """The number of each row's first line, its text and its cells."""
    lines: list[str] = []
    with closing(_lines(layout.file, layout.encoding)) as source:

        def remembered() -> Iterator[str]:
            below_header = islice(source, layout.lines_before_data, None)
            for line in _regular(below_header, layout.separator, layout.escapes_quotes):
                lines.append(line)
                yield line

        reader = csv.reader(remembered(), delimiter=layout.delimiter, strict=True)
        while True:
            number = layout.lines_before_data + reader.line_num + 1
            try:
                row = next(reader, None)
            except csv.Error:
                row = next(csv.reader(lines[:1], delimiter=layout.delimiter))  # as with "Big" Joe, which does no harm
                if len(lines) > 1 or lines[0].count('"') % 2:
                    raise FileError(f"Line {number:,} of {layout.file.title} has a quote that is not closed.") from None
            if row is None:
                return
            yield number, "".join(lines).rstrip("\n"), row
            lines.clear()


def _lines(file: DataFile, encoding: str) -> Generator[str, None, None]:
    try:
        with open(file.path, encoding="utf-8-sig" if encoding == "utf-8" else encoding) as stream:
            for line in stream:
                yield line.removesuffix("\x1a")  # DOS ends a file with Ctrl-Z.
    except UnicodeError:
        raise wrong_encoding(file.title, encoding) from None


def _regular(lines: Iterable[str], separator: str, escapes_quotes: bool) -> Iterator[str]:
    """Without what pyarrow has no setting for: runs of spaces, spaces before a quote, and R's escaped quotes."""
    padding = re.compile(rf'("[^"]*")|(^|{re.escape(separator)}) +(?=")')
    for line in lines:
        if escapes_quotes:
            line = line.replace('\\"', '""')
        if separator == WHITESPACE:
            line = " ".join(re.findall(r'(?:[^ \t\n"]+|"[^"]*"?)+', line)) + "\n"
        elif separator != " " and ' "' in line:
            line = padding.sub(r"\1\2", line)
        yield line


def _find_layout(file: DataFile, options: ReadOptions) -> _Layout:
    start = end = b""
    words: set[bytes] = set()
    has_quotes = has_zeros = is_utf8 = escapes_quotes = False
    for block in file.blocks():
        start, end = start or block[:_SAMPLE_BYTES], (end + block[-_SAMPLE_BYTES:])[-_SAMPLE_BYTES:]
        has_quotes, has_zeros = has_quotes or b'"' in block, has_zeros or b"\0" in block
        escapes_quotes = escapes_quotes or (has_quotes and b"\\" in block and bool(_ESCAPED_QUOTE.search(block)))
        if not (options.encoding or is_utf8 or has_zeros or block.isascii()):
            words |= (found := accented_words(block))
            is_utf8 = any(map(UTF8_SIGN.search, found))  # Any other text after that will fail to decode.
    if options.encoding or not (words or has_zeros):
        encoding = codecs.lookup(options.encoding or "ascii").name
    else:
        encoding = encoding_of(start, file.title) if has_zeros else encoding_of_words(words, file.title)
    encoding = "utf-8" if encoding in ("ascii", "utf-8-sig") else encoding
    is_wide = encoding.startswith(("utf-16", "utf-32"))
    if has_zeros and not is_wide:
        raise FileError(
            f"{file.title} is not text, or is damaged. If it is compressed, end its name in .gz, .zip or the like. "
            f"If it is text, give its {spelt('encoding')}."
        )

    with closing(_lines(file, encoding)) as source:
        lines = _without_comments(list(islice(source, SAMPLE_ROWS)) or [""])
    escapes_quotes = escapes_quotes or _ESCAPED_QUOTE.search("".join(lines).encode()) is not None  # in UTF-16
    if hint := _EXCEL_HINT.fullmatch(lines[0]):
        lines[0] = "\n"
    separator = options.sep or (hint[1] if hint else _find_separator(lines, escapes_quotes))
    rows = _split(lines, separator, escapes_quotes)
    line_numbers, filled = list(rows), list(rows.values())
    top, names, first = find_header(filled, file.title)
    if len(names) == 1 and options.sep is None and _UNSPLIT_RECORD.search(lines[line_numbers[top] - 1]):
        raise FileError(
            f"{file.title} does not split into columns. If a sign separates them, give it as {spelt('sep')}. "
            f"{_FIXED_WIDTH_ADVICE}"
        )
    body = filled[first:]
    body = body[: len(body) - _count_notes(body, names)]
    if _has_row_names(body, names):
        names = ["", *names]
    names += [""] * (len(body[0]) - len(names) if body and not filled_cells(body[0][len(names) :]) else 0)

    text = "".join(lines[line_numbers[first - 1] :])
    last_rows = list(_split(end.decode(encoding, "ignore").splitlines()[1:], separator, False).values())
    has_footer = bool(last_rows) and (_count_notes(last_rows, names) > 0 or _total_label(last_rows[-1]) != "")
    is_irregular = separator == WHITESPACE or escapes_quotes or (has_quotes and _pads_quotes(file, separator, text))
    columns = [set(column) for column in _columns_of(body)]
    return _Layout(
        file=file,
        encoding=encoding,
        separator=separator,
        escapes_quotes=escapes_quotes,
        has_quotes=has_quotes,
        is_ascii=not (words or options.encoding or has_zeros),
        lacks_last_break=not end.endswith(b"\n"),
        needs_tidying=has_footer or is_irregular or is_wide or b"\x1a" in end or b"\n" not in end,
        header=filled[top],
        names=names,
        lines_before_data=line_numbers[first - 1],
        first_rows=body,
        first_text=text,
        conventions=Conventions(
            decimal=options.decimal,
            separator=separator,
            marks_in_use=marks_in_use((cells - MISSING for cells in columns), separator),
            quotes_missing='"' in text and _quotes_missing(text, body, columns),
        ),
    )


def _pads_quotes(file: DataFile, separator: str, first_text: str) -> bool:
    """After a space, pyarrow takes a quote for part of the cell. A writer that pads cells does so from the start."""
    if separator == " " or (f"{separator} " not in first_text and ' "' not in first_text):
        return False
    padded = re.compile(rf'[\n{re.escape(separator)}] +"'.encode())
    return any(map(padded.search, _windows(file)))


def _without_comments(lines: list[str]) -> list[str]:
    """Blank the comments above the header. numpy.savetxt writes that as a comment too, right above the numbers."""
    top = next((k for k, line in enumerate(lines) if not line.startswith("# ")), 0)
    last_comment = lines[top - 1].removeprefix("# ")
    cells, names = (re.split(r"[\s,;]+", line.strip()) for line in (lines[top], last_comment))
    if top and len(names) == len(cells) and all(is_number(cell) or cell == "nan" for cell in cells):
        return [*["\n"] * (top - 1), last_comment, *lines[top:]]
    return lines if any(map(is_number, cells)) else [*["\n"] * top, *lines[top:]]


def _split(lines: Sequence[str], separator: str, escapes_quotes: bool) -> dict[int, Row]:
    """The rows that hold anything, by the number of the line on which each ends."""
    delimiter = " " if separator == WHITESPACE else separator
    reader = csv.reader(_regular(lines, separator, escapes_quotes), delimiter=delimiter)
    return {reader.line_num: row for row in reader if "".join(row).strip()}  # noqa: B035 (it moves on)


def _find_separator(lines: Sequence[str], escapes_quotes: bool) -> str:
    def merit(separator: str) -> tuple[bool, float]:
        """Whether the separator gives a table with a header, and the share of rows that have its width."""
        rows = list(_split(lines, separator, escapes_quotes).values()) or [[]]
        width, count = Counter(map(len, rows)).most_common(1)[0]
        # Row names make a header one cell shorter than its rows, and trailing separators make it longer.
        has_header = width > 1 and any(
            len(row) > 1 and len(filled_cells(row)) - 1 <= width <= len(row) + 1 and not is_number(row[0])
            for row in rows
        )
        # Spaces split titles and names too, so they count only where nothing else does.
        return has_header, count / len(rows) - 1 if separator in (WHITESPACE, " ") else round(count / len(rows), 1)

    text = "".join(lines)
    merits = {sign: merit(sign) for sign in _SEPARATORS if (" " if sign == WHITESPACE else sign) in text}
    return max((sign for sign in merits if merits[sign][0]), key=merits.__getitem__, default="\t")


def _has_row_names(body: Sequence[Row], names: Row) -> bool:
    """R's write.table gives its row names no heading."""
    is_one_longer = all(len(row) == len(names) + 1 for row in body) and any(row[-1].strip() for row in body)
    return is_one_longer and len({row[0] for row in body}) == len(body)


def _quotes_missing(text: str, body: Sequence[Row], columns: Sequence[set[str]]) -> bool:
    """Whether a quoted "NA" may be the writer's own missing value, to judge by what it writes among numbers."""
    numeric = [cells for cells in columns if cells - MISSING and possible_marks(cells - MISSING)]
    if any("NA" in cells for cells in numeric):
        return text.count('"NA"') >= sum(row.count("NA") for row in body)
    quotes_every_cell = text.count('"') >= 2 * sum(map(len, body))
    return quotes_every_cell and not any("" in cells for cells in numeric)


def find_header(rows: Sequence[Row], title: str) -> tuple[int, list[str], int]:
    """The position of the first full row that is not a title, the columns' names, and where the data start."""
    counts = [len(filled_cells(row)) for row in rows]
    if not any(counts):
        raise FileError(f"{title} has no rows.")
    candidates = [k for k, row in enumerate(rows) if not row[0].lstrip().startswith("# ")] or [0]
    fullest = max(counts[k] for k in candidates)
    least = fullest if fullest <= 2 else max(2, _LEAST_HEADER_SHARE * fullest)
    top = next(
        k
        for k, below in zip_longest(candidates, candidates[1:])
        if counts[k] >= least and not (below and counts[below] > counts[k] + 1 and _are_words(rows[below]))
    )
    names, body = _trimmed(rows[top]), rows[top + 1 :]
    if _is_data(names, body):
        raise FileError(
            f"{title} has no header: its first full row holds data. Add a row of column names. {_FIXED_WIDTH_ADVICE}"
        )
    if len(body) > 1 and _are_words(body[0]) and not _has_row_names(body, names):
        # A heading that spans several columns leaves some of them to be named by the next row.
        pairs = list(zip_longest(names, _trimmed(body[0]), fillvalue=""))
        columns = zip(pairs, _columns_of(body[1:]), strict=False)
        if any(not upper and lower not in MISSING and _holds_numbers(cells) for (upper, lower), cells in columns):
            return top, [lower or upper for upper, lower in pairs], top + 2
    for count in range(min(_MOST_DESCRIPTION_ROWS, len(body) - 1), 0, -1):
        if all(_are_words(row) and _describes(row, _columns_of(body[count:])) for row in body[:count]):
            return top, names, top + 1 + count
    return top, names, top + 1


def count_footer_rows(last_rows: Sequence[Row], first_rows: Sequence[Row], names: Row, title: str) -> int:
    """How many of the last rows are notes, such as "Source: BLS", or rows of totals above those."""
    rows = list(last_rows)[: len(last_rows) - _count_notes(last_rows, names)]
    while len(rows) > 1 and (label := _total_label(rows[-1])):
        others = [*(row for row in first_rows if row != rows[-1]), *rows[:-1]]
        if any(label in filled_cells(row) for row in others):  # Then it is a category.
            break
        warn_of_totals(title, label)
        rows.pop()
    return len(last_rows) - len(rows)


def warn_of_totals(title: str, label: str) -> None:
    warn(SampleWarning(f"The row {label!r} at the end of {title} is left out, as a row of totals."))


def _total_label(row: Row) -> str:
    label, *rest = filled_cells(row) or [""]
    return label if _TOTAL.fullmatch(label) and any(map(is_number, rest)) else ""


def _count_notes(rows: Sequence[Row], names: Row) -> int:
    """Notes start with one that looks like it, and fill no more than one cell in a row, unless the data do too."""
    lone_cells = takewhile(lambda cells: len(cells) == 1 < len(filled_cells(names)), map(filled_cells, reversed(rows)))
    return max((count for count, cells in enumerate(lone_cells, start=1) if _NOTE.match(cells[0])), default=0)


def filled_cells(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _trimmed(row: Row) -> list[str]:
    return [unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b").strip() for cell in row]


def _columns_of(rows: Sequence[Row]) -> list[list[str]]:
    return [[cell.strip() for cell in column] for column in zip_longest(*rows, fillvalue="")]


def _are_words(row: Row) -> bool:
    return not any(is_number(cell) or cell in ALWAYS_MISSING for cell in filled_cells(row))


def _holds_numbers(column: Row) -> bool:
    present = [cell for cell in column if cell not in MISSING]
    return bool(present) and all(map(is_number, present))


def _describes(row: Row, columns: Sequence[Row]) -> bool:
    """As "Log income" or "years" does. One word out of place is not enough: the model should refuse a stray one."""
    pairs = [(cell, column) for cell, column in zip(_trimmed(row), columns, strict=False) if cell not in MISSING]
    above_numbers = [cell for cell, column in pairs if _holds_numbers(column)]
    if not above_numbers or any(cell in column for cell, column in pairs):
        return False
    above_categories = [cell for cell, column in pairs if 2 * len(set(column)) <= len(column)]
    has_only_units = len(above_numbers) == len(filled_cells(row)) and len(columns) > 1
    return has_only_units or len({*above_numbers, *above_categories}) >= 2


def _is_data(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row is like those below it. A wide table's names may be years, rising whole numbers or quantiles."""
    if all(is_number(cell) or cell in MISSING for cell in row):
        return True
    pairs = list(zip(row, _columns_of(below), strict=False)) if any(map(is_number, row)) else []
    numbers = [cell for cell, column in pairs if _holds_numbers(column)]
    if not numbers or not all(map(is_number, numbers)):
        return False
    if any(cell and cell in column for cell, column in pairs if not is_number(cell)):
        return True
    if not all(cell.isdigit() for cell in numbers):
        return not all(cell.startswith(("0.", "0,", ".")) for cell in numbers) or numbers != sorted(set(numbers))
    if any(IDENTIFIER.fullmatch(cell) and len(cell) > 2 for cell in numbers):  # but not a month, such as 01
        return True
    return any(len(cell) < 4 for cell in numbers) and any(int(a) >= int(b) for a, b in pairwise(numbers))
