"""How kernels are compiled: the decorators, and `bare`, which every entry applies to its records of arrays.

Kernels are written so that they can run in three ways: on numba's internals (`internals.py`), which is fastest; on its
public interface alone, if those have changed; and as plain Python, under NUMBA_DISABLE_JIT=1.

After this file, read compiler (the public way), cache, lanes (arithmetic on several rows at once), and last internals,
pipeline and simd (the fast way).
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np

from gqr.errors import GqrWarning, warn
from gqr.stage1.kernels.jit.cache import CachedKernel
from gqr.stage1.kernels.jit.compiler import PUBLIC, Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

# The newest release on which the tests have passed with `internals.py`.
TESTED_NUMBA = "0.68"


def _choose_compiler() -> Compiler:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return PUBLIC
    try:
        from gqr.stage1.kernels.jit import internals

        return internals.checked_compiler()
    except Exception as error:  # A change inside numba can show as an error of any kind.
        warn(
            GqrWarning(
                f"gqr's fastest kernels do not work with numba {numba.__version__} ({type(error).__name__}), so it "
                "uses slower ones that give the same results. For full speed, upgrade gqr or run "
                f'`pip install "numba=={TESTED_NUMBA}.*"`.'
            )
        )
        return PUBLIC


_COMPILER = _choose_compiler()
bare = _COMPILER.bare
LANES = _COMPILER.lanes


def step(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, _COMPILER.step(function))


def lanewise(function: Function) -> Function:
    """Widen a function of `lanes.py` to `LANES` values."""
    return cast(Function, _COMPILER.lanewise(function))


def entry(function: Function) -> Function:
    """Compile a kernel that Python calls, and cache it on disk wherever that is possible."""
    return _entry(function, _COMPILER)


def entry_in_lanes(function: Function) -> Function:
    """The same for a kernel with no loop that LLVM need vectorise, which then compiles sooner and runs faster."""
    return _entry(function, _COMPILER._replace(options=_COMPILER.options_in_lanes))


def _entry(function: Function, compiler: Compiler) -> Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return cast(Function, _interpreted(function))
    return cast(Function, CachedKernel(function, compiler))


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any) -> Any:
        # Kernels divide by zero and wrap integers on purpose, as compiled code does without a word.
        with np.errstate(all="ignore"):
            return function(*arguments)

    return call
