"""The container of gqr's own files: a zip of one JSON text and plain arrays, with no pickle."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from gqr.errors import FileError
from gqr.io.writing import PathLike, as_path, replacing

CONTENTS = "contents.json"
FIRST_STAGE = "gqr first stage"
FIT = "gqr fit"
COMPARISON = "gqr comparison"
_LOADERS = {FIRST_STAGE: "FirstStage", FIT: "Results", COMPARISON: "Comparison"}


def write(path: PathLike, contents: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Whole or not at all."""
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(CONTENTS, json.dumps(contents))
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


@contextmanager
def reading(path: PathLike, kind: str, newest: int) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    """A file of this `kind` and its contents. Whatever fails within the block is put down to damage."""
    if "\0" in (name := str(as_path(path))):
        raise FileError(f"Cannot read {name!r}: a file's name cannot hold a null character.")
    try:
        stream = open(as_path(path), "rb")  # noqa: SIM115 (only opening is this error's cause)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            contents = json.loads(archive.read(CONTENTS))
            found = contents["format"]
            if found not in _LOADERS:
                raise ValueError("it has another format")
            if found != kind:
                raise FileError(
                    f"{path} holds a {_noun(found)}, not a {_noun(kind)}. Open it with gqr.{_LOADERS[found]}.load."
                )
            if contents["version"] > newest:
                raise FileError(
                    f"{path} has format version {contents['version']}, from a newer gqr. This one reads up to "
                    f"version {newest}: upgrade gqr."
                )
            yield archive, contents
    except FileError:
        raise
    except Exception as error:  # Damage can surface as almost any error of zipfile, json or numpy.
        raise FileError(f"{path} is damaged, or is not a {_noun(kind)} that gqr saved ({error}).") from error


def read_array(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(f"{name}.npy") as member:
        values = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # Reading to the end also makes zipfile verify the checksum.
            raise ValueError(f"{name} has the wrong length")
    return values


def _noun(kind: str) -> str:
    return kind.removeprefix("gqr ")
