"""Data frames in R's .rds and .RData files.

rdata parses the file. The columns are converted here, since rdata's own conversion knows no dates or value labels,
and a workspace may hold functions and models that need no converting.
"""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import FileError, OptionError, spelt
from gqr.io.data_file import DataFile, choose_member
from gqr.io.encodings import decode_all
from gqr.io.read_options import ReadOptions
from gqr.io.source import LoadedColumns, Source
from gqr.io.statistics_packages import SECONDS_PER_DAY, instants, labelled

# Windows knows no time zone before 1970.
_FIRST_ZONED_SECOND = SECONDS_PER_DAY if os.name == "nt" else -np.inf


@dataclass(frozen=True)
class _RObject:
    """A node of rdata's tree."""

    node: Any
    encoding: str | None
    title: str

    @property
    def type(self) -> str:
        return self.node.info.type.name

    @cached_property
    def attributes(self) -> dict[str, "_RObject"]:
        return self._child(self.node.attributes).named_items() if self.node.attributes else {}

    def attribute_texts(self, name: str) -> list[Any]:
        attribute = self.attributes.get(name)
        return attribute.texts() if attribute and attribute.type == "STR" else []

    def inherits(self, name: str) -> bool:
        return name in self.attribute_texts("class")

    def items(self) -> list["_RObject"]:
        return [self._child(node) for node in self.node.value]

    def named_items(self) -> dict[str, "_RObject"]:
        """Of a list, or of the chain of pairs in which R keeps attributes and workspaces."""
        if self.type == "VEC":
            return dict(zip(self.attribute_texts("names"), self.items(), strict=False))
        items = {}
        pair = self
        while pair.type == "LIST":
            symbol = pair._child(pair.node.tag)
            items[self._text(symbol.node.value.value)], pair = pair.items()
        return items

    def texts(self) -> list[str | None]:
        stored = [character.value for character in self.node.value]
        decoded = decode_all(sorted(set(stored) - {None}), self.encoding, self.title)
        return [decoded.get(raw) for raw in stored]

    def floats(self) -> np.ndarray:
        """With NaN for NA."""
        values = np.ma.filled(self.node.value.astype(np.float64), np.nan)
        values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, at which numpy's arithmetic warns.
        return values

    def _text(self, raw: bytes) -> str:
        return decode_all([raw], self.encoding, self.title)[raw]

    def _child(self, node: Any) -> "_RObject":
        return replace(self, node=node.referenced_object or node)


def open_r_file(file: DataFile, options: ReadOptions) -> Source:
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    parsed = parse_data(
        file.path.read_bytes(),
        extension=".rda" if file.extension in (".rda", ".rdata") else ".rds",
        altrep_constructor_dict={**DEFAULT_ALTREP_MAP, b"deferred_string": _deferred_text},
    )
    frame = _choose_frame(_RObject(parsed.object, options.encoding, file.title), options.member)
    columns = frame.named_items()

    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: _column(name, columns[name], options) for name in names}

    return Source(names=tuple(filter(None, frame.attribute_texts("names"))), load=load, labels=_descriptions(frame))


def _deferred_text(state: Any) -> tuple[Any, Any]:
    """R stores as.character() of numbers as those numbers, and rdata would write NA among them as "nan"."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    numbers = state.value[0]
    numbers.value = np.ma.filled(numbers.value.astype(np.float64), np.nan)
    info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for k in np.flatnonzero(np.isnan(numbers.value)):
        texts[k].value = None
    return info, texts


def _choose_frame(top: _RObject, member: str | None) -> _RObject:
    if top.inherits("data.frame"):
        if member is not None:
            raise OptionError(f"{top.title} holds one data frame, which has no name. Leave {spelt('member')} out.")
        return top
    frames = {name: item for name, item in top.named_items().items() if item.inherits("data.frame")}
    if not frames:
        raise FileError(f"{top.title} holds no data frame. In R, save as.data.frame() of the data.")
    return frames[choose_member(frames, member, top.title, "data frame")]


def _descriptions(frame: _RObject) -> dict[str, str]:
    """haven and Hmisc keep a column's label on the column, and foreign keeps it on the frame."""
    descriptions = dict(zip(frame.attribute_texts("names"), frame.attribute_texts("var.labels"), strict=False))
    for name, column in frame.named_items().items():
        if label := column.attribute_texts("label"):
            descriptions[name] = label[0]
    return {name: label for name, label in descriptions.items() if label}


