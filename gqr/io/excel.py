"""A table on a sheet of a workbook, through python-calamine."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from gqr.errors import FileError, counted, listing, nearest, spelt
from gqr.io.data_file import DataFile
from gqr.io.margins import SAMPLE_ROWS, count_footer, count_totals, filled_cells, find_header, warn_of_totals
from gqr.io.read_options import ReadOptions
from gqr.io.source import LoadedColumns, Source
from gqr.io.text_columns import ALWAYS_MISSING, MISSING, Conventions, marks_in_use, typed

Cells = Sequence[Any]  # An empty cell, or one that holds an error, is "".


def open_workbook(file: DataFile, options: ReadOptions) -> Source:
    from python_calamine import CalamineWorkbook

    if file.extension == ".ods":  # calamine cannot see its merged cells, whose rows would be read as empty.
        raise FileError(f"{file.title} is an OpenDocument spreadsheet. Save it as .xlsx or .csv.")
    may_have_tables = file.extension in (".xlsx", ".xlsm")
    with open(file.path, "rb") as stream, CalamineWorkbook.from_filelike(stream, may_have_tables) as book:
        sheet = _only_table(book, file) if options.sheet is None else _named_sheet(book, options.sheet, file)
        tables = list(map(book.get_table_by_name, book.table_names or ())) if may_have_tables else []

    title = f"Sheet {sheet.name!r} of {file.title}"
    rows = _unmerged_rows(sheet)
    for table in tables:
        if table.sheet == sheet.name and table.end and (label := _totals_below(table, rows)):
            warn_of_totals(title, label)
            rows[table.end[0] + 1] = []
    rows = [row for row in rows if any(str(cell).strip() for cell in row)]
    _, header, first = find_header(_texts(rows[:SAMPLE_ROWS]), title)
    body = rows[first:]

    def rows_with(label: str) -> int:
        return sum(any(isinstance(cell, str) and cell.strip() == label for cell in row) for row in body)

    del body[len(body) - count_footer(_texts(body[-SAMPLE_ROWS:]), header, rows_with, title) :]
    del body[: count_totals(_texts(body[:SAMPLE_ROWS]), rows_with, title)]
    sampled_texts = (
        {cell.strip() for cell in column if isinstance(cell, str)} - MISSING
        for column in zip(*body[:SAMPLE_ROWS], strict=True)
    )
    # A cell of text is like a quoted one, and a missing value that is spelt out is such a cell too.
    conventions = Conventions(decimal=options.decimal, marks_in_use=marks_in_use(sampled_texts), quotes_missing=True)

    def load(names: Sequence[str]) -> LoadedColumns:
        positions = {name: header.index(name) for name in names}
        return {name: _column(name, [row[k] for row in body], conventions) for name, k in positions.items()}

    return Source(names=tuple(filter(None, header)), load=load)


def _named_sheet(book: Any, wanted: str | int, file: DataFile) -> Any:
    titles = book.sheet_names
    if isinstance(wanted, int) and wanted >= len(titles):
        held = f"{counted(len(titles), 'sheet')}: {listing(titles, 20)}"
        raise FileError(f"{spelt('sheet')} counts from 0, and {file.title} has {held}.")
    if isinstance(wanted, str) and wanted not in titles:
        raise FileError(f"{spelt('sheet')} names {wanted!r}, which is not in {file.title}. {nearest(wanted, titles)}")
    return book.get_sheet_by_name(titles[wanted] if isinstance(wanted, int) else wanted, load_merged_cells=True)


def _only_table(book: Any, file: DataFile) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    tables = []
    for entry in book.sheets_metadata:
        if entry.visible == SheetVisibleEnum.Visible and entry.typ == SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(entry.name, load_merged_cells=True)
            if sheet.height > 1 and any(
                len(filled_cells(row)) > 1 for row in _texts(sheet.to_python(nrows=SAMPLE_ROWS))
            ):
                tables.append(sheet)
    if len(tables) == 1:
        return tables[0]
    found = "tables on several sheets" if tables else "no visible sheet with a table on it"
    titles = listing([sheet.name for sheet in tables] or book.sheet_names, 20)
    raise FileError(f"{file.title} has {found} ({titles}). Choose one with {spelt('sheet')}.")


def _unmerged_rows(sheet: Any) -> list[list[Any]]:
    """A cell that spans several rows, as a group's name often does, has its value in each of them."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]
    return rows


def _totals_below(table: Any, rows: Sequence[Cells]) -> str | None:
    """The label of the row of totals, in whatever language. Excel keeps it just below a table's own rows."""
    (top, left), (bottom, right) = table.start, table.end
    *body, last = (row[left : right + 1] for row in rows[top : bottom + 2])
    if len(body) != table.height or len(body) < 2:
        return None
    # A row of data may lie there too, if it was added without widening the table. It would hold no sum.
    for cell, column in zip(last, zip(*body, strict=True), strict=True):
        if isinstance(cell, float) and cell and math.isclose(cell, sum(x for x in column if isinstance(x, float))):
            return filled_cells(_texts([last])[0])[0]
    return None


def _text(cell: Any) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)  # Excel has no whole numbers.


def _texts(rows: Sequence[Cells]) -> list[list[str]]:
    return [[_text(cell) for cell in row] for row in rows]


def _column(name: str, cells: Cells, conventions: Conventions) -> pd.Series:
    values = [None if isinstance(cell, str) and cell.strip() in MISSING else cell for cell in cells]
    kinds = set(map(type, values)) - {type(None)}
    if kinds and kinds <= {datetime.date, datetime.datetime}:
        return pd.Series(values, dtype="datetime64[us]")
    if kinds and kinds <= {datetime.time, datetime.timedelta}:  # A duration of under a day comes as a time.
        return pd.Series(pd.to_timedelta([value and str(value) for value in values]).total_seconds())
    if not kinds.isdisjoint({int, float}):  # Among numbers, TRUE is 1, as in Excel's own arithmetic.
        cells = [int(cell) if isinstance(cell, bool) else cell for cell in cells]
    texts = pd.Series([_text(cell) for cell in cells], dtype=object)
    if kinds.isdisjoint({int, float}):
        return typed(name, texts.tolist(), conventions, is_quoted=True)
    # Among true numbers, only those that were typed as text have a decimal mark to find.
    is_other = [type(cell) not in (int, float) for cell in cells]
    typed_in = typed(name, texts[is_other].tolist(), conventions)
    if typed_in.dtype.kind not in "if":
        mixed = texts.str.strip().infer_objects()
        mixed.attrs = typed_in.attrs
        return mixed.mask(mixed.isin(ALWAYS_MISSING))
    texts[is_other] = [None if pd.isna(number) else _text(number) for number in typed_in.tolist()]
    return typed(name, texts.tolist(), Conventions(decimal="."))
