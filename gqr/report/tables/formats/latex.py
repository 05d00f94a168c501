"""A table as LaTeX: a float, a longtable, a bare tabular or a whole document, on as many pages as it needs."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from gqr.errors import GqrWarning, OptionError, listing, warn
from gqr.report.names import join
from gqr.report.tables.formats.latex_letters import UNICODE_ENGINE, is_other_script, letters_shown_as_codes
from gqr.report.tables.formats.latex_tabular import COMPACT, FOOT_RULE, ROOMY, TIGHT, Spacing, Tabular
from gqr.report.tables.formats.latex_text import escape, measure
from gqr.report.tables.grid import MOST_COLUMNS, Grid, Panel, Row

ENVIRONMENTS = ("float", "tabular", "document")


class Page(NamedTuple):
    """How much a page holds. Widths are in ems."""

    small_width: float  # in \small
    footnote_width: float  # in \footnotesize
    shrunk_width: float  # scaled down, and still legible
    line_count: int


# The article class's, at any base size; and those of gqr's own document, which has one-inch margins.
PORTRAIT = Page(small_width=35.0, footnote_width=38.5, shrunk_width=64.0, line_count=40)
LANDSCAPE = Page(small_width=49.0, footnote_width=54.0, shrunk_width=90.0, line_count=28)
OWN_PORTRAIT = Page(small_width=48.0, footnote_width=53.0, shrunk_width=70.0, line_count=48)
OWN_LANDSCAPE = Page(small_width=67.0, footnote_width=74.0, shrunk_width=96.0, line_count=33)
NARROWEST_NOTE = 18.0
# A scaled table is lower too, but a document with narrow margins scales it less.
_SURE_SHRINKING = 1.25
# Up to this, scaling a table harms it less than wrapping its text.
_SLIGHT_SHRINKING = 1.15
_LONG_WORD = re.compile(r"(?:(?:\\[_%&#$]|[A-Za-z0-9]){14})(?=\\[_%&#$]|[A-Za-z0-9]{4})")
# It leaves alone a table that the document's line can hold.
_SHRINK = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
_FONTS = r"\usepackage[T1]{fontenc}\usepackage{lmodern}"


@dataclass(frozen=True, kw_only=True)
class LatexOptions:
    environment: str
    longtable: bool | None
    landscape: bool
    columns: int | None

    @property
    def page(self) -> Page:
        if self.environment == "document":
            return OWN_LANDSCAPE if self.landscape else OWN_PORTRAIT
        return LANDSCAPE if self.landscape else PORTRAIT

    @property
    def is_turned(self) -> bool:
        """gqr's own document has landscape paper instead."""
        return self.landscape and self.environment == "float"


def to_latex(grid: Grid, options: LatexOptions) -> str:
    _check(grid, options)
    blocks, tabular = _arrange(grid, options)
    spacing = tabular.spacing
    is_shrunk = tabular.width > options.page.footnote_width
    is_long = options.environment != "tabular" and not _fits_a_page(tabular, grid, options.page)
    packages = ["booktabs", "dcolumn"]
    # A longtable cannot be scaled, and blocks and turned pages stand better in floats.
    suits_longtable = is_long and len(blocks) == 1 and not is_shrunk and not options.is_turned
    if options.longtable or (options.longtable is None and suits_longtable):
        lines = [r"\begingroup", *_setup(tabular, options.page), *_longtables(grid, tabular), r"\endgroup"]
        packages.append("longtable")
        if options.is_turned:
            lines = [r"\begin{landscape}", *lines, r"\end{landscape}"]
            packages.append("pdflscape")
    elif options.environment == "tabular":
        lines = _tabular(tabular, grid.notes, options.page)
    else:
        pages = [blocks]
        if is_long and options.longtable is None:
            pages = _paginate(blocks, lambda parts: _parts_fit(parts, spacing, options.page))
        lines = list(_floats(grid, [Tabular(parts, spacing) for parts in pages], options))
        if options.is_turned:
            packages.append("rotating")
    source = "\n".join(lines)
    _warn_of_code_points(source, options)
    if r"\resizebox" in source or r"\rotatebox" in source:
        packages.append("graphicx")
    usepackage = rf"\usepackage{{{','.join(packages)}}}"
    if options.environment == "document":
        return _document(source, usepackage, options.landscape)
    return "\n".join([source, *_needs(source, usepackage), ""])


