"""Find a table's header among the titles above it and the descriptions below it."""

from collections.abc import Sequence
from itertools import pairwise, zip_longest

from gqr.errors import FileError
from gqr.io.numbers import ALWAYS_MISSING, MISSING, is_identifier, is_number

Row = Sequence[str]

FIXED_WIDTH_ADVICE = (
    "If its columns have fixed widths, read it by its codebook, with pandas.read_fwf(path, colspecs=..., names=...) "
    "or Stata's infix, and pass the frame or save it as .csv or .dta."
)
# A header may leave some columns unnamed, but a title fills fewer cells than this share of the fullest row.
_LEAST_HEADER_SHARE = 0.6
# Survey tools write up to two rows of descriptions below the names.
_MOST_DESCRIPTION_ROWS = 2


def filled_cells(row: Row) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def header_names(row: Row) -> list[str]:
    """Without padding. A column that has no name gets an empty one."""
    return [cell.strip().strip("\ufeff\u200b").strip() for cell in row]


def columns_of(rows: Sequence[Row]) -> list[list[str]]:
    return [[cell.strip() for cell in column] for column in zip_longest(*rows, fillvalue="")]


def find_header(rows: Sequence[Row], title: str) -> int:
    """The position of the first full row that is not a title."""
    counts = [len(filled_cells(row)) for row in rows]
    if not any(counts):
        raise FileError(f"{title} has no rows.")
    candidates = [k for k, count in enumerate(counts) if count and not rows[k][0].lstrip().startswith("# ")]
    candidates = candidates or [counts.index(max(counts))]
    fullest = max(counts[k] for k in candidates)
    least = fullest if fullest <= 2 else max(2, _LEAST_HEADER_SHARE * fullest)
    for k, following in zip_longest(candidates, candidates[1:]):
        if counts[k] < least:
            continue
        if following is not None and counts[following] > counts[k] + 1 and _are_words(rows[following]):
            continue
        if _is_data(rows[k], rows[k + 1 :]):
            raise FileError(
                f"{title} has no header: its first full row holds data. Add a row of column names. {FIXED_WIDTH_ADVICE}"
            )
        return k
    return candidates[0]


def count_description_rows(body: Sequence[Row]) -> int:
    """How many of the rows below the header describe the columns, as "Log income" or "years" does."""
    for count in range(_MOST_DESCRIPTION_ROWS, 0, -1):
        descriptions = body[:count]
        if len(body) > count and all(_are_words(row) for row in descriptions):
            columns = columns_of(body[count:])
            if all(_describes(row, columns) for row in descriptions):
                return count
    return 0


def _are_words(row: Row) -> bool:
    return not any(is_number(cell) or cell in ALWAYS_MISSING for cell in filled_cells(row))


def _holds_numbers(column: Sequence[str]) -> bool:
    present = [cell for cell in column if cell not in MISSING]
    return bool(present) and all(map(is_number, present))


def _describes(row: Row, columns: Sequence[Sequence[str]]) -> bool:
    """One word out of place beside other values is not enough: it may be a stray one that the model should refuse."""
    above_numbers = []
    above_categories = []
    for cell, column in zip(header_names(row), columns, strict=False):
        if cell in MISSING:
            continue
        if cell in column:
            return False
        if _holds_numbers(column):
            above_numbers.append(cell)
        elif 2 * len(set(column)) <= len(column):
            above_categories.append(cell)
    has_only_units = len(above_numbers) == len(filled_cells(row)) and len(columns) > 1
    return bool(above_numbers) and (has_only_units or len({*above_numbers, *above_categories}) >= 2)


def _is_data(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row is like those below it. A wide table's names may be numbers too."""
    if all(is_number(cell) or cell in MISSING for cell in filled_cells(row)):
        return True
    if not any(map(is_number, row)):
        return False
    pairs = list(zip(header_names(row), columns_of(below), strict=False))
    numbers = [cell for cell, column in pairs if _holds_numbers(column)]
    if not numbers or not all(map(is_number, numbers)):
        return False
    if any(cell and cell in column for cell, column in pairs if not is_number(cell)):
        return True
    return not _are_series(numbers)


def _are_series(numbers: Sequence[str]) -> bool:
    """Whether they are years or dates, rising whole numbers, or rising quantiles."""
    if all(cell.isdigit() for cell in numbers):
        if any(is_identifier(cell) and len(cell) > 2 for cell in numbers):  # but not a month, such as 01
            return False
        return all(len(cell) >= 4 for cell in numbers) or all(int(a) < int(b) for a, b in pairwise(numbers))
    return all(cell.startswith(("0.", "0,", ".")) for cell in numbers) and all(a < b for a, b in pairwise(numbers))
