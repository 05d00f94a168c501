"""Leave out rows of an input table, and count them by reason."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from gqr.replicate.inputs import InputTable


class Tally:
    """What became of the rows that were read, over all of a study's files."""

    def __init__(self) -> None:
        self.read = 0
        self.dropped: Counter[str] = Counter()
        self.kept: Counter[str] = Counter()  # rows that stay in, and that the reader should know of

    def to_frame(self) -> pd.DataFrame:
        entries = [("read", "in the input", self.read)]
        entries += [("dropped", reason, rows) for reason, rows in self.dropped.items() if rows]
        entries += [("kept", reason, rows) for reason, rows in self.kept.items() if rows]
        return pd.DataFrame(entries, columns=["action", "reason", "rows"])

    def to_text(self) -> str:
        entries = self.to_frame().itertuples()
        return "\n".join(f"{entry.rows:>12,} {entry.action}: {entry.reason}" for entry in entries)


class Screen:
    """One table's rows. A row that is dropped counts under its first reason only, and is not checked further."""

    def __init__(self, table: InputTable, rows: int, tally: Tally) -> None:
        self.table = table
        self.tally = tally
        self.is_kept = np.ones(rows, bool)
        self._mentions: dict[str, np.ndarray] = {}
        tally.read += rows

    def drop(self, rows: Any, reason: str) -> None:
        is_dropped = self.is_kept & np.asarray(rows)
        self.tally.dropped[reason] += int(is_dropped.sum())
        self.is_kept &= ~is_dropped

    def drop_not_stated(self, name: str, column: pd.Series, code: float | str | None = None) -> None:
        self.drop(column.isna(), f"{name} is missing")
        if code is not None:
            self.drop(column == code, f"{name} is {code}, not stated")

    def mention(self, rows: Any, reason: str) -> None:
        """Rows that the reader should know of. They are counted last, since some may yet be dropped."""
        if np.any(rows):
            self._mentions[reason] = np.asarray(rows)

    def mentions(self) -> dict[str, np.ndarray]:
        """For each reason, which of the kept rows it is about."""
        return {reason: rows[self.is_kept] for reason, rows in self._mentions.items()}

    def require(self, name: str, column: pd.Series, is_possible: Any, expected: str) -> None:
        self.table.refuse(name, column, self.is_kept & ~np.asarray(is_possible), expected)
