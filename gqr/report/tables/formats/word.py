"""A table as a Word document, with the three rules of a journal's table."""

from collections.abc import Sequence
from typing import Any, BinaryIO

from gqr.errors import missing_extra
from gqr.report.tables.formats.latex_text import measure
from gqr.report.tables.formats.text import printable
from gqr.report.tables.grid import Entry, Grid, Row, Span, widen

FONT = "Times New Roman"
# Lengths are in points, on letter paper with one-inch margins; the table fits A4's line too.
_MARGIN = 72
_LINE = {False: 450, True: 648}  # by landscape
_SIZES = (10, 9, 8, 7)
# These are in ems.
_GAP = 0.5
_STUB_WIDTH = 11.0
_ENTRY_WIDTH = 5.0
_DIGIT = 0.5
_STAR = 0.33  # as a superscript
# Word opens no table of over 63 columns, and the stubs take one.
_MOST_COLUMNS = 62


def write_docx(grid: Grid, stream: BinaryIO, columns: int | None, landscape: bool) -> None:
    try:
        import docx
    except ImportError as error:
        raise missing_extra("A .docx file", "python-docx", "io") from error
    from docx.shared import Pt

    line = _LINE[landscape]
    most = columns and min(columns, _MOST_COLUMNS)
    blocks = grid.blocks(most, lambda blocks: max(sum(_widths(block)) for block in blocks) * _SIZES[-1] <= line)
    widest = max(sum(_widths(block)) for block in blocks)
    size = next((size for size in _SIZES if size * widest <= line), _SIZES[-1])
    document = docx.Document()
    _set_up(document, size, landscape)
    if grid.caption:
        caption = document.add_paragraph()
        caption.add_run(printable(grid.caption), "Strong").font.size = Pt(_SIZES[0] + 1)
        caption.paragraph_format.keep_with_next = True
        caption.paragraph_format.space_after = Pt(6)
    for block in blocks:
        if block is not blocks[0]:
            document.add_paragraph()  # Word joins tables that touch.
        _WordTable(document, block, size, line).fill()
    if grid.notes:
        notes = document.add_paragraph()
        notes.paragraph_format.space_before = Pt(4)
        notes.add_run("Notes: ").italic = True
        notes.add_run(printable(" ".join(grid.notes)))
    document.save(stream)


def _set_up(document: Any, size: int, landscape: bool) -> None:
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    document.core_properties.author = document.core_properties.comments = ""
    style = document.styles["Normal"]
    style.font.name = FONT
    style.font.size = Pt(size)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
    style.paragraph_format.line_spacing = 1
    section = document.sections[0]
    section.left_margin = section.right_margin = Pt(_MARGIN)
    if landscape:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width


def _shown(entry: Entry) -> str:
    return entry.typeset if entry.is_number else printable(entry.text)


def _text_width(text: str, wraps_at: float) -> float:
    longest_word = max(map(measure, text.split()), default=0.0)
    return min(measure(text), max(wraps_at, min(longest_word, 2 * wraps_at)))


def _sides(grid: Grid) -> list[tuple[float, float]]:
    """For each column, the room that aligned numbers take before their point, and from it on."""
    sides = [(0.0, 0.0)] * grid.column_count
    for row in (row for panel in grid.panels for row in panel.rows):
        for column, entry in enumerate(row.entries):
            if entry.aligned:
                left, right = entry.around_point()
                most_left, most_right = sides[column]
                right_width = measure(right) + _STAR * len(entry.stars)
                sides[column] = max(most_left, _DIGIT * len(left) + _GAP / 2), max(most_right, right_width)
    return sides


def _widths(grid: Grid) -> list[float]:
    """Of the stub, and then of each column."""
    rows = [row for panel in grid.panels for row in panel.rows if row.entries]
    widths = [left + right for left, right in _sides(grid)]
    spans = [span for head in grid.head_rows() for span in head.spans] + [span for row in rows for span in row.spans()]
    for span in sorted(spans, key=lambda span: span.size):
        entry = span.entry
        if entry.is_number and not entry.aligned:
            widen(widths, span, _DIGIT * len(entry.text) + _STAR * len(entry.stars), _GAP)
        elif not entry.is_number:
            widen(widths, span, _text_width(entry.text, _ENTRY_WIDTH * span.size), _GAP)
    stub = max(_text_width(text, _STUB_WIDTH) for text in (grid.corner, *(row.stub for row in rows)))
    return [width + _GAP for width in (stub + 1, *widths)]


