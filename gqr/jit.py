"""How kernels are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event, types

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so numba's reference counting (`_nrt`) is pure cost. Reordering sums lets
# loops vectorise; the other fast-math flags would break the handling of NaN and infinity.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def step(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    settings: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    dispatcher = numba.njit(**settings)(function)
    # Left alone, numba compiles a second copy for each integer constant that a caller passes.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template([types.unliteral(a) for a in args], kws)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Paste a function into its one caller. Compiled apart, it would optimise all that it calls once more."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and cache it on disk wherever that is possible."""
    # numba checks only the entry's own file for changes, so its neighbours go into the cache's name.
    sources = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
    function.__qualname__ += "_" + hashlib.sha256(b"".join(s.read_bytes() for s in sources)).hexdigest()[:8]
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder is writable: compile in each process.
        return cast(Function, numba.njit(**_OPTIONS)(function))


class _CompileNotice(event.Listener):
    """Explains, once and only at a terminal, the pause of the first fit."""

    said = False

    def on_start(self, compiling: Any) -> None:
        module = getattr(compiling.data["dispatcher"], "__module__", "")
        if module.startswith("gqr.") and not self.said and sys.stderr is not None and sys.stderr.isatty():
            self.said = True
            print("gqr: compiling the solver for this machine (some seconds, once).", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
