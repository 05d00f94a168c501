"""Files of Stata (through pandas) and of SPSS and SAS (through pyreadstat), and their value labels.

A column whose values all have labels is loaded as categories, in the order of its codes. The codes travel beside it:
in `series.attrs["codes"]` as {label: number}, and in `frame.attrs["value_labels"]` as {column: {number: label}}.
"""

import codecs
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from gqr.errors import FileError, spelt
from gqr.io.data_file import DataFile, choose_member
from gqr.io.encodings import decode_all
from gqr.io.read_options import ReadOptions
from gqr.io.source import LoadedColumns, Source

SECONDS_PER_DAY = 86_400
# The display formats that mark a date, with the day from which it counts and the seconds in its unit. pyreadstat's
# own conversion wraps a duration at 24 hours and takes DTDATE's seconds for days, and no argument undoes either.
_SPSS_DATES = {r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": ("1582-10-14", 1)}
_SAS_DATES = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601D[NTXZ]|NLDATM\w*|EURDFDT": ("1960", 1),
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|WEEK[UVW]|JULIAN|JULDAY"
    r"|YEAR|QTRR?|MONTH|MONNAME|DAY|WEEKDAY|DOWNAME|([BE]|IS)8601DA|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)": (
        "1960",
        SECONDS_PER_DAY,
    ),
}
# In a transport file, each data set starts with two such records of 80 bytes. The third holds its name.
_SAS_MEMBER = rb"(?s)HEADER RECORD\*{7}MEMB(?:ER|V8).{54}HEADER RECORD\*{7}DSC.{57}SAS {5}(.{32})"


class _StataReader(StataReader):
    """Holds all that gqr needs of pandas's private names, since it has no public way to these things."""

    def _set_encoding(self) -> None:
        # Old files are in the encoding of the computer that wrote them, and new ones often inherit such text.
        # Latin-1 hands over the bytes as they are.
        self._encoding = "latin-1"

    def label_sets_and_formats(self) -> dict[str, tuple[str, str]]:
        """For each column. A minus in a format only aligns it to the left."""
        names = self.variable_labels()
        formats = [display.replace("%-", "%") for display in self._fmtlist]
        return dict(zip(names, zip(self._lbllist, formats, strict=True), strict=True))


def open_stata(file: DataFile, options: ReadOptions) -> Source:
    def decoded(texts: Collection[str]) -> dict[str, str]:
        accented = [text.encode("latin-1") for text in texts if not text.isascii()]
        changed = decode_all(accented, options.encoding, file.title)
        return {text: text for text in texts} | {raw.decode("latin-1"): text for raw, text in changed.items()}

    with open(file.path, "rb") as stream, _StataReader(stream) as reader:
        descriptions = reader.variable_labels()
    stored_names = {name: stored for stored, name in decoded(descriptions).items()}

    def load(names: Sequence[str]) -> LoadedColumns:
        with (
            open(file.path, "rb") as stream,
            _StataReader(stream, convert_categoricals=False, convert_dates=False) as reader,
        ):
            settings = reader.label_sets_and_formats()
            frame = reader.read(columns=list(dict.fromkeys(stored_names[name] for name in names)))
            label_sets = {} if options.labels is False else reader.value_labels()
        loaded = {}
        for name in names:
            column = frame[stored_names[name]]
            label_set, display = settings[stored_names[name]]
            if (date := re.match("%t?([cdwmqh])", display)) and column.dtype.kind in "iuf":
                column = _stata_dates(column.to_numpy(np.float64), date[1])
                column.attrs = {"stata_format": display}  # did's calendar needs it to know what 0 was.
            elif column.dtype.kind == "O" and not "".join(distinct := column.unique().tolist()).isascii():
                column = column.map(decoded(distinct))
            labels = label_sets.get(label_set, {})
            texts = decoded(list(labels.values()))
            loaded[name] = labelled(column, {number: texts[label] for number, label in labels.items()})
        return loaded

    texts = decoded(descriptions.values())
    labels = {name: texts[descriptions[stored]] for name, stored in stored_names.items()}
    return Source(names=tuple(stored_names), load=load, labels=labels)


