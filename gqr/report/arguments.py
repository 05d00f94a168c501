"""Check the arguments that tables and figures share."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from gqr import options
from gqr.errors import OptionError
from gqr.stage1.summaries import Quantile
from gqr.stage1.thresholds import Threshold
from gqr.stage2.cells import find_quantile


def read_texts(value: Any, name: str) -> tuple[str, ...]:
    texts = () if value is None else tuple(options.as_list(value))
    if wrong := [text for text in texts if not isinstance(text, str)]:
        raise OptionError(f"{name} takes text, not {wrong[0]!r}.")
    return texts


def read_text(value: Any, name: str) -> str | None:
    if value is not None and not isinstance(value, str):
        raise OptionError(f"{name} takes text, not {value!r}.")
    return value


def as_text(value: Any) -> str:
    """Unlike `str`, it leaves `Latex` as it is."""
    return value if isinstance(value, str) else str(value)


def read_labels(value: Any) -> dict[str, str]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise OptionError(f'labels is a dict such as {{"d": "Treatment"}}, not a {type(value).__name__}.')
    return {str(name): as_text(text) for name, text in value.items()}


def choose_quantiles(wanted: Any, known: Iterable[Quantile], what: str) -> list[Quantile]:
    """In rising order, with the mean last. None stands for all."""
    known = list(known)
    if len({isinstance(place, Threshold) for place in known if not isinstance(place, str)}) > 1:
        raise OptionError(
            "Some of these fits are effects on quantiles, and others, with below=, on shares. They have no axis or "
            "unit in common, so give each kind a table or a figure of its own."
        )
    ordered = sorted(set(known), key=lambda quantile: math.inf if isinstance(quantile, str) else quantile)
    if wanted is None:
        return ordered
    if not ordered:
        raise OptionError(f"There is no {what} to choose. Only Chen and QQ have them.")
    positions = {find_quantile(item, ordered, what) for item in options.as_list(wanted)}
    if not positions:
        raise OptionError(f"There is no {what} to choose.")
    return [ordered[position] for position in sorted(positions)]
