"""A table as HTML."""

import html
from collections.abc import Iterator

from gqr.report.tables.formats.text import printable
from gqr.report.tables.grid import Entry, Grid, Row

MOST_COLUMNS = 12
_RULE_ABOVE = "border-top:1px solid currentColor;"
_RULE_BELOW = "border-bottom:1px solid currentColor;"


def to_html(grid: Grid, columns: int | None) -> str:
    parts = [f"<p><b>{_escape(grid.caption)}</b></p>"] if grid.caption else []
    for block in grid.blocks(columns, lambda blocks: blocks[0].column_count <= MOST_COLUMNS):
        rows = "\n".join(f"<tr>{row}</tr>" for row in (*_head_rows(block), *_panel_rows(block)))
        parts.append(f'<table style="border-collapse:collapse;border-bottom:1px solid currentColor">\n{rows}\n</table>')
    parts += [f'<p style="font-size:smaller">{_escape(note)}</p>' for note in grid.notes]
    return "\n".join(['<div class="gqr">', *parts, "</div>"])


def _escape(text: str) -> str:
    # A notebook would typeset what lies between two dollar signs in one text node.
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _number(text: str) -> str:
    """With its signs as references, so that the source prints on any console."""
    return html.escape(Entry(text).typeset).encode("ascii", "xmlcharrefreplace").decode()


def _tag(name: str, content: str, style: str, column_count: int = 1) -> str:
    colspan = f" colspan={column_count}" if column_count > 1 else ""
    return f'<{name}{colspan} style="padding:1px 10px;{style}">{content}</{name}>'


def _head_rows(grid: Grid) -> Iterator[str]:
    for position, head in enumerate(grid.head_rows()):
        above = _RULE_ABOVE if position == 0 else ""
        tags = [_tag("th", _escape(head.corner), f"text-align:left;{above}")]
        for span in head.spans:
            below = _RULE_BELOW if span.entry.text and head.is_ruled else ""
            tags.append(_tag("th", _escape(span.entry.text), f"text-align:center;{above}{below}", span.size))
        yield "".join(tags)


def _panel_rows(grid: Grid) -> Iterator[str]:
    sides = grid.characters_around_points()
    for panel in grid.panels:
        if panel.title:
            style = f"text-align:left;font-style:italic;{_RULE_ABOVE}"
            yield _tag("td", _escape(panel.title), style, 1 + grid.column_count)
        for position, row in enumerate(panel.rows):
            opens_panel = position == 0 and not panel.title
            opens_foot = position == len(panel.body)
            yield _row(row, sides, _RULE_ABOVE if opens_panel or opens_foot else "")


def _row(row: Row, sides: list[tuple[int, int]], rule: str) -> str:
    if not row.entries:
        return _tag("td", _escape(row.stub), f"text-align:left;{rule}", 1 + len(sides))
    indent = "&emsp;" if row.indented else ""
    tags = [_tag("td", indent + _escape(row.stub), f"text-align:left;{rule}")]
    for span in row.spans():
        content = _entry(span.entry, *sides[span.start])
        tags.append(_tag("td", content, f"text-align:center;white-space:nowrap;{rule}", span.size))
    return "".join(tags)


def _entry(entry: Entry, left_width: int, right_width: int) -> str:
    if not entry.is_number:
        return _escape(entry.text)
    if not entry.aligned:
        return _number(entry.starred)
    left, right = entry.around_point()
    box = '<span style="display:inline-block;width:{}ch;text-align:{}">{}</span>'
    # A minus sign is wider than a digit.
    return box.format(left_width + 1, "right", _number(left)) + box.format(
        right_width, "left", _number(right) + entry.stars
    )
