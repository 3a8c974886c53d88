"""Output files: written whole or not at all, never over an input, and free of formulas."""

import io
import math
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from numbers import Integral, Real
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_sem.errors import DataError

PathName = str | PathLike[str]

TABLE_EXTENSIONS = (".csv", ".tsv", ".xlsx", ".parquet")
_DOCUMENT_EXTENSIONS = (".pdf", ".doc", ".docx", ".odt", ".rtf", ".txt", ".md", ".tex", ".png")
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")
_SIGNED_NUMBER = re.compile(r"-\d+(\.\d+)?([eE][+-]?\d+)?", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767


def check_output(path: PathName, inputs: Iterable[object] = ()) -> None:
    """Refuses a path that cannot or must not be written. Inputs that are not paths are ignored."""
    with _reported(path):
        target = _resolved(path)
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise DataError(f"{path} is a folder. Name a file to write in it.")
        if not target.parent.is_dir():
            raise DataError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
        for source in [inputs] if isinstance(inputs, str | PathLike) else inputs:
            if isinstance(source, str | PathLike) and _same_file(target, _resolved(source)):
                raise DataError(
                    f"Writing {path} would overwrite the input {source}. Choose another name."
                )
        if target.exists() and not target.is_file():
            raise DataError(f"{path} is not an ordinary file. Name a file to write.")
        if not os.access(target.parent, os.W_OK) or (
            target.exists() and not os.access(target, os.W_OK)
        ):
            raise DataError(f"Cannot write {path}: it is read-only. Choose another place.")


def check_table_output(path: PathName, inputs: Iterable[object] = ()) -> None:
    """`check_output`, and that `write_table` knows the format."""
    check_output(path, inputs)
    if Path(path).suffix.lower() not in TABLE_EXTENSIONS:
        raise DataError(
            f"Cannot tell which format to write {path} in. End its name in one of "
            f"{', '.join(TABLE_EXTENSIONS)}."
        )


def check_page_output(path: PathName, inputs: Iterable[object] = ()) -> None:
    """`check_output`, and that the name does not promise another format than HTML."""
    check_output(path, inputs)
    if Path(path).suffix.lower() in (*TABLE_EXTENSIONS, *_DOCUMENT_EXTENSIONS):
        raise DataError(
            f"The report is an HTML page, so it cannot be {path}. End its name in .html; a browser "
            "can print it as PDF, and Word can open it."
        )


@contextmanager
def atomic_output(path: PathName, inputs: Iterable[object] = ()) -> Iterator[Path]:
    """A temporary path, with the same extension, that replaces `path` if the block succeeds."""
    check_output(path, inputs)
    target = _resolved(path)
    temporary = target.with_name(f".pyomo-sem-{secrets.token_hex(8)}{Path(path).suffix[:20]}")
    with _reported(path):
        try:
            # Not mkstemp, whose files only their owner may read.
            temporary.touch(exist_ok=False)
            if target.exists():
                with suppress(OSError):  # Some file systems have no permissions.
                    shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def write_table(
    frame: pd.DataFrame, path: PathName, inputs: Iterable[object] = (), index: bool = True
) -> None:
    """Writes .csv, .tsv, .xlsx or .parquet, by the extension, at full precision."""
    check_table_output(path, inputs)
    extension = Path(path).suffix.lower()
    with atomic_output(path) as temporary:
        if extension == ".xlsx":
            temporary.write_bytes(_xlsx_bytes(frame, index))
        elif extension == ".parquet":
            _write_parquet(frame, temporary, index)
        else:
            text = _delimited_text(frame, index, "," if extension == ".csv" else "\t")
            # Excel takes a file for UTF-8 only if it has the byte-order mark.
            temporary.write_bytes(
                text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")
            )


def csv_text(frame: pd.DataFrame, index: bool = True) -> str:
    """What `write_table` puts in a CSV file."""
    return _delimited_text(frame, index, ",")


@contextmanager
def _reported(path: PathName) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot write {path}: {error.strerror or error}. Close it in other programs, "
            "or choose another place."
        ) from None


def _resolved(path: PathName) -> Path:
    return Path(os.path.realpath(Path(path).expanduser()))


