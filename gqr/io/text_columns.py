"""Give a column of text cells its type: numbers, truth values or text."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from string import ascii_letters
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gqr.errors import FileError, spelt

# Missing in a column of numbers. In a column of words only the first few are, since "None" is an answer.
ALWAYS_MISSING = frozenset({"", ".", "NA", "#N/A"})
MISSING = ALWAYS_MISSING | {
    *("N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "None", "<NA>"),
    *("#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"),  # Excel's errors
    "..",  # the World Bank's and the OECD's
    "\\N",  # PostgreSQL's and MySQL's
    *(f".{letter}" for letter in ascii_letters),  # Stata's and SAS's extended missing values
}

TEXT = pa.large_string()  # as pandas holds it

_LARGEST_EXACT_FLOAT = 2**53  # From here on, floats no longer hold every whole number.
_LONGEST_CODE = 15  # A longer number is a measurement, not a code such as "1.10".
_SAMPLE_CELLS = 50
_TRUTHS = {"true": True, "false": False}
_THOUSANDS = {".": ", \xa0\u202f'’", ",": ". \xa0\u202f'’"}  # the signs that go with each decimal mark
_NUMBER = {
    mark: re.compile(
        rf"[+−-]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+−-]?[0-9]+)?|[Ii]nf(?:inity)?"
        # In threes, or with twos before the last three, as in India.
        rf"|(?:[1-9][0-9]{{0,2}}|[1-9][0-9]?(?:[{signs[0]}][0-9]{{2}})+)(?:[{signs}][0-9]{{3}})+(?:[{mark}][0-9]*)?)"
    )
    for mark, signs in _THOUSANDS.items()
}
# A leading zero, or more digits than a whole number can hold, marks an identifier.
IDENTIFIER = re.compile(r"0[0-9]+|[0-9]{19,}")
_SHORT_CODE = re.compile(r"[A-Z][A-Z0-9]")  # of a country, a state or a region
_CHOICES = re.compile(r"\d{1,2}|[1-9]\d?(,[1-9]\d?)+")  # as a survey lists the answers to one question: 1,3


@dataclass(frozen=True)
class Conventions:
    """What is known of how a file writes its cells."""

    decimal: str | None = None  # the mark that the user gave
    separator: str | None = None
    marks_in_use: frozenset[str] = frozenset()
    quotes_missing: bool = False  # whether its writer would put quotes round a missing value
    has_quotes: bool = True
    is_ascii: bool = False

    @property
    def usual_mark(self) -> str:
        """The one that pyarrow parses with. It decides no value: a column that has the other comes as text."""
        return "," if self.separator != "," and (self.decimal or self.marks_in_use) in (",", {","}) else "."


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell.strip()) for pattern in _NUMBER.values())


def possible_marks(cells: Collection[str], marks: Iterable[str] = ".,") -> list[str]:
    """The decimal marks under which every cell is a number. Both fit 12, and both fit 1,234."""
    return [mark for mark in marks if all(map(_NUMBER[mark].fullmatch, cells))]


def marks_in_use(columns: Iterable[Collection[str]], separator: str | None = None) -> frozenset[str]:
    """The decimal marks that some column can only be read with. Each column is given without its missing cells."""
    marked = [cells for cells in columns if re.search("[.,]", "".join(cells))]
    if separator not in (";", None):  # Here a decimal comma is rare, and a list of choices is no sign of one.
        marked = [cells for cells in marked if not all(map(_CHOICES.fullmatch, cells))]
    return frozenset(marks[0] for marks in map(possible_marks, marked) if len(marks) == 1)


def plain_type(first_cells: set[str], conventions: Conventions) -> Any:
    """The Arrow type of a column whose first cells are plain whole numbers or fractions. Any other is text."""
    mark = conventions.usual_mark
    if not first_cells or any(map(IDENTIFIER.fullmatch, first_cells)):
        return TEXT
    if all(map(re.compile("-?[0-9]+").fullmatch, first_cells)):
        return pa.int64()
    are_plain = all(map(re.compile(rf"-?[0-9]*[{mark}]?[0-9]+(?:[eE][+-]?[0-9]+)?").fullmatch, first_cells))
    return pa.float64() if are_plain and _certain_mark(first_cells, conventions) == mark else TEXT


def _has_words(cells: Iterable[str]) -> bool:
    """Whether a column with these cells is text, whatever else it holds."""
    present = (text for cell in cells if (text := cell.strip()) not in MISSING)
    return any(text.isascii() and text.lower() not in _TRUTHS and not is_number(text) for text in present)


def typed(name: str, cells: Any, conventions: Conventions, is_quoted: bool = False) -> pd.Series:
    """From a list or an Arrow column of text, in which an NA that had no quotes is already null.

    A mix of numbers and words stays text, for the model to refuse if it needs numbers.
    """
    cells = pa.chunked_array([cells], TEXT) if isinstance(cells, list) else cells
    sample = {cell.strip() for cell in cells[:_SAMPLE_CELLS].to_pylist() if cell} - MISSING
    if _has_words(sample):
        return _text(cells, conventions)
    numbers = _plain_numbers(cells, sample, conventions)
    if numbers is None:
        return _by_distinct_cells(name, cells, conventions, is_quoted)
    if is_quoted and pa.types.is_floating(numbers.type) and _merges_codes(cells, numbers, conventions):
        return _text(cells, conventions)
    return as_series(numbers)


def _plain_numbers(cells: Any, sample: set[str], conventions: Conventions) -> Any:
    """Arrow's own conversion, which is quick and exact. None if the column needs a closer look."""
    kinds = [pa.int64()] if all(cell.lstrip("-").isdigit() for cell in sample) else []
    if mark := _certain_mark(sample, conventions):
        kinds.append(pa.float64())
    for kind in kinds:
        texts = cells
        if mark == "," and kind == pa.float64():
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            texts = pc.replace_substring(cells, ",", ".")
        for tidy in (lambda texts: texts, lambda texts: _without(pc.ascii_trim_whitespace(texts), MISSING)):
            with suppress(pa.ArrowInvalid):
                numbers = (tidied := tidy(texts)).cast(kind)
                return None if _may_hold_identifiers(tidied, numbers) else numbers
    return None


