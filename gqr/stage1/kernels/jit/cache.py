"""Keep compiled kernels in numba's cache on disk, and never let that cache stop a fit."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

from gqr.stage1.kernels.jit.compiler import Compiler

# A damaged file can fail the first call, and a full disk the second. By the third the kernel is in memory.
ATTEMPTS = 3
INDEX, CODE, CHECKSUM = ".nbi", ".nbc", ".checksum"


class CachedKernel:
    """A kernel that is compiled on its first call, or loaded from the cache.

    The kernel itself must raise nothing, since any error but one in its source is blamed on the cache.
    """

    def __init__(self, function: Callable[..., Any], compiler: Compiler) -> None:
        # numba names its files after this.
        function.__qualname__ = f"{function.__name__}_{compiler.name}_{_digest_of_sources(function)}"
        self._uncached = numba.njit(**compiler.options)(function)
        self._files: _CacheFiles | None = None
        self._checksums_written = False
        with suppress(RuntimeError, OSError):  # numba's errors when no folder is writable
            self._cached = numba.njit(cache=True, **compiler.options)(function)
            files = _CacheFiles(Path(self._cached.stats.cache_path), function.__qualname__)
            if files.are_damaged():
                files.discard()
            if not files.are_damaged():
                self._files = files

    def __call__(self, *arguments: Any) -> Any:
        files = self._files
        if files is None:
            return self._uncached(*arguments)
        for _ in range(ATTEMPTS):
            try:
                result = self._cached(*arguments)
            except (numba.NumbaError, MemoryError):
                raise
            except Exception:  # Unpickling a damaged file can raise an error of any kind.
                # After a failed write too: the index may then name an older release's code.
                files.discard()
                continue
            if not self._checksums_written:
                self._checksums_written = True
                files.write_checksums()
            return result
        self._files = None
        return self._uncached(*arguments)


class _CacheFiles:
    """One kernel's files in numba's cache.

    numba runs the machine code in them unchecked, so that one changed byte could crash the process or alter a result.
    Beside each file of code therefore stands an empty file with its checksum in the name, which cannot be half written.
    """

    def __init__(self, folder: Path, kernel_name: str) -> None:
        self._folder = folder
        self._pattern = f"*.{kernel_name}-*"

    def _with_suffix(self, suffix: str) -> list[Path]:
        return list(self._folder.glob(self._pattern + suffix))

    def are_damaged(self) -> bool:
        for code in self._with_suffix(CODE):
            # A file with no checksum yet has just been written by another process.
            recorded = list(self._folder.glob(f"{code.name}.*{CHECKSUM}"))
            with suppress(OSError):  # numba cannot read it either, and so compiles.
                if recorded and _checksum_file(code) not in recorded:
                    return True
        return False

    def write_checksums(self) -> None:
        with suppress(OSError):
            for code in self._with_suffix(CODE):
                _checksum_file(code).touch()

    def discard(self) -> None:
        # This stops at a failure, so that damaged code is never left without its checksum.
        with suppress(OSError):
            for suffix in (INDEX, CODE, CHECKSUM):
                for path in self._with_suffix(suffix):
                    path.unlink(missing_ok=True)


def _checksum_file(code: Path) -> Path:
    return code.with_name(f"{code.name}.{_digest(code.read_bytes())}{CHECKSUM}")


def _digest_of_sources(function: Callable[..., Any]) -> str:
    """numba checks only a kernel's own file for changes, and not those of the steps that it calls or of this folder."""
    folders = (Path(function.__code__.co_filename).parent, Path(__file__).parent)
    sources = [source for folder in folders for source in sorted(folder.glob("*.py"))]
    return _digest(b"".join(source.read_bytes() for source in sources))


def _digest(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()[:8]
