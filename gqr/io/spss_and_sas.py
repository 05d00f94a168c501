"""SPSS's .sav files, and SAS's data sets and transport files, through pyreadstat."""

import datetime
from collections.abc import Sequence
from typing import Any

import pandas as pd

from gqr.errors import FileError, spelt
from gqr.io.archives import DataFile
from gqr.io.read_options import ReadOptions
from gqr.io.source import LoadedColumns, Source
from gqr.io.value_labels import labelled


def open_spss(file: DataFile, options: ReadOptions) -> Source:
    return _open(file, options, "read_sav")


def open_sas(file: DataFile, options: ReadOptions) -> Source:
    return _open(file, options, "read_sas7bdat")


def open_sas_transport(file: DataFile, options: ReadOptions) -> Source:
    return _open(file, options, "read_xport")


def _open(file: DataFile, options: ReadOptions, function: str) -> Source:
    import pyreadstat

    def read(**settings: Any) -> Any:
        try:
            with file.open_seekable() as stream:
                return getattr(pyreadstat, function)(stream, encoding=options.encoding, **settings)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error) or "character set" in str(error):
                raise FileError(
                    f'Cannot decode the text in {file.title}. Give its {spelt("encoding")}, such as "cp1252".'
                ) from error
            raise

    def load(names: Sequence[str]) -> LoadedColumns:
        if not names:
            return {}
        frame, metadata = read(usecols=list(names))
        value_labels = {} if options.labels is False else metadata.variable_value_labels
        return {name: labelled(_with_dates(frame[name]), value_labels.get(name, {})) for name in names}

    _, metadata = read(metadataonly=True)
    labels = {name: label for name, label in metadata.column_names_to_labels.items() if label}
    return Source(names=tuple(metadata.column_names), load=load, labels=labels)


def _with_dates(column: pd.Series) -> pd.Series:
    """pyreadstat gives dates as Python objects."""
    first = column.first_valid_index()
    if column.dtype == object and first is not None and isinstance(column[first], datetime.date):
        return column.astype("datetime64[us]")
    return column
