"""The cases of a text file. pandas parses them; this checks that every row is whole."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyomo_sem.data.header import is_blank
from pyomo_sem.data.matrices import is_triangle, matrix_error
from pyomo_sem.errors import DataError

# The parser's fast route; `to_numbers` knows the other spellings.
_COMMON_MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "#N/A", "#NULL!"]
_NO_DECIMAL_MARK = "\x01"
# Before 3.1, pandas stops after 17 digits, leading zeros included, unless it is told otherwise.
_EVERY_DIGIT: dict[str, Any] = (
    {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}
)


@contextmanager
def long_cells_allowed() -> Iterator[None]:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def split_rows(stream: io.BytesIO, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(map(bytes.decode, stream), delimiter=delimiter, skipinitialspace=True)


@dataclass(frozen=True)
class CaseText:
    """The part of a file's text that holds its cases."""

    text: bytes
    # The first case's offset in `text`, and its row, from 1.
    start: int
    first_row: int
    delimiter: str
    # The decimal mark for pandas. Without one, fractions stay text for now.
    mark: str | None
    file: str

    def stream(self) -> io.BytesIO:
        stream = io.BytesIO(self.text)
        stream.seek(self.start)
        return stream

    def has(self, part: bytes) -> bool:
        return self.text.find(part, self.start) >= 0

    def count(self, part: bytes) -> int:
        return self.text.count(part, self.start)

    def parse(self, width: int, **options: Any) -> pd.DataFrame:
        """Columns 0, 1, …, indexed by the row in the file."""
        table = pd.read_csv(
            self.stream(),
            sep=self.delimiter,
            header=None,
            names=range(width),
            index_col=False,
            decimal=self.mark if self.mark and self.mark != self.delimiter else _NO_DECIMAL_MARK,
            skipinitialspace=self.has(b" "),
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=_COMMON_MISSING,
            low_memory=False,
            **_EVERY_DIGIT | options,
        )
        return table.set_axis(pd.RangeIndex(self.first_row, self.first_row + len(table)))

    def as_text(self, columns: list[int], rows: pd.Index) -> pd.DataFrame:
        if not columns or rows.empty:
            return pd.DataFrame(index=rows, columns=columns, dtype=object)
        return self.parse(max(columns) + 1, usecols=columns, dtype=str).reindex(rows)

    def spelling_of(self, table: pd.DataFrame) -> Callable[[int], pd.Series | None]:
        """Gives a column's cells as written, or None if `table` has them so."""
        kinds, rows = [dtype.kind for dtype in table.dtypes], table.index

        def spelling(at: int) -> pd.Series | None:
            # Parsing again is slow, and a whole number is as written unless it starts with 0 or +.
            before = re.escape(self.delimiter.encode() if at else b"\n")
            padded = re.compile(before + rb'[" -]*[+0][0-9]')
            if kinds[at] == "b" or (
                kinds[at] in "iu"
                and not re.compile(rb'[" -]*[+0][0-9]').match(self.text, self.start)
                and not padded.search(self.text, self.start)
            ):
                return None
            return self.as_text([at], rows)[at]

        return spelling


def parse_cases(
    source: CaseText, names: list[str], head: list[list[str]]
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The rows that are not blank, and warnings. `head` holds the first of them."""
    lengths = Counter(len(row) for row in head if not is_blank(row))
    named = max(at for at, name in enumerate(names, 1) if name)
    width = max(lengths, key=lambda length: (length == len(names), lengths[length]), default=named)
    if not lengths and not source.text[source.start :].strip(b" \n" + source.delimiter.encode()):
        return pd.DataFrame(columns=range(named), dtype=float), ()
    width = width if width >= named else len(names)
    if all(len(row) == width for row in head):
        try:
            table = source.parse(width)
        except pd.errors.ParserError:
            pass
        else:
            if _is_plain_rectangle(table, source):
                return table, ()
    if is_triangle(head):
        raise matrix_error(source.file)
    blank, widest, warnings = _check_rows(source, width)
    try:
        return source.parse(widest).drop(index=blank, errors="ignore").iloc[:, :width], warnings
    except pd.errors.ParserError as error:
        if opened := re.search(r"string starting at row (\d+)", str(error)):
            raise _unclosed_quote(source.first_row + int(opened[1]), source.file) from None
        if "out of memory" in str(error):
            raise MemoryError from None
        raise DataError(
            f"{source.file} cannot be read as a table ({error}). Export it again."
        ) from None


def _is_plain_rectangle(table: pd.DataFrame, source: CaseText) -> bool:
    """Whether every line is one full row. pandas refuses long rows, but pads short ones."""
    if source.has(b'"') and source.count(b"\n") + (not source.text.endswith(b"\n")) != len(table):
        return False
    open_ended = table.iloc[:, -1].isna()
    if not open_ended.any():
        return True
    if table[open_ended].isna().all(axis=1).any():
        return False
    texts = (column.astype(str) for _, column in table.items() if column.dtype.kind == "O")
    quoted = sum(int(column.str.count(re.escape(source.delimiter)).sum()) for column in texts)
    return source.count(source.delimiter.encode()) - quoted == len(table) * (table.shape[1] - 1)


def _check_rows(source: CaseText, width: int) -> tuple[list[int], int, tuple[str, ...]]:
    """Refuses ragged rows. Gives the blank rows, the length of the longest row, and warnings."""
    delimiter, file = source.delimiter, source.file
    blank, widest, warnings = [], width, []
    for number, row in enumerate(split_rows(source.stream(), delimiter), source.first_row):
        joined = "".join(row)
        if not joined.strip():
            blank.append(number)
            widest = max(widest, len(row))
        elif len(row) != width:
            if "\n" in row[-1] and len(row) < width:
                raise _unclosed_quote(number, file)
            cells = "1 cell" if len(row) == 1 else f"{len(row)} cells"
            raise DataError(
                f"Row {number} of {file} has {cells} where {width} are expected, so its "
                f"values cannot be matched to columns: {delimiter.join(row)[:60]!r}. Correct or "
                f"delete the row (text that holds {delimiter!r} needs quotes). If the file is "
                "laid out otherwise, give delimiter= (--delimiter) or header_row= (--header-row)."
            )
        elif "\n" in joined and joined.count(delimiter) == joined.count("\n") * (width - 1):
            warnings.append(
                f"Row {number} of {file} has a quoted text that seems to hold further rows of "
                "the table, which were not read as cases. Check its quotation marks."
            )
    return blank, widest, tuple(warnings[:3])


def _unclosed_quote(row: int, file: str) -> DataError:
    return DataError(
        f"Row {row} of {file} opens a quotation mark that is not closed. Close or delete it."
    )
