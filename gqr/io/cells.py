"""Make sense of cells of text: which row is the header, and which columns are numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gqr.errors import FileError

# Missing in a column of numbers. In a column of words only the first few are, since "None" is an answer.
ALWAYS_MISSING = ("", ".", "NA", "#N/A")
MISSING = (
    *ALWAYS_MISSING,
    "N/A",
    "n/a",
    "na",
    "NaN",
    "nan",
    "NULL",
    "null",
    "None",
    "<NA>",
    *(f".{c}" for c in "abcdefghijklmnopqrstuvwxyz"),
)
_PLAIN = r"[+-]?(?:(?:\d+{0}?\d*|{0}\d+)(?:[eE][+-]?\d+)?|[Ii]nf(?:inity)?)"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{1} \xa0\u202f']\d{{3}})+(?:{0}\d*)?"
NUMBER = {mark: re.compile(_PLAIN.format(re.escape(mark)), re.ASCII) for mark in ".,"}
GROUPED = {mark: re.compile(_GROUPED.format(re.escape(mark), other)) for mark, other in (".,", ",.")}
# A leading zero, or more digits than a whole number can hold, marks a code.
CODE = re.compile(r"0\d+|\d{19,}")
_TRUTHS = {"true": True, "false": False}


def is_numeric(cell: str) -> bool:
    cell = cell.strip().replace("−", "-")
    return any(NUMBER[mark].fullmatch(cell) or GROUPED[mark].fullmatch(cell) for mark in ".,")


def find_header(rows: Sequence[Sequence[str]], path: Path) -> int:
    """The last full row of words before the first row with a number. Title rows fill fewer cells."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        raise FileError(f"{path} has no rows.")
    candidates = [k for k, count in enumerate(filled) if count and not rows[k][0].lstrip().startswith("# ")] or [
        filled.index(max(filled))
    ]
    most = max(filled[k] for k in candidates)
    for k in candidates:
        if filled[k] < (most if most <= 2 else max(2, 0.6 * most)):
            continue
        cells = [cell for cell in rows[k] if cell.strip()]
        if all(is_numeric(cell) or cell.strip() in MISSING for cell in cells):
            raise FileError(f"{path} has no header: its first full row holds numbers. Add a row of column names.")
        following = next((j for j in candidates if j > k), None)
        is_words = following is not None and not any(
            is_numeric(cell) or cell.strip() in ALWAYS_MISSING[1:] for cell in rows[following]
        )
        if not (is_words and filled[k] < filled[following or k] - 1):
            return k
    return candidates[0]


def header_names(cells: Sequence[str]) -> list[str]:
    """Without padding. A column that has no name gets an empty one."""
    return [cell.strip().strip("\ufeff\u200b").strip() for cell in cells]


def decimal_mark(cells: Sequence[str], separator: str) -> str | None:
    """The mark that the cells vote for; None if all that have one could be whole numbers, as 1,234 could."""
    votes: Counter[str] = Counter()
    for cell in {cell.strip().replace("−", "-") for cell in cells}:
        readings = [mark for mark in ".," if NUMBER[mark].fullmatch(cell) or GROUPED[mark].fullmatch(cell)]
        if len(readings) == 1:
            votes[readings[0]] += 1
        elif readings and "," in cell:
            votes["unsure"] += 1
    if votes["."] or votes[","]:
        return "," if votes[","] > votes["."] else "."
    return "." if not votes["unsure"] else "," if separator == ";" else None


def typed(column: pd.Series, mark: str | None) -> pd.Series:
    """A column of cells as numbers, truth values or text. A mix stays text, for the model to refuse."""
    codes, distinct = pd.factorize(column)
    texts = [unicodedata.normalize("NFC", str(text)).replace("\xa0", " ").strip() for text in distinct]
    present = [text.replace("−", "-") for text in texts if text not in MISSING]

    def spread(values: list[object], dtype: str) -> pd.Series:
        return pd.Series(pd.array([*values, None], dtype=dtype).take(codes))

    if present and all(text.lower() in _TRUTHS for text in present):
        truths = spread([_TRUTHS.get(text.lower()) for text in texts], "boolean")
        return truths if truths.hasnans else truths.astype(bool)
    number, grouped = NUMBER[mark or "."], GROUPED[mark] if mark else NUMBER["."]
    if not all(number.fullmatch(text) or grouped.fullmatch(text) for text in present) or any(
        map(CODE.fullmatch, present)
    ):
        return pd.Series(
            np.array([*(None if text in ALWAYS_MISSING else text for text in texts), None], dtype=object)[codes]
        )
    separators = r"[.\s']" if mark == "," else r"[,\s']"
    plain = [
        None if text in MISSING else re.sub(separators, "", text).replace(",", ".").replace("−", "-") for text in texts
    ]
    if all(text is None or text.lstrip("+-").isdigit() for text in plain) and present:
        whole = spread([None if text is None else int(text) for text in plain], "Int64")
        if not whole.hasnans or whole.abs().max() >= 2**53:  # Floats would round such identifiers.
            return whole if whole.hasnans else whole.astype(np.int64)
    return pd.Series(np.array([*(np.nan if text is None else float(text) for text in plain), np.nan])[codes])