def _check(grid: Grid, options: LatexOptions) -> None:
    if grid.label and re.search(r"[\\{}%#~^&$\s]", grid.label):
        raise OptionError(f'label is a key for \\ref, such as "tab:main", and cannot be {grid.label!r}.')
    if options.environment == "tabular" and (options.longtable or grid.caption or grid.label):
        raise OptionError(
            'A bare tabular has no caption or label and does not break across pages. Use environment="float".'
        )


def _arrange(grid: Grid, options: LatexOptions) -> tuple[list[Grid], Tabular]:
    """One block if at all possible: by scaling, and if need be by tighter spacing too."""
    page = options.page
    if options.columns:
        blocks = grid.blocks(options.columns, lambda _: True)
        roomy = Tabular(blocks, ROOMY)
        return blocks, roomy if roomy.width <= page.footnote_width else Tabular(blocks, TIGHT)
    widest = page.footnote_width if options.longtable else page.shrunk_width
    slightly_wide = min(_SLIGHT_SHRINKING * page.footnote_width, widest)
    if grid.column_count <= MOST_COLUMNS:
        for spacing, limit in (ROOMY, slightly_wide), (TIGHT, slightly_wide), (COMPACT, widest):
            if (tabular := Tabular([grid], spacing)).width <= limit:
                return [grid], tabular

    def is_narrow_enough(blocks: list[Grid]) -> bool:
        # The first block alone rules out most widths, and is quick to try.
        return all(Tabular(some, ROOMY).width <= page.footnote_width for some in (blocks[:1], blocks))

    blocks = grid.blocks(None, is_narrow_enough)
    return blocks, Tabular(blocks, ROOMY)


def _parts_fit(parts: Sequence[Grid], spacing: Spacing, page: Page) -> bool:
    if sum(len(panel.rows) for part in parts for panel in part.panels) > page.line_count * _SURE_SHRINKING:
        return False
    return _fits_a_page(Tabular(parts, spacing), parts[0], page)


def _fits_a_page(tabular: Tabular, grid: Grid, page: Page) -> bool:
    prose_width = min(max(tabular.width, NARROWEST_NOTE), page.footnote_width)
    prose_lines = sum(map(measure, grid.notes)) / prose_width + measure(grid.caption or "") / page.small_width
    shrinking = min(max(tabular.width / page.footnote_width, 1), _SURE_SHRINKING)
    return tabular.height + prose_lines <= page.line_count * shrinking


def _paginate(blocks: Sequence[Grid], fits_a_page: Callable[[list[Grid]], bool]) -> list[list[Grid]]:
    """For each page, the blocks or parts of blocks on it. A block is cut only if it is too long by itself."""
    pages: list[list[Grid]] = []
    for block in blocks:
        if pages and fits_a_page([*pages[-1], block]):
            pages[-1].append(block)
        else:
            pages += [[part] for part in _cut(block, fits_a_page)]
    return pages


def _cut(block: Grid, fits_a_page: Callable[[list[Grid]], bool]) -> Iterator[Grid]:
    # The foot that all panels share stays with the last of their estimates.
    shared = () if block.panels[-1].body else block.panels[-1:]
    panels = block.panels[: len(block.panels) - len(shared)]

    def fits(*some: Panel, after: tuple[Panel, ...]) -> bool:
        return fits_a_page([replace(block, panels=(*some, *after))])

    page: list[Panel] = []
    for panel in panels:
        has_room = partial(fits, after=shared if panel is panels[-1] else ())
        for part in [panel] if has_room(panel) else _cut_panel(panel, has_room):
            if page and not has_room(*page, part):
                yield replace(block, panels=tuple(page))
                page = []
            page.append(part)
    yield replace(block, panels=(*page, *shared))


