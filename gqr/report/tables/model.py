"""A table before it takes any format."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple


class Cell(NamedTuple):
    text: str = ""
    is_number: bool = False  # made by gqr, so it needs no escaping and gets a true minus sign
    aligned: bool = False  # on its decimal point; otherwise centred
    stars: str = ""
    owner: int | None = None  # neighbours with the same owner merge into one cell


class Row(NamedTuple):
    stub: str
    cells: tuple[Cell, ...]  # empty for a heading
    key: tuple[str, str, str] = ("", "", "")  # term, quantile and statistic, for flat formats
    indented: bool = False
    attached: bool = False  # it stays on the page of the row before


@dataclass(frozen=True)
class Panel:
    title: str
    body: tuple[Row, ...]
    foot: tuple[Row, ...]


@dataclass(frozen=True)
class Grid:
    corner: str
    heads: tuple[tuple[str, ...], ...]  # for each column, its headings from the top; all equally deep
    panels: tuple[Panel, ...]
    notes: tuple[str, ...] = ()
    caption: str | None = None
    label: str | None = None

    def head_rows(self) -> Iterator[list[tuple[str, int]]]:
        """Each line of headings as (text, span)."""
        depth = len(self.heads[0])
        for level in range(depth):
            if level == depth - 1:
                yield [(head[level], 1) for head in self.heads]
            elif any(head[level] for head in self.heads):
                runs = groupby(self.heads, lambda head: head[: level + 1])  # noqa: B023
                yield [(path[level], len(list(run))) for path, run in runs]

    def take(self, columns: Sequence[int], last: bool) -> "Grid":
        """Some columns. A cell that spans into later ones waits for them."""

        def cut(rows: Sequence[Row]) -> tuple[Row, ...]:
            return tuple(row._replace(cells=tuple(row.cells[k] for k in columns)) if row.cells else row for row in rows)

        def waits(row: Row) -> bool:
            return not last and row.cells[0].owner is not None and row.cells[0].owner == row.cells[-1].owner

        panels = (Panel(p.title, cut(p.body), cut([row for row in p.foot if not waits(row)])) for p in self.panels)
        return replace(self, heads=tuple(self.heads[k] for k in columns), panels=tuple(panels))

    def blocks(self, most: int | None, fits: Callable[[list["Grid"]], bool]) -> list["Grid"]:
        """The fewest blocks of nearly equal width that fit, or that have at most `most` columns."""
        count = len(self.heads)
        for width in sorted({-(-count // number) for number in range(1, count + 1)}, reverse=True):
            if width > (most or 20):
                continue
            blocks = [
                self.take(range(start, min(start + width, count)), start + width >= count)
                for start in range(0, count, width)
            ]
            if most or fits(blocks):
                break
        return blocks


def spans(cells: Sequence[Cell]) -> Iterator[tuple[Cell, int]]:
    for _, run in groupby(enumerate(cells), lambda item: (item[0],) if item[1].owner is None else item[1].owner):
        members = [cell for _, cell in run]
        yield members[0], len(members)


def around_point(cell: Cell) -> tuple[str, str]:
    """An aligned number before its decimal point, and from it on."""
    cut = cell.text.find(".") if "." in cell.text else len(cell.text.rstrip(")]"))
    return cell.text[:cut], cell.text[cut:]


def widen(widths: list[float], start: int, span: int, needed: float, gap: float) -> None:
    """Share out among some columns what a cell across them still needs."""
    lacking = needed - sum(widths[start : start + span]) - gap * (span - 1)
    for column in range(start, start + span):
        widths[column] += max(lacking, 0) / span
