"""A table as a DataFrame or CSV, in which every row has its whole key and nothing spans columns."""

import csv
import io
import re
from typing import NamedTuple

import pandas as pd

from gqr.report.tables.grid import Entry, Grid, Row

# Spreadsheets differ in what they take for a number, a date or a truth value, so this errs on the side of text.
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_CONVERTED = re.compile(rf"(?=.*\d)(?:[\d\s.,:/()%$€£¥+-]|(?<=\d)e(?=[-+\d])|{_MONTH}|[ap]m)+|true|false|#\S+", re.I)
# It shows as it was written. Beyond 11 digits a spreadsheet turns to exponents.
_PLAIN_NUMBER = re.compile(r"(?=.{1,11}$)(?:0|[1-9]\d*)(?:\.\d*[1-9])?")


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
    """A spreadsheet would run text that starts like a formula, and read (1) as -1, 007 as 7 and 5-9 as a date."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    is_converted = _CONVERTED.fullmatch(text.strip()) and not _PLAIN_NUMBER.fullmatch(text)
    return f"'{text}" if is_formula or is_converted else text


def _number(entry: Entry) -> str:
    """To a spreadsheet (0.115) is negative, two counts such as 12 / 5 are a date, and 1,234 may be a fraction."""
    text = re.sub(r",(?=\d)", "", entry.text).replace(" / ", " and ")
    return re.sub(r"^\(([^ ]+)\)$", r"\1", text) + entry.stars


def _is_quantile(key_name: str, text: str) -> bool:
    if key_name == "below":
        return re.fullmatch(r"-?\d+(\.\d+)?", text) is not None
    return key_name.endswith("quantile") and re.fullmatch(r"0\.\d+", text) is not None


def to_csv(grid: Grid) -> str:
    flat = _flatten(grid)
    heads = [*flat.key_names, *(grid.frame_heads or grid.flat_heads)]
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(map(_inert, heads))
    for key, entries in zip(flat.keys, flat.entries, strict=True):
        texts = [_number(entry) if entry.is_number else _inert(entry.text) for entry in entries]
        parts = zip(flat.key_names, key, strict=True)
        keys = [part if _is_quantile(name, part) else _inert(part) for name, part in parts]
        writer.writerow([*keys, *texts])
    for text in filter(None, (grid.caption, *(grid.csv_notes or grid.notes))):
        writer.writerow([_inert(text.replace("\xa0", " ")), *[""] * (len(heads) - 1)])
    return stream.getvalue()