def _cut_panel(panel: Panel, fits: Callable[[Panel], bool]) -> Iterator[Panel]:
    """A term stays whole if it can, an estimate stays with what stands under it, and the foot with the last."""
    runs = []
    for term in _runs(panel.body, lambda row: row.attached or row.indented):
        is_short = fits(replace(panel, body=tuple(term)))
        runs += [term] if is_short else _runs(term, lambda row: row.attached)
    if not runs:
        yield panel
    start, count = 0, 1
    while start < len(runs):
        part_to = partial(_part, panel, runs, start)
        # The count on the page before is nearly always right, and each try sets a whole page.
        stop = min(start + count, len(runs))
        while stop < len(runs) and fits(part_to(stop + 1)):
            stop += 1
        while stop > start + 1 and not fits(part_to(stop)):
            stop -= 1
        yield part_to(stop)
        start, count = stop, stop - start


def _part(panel: Panel, runs: Sequence[Sequence[Row]], start: int, stop: int) -> Panel:
    """A later part repeats the title, and the heading that its first rows stand under."""
    body = [row for run in runs[start:stop] for row in run]
    if body[0].indented:
        headings = (run[0] for run in reversed(runs[:start]) if not run[0].entries)
        if heading := next(headings, None):
            body.insert(0, Row(_continued(heading.stub)))
    title = _continued(panel.title) if start else panel.title
    return Panel(title=title, body=tuple(body), foot=panel.foot if stop == len(runs) else ())


def _runs(rows: Sequence[Row], follows: Callable[[Row], bool]) -> list[list[Row]]:
    runs: list[list[Row]] = []
    for row in rows:
        if not runs or not follows(row):
            runs.append([])
        runs[-1].append(row)
    return runs


def _continued(title: str) -> str:
    return join([title, " (continued)"]) if title else ""


def _setup(tabular: Tabular, page: Page) -> list[str]:
    size = r"\small" if tabular.width <= page.small_width else r"\footnotesize"
    return [size, rf"\setlength{{\tabcolsep}}{{{tabular.spacing.gap / 2}em}}"]


def _caption(grid: Grid) -> str:
    if not (grid.caption or grid.label):
        return ""
    label = rf"\label{{{grid.label}}}" if grid.label else ""
    return rf"\caption{{{escape(grid.caption or '')}}}{label}"


def _tabular(tabular: Tabular, notes: Sequence[str], page: Page) -> list[str]:
    lines = [rf"\begin{{tabular}}{{{tabular.column_types}}}"]
    for block in tabular.blocks:
        lines += [r"\toprule" if block is tabular.blocks[0] else r"\midrule", *block.head, r"\midrule"]
        # The star forbids a page break, which only a longtable could make.
        lines += [r"\midrule" if line == FOOT_RULE else line.removesuffix("*") for line in block.body]
    lines += [r"\bottomrule", *_note_rows(notes, tabular), r"\end{tabular}"]
    if tabular.width <= page.footnote_width:
        return lines
    return [_SHRINK, *lines[:-1], r"\end{tabular}}"]


def _floats(grid: Grid, tabulars: Sequence[Tabular], options: LatexOptions) -> Iterator[str]:
    """One for each page."""
    name = "sidewaystable" if options.is_turned else "table"
    caption = _caption(grid)
    widest = max(tabulars, key=lambda tabular: tabular.width)
    for tabular in tabulars:
        yield rf"\begin{{{name}}}" if options.is_turned else rf"\begin{{{name}}}[htbp]"
        yield r"\centering"
        if caption:
            yield caption if tabular is tabulars[0] else r"\tablename~\thetable{} (continued)\par"
            yield r"\smallskip"
        yield from _setup(widest, options.page)
        yield from _tabular(tabular, grid.notes if tabular is tabulars[-1] else (), options.page)
        yield rf"\end{{{name}}}"


