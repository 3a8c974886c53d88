"""SPSS and Stata files, read with pyreadstat."""

import codecs
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# By display format: the milliseconds in one unit, and the day of 0 (None for a duration).
# pyreadstat converts only some of these, and cuts a duration down to a time of day.
_TIME_SCALES = {
    r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": (1000, "1582-10-14"),
    r"[DM]?TIME[\d.]*": (1000, None),
    r"%-?t?d.*": (86_400_000, "1960-01-01"),
    r"%-?t[cC].*": (1, "1960-01-01"),
}
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh"}


def read_spss_or_stata(
    path: Path, kind: str, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """The codes, with NaN for user-missing values and .a to .z, and each column's value labels."""
    import pyreadstat

    read = pyreadstat.read_sav if kind == "SPSS" else pyreadstat.read_dta
    frame, meta = read(
        str(path),
        encoding=_iconv_name(encoding) if encoding else None,
        apply_value_formats=False,
        user_missing=False,
        disable_datetime_conversion=True,
    )
    for name, stored_as in meta.readstat_variable_types.items():
        if stored_as == "string":
            continue
        if frame[name].dtype == object:  # Stata's integers, if one of them is missing
            frame[name] = frame[name].astype(float)
        for pattern, scale in _TIME_SCALES.items():
            if re.fullmatch(pattern, meta.original_variable_types[name] or ""):
                frame[name] = _as_times(frame[name], *scale)
    return frame, meta.variable_value_labels


def _iconv_name(encoding: str) -> str:
    """pyreadstat passes the name to iconv, which lacks Python's spellings such as latin-1."""
    name = codecs.lookup(encoding).name.replace("_", "-")
    return _ICONV_NAMES.get(name, name)


def _as_times(column: pd.Series, unit: int, zero: str | None) -> np.ndarray:
    most = 1e18 / unit  # An impossible date must not overflow: the model may well not use it.
    elapsed = (column.astype(float).clip(-most, most) * unit).round().to_numpy().astype("m8[ms]")
    return elapsed if zero is None else np.datetime64(zero) + elapsed
