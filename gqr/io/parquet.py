"""A Parquet file, or a folder of them that together hold one table."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from gqr.errors import FileError
from gqr.io.archives import DataFile, unpack
from gqr.io.cells import Conventions, typed
from gqr.io.frames import from_arrow, with_stored_labels
from gqr.io.read_options import ReadOptions
from gqr.io.source import LoadedColumns, Source

SIGNATURE = b"PAR1"
EXTENSIONS = (".parquet", ".pq")
_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class _Part:
    file: DataFile
    schema: Any
    n_rows: int
    partition: dict[str, str]  # from the names of its folders, such as year=1990


def open_parquet(file: DataFile, options: ReadOptions) -> Source:
    return _source([_part(file, partition={})])


def parquet_files_in(folder: Path) -> list[Path]:
    """Without the notes, checksums and markers that lie among them."""
    if (folder / "_delta_log").is_dir():
        raise FileError(f"{folder} is a Delta table, whose files include deleted rows. Export it as plain Parquet.")
    paths = [
        path
        for path in sorted(folder.glob("**/*"), key=str)
        if path.is_file() and not any(map(_is_hidden, path.relative_to(folder).parts)) and _is_parquet(path)
    ]
    if not paths:
        raise FileError(f"{folder} is a folder, with no Parquet files in it.")
    return paths


def open_parquet_folder(folder: Path, paths: Sequence[Path]) -> Source:
    parts = []
    for path in paths:
        pairs = (name.split("=", 1) for name in path.relative_to(folder).parent.parts if "=" in name)
        partition = {unquote(key): unquote(value) for key, value in pairs}
        parts.append(_part(unpack(path, member=None), partition))
    return _source(parts)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "_")) and "=" not in name


def _is_parquet(path: Path) -> bool:
    if path.suffix.lower() in EXTENSIONS:  # If it is damaged, that must be an error and not a smaller table.
        return True
    with open(path, "rb") as stream:
        return stream.read(len(SIGNATURE)) == SIGNATURE


@contextmanager
def _reading(file: DataFile) -> Iterator[Any]:
    from pyarrow import ArrowException
    from pyarrow.parquet import ParquetFile

    try:
        with file.open_seekable() as stream:
            # Arrow's own threads could still hold the stream's buffers when Python exits.
            yield ParquetFile(stream, pre_buffer=False)
    except ArrowException as error:
        if isinstance(error, MemoryError):
            raise
        raise FileError(f"Cannot read {file.title}: {str(error).rstrip('.')}.") from error


def _part(file: DataFile, partition: dict[str, str]) -> _Part:
    with _reading(file) as reader:
        return _Part(file=file, schema=reader.schema_arrow, n_rows=reader.metadata.num_rows, partition=partition)


def _source(parts: Sequence[_Part]) -> Source:
    stored = dict.fromkeys(name for part in parts for name in part.schema.names)
    partitioned = dict.fromkeys(name for part in parts for name in part.partition)
    # An empty file's types were never put to the test.
    filled_parts = [part for part in parts if part.n_rows] or parts

    def column(name: str) -> pd.Series:
        if name in stored and not any(name in part.partition and name not in part.schema.names for part in parts):
            return from_arrow(_stored_column(name, filled_parts)).copy()  # Arrow's own memory is read-only.
        return _partition_column(name, filled_parts)

    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: column(name) for name in names}

    names = tuple(name for name in stored | partitioned if not name.startswith("__index_level_"))
    attrs = json.loads((parts[0].schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    return with_stored_labels(Source(names=names, load=load), attrs)


def _stored_column(name: str, parts: Sequence[_Part]) -> Any:
    """In the widest of its types. It is missing in the rows of a file that lacks it."""
    import pyarrow

    pieces = []
    for part in parts:
        if name in part.schema.names:
            with _reading(part.file) as reader:
                pieces.append(reader.read(columns=[name], use_threads=False).column(name))
        else:
            pieces.append(pyarrow.chunked_array([pyarrow.nulls(part.n_rows)]))
    if len(pieces) == 1:
        return pieces[0]
    common = _common_type(name, parts, pieces)
    chunks: list[Any] = []
    for piece in pieces:
        is_empty = piece.null_count == len(piece)
        chunks += [pyarrow.nulls(len(piece), common)] if is_empty else piece.cast(common).chunks
    return pyarrow.chunked_array(chunks, common)


def _common_type(name: str, parts: Sequence[_Part], pieces: Sequence[Any]) -> Any:
    import pyarrow

    # Each type with a file that has it. A writer that saw only missing values had to guess the type.
    files = {
        piece.type: part.file.title for part, piece in zip(parts, pieces, strict=True) if piece.null_count < len(piece)
    }
    types = list(files) or [pieces[0].type]
    if not all(map(pyarrow.types.is_dictionary, types)):
        types = [each.value_type if pyarrow.types.is_dictionary(each) else each for each in types]
    try:
        schemas = [pyarrow.schema({name: each}) for each in types]
        return pyarrow.unify_schemas(schemas, promote_options="permissive").types[0]
    except pyarrow.ArrowException:
        found = ", ".join(f"{each} in {title}" for each, title in files.items())
        raise FileError(f"Column {name!r} has types that do not mix: {found}. Save it with one type.") from None


def _partition_column(name: str, parts: Sequence[_Part]) -> pd.Series:
    for part in parts:
        if name not in part.partition:
            raise FileError(f"{part.file.title} is in no folder {name}=..., as the other files are. Move or remove it.")
    cells = pd.Series([part.partition[name] for part in parts]).replace(_MISSING_PARTITION, "")
    # A missing value has a name of its own here, so any other text is a value, as if it were quoted.
    values = typed(name, cells, Conventions(decimal="."), is_quoted=np.ones(len(cells), bool))
    return values.repeat([part.n_rows for part in parts]).reset_index(drop=True)
