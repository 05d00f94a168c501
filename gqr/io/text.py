"""Delimited text, which pyarrow parses. A row that it would misread is an error that gives its line."""

import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from gqr.errors import FileError, counted, spelt
from gqr.io.data_file import DataFile
from gqr.io.encodings import as_utf8, wrong_encoding
from gqr.io.margins import FIXED_WIDTH_ADVICE
from gqr.io.read_options import ReadOptions
from gqr.io.source import LoadedColumns, Source
from gqr.io.text_columns import ALWAYS_MISSING, TEXT, as_series, laid_out, plain_type, typed
from gqr.io.text_layout import Layout, empty_row, find_layout


def open_text(file: DataFile, options: ReadOptions) -> Source:
    findings = file.scan(lambda block: (block.view(np.int8).min() <= 0, b'"' in block.tobytes()))
    is_beyond_ascii, has_quotes = np.any(findings, axis=0).tolist()  # A zero, as in UTF-16, counts as beyond.
    try:
        if options.encoding or is_beyond_ascii:
            file = as_utf8(file, options.encoding)
        layout = find_layout(file, options)
    except UnicodeError:
        raise wrong_encoding(file.title, options.encoding or "UTF-8") from None
    layout = replace(
        layout, conventions=replace(layout.conventions, has_quotes=has_quotes, is_ascii=not is_beyond_ascii)
    )
    return Source(names=tuple(filter(None, layout.names)), load=partial(_load, layout))


def _load(layout: Layout, names: Sequence[str]) -> LoadedColumns:
    conventions = layout.conventions
    positions = {name: k for k, name in enumerate(layout.names) if name}
    wanted = list(dict.fromkeys([min(positions.values()), *(positions[name] for name in names)]))
    nulls = {cell for cell in ALWAYS_MISSING if f'"{cell}"' not in layout.first_text}
    first_cells = {k: {row[k] for row in layout.first_rows if len(row) > k} - nulls for k in wanted}
    quoted = {k for k, cells in first_cells.items() if all(f'"{cell}"' in layout.first_text for cell in cells)}
    # pyarrow converts plain numbers as it parses. Other columns come as text, which shows how each cell was written.
    types = {k: TEXT if k in quoted else plain_type(cells, conventions) for k, cells in first_cells.items()}
    if pa.int64() in types.values() and any(layout.file.scan(partial(_has_leading_zero, layout.delimiter), overlap=2)):
        types = {k: TEXT if kind == pa.int64() else kind for k, kind in types.items()}
    table = _parse(layout, types)

    def column(name: str) -> Any:
        cells = table[str(positions[name])]
        is_quoted = conventions.has_quotes and positions[name] in quoted
        return typed(name, cells, conventions, is_quoted) if cells.type == TEXT else as_series(cells)

    # pyarrow lets a stray quote swallow rows, and takes a repeated header or a row of empty cells for data.
    if conventions.has_quotes and _may_have_open_quote(layout, table.num_rows):
        _check_quotes(layout)
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        heading = layout.header[min(wanted[0], len(layout.header) - 1)]
        if any(pool.map(partial(_may_start_odd_row, heading.encode()), table.column(0).chunks)):
            _check_header(layout)
            if layout.find(rf"\n(?!\r?\n){empty_row(layout.delimiter)}\n"):
                table = _parse(_tidied(layout), types)
        return dict(zip(names, pool.map(column, names), strict=True))


def _parse(layout: Layout, types: Mapping[int, Any]) -> Any:
    if layout.start >= layout.stop:
        return pa.schema({str(k): kind for k, kind in types.items()}).empty_table()
    conventions, ragged = layout.conventions, []

    def note(row: Any) -> str:
        ragged.append(row)
        return "error"

    try:
        with pa.OSFile(str(layout.file.path)) as content:  # pyarrow's threads could keep a map beyond the call.
            return pyarrow.csv.read_csv(
                content.get_stream(layout.start, layout.stop - layout.start),
                pyarrow.csv.ReadOptions(column_names=[str(k) for k in range(len(layout.names))]),
                pyarrow.csv.ParseOptions(
                    delimiter=layout.delimiter,
                    quote_char=conventions.has_quotes and '"',
                    newlines_in_values=conventions.has_quotes,
                    invalid_row_handler=note,
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=not conventions.is_ascii,
                    include_columns=[str(k) for k in types],
                    column_types={str(k): kind for k, kind in types.items()},
                    decimal_point=conventions.usual_mark,
                    null_values=ALWAYS_MISSING,
                    strings_can_be_null=True,
                    quoted_strings_can_be_null=False,
                ),
            )
    except pa.ArrowInvalid as error:
        if not ragged and set(types.values()) != {TEXT}:  # A later cell is no plain number, as the first ones were.
            return _parse(layout, dict.fromkeys(types, TEXT))
        _check_quotes(layout)
        if ragged and ((tidied := _tidied(layout)).stop < layout.stop or tidied.names != layout.names):
            return _parse(tidied, types)
        if ragged:
            raise _ragged_row(layout, ragged[0]) from None
        if "UTF8" in str(error):
            raise wrong_encoding(layout.file.title, "UTF-8") from None
        raise