def _certain_mark(sample: set[str], conventions: Conventions) -> str | None:
    """The decimal mark, if a cell such as 1.234 in this column can only be a fraction."""
    in_use, separator = conventions.marks_in_use, conventions.separator
    if conventions.decimal:
        return conventions.decimal
    if len(marks := possible_marks(sample)) == 1:
        return marks[0]
    return "." if "," not in in_use and (separator == "," or (separator != ";" and "." in in_use)) else None


def _may_hold_identifiers(cells: Any, numbers: Any) -> bool:
    if pa.types.is_floating(numbers.type):
        cells = cells.filter(pc.equal(numbers, pc.floor(numbers)))
        if (pc.max(pc.binary_length(cells)).as_py() or 0) > _LONGEST_CODE:
            return True
    # As text, 0 and 0.0 sort before 00. Arrow also takes 0x1F for a number, and this catches it.
    return bool(pc.any(pc.greater_equal(cells.filter(pc.starts_with(cells, "0")), "00")).as_py())


def _by_distinct_cells(name: str, cells: Any, conventions: Conventions, is_quoted: bool) -> pd.Series:
    distinct = pc.unique(cells).drop_null()
    texts = [text.replace("\xa0", " ").strip() for text in distinct.to_pylist()]
    positions = pc.index_in(cells, distinct)
    present = [text for text in texts if text not in MISSING]
    if present and all(text.lower() in _TRUTHS for text in present):
        return as_series(pa.array([_TRUTHS.get(text.lower()) for text in texts]).take(positions))

    marks = possible_marks(present, conventions.decimal or ".,")
    if not marks or any(map(IDENTIFIER.fullmatch, present)):
        return _text(cells, conventions)
    mark = marks[0] if len(marks) == 1 else _settle_mark(name, present, conventions)
    if mark is None:
        column = _text(cells, conventions)
        column.attrs["ambiguous_cell"] = next(text for text in present if "," in text)
        return column

    notation = str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(_THOUSANDS[mark]))
    plain = {text: text.translate(notation) for text in present}
    are_whole = all(text.lstrip("+-").isdigit() and abs(int(text)) < 2**63 for text in plain.values())
    convert, kind = (int, pa.int64()) if are_whole else (float, pa.float64())
    numbers = pa.array([convert(plain[text]) if text in plain else None for text in texts], kind).take(positions)
    return _text(cells, conventions) if is_quoted and _merges_codes(cells, numbers, conventions) else as_series(numbers)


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
    may_be_thousands = bool(bare) if conventions.separator == "\t" else looks_like_thousands
    if "," in in_use or (has_semicolons and bare) or (may_be_european and may_be_thousands):
        raise FileError(  # Left as text, a model would take them for fractions.
            f"Column {name!r} has numbers such as {marked[0]}, where the point may mark decimals or thousands. "
            f"Give {spelt('decimal', '.')} for decimals, or {spelt('decimal', ',')} for thousands."
        )
    return "."


