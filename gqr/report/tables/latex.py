"""A table as LaTeX: booktabs rules, and dcolumn to align the decimals."""

import math
import re
from collections.abc import Iterator, Sequence

from gqr.errors import OptionError
from gqr.report.tables.latex_text import break_lines, escape, is_foreign, measure
from gqr.report.tables.model import Cell, Grid, Row, around_point, spans, widen

ENVIRONMENTS = ("float", "tabular", "document")
# Widths are in ems. The article class's line holds this many in \small and in \footnotesize, at any base size.
SMALL, FOOTNOTE = 35.0, 38.5
DOCUMENT = 48.0  # with one-inch margins, in \small
GAP = 0.7
STUB, CELL = 12.0, 6.5
DIGIT, STAR = 0.5, 0.43
# A float with more lines than this would run off a page.
LONGEST = 40


def _mathematics(text: str) -> str:
    text = re.sub(
        r"e([-+])0?(\d+)", lambda found: rf"{{\times}}10^{{{found.group(1).strip('+')}{found.group(2)}}}", text
    )
    return re.sub(r",(?=\d)", "{,}", text).replace("<", "{<}").replace(", ", r",\ ")


def _number_width(text: str) -> float:
    plain, exponents = re.subn(r"e[-+]\d+", "", text)
    return measure(plain) + 0.46 * plain.count("-") + 3.4 * exponents


def _stacked(text: str, width: float, column: str, anchor: str) -> tuple[str, float, int]:
    """The source of a text broken into lines, its width, and their number."""
    lines = break_lines(text, width)
    source = r"\\".join(map(escape, lines))
    if len(lines) > 1:
        source = rf"\begin{{tabular}}[{anchor}]{{@{{}}{column}@{{}}}}{source}\end{{tabular}}"
    return source, max(map(measure, lines)), len(lines)


class _Tabular:
    """Blocks of columns, stacked in one tabular."""

    def __init__(self, blocks: Sequence[Grid]) -> None:
        self.count, self.stub, self.height = len(blocks[0].heads), 0.0, 0
        self.digits = [[1, 0] for _ in range(self.count)]
        self.needs: list[tuple[int, int, float]] = []
        self.heads = [list(self._head(block)) for block in blocks]
        rows = [row for block in blocks for panel in block.panels for row in (*panel.body, *panel.foot)]
        sources = {id(row): self._row(row) for row in rows if row.cells}
        widths = [DIGIT * (left + right) + 0.28 for left, right in self.digits]
        for start, span, needed in sorted(self.needs, key=lambda need: need[1]):
            widen(widths, start, span, needed, GAP)
        self.width = self.stub + sum(widths) + GAP * self.count
        self.bodies = [list(self._body(block, sources)) for block in blocks]

    @property
    def columns(self) -> str:
        return "@{}l" + "".join(f"D{{.}}{{.}}{{{left}.{right}}}" for left, right in self.digits) + "@{}"

    def _centred(self, source: str, width: float, start: int, span: int) -> str:
        self.needs.append((start, span, width))
        edge = "@{}" * (start + span == self.count)
        return rf"\multicolumn{{{span}}}{{c{edge}}}{{{source}}}" if source or span > 1 else ""

    def _head(self, grid: Grid) -> Iterator[str]:
        lines = list(grid.head_rows())
        for line in lines:
            cells, rules, start = [escape(grid.corner) if line is lines[-1] else ""], "", 0
            for text, span in line:
                source, width, _ = _stacked(text, CELL * span, "c", "b")
                cells.append(self._centred(source, width, start, span))
                trim = "l" if start + span == self.count else "lr"
                rules += rf"\cmidrule({trim}){{{start + 2}-{start + span + 1}}}" * bool(text)
                start += span
            self.height += 1
            yield " & ".join(cells) + r" \\" + (f" {rules}" if line is not lines[-1] else "")
        self.stub = max(self.stub, measure(grid.corner))

    def _cell(self, cell: Cell, start: int, span: int) -> str:
        stars = f"^{{{cell.stars}}}" * bool(cell.stars)
        if cell.aligned:
            left, right = around_point(cell)
            sides = (_number_width(left), _number_width(right) - 0.28 * right.startswith(".") + STAR * len(cell.stars))
            self.digits[start] = [
                max(old, math.ceil(new / DIGIT - 1e-6)) for old, new in zip(self.digits[start], sides, strict=True)
            ]
            if not right.startswith(".") and (right or stars):  # With no point, dcolumn would align on the last sign.
                return rf"{_mathematics(left)}\rlap{{${right}{stars}$}}"
            return _mathematics(cell.text) + stars
        if cell.is_number and cell.text:
            source = f"${_mathematics(cell.text)}{'{}' * bool(stars)}{stars}$"
            return self._centred(source, _number_width(cell.text) + STAR * len(cell.stars), start, span)
        return self._centred(*_stacked(cell.text, CELL * span, "c", "t")[:2], start, span)

    def _row(self, row: Row) -> str:
        source, width, lines = _stacked(row.stub, STUB, "l", "t")
        self.stub, self.height = max(self.stub, width + row.indented), self.height + lines
        cells, start = [r"\quad " * row.indented + source], 0
        for cell, span in spans(row.cells):
            cells.append(self._cell(cell, start, span))
            start += span
        return " & ".join(cells)

    def across(self, source: str) -> str:
        """Text over all columns that does not widen them."""
        return rf"\multicolumn{{{self.count + 1}}}{{@{{}}l@{{}}}}{{\rlap{{{source}}}}}"

    def _heading(self, text: str, form: str) -> Iterator[str]:
        for line in break_lines(text, max(self.width, 15)):
            self.height += 1
            yield self.across(form % escape(line)) + r" \\*"

    def _body(self, grid: Grid, sources: dict[int, str]) -> Iterator[str]:
        for position, panel in enumerate(grid.panels):
            yield from [r"\midrule"] * (position > 0)
            if panel.title:
                yield from self._heading(panel.title, r"\textit{%s}")
            for k, row in enumerate(panel.body):
                yield from [r"\addlinespace[0.3em]"] * (
                    bool(k or panel.title) and not row.indented and not row.attached
                )
                glued = k + 1 == len(panel.body) or panel.body[k + 1].attached
                yield from ([sources[id(row)] + r" \\" + "*" * glued] if row.cells else self._heading(row.stub, "%s"))
            yield from [r"\midrule"] * bool(panel.foot)
            yield from (sources[id(row)] + r" \\" + "*" * (row is not panel.foot[-1]) for row in panel.foot)