def _element(name: str, **attributes: object) -> Any:
    """python-docx has no interface for borders, cell margins or repeated rows."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): str(value) for key, value in attributes.items()})


def _rule(cells: Sequence[Any], eighths: int = 4, edge: str = "bottom") -> None:
    for cell in cells:
        properties = cell._tc.get_or_add_tcPr()
        borders = properties.first_child_found_in("w:tcBorders")
        if borders is None:
            borders = _element("tcBorders")
            properties.insert_element_before(borders, "w:vAlign")
        borders.append(_element(edge, val="single", sz=eighths, color="000000"))


class _WordTable:
    def __init__(self, document: Any, grid: Grid, size: int, line: float) -> None:
        from docx.shared import Pt

        self._grid = grid
        self._size = size
        self._sides = _sides(grid)
        widths = _widths(grid)
        self._widths = [width * line / sum(widths) for width in widths]
        self._table = document.add_table(rows=0, cols=len(widths))
        self._table.autofit = False
        for column, width in zip(self._table.columns, self._widths, strict=True):
            column.width = Pt(width)
        margins = _element("tblCellMar")
        margins.extend(_element(side, w=0, type="dxa") for side in ("left", "right"))
        self._table._tbl.tblPr.insert_element_before(margins, "w:tblLook")

    def fill(self) -> None:
        cells = self._add_heads()
        for panel in self._grid.panels:
            _rule(cells)
            if panel.title:
                cells = self._add_row(Row(panel.title), holds_next=True)
                cells[0].paragraphs[0].runs[0].italic = True
            for position, row in enumerate(panel.rows):
                if position == len(panel.body) and position > 0:
                    _rule(cells)
                following = position + 1
                is_attached = following >= len(panel.body) or panel.body[following].attached
                cells = self._add_row(row, holds_next=is_attached)
        _rule(cells, eighths=8)

    def _add_heads(self) -> list[Any]:
        for position, head in enumerate(self._grid.head_rows()):
            cells = self._add(head.corner, head.spans, holds_next=True, is_head=True)
            if position == 0:
                _rule(cells, eighths=8, edge="top")
            if head.is_ruled:
                _rule([cell for cell, span in zip(cells[1:], head.spans, strict=True) if span.entry.text])
        return cells

    def _add_row(self, row: Row, holds_next: bool) -> list[Any]:
        from docx.shared import Pt

        cells = self._add(row.stub, row.spans(), holds_next)
        if row.indented:
            cells[0].paragraphs[0].paragraph_format.left_indent = Pt(self._size)
        return cells

    def _add(self, stub: str, spans: Sequence[Span], holds_next: bool, is_head: bool = False) -> list[Any]:
        """Returns the stub's cell, and one for each span. With no spans, the stub takes the whole row."""
        from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT

        row = self._table.add_row()
        properties = row._tr.get_or_add_trPr()
        properties.append(_element("cantSplit"))
        if is_head:  # It is repeated on every page.
            properties.append(_element("tblHeader"))
        first, *rest = row.cells
        cells = [first if spans else first.merge(rest[-1])]
        cells[0].paragraphs[0].add_run(printable(stub))
        for span in spans:
            cell = rest[span.start] if span.size == 1 else rest[span.start].merge(rest[span.stop - 1])
            self._write(cell.paragraphs[0], span)
            cells.append(cell)
        for cell in cells:
            cell.paragraphs[0].paragraph_format.keep_with_next = holds_next
            # Beside a stub of several lines, an estimate then stays next to its error.
            cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
        return cells

    def _write(self, paragraph: Any, span: Span) -> None:
        from docx.enum.text import WD_ALIGN_PARAGRAPH
        from docx.shared import Pt

        entry = span.entry
        if entry.aligned:
            # An indent, unlike a decimal tab, means the same in every locale.
            most_left, most_right = self._sides[span.start]
            spare = self._widths[span.start + 1] - self._size * (most_left + most_right)
            left = _times_width(entry.around_point()[0])
            paragraph.paragraph_format.left_indent = Pt(max(spare / 2 + self._size * (most_left - left), 0))
        else:
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            if not entry.is_number:  # Neighbouring heads must not run together.
                margin = Pt(self._size * _GAP / 2)
                paragraph.paragraph_format.left_indent = paragraph.paragraph_format.right_indent = margin
        paragraph.add_run(_shown(entry))
        if entry.stars:
            paragraph.add_run(entry.stars).font.superscript = True


def _times_width(number: str) -> float:
    """In ems of the document's font."""
    widths = {"-": 0.564, "<": 0.564, "(": 0.333, "[": 0.333, "{": 0.48, ",": 0.25}
    return sum(widths.get(character, _DIGIT) for character in number)
