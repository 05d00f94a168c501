"""A table before it takes any format."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

# No page or screen holds more columns side by side.
MOST_COLUMNS = 20


class Entry(NamedTuple):
    """What stands in one row and one column."""

    text: str = ""
    is_number: bool = False  # made by gqr, so it needs no escaping and gets a true minus sign
    aligned: bool = False  # on its decimal point; otherwise centred
    stars: str = ""
    is_reference: bool = False  # it marks a reference period, which flat formats leave out
    fit: int | None = None  # neighbours that describe the same fit merge into one

    @property
    def starred(self) -> str:
        return self.text + self.stars

    @property
    def typeset(self) -> str:
        """A number with the signs that plain text does without."""
        return self.text.replace("-", "−").replace("inf", "∞").replace(" U ", " ∪ ")

    def around_point(self) -> tuple[str, str]:
        """An aligned number before its decimal point, and from it on."""
        cut = self.text.find(".") if "." in self.text else len(self.text.rstrip(")]"))
        return self.text[:cut], self.text[cut:]


class Span(NamedTuple):
    """An entry that stands over one column or several."""

    entry: Entry
    start: int
    size: int  # in columns

    @property
    def stop(self) -> int:
        return self.start + self.size


class HeadRow(NamedTuple):
    corner: str
    spans: list[Span]
    is_ruled: bool = False  # a rule under each heading shows the columns that it spans


class RowKey(NamedTuple):
    """What tells a row from the others in a flat format."""

    term: str = ""
    stub: str = ""  # under a term: a quantile, a group quantile or a fit
    statistic: str = ""


class Row(NamedTuple):
    stub: str  # the text at its left
    entries: tuple[Entry, ...] = ()  # empty for a heading
    key: RowKey = RowKey()
    indented: bool = False
    attached: bool = False  # it stays on the page of the row before

    def spans(self) -> list[Span]:
        spans: list[Span] = []
        for column, entry in enumerate(self.entries):
            if spans and entry.fit is not None and entry.fit == spans[-1].entry.fit:
                spans[-1] = spans[-1]._replace(size=spans[-1].size + 1)
            else:
                spans.append(Span(entry, column, 1))
        return spans

    def take(self, columns: range) -> "Row":
        return self._replace(entries=self.entries[columns.start : columns.stop])


@dataclass(frozen=True, kw_only=True)
class Panel:
    title: str
    body: tuple[Row, ...]  # empty in a last panel that holds only the foot which all the others share
    foot: tuple[Row, ...] = ()

    @property
    def rows(self) -> tuple[Row, ...]:
        return self.body + self.foot


@dataclass(frozen=True, kw_only=True)
class Grid:
    corner: str = ""  # the head of the stubs
    heads: tuple[tuple[str, ...], ...]  # for each column, its headings from the top; all equally deep
    numbers: tuple[str, ...] = ()  # a row under the headings: "(1)", "(2)"
    frame_heads: tuple[str, ...] = ()  # the columns' names in flat formats, if they are not the headings
    stub_name: str = "group_quantile"  # in flat formats
    panels: tuple[Panel, ...]
    notes: tuple[str, ...] = ()
    csv_notes: tuple[str, ...] = ()  # the notes, if they differ where errors have no parentheses
    caption: str | None = None
    label: str | None = None

    @property
    def column_count(self) -> int:
        return len(self.heads)

    @property
    def flat_heads(self) -> list[str]:
        """One text for each column, for formats that have one row of headings."""
        return [" ".join(filter(None, head)) for head in self.heads]

    def head_rows(self) -> list[HeadRow]:
        """The rows of headings, from the top. In the upper ones, neighbours with the same headings merge."""
        levels = range(len(self.heads[0]) - 1)
        used = [level for level in levels if any(head[level] for head in self.heads)]
        rows = [HeadRow("", list(self._merged_heads(level)), is_ruled=True) for level in used]
        for texts in filter(None, ([head[-1] for head in self.heads], self.numbers)):
            rows.append(HeadRow("", [Span(Entry(text), column, 1) for column, text in enumerate(texts)]))
        return [*rows[:-1], rows[-1]._replace(corner=self.corner)]

    def _merged_heads(self, level: int) -> Iterator[Span]:
        start = 0
        for headings, run in groupby(head[: level + 1] for head in self.heads):
            count = len(list(run))
            yield Span(Entry(headings[level]), start, count)
            start += count

    def characters_around_points(self) -> list[tuple[int, int]]:
        """For each column, the most characters that an aligned number has before its point, and from it on."""
        sides = [(0, 0)] * self.column_count
        for row in (row for panel in self.panels for row in panel.rows):
            for column, entry in enumerate(row.entries):
                if entry.aligned:
                    left, right = entry.around_point()
                    most_left, most_right = sides[column]
                    sides[column] = max(most_left, len(left)), max(most_right, len(right + entry.stars))
        return sides

    def with_shared_foot(self) -> "Grid":
        """The rows that every panel's foot has alike stand once, under all of them."""
        if len(self.panels) == 1:
            return self
        looks = [set(map(_look, panel.foot)) for panel in self.panels]
        shared = set.intersection(*looks)
        if not shared:
            return self
        panels = [
            replace(panel, foot=tuple(row for row in panel.foot if _look(row) not in shared)) for panel in self.panels
        ]
        foot = tuple(row for row in self.panels[0].foot if _look(row) in shared)
        return replace(self, panels=(*panels, Panel(title="", body=(), foot=foot)))

    def respelt(self, spell: Callable[[str], str]) -> "Grid":
        """With every text that is shown passed through `spell`."""

        def rows(own: Iterable[Row]) -> tuple[Row, ...]:
            return tuple(
                row._replace(
                    stub=spell(row.stub), entries=tuple(entry._replace(text=spell(entry.text)) for entry in row.entries)
                )
                for row in own
            )

        return replace(
            self,
            corner=spell(self.corner),
            heads=tuple(tuple(map(spell, head)) for head in self.heads),
            panels=tuple(
                Panel(title=spell(one.title), body=rows(one.body), foot=rows(one.foot)) for one in self.panels
            ),
            notes=tuple(map(spell, self.notes)),
            caption=self.caption and spell(self.caption),
        )

    def take(self, columns: range) -> "Grid":
        """Some columns. A row of the foot that has one entry for all columns waits for the last of them."""
        is_last = columns.stop >= self.column_count
        panels = []
        for panel in self.panels:
            body = tuple(row.take(columns) for row in panel.body)
            foot = tuple(row.take(columns) for row in panel.foot if is_last or not _is_of_one_fit(row))
            if foot or body or panel.title:
                panels.append(replace(panel, body=body, foot=foot))
        part = slice(columns.start, columns.stop)
        return replace(self, heads=self.heads[part], numbers=self.numbers[part], panels=tuple(panels))

    def blocks(self, most: int | None, is_narrow_enough: Callable[[list["Grid"]], bool]) -> list["Grid"]:
        """The fewest blocks of nearly equal width that are narrow enough, or that have at most `most` columns."""
        count = self.column_count
        widths = {math.ceil(count / block_count) for block_count in range(1, count + 1)}
        for width in sorted(widths, reverse=True):
            if width > (most or MOST_COLUMNS):
                continue
            blocks = [self.take(range(start, start + width)) for start in range(0, count, width)]
            if most or is_narrow_enough(blocks):
                break
        return blocks


