"""What surrounds the data in a text file or on a sheet: titles, the header, descriptions, totals and notes."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import pairwise, takewhile, zip_longest

from gqr.errors import FileError, SampleWarning, warn
from gqr.io.text_columns import ALWAYS_MISSING, IDENTIFIER, MISSING, is_number

Row = Sequence[str]

SAMPLE_ROWS = 200  # at each end of a table
FIXED_WIDTH_ADVICE = (
    "If its columns have fixed widths, read it by its codebook with pandas.read_fwf, and pass the frame."
)
# A header may leave some columns unnamed, but a title fills fewer cells than this share of the fullest row.
_LEAST_HEADER_SHARE = 0.6
_MOST_DESCRIPTION_ROWS = 2  # as survey tools write below the names
# A few words and a colon, a footnote's sign or a rule. Any other lone cell may be a row whose values are missing.
_NOTE = re.compile(r"[^\W\d](?:[^\W\d]|[\s.()]){2,40}:(?:\s|$)|(?:[*†©#]+|\(?\w\)) ?[^\W\d]{2}|_{3}")
_TOTAL = re.compile(
    r"(?i)(([\w.]+ )?total([es]|es|t)?( [\w.]+)?|sum|summe|(ins)?gesamt|(gesamt)?ergebnis|totaal"
    r"|all|overall|average|mean)(:|\*| ?\(\w+\))?"
)


def find_header(rows: Sequence[Row], title: str) -> tuple[int, list[str], int]:
    """The position of the first full row that is no title or total, the columns' names, and where the data start."""
    counts = [len(filled_cells(row)) for row in rows]
    if not any(counts):
        raise FileError(f"{title} has no rows.")
    candidates = [k for k, row in enumerate(rows) if not row[0].lstrip().startswith("# ")] or [0]
    fullest = max(counts[k] for k in candidates)
    least = fullest if fullest <= 2 else max(2, _LEAST_HEADER_SHARE * fullest)
    top = next(
        k
        for k, below in zip_longest(candidates, candidates[1:])
        if counts[k] >= least
        and not (below and (counts[below] > counts[k] + 1 or _total_label(rows[k])) and _are_words(rows[below]))
    )
    names, body = _trimmed(rows[top]), rows[top + 1 :]
    if _is_data(names, body):
        raise FileError(
            f"{title} has no header: its first full row holds data. Add a row of column names. {FIXED_WIDTH_ADVICE}"
        )
    if len(body) > 1 and _are_words(body[0]) and not has_row_names(body, names):
        # A heading that spans several columns leaves some of them to be named by the next row.
        pairs = list(zip_longest(names, _trimmed(body[0]), fillvalue=""))
        columns = zip(pairs, columns_of(body[1:]), strict=False)
        if any(not upper and lower not in MISSING and _holds_numbers(cells) for (upper, lower), cells in columns):
            return top, [lower or upper for upper, lower in pairs], top + 2
    for count in range(min(_MOST_DESCRIPTION_ROWS, len(body) - 1), 0, -1):
        if all(_are_words(row) and _describes(row, columns_of(body[count:])) for row in body[:count]):
            return top, names, top + 1 + count
    return top, names, top + 1


def has_row_names(body: Sequence[Row], names: Row) -> bool:
    """R's write.table gives its row names no heading."""
    is_one_longer = all(len(row) == len(names) + 1 for row in body) and any(row[-1].strip() for row in body)
    return is_one_longer and len({row[0] for row in body}) == len(body)


def _lone_cells(rows: Sequence[Row], names: Row) -> list[list[str]]:
    """The last rows that fill only one cell, from the end up, unless the data do too."""
    return list(takewhile(lambda cells: len(cells) == 1 < len(filled_cells(names)), map(filled_cells, reversed(rows))))


def count_notes(rows: Sequence[Row], names: Row) -> int:
    return max((k for k, (cell,) in enumerate(_lone_cells(rows, names), start=1) if _NOTE.match(cell)), default=0)


