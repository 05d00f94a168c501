"""A table as a DataFrame or CSV, in which every row has its whole key and nothing spans columns."""

import csv
import io
from typing import NamedTuple

import pandas as pd

from gqr.report.tables.grid import Entry, Grid, Row


class _Flat(NamedTuple):
    key_names: list[str]
    keys: list[tuple[str, ...]]  # for each row
    entries: list[tuple[Entry, ...]]


def _is_reference(row: Row) -> bool:
    shown = [entry for entry in row.entries if entry.text]
    return bool(shown) and all(entry.is_reference for entry in shown)


def _flatten(grid: Grid) -> _Flat:
    """Parts of the key that are empty in every row are left out."""
    rows = [(panel, row) for panel in grid.panels for row in panel.rows if row.entries and not _is_reference(row)]
    keys = [(panel.title, *row.key) for panel, row in rows]
    names = ("panel", "term", grid.stub_name, "statistic")
    used = [part for part in range(len(names)) if any(key[part] for key in keys)]
    return _Flat(
        key_names=[names[part] for part in used],
        keys=[tuple(str(key[part]) for part in used) for key in keys],
        entries=[tuple(Entry() if entry.is_reference else entry for entry in row.entries) for _, row in rows],
    )


def to_frame(grid: Grid) -> pd.DataFrame:
    flat = _flatten(grid)
    texts = [[entry.starred for entry in entries] for entries in flat.entries]
    # Levels in the table's own order let pandas look up part of a key without a warning.
    codes, levels = zip(*(pd.Index(part).factorize() for part in zip(*flat.keys, strict=True)), strict=True)
    return pd.DataFrame(
        texts, pd.MultiIndex(levels, codes, names=flat.key_names), list(grid.frame_heads or grid.flat_heads)
    )


def _inert(text: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def to_csv(grid: Grid) -> str:
    flat = _flatten(grid)
    heads = [*flat.key_names, *(grid.frame_heads or grid.flat_heads)]
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(map(_inert, heads))
    for key, entries in zip(flat.keys, flat.entries, strict=True):
        texts = [entry.starred if entry.is_number else _inert(entry.text) for entry in entries]
        writer.writerow([*map(_inert, key), *texts])
    for text in filter(None, (grid.caption, *grid.notes)):
        writer.writerow([_inert(text.replace("\xa0", " ")), *[""] * (len(heads) - 1)])
    return stream.getvalue()