def _column(name: str, column: _RObject, options: ReadOptions) -> pd.Series:
    dimensions = column.attributes.get("dim")
    is_wide = dimensions is not None and np.prod(dimensions.node.value[1:]) != 1  # scale() leaves a matrix one wide.
    if is_wide or column.type not in ("STR", "LGL", "INT", "REAL"):
        raise FileError(
            f"Column {name!r} of {column.title} is a list, a matrix or the like, not one value in each row. "
            f"Convert it in R, or leave it out with {spelt('columns')}."
        )
    if column.type == "STR":
        texts = pd.Series(column.texts())
        return texts.mask(texts.isin(column.attribute_texts("na_values")))
    if column.inherits("factor"):
        return _factor(column)
    if column.inherits("Date"):
        return instants(np.floor(column.floats()) * SECONDS_PER_DAY)
    if column.inherits("POSIXct"):
        return _times(column.floats(), next(filter(None, column.attribute_texts("tzone")), None))
    if column.inherits("integer64"):
        return _long_integers(column)
    numbers = _without_declared_missing(_numbers(column), column)
    labels = column.attributes.get("labels")
    if labels is None or labels.type not in ("INT", "REAL") or options.labels is False:
        return numbers
    return labelled(numbers, dict(zip(labels.floats().tolist(), labels.attribute_texts("names"), strict=False)))


def _numbers(column: _RObject) -> pd.Series:
    values = pd.Series(column.floats())
    if column.type == "LGL":
        return values.astype("boolean" if values.hasnans else bool)
    if column.type == "INT" and not values.hasnans:
        return values.astype(np.int64)
    return values


def _without_declared_missing(numbers: pd.Series, column: _RObject) -> pd.Series:
    """haven can keep the values that an SPSS file declares missing, such as -9."""
    if "na_values" in column.attributes:
        numbers = numbers.mask(numbers.isin(column.attributes["na_values"].floats()))
    if "na_range" in column.attributes:
        numbers = numbers.mask(numbers.between(*column.attributes["na_range"].floats()))
    return numbers


def _factor(column: _RObject) -> pd.Series:
    # Factorizing the levels turns a level that is itself NA into a missing value.
    level_positions, levels = pd.factorize(pd.Series(column.attribute_texts("levels")))
    positions = np.append(-1, level_positions)[np.ma.filled(column.node.value, 0)]  # R counts from 1.
    return pd.Series(pd.Categorical.from_codes(positions, levels, ordered=column.inherits("ordered")))


def _times(seconds: np.ndarray, zone: str | None) -> pd.Series:
    """A time with no zone is what this computer's clock showed, as in R."""
    if zone:
        return instants(seconds).dt.tz_localize("UTC").dt.tz_convert(zone)
    distinct, positions = np.unique(np.where(np.isfinite(seconds), seconds, 0), return_inverse=True)
    offsets = np.array([time.localtime(max(second, _FIRST_ZONED_SECOND)).tm_gmtoff for second in distinct.tolist()])
    return instants(seconds + offsets[positions])


def _long_integers(column: _RObject) -> pd.Series:
    """bit64 keeps them in the bits of doubles, with the smallest for NA."""
    values = np.array(column.node.value, dtype=np.float64).view(np.int64)
    is_missing = values == np.iinfo(np.int64).min
    return pd.Series(pd.arrays.IntegerArray(values, is_missing) if is_missing.any() else values)
