"""The rows of a LaTeX tabular, with booktabs rules and dcolumn's aligned decimals, and the room that they take."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gqr.report.tables.grid import Entry, Grid, Panel, Row, Span, widen
from gqr.report.tables.latex_text import break_lines, escape, measure

# Widths are in ems.
GAP = 0.7  # between columns
STUB_WIDTH = 12.0  # Longer text breaks into lines.
ENTRY_WIDTH = 6.5
NARROWEST_HEADING = 15.0
_INDENT = 1.0
_DIGIT = 0.5
_POINT = 0.28
_STAR = 0.43
_MINUS_BEYOND_HYPHEN = 0.46
_EXPONENT = 3.4
# So that the rounding of a sum of widths does not ask for one more digit.
_SLACK = 1e-6


class Block(NamedTuple):
    """Lines of source."""

    head: list[str]
    body: list[str]


class _Box(NamedTuple):
    source: str
    width: float
    line_count: int = 1


class Tabular:
    """Blocks of columns, stacked so that they share their widths. `height` is in lines."""

    def __init__(self, grids: Sequence[Grid]) -> None:
        self._column_count = grids[0].column_count
        self._stub_width = 0.0
        self._digits = [(1, 0)] * self._column_count  # before and after each column's point
        self._centred_widths: list[tuple[Span, float]] = []
        self.height = 0
        heads = [list(self._head(grid)) for grid in grids]
        rows = [row for grid in grids for panel in grid.panels for row in panel.rows if row.entries]
        self._sources = {id(row): self._row(row) for row in rows}
        self.width = self._total_width()
        # Headings wrap to the width that the rows have set.
        self.blocks = [Block(head, list(self._body(grid))) for head, grid in zip(heads, grids, strict=True)]

    @property
    def column_types(self) -> str:
        return "@{}l" + "".join(f"D{{.}}{{.}}{{{left}.{right}}}" for left, right in self._digits) + "@{}"

    def across(self, source: str) -> str:
        """Text over all columns that does not widen them."""
        return rf"\multicolumn{{{self._column_count + 1}}}{{@{{}}l@{{}}}}{{\rlap{{{source}}}}}"

    def _total_width(self) -> float:
        widths = [_DIGIT * (left + right) + _POINT for left, right in self._digits]
        for span, needed in sorted(self._centred_widths, key=lambda pair: pair[0].size):
            widen(widths, span, needed, GAP)
        return self._stub_width + sum(widths) + GAP * self._column_count

    def _head(self, grid: Grid) -> Iterator[str]:
        *upper, last = grid.head_rows()
        for spans in upper:
            rules = "".join(self._rule_under(span) for span in spans if span.entry.text)
            yield f"{self._head_row('', spans)} {rules}"
        yield self._head_row(grid.corner, last)

    def _head_row(self, corner: str, spans: Sequence[Span]) -> str:
        self.height += 1
        self._stub_width = max(self._stub_width, measure(corner))
        heads = [self._centred(_stacked(span.entry.text, ENTRY_WIDTH * span.size, "c", "b"), span) for span in spans]
        return " & ".join([escape(corner), *heads]) + r" \\"

    def _rule_under(self, span: Span) -> str:
        trim = "l" if span.stop == self._column_count else "lr"
        return rf"\cmidrule({trim}){{{span.start + 2}-{span.stop + 1}}}"

    def _row(self, row: Row) -> str:
        stub = _stacked(row.stub, STUB_WIDTH, "l", "t")
        if row.indented:
            stub = stub._replace(source=rf"\quad {stub.source}", width=stub.width + _INDENT)
        self._stub_width = max(self._stub_width, stub.width)
        self.height += stub.line_count
        return " & ".join([stub.source, *map(self._entry, row.spans())])

    def _entry(self, span: Span) -> str:
        entry = span.entry
        if entry.aligned:
            return self._aligned(entry, span.start)
        if entry.is_number and entry.text:
            stars = f"{{}}^{{{entry.stars}}}" if entry.stars else ""
            width = _number_width(entry.text) + _STAR * len(entry.stars)
            return self._centred(_Box(f"${_mathematics(entry.text)}{stars}$", width), span)
        return self._centred(_stacked(entry.text, ENTRY_WIDTH * span.size, "c", "t"), span)

    def _aligned(self, entry: Entry, column: int) -> str:
        left, right = entry.around_point()
        left_digits = _digits_in(_number_width(left))
        right_digits = _digits_in(_number_width(right.removeprefix(".")) + _STAR * len(entry.stars))
        most_left, most_right = self._digits[column]
        self._digits[column] = max(most_left, left_digits), max(most_right, right_digits)
        stars = f"^{{{entry.stars}}}" if entry.stars else ""
        if not right.startswith(".") and (right or stars):  # With no point, dcolumn would align on the last sign.
            return rf"{_mathematics(left)}\rlap{{${right}{stars}$}}"
        return _mathematics(entry.text) + stars

    def _centred(self, box: _Box, span: Span) -> str:
        self._centred_widths.append((span, box.width))
        if not box.source and span.size == 1:
            return ""
        column_type = "c@{}" if span.stop == self._column_count else "c"
        return rf"\multicolumn{{{span.size}}}{{{column_type}}}{{{box.source}}}"

    def _body(self, grid: Grid) -> Iterator[str]:
        for position, panel in enumerate(grid.panels):
            if position > 0:
                yield r"\midrule"
            yield from self._panel(panel)

    def _panel(self, panel: Panel) -> Iterator[str]:
        if panel.title:
            yield from self._heading(panel.title, r"\textit{%s}")
        for position, row in enumerate(panel.body):
            is_first = position == 0 and not panel.title
            if not (is_first or row.indented or row.attached):
                yield r"\addlinespace[0.3em]"
            if row.entries:
                holds_next = position + 1 == len(panel.body) or panel.body[position + 1].attached
                yield self._ended(row, holds_next)
            else:
                yield from self._heading(row.stub, "%s")
        if panel.foot:
            yield r"\midrule"
        for row in panel.foot:
            yield self._ended(row, holds_next=row is not panel.foot[-1])

    def _ended(self, row: Row, holds_next: bool) -> str:
        """A row that holds the next one keeps it on the same page."""
        return self._sources[id(row)] + (r" \\*" if holds_next else r" \\")

    def _heading(self, text: str, form: str) -> Iterator[str]:
        for line in break_lines(text, max(self.width, NARROWEST_HEADING)):
            self.height += 1
            yield self.across(form % escape(line)) + r" \\*"


def _stacked(text: str, width: float, column_type: str, anchor: str) -> _Box:
    """A text broken into lines."""
    lines = break_lines(text, width)
    source = r"\\".join(map(escape, lines))
    if len(lines) > 1:
        source = rf"\begin{{tabular}}[{anchor}]{{@{{}}{column_type}@{{}}}}{source}\end{{tabular}}"
    return _Box(source, max(map(measure, lines)), len(lines))


def _mathematics(number: str) -> str:
    def power_of_ten(found: re.Match[str]) -> str:
        return rf"{{\times}}10^{{{int(found.group(1))}}}"

    number = re.sub(r"e([-+]\d+)", power_of_ten, number)
    return re.sub(r",(?=\d)", "{,}", number).replace("<", "{<}").replace(", ", r",\ ")


def _number_width(number: str) -> float:
    plain, exponent_count = re.subn(r"e[-+]\d+", "", number)
    return measure(plain) + _MINUS_BEYOND_HYPHEN * plain.count("-") + _EXPONENT * exponent_count


def _digits_in(width: float) -> int:
    return math.ceil(width / _DIGIT - _SLACK)
