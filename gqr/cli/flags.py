"""Flags for the options that the library declares, and their values as the library takes them."""

import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from typing import Any

from gqr.api import methods_with
from gqr.errors import OptionError, flag_of
from gqr.fitting.keywords import REQUIRED, Option, declared
from gqr.options import as_list

_SEVERAL: dict[str, Any] = {"action": "extend", "nargs": "+"}
_PARSING: dict[str, dict[str, Any]] = {
    "column": {"metavar": "COLUMN"},
    "term": {"metavar": "TERM"},
    "columns": {"metavar": "COLUMN", **_SEVERAL},
    "clusters": {"metavar": "COLUMN", **_SEVERAL},
    "values": {"metavar": "VALUE", **_SEVERAL},
    "point": {"metavar": "POINT", **_SEVERAL},
    "count": {"metavar": "N", "type": int},
    "number": {"metavar": "X", "type": float},
    "switch": {"action": BooleanOptionalAction},
}


def add_flags(command: ArgumentParser, keywords: type, names_methods: bool = False) -> None:
    for name, option in declared(keywords).items():
        if isinstance(option.flag, str):
            parsing = _PARSING[option.flag]
        elif option.flag:
            parsing = {"type": str.lower, "choices": list(_choices(option.flag))}
        else:
            continue
        text = _help(option, methods_with(name) if names_methods else [])
        command.add_argument(flag_of(name), required=option.default is REQUIRED, help=text, **parsing)


def given_options(arguments: Namespace, keywords: type, columns: Sequence[str]) -> dict[str, Any]:
    """The flags that were given. `columns` are the names in the data."""
    return {
        name: _value(option, written, columns)
        for name, option in declared(keywords).items()
        if option.flag and (written := getattr(arguments, name)) is not None
    }


def _help(option: Option, methods: Sequence[str]) -> str:
    sentences = [option.meaning.split(". ")[0].removesuffix(".")]
    if methods:
        sentences.append(f"For {' and '.join(methods)}")
    if option.default not in (None, REQUIRED):
        sentences.append(f"Default: {','.join(map(str, as_list(option.default))).lower()}")
    return ". ".join(sentences).replace("%", "%%") + "."


def _choices(values: Sequence[str | bool]) -> dict[str, str | bool]:
    return {str(value).lower(): value for value in values}


def _value(option: Option, written: Any, columns: Sequence[str]) -> Any:
    match option.flag:
        case "columns":
            return _columns(written, columns, r"[\s:+]+")
        case "clusters":  # A colon joins the keys of one clustering.
            return _columns(written, columns, r"[\s+]+")
        case "values":
            return _numbers_or_words(written)
        case "point":
            return _point(written)
        case str() | None:
            return written
        case choices:
            return _choices(choices)[written]


def _columns(words: list[str], known: Sequence[str], others: str) -> list[str]:
    """Split at commas, or else at the `others`, unless the whole is a column's name."""
    for separator in (",", others):
        words = [
            part
            for word in words
            for part in ([word] if word in known else map(str.strip, re.split(separator, word)))
            if part
        ]
    return words or [""]


def _numbers_or_words(words: list[str]) -> Any:
    values = [_number_or_word(part.lower()) for part in re.split(r"[\s,;]+", " ".join(words).strip(" []()")) if part]
    return values[0] if len(values) == 1 else values


def _point(words: list[str]) -> Any:
    if words in (["mean"], ["zero"]):
        return words[0]
    point = {}
    for pair in (pair for word in words for pair in word.split(",") if pair.strip()):
        name, _, value = (part.strip() for part in pair.rpartition("="))
        if not name:
            raise OptionError(f"--at takes mean, zero, or values such as age=40,female=1, not {pair!r}.")
        point[name] = _number_or_word(value)
    return point


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