def _longtables(grid: Grid, tabular: Tabular) -> Iterator[str]:
    """One for each block, so that a page always starts with the right headings."""
    for block in tabular.blocks:
        caption = _caption(grid) if block is tabular.blocks[0] else ""
        head = [r"\toprule", *block.head, r"\midrule"]
        yield rf"\begin{{longtable}}{{{tabular.column_types}}}"
        if caption:
            yield caption + r" \\"
        yield from (*head, r"\endfirsthead", *head, r"\endhead")
        yield from (r"\midrule", tabular.across(r"\footnotesize\textit{Continued}") + r" \\", r"\endfoot")
        # A last foot taller than the others can push rows onto a page with no headings, so the notes are rows.
        yield r"\endlastfoot"
        yield from _held_together(block.body, tabular)
        if block is tabular.blocks[-1]:
            yield from _note_rows(grid.notes, tabular)[1:]
        yield r"\end{longtable}"
        if not caption:  # Every longtable takes a number, with or without a caption.
            yield r"\addtocounter{table}{-1}"


def _held_together(body: Sequence[str], tabular: Tabular) -> Iterator[str]:
    """No page starts with a foot or with the notes: they keep the last estimate with them."""
    for line, following in zip(body, [*body[1:], FOOT_RULE], strict=True):
        if line == FOOT_RULE:
            yield tabular.unbreakable_rule(r"\lightrulewidth", r"\belowrulesep")
        else:
            yield line.removesuffix("*") + "*" if following == FOOT_RULE else line
    yield tabular.unbreakable_rule(r"\heavyrulewidth", r"\belowrulesep")


def _note_rows(notes: Sequence[str], tabular: Tabular) -> list[str]:
    if not notes:
        return []
    # A word longer than the line must be allowed to break.
    text = _LONG_WORD.sub(_breakable, " ".join(map(escape, notes)))
    width = max(tabular.width, NARROWEST_NOTE)
    box = rf"\parbox[t]{{{width:.1f}em}}{{\footnotesize\raggedright\textit{{Notes:}} {text}\strut}}"
    return [r"\addlinespace[0.3em]", tabular.across(box) + r" \\"]


def _breakable(found: re.Match[str]) -> str:
    inside_command = re.search(r"\\[A-Za-z]*$", found.string[: found.start()])
    return found.group() + ("" if inside_command else r"\allowbreak{}")


def _warn_of_code_points(source: str, options: LatexOptions) -> None:
    """They compile, so nothing else would tell. Another script stops pdfLaTeX, except in gqr's own document."""
    letters = letters_shown_as_codes(source)
    if options.environment == "document":
        letters += filter(is_other_script, source)
    if letters:
        warn(
            GqrWarning(
                f"pdfLaTeX has no {listing(dict.fromkeys(letters))} and prints a code such as "
                f"[U+{ord(letters[0][0]):04X}] instead. Use XeLaTeX or LuaLaTeX with a font that suits, or spell the "
                "text with gqr.Latex."
            )
        )


def _needs(source: str, usepackage: str) -> Iterator[str]:
    if UNICODE_ENGINE in source or any(map(is_other_script, source)):
        yield "% Some of its characters need XeLaTeX or LuaLaTeX, and a font that has them."
    has_accents = not source.isascii() or re.search(r"\\k\{|\\accent", source)
    yield f"% Needs {_FONTS}{usepackage}" if has_accents else f"% Needs {usepackage}"


def _document(source: str, usepackage: str, landscape: bool) -> str:
    fallbacks = [
        rf"\ifdefined\DeclareUnicodeCharacter\ifcsname u8:\detokenize{{{character}}}\endcsname\else"
        rf"\DeclareUnicodeCharacter{{{ord(character):04X}}}{{[U+{ord(character):04X}]}}\fi\fi"
        for character in sorted(set(source))
        if character > "\xff"
    ]
    geometry = "margin=1in,landscape" if landscape else "margin=1in"
    lines = [
        r"\documentclass{article}",
        rf"\usepackage[{geometry}]{{geometry}}",
        r"\usepackage[T1]{fontenc}\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}",
        usepackage,
        *fallbacks,
        r"\pagestyle{empty}",
        r"\begin{document}",
        source,
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"
