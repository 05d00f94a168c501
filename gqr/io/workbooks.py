"""A table on a sheet of an Excel workbook."""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import FileError, counted, listing, nearest, spelt
from gqr.io.archives import DataFile
from gqr.io.cells import Conventions, marks_in_use, typed
from gqr.io.footers import count_footer_rows
from gqr.io.headers import count_description_rows, find_header, header_names
from gqr.io.numbers import ALWAYS_MISSING, MISSING
from gqr.io.read_options import ReadOptions
from gqr.io.source import LoadedColumns, Source

Cells = Sequence[Any]

_SAMPLE_ROWS = 200
_MERGED_RANGE = re.compile(rb"""<(?:\w+:)?mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def open_workbook(file: DataFile, options: ReadOptions) -> Source:
    from openpyxl import load_workbook

    with file.open_seekable() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # They are about styles and extensions.
        sheets = load_workbook(stream, read_only=True, data_only=True).worksheets
        sheet = _only_table(sheets, file) if options.sheet is None else _named_sheet(sheets, options.sheet, file)
        rows = list(filter(_is_filled, _unmerged_rows(sheet)))

    sample = [[_text(cell) for cell in row] for row in rows[:_SAMPLE_ROWS]]
    top = find_header(sample, f"Sheet {sheet.title!r} of {file.title}")
    header = header_names(sample[top])
    body = rows[top + 1 + count_description_rows(sample[top + 1 :]) :]
    texts_from_end = ([_text(cell) for cell in row] for row in reversed(body))
    body = body[: len(body) - count_footer_rows(texts_from_end, header)]
    sampled_texts = (
        {cell.strip() for cell in _cells_at(k, body[:_SAMPLE_ROWS]) if isinstance(cell, str)} - MISSING
        for k in range(len(header))
    )
    # A cell of text is like a quoted one, and a missing value that is spelt out is such a cell too.
    conventions = Conventions(decimal=options.decimal, marks_in_use=marks_in_use(sampled_texts), quotes_missing=True)

    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: _column(name, _cells_at(header.index(name), body), conventions) for name in names}

    return Source(names=tuple(filter(None, header)), load=load)


def _named_sheet(sheets: Sequence[Any], wanted: str | int, file: DataFile) -> Any:
    titles = [sheet.title for sheet in sheets]
    if isinstance(wanted, int):
        if wanted >= len(sheets):
            raise FileError(
                f"{spelt('sheet')} counts from 0, and {file.title} has {counted(len(sheets), 'sheet')}: "
                f"{listing(titles, 20)}."
            )
        return sheets[wanted]
    if wanted not in titles:
        raise FileError(f"{spelt('sheet')} names {wanted!r}, which is not in {file.title}. {nearest(wanted, titles)}")
    return sheets[titles.index(wanted)]


def _only_table(sheets: Sequence[Any], file: DataFile) -> Any:
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_table(sheet)]
    if len(tables) == 1:
        return tables[0]
    if tables:
        titles = listing((sheet.title for sheet in tables), 20)
        raise FileError(f"{file.title} has tables on several sheets ({titles}). Choose one with {spelt('sheet')}.")
    titles = listing((sheet.title for sheet in sheets), 20)
    raise FileError(
        f"{file.title} has no visible sheet with a table on it. Choose one with {spelt('sheet')}: {titles}."
    )


def _holds_table(sheet: Any) -> bool:
    rows = list(islice(filter(_is_filled, _rows(sheet)), _SAMPLE_ROWS))
    return len(rows) > 1 and any(sum(cell is not None for cell in row) > 1 for row in rows)


def _rows(sheet: Any) -> Iterator[Cells]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    return sheet.iter_rows(values_only=True)


def _unmerged_rows(sheet: Any) -> list[list[Any]]:
    """A cell that spans several rows, as a group's name often does, has its value in each of them."""
    from openpyxl.utils import range_boundaries

    rows = [list(row) for row in _rows(sheet)]
    with sheet._get_source() as xml:  # In its read-only mode, openpyxl has no public way to the merged cells.
        ranges = _MERGED_RANGE.findall(xml.read())
    for merged in ranges:
        left, top, _, bottom = range_boundaries(merged.decode())  # They count from 1.
        spanned = rows[top - 1 : bottom]
        for row in spanned:
            row.extend([None] * (left - len(row)))
            row[left - 1] = spanned[0][left - 1]
    return rows


def _is_filled(row: Cells) -> bool:
    return any(_text(cell).strip() for cell in row)


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell)


def _cells_at(position: int, rows: Sequence[Cells]) -> Cells:
    return [row[position] if position < len(row) else None for row in rows]


def _column(name: str, cells: Cells, conventions: Conventions) -> pd.Series:
    is_text = np.array([isinstance(cell, str) for cell in cells], dtype=bool)
    if not is_text.any():
        return pd.Series([np.nan if cell is None else cell for cell in cells])
    texts = pd.Series([_text(cell) for cell in cells])
    is_number = np.array([type(cell) in (int, float) for cell in cells], dtype=bool)
    if not is_number.any():
        return typed(name, texts, conventions, is_quoted=is_text)
    # Among true numbers, only those that were typed as text have a decimal mark to find.
    typed_in = typed(name, texts[~is_number], conventions)
    if typed_in.dtype.kind not in "if":
        mixed = texts.str.strip()
        mixed.attrs = typed_in.attrs
        return mixed.mask(mixed.isin(ALWAYS_MISSING))
    texts[~is_number] = ["" if pd.isna(number) else str(number) for number in typed_in.tolist()]
    return typed(name, texts, Conventions(decimal="."))