def to_latex(grid: Grid, columns: int | None, environment: str, longtable: bool | None) -> str:
    if grid.label and re.search(r"[\\{}%#~^&$\s]", grid.label):
        raise OptionError(f'label is a key for \\ref, such as "tab:main", and cannot be {grid.label!r}.')
    if environment == "tabular" and (longtable or grid.caption or grid.label):
        raise OptionError(
            'A bare tabular has no caption or label and does not break across pages. Use environment="float".'
        )
    budget = DOCUMENT if environment == "document" else FOOTNOTE
    table = _Tabular(grid.blocks(columns, lambda blocks: _Tabular(blocks).width <= budget))
    size = r"\small" if table.width <= SMALL or environment == "document" else r"\footnotesize"
    setup = [size, rf"\setlength{{\tabcolsep}}{{{GAP / 2}em}}"]
    label = rf"\label{{{grid.label}}}" if grid.label else ""
    caption = [rf"\caption{{{escape(grid.caption or '')}}}{label}"] * bool(grid.caption or label)
    notes = _notes(grid, table)
    if longtable is None:
        longtable = environment != "tabular" and table.height + sum(map(measure, grid.notes)) / table.width > LONGEST
    if longtable:
        lines = [r"\begingroup", *setup, *_long(table, caption, notes), r"\endgroup"]
    else:
        body = [
            line.removesuffix("*")
            for head, body in zip(table.heads, table.bodies, strict=True)
            for line in (r"\midrule", *head, r"\midrule", *body)
        ]
        lines = [
            rf"\begin{{tabular}}{{{table.columns}}}",
            r"\toprule",
            *body[1:],
            r"\bottomrule",
            *notes,
            r"\end{tabular}",
        ]
        if environment != "tabular":
            lines = [
                r"\begin{table}[htbp]",
                r"\centering",
                *caption,
                *[r"\smallskip"] * len(caption),
                *setup,
                *lines,
                r"\end{table}",
            ]
    packages = rf"\usepackage{{booktabs,dcolumn{',longtable' * longtable}}}"
    return (
        "\n".join(_document(packages, lines) if environment == "document" else [*lines, f"% Needs {packages}"]) + "\n"
    )


def _notes(grid: Grid, table: _Tabular) -> list[str]:
    if not grid.notes:
        return []
    # A word longer than the line must be allowed to break.
    text = re.sub(
        r"(?:(?:\\[_%&#$]|[A-Za-z0-9]){14})(?=\\[_%&#$]|[A-Za-z0-9]{4})", _breakable, " ".join(map(escape, grid.notes))
    )
    box = rf"\parbox[t]{{{max(table.width, 18):.1f}em}}{{\footnotesize\raggedright\textit{{Notes:}} {text}\strut}}"
    return [r"\addlinespace[0.3em]", table.across(box) + r" \\"]


def _breakable(found: re.Match[str]) -> str:
    inside_command = re.search(r"\\[A-Za-z]*$", found.string[: found.start()])
    return found.group() + ("" if inside_command else r"\allowbreak{}")


def _long(table: _Tabular, caption: list[str], notes: list[str]) -> Iterator[str]:
    """One longtable for each block, so that a page always starts with the right headings."""
    for position, (head, body) in enumerate(zip(table.heads, table.bodies, strict=True)):
        last = position + 1 == len(table.heads)
        top = [r"\toprule", *head, r"\midrule"]
        yield rf"\begin{{longtable}}{'[l]' * (len(table.heads) > 1)}{{{table.columns}}}"
        yield from (line + r" \\" for line in caption * (position == 0))
        yield from (
            *top,
            r"\endfirsthead",
            *top,
            r"\endhead",
            r"\midrule",
            table.across(r"\footnotesize\textit{Continued}") + r" \\",
            r"\endfoot",
        )
        yield from (r"\bottomrule", *(notes if last else []), r"\endlastfoot", *body, r"\end{longtable}")
        if position or not caption:  # Every longtable takes a number, with or without a caption.
            yield r"\addtocounter{table}{-1}"


def _document(packages: str, lines: list[str]) -> list[str]:
    codes = sorted({f"{ord(character):04X}" for character in "".join(lines) if is_foreign(character)})
    fallbacks = [
        rf"\ifdefined\DeclareUnicodeCharacter\ifcsname u8:\detokenize{{{chr(int(code, 16))}}}\endcsname\else"
        rf"\DeclareUnicodeCharacter{{{code}}}{{[U+{code}]}}\fi\fi"
        for code in codes
    ]
    fonts = r"\IfFileExists{lmodern.sty}{\usepackage[T1]{fontenc}\usepackage{lmodern}}{}"
    preamble = [r"\documentclass{article}", r"\usepackage[margin=1in]{geometry}", fonts, packages, *fallbacks]
    return [*preamble, r"\pagestyle{empty}", r"\begin{document}", *lines, r"\end{document}"]
