"""Values as JSON and plain arrays. Text, finite numbers, booleans and None stand for themselves, and a tuple is a list.

Anything else is an object with one entry, whose key says what it is. Only the kinds listed here and the records of the
schema can be built from a file, so no file can name a class or a function to call.
"""

import datetime
import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from gqr.errors import NotApplicableError
from gqr.io import archive_keys
from gqr.results.saved.schema import SCHEMA
from gqr.stage1.thresholds import Threshold

# By name in the file: the type, and how it is written as text and read again.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "threshold": (Threshold, float.__repr__, Threshold),
    "float": (float, float.__repr__, float),  # JSON has no NaN and no infinity.
    "decimal": (Decimal, str, Decimal),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "time": (datetime.time, str, datetime.time.fromisoformat),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (UUID, str, UUID),
}
_TIMES = (datetime.datetime, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self._names: dict[int, str] = {}  # by an array's id, so that one which records share is written once

    def encode(self, value: Any) -> Any:
        if isinstance(value, _TIMES):
            return {"key": self.encode(pd.Index([value]))}
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | int) or (type(value) is float and math.isfinite(value)):
            return value
        if record := SCHEMA.record_of(value):
            fields = {name: self.encode(field) for name, field in record.take_apart(value).items()}
            return {"record": [record.name, fields]}
        for name, (kind, write, _) in _AS_TEXT.items():
            if isinstance(value, kind):
                return {name: write(value)}
        if type(value) is tuple:
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray):
            name = self._names.setdefault(id(value), f"array{len(self._names)}")
            self.arrays[name] = value
            return {"array": name}
        name, parts = _kind_and_parts(value)
        return {name: self.encode(tuple(parts))}


def _kind_and_parts(value: Any) -> tuple[str, Any]:
    from scipy import sparse

    if isinstance(value, Mapping):
        return "mapping", value.items()
    if isinstance(value, list):
        return "list", value
    if isinstance(value, frozenset):
        return "set", sorted(value, key=repr)
    if isinstance(value, pd.Interval):
        return "interval", (value.left, value.right, value.closed)
    if isinstance(value, pd.Index):
        return _index_parts(value)
    if isinstance(value, pd.DataFrame):
        return "frame", (value.index, value.columns, tuple(pd.Index(column) for _, column in value.items()))
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        return "sparse", (rows.data, rows.indices, rows.indptr, rows.shape)
    raise NotApplicableError(
        f"A saved fit cannot hold a {type(value).__name__}. If that is the type of a name or of a key, make it text."
    )


def _index_parts(keys: pd.Index) -> tuple[str, Any]:
    """Keys keep their type, since `difference` matches them with those of a fit that was never saved."""
    if isinstance(keys, pd.MultiIndex):
        return "multi_index", (tuple(keys.levels), tuple(keys.codes), tuple(keys.names))
    if isinstance(keys, pd.CategoricalIndex):
        return "category_index", (keys.codes, keys.categories, keys.ordered, keys.name)
    if packed := archive_keys.as_array(keys):
        return "array_index", (*packed, keys.name)
    codes, levels = keys.factorize(use_na_sentinel=False)
    return "listed_index", (codes, tuple(levels.tolist()), str(keys.dtype), keys.name)


def _listed_index(codes: Any, levels: tuple[Any, ...], dtype: str, name: Any) -> pd.Index:
    try:
        keys = pd.Index(list(levels), dtype=dtype, tupleize_cols=False)
    except (TypeError, NotImplementedError):  # pandas cannot read the name of every Arrow type that it can write.
        keys = pd.Index(list(levels), dtype=object, tupleize_cols=False)
    return keys.take(codes).rename(name)


def _frame(index: pd.Index, columns: pd.Index, values: tuple[pd.Index, ...]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(values))).set_axis(index).set_axis(columns, axis=1)


def _sparse(data: Any, indices: Any, starts: Any, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    matrix = csr_array((data, indices, starts), shape)
    matrix.check_format(full_check=True)  # SciPy's products trust the indices.
    return matrix


_FROM_PARTS: dict[str, Callable[..., Any]] = {
    "mapping": lambda *pairs: dict(pairs),
    "list": lambda *items: list(items),
    "set": lambda *items: frozenset(items),
    "interval": pd.Interval,
    "frame": _frame,
    "sparse": _sparse,
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "category_index": lambda codes, levels, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "array_index": lambda values, kind, name: archive_keys.from_array(values, kind).rename(name),
    "listed_index": _listed_index,
}


class Decoder:
    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self._arrays = arrays

    def decode(self, encoded: Any) -> Any:
        if isinstance(encoded, list):
            return tuple(self.decode(item) for item in encoded)
        if not isinstance(encoded, dict):
            return encoded
        ((kind, content),) = encoded.items()
        if kind == "record":
            name, fields = content
            return SCHEMA.by_name[name].put_together({key: self.decode(field) for key, field in fields.items()})
        if kind == "array":
            return self._arrays[content]
        if kind == "key":
            return self.decode(content)[0]
        if kind in _AS_TEXT:
            return _AS_TEXT[kind][2](content)
        return _FROM_PARTS[kind](*self.decode(content))
