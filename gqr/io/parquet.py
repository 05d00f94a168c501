"""A Parquet file, or a folder of them that together hold one table, through pyarrow.dataset."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from gqr.errors import FileError
from gqr.io.data_file import DataFile
from gqr.io.frames import from_arrow, with_stored_labels
from gqr.io.read_options import ReadOptions
from gqr.io.source import LoadedColumns, Source
from gqr.io.text_columns import Conventions, typed

EXTENSIONS = (".parquet", ".pq")
_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def open_parquet(file: DataFile, options: ReadOptions) -> Source:
    from pyarrow.dataset import dataset

    paths = _files_in(file.path) if file.path.is_dir() else [file.path]
    parts = list(dataset([str(path) for path in paths], format="parquet").get_fragments())
    sizes = [part.metadata.num_rows for part in parts]
    stored = dict.fromkeys(name for part in parts for name in part.physical_schema.names)
    folders = [path.relative_to(file.path).parent.parts for path in paths]  # such as year=1990
    pairs = ([name.split("=", 1) for name in names if "=" in name] for names in folders)
    partitions = [{unquote(key): unquote(value) for key, value in each} for each in pairs]
    ranges = [_range_index(part) for part in parts]
    indexed = {name: None for name in ranges[0] if all(name in each for each in ranges)}

    def column(name: str) -> pd.Series:
        if any(
            name in keys and name not in part.physical_schema.names
            for part, keys in zip(parts, partitions, strict=True)
        ):
            return _partition_column(name, paths, partitions).repeat(sizes).reset_index(drop=True)
        if name not in stored:
            return pd.Series(np.concatenate([each[name] for each in ranges]))
        schema = pa.schema({name: _widest_type(name, parts)})
        # Through `file`, since a temporary one lasts only as long as something refers to it.
        files = [str(file.path / path.relative_to(file.path)) for path in paths]
        return from_arrow(dataset(files, schema, format="parquet").to_table()[name]).copy()  # Arrow's is read-only.

    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: column(name) for name in names}

    names = stored | indexed | dict.fromkeys(name for keys in partitions for name in keys)
    source = Source(names=tuple(name for name in names if not name.startswith("__index_level_")), load=load)
    return with_stored_labels(source, json.loads((parts[0].physical_schema.metadata or {}).get(b"PANDAS_ATTRS", "{}")))


def _files_in(folder: Path) -> list[Path]:
    """Without the notes, checksums and markers that lie among them."""
    if (folder / "_delta_log").is_dir():
        raise FileError(f"{folder} is a Delta table, whose files include deleted rows. Export it as plain Parquet.")

    def is_data(path: Path) -> bool:
        if any(name.startswith((".", "_")) and "=" not in name for name in path.relative_to(folder).parts):
            return False
        with open(path, "rb") as stream:  # A damaged part must be an error, and not a smaller table.
            return path.suffix.lower() in EXTENSIONS or stream.read(4) == b"PAR1"

    if paths := [path for path in sorted(folder.glob("**/*"), key=str) if path.is_file() and is_data(path)]:
        return paths
    raise FileError(f"{folder} is a folder, with no Parquet files in it.")


def _range_index(part: Any) -> dict[str, np.ndarray]:
    """pandas stores an index of consecutive numbers as its ends, not as a column."""
    levels = (part.physical_schema.pandas_metadata or {}).get("index_columns", [])
    ranges = [level for level in levels if isinstance(level, dict) and level["name"] is not None]
    values = {str(level["name"]): np.arange(level["start"], level["stop"], level["step"]) for level in ranges}
    return {name: index for name, index in values.items() if len(index) == part.metadata.num_rows}


def _widest_type(name: str, parts: Sequence[Any]) -> Any:
    types = {part: part.physical_schema.field(name).type for part in parts if name in part.physical_schema.names}
    if len(set(types.values())) > 1:  # A writer that saw only missing values had to guess the type.
        filled = [part for part in types if part.to_table(columns=[name])[name].null_count < part.metadata.num_rows]
        types = {part: types[part] for part in filled} or types
    if not all(map(pa.types.is_dictionary, types.values())):
        types = {part: kind.value_type if pa.types.is_dictionary(kind) else kind for part, kind in types.items()}
    try:
        schemas = [pa.schema({name: kind}) for kind in types.values()]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        found = ", ".join({kind: f"{kind} in {part.path}" for part, kind in types.items()}.values())
        raise FileError(f"Column {name!r} has types that do not mix: {found}. Save it with one type.") from None


def _partition_column(name: str, paths: Sequence[Path], partitions: Sequence[dict[str, str]]) -> pd.Series:
    """One value for each file. pyarrow's own would make one code of 01 and 1."""
    for path, keys in zip(paths, partitions, strict=True):
        if name not in keys:
            raise FileError(f"{path} is in no folder {name}=..., as the other files are. Move or remove it.")
    cells = [None if keys[name] == _MISSING_PARTITION else keys[name] for keys in partitions]
    return typed(name, cells, Conventions(decimal="."), is_quoted=True)
