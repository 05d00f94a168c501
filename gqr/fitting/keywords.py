"""Declare an option once, and take its signature, its help and its flag from that declaration.

A `TypedDict` lists some keywords, each annotated with its type and an `Option`. A public function takes them as
`**options: Unpack[...]`, which is what editors read. `takes_keywords` writes them out for `help()`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, wraps
from inspect import Parameter, cleandoc, signature
from textwrap import fill
from typing import Any, Literal, ParamSpec, TypeVar, get_args, get_type_hints

from gqr.errors import nearest

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
Given = Mapping[str, Any]  # the keywords of one call, as the user wrote them

REQUIRED = Parameter.empty
# How the command line writes a value. "values" are numbers or words, and a sequence holds the choices.
Flag = (
    Literal["column", "columns", "clusters", "term", "values", "point", "count", "number", "switch"]
    | Sequence[str | bool]
)


@dataclass(frozen=True)
class Option:
    default: Any
    kind: str  # its type, in words
    meaning: str  # the first sentence stands alone, as the flag's help
    flag: Flag | None = None  # None if the command line lacks it


@cache
def declared(*keywords: type) -> Mapping[str, Option]:
    """The options of some `TypedDict`s, by name."""
    return {name: hint.__metadata__[0] for one in keywords for name, hint in _hints(one).items()}


def with_defaults(given: Given, *keywords: type) -> dict[str, Any]:
    """The value of each of these keywords in one call."""
    return {name: given.get(name, option.default) for name, option in declared(*keywords).items()}


def takes_keywords(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Show each keyword of `**options` in the signature and the docstring, and refuse any other."""
    written = signature(function)
    *own, rest = written.parameters.values()
    (keywords,) = get_args(rest.annotation)
    options = declared(keywords)
    parameters = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=options[name].default, annotation=hint.__origin__)
        for name, hint in _hints(keywords).items()
    ]
    whole = written.replace(parameters=[*own, *parameters])

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        for name in kwargs:
            if name not in whole.parameters:
                advice = nearest(name, whole.parameters)
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}. {advice}")
        if missing := [name for name, option in options.items() if option.default is REQUIRED and name not in kwargs]:
            raise TypeError(f"{function.__name__}() needs {', '.join(f'{name}=' for name in missing)}.")
        return function(*args, **kwargs)

    entries = [f"{name} : {option.kind}\n{_indented(option.meaning)}" for name, option in options.items()]
    text, heading, examples = cleandoc(function.__doc__ or "").partition("\n\nExamples\n")
    checked.__doc__ = "\n".join([text, "", "Other Parameters", "-" * 16, *entries]) + heading + examples
    checked.__signature__ = whole  # type: ignore[attr-defined]
    return checked


@cache
def _hints(keywords: type) -> dict[str, Any]:
    return get_type_hints(keywords, include_extras=True)


def _indented(text: str) -> str:
    return fill(text, 110, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
