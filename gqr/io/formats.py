"""The file formats that gqr reads, and how it tells them apart."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

from gqr.errors import FileError, missing_extra
from gqr.io import parquet
from gqr.io.archives import ZIP_SIGNATURE, DataFile
from gqr.io.r_files import open_r_file
from gqr.io.read_options import ReadOptions
from gqr.io.source import Source
from gqr.io.spss_and_sas import open_sas, open_sas_transport, open_spss
from gqr.io.stata import open_stata
from gqr.io.text_files import open_text
from gqr.io.workbooks import open_workbook

READABLE = ".csv, .tsv, .txt, .dta, .parquet, .xlsx, .rds, .RData, .sav, .sas7bdat or .xpt"


@dataclass(frozen=True)
class Format:
    description: str
    open: Callable[[DataFile, ReadOptions], Source]
    options: tuple[str, ...] = ()  # those that apply to it
    signature: bytes | None = None  # a pattern for its first bytes
    extensions: tuple[str, ...] = ()
    package: str | None = None  # from the io extra

    def check(self, options: ReadOptions, title: str) -> None:
        options.refuse_all_but(self.options, title, self.description)
        if self.package and find_spec(self.package) is None:
            raise missing_extra(f"Reading {self.description}", self.package, "io")


TEXT = Format(description="delimited text", open=open_text, options=("sep", "decimal", "encoding"))
PARQUET = Format(
    description="a Parquet table",
    open=parquet.open_parquet,
    signature=parquet.SIGNATURE + rb"[\x00-\x1f]",
    extensions=parquet.EXTENSIONS,
    package="pyarrow",
)
_BINARY_FORMATS = (
    PARQUET,
    Format(
        description="a Stata file",
        open=open_stata,
        options=("encoding", "labels"),
        signature=rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",  # Before Stata 13: version, byte order, and a 1.
        extensions=(".dta",),
    ),
    Format(
        description="an Excel workbook",
        open=open_workbook,
        options=("sheet", "decimal"),
        signature=ZIP_SIGNATURE,
        package="openpyxl",
    ),
    Format(
        description="an R file",
        open=open_r_file,
        options=("encoding", "member", "labels"),
        signature=rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00[\x02\x03]",
        extensions=(".rds", ".rdata", ".rda"),
        package="rdata",
    ),
    Format(
        description="an SPSS file",
        open=open_spss,
        options=("encoding", "labels"),
        signature=rb"\$FL[23]",
        extensions=(".sav", ".zsav"),
        package="pyreadstat",
    ),
    Format(
        description="a SAS data set",
        open=open_sas,
        options=("encoding",),
        extensions=(".sas7bdat",),
        package="pyreadstat",
    ),
    Format(
        description="a SAS transport file",
        open=open_sas_transport,
        options=("encoding",),
        signature=rb"HEADER RECORD\*{7}LIB",
        extensions=(".xpt",),
        package="pyreadstat",
    ),
)
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_UNREADABLE = {".xls", ".xlsb", ".ods", ".pkl", ".pickle", ".json", ".feather", ".arrow", ".por", ".zst", ".7z", ".rar"}


def format_of(file: DataFile) -> Format:
    """By the first bytes where those tell, since files get saved under the wrong extension."""
    start = file.first_bytes()
    if not start:
        raise FileError(f"{file.title} is empty.")
    if start.startswith(_OLD_EXCEL_SIGNATURE):
        raise FileError(f"{file.title} is an old or password-protected Excel file. Save it as a plain .xlsx or .csv.")
    if file.extension not in (".ods", ".xlsb"):  # These start as .xlsx does.
        for candidate in _BINARY_FORMATS:
            if candidate.signature and re.match(candidate.signature, start):
                return candidate
    for candidate in _BINARY_FORMATS:
        if file.extension in candidate.extensions:
            return candidate
    if file.extension in _UNREADABLE:
        raise FileError(f"gqr does not read {file.extension} files such as {file.title}. Save it as {READABLE}.")
    return TEXT
