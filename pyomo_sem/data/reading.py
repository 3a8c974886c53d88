"""`read_data`: a data file to a DataFrame, by the reader that its content calls for."""

import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_sem.data.cells import MissingCodes, Notation, tidy
from pyomo_sem.data.delimited import read_delimited
from pyomo_sem.data.layout import case_labels, convert_columns
from pyomo_sem.data.origin import Origin, remember_file
from pyomo_sem.data.spss_stata import read_spss_or_stata
from pyomo_sem.data.value_labels import attach_labels
from pyomo_sem.errors import DataError, did_you_mean

# Content comes before the name, since exports often carry the wrong extension.
_SIGNATURES = {
    b"PK\x03\x04": "spreadsheet",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"<stata_dta>": "Stata",
    b"PAR1\x15": "Parquet",
}
_EXTENSIONS = {
    ".xlsx": "spreadsheet",
    ".xlsm": "spreadsheet",
    ".ods": "spreadsheet",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".dta": "Stata",
    ".parquet": "Parquet",
}
# These would pass for text. pyreadstat reads .por, but overlooks missing ranges that end in HI.
_NOT_READ = {
    rb"(?s).{400,480}SPSSPORT": ("an SPSS portable file", ".sav"),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": ("a SAS file", "CSV, .sav or .dta"),
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b": ("HTML or XML", ".xlsx or CSV"),
}
_OPTIONS = {
    "text": {"encoding", "delimiter", "decimal", "header_row"},
    "spreadsheet": {"sheet", "decimal", "header_row"},
    "SPSS": {"encoding", "decimal"},
    "Stata": {"encoding", "decimal"},
    "Parquet": {"decimal"},
}


def read_data(
    path: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    na_values: Sequence[float | str] = (),
    id_column: str | None = None,
) -> pd.DataFrame:
    """Read a data file into a DataFrame, as `Model.fit` does when you give it a path.

    Most files need no options.

    Parameters
    ----------
    path : str or path
        A CSV, Excel, SPSS, Stata or Parquet file.
    sheet : str, optional
        The name of the sheet to read. By default the only visible sheet with numbers in it.
    encoding : str, optional
        The file's text encoding, such as "utf-8".
    delimiter : str, optional
        The character between the columns of a text file, such as ";".
    decimal : {".", ","}, optional
        The decimal mark.
    header_row : int, optional
        The row that has the column names, counted from 1.
    na_values : list, optional
        Further codes that mean a missing value, such as -99.
    id_column : str, optional
        The column that names the cases. It becomes the index, with its values as written.

    Returns
    -------
    DataFrame
        A column that cannot safely be read as numbers is left as text.
    """
    if not isinstance(path, str | PathLike):
        raise DataError(f"read_data takes the path of a file, not a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal (--decimal) must be '.' or ',', not {decimal!r}.")
    if header_row is not None and not (isinstance(header_row, Integral) and 0 < header_row < 2**31):
        raise DataError(
            "header_row (--header-row) is the row of the column names, counted from 1; "
            f"{header_row!r} is not such a row."
        )
    if encoding is not None:
        _check_encoding(encoding)
    codes = MissingCodes.of(na_values)
    source = Path(path).expanduser()
    name = None if id_column is None else tidy(id_column)
    frame = _read(source, sheet, encoding, delimiter, decimal, header_row, name)
    given = {
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "header_row": header_row and int(header_row),
        "na_values": sorted(codes.texts) or None,
        "id_column": id_column,
    }
    options = ", ".join(f"{key}={value!r}" for key, value in given.items() if value is not None)
    origin = replace(Origin.of(frame), options=options)
    ids = None if name is None else _ids(frame, name, origin.file)
    # Missing codes come last: they must not touch IDs, nor hide the terms of a total.
    if codes.texts or origin.notation.declared:
        frame = convert_columns(frame, origin.notation, codes)
    if ids is not None:
        frame = frame.assign(**{str(ids.name): ids.array}).set_axis(ids)
        if ids.hasnans or not ids.is_unique:
            fault = "missing" if ids.hasnans else "repeated"
            doubt = (
                f"'{name}' has {fault} values, so it cannot tell all cases apart. Check the IDs."
            )
            origin = replace(origin, warnings=(*origin.warnings, doubt))
    remember_file(origin.attach(frame), source)
    return frame


def _ids(frame: pd.DataFrame, name: str, file: str) -> pd.Index:
    if list(frame.columns).count(name) != 1:
        hint = did_you_mean(name, map(str, frame.columns))
        raise DataError(f"id_column (--id) needs exactly one column '{name}' in {file}.{hint}")
    return case_labels(frame[name]).rename(name)


def _read(
    source: Path,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header_row: int | None,
    id_column: str | None,
) -> pd.DataFrame:
    raw, file = _read_bytes(source), source.name
    kind = _format_of(raw, source)
    given = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "header_row": header_row}
    for option, value in given.items():
        if value is not None and option not in _OPTIONS[kind]:
            raise DataError(
                f"{option} (--{option.replace('_', '-')}) does not apply to {kind} files such "
                f"as {file}. Leave it out."
            )
    if kind == "text":
        return read_delimited(
            raw,
            file,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            header_row=header_row,
            id_column=id_column,
        )
    if kind == "spreadsheet":
        from pyomo_sem.data.workbooks import read_workbook

        return read_workbook(
            raw, file, sheet=sheet, decimal=decimal, header_row=header_row, id_column=id_column
        )
    notation = Notation(decimal or ".", declared=decimal is not None)
    frame, labels = _read_typed(source, kind, encoding)
    attach_labels(frame, labels)
    return Origin(file, notation).attach(frame)


def _check_encoding(encoding: str) -> None:
    try:
        "".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise DataError(
            f"{encoding!r} is not a known encoding. Give encoding= (--encoding) a name such as "
            "utf-8, utf-16 or cp1252."
        ) from None


def _format_of(raw: bytes, path: Path) -> str:
    for signature, kind in _SIGNATURES.items():
        if raw.startswith(signature):
            return kind
    for start, (kind, others) in _NOT_READ.items():
        if re.match(start, raw):
            raise DataError(
                f"{path.name} is {kind}, which pyomo-sem does not read. Open it and save the "
                f"data as {others}."
            )
    return _EXTENSIONS.get(path.suffix.lower(), "text")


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


def _read_typed(
    path: Path, kind: str, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """The frame and its value labels."""
    try:
        if kind == "Parquet":
            return pd.read_parquet(path), {}
        return read_spss_or_stata(path, kind, encoding)
    except Exception as error:  # On a damaged file these libraries raise errors of many types.
        remedy = "" if kind == "Parquet" else ", or name its encoding with encoding= (--encoding)"
        raise DataError(
            f"{path.name} is damaged or is not in {kind} format ({error}). Save it again{remedy}."
        ) from None
