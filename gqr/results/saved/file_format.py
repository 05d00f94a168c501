"""The file of a saved fit or comparison. docs/saving.md describes it."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from gqr.io import archive
from gqr.io.writing import PathLike, check_writable
from gqr.results.saved.encoding import Decoder, Encoder
from gqr.results.saved.schema import SavedFit

# Raise it when a release writes anything that the one before cannot read: a record, a field or a kind of value.
VERSION = 1


def save(path: PathLike, kind: str, fits: Mapping[Any, SavedFit]) -> None:
    check_writable(path)
    encoder = Encoder()
    contents = {"format": kind, "version": VERSION, "fits": encoder.encode(fits), "arrays": list(encoder.arrays)}
    archive.write(path, contents | {"sha256": _checksum(contents, encoder.arrays)}, encoder.arrays)


def load(path: PathLike, kind: str) -> dict[Any, SavedFit]:
    with archive.reading(path, kind, VERSION) as (members, contents):
        arrays = {name: archive.read_array(members, name) for name in contents["arrays"]}
        if contents.pop("sha256") != _checksum(contents, arrays):
            raise ValueError("its contents have changed since")
        return dict(Decoder(arrays).decode(contents["fits"]))


def _checksum(contents: Mapping[str, Any], arrays: Mapping[str, Any]) -> str:
    """A zip's own checksums miss an edit, since the program that makes it writes new ones."""
    digest = hashlib.sha256(json.dumps(contents).encode())
    for values in arrays.values():
        digest.update(json.dumps([values.dtype.str, values.shape]).encode())
        digest.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
