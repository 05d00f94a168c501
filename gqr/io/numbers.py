"""The ways in which numbers and missing values are written as text."""

import re
from collections.abc import Collection, Sequence
from string import ascii_letters

# Missing in a column of numbers. In a column of words only the first few are, since "None" is an answer.
ALWAYS_MISSING = frozenset({"", ".", "NA", "#N/A"})
MISSING = ALWAYS_MISSING | {
    *("N/A", "n/a", "na", "NaN", "nan", "NULL", "null", "None", "<NA>"),
    "..",  # the World Bank's and the OECD's
    "#NULL!",  # SPSS's, in a workbook
    "\\N",  # PostgreSQL's and MySQL's
    *(f".{letter}" for letter in ascii_letters),  # Stata's and SAS's extended missing values
}

MARKS = (".", ",")
_OTHER_MARK = {".": ",", ",": "."}
_THOUSANDS_SIGNS = " \xa0\u202f'’"


def _plain_pattern(mark: str) -> str:
    return rf"[+−-]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+−-]?[0-9]+)?|[Ii]nf(?:inity)?)"


def _grouped_pattern(mark: str) -> str:
    """In threes, or with twos before the last three, as in India."""
    sign = f"[{_OTHER_MARK[mark]}{_THOUSANDS_SIGNS}]"
    in_threes = rf"[1-9][0-9]{{0,2}}(?:{sign}[0-9]{{3}})+"
    in_lakhs = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    return rf"[+−-]?(?:{in_threes}{in_lakhs})(?:[{mark}][0-9]*)?"


_PLAIN = {mark: re.compile(_plain_pattern(mark)) for mark in MARKS}
_NUMBER = {mark: re.compile(f"{_plain_pattern(mark)}|{_grouped_pattern(mark)}") for mark in MARKS}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(_OTHER_MARK[mark] + _THOUSANDS_SIGNS)) for mark in MARKS
}
# A leading zero, or more digits than a whole number can hold, marks an identifier.
_IDENTIFIER = re.compile(r"0[0-9]+|[0-9]{19,}")


def is_number(cell: str) -> bool:
    return any(_NUMBER[mark].fullmatch(cell.strip()) for mark in MARKS)


def is_identifier(cell: str) -> bool:
    return _IDENTIFIER.fullmatch(cell) is not None


def are_plain(cells: Collection[str], mark: str) -> bool:
    """Whether all are numbers with this decimal mark and no thousands separators."""
    return all(map(_PLAIN[mark].fullmatch, cells))


def possible_marks(cells: Collection[str], marks: Sequence[str] = MARKS) -> list[str]:
    """The decimal marks under which every cell is a number. Both fit 12, and both fit 1,234."""
    return [mark for mark in marks if all(map(_NUMBER[mark].fullmatch, cells))]


def in_python_notation(cells: Collection[str], mark: str) -> list[str]:
    """Numbers as `float` and `int` take them."""
    return "\n".join(cells).translate(_TO_PYTHON[mark]).split("\n") if cells else []