def stacks_of(rows: Iterable[Row]) -> list[list[Row]]:
    """Each row that has entries, with the rows under it that have no stub of their own."""
    stacks: list[list[Row]] = []
    for row in (row for row in rows if row.entries):
        if row.stub or not row.attached or not stacks:
            stacks.append([])
        stacks[-1].append(row)
    return stacks


def run_on(stack: Sequence[Row], lines_of: Callable[[str], list[str]]) -> list[Row]:
    """A long text beside an estimate goes on in the blanks under it, and so does not part it from its error."""
    rows = [list(row.entries) for row in stack]
    for column, entry in enumerate(rows[0]):
        if len(rows) > 1 and entry.text and not entry.is_number and not any(row[column].text for row in rows[1:]):
            lines = lines_of(entry.text)
            if len(lines) > 1:
                pieces = [*lines[: len(rows) - 1], " ".join(lines[len(rows) - 1 :])]
                for row, piece in zip(rows, pieces, strict=False):
                    row[column] = Entry(piece)
    return [row._replace(entries=tuple(entries)) for row, entries in zip(stack, rows, strict=True)]


def _look(row: Row) -> tuple[object, ...]:
    """What a reader sees of it."""
    return row.stub, *((span.entry.text, span.size) for span in row.spans())


def _is_of_one_fit(row: Row) -> bool:
    return row.entries[0].fit is not None and row.entries[0].fit == row.entries[-1].fit


def widen(widths: list[float], span: Span, needed: float, gap: float) -> None:
    """Share out among a span's columns the width that it still needs."""
    lacking = needed - sum(widths[span.start : span.stop]) - gap * (span.size - 1)
    for column in range(span.start, span.stop):
        widths[column] += max(lacking, 0) / span.size
