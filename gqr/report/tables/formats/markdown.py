"""A table as Markdown."""

import re

from gqr.report.tables.formats.text import printable
from gqr.report.tables.grid import Entry, Grid, Row

MOST_COLUMNS = 12
# An underscore between two letters or digits is never emphasis, so it stays readable.
_SPECIAL = re.compile(r"[\\`*\[\]<>|#~$&]|(?<![^\W_])_|_(?![^\W_])")


def to_markdown(grid: Grid, columns: int | None) -> str:
    paragraphs = [_bold(grid.caption)] if grid.caption else []
    paragraphs += map(_block, grid.blocks(columns, lambda blocks: blocks[0].column_count <= MOST_COLUMNS))
    if grid.notes:
        paragraphs.append("Notes: " + " ".join(map(_escape, grid.notes)).replace("\xa0", " "))
    return "\n\n".join(paragraphs) + "\n"


def _escape(text: str) -> str:
    return _SPECIAL.sub(lambda found: "\\" + found.group(), printable(text))


def _bold(text: str) -> str:
    return f"**{_escape(text).strip()}**"


def _block(grid: Grid) -> str:
    from tabulate import tabulate

    rows = []
    for panel in grid.panels:
        if panel.title or not panel.body:  # With no rules, a shared foot would pass for the last panel's.
            rows.append([_bold(panel.title or "All panels"), *[""] * grid.column_count])
        rows += [_row(row, grid.column_count) for row in panel.rows]
    names = [" ".join(pair) for pair in zip(grid.numbers, grid.flat_heads, strict=False)] or grid.flat_heads
    heads = [_escape(text) for text in (grid.corner, *names)]
    return tabulate(rows, heads, "pipe", disable_numparse=True, colalign=("left", *["center"] * grid.column_count))


def _row(row: Row, column_count: int) -> list[str]:
    """Markdown has no spans, so a merged entry stands in its first column."""
    texts = [""] * column_count
    for span in row.spans():
        texts[span.start] = _entry(span.entry)
    indent = "&emsp;" if row.indented else ""
    return [indent + _escape(row.stub), *texts]


def _entry(entry: Entry) -> str:
    text = entry.text.replace("<", r"\<") if entry.is_number else _escape(entry.text)
    return text + _escape(entry.stars)
