"""Data frames in R's .rds and .RData files.

rdata parses the file. The columns are converted here, since rdata's own conversion knows no dates or value labels,
and a workspace may hold functions and models that need no converting.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import FileError, OptionError, counted, listing, nearest, spelt
from gqr.io.archives import DataFile
from gqr.io.decoding import decode_text
from gqr.io.read_options import ReadOptions
from gqr.io.source import LoadedColumns, Source
from gqr.io.value_labels import labelled

_SECONDS_PER_DAY = 86_400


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
        decoded = {raw: self._text(raw) for raw in set(stored) if raw is not None}
        return [decoded.get(raw) for raw in stored]

    def floats(self) -> np.ndarray:
        """With NaN for NA."""
        values = np.ma.filled(self.node.value.astype(np.float64), np.nan)
        values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, at which numpy's arithmetic warns.
        return values

    def _text(self, raw: bytes) -> str:
        return decode_text(raw, self.encoding, self.title)

    def _child(self, node: Any) -> "_RObject":
        return replace(self, node=node.referenced_object or node)


def open_r_file(file: DataFile, options: ReadOptions) -> Source:
    from rdata.parser import parse_data

    with file.open() as stream:
        content = stream.read()
    parsed = parse_data(content, extension=None if content.startswith(b"RD") else ".rds")
    frame = _choose_frame(_RObject(parsed.object, options.encoding, file.title), options.member)
    columns = frame.named_items()

    def load(names: Sequence[str]) -> LoadedColumns:
        return {name: _column(name, columns[name], options) for name in names}

    return Source(names=tuple(filter(None, frame.attribute_texts("names"))), load=load, labels=_descriptions(frame))


def _choose_frame(top: _RObject, member: str | None) -> _RObject:
    if top.inherits("data.frame"):
        if member is not None:
            raise OptionError(f"{top.title} holds one data frame, which has no name. Leave {spelt('member')} out.")
        return top
    frames = {name: item for name, item in top.named_items().items() if item.inherits("data.frame")}
    if not frames:
        raise FileError(f"{top.title} holds no data frame. In R, save as.data.frame() of the data.")
    if member is None and len(frames) > 1:
        raise FileError(
            f"{top.title} holds {counted(len(frames), 'data frame')} ({listing(frames)}). "
            f"Choose one with {spelt('member')}."
        )
    if member is not None and member not in frames:
        raise FileError(
            f"{spelt('member')} names {member!r}, which is no data frame in {top.title}. {nearest(member, frames)}"
        )
    return frames[member or next(iter(frames))]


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
            "Convert it in R, or leave it out with columns=."
        )
    if column.type == "STR":
        texts = pd.Series(column.texts())
        return texts.mask(texts.isin(column.attribute_texts("na_values")))
    if column.inherits("factor"):
        return _factor(column)
    if column.inherits("Date"):
        return _instants(np.floor(column.floats()) * _SECONDS_PER_DAY)
    if column.inherits("POSIXct"):
        zone = next(filter(None, column.attribute_texts("tzone")), "UTC")
        return _instants(column.floats()).dt.tz_localize("UTC").dt.tz_convert(zone)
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


def _instants(seconds: np.ndarray) -> pd.Series:
    """From seconds since 1970."""
    microseconds = np.where(np.isfinite(seconds), np.round(seconds * 1e6), np.nan)
    return pd.Series(microseconds.astype("datetime64[us]"))


def _long_integers(column: _RObject) -> pd.Series:
    """bit64 keeps them in the bits of doubles, with the smallest for NA."""
    values = np.array(column.node.value, dtype=np.float64).view(np.int64)
    is_missing = values == np.iinfo(np.int64).min
    return pd.Series(pd.arrays.IntegerArray(values, is_missing) if is_missing.any() else values)
