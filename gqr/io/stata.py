"""Stata's .dta files, of every version that pandas reads."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pandas as pd
from pandas.io.stata import StataReader

from gqr.io.archives import DataFile
from gqr.io.decoding import decode_text
from gqr.io.read_options import ReadOptions
from gqr.io.source import LoadedColumns, Source
from gqr.io.value_labels import labelled


class _Reader(StataReader):
    """Holds all that gqr needs of pandas's private names, since it has no public way to these three things."""

    _fmtlist: list[str]

    def _set_encoding(self) -> None:
        # Old files are in the encoding of the computer that wrote them, and new ones often inherit such text.
        # Latin-1 hands over the bytes as they are.
        self._encoding = "latin-1"

    def label_set_names(self) -> dict[str, str]:
        """Which set of value labels each column uses."""
        return dict(zip(self.variable_labels(), self._lbllist, strict=True))

    def keep_years_as_numbers(self) -> None:
        self._ensure_open()
        self._fmtlist = ["%9.0g" if display.startswith("%ty") else display for display in self._fmtlist]


def open_stata(file: DataFile, options: ReadOptions) -> Source:
    decode = partial(_decode, encoding=options.encoding, title=file.title)
    with _reading(file) as reader:
        descriptions = reader.variable_labels()
        set_names = reader.label_set_names()
        formats = dict(zip(descriptions, reader._fmtlist, strict=True))
    stored_names = {decode(name): name for name in descriptions}

    def load(names: Sequence[str]) -> LoadedColumns:
        with _reading(file) as reader:
            reader.keep_years_as_numbers()
            frame = reader.read(columns=list(dict.fromkeys(stored_names[name] for name in names)))
            label_sets = {} if options.labels is False else reader.value_labels()
        loaded = {}
        for name in names:
            labels = label_sets.get(set_names[stored_names[name]], {})
            column = _with_decoded_text(frame[stored_names[name]], decode)
            loaded[name] = labelled(column, {number: decode(label) for number, label in labels.items()})
            if column.dtype.kind == "M":
                loaded[name].attrs["stata_format"] = formats[stored_names[name]]
        return loaded

    labels = {name: decode(descriptions[stored]) for name, stored in stored_names.items()}
    return Source(names=tuple(stored_names), load=load, labels=labels)


@contextmanager
def _reading(file: DataFile) -> Iterator[_Reader]:
    with file.open_seekable() as stream, _Reader(stream, convert_categoricals=False) as reader:
        yield reader


def _decode(text: str, encoding: str | None, title: str) -> str:
    return text if text.isascii() else decode_text(text.encode("latin-1"), encoding, title)


def _with_decoded_text(column: pd.Series, decode: Callable[[str], str]) -> pd.Series:
    if column.dtype.kind != "O":
        return column
    distinct = column.unique().tolist()
    if "".join(distinct).isascii():
        return column
    return column.map({text: decode(text) for text in distinct})
