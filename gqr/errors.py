"""Every error and warning that gqr raises."""

import os
import sys
import warnings
from collections.abc import Iterable
from contextvars import ContextVar
from difflib import get_close_matches

# The command line sets it, so that messages name its flags.
WRITES_FLAGS = ContextVar("writes_flags", default=False)


class GqrError(Exception):
    """The base of every gqr error. Its message names the cause, and a remedy where there is one.

    Examples
    --------
    >>> try:
    ...     gqr.md("score ~ incme | treated", gqr.simulate.trial().data, group="school")
    ... except gqr.GqrError as error:
    ...     print(type(error).__name__)
    FormulaError
    """


class FormulaError(GqrError, ValueError):
    """The formula cannot be read, or does not describe a model."""


class DataError(GqrError, ValueError):
    """The data cannot be used as they are."""


class OptionError(GqrError, ValueError):
    """An argument has a value that gqr cannot use, or conflicts with another."""


class IdentificationError(GqrError, ValueError):
    """The sample does not identify the model."""


class ConvergenceError(GqrError, RuntimeError):
    """A solver found no solution."""


class NotApplicableError(GqrError, ValueError):
    """A method does not apply to this fit."""


class FileError(GqrError, OSError):
    """A file cannot be read or written."""


class MissingExtraError(GqrError, ImportError):
    """An optional dependency is not installed."""


class GqrWarning(UserWarning):
    """The base of every gqr warning. A fit's summary repeats its warnings.

    Examples
    --------
    To make a script stop at any of them:

    >>> import warnings
    >>> warnings.simplefilter("error", gqr.GqrWarning)
    """


class SampleWarning(GqrWarning):
    """Rows, groups or columns were left out."""


class SpecificationWarning(GqrWarning):
    """The model is probably not the one that was meant."""


class InferenceWarning(GqrWarning):
    """Estimates or standard errors may be unreliable."""


def warn(warning: GqrWarning) -> None:
    """Issue a warning that points at the user's line, however deep in gqr it arose."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def missing_extra(task: str, package: str, extra: str) -> MissingExtraError:
    return MissingExtraError(
        f"{task} needs {package}, which comes with gqr's `{extra}` extra. "
        f'Run `pip install ".[{extra}]"` in your clone of gqr, or `pip install {package}`.'
    )


def flag_of(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def spelt(option: str, value: str = "") -> str:
    """An option as this user writes it: `decimal=","` in Python, and `--decimal ","` on the command line."""
    quoted = value and f'"{value}"'
    return f"{flag_of(option)} {quoted}".strip() if WRITES_FLAGS.get() else f"{option}={quoted}"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the known names closest to a misspelt one."""
    names = {str(item).lower(): str(item) for item in known}
    close = get_close_matches(str(name).lower(), names, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(names[item]) for item in close)}?"
    return f"Choose from: {listing(names.values(), 20)}." if names else ""
