"""A table as plain text. It is laid out here because tabulate has no cells that span columns."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from gqr.report.tables.model import Cell, Grid, Row, around_point, spans, widen

WIDTH = 100
GAP = 3
# Longer text breaks into lines.
STUB, CELL = 30, 16


def printable(text: str) -> str:
    """On one line, and without characters that a terminal would act on."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def _length(text: str) -> int:
    return sum((unicodedata.east_asian_width(c) in "WF") + (not unicodedata.combining(c)) for c in text)


def _wrap(text: str, width: int) -> list[str]:
    text = printable(text)
    return textwrap.wrap(text, width if _length(text) == len(text) else width // 2 + 1) or [""]


def _centre(text: str, width: int) -> str:
    spare = width - _length(text)
    return " " * (spare // 2) + text + " " * (spare - spare // 2)


Line = tuple[str, list[tuple[str, int]]]  # a stub, and (text, span) across


def _lines(stub: list[str], cells: Sequence[tuple[list[str], int]]) -> list[Line]:
    rows = zip_longest(stub, *(texts for texts, _ in cells), fillvalue="")
    return [(first, [(text, span) for text, (_, span) in zip(rest, cells, strict=True)]) for first, *rest in rows]


class _Block:
    def __init__(self, grid: Grid) -> None:
        self.grid, self.count = grid, len(grid.heads)
        self.sides = [[0, 0] for _ in grid.heads]
        for row in (row for panel in grid.panels for row in panel.body):
            for side, cell in zip(self.sides, row.cells, strict=False):
                if cell.aligned:
                    left, right = around_point(cell)
                    side[:] = max(side[0], len(left)), max(side[1], len(right + cell.stars))
        heads = list(grid.head_rows())
        self.heads = [self._head(line, line is heads[-1]) for line in heads]
        lines = [line for head in self.heads for line in head]
        lines += [
            line for panel in grid.panels for row in (*panel.body, *panel.foot) if row.cells for line in self._row(row)
        ]
        self.stub, widths = max(_length(stub) for stub, _ in lines), [0.0] * self.count
        for wide in (False, True):
            for _, cells in lines:
                start = 0
                for text, span in cells:
                    if (span > 1) == wide:
                        widen(widths, start, span, _length(text), GAP)
                    start += span
        self.widths = [math.ceil(width) for width in widths]
        self.width = self.stub + sum(self.widths) + GAP * self.count

    def _head(self, line: list[tuple[str, int]], last: bool) -> list[Line]:
        texts = [_wrap(text, CELL * span) for text, span in line]
        depth = max(map(len, texts))
        cells = [([""] * (depth - len(parts)) + parts, span) for parts, (_, span) in zip(texts, line, strict=True)]
        return _lines([""] * (depth - 1) + [self.grid.corner if last else ""], cells)

    def _cell(self, cell: Cell, column: int, span: int) -> list[str]:
        if not cell.aligned:
            return [cell.text + cell.stars] if cell.is_number else _wrap(cell.text, CELL * span)
        left, right = around_point(cell)
        return [left.rjust(self.sides[column][0]) + (right + cell.stars).ljust(self.sides[column][1])]

    def _row(self, row: Row) -> list[Line]:
        cells, column = [], 0
        for cell, span in spans(row.cells):
            cells.append((self._cell(cell, column, span), span))
            column += span
        return _lines(["  " * row.indented + part for part in _wrap(row.stub, STUB)], cells)

    def _write(self, line: Line, rule: bool = False) -> str:
        stub, cells = line
        parts, start = [stub + " " * (self.stub - _length(stub))], 0
        for text, span in cells:
            width = sum(self.widths[start : start + span]) + GAP * (span - 1)
            parts.append("-" * width if rule and text else _centre(text, width))
            start += span
        return (" " * GAP).join(parts).rstrip()

    def write(self, width: int) -> Iterator[str]:
        for head in self.heads:
            yield from map(self._write, head)
            if head is not self.heads[-1]:
                yield self._write(head[-1], rule=True)
        for panel in self.grid.panels:
            yield "-" * width
            if panel.title:
                yield from _wrap(panel.title, max(width, 60))
            for row in panel.body:
                yield from map(self._write, self._row(row)) if row.cells else _wrap(row.stub, max(width, 60))
            if panel.foot:
                yield "-" * width
            yield from (self._write(line) for row in panel.foot for line in self._row(row))


def to_text(grid: Grid, columns: int | None) -> str:
    parts = grid.blocks(columns, lambda parts: all(_Block(part).width <= WIDTH for part in parts))
    blocks = [_Block(part) for part in parts]
    width = max(block.width for block in blocks)
    lines = _wrap(grid.caption, max(width, 60)) if grid.caption else []
    for block in blocks:
        lines += ["=" * width, *block.write(width)]
    notes = [line.replace("\xa0", " ") for note in grid.notes for line in _wrap(note, max(width, 60))]
    return "\n".join([*lines, "=" * width, *notes])
