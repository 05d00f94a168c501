"""Keep compiled kernels in numba's cache on disk, and never let that cache stop a fit."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from gqr.stage1.kernels.jit.compiler import Compiler


class CachedKernel:
    """A kernel that is compiled on its first call, or loaded from the cache.

    The kernel itself must raise nothing, since any error but one in its source is blamed on the cache.
    """

    def __init__(self, function: Callable[..., Any], compiler: Compiler) -> None:
        # numba names its files after this.
        self._name = function.__qualname__ = f"{function.__name__}_{compiler.name}_{_digest(function)}"
        self._kernel = self._uncached = numba.njit(**compiler.options)(function)
        with suppress(RuntimeError, OSError):  # numba's errors when no folder is writable
            self._kernel = numba.njit(cache=True, **compiler.options)(function)

    def __call__(self, *arguments: Any) -> Any:
        kernel = self._kernel
        compiled_before = len(kernel.overloads)
        try:
            return kernel(*arguments)
        except Exception as error:  # Unpickling a damaged file can raise an error of any kind.
            if kernel is self._uncached or isinstance(error, numba.NumbaError | MemoryError):
                raise
        # The next process starts afresh. After a failed write too, since the index may then name other code.
        with suppress(OSError):
            for path in Path(kernel.stats.cache_path).glob(f"*.{self._name}-*.nb[ic]"):
                path.unlink(missing_ok=True)
        if len(kernel.overloads) == compiled_before:  # If not, only the write failed, and the code is in memory.
            self._kernel = self._uncached
        return self(*arguments)


def _digest(function: Callable[..., Any]) -> str:
    """Of all that decides the machine code.

    numba checks only a kernel's own file for changes, and not those of the steps that it calls or of this folder. And
    it numbers the files of all processors in one series, so unlike nodes that share a folder can load each other's.
    """
    folders = {Path(function.__code__.co_filename).parent, *Path(__file__).parents[:2]}
    sources = [source.read_bytes() for folder in sorted(folders) for source in sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join([*sources, _processor().encode()])).hexdigest()[:8]


def _processor() -> str:
    """Its name and features, and any that the user has told numba to compile for instead."""
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them on every platform.
        features = binding.get_host_cpu_features().flatten()
    chosen = numba.config.CPU_NAME, numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return f"{binding.get_host_cpu_name()} {features} {chosen}"
