"""A table as plain text. It is laid out here because tabulate has no cells that span columns."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from gqr.report.tables.grid import MOST_COLUMNS, Grid, Row, Span, run_on, stacks_of, widen

WIDTH = 100
GAP = 3
# Longer text breaks into lines.
STUB_WIDTH = 30
ENTRY_WIDTH = 16
# The same, where that keeps a table in one block.
TIGHT_GAP = 1
TIGHT_STUB_WIDTH = 16
TIGHT_ENTRY_WIDTH = 9
# Titles and notes may run past a table that is narrower than this.
NARROWEST_PROSE = 60


def printable(text: str) -> str:
    """On one line, and without characters that a terminal would act on or that XML forbids."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+", " ", text)


def _length(text: str) -> int:
    """In a terminal, where an East Asian character takes two places and an accent none."""
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    accents = sum(unicodedata.combining(character) > 0 for character in text)
    return len(text) + wide - accents


def _wrap(text: str, width: int) -> list[str]:
    text = printable(text)
    if len(text) <= width and text.isascii():
        return [text.rstrip()]
    # A word breaks only if it is too long even for a roomy entry.
    width = max(width, min(max(map(len, text.split()), default=0), ENTRY_WIDTH))
    return textwrap.wrap(text, width if _length(text) == len(text) else width // 2 + 1) or [""]


def _centre(text: str, width: int) -> str:
    spare = width - _length(text)
    return " " * (spare // 2) + text + " " * (spare - spare // 2)


class _Line(NamedTuple):
    """One line of a row, which takes several if its texts are long."""

    stub: str
    texts: Sequence[str]  # one for each span
    spans: Sequence[Span]


def _side_by_side(stub: list[str], wrapped: Sequence[list[str]], spans: Sequence[Span]) -> list[_Line]:
    return [_Line(first, rest, spans) for first, *rest in zip_longest(stub, *wrapped, fillvalue="")]


class _TextBlock:
    """Columns that stand side by side."""

    def __init__(self, grid: Grid, is_tight: bool) -> None:
        self._grid = grid
        self._gap = TIGHT_GAP if is_tight else GAP
        self._stub_limit = TIGHT_STUB_WIDTH if is_tight else STUB_WIDTH
        self._entry_limit = TIGHT_ENTRY_WIDTH if is_tight else ENTRY_WIDTH
        self._sides = grid.characters_around_points()
        self._heads = [(self._head(head.corner, head.spans), head.is_ruled) for head in grid.head_rows()]
        lines = [line for head, _ in self._heads for line in head]
        self._lines: dict[int, list[_Line]] = {}
        for stack in (stack for panel in grid.panels for stack in stacks_of(panel.rows)):
            self._add_stack(stack)
        lines += [line for own in self._lines.values() for line in own]
        self._stub_width = max(_length(line.stub) for line in lines)
        self._widths = _column_widths(lines, grid.column_count, self._gap)
        self.width = self._stub_width + sum(self._widths) + self._gap * grid.column_count

    def _head(self, corner: str, spans: list[Span]) -> list[_Line]:
        wrapped = [_wrap(span.entry.text, self._entry_limit * span.size) for span in spans]
        depth = max(map(len, wrapped))

        def lowered(lines: list[str]) -> list[str]:
            return [""] * (depth - len(lines)) + lines

        return _side_by_side(lowered([corner]), [lowered(lines) for lines in wrapped], spans)

    def _entry(self, span: Span) -> list[str]:
        entry = span.entry
        if not entry.aligned:
            return [entry.starred] if entry.is_number else _wrap(entry.text, self._entry_limit * span.size)
        left, right = entry.around_point()
        left_width, right_width = self._sides[span.start]
        return [left.rjust(left_width) + (right + entry.stars).ljust(right_width)]

    def _add_stack(self, rows: Sequence[Row]) -> None:
        """A long stub runs on beside the rows under it, so that it does not part an estimate from its error."""
        indent = "  " if rows[0].indented else ""
        stub = [indent + line for line in _wrap(rows[0].stub, self._stub_limit)]
        for position, shown in enumerate(run_on(rows, lambda text: _wrap(text, self._entry_limit))):
            own = stub[position:] if position + 1 == len(rows) else stub[position : position + 1]
            spans = shown.spans()
            self._lines[id(rows[position])] = _side_by_side(own, [self._entry(span) for span in spans], spans)

    def _write(self, line: _Line, as_rules: bool = False) -> str:
        parts = [line.stub + " " * (self._stub_width - _length(line.stub))]
        for text, span in zip(line.texts, line.spans, strict=True):
            width = sum(self._widths[span.start : span.stop]) + self._gap * (span.size - 1)
            parts.append("-" * width if as_rules and text else _centre(text, width))
        return (" " * self._gap).join(parts).rstrip()

    def lines(self, width: int) -> Iterator[str]:
        for head, is_ruled in self._heads:
            yield from map(self._write, head)
            if is_ruled:
                yield self._write(head[-1], as_rules=True)
        for panel in self._grid.panels:
            yield "-" * width
            if panel.title:
                yield from _prose(panel.title, width)
            for position, row in enumerate(panel.rows):
                if position == len(panel.body) > 0:
                    yield "-" * width
                yield from map(self._write, self._lines[id(row)]) if row.entries else _prose(row.stub, width)


def _column_widths(lines: Sequence[_Line], column_count: int, gap: int) -> list[int]:
    widths = [0.0] * column_count
    texts = [pair for line in lines for pair in zip(line.texts, line.spans, strict=True)]
    # Single columns first, so that a span takes only what they leave it short of.
    for text, span in sorted(texts, key=lambda pair: pair[1].size > 1):
        widen(widths, span, _length(text), gap)
    return [math.ceil(width) for width in widths]


def _prose(text: str, width: int) -> list[str]:
    return _wrap(text, max(width, NARROWEST_PROSE))


def to_text(grid: Grid, columns: int | None) -> str:
    blocks = [_TextBlock(grid, is_tight=False)]
    if columns or blocks[0].width > WIDTH or grid.column_count > MOST_COLUMNS:
        grids = grid.blocks(columns, lambda grids: all(_TextBlock(one, is_tight=False).width <= WIDTH for one in grids))
        blocks = [_TextBlock(one, is_tight=False) for one in grids]
    if len(blocks) > 1 and columns is None and (tight := _TextBlock(grid, is_tight=True)).width <= WIDTH:
        blocks = [tight]
    width = max(block.width for block in blocks)
    lines = _prose(grid.caption, width) if grid.caption else []
    for block in blocks:
        lines += ["=" * width, *block.lines(width)]
    notes = [line.replace("\xa0", " ") for note in grid.notes for line in _prose(note, width)]
    return "\n".join([*lines, "=" * width, *notes])