def _stata_dates(counts: np.ndarray, unit: str) -> pd.Series:
    """From counts since 1960. Before version 3, pandas would stop at a code such as 99999."""
    whole, origin = np.trunc(counts), np.datetime64("1960-01")
    if unit == "c":
        return pd.Series(origin + whole.astype("m8[ms]"))
    if unit == "w":  # Stata's years have 52 weeks.
        dates = origin + (whole // 52 * 12).astype("m8[M]") + (whole % 52 * 7).astype("m8[D]")
    else:
        dates = origin + (
            whole.astype("m8[D]") if unit == "d" else (whole * {"m": 1, "q": 3, "h": 6}[unit]).astype("m8[M]")
        )
    return pd.Series(dates.astype("M8[s]"))


def open_spss(file: DataFile, options: ReadOptions) -> Source:
    return _open_with_readstat(file, options, "read_sav", _SPSS_DATES)


def open_sas(file: DataFile, options: ReadOptions) -> Source:
    return _open_with_readstat(file, options, "read_sas7bdat", _SAS_DATES)


def open_sas_transport(file: DataFile, options: ReadOptions) -> Source:
    """pyreadstat would read the second of several data sets as further rows of the first."""
    with file.mapped() as content:
        found = [(match.start(), match[1].split(b"SASDATA")[0].strip()) for match in re.finditer(_SAS_MEMBER, content)]
        if len(found) > 1 or options.member is not None:
            names = [name.decode("latin-1") for _, name in found]
            k = names.index(choose_member(names, options.member, file.title, "data set"))
            starts = [*(start for start, _ in found), len(content)]
            file = file.with_content(content[: starts[0]] + content[starts[k] : starts[k + 1]])
    return _open_with_readstat(file, options, "read_xport", _SAS_DATES)


def _open_with_readstat(
    file: DataFile, options: ReadOptions, function: str, dates: Mapping[str, tuple[str, int]]
) -> Source:
    import pyreadstat

    encoding = options.encoding and codecs.lookup(options.encoding).name  # It wants iconv's name, not Python's.
    encoding = encoding and encoding.replace("iso8859", "iso-8859").replace("mac-roman", "macintosh")

    def read(**settings: Any) -> Any:
        try:
            with open(file.path, "rb") as stream:
                return getattr(pyreadstat, function)(
                    stream, encoding=encoding, disable_datetime_conversion=True, **settings
                )
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error) or "character set" in str(error):
                raise FileError(
                    f'Cannot decode the text in {file.title}. Give its {spelt("encoding")}, such as "cp1252".'
                ) from error
            raise

    def load(names: Sequence[str]) -> LoadedColumns:
        frame = read(usecols=list(names))[0] if names else pd.DataFrame()
        return {name: converted(name, frame[name]) for name in names}

    def converted(name: str, column: pd.Series) -> pd.Series:
        display = (metadata.original_variable_types.get(name) or "").upper().rstrip("0123456789.")
        for pattern, (origin, seconds) in dates.items():
            if re.fullmatch(pattern, display) and column.dtype.kind == "f":
                return instants(column.to_numpy() * seconds, origin)
        return column if options.labels is False else labelled(column, metadata.variable_value_labels.get(name, {}))

    _, metadata = read(metadataonly=True)
    labels = {name: label for name, label in metadata.column_names_to_labels.items() if label}
    return Source(names=tuple(metadata.column_names), load=load, labels=labels)


def instants(seconds: np.ndarray, origin: str = "1970") -> pd.Series:
    microseconds = np.where(np.isfinite(seconds), np.round(seconds * 1e6), np.nan)
    return pd.Series(np.datetime64(origin, "us") + microseconds.astype("timedelta64[us]"))


def labelled(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Categories if every value has a label of its own; otherwise the numbers, as with a top-coded age."""
    if not labels or column.dtype.kind not in "iuf":
        return column
    positions, values = pd.factorize(column, sort=True)
    codes = {labels.get(value, ""): _plain_number(value) for value in values.tolist()}
    is_fully_labelled = len(codes) == len(values) and all(label.strip(" .") for label in codes)
    if not codes or not is_fully_labelled or _spell_their_values(codes):
        return column
    categories = pd.Series(pd.Categorical.from_codes(positions, list(codes)), name=column.name)
    categories.attrs["codes"] = codes
    return categories


def value_labels_of(columns: Mapping[str, pd.Series]) -> dict[str, dict[float, str]]:
    """What a frame of these columns keeps in `attrs["value_labels"]`."""
    return {
        name: {number: label for label, number in column.attrs["codes"].items()}
        for name, column in columns.items()
        if "codes" in column.attrs
    }


def with_codes(column: pd.Series, labels: Any) -> pd.Series:
    """Put a frame's {number: label} back on its column, unless the column has changed since it was read."""
    if not isinstance(labels, Mapping) or not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    try:
        codes = {label: _plain_number(number) for number, label in labels.items()}
    except (TypeError, ValueError):
        return column
    if len(codes) < len(labels) or not all(category in codes for category in column.cat.categories):
        return column
    column = column.copy(deep=False)
    column.attrs = {"codes": codes}
    return column


def _plain_number(value: Any) -> float:
    """Also from text, since attrs that pass through Parquet come back with text for keys."""
    number = float(value)
    return int(number) if number.is_integer() else number


def _spell_their_values(codes: Mapping[str, float]) -> bool:
    """Whether most labels are their own number, bare or with one unit: "24", "24 years", but not "1. Married"."""
    units: Counter[str] = Counter()
    for label, number in codes.items():
        match = re.fullmatch(r"(?s)\s*([+-]?\d+(?:\.\d+)?)(.*)", label)
        if match and float(match[1]) == number:
            units[match[2].strip()] += 1
    bare = units.pop("", 0)
    with_shared_unit = max((count for count in units.values() if count > 1), default=0)
    return 2 * (bare + with_shared_unit) >= len(codes)
