"""The bytes of a text file, in whatever encoding, to UTF-8."""

import codecs
import re

from pyomo_sem.errors import DataError

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def to_utf8(raw: bytes, file: str, encoding: str | None) -> tuple[bytes, bool]:
    """UTF-8 with plain line ends, and whether a code page had to be assumed."""
    guessed = False
    encoding = encoding or _wide_encoding(raw)
    if encoding:
        try:
            raw = raw.decode(encoding).encode()
        except UnicodeError as error:
            raise DataError(
                f"{file} is not valid {encoding} text ({error}). Name its encoding with "
                "encoding= (--encoding), or save it as UTF-8."
            ) from None
    elif not raw.isascii():
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", raw[:4096])) > len(raw[:4096]) / 50:
            raise DataError(
                f"{file} is not a text table, nor an Excel, SPSS, Stata, SAS or Parquet file. "
                "Unpack it if it is an archive, or export the data as CSV."
            )
        try:
            raw.decode()
        except UnicodeDecodeError:
            # Digits are the same in every code page, so a wrong guess can only garble names.
            raw, guessed = (
                raw.decode(errors="surrogateescape").translate(_STRAY_BYTES).encode(),
                True,
            )
    raw = raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in raw:
        if re.search(rb"\r[^\r\n]", raw):
            raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        else:
            raw = raw.replace(b"\r", b"")
    return (raw.replace(b"\0", b"") if b"\0" in raw else raw), guessed


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:400]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
