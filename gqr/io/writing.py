"""Write a file whole or not at all."""

import io
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from gqr.errors import FileError, OptionError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"Expected the path of a file, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def make_folder(path: PathLike) -> Path:
    folder = as_path(path)
    with _as_write_errors(f"Cannot make the folder {path}"):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


def check_writable(path: PathLike) -> Path:
    """Refuse a name that no file can take, which is worth doing before a long fit. Returns it with links followed."""
    given = as_path(path)
    if "\0" in str(given):
        raise FileError(f"Cannot write {str(given)!r}: a file's name cannot hold a null character.")
    with _as_write_errors(f"Cannot write {path}"):
        target = Path(os.path.realpath(given))
        with suppress(FileNotFoundError):  # Unlike Path.exists, stat always reports a name that is too long.
            if not stat.S_ISREG(target.stat().st_mode):
                raise FileError(f"Cannot write {path}: it is a folder or a device, not a file.")
        if not target.parent.is_dir():
            raise FileError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream whose bytes take the place of `path` once the block ends without an error."""
    target = check_writable(path)
    draft = target.with_name(f".gqr-{secrets.token_hex(6)}.part")
    # A library that met a full disk halfway would try again when collected, and print a traceback. So it gets memory.
    content = io.BytesIO()
    try:
        with _as_write_errors(f"Cannot write {path}"):
            yield content
            with open(draft, "xb") as stream:
                stream.write(content.getvalue())
                stream.flush()
                os.fsync(stream.fileno())
            if target.is_file():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str, encoding: str = "utf-8") -> None:
    with replacing(path) as stream:
        stream.write(text.encode(encoding))


@contextmanager
def _as_write_errors(failure: str) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"{failure}: {error.strerror or error}.") from error
