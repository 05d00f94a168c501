"""Dates held as text, as in a CSV file. `<` on text is alphabetical, which suits only some ways to write one."""

import re
from collections.abc import Iterable

_MONTH_NAME = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR_FIRST = re.compile(r"(?:1[6-9]|20)\d\d[-/.mqw]\d\d?(?!\d)", re.IGNORECASE)  # 2020-01-31, 2020m1
_OTHER_DATE = re.compile(
    r"\d\d?([-/])\d\d?\1\d\d|(?:\d\d?[-/.]){1,2}\d{4}\b|q\d[-/ ]?\d{4}"  # 1/31/20, 31.01.2020, Q1 2020
    rf"|(?:\d{{1,4}}[-. ]*)?{_MONTH_NAME}[-., ]*\d\d?\b|(?:\d\d?[-. ]*)?{_MONTH_NAME}[-., ]*\d{{4}}",  # 31jan2020
    re.IGNORECASE,
)


def refuse_unsortable_dates(texts: Iterable[str]) -> None:
    """Dates pass if all have the year first, the same signs, and equally many digits in each place."""
    example_of_shape: dict[str, str] = {}
    for text in texts:
        if _OTHER_DATE.match(text):
            raise _error(repr(text))
        if _YEAR_FIRST.match(text):
            example_of_shape.setdefault(re.sub(r"\d", "0", text), text)
    longest = max(example_of_shape, key=len, default="")
    for shape, text in example_of_shape.items():
        if not re.match(rf"{re.escape(shape)}(?!0)", longest):  # A month may stand beside days, or a day beside times.
            raise _error(f"{text!r} and {example_of_shape[longest]!r}")


def _error(examples: str) -> TypeError:
    return TypeError(
        f"dates such as {examples} are text here, and their alphabetical order is not that of time. "
        "Convert the column with pandas.to_datetime, or write all dates as 2020-01-31"
    )
