"""A file on disk, taken out of its archive or compression, and quick ways to search it."""

import io
import mmap
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, TypeVar

import numpy as np

from gqr.errors import FileError, counted, listing, nearest, spelt

_ARCHIVES = {".zip": "zip", ".tar": "tar"}
_COMPRESSIONS = {".gz": "gzip", ".gzip": "gzip", ".tgz": "gzip", ".bz2": "bz2", ".xz": "xz"}
_HIDDEN = r"(^|/)(\.[^./]|__MACOSX)"
_DOCUMENTATION = r"(?i)(^|/)(readme|licen[cs]e|codebook)[^/]*$|\.(pdf|docx?|md|html?|do|r|py)$"
# Enough for a compressed file in a compressed archive. An archive can be made to hold itself.
_MOST_LAYERS = 4
_BLOCK_BYTES = 1 << 19  # small enough to stay in the processor's cache

Finding = TypeVar("Finding")


@dataclass(frozen=True)
class DataFile:
    path: Path
    title: str  # how messages name it
    name: str  # its own name, without the ending of any compression

    @property
    def extension(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    def blocks(self) -> Iterator[bytes]:
        """Of whole lines, so that no word is cut in two."""
        with open(self.path, "rb") as stream:
            yield from iter(lambda: stream.read(_BLOCK_BYTES) + stream.readline(), b"")

    def mapped(self) -> mmap.mmap:
        """Do not keep it: Windows lets nobody change a file while it is mapped."""
        with open(self.path, "rb") as stream:
            return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)

    def with_content(self, content: bytes) -> "DataFile":
        return temporary_copy(io.BytesIO(content), self.title, self.name)

    def holds(self, pattern: re.Pattern[bytes], clue: bytes) -> bool:
        """The `clue` is a part of every match, and is much quicker to look for."""
        return self.mapped().find(clue) >= 0 and bool(pattern.search(self.mapped()))

    def scan(
        self, look: Callable[[np.ndarray], Finding], start: int = 0, stop: int | None = None, overlap: int = 0
    ) -> list[Finding]:
        """What `look` finds in each block of bytes. It runs on as many threads as pyarrow's parser."""
        import pyarrow

        signs = np.frombuffer(self.mapped(), np.uint8)[start:stop]
        blocks = (signs[k : k + _BLOCK_BYTES + overlap] for k in range(0, len(signs), _BLOCK_BYTES))
        with ThreadPoolExecutor(pyarrow.cpu_count()) as pool:
            return list(pool.map(look, blocks))


def unpack(path: Path, member: str | None) -> tuple[DataFile, str | None]:
    """The innermost file, and `member` if no archive had a use for it."""
    file = DataFile(path, str(path), path.name)
    for _ in range(_MOST_LAYERS + 1):
        if file.extension not in _ARCHIVES | _COMPRESSIONS:
            return file, member
        import fsspec

        with open(file.path, "rb") as stream:
            if file.extension in _COMPRESSIONS:
                name = PurePosixPath(file.name).stem + (".tar" if file.extension == ".tgz" else "")
                with fsspec.compression.compr[_COMPRESSIONS[file.extension]](stream, mode="rb") as content:
                    inner = temporary_copy(content, file.title, name)
            else:
                archive = fsspec.filesystem(_ARCHIVES[file.extension], fo=stream, skip_instance_cache=True)
                name, member = _choose_file(archive.find(""), member, file.title), None
                with archive.open(name) as content:
                    inner = temporary_copy(content, f"{name} in {file.title}", name)
        file = inner
    raise FileError(f"{path} holds archives within archives. Unpack it first.")


def temporary_copy(content: IO[bytes], title: str, name: str) -> DataFile:
    """On disk, since an unpacked survey may not fit in memory. It is deleted once nothing refers to it."""
    handle, path = tempfile.mkstemp(prefix="gqr-")
    file = DataFile(Path(path), title, name)
    weakref.finalize(file, file.path.unlink, missing_ok=True)
    with os.fdopen(handle, "wb") as stream:
        shutil.copyfileobj(content, stream)
    return file


def _choose_file(entries: Sequence[str], member: str | None, title: str) -> str:
    names = [name for name in entries if not re.search(_HIDDEN, name)]
    if member is None:
        names = [name for name in names if not re.search(_DOCUMENTATION, name)] or names
    elif member not in names and (in_folders := [name for name in names if PurePosixPath(name).name == member]):
        names, member = in_folders, None
    return choose_member(names, member, title, "file")


def choose_member(names: Collection[str], member: str | None, title: str, noun: str) -> str:
    """The one that was asked for, or the only one."""
    if not names:
        raise FileError(f"{title} holds no {noun}.")
    if member is None and len(names) > 1:
        held = f"{counted(len(names), noun)} ({listing(names)})"
        raise FileError(f"{title} holds {held}. Choose one with {spelt('member')}.")
    if member is not None and member not in names:
        raise FileError(f"{spelt('member')} names {member!r}, which is no {noun} in {title}. {nearest(member, names)}")
    return member or next(iter(names))
