"""`read_data`: a data file to a DataFrame, by the reader that its content calls for."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_sem.data.cells import MissingCodes, Notation, tidy
from pyomo_sem.data.delimited import read_delimited
from pyomo_sem.data.file_columns import attach_file_columns
from pyomo_sem.data.formats import DataFile, load_file
from pyomo_sem.data.frames import FileTable, convert_columns, recoded
from pyomo_sem.data.origin import Origin, remember_file
from pyomo_sem.data.read_options import ReadOptions, checked_names
from pyomo_sem.data.recoding import Recoding
from pyomo_sem.data.spellings import ids_as_written
from pyomo_sem.data.statistics_files import lost_missing_ranges, read_statistics_file
from pyomo_sem.data.summary_rows import without_summary_rows
from pyomo_sem.errors import DataError, did_you_mean

# The options that only some formats take.
_FORMATS_OF_OPTION = {
    "sheet": {"spreadsheet"},
    "encoding": {"text", "SPSS", "Stata", "SAS", "SAS transport"},
    "delimiter": {"text"},
    "header_row": {"text", "spreadsheet"},
    "names": {"text", "spreadsheet"},
}


def read_data(
    path: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    names: Sequence[str] | None = None,
    recode: Mapping[str, float | None] | None = None,
    na_values: Sequence[float | str] = (),
    id_column: str | None = None,
) -> pd.DataFrame:
    """Read a data file into the DataFrame that ``fit(path)`` would use.

    Titles above the column names and rows of statistics below the cases are left out. The
    options settle what a file leaves open, and most files need none.

    Parameters
    ----------
    path : str or path
        A text (CSV, TSV, .dat), Excel, .ods, SPSS, Stata, SAS or Parquet file. It may be packed
        with gzip or zip.
    sheet : str, optional
        The name of the workbook's sheet. Needed if several sheets hold numbers.
    encoding : str, optional
        The encoding of a text, SPSS, Stata or SAS file, such as ``"cp1251"``.
    delimiter : str, optional
        What separates the cells of a text file: one sign, ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark. The other mark then separates thousands.
    header_row : int, optional
        The row of the column names, counted from 1.
    names : list of str, optional
        A name for every column of a file that has none. With `header_row`, they replace the
        names in that row.
    recode : dict, optional
        Numbers for answers in words, such as ``{"Agree": 4}``, in every column. Letter case and
        spacing do not count. ``None`` makes an answer missing.
    na_values : list of float or str, optional
        Further codes for a missing value, in every column but `id_column`.
    id_column : str, optional
        The column that names the cases. It becomes the index, as it is written.

    Returns
    -------
    pandas.DataFrame
        One row for each case. A column that cannot safely be read as numbers stays text.
        Warnings about the file appear when the DataFrame is fitted.

    Raises
    ------
    DataError
        If the file cannot be read, or an option does not suit it.

    Examples
    --------
    >>> from pathlib import Path
    >>> import pyomo_sem as sem
    >>> _ = Path("answers.csv").write_text("007,Agree,12\\n008,Disagree,-99\\n")
    >>> data = sem.read_data(
    ...     "answers.csv",
    ...     names=["id", "calm", "hours"],
    ...     recode={"Disagree": 2, "Agree": 4},
    ...     na_values=[-99],
    ...     id_column="id",
    ... )
    >>> data["calm"].to_dict()
    {'007': 4, '008': 2}
    """
    if not isinstance(path, str | PathLike):
        raise DataError(f"read_data takes the path of a file, not a {type(path).__name__}.")
    codes = MissingCodes.of(na_values)
    options = ReadOptions(
        sheet,
        encoding,
        delimiter,
        decimal,
        header_row,
        checked_names(names),
        Recoding.of(recode),
        codes,
        id_column,
    )
    source = Path(path).expanduser()
    try:
        table = _read(load_file(source), options)
    except MemoryError:
        raise DataError(
            f"The computer ran out of memory while reading {source.name}. Save a copy with only "
            "the columns that the model uses, or use a computer with more memory."
        ) from None
    frame, origin = table.frame, replace(table.origin, options=options.as_python())
    ids = None if id_column is None else _ids(table, tidy(id_column))
    # Missing codes come last: they must not touch IDs, nor hide the terms of a total.
    if codes.texts or origin.notation.declared:
        frame = convert_columns(frame, origin.notation, codes)
    if ids is not None:
        frame = frame.assign(**{str(ids.name): ids.array}).set_axis(ids)
        if ids.hasnans or not ids.is_unique:
            fault = "missing" if ids.hasnans else "repeated"
            doubt = (
                f"'{ids.name}' has {fault} values, so it cannot tell all cases apart. "
                "Check the IDs."
            )
            origin = replace(origin, warnings=(*origin.warnings, doubt))
    origin.attach(frame)
    attach_file_columns(frame, table.value_labels, table.spelling)
    remember_file(frame, source)
    return frame


def _ids(table: FileTable, name: str) -> pd.Index:
    if list(table.frame.columns).count(name) != 1:
        hint = did_you_mean(name, map(str, table.frame.columns))
        raise DataError(
            f"id_column (--id) needs exactly one column '{name}' in {table.origin.file}.{hint}"
        )
    written = None if table.has_types else table.spelling(name)
    return ids_as_written(table.frame[name], written).rename(name)


def refuse_idle_options(file: DataFile, options: ReadOptions) -> None:
    for option, formats in _FORMATS_OF_OPTION.items():
        if getattr(options, option) is not None and file.format not in formats:
            raise DataError(
                f"{option} (--{option.replace('_', '-')}) does not apply to {file.format} files "
                f"such as {file.name}. Leave it out."
            )


def _read(file: DataFile, options: ReadOptions) -> FileTable:
    refuse_idle_options(file, options)
    if file.format == "text":
        return read_delimited(file.content, file.name, options)
    if file.format == "spreadsheet":
        from pyomo_sem.data.workbooks import read_workbook

        return read_workbook(file.content, file.name, options)
    stored, labels = _read_typed(file, options.encoding)
    notation = Notation(options.decimal or ".", declared=options.decimal is not None)
    frame, doubts = recoded(stored, list(stored.columns), options)
    frame, summaries = without_summary_rows(frame, notation, file.name)
    warnings = lost_missing_ranges(file) + doubts + summaries
    texts = {name: column for name, column in frame.items() if column.dtype.kind == "O"}
    origin = Origin(file.name, notation, warnings=warnings)
    return FileTable(frame, origin, texts.get, labels, has_types=True)


def _read_typed(
    file: DataFile, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """The frame and its value labels."""
    try:
        if file.format == "Parquet":
            return pd.read_parquet(file.path or io.BytesIO(file.content)), {}
        return read_statistics_file(file, encoding)
    except MemoryError:
        raise
    except Exception as error:  # On a damaged file these libraries raise errors of many types.
        takes_encoding = file.format in _FORMATS_OF_OPTION["encoding"]
        remedy = ", or name its encoding with encoding= (--encoding)" if takes_encoding else ""
        raise DataError(
            f"{file.name} is damaged or is not in {file.format} format ({error}). Save it "
            f"again{remedy}."
        ) from None
