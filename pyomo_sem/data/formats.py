"""Loads a data file and tells its format: by content first, since exports are often misnamed."""

import re
from dataclasses import dataclass
from pathlib import Path

from pyomo_sem.data.compressed import unpacked, zip_members
from pyomo_sem.errors import DataError, did_you_mean

_SIGNATURES = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "spreadsheet",
    rb"\$FL[23]": "SPSS",
    rb"(?s).{400,480}SPSSPORT": "SPSS portable",
    rb"<stata_dta>": "Stata",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"PAR1\x15": "Parquet",
}
_EXTENSIONS = {
    ".xlsx": "spreadsheet",
    ".xlsm": "spreadsheet",
    ".ods": "spreadsheet",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".por": "SPSS portable",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
    ".parquet": "Parquet",
}

# Formats that are not read: what the file is, and what to do.
_WRITE_CSV = 'write.csv(data, "data.csv", row.names = FALSE)'
_RDS = "an R file", f"In R, run data <- readRDS(file), and then {_WRITE_CSV}"
_RDATA = "an R workspace", f"In R, load(file), and export its data frame with {_WRITE_CSV}"
_JAMOVI = (
    "a jamovi file",
    "Open it in jamovi, choose Export in the menu, and save it as CSV or .sav",
)
_JASP = "a JASP file", "Open it in JASP, choose Export Data in the menu, and save it as CSV"
_UNREAD_SIGNATURES = {
    rb"[XB]\n\x00\x00\x00[\x02\x03]": _RDS,
    rb"RD[XAB][23]\n": _RDATA,
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b": (
        "HTML or XML",
        "Open it and save the data as .xlsx or CSV",
    ),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "Import it in SAS, and save it as .sas7bdat"),
    rb"(?s).{257}ustar[\x00 ]|7z\xbc\xaf|Rar!\x1a": (
        "a tar, 7z or rar archive",
        "Unpack it, and name the data file in it",
    ),
}
_UNREAD_EXTENSIONS = {
    ".rds": _RDS,
    ".rdata": _RDATA,
    ".rda": _RDATA,
    ".omv": _JAMOVI,
    ".jasp": _JASP,
}
# JASP comes first, since its older files have jamovi's parts too.
_UNREAD_ZIP_PARTS = {"analyses.json": _JASP, "internal.sqlite": _JASP, "data.bin": _JAMOVI}


@dataclass(frozen=True)
class DataFile:
    content: bytes
    name: str
    format: str
    # None for a file that came out of an archive.
    path: Path | None


def load_file(path: Path) -> DataFile:
    content = _read_bytes(path)
    members = zip_members(content)
    if members and (unread := _UNREAD_EXTENSIONS.get(path.suffix.lower())):
        raise _not_read(path.name, unread)
    for part, unread in _UNREAD_ZIP_PARTS.items():
        if part in members:
            raise _not_read(path.name, unread)
    if inside := unpacked(content, path.name):
        content, name = inside
        return DataFile(content, path.name, _format_of(content, name, path.name), None)
    return DataFile(content, path.name, _format_of(content, path.name, path.name), path)


def _format_of(content: bytes, name: str, file: str) -> str:
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, content):
            return kind
    for signature, unread in _UNREAD_SIGNATURES.items():
        if re.match(signature, content):
            raise _not_read(file, unread)
    extension = Path(name).suffix.lower()
    if extension in _UNREAD_EXTENSIONS:
        raise _not_read(file, _UNREAD_EXTENSIONS[extension])
    return _EXTENSIONS.get(extension, "text")


def _not_read(file: str, unread: tuple[str, str]) -> DataError:
    kind, remedy = unread
    return DataError(f"{file} is {kind}, which pyomo-sem does not read. {remedy}.")


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise DataError(f"{path} is a folder. Name the data file in it.")
        raw = path.read_bytes()
    except FileNotFoundError:
        neighbours = (neighbour.name for neighbour in path.parent.glob("*"))
        raise DataError(
            f"There is no data file {path}.{did_you_mean(path.name, neighbours)} Check the path."
        ) from None
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot read {str(path)[:200]}: {getattr(error, 'strerror', error)}. Check the path "
            "and its permissions, and close the file in other programs."
        ) from None
    if not raw:
        raise DataError(f"{path} is empty (0 bytes). Export the data again.")
    return raw
