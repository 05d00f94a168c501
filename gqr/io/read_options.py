"""The arguments that overrule what gqr would find out from a file."""

import io
from collections.abc import Collection
from dataclasses import dataclass, fields
from typing import Any

from gqr.errors import OptionError, spelt
from gqr.options import read_count, read_flag

WHITESPACE = "whitespace"  # the separator of a table whose columns are aligned by any number of spaces or tabs

_SEPARATOR_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "space": " ",
    "\\s+": WHITESPACE,
    WHITESPACE: WHITESPACE,
}
_APPLIES_TO = {
    "sep": "delimited text",
    "decimal": "delimited text and Excel workbooks",
    "encoding": "delimited text and Stata, SPSS, SAS and R files",
    "sheet": "Excel workbooks",
    "member": "archives, R workspaces and SAS transport files",
    "labels": "Stata, SPSS and R files",
}


@dataclass(frozen=True)
class ReadOptions:
    """None leaves the matter to the file."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    member: str | None = None
    labels: bool | None = None

    def refuse_all_but(self, allowed: Collection[str], file: str, kind: str) -> None:
        for option in fields(self):
            if option.name not in allowed and getattr(self, option.name) is not None:
                raise OptionError(
                    f"{spelt(option.name)} is for {_APPLIES_TO[option.name]}, but {file} is {kind}. Leave it out."
                )


def read_options(*, sep: Any, decimal: Any, encoding: Any, sheet: Any, member: Any, labels: Any) -> ReadOptions:
    """Check what a user gave."""
    if decimal is not None and not (isinstance(decimal, str) and decimal in (".", ",")):
        raise OptionError(f'{spelt("decimal")} is "." or ",", not {decimal!r}.')
    if member is not None and not isinstance(member, str):
        raise OptionError(f"{spelt('member')} is the name of a file in an archive, or of a data set, not {member!r}.")
    if sheet is not None and not isinstance(sheet, str):
        sheet = read_count(sheet, f"{spelt('sheet')}, if not a name,", least=0)
    return ReadOptions(
        sep=None if sep is None else _read_separator(sep),
        decimal=decimal,
        encoding=None if encoding is None else _read_encoding(encoding),
        sheet=sheet,
        member=member,
        labels=None if labels is None else read_flag(labels, spelt("labels")),
    )


def _read_separator(value: Any) -> str:
    if isinstance(value, str):
        if value.lower() in _SEPARATOR_NAMES:
            return _SEPARATOR_NAMES[value.lower()]
        if len(value) == 1 and value.isascii() and not value.isalnum() and value not in '"\r\n\0':
            return value
    raise OptionError(f'{spelt("sep")} is one ASCII sign such as ";", or "tab" or "whitespace", not {value!r}.')


def _read_encoding(value: Any) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), value)
    except (LookupError, TypeError, ValueError):
        raise OptionError(f'{spelt("encoding")} is the name of an encoding, such as "cp1250", not {value!r}.') from None
    return str(value)
