"""Data files that come in a gzip, bzip2, xz or zip file."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from pyomo_sem.errors import DataError, listing

# About 20 million rows of 20 columns. A small file can unpack to more than any memory holds.
MOST_UNPACKED_BYTES = 2**30
_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_WORKBOOK_PARTS = ("xl/", "[Content_Types].xml", "content.xml")
_DATA_FILE = re.compile(
    r".*\.(csv|tsv|tab|dat|txt|xls[xmb]?|ods|z?sav|por|dta|sas7bdat|xpt|parquet)", re.IGNORECASE
)
_DOCUMENTATION = re.compile(r"read_?me|licen[cs]e|code_?book", re.IGNORECASE)


def zip_members(raw: bytes) -> list[str]:
    """Empty for a file that is no zip file, or a damaged one."""
    try:
        return zipfile.ZipFile(io.BytesIO(raw)).namelist() if raw.startswith(b"PK") else []
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return []


def unpacked(raw: bytes, file: str) -> tuple[bytes, str] | None:
    """The content and the name of the data file inside, or None if this is no archive."""
    for signature, opener in _OPENERS.items():
        if re.match(signature, raw):
            name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", file)
            return _content(partial(opener, io.BytesIO(raw)), file), name
    members = zip_members(raw)
    if not members or any(name.startswith(_WORKBOOK_PARTS) for name in members):
        return None
    member = _data_member(members, file)
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return _content(partial(archive.open, member), file), PurePosixPath(member).name


def _data_member(members: list[str], file: str) -> str:
    # macOS adds a hidden file beside each one that it packs.
    files = [name for name in members if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX)", name)]
    if len(files) > 1:
        data = [name for name in files if _DATA_FILE.fullmatch(name)]
        files = [n for n in data if not _DOCUMENTATION.search(PurePosixPath(n).name)] or files
    if len(files) != 1:
        raise DataError(
            f"{file} is an archive that does not hold exactly one data file: "
            f"{listing(files) or 'it is empty'}. Unpack it, and name the file to read."
        )
    return files[0]


def _content(open_stream: Callable[[], IO[bytes]], file: str) -> bytes:
    content = io.BytesIO()
    try:
        with open_stream() as stream:
            while content.tell() <= MOST_UNPACKED_BYTES and (part := stream.read(2**24)):
                content.write(part)
    except MemoryError:
        raise
    except Exception as error:  # Each library has errors of its own for damage and passwords.
        cause = "has a password" if "encrypted" in str(error) else f"is damaged ({error})"
        raise DataError(
            f"{file} cannot be unpacked: it {cause}. Unpack it with another program, or get a "
            "new copy."
        ) from None
    if content.tell() > MOST_UNPACKED_BYTES:
        raise DataError(
            f"{file} unpacks to more than {MOST_UNPACKED_BYTES / 2**30:g} GB. Unpack it yourself, "
            "and name the unpacked file."
        )
    if not content.tell():
        raise DataError(f"{file} holds an empty file. Export the data again.")
    return content.getvalue()
