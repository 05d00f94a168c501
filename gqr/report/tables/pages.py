"""Share out a long table's rows among pages, each of which gets the headings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from gqr.report.names import join
from gqr.report.tables.grid import Grid, Panel, Row


def paginate(blocks: Sequence[Grid], fits_a_page: Callable[[list[Grid]], bool]) -> list[list[Grid]]:
    """For each page, the blocks or parts of blocks on it. A block is cut only if it is too long by itself."""
    pages: list[list[Grid]] = []
    for block in blocks:
        if pages and fits_a_page([*pages[-1], block]):
            pages[-1].append(block)
        else:
            pages += [[part] for part in _cut(block, fits_a_page)]
    return pages


def _cut(block: Grid, fits_a_page: Callable[[list[Grid]], bool]) -> Iterator[Grid]:
    def fits(*panels: Panel) -> bool:
        return fits_a_page([replace(block, panels=panels)])

    page: list[Panel] = []
    for panel in block.panels:
        for part in [panel] if fits(panel) else _cut_panel(panel, fits):
            if page and not fits(*page, part):
                yield replace(block, panels=tuple(page))
                page = []
            page.append(part)
    yield replace(block, panels=tuple(page))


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
