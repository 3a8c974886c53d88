"""SPSS, Stata and SAS files, read with pyreadstat."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.data.formats import DataFile

_SECOND, _DAY = 1000, 86_400_000
# By display format: the milliseconds in one unit, and the day of 0 (None for a duration).
# pyreadstat converts only some of these, and cuts a duration down to a time of day.
_SPSS_TIMES = {
    r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": (_SECOND, "1582-10-14"),
    r"[DM]?TIME[\d.]*": (_SECOND, None),
}
_STATA_TIMES = {r"%-?t?d.*": (_DAY, "1960-01-01"), r"%-?t[cC].*": (1, "1960-01-01")}
_SAS_TIMES = {
    r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(IS|[BE])8601D[NTZ])[\d.]*": (_SECOND, "1960-01-01"),
    r"(TIME|TIMEAMPM|TOD|HHMM|MMSS|(IS|[BE])8601TM)[\d.]*": (_SECOND, None),
    r"(DATE|NLDATE|JULIAN|MONYY|YYMON|(WEEK|WORD)DAT[EX]|(IS|[BE])8601DA"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?)[\d.]*": (_DAY, "1960-01-01"),
}
_READERS: dict[str, tuple[str, Any]] = {
    "SPSS": ("read_sav", _SPSS_TIMES),
    "SPSS portable": ("read_por", _SPSS_TIMES),
    "Stata": ("read_dta", _STATA_TIMES),
    "SAS": ("read_sas7bdat", _SAS_TIMES),
    "SAS transport": ("read_xport", _SAS_TIMES),
}
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh"}
# For "90 THRU HI", PSPP writes the largest float, in base 30, where the 90 belongs.
_RANGE_WITHOUT_START = re.compile(rb"/A[0-9A-T.]+\+6[0-9A-T]/")


def read_statistics_file(
    file: DataFile, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """The codes, with NaN for user-missing values and .a to .z, and each column's value labels."""
    import pyreadstat

    reader, time_scales = _READERS[file.format]
    options = {"encoding": _iconv_name(encoding)} if encoding else {}
    with _on_disk(file) as path:
        read = getattr(pyreadstat, reader)
        frame, meta = read(str(path), disable_datetime_conversion=True, **options)
    for name, stored_as in meta.readstat_variable_types.items():
        if stored_as == "string":
            continue
        if frame[name].dtype == object:  # Stata's integers, if one of them is missing
            frame[name] = frame[name].astype(float)
        for pattern, scale in time_scales.items():
            if re.fullmatch(pattern, meta.original_variable_types[name] or ""):
                frame[name] = _as_times(frame[name], *scale)
    return frame, meta.variable_value_labels


def lost_missing_ranges(file: DataFile) -> tuple[str, ...]:
    """A warning for a portable file that declares missing values but does not say which."""
    if file.format != "SPSS portable":
        return ()
    if not _RANGE_WITHOUT_START.search(file.content.translate(None, b"\r\n")):
        return ()
    return (
        f"{file.name} declares a range of missing values up to HI, but not where it starts, so "
        "such values were read as numbers. Save the data as .sav, or give na_values (--na-values).",
    )


@contextmanager
def _on_disk(file: DataFile) -> Iterator[Path]:
    """Older versions of pyreadstat take only paths."""
    if file.path is not None:
        yield file.path
        return
    with TemporaryDirectory() as folder:
        path = Path(folder, "unpacked")
        path.write_bytes(file.content)
        yield path


def _iconv_name(encoding: str) -> str:
    """pyreadstat passes the name to iconv, which lacks Python's spellings such as latin-1."""
    name = codecs.lookup(encoding).name.replace("_", "-")
    return _ICONV_NAMES.get(name, name)


def _as_times(column: pd.Series, unit: int, zero: str | None) -> np.ndarray:
    most = 1e18 / unit  # An impossible date must not overflow: the model may well not use it.
    elapsed = (column.astype(float).clip(-most, most) * unit).round().to_numpy().astype("m8[ms]")
    return elapsed if zero is None else np.datetime64(zero) + elapsed