def count_footer(rows: Sequence[Row], names: Row, rows_with: Callable[[str], int], title: str) -> int:
    """How many totals and notes these rows end with. Below a total, any lone cell is a note."""
    lone = len(_lone_cells(rows, names))
    totals = count_totals(rows[::-1][lone:], rows_with, title)
    return lone + totals if totals else count_notes(rows, names)


def count_totals(rows: Sequence[Row], rows_with: Callable[[str], int], title: str) -> int:
    """How many rows of totals these start with. A label that occurs in other rows of the table is a category."""
    for count, row in enumerate(rows[:-1]):
        if not (label := _total_label(row)) or rows_with(label) > 1 or _has_category(row, rows[count + 1 :]):
            return count
        warn_of_totals(title, label)
    return len(rows[:-1])


def _has_category(row: Row, others: Sequence[Row]) -> bool:
    """As the firm Total SA has a country. A total shares its words with all rows, as it does a unit, or with none."""
    words = ((cell, set(column) - MISSING) for cell, column in zip(_trimmed(row), columns_of(others), strict=False))
    return any({cell} < column and cell[:2].isalpha() and not _TOTAL.fullmatch(cell) for cell, column in words)


def _total_label(row: Row) -> str:
    label, *rest = filled_cells(row)
    return label if _TOTAL.fullmatch(label) and any(map(is_number, rest)) else ""


def warn_of_totals(title: str, label: str) -> None:
    warn(SampleWarning(f"The row {label!r} of {title} is left out, as a row of totals. If it is data, rename it."))


def filled_cells(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _trimmed(row: Row) -> list[str]:
    return [unicodedata.normalize("NFC", cell).strip().strip("\ufeff\u200b").strip() for cell in row]


def columns_of(rows: Sequence[Row]) -> list[list[str]]:
    return [[cell.strip() for cell in column] for column in zip_longest(*rows, fillvalue="")]


def _are_words(row: Row) -> bool:
    return not any(is_number(cell) or cell in ALWAYS_MISSING for cell in filled_cells(row))


def _holds_numbers(column: Row) -> bool:
    present = [cell for cell in column if cell not in MISSING]
    return bool(present) and all(map(is_number, present))


def _describes(row: Row, columns: Sequence[Row]) -> bool:
    """As "Log income" or "years" does. One word out of place is not enough: the model should refuse a stray one."""
    pairs = [(cell, column) for cell, column in zip(_trimmed(row), columns, strict=False) if cell not in MISSING]
    above_numbers = [cell for cell, column in pairs if _holds_numbers(column)]
    if not above_numbers or any(cell in column for cell, column in pairs):
        return False
    above_categories = [cell for cell, column in pairs if 2 * len(set(column)) <= len(column)]
    has_only_units = len(above_numbers) == len(filled_cells(row)) and len(columns) > 1
    return has_only_units or len({*above_numbers, *above_categories}) >= 2


def _is_data(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row is like those below it. A wide table's names may be years, rising whole numbers or quantiles."""
    if all(is_number(cell) or cell in MISSING for cell in row):
        return True
    pairs = list(zip(row, columns_of(below), strict=False)) if any(map(is_number, row)) else []
    numbers = [cell for cell, column in pairs if _holds_numbers(column)]
    if not numbers or not all(map(is_number, numbers)):
        return False
    if any(cell and cell in column for cell, column in pairs if not is_number(cell)):
        return True
    if not all(cell.isdigit() for cell in numbers):
        return not all(cell.startswith(("0.", "0,", ".")) for cell in numbers) or numbers != sorted(set(numbers))
    if any(IDENTIFIER.fullmatch(cell) and len(cell) > 2 for cell in numbers):  # but not a month, such as 01
        return True
    return any(len(cell) < 4 for cell in numbers) and any(int(a) >= int(b) for a, b in pairwise(numbers))
