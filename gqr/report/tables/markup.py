"""A table as Markdown, HTML, CSV or a DataFrame."""

import csv
import html
import io
import re
from collections.abc import Iterator

import pandas as pd
from tabulate import tabulate

from gqr.report.tables.model import Cell, Grid, Row, around_point, spans
from gqr.report.tables.text import printable

# An underscore between two letters or digits is never emphasis, so it stays readable.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|#~$&]|(?<![^\W_])_|_(?![^\W_])")
_RULE = "border-top:1px solid currentColor;"


def _flat_heads(grid: Grid) -> list[str]:
    return [" ".join(filter(None, head)) for head in grid.heads]


def _markdown(text: str) -> str:
    return _MARKDOWN.sub(lambda found: "\\" + found.group(), printable(text))


def _once(row: Row) -> list[Cell]:
    """A merged cell in its first column only."""
    return [cell if k == 0 else Cell() for cell, span in spans(row.cells) for k in range(span)]


def _markdown_block(grid: Grid) -> str:
    lines = []
    for panel in grid.panels:
        lines += [[f"**{_markdown(panel.title).strip()}**"]] * bool(panel.title)
        for row in (*panel.body, *panel.foot):
            cells = [
                (cell.text.replace("<", r"\<") if cell.is_number else _markdown(cell.text)) + r"\*" * len(cell.stars)
                for cell in _once(row)
            ]
            lines.append(["&emsp;" * row.indented + _markdown(row.stub), *cells])
    heads = [_markdown(text) for text in (grid.corner, *_flat_heads(grid))]
    lines = [line + [""] * (len(heads) - len(line)) for line in lines]
    return tabulate(lines, heads, "pipe", disable_numparse=True, colalign=("left", *["center"] * len(grid.heads)))


def to_markdown(grid: Grid, columns: int | None) -> str:
    blocks = map(_markdown_block, grid.blocks(columns, lambda parts: len(parts[0].heads) <= 10))
    caption = [f"**{_markdown(grid.caption).strip()}**"] if grid.caption else []
    notes = ["Notes: " + " ".join(map(_markdown, grid.notes)).replace("\xa0", " ")] if grid.notes else []
    return "\n\n".join([*caption, *blocks, *notes]) + "\n"


def _html(text: str) -> str:
    # A notebook would typeset what lies between two dollar signs in one text node.
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _html_rows(grid: Grid) -> Iterator[str]:
    def tag(name: str, text: str, style: str, span: int = 1) -> str:
        return f'<{name}{f" colspan={span}" * (span > 1)} style="padding:1px 10px;{style}">{text}</{name}>'

    rows = [row for panel in grid.panels for row in panel.body if row.cells]
    numbers = [[row.cells[k] for row in rows if row.cells[k].aligned] for k in range(len(grid.heads))]
    lefts = [max((len(around_point(cell)[0]) for cell in column), default=0) + 1 for column in numbers]
    rights = [max((len(around_point(cell)[1] + cell.stars) for cell in column), default=0) for column in numbers]

    def content(cell: Cell, column: int) -> str:
        if not cell.is_number:
            return _html(cell.text)
        if not cell.aligned:
            return html.escape(cell.text).replace("-", "−") + cell.stars
        left, right = (html.escape(part).replace("-", "−") for part in around_point(cell))
        box = '<span style="display:inline-block;width:{}ch;text-align:{}">{}</span>'
        return box.format(lefts[column], "right", left) + box.format(rights[column], "left", right + cell.stars)

    def line(row: Row, rule: str) -> str:
        if not row.cells:
            return tag("td", _html(row.stub), f"text-align:left;{rule}", 1 + len(grid.heads))
        parts, column = [tag("td", "&emsp;" * row.indented + _html(row.stub), f"text-align:left;{rule}")], 0
        for cell, span in spans(row.cells):
            parts.append(tag("td", content(cell, column), f"text-align:center;white-space:nowrap;{rule}", span))
            column += span
        return "".join(parts)

    heads = list(grid.head_rows())
    for level, head in enumerate(heads):
        rule, last = _RULE * (level == 0), level == len(heads) - 1
        cells = (
            tag(
                "th",
                _html(text),
                f"text-align:center;{rule}" + "border-bottom:1px solid currentColor;" * bool(text and not last),
                span,
            )
            for text, span in head
        )
        yield tag("th", _html(grid.corner) * last, f"text-align:left;{rule}") + "".join(cells)
    for panel in grid.panels:
        if panel.title:
            yield tag("td", _html(panel.title), f"text-align:left;font-style:italic;{_RULE}", 1 + len(grid.heads))
        yield from (line(row, _RULE * (k == 0 and not panel.title)) for k, row in enumerate(panel.body))
        yield from (line(row, _RULE * (k == 0)) for k, row in enumerate(panel.foot))


def to_html(grid: Grid, columns: int | None) -> str:
    parts = [f"<p><b>{_html(grid.caption)}</b></p>"] if grid.caption else []
    for block in grid.blocks(columns, lambda parts: len(parts[0].heads) <= 10):
        rows = "\n".join(f"<tr>{row}</tr>" for row in _html_rows(block))
        parts.append(f'<table style="border-collapse:collapse;border-bottom:1px solid currentColor">\n{rows}\n</table>')
    parts += [f'<p style="font-size:smaller">{_html(note)}</p>' for note in grid.notes]
    return "\n".join(['<div class="gqr">', *parts, "</div>"])


def _flat(grid: Grid) -> tuple[list[str], list[tuple[str, ...]], list[tuple[Cell, ...]]]:
    """The names and values of the keys that tell rows apart, and each row's cells."""
    rows = [
        ((panel.title, *row.key), row.cells) for panel in grid.panels for row in (*panel.body, *panel.foot) if row.cells
    ]
    used = [k for k in range(4) if any(key[k] for key, _ in rows)]
    names = ("panel", "term", "quantile" if grid.corner else "group_quantile", "statistic")
    return (
        [names[k] for k in used],
        [tuple(str(key[k]) for k in used) for key, _ in rows],
        [cells for _, cells in rows],
    )


def to_frame(grid: Grid) -> pd.DataFrame:
    names, keys, rows = _flat(grid)
    texts = [[cell.text + cell.stars for cell in cells] for cells in rows]
    # Levels in the table's own order let pandas look up part of a key without a warning.
    codes, levels = zip(*(pd.Index(part).factorize() for part in zip(*keys, strict=True)), strict=True)
    return pd.DataFrame(texts, pd.MultiIndex(levels, codes, names=names), _flat_heads(grid))


def _inert(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def to_csv(grid: Grid) -> str:
    names, keys, rows = _flat(grid)
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(map(_inert, [*names, *_flat_heads(grid)]))
    for key, cells in zip(keys, rows, strict=True):
        writer.writerow(
            [*map(_inert, key), *(cell.text + cell.stars if cell.is_number else _inert(cell.text) for cell in cells)]
        )
    for text in filter(None, (grid.caption, *grid.notes)):
        writer.writerow([_inert(text.replace("\xa0", " ")), *[""] * (len(names) + len(grid.heads) - 1)])
    return stream.getvalue()