def _merges_codes(cells: Any, numbers: Any, conventions: Conventions) -> bool:
    """Whether codes such as "1.1" and "1.10" would become one number. Rounding leaves "-0.0" beside "0.0"."""
    is_short = pc.and_(pc.less_equal(pc.binary_length(cells), _LONGEST_CODE), pc.greater(pc.abs(numbers), 0))
    codes = pc.ascii_trim_whitespace(cells.filter(is_short))
    # A cell that holds the separator has to be quoted, so its quotes do not mark it as text.
    is_text = pc.invert(pc.match_substring(codes, conventions.separator or '"'))
    return bool(len(pc.unique(codes.filter(is_text))) > len(pc.unique(numbers.filter(is_short).filter(is_text))))


def as_series(values: Any) -> pd.Series:
    if pa.types.is_boolean(values.type) and values.null_count:
        return pd.Series(values.to_pylist(), dtype="boolean")
    is_whole_with_gaps = pa.types.is_integer(values.type) and values.null_count
    if is_whole_with_gaps and (pc.max(pc.abs(values)).as_py() or 0) >= _LARGEST_EXACT_FLOAT:
        return pd.Series(values.to_pylist(), dtype="Int64")
    # Arrow's own memory is read-only, and the frame is the user's to change.
    return pd.Series(np.require(values.to_numpy(zero_copy_only=False), requirements="W"), copy=False)


def _text(cells: Any, conventions: Conventions) -> pd.Series:
    """Without padding, and with one spelling for each accented letter."""
    if not any(_is_untidy(chunk, conventions) for chunk in cells.chunks):
        return cells.to_pandas()
    distinct = pc.unique(cells).drop_null()
    texts = _tidy(distinct)
    keeps_na = pc.index(distinct, "NA").as_py() >= 0  # In quotes it is a value, as Namibia is among country codes.
    if keeps_na and conventions.quotes_missing:
        keeps_na = all(map(_SHORT_CODE.fullmatch, set(texts.to_pylist()) - ALWAYS_MISSING))
    texts = _without(texts, ALWAYS_MISSING - {"NA"} if keeps_na else ALWAYS_MISSING)
    return (cells if texts.equals(distinct) else texts.take(pc.index_in(cells, distinct))).to_pandas()


def _is_untidy(cells: Any, conventions: Conventions) -> bool:
    """Accents, which have several spellings, padding, or a missing value in quotes."""
    if conventions.has_quotes and pc.is_in(cells, pa.array(ALWAYS_MISSING, TEXT)).true_count:
        return True
    bounds, signs = laid_out(cells)
    least = signs.min(initial=ord("!"))
    at_edges = (signs.take(bounds - shift, mode="clip").min() for shift in (0, 1))
    return bool(least < 0 or (least <= ord(" ") and min(at_edges) <= ord(" ")))


def laid_out(cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell starts and the last one ends, among their bytes, which are negative beyond ASCII.

    Arrow's own functions for text would take half as long as the parse.
    """
    bounds = np.frombuffer(cells.buffers()[1], np.int64)[cells.offset :][: len(cells) + 1]
    return bounds, np.frombuffer(cells.buffers()[2], np.int8, bounds[-1])


def _tidy(texts: Any) -> Any:
    if pc.all(pc.string_is_ascii(texts)).as_py():
        return pc.ascii_trim_whitespace(texts)
    tidied = [unicodedata.normalize("NFC", text).replace("\xa0", " ").strip() for text in texts.to_pylist()]
    return pa.array(tidied, texts.type)


def _without(cells: Any, missing: Collection[str]) -> Any:
    return pc.if_else(pc.is_in(cells, pa.array(missing, cells.type)), None, cells)
