"""Give a column of text cells its type: numbers, truth values or text."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gqr.arrays import Bools, Ints
from gqr.errors import FileError, spelt
from gqr.io.numbers import ALWAYS_MISSING, MARKS, MISSING, in_python_notation, is_identifier, is_number, possible_marks

# From here on, floats no longer hold every whole number.
LARGEST_EXACT_FLOAT = 2**53

_TRUTHS = {"true": True, "false": False}
_SHORT_CODE = re.compile(r"[A-Z][A-Z0-9]")  # of a country, a state or a region
_CHOICES = re.compile(r"\d{1,2}|[1-9]\d?,[1-9]\d?")  # as a survey lists the answers to one question: 1,3


@dataclass(frozen=True)
class Conventions:
    """What is known of how a file writes its cells."""

    decimal: str | None = None  # the mark that the user gave
    separator: str | None = None
    marks_in_use: frozenset[str] = frozenset()
    quotes_missing: bool = False  # whether its writer would put quotes round a missing value


def marks_in_use(columns: Iterable[Collection[str]], separator: str | None = None) -> frozenset[str]:
    """The decimal marks that some column can only be read with. Each column is given without its missing cells."""
    if separator == ",":  # Here a decimal comma is rare, and a list of choices is no sign of one.
        columns = (cells for cells in columns if not all(map(_CHOICES.fullmatch, cells)))
    marks_by_column = (possible_marks(cells) for cells in columns)
    return frozenset(marks[0] for marks in marks_by_column if len(marks) == 1)


def typed(name: str, cells: pd.Series, conventions: Conventions, is_quoted: Bools | None = None) -> pd.Series:
    """A mix of numbers and words stays text, for the model to refuse if it needs numbers."""
    positions, distinct = pd.factorize(cells)
    texts = _tidy(np.asarray(distinct, dtype=object).tolist())
    present = [text for text in texts if text not in MISSING]
    if present and all(text.lower() in _TRUTHS for text in present):
        truths = _spread(pd.array([_TRUTHS.get(text.lower()) for text in texts], dtype="boolean"), positions)
        return truths if truths.hasnans else truths.astype(bool)

    marks = possible_marks(present, conventions.decimal or MARKS)
    if not marks or any(map(is_identifier, present)):
        return _text_column(texts, positions, conventions, is_quoted)
    mark = marks[0] if len(marks) == 1 else _settle_mark(name, present, conventions)
    if mark is None:
        column = _text_column(texts, positions, conventions, is_quoted)
        column.attrs["ambiguous_cell"] = next(text for text in present if "," in text)
        return column

    numbers = _numbers(present, mark)
    if is_quoted is not None and is_quoted.any() and _would_merge(numbers, conventions):
        return _text_column(texts, positions, conventions, is_quoted)
    return _number_column([numbers.get(text) for text in texts], positions)


def has_words(cells: Iterable[str]) -> bool:
    """Whether a column with these cells, none of them missing, is text whatever else it holds."""
    return any(cell.isascii() and cell.lower() not in _TRUTHS and not is_number(cell) for cell in cells)


def _tidy(texts: list[str]) -> list[str]:
    """Without padding, and with one spelling for each accented letter."""
    if "".join(texts).isascii():
        return [text.strip() for text in texts]
    return [unicodedata.normalize("NFC", text).replace("\xa0", " ").strip() for text in texts]


def _settle_mark(name: str, cells: Sequence[str], conventions: Conventions) -> str | None:
    """The decimal mark of a column such as 1,234 or 1.234, where each sign might also set off thousands.

    Other columns can raise a doubt, but they never change a value. None leaves the column as text.
    """
    marked = [cell for cell in cells if "." in cell or "," in cell]
    if not marked:
        return "."
    bare = set(cells).difference(marked, ["0"])  # Many programs write a zero bare, whatever they do with fractions.
    # A program does not write the fractions 950 and 1,250 side by side: it pads both with zeros, or neither.
    looks_like_thousands = bool(bare) and any(cell.endswith("0") for cell in marked)
    has_semicolons = conventions.separator == ";"  # as files have where the comma marks decimals
    in_use = conventions.marks_in_use

    if "," in marked[0]:
        if looks_like_thousands:
            return None if "," in in_use else "."
        if conventions.separator == ",":  # Its writer's decimal mark is hardly ever the separator too.
            return "." if in_use == {"."} else None
        return "," if has_semicolons and "." not in in_use else None
    if has_semicolons and looks_like_thousands and "." not in in_use:
        return ","
    # A European spreadsheet also saves with tabs, and then only such a column shows where it comes from.
    may_be_european = conventions.separator not in (",", None) and "." not in in_use
    if "," in in_use or (has_semicolons and bare) or (may_be_european and looks_like_thousands):
        raise FileError(  # Left as text, a model would take them for fractions.
            f"Column {name!r} has numbers such as {marked[0]}, where the point may mark decimals or thousands. "
            f"Give {spelt('decimal', '.')} for decimals, or {spelt('decimal', ',')} for thousands."
        )
    return "."


def _numbers(cells: Sequence[str], mark: str) -> dict[str, float]:
    plain = in_python_notation(cells, mark)
    are_whole = all(text.lstrip("+-").isdigit() for text in plain)
    return dict(zip(cells, map(int if are_whole else float, plain), strict=True))


def _would_merge(numbers: Mapping[str, float], conventions: Conventions) -> bool:
    """Whether codes such as "1.1" and "1.10" would become one number."""
    # A cell that holds the separator has to be quoted, so its quotes do not mark it as text. Rounding leaves -0.0.
    values = [value for text, value in numbers.items() if value != 0 and (conventions.separator or '"') not in text]
    return len(set(values)) < len(values)


def _number_column(values: list[float | None], positions: Ints) -> pd.Series:
    present = [value for value in values if value is not None]
    if present and isinstance(present[0], int) and max(map(abs, present)) <= np.iinfo(np.int64).max:
        whole = _spread(pd.array(values, dtype="Int64"), positions)
        if not whole.hasnans:
            return whole.astype(np.int64)
        if max(map(abs, present)) >= LARGEST_EXACT_FLOAT:
            return whole
    return pd.Series(np.array([*values, None], dtype=np.float64)[positions])


def _text_column(texts: list[str], positions: Ints, conventions: Conventions, is_quoted: Bools | None) -> pd.Series:
    is_missing = np.array([*(text in ALWAYS_MISSING for text in texts), True])[positions]
    if is_quoted is not None and "NA" in texts and _quoted_na_is_a_value(texts, conventions):
        is_na = np.array([*(text == "NA" for text in texts), False])[positions]
        is_missing &= ~(is_na & is_quoted)
    return _spread(pd.Series(texts).array, np.where(is_missing, -1, positions))


def _quoted_na_is_a_value(texts: Sequence[str], conventions: Conventions) -> bool:
    """As Namibia is among country codes."""
    if not conventions.quotes_missing:
        return True
    return all(_SHORT_CODE.fullmatch(text) for text in texts if text not in ALWAYS_MISSING)


def _spread(distinct: Any, positions: Ints) -> pd.Series:
    """Each row's value. A position of -1 is a missing value."""
    return pd.Series(distinct.take(positions, allow_fill=True))
