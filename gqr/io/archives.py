"""The bytes of a data file, from inside whatever compression or archive holds them."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from gqr.errors import FileError, counted, listing, nearest, spelt

ZIP_SIGNATURE = b"PK\x03\x04"
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"\xfd7zXZ": lzma.open, rb"BZh\d1A": bz2.open}
_COMPRESSED_ENDING = re.compile(r"\.(gz|gzip|bz2|xz)$", re.IGNORECASE)
_TAR_SIGNATURE = re.compile(rb".{257}ustar(\x0000|  \x00)", re.DOTALL)
_FOLDER_OR_HIDDEN = re.compile(r"/$|(^|/)(\.[^./]|__MACOSX)")
_DOCUMENTATION = re.compile(r"(^|/)(readme|licen[cs]e|codebook)[^/]*$|\.(pdf|docx?|md|html?|do|r|py)$", re.IGNORECASE)
# Enough for a compressed file in a compressed archive. An archive can be made to hold itself.
_MOST_LAYERS = 4


@dataclass(frozen=True)
class DataFile:
    title: str  # how messages name it
    name: str  # its own name, without the ending of any compression
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    is_packed: bool = False
    member: str | None = None  # the member= that chose it from an archive

    @property
    def extension(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    def first_bytes(self, count: int = 512) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    @contextmanager
    def open_seekable(self) -> Iterator[IO[bytes]]:
        """For readers that jump about, which a compressed stream does by starting again."""
        with self.open() as stream:
            yield io.BytesIO(stream.read()) if self.is_packed else stream


def unpack(path: Path, member: str | None) -> DataFile:
    file = DataFile(title=str(path), name=path.name, open=lambda: open(path, "rb"))  # noqa: SIM115
    for _ in range(_MOST_LAYERS + 1):
        inner = _inner_file(file, None if file.member else member)
        if inner is None:
            return file
        file = inner
    raise FileError(f"{path} holds archives within archives. Unpack it first.")


def _inner_file(file: DataFile, member: str | None) -> DataFile | None:
    start = file.first_bytes()
    for signature, decompress in _COMPRESSIONS.items():
        if re.match(signature, start):
            return _decompressed(file, decompress)
    if start.startswith(ZIP_SIGNATURE):
        return _from_zip(file, member)
    if _TAR_SIGNATURE.match(start):
        return _from_tar(file, member)
    return None


def _decompressed(file: DataFile, decompress: Any) -> DataFile:
    @contextmanager
    def open_inner() -> Iterator[IO[bytes]]:
        with file.open() as outer, decompress(outer, "rb") as stream:
            yield stream

    return replace(file, name=_COMPRESSED_ENDING.sub("", file.name), open=open_inner, is_packed=True)


def _from_zip(file: DataFile, member: str | None) -> DataFile | None:
    with file.open() as outer, zipfile.ZipFile(outer) as archive:
        names = archive.namelist()
    if "[Content_Types].xml" in names or "mimetype" in names:  # An office document is a zip archive too.
        return None
    chosen = _choose_member(file, names, member)

    @contextmanager
    def open_inner() -> Iterator[IO[bytes]]:
        with file.open() as outer, zipfile.ZipFile(outer) as archive, archive.open(chosen) as stream:
            yield stream

    return _member_of(file, chosen, open_inner, member)


def _from_tar(file: DataFile, member: str | None) -> DataFile:
    with file.open() as outer, tarfile.open(fileobj=outer, mode="r:") as archive:
        names = [entry.name for entry in archive if entry.isfile()]
    chosen = _choose_member(file, names, member)

    @contextmanager
    def open_inner() -> Iterator[IO[bytes]]:
        with file.open() as outer, tarfile.open(fileobj=outer, mode="r:") as archive:
            stream = archive.extractfile(chosen)
            assert stream is not None  # Only regular files were offered.
            yield stream

    return _member_of(file, chosen, open_inner, member)


def _member_of(archive: DataFile, name: str, open_member: Any, member: str | None) -> DataFile:
    return DataFile(
        title=f"{name} in {archive.title}",
        name=name,
        open=open_member,
        is_packed=True,
        member=member or archive.member,
    )


def _choose_member(archive: DataFile, entries: Sequence[str], member: str | None) -> str:
    names = [name for name in entries if not _FOLDER_OR_HIDDEN.search(name)]
    if not names:
        raise FileError(f"{archive.title} holds no files.")
    if member is None:
        candidates = [name for name in names if not _DOCUMENTATION.search(name)] or names
    elif member in names:
        candidates = [member]
    else:
        candidates = [name for name in names if PurePosixPath(name).name == member]
    if not candidates:
        raise FileError(
            f"{spelt('member')} names {member!r}, which is not in {archive.title}. {nearest(member, names)}"
        )
    if len(candidates) > 1:
        raise FileError(
            f"{archive.title} holds {counted(len(candidates), 'file')} ({listing(candidates)}). "
            f"Choose one with {spelt('member')}."
        )
    return candidates[0]
