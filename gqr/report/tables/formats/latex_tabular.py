"""The rows of a LaTeX tabular, with booktabs rules and dcolumn's aligned decimals, and the room that they take."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from gqr.report.tables.formats.latex_text import break_lines, escape, measure
from gqr.report.tables.grid import Entry, Grid, HeadRow, Panel, Row, Span, run_on, stacks_of, widen


class Spacing(NamedTuple):
    """In ems, as all widths here are. Text wider than a stub or an entry may be breaks into lines."""

    gap: float  # between columns
    stub_width: float
    entry_width: float
    breaks_sets: bool = False  # an interval takes two lines
    text_margin: float = 0.0  # further room around centred text, which unlike a number can fill its column
    overhang: float = 0.0  # how far stars may reach out of their column


ROOMY = Spacing(gap=0.7, stub_width=12.0, entry_width=6.5)
TIGHT = Spacing(gap=0.6, stub_width=8.5, entry_width=4.4, breaks_sets=True)
COMPACT = Spacing(gap=0.35, stub_width=6.7, entry_width=3.6, breaks_sets=True, text_margin=0.2, overhang=0.3)
# The rule above a foot, which a longtable must tell from that above a panel.
FOOT_RULE = r"\midrule % foot"
NARROWEST_HEADING = 15.0
_ADDED_SPACE = 0.25  # in lines
_RULE_SPACE = 0.5
_INDENT = 1.0
_DIGIT = 0.5
_POINT = 0.28
_STAR = 0.43
_MINUS_BEYOND_HYPHEN = 0.46
_EXPONENT = 3.4
# So that the rounding of a sum of widths does not ask for one more digit.
_SLACK = 1e-6


class BlockLines(NamedTuple):
    """Lines of source."""

    head: list[str]
    body: list[str]


class _Box(NamedTuple):
    source: str
    width: float
    line_count: int = 1


class Tabular:
    """Blocks of columns, stacked so that they share their widths. `height` is in lines."""

    def __init__(self, grids: Sequence[Grid], spacing: Spacing) -> None:
        self.spacing = spacing
        self._column_count = grids[0].column_count
        self._stub_width = 0.0
        self._digits = [(1, 0)] * self._column_count  # before and after each column's point
        self._centred_widths: list[tuple[Span, float]] = []
        self.height = 0.0
        heads = [list(self._head(grid)) for grid in grids]
        self._sources: dict[int, str] = {}
        for panel in (panel for grid in grids for panel in grid.panels):
            for stack in stacks_of(panel.rows):
                self._add_stack(stack)
        self.width = self._total_width()
        # Headings wrap to the width that the rows have set.
        self.blocks = [BlockLines(head, list(self._body(grid))) for head, grid in zip(heads, grids, strict=True)]

    @property
    def column_types(self) -> str:
        return "@{}l" + "".join(f"D{{.}}{{.}}{{{left}.{right}}}" for left, right in self._digits) + "@{}"

    def across(self, source: str) -> str:
        """Text over all columns that does not widen them."""
        return rf"\multicolumn{{{self._column_count + 1}}}{{@{{}}l@{{}}}}{{\rlap{{{source}}}}}"

    def unbreakable_rule(self, width: str, space_below: str) -> str:
        """A longtable may end its page after any of booktabs' rules, and never at this one."""
        return (
            r"\noalign{\nobreak\vskip\aboverulesep}"
            rf"\multispan{{{self._column_count + 1}}}\leaders\hrule height{width}\hfill\cr"
            rf"\noalign{{\nobreak\vskip{space_below}}}"
        )

    def _total_width(self) -> float:
        widths = [_DIGIT * (left + right) + _POINT for left, right in self._digits]
        for span, needed in sorted(self._centred_widths, key=lambda pair: pair[0].size):
            widen(widths, span, needed, self.spacing.gap)
        return self._stub_width + sum(widths) + self.spacing.gap * self._column_count

    def _head(self, grid: Grid) -> Iterator[str]:
        for head in grid.head_rows():
            rules = "".join(self._rule_under(span) for span in head.spans if span.entry.text and head.is_ruled)
            yield f"{self._head_row(head)} {rules}".rstrip()

    def _head_row(self, head: HeadRow) -> str:
        corner = _stacked(head.corner, self.spacing.stub_width, "l", "b")
        boxes = [_stacked(span.entry.text, self.spacing.entry_width * span.size, "c", "b") for span in head.spans]
        self.height += max(box.line_count for box in (corner, *boxes))
        self._stub_width = max(self._stub_width, corner.width)
        return " & ".join([corner.source, *map(self._centred, boxes, head.spans)]) + r" \\"

    def _rule_under(self, span: Span) -> str:
        trim = "l" if span.stop == self._column_count else "lr"
        return rf"\cmidrule({trim}){{{span.start + 2}-{span.stop + 1}}}"

    def _add_stack(self, rows: Sequence[Row]) -> None:
        """A long stub runs on beside the rows under it, so that it does not part an estimate from its error."""
        lines = break_lines(rows[0].stub, self.spacing.stub_width)
        shown = run_on(rows, lambda text: break_lines(text, self.spacing.entry_width))
        for position, row in enumerate(rows):
            own = lines[position:] if row is rows[-1] else lines[position : position + 1]
            self._sources[id(row)] = self._row(
                shown[position], _box_of(own or [""], "l", "t"), rows[0].indented and bool(own)
            )

    def _row(self, row: Row, stub: _Box, is_indented: bool) -> str:
        if is_indented:
            stub = stub._replace(source=rf"\quad {stub.source}", width=stub.width + _INDENT)
        self._stub_width = max(self._stub_width, stub.width)
        spans = row.spans()
        texts = [span for span in spans if not span.entry.is_number]
        depths = [len(break_lines(span.entry.text, self.spacing.entry_width * span.size)) for span in texts]
        depths += [len(self._number_lines(span.entry.text)) for span in spans if span.entry.is_number]
        self.height += max([stub.line_count, *depths])
        return " & ".join([stub.source, *map(self._entry, spans)])

    def _entry(self, span: Span) -> str:
        entry = span.entry
        if entry.aligned:
            return self._aligned(entry, span.start)
        if entry.is_number and entry.text:
            stars = f"{{}}^{{{entry.stars}}}" if entry.stars else ""
            lines = self._number_lines(entry.text)
            width = max(map(_number_width, lines)) + _STAR * len(entry.stars)
            source = _one_above_another([f"${_mathematics(line)}{stars}$" for line in lines], "c", "t")
            return self._centred(_Box(source, width), span)
        return self._centred(_stacked(entry.text, self.spacing.entry_width * span.size, "c", "t"), span)

    def _number_lines(self, text: str) -> list[str]:
        return re.split(r"(?<=[,U]) ", text) if self.spacing.breaks_sets and " " in text else [text]

    def _aligned(self, entry: Entry, column: int) -> str:
        left, right = entry.around_point()
        left_digits = _digits_in(_number_width(left))
        overhang = self.spacing.overhang if column + 1 < self._column_count else 0.0
        star_width = max(_STAR * len(entry.stars) - overhang, 0.0)
        right_digits = _digits_in(_number_width(right.removeprefix(".")) + star_width)
        most_left, most_right = self._digits[column]
        self._digits[column] = max(most_left, left_digits), max(most_right, right_digits)
        stars = f"^{{{entry.stars}}}" if entry.stars else ""
        if not right.startswith(".") and (right or stars):  # With no point, dcolumn would align on the last sign.
            return rf"{_mathematics(left)}\rlap{{${right}{stars}$}}"
        return _mathematics(entry.text) + (rf"\rlap{{${stars}$}}" if stars and overhang else stars)

    def _centred(self, box: _Box, span: Span) -> str:
        if not box.source and span.size == 1:
            return ""
        margin = self.spacing.text_margin
        self._centred_widths.append((span, box.width + margin))
        source = rf"\kern{margin / 2}em {box.source}\kern{margin / 2}em" if margin else box.source
        column_type = "c@{}" if span.stop == self._column_count else "c"
        return rf"\multicolumn{{{span.size}}}{{{column_type}}}{{{source}}}"

    def _body(self, grid: Grid) -> Iterator[str]:
        for position, panel in enumerate(grid.panels):
            if position > 0 and panel.body:
                yield r"\midrule"
            yield from self._panel(panel)

    def _panel(self, panel: Panel) -> Iterator[str]:
        self.height += 2 * _RULE_SPACE if panel.foot else _RULE_SPACE
        if panel.title:
            yield from self._heading(panel.title, r"\textit{%s}")
        for position, row in enumerate(panel.body):
            is_first = position == 0 and not panel.title
            if not (is_first or row.indented or row.attached):
                self.height += _ADDED_SPACE
                yield r"\addlinespace[0.3em]"
            if row.entries:
                holds_next = position + 1 == len(panel.body) or panel.body[position + 1].attached
                yield self._ended(row, holds_next)
            else:
                yield from self._heading(row.stub, "%s")
        if panel.foot:
            yield FOOT_RULE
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
    return _box_of(break_lines(text, width), column_type, anchor)