def _has_leading_zero(delimiter: str, signs: np.ndarray) -> bool:
    """As in 007 or 0x1F, but not in 1.05 or 2020-01-31."""
    before, after = signs[:-2], signs[2:]
    starts_cell = (before <= ord('"')) | (before == ord(delimiter))
    return bool((starts_cell & (signs[1:-1] == ord("0")) & (after >= ord("0")) & (after != ord(delimiter))).any())


def _may_start_odd_row(heading: bytes, cells: Any) -> bool:
    """Whether a cell of the first column may be blank, or be its heading again, perhaps after a byte order mark."""
    if cells.null_count or cells.type != TEXT:
        return cells.null_count > 0
    bounds, signs = laid_out(cells)
    if not (lengths := np.diff(bounds)).all():
        return True
    initials = signs.take(bounds[:-1])
    is_alike = (lengths == len(heading)) & (initials == int.from_bytes(heading[:1], signed=True))
    return bool(initials.min(initial=ord("!")) <= ord(" ") or (is_alike.any() and heading in signs.tobytes()))


def _may_have_open_quote(layout: Layout, n_rows: int) -> bool:
    """Whether a row takes several lines, or the last line stops within quotes, as a file that is cut short does."""
    last_line = layout.file.mapped().rfind(b"\n", 0, layout.stop - 1)
    is_cut = layout.file.mapped()[last_line : layout.stop].count(b'"') % 2 == 1
    return is_cut or _count_lines(layout.file, layout.start, layout.stop) != n_rows


def _check_quotes(layout: Layout) -> None:
    """A quote that opens a cell must close on its line, as in "Big" Joe, or else at the end of the cell."""
    ends = rf"\r\n{re.escape(layout.delimiter)}"
    sound = rf'(?:[^"]++|(?<![{ends}])"|"(?:[^"\n]++|"")*+"|"(?:[^"]++|"")*+"(?![^{ends}]))*+'
    if (position := layout.find(rf'\A{sound}(?=")')) is not None:
        raise _fault(layout, position, "has a quote that is not closed.")


def _check_header(layout: Layout) -> None:
    header = rf'[ "]*{re.escape(layout.delimiter)}[ "]*'.join(re.escape(cell.strip()) for cell in layout.header)
    if len(layout.header) > 1 and (position := layout.find(rf'\n(?=(?:\xef\xbb\xbf)?[ "]*{header}[ "]*(?![^\r\n]))')):
        raise _fault(layout, position, "repeats the header. Remove it.")


def _tidied(layout: Layout) -> Layout:
    """Without what spreadsheets leave: rows of empty cells, and separators after the last column that has a name."""
    sign, width = re.escape(layout.delimiter), max(k for k, name in enumerate(layout.names, start=1) if name)
    cell = rf'(?:"[^"]*+")*+[^{sign}\r\n]*+'
    named, unnamed = rf"{cell}(?:{sign}{cell}){{{width - 1}}}", rf"(?:{sign}{cell}){{0,{len(layout.names) - width}}}"
    row = rf"\n(?:{empty_row(layout.delimiter)}|({named}){unnamed}[ {sign}]*)(?![^\r\n])"
    # Every line keeps its number, for the sake of errors.
    content = layout.file.mapped()[: layout.start - 1] + re.sub(row.encode(), rb"\n\1", bytes(layout.rows()))
    return replace(layout, file=layout.file.with_content(content), stop=len(content), names=layout.names[:width])


def _ragged_row(layout: Layout, row: Any) -> FileError:
    advice = FIXED_WIDTH_ADVICE if layout.delimiter == " " else f"Mend it, or give the right {spelt('sep')}."
    fault = f"has {counted(row.actual_columns, 'cell')} where the header has {row.expected_columns}. {advice}"
    return _fault(layout, layout.find(rf"\n(?={re.escape(row.text)}(?![^\r\n]))") or layout.start, fault)


def _fault(layout: Layout, position: int, text: str) -> FileError:
    return FileError(f"Line {_count_lines(layout.file, 0, position + 1):,} of {layout.file.title} {text}")


def _count_lines(file: DataFile, start: int, stop: int) -> int:
    return 1 + sum(file.scan(lambda block: int(np.count_nonzero(block == ord("\n"))), start, stop - 1))
