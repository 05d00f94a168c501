"""A table as LaTeX: a float, a longtable, a bare tabular or a whole document."""

import re
from collections.abc import Iterator

from gqr.errors import OptionError
from gqr.report.tables.grid import Grid
from gqr.report.tables.latex_tabular import GAP, Tabular
from gqr.report.tables.latex_text import escape, is_foreign, measure

ENVIRONMENTS = ("float", "tabular", "document")
# Widths are in ems. The article class's line holds this many in \small and in \footnotesize, at any base size.
SMALL_WIDTH = 35.0
FOOTNOTE_WIDTH = 38.5
DOCUMENT_WIDTH = 48.0  # with one-inch margins, in \small
NARROWEST_NOTE = 18.0
# A float with more lines than this would run off a page.
MOST_LINES = 40
_LONG_WORD = re.compile(r"(?:(?:\\[_%&#$]|[A-Za-z0-9]){14})(?=\\[_%&#$]|[A-Za-z0-9]{4})")


def to_latex(grid: Grid, columns: int | None, environment: str, longtable: bool | None) -> str:
    _check(grid, environment, longtable)
    widest = DOCUMENT_WIDTH if environment == "document" else FOOTNOTE_WIDTH
    tabular = Tabular(grid.blocks(columns, lambda blocks: Tabular(blocks).width <= widest))
    size = r"\small" if tabular.width <= SMALL_WIDTH or environment == "document" else r"\footnotesize"
    setup = [size, rf"\setlength{{\tabcolsep}}{{{GAP / 2}em}}"]
    if longtable is None:
        note_lines = sum(map(measure, grid.notes)) / tabular.width
        longtable = environment != "tabular" and tabular.height + note_lines > MOST_LINES
    if longtable:
        lines = [r"\begingroup", *setup, *_longtables(grid, tabular), r"\endgroup"]
    elif environment == "tabular":
        lines = _tabular(grid, tabular)
    else:
        lines = _float(grid, [*setup, *_tabular(grid, tabular)])
    packages = r"\usepackage{booktabs,dcolumn,longtable}" if longtable else r"\usepackage{booktabs,dcolumn}"
    lines = _document(packages, lines) if environment == "document" else [*lines, f"% Needs {packages}"]
    return "\n".join(lines) + "\n"


def _check(grid: Grid, environment: str, longtable: bool | None) -> None:
    if grid.label and re.search(r"[\\{}%#~^&$\s]", grid.label):
        raise OptionError(f'label is a key for \\ref, such as "tab:main", and cannot be {grid.label!r}.')
    if environment == "tabular" and (longtable or grid.caption or grid.label):
        raise OptionError(
            'A bare tabular has no caption or label and does not break across pages. Use environment="float".'
        )


def _caption(grid: Grid) -> str:
    if not (grid.caption or grid.label):
        return ""
    label = rf"\label{{{grid.label}}}" if grid.label else ""
    return rf"\caption{{{escape(grid.caption or '')}}}{label}"


def _tabular(grid: Grid, tabular: Tabular) -> list[str]:
    lines = [rf"\begin{{tabular}}{{{tabular.column_types}}}"]
    for block in tabular.blocks:
        lines += [r"\toprule" if block is tabular.blocks[0] else r"\midrule", *block.head, r"\midrule"]
        # The star forbids a page break, which only a longtable could make.
        lines += [line.removesuffix("*") for line in block.body]
    return [*lines, r"\bottomrule", *_notes(grid, tabular), r"\end{tabular}"]


def _float(grid: Grid, content: list[str]) -> list[str]:
    lines = [r"\begin{table}[htbp]", r"\centering"]
    if caption := _caption(grid):
        lines += [caption, r"\smallskip"]
    return [*lines, *content, r"\end{table}"]


def _longtables(grid: Grid, tabular: Tabular) -> Iterator[str]:
    """One for each block, so that a page always starts with the right headings."""
    position = "[l]" if len(tabular.blocks) > 1 else ""
    for block in tabular.blocks:
        caption = _caption(grid) if block is tabular.blocks[0] else ""
        head = [r"\toprule", *block.head, r"\midrule"]
        yield rf"\begin{{longtable}}{position}{{{tabular.column_types}}}"
        if caption:
            yield caption + r" \\"
        yield from (*head, r"\endfirsthead", *head, r"\endhead")
        yield from (r"\midrule", tabular.across(r"\footnotesize\textit{Continued}") + r" \\", r"\endfoot")
        yield r"\bottomrule"
        if block is tabular.blocks[-1]:
            yield from _notes(grid, tabular)
        yield from (r"\endlastfoot", *block.body, r"\end{longtable}")
        if not caption:  # Every longtable takes a number, with or without a caption.
            yield r"\addtocounter{table}{-1}"


def _notes(grid: Grid, tabular: Tabular) -> list[str]:
    if not grid.notes:
        return []
    # A word longer than the line must be allowed to break.
    text = _LONG_WORD.sub(_breakable, " ".join(map(escape, grid.notes)))
    width = max(tabular.width, NARROWEST_NOTE)
    box = rf"\parbox[t]{{{width:.1f}em}}{{\footnotesize\raggedright\textit{{Notes:}} {text}\strut}}"
    return [r"\addlinespace[0.3em]", tabular.across(box) + r" \\"]


def _breakable(found: re.Match[str]) -> str:
    inside_command = re.search(r"\\[A-Za-z]*$", found.string[: found.start()])
    return found.group() + ("" if inside_command else r"\allowbreak{}")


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