def _box_of(lines: Sequence[str], column_type: str, anchor: str) -> _Box:
    source = _one_above_another([escape(line) for line in lines], column_type, anchor)
    return _Box(source, max(map(measure, lines)), len(lines))


def _one_above_another(sources: Sequence[str], column_type: str, anchor: str) -> str:
    source = r"\\".join(sources)
    if len(sources) == 1:
        return source
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{column_type}@{{}}}}{source}\end{{tabular}}"


@lru_cache(maxsize=4096)
def _mathematics(number: str) -> str:
    def power_of_ten(found: re.Match[str]) -> str:
        return rf"{{\times}}10^{{{int(found.group(1))}}}"

    number = number.translate({ord("{"): r"\{", ord("}"): r"\}"}).replace("inf", r"\infty").replace("U", r"\cup")
    number = re.sub(r"e([-+]\d+)", power_of_ten, number)
    return re.sub(r",(?=\d)", "{,}", number).replace("<", "{<}").replace(", ", r",\,")


@lru_cache(maxsize=4096)
def _number_width(number: str) -> float:
    plain, exponent_count = re.subn(r"e[-+]\d+", "", number)
    plain = plain.replace("inf", "00").replace("U", "000")  # About as wide as their signs.
    return measure(plain) + _MINUS_BEYOND_HYPHEN * plain.count("-") + _EXPONENT * exponent_count


def _digits_in(width: float) -> int:
    return math.ceil(width / _DIGIT - _SLACK)
