"""A way to compile kernels, and the one that needs only numba's public interface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba


class Compiler(NamedTuple):
    name: str  # keeps its cache files apart from another compiler's
    options: dict[str, Any]  # for numba.njit
    options_in_lanes: dict[str, Any]  # the same, for a kernel whose loops over rows are in lanes
    step: Callable[[Callable[..., Any]], Any]  # compiles a function that only other kernels call
    bare: Any  # inside a kernel, turns a named tuple of arrays into the form that steps take
    lanes: int  # how many values the functions of `lanes.py` take at once
    lanewise: Callable[[Callable[..., Any]], Any]  # gives one of those functions for that many


# Reordering sums lets loops vectorise; the other fast-math flags would break the handling of NaN and infinity.
PUBLIC_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def _step(function: Callable[..., Any]) -> Any:
    return numba.njit(**PUBLIC_OPTIONS)(function)


def _unchanged(arrays: Any) -> Any:
    return arrays


PUBLIC = Compiler(
    name="public",
    options=PUBLIC_OPTIONS,
    options_in_lanes=PUBLIC_OPTIONS,
    step=_step,
    bare=_step(_unchanged),
    lanes=1,
    lanewise=_step,
)
