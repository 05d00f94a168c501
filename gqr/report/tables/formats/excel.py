"""A table as an Excel workbook. Estimates are numbers whose formats add the brackets and stars; the rest is text."""

import io
import re
import textwrap
from collections.abc import Sequence
from typing import Any, BinaryIO
from zipfile import ZIP_DEFLATED, ZipFile

from gqr.errors import missing_extra
from gqr.report.tables.formats.text import printable
from gqr.report.tables.grid import Entry, Grid, Span

_PLAIN_NUMBER = re.compile(r"(?P<open>[(\[{]?)(?P<number>-?[\d,]+(?:\.(?P<decimals>\d+))?)(?P<close>[)\]}]?)")
# Widths are in characters, and heights in points.
_NARROWEST = 11
_WIDEST_HEAD = 16
_WIDEST_STUB = 45
_LINE_HEIGHT = 15


def write_xlsx(grid: Grid, stream: BinaryIO) -> None:
    try:
        from openpyxl import Workbook
    except ImportError as error:
        raise missing_extra("An .xlsx file", "openpyxl", "io") from error

    workbook = Workbook()
    _Sheet(workbook.active, grid).fill()
    _save_in_memory(workbook, stream)


def _save_in_memory(workbook: Any, stream: BinaryIO) -> None:
    """`Workbook.save` passes each sheet through a temporary file, and on a full disk leaves a trail of tracebacks."""
    from openpyxl.worksheet._writer import WorksheetWriter
    from openpyxl.writer.excel import ExcelWriter

    with ZipFile(stream, "w", ZIP_DEFLATED) as archive:

        class InMemory(ExcelWriter):
            def write_worksheet(self, ws: Any) -> None:
                writer = WorksheetWriter(ws, io.BytesIO())
                writer.write()
                archive.writestr(ws.path.removeprefix("/"), writer.read())
                self.manifest.append(ws)

        InMemory(workbook, archive).write_data()


def _widths(grid: Grid) -> list[int]:
    """Of the stub, and then of each column."""
    rows = [row for panel in grid.panels for row in panel.rows if row.entries]
    stub = max(len(text) for text in (grid.corner, *(row.stub for row in rows)))
    widths = [min(stub + 4, _WIDEST_STUB)]
    for column, head in enumerate(grid.heads):
        longest = max((len(row.entries[column].starred) for row in rows), default=0)
        widths.append(max(_NARROWEST, min(len(head[-1]), _WIDEST_HEAD), min(longest, _WIDEST_STUB)) + 2)
    return widths


def _put_text(cell: Any, text: str) -> None:
    if text:
        cell.value = printable(text)
        # openpyxl would take "=..." for a formula and "#N/A" for an error, and Excel would once it is edited.
        cell.data_type = "s"
        cell.number_format = "@"


def _put(cell: Any, entry: Entry) -> None:
    found = _PLAIN_NUMBER.fullmatch(entry.text) if entry.is_number else None
    if found is None:
        _put_text(cell, entry.typeset + entry.stars if entry.is_number else entry.text)
        return
    cell.value = float(found["number"].replace(",", ""))
    digits = f"#,##0.{'0' * len(found['decimals'])}" if found["decimals"] else "#,##0"
    before, after = ("".join(f"\\{sign}" for sign in signs) for signs in (found["open"], found["close"] + entry.stars))
    cell.number_format = before + digits + after


class _Sheet:
    def __init__(self, sheet: Any, grid: Grid) -> None:
        self._sheet = sheet
        self._grid = grid
        self._widths = _widths(grid)
        self._row = 0  # the last one written, from 1

    def fill(self) -> None:
        from openpyxl.styles import Font

        grid = self._grid
        self._set_up()
        if grid.caption:
            self._across(grid.caption).font = Font(name="Calibri", size=11, bold=True)
        first_head = self._row + 1
        for head in grid.head_rows():
            self._add(head.corner, head.spans)
            for span in head.spans:
                if head.is_ruled and span.entry.text:
                    self._rule(self._row, "bottom", range(span.start + 1, span.stop + 1))
        self._rule(first_head, "top")
        self._sheet.print_title_rows = f"{first_head}:{self._row}"
        for panel in grid.panels:
            self._rule(self._row, "bottom")
            if panel.title:
                self._across(panel.title).font = Font(name="Calibri", size=11, italic=True)
            for position, row in enumerate(panel.rows):
                if position == len(panel.body):
                    self._rule(self._row, "bottom")
                self._add(row.stub, row.spans(), row.indented)
        self._rule(self._row, "bottom")
        if grid.notes:
            self._across("Notes: " + " ".join(grid.notes))

    def _set_up(self) -> None:
        from openpyxl.utils import get_column_letter

        self._sheet.title = "Table"
        self._sheet.sheet_view.showGridLines = False
        self._sheet.sheet_properties.pageSetUpPr.fitToPage = True
        self._sheet.page_setup.fitToHeight = 0
        for column, width in enumerate(self._widths, 1):
            self._sheet.column_dimensions[get_column_letter(column)].width = width

    def _add(self, stub: str, spans: Sequence[Span], indented: bool = False) -> None:
        from openpyxl.styles import Alignment

        self._row += 1
        first = self._sheet.cell(self._row, 1)
        _put_text(first, stub)
        first.alignment = Alignment(horizontal="left", indent=int(indented), wrap_text=bool(spans))
        for span in spans:
            cell = self._sheet.cell(self._row, span.start + 2)
            _put(cell, span.entry)
            cell.alignment = Alignment(horizontal="center", wrap_text=True)
            if span.size > 1:
                self._merge(span.start + 2, span.stop + 1)
        if spans:
            self._fit_height([(stub, self._widths[0]), *((span.entry.text, self._width_of(span)) for span in spans)])

    def _width_of(self, span: Span) -> int:
        return sum(self._widths[span.start + 1 : span.stop + 1])

    def _fit_height(self, texts_and_widths: Sequence[tuple[str, int]]) -> None:
        """Spreadsheets do not fit a row's height to merged cells, and would hide the further lines."""
        line_count = max(len(textwrap.wrap(text, width)) for text, width in texts_and_widths)
        if line_count > 1:
            self._sheet.row_dimensions[self._row].height = _LINE_HEIGHT * line_count

    def _across(self, text: str) -> Any:
        from openpyxl.styles import Alignment

        self._row += 1
        cell = self._sheet.cell(self._row, 1)
        _put_text(cell, text)
        cell.alignment = Alignment(wrap_text=True, vertical="top")
        self._merge(1, len(self._widths))
        self._fit_height([(text, sum(self._widths))])
        return cell

    def _merge(self, first: int, last: int) -> None:
        self._sheet.merge_cells(start_row=self._row, end_row=self._row, start_column=first, end_column=last)

    def _rule(self, row: int, edge: str, columns: range | None = None) -> None:
        from openpyxl.styles import Border, Side

        for column in columns or range(len(self._widths)):
            cell = self._sheet.cell(row, column + 1)
            edges = {"top": cell.border.top, "bottom": cell.border.bottom, edge: Side(style="thin")}
            cell.border = Border(**edges)