def _same_file(first: Path, second: Path) -> bool:
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def _rows(frame: pd.DataFrame, index: bool) -> Iterator[tuple[object, ...]]:
    """The header, then the cases, in cells that are None, bool, int, float or str."""
    levels = range(frame.index.nlevels if index else 0)
    names = [*(frame.index.names[level] for level in levels), *frame.columns]
    yield tuple("" if name is None else str(name) for name in names)
    columns: list[pd.Index | pd.Series] = [frame.index.get_level_values(at) for at in levels]
    columns += [column for _, column in frame.items()]
    yield from zip(*(map(_plain_cell, column.tolist()) for column in columns), strict=True)


def _plain_cell(cell: object) -> object:
    if isinstance(cell, float):
        return None if math.isnan(cell) else float(cell)
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return None
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, Real):
        return int(cell) if isinstance(cell, Integral) else _plain_cell(float(cell))
    return str(cell)


def _delimited_text(frame: pd.DataFrame, index: bool, delimiter: str) -> str:
    def written(cell: object) -> str:
        if not isinstance(cell, str):
            return "" if cell is None else repr(cell)
        text = _defused(cell)
        # Every usual delimiter is quoted: a spreadsheet may split at another one than ours.
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

    return "".join(
        (delimiter.join(map(written, row)) or '""') + "\n" for row in _rows(frame, index)
    )


def _defused(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    is_risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS)
    return "'" + text if is_risky and not _SIGNED_NUMBER.fullmatch(text) else text


class _ExactFloat(float):
    """XlsxWriter formats numbers with 16 digits, one too few to get every float back."""

    def __format__(self, _: str) -> str:
        return float.__repr__(self).upper()


def _xlsx_bytes(frame: pd.DataFrame, index: bool) -> bytes:
    import xlsxwriter

    if len(frame) >= _SHEET_ROWS or frame.shape[1] + index * frame.index.nlevels > _SHEET_COLUMNS:
        raise DataError(
            f"A table of {len(frame)} rows and {frame.shape[1]} columns is too large for an "
            "Excel sheet. Write .csv or .parquet instead."
        )
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate(_rows(frame, index)):
            for column, cell in enumerate(cells):
                if isinstance(cell, bool):
                    sheet.write_boolean(row, column, cell)
                elif isinstance(cell, float) and math.isfinite(cell):
                    sheet.write_number(row, column, _ExactFloat(cell))
                elif isinstance(cell, int) and abs(cell) < 10**15:  # Excel rounds longer ids.
                    sheet.write_number(row, column, cell)
                elif isinstance(cell, str) and len(cell) > _CELL_CHARACTERS:
                    raise DataError(
                        f"The text {cell[:20]!r}… is too long for an Excel cell. Write .csv or "
                        ".parquet instead."
                    )
                elif isinstance(cell, str) and cell.startswith("<r>") and cell.endswith("</r>"):
                    # XlsxWriter would take such a text for its own markup and not escape it.
                    sheet.write_rich_string(row, column, cell[:1], cell[1:2], cell[2:])
                elif cell is not None and cell != "":
                    sheet.write_string(row, column, str(cell))
    return buffer.getvalue()


def _write_parquet(frame: pd.DataFrame, path: Path, index: bool) -> None:
    def of_one_type(values: pd.Index) -> pd.Index:
        kind = values.inferred_type if values.dtype == object else ""
        is_too_long = kind == "integer" and any(abs(cell) >= 2**63 for cell in values.dropna())
        as_text = kind.startswith("mixed") or is_too_long
        return values.map(str, na_action="ignore") if as_text else values

    table = frame.set_axis([str(name) for name in frame.columns], axis=1)
    if not table.columns.is_unique:
        raise DataError("Parquet cannot hold two columns of one name. Write .csv or .xlsx instead.")
    for name in table.columns[table.dtypes == np.dtype(object)]:
        table[name] = of_one_type(pd.Index(table[name], tupleize_cols=False)).array
    levels = [of_one_type(frame.index.get_level_values(at)) for at in range(frame.index.nlevels)]
    table.index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    table.to_parquet(path, index=index)
