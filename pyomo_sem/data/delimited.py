"""CSV, TSV and TXT files. pandas parses the cases; this decides how, and checks their shape."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import pandas as pd

from pyomo_sem.data.cells import Notation, is_number, is_padded, proven_marks
from pyomo_sem.data.layout import (
    HEAD_ROWS,
    build_frame,
    find_header,
    find_layout,
    has_number,
    is_blank,
)
from pyomo_sem.data.origin import Origin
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
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# The parser's fast route; `to_numbers` knows the other spellings.
_COMMON_MISSING = ["", ".", "NA", "N/A", "n/a", "NaN", "nan", "#N/A", "#NULL!"]
_NO_DECIMAL_MARK = "\x01"
# Before 3.1, pandas stops after 17 digits, leading zeros included, unless it is told otherwise.
_EVERY_DIGIT: dict[str, Any] = (
    {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0.")) else {}
)


def read_delimited(
    raw: bytes,
    file: str,
    *,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header_row: int | None,
    id_column: str | None,
) -> pd.DataFrame:
    text, guessed_encoding = _to_utf8(raw, file, encoding)
    if delimiter is not None:
        delimiter = _checked_delimiter(delimiter)
    if declaration := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', text):  # Excel's first line
        delimiter = delimiter or declaration[1].decode()
        text = text[declaration.end() - 1 :]
    head_rows = HEAD_ROWS + (header_row or 0)
    with _long_cells_allowed():
        delimiter = delimiter or _find_delimiter(text, header_row)
        if delimiter == " ":
            text, delimiter = _spaces_to_tabs(text), "\t"
        stream = io.BytesIO(text)
        records = [(row, stream.tell()) for row in islice(_rows(stream, delimiter), head_rows)]
        head = [row for row, _ in records]
        layout = find_layout(head, header_row, file)
        names, cases = head[layout.header], head[layout.first_case :]
        notation = _notation(cases, delimiter, decimal)
        body = text[records[layout.first_case - 1][1] :]
        table, warnings = _parse_cases(
            body, names, cases, delimiter, notation, layout.first_case + 1, file
        )
    named = len(names)
    if table.shape[1] > named and table.iloc[:, named:].notna().any(axis=None):
        warnings += _check_row_names(table, names, body, file)
        names = ["", *names]
    origin = Origin(
        file,
        notation,
        layout.header + 1,
        guessed_encoding=guessed_encoding,
        warnings=layout.warnings + warnings,
    )
    return build_frame(table, names, origin, id_column)


def _to_utf8(raw: bytes, file: str, encoding: str | None) -> tuple[bytes, bool]:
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
                f"{file} is not a text table, nor an Excel, SPSS, Stata or Parquet file. "
                "Unpack it if it is compressed, or export the data as CSV."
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


def _checked_delimiter(delimiter: str) -> str:
    mark = _DELIMITER_NAMES.get(str(delimiter).lower(), str(delimiter))
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0.' or mark.isalnum():
        raise DataError(
            f"delimiter (--delimiter) must be one sign such as ',' or ';', or 'tab' or 'space', "
            f"not {delimiter!r}."
        )
    return mark


@contextmanager
def _long_cells_allowed() -> Iterator[None]:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _rows(stream: io.BytesIO, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(map(bytes.decode, stream), delimiter=delimiter, skipinitialspace=True)


def _spaces_to_tabs(text: bytes) -> bytes:
    cell = re.compile(rb'"(?:[^"]|"")*"|\S+')
    return b"\n".join(b"\t".join(cell.findall(line)) for line in text.split(b"\n"))


def _find_delimiter(text: bytes, header_row: int | None) -> str:
    """The sign that makes a header as wide as the cases, and numbers of the most cells."""
    skipped = (header_row or 1) - 1
    top = b"".join(islice(io.BytesIO(text), skipped, skipped + HEAD_ROWS // 2))

    def merit(delimiter: str) -> tuple[bool, bool, float] | None:
        if delimiter.encode() not in top:
            return None
        source = (_spaces_to_tabs(top), "\t") if delimiter == " " else (top, delimiter)
        rows = [row for row in _rows(io.BytesIO(source[0]), source[1]) if not is_blank(row)]
        if not rows:
            return None
        header = 0 if header_row else find_header(rows)
        names, cases = rows[header], rows[header + 1 :] or rows[header:]
        width = Counter(map(len, cases)).most_common(1)[0][0]
        if min(len(names), width) < 2:
            return None
        cells = [cell for row in cases[:20] for cell in row if cell]
        share = sum(map(is_number, cells)) / len(cells)
        return not has_number(names) and share > 0, width - len(names) in (0, 1), share

    merits = {sign: found for sign in "\t;,| " if (found := merit(sign))}
    # A file of one column has no delimiter, and its commas are part of its numbers.
    return max(merits, key=merits.__getitem__, default=";" if b"," in top else ",")


def _notation(cases: list[list[str]], delimiter: str, decimal: str | None) -> Notation:
    if decimal:
        return Notation(decimal, declared=True)
    marks = proven_marks({cell for row in cases for cell in row if "." in cell or "," in cell})
    if delimiter == ",":
        return Notation("," if marks == {","} else ".")
    return Notation(marks.pop() if len(marks) == 1 else None, by_column=True)


def _parse_cases(
    body: bytes,
    names: list[str],
    cases: list[list[str]],
    delimiter: str,
    notation: Notation,
    first_row: int,
    file: str,
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The rows that are not blank, indexed by their number in the file, and warnings."""
    lengths = Counter(len(row) for row in cases if not is_blank(row))
    named = max(at for at, name in enumerate(names, 1) if name.strip())
    width = max(lengths, key=lambda length: (length == len(names), lengths[length]), default=named)
    if not lengths and not body.strip(b" \n" + delimiter.encode()):
        return pd.DataFrame(columns=range(named), dtype=float), ()
    width = width if width >= named else len(names)

    # As text for now, since the column may be the ID.
    padded = {at for row in cases for at, cell in enumerate(row[:width]) if is_padded(cell)}

    def parse(columns: int) -> pd.DataFrame:
        table = pd.read_csv(
            io.BytesIO(body),
            sep=delimiter,
            header=None,
            names=range(columns),
            index_col=False,
            dtype=dict.fromkeys(padded, object),
            # With an unknown mark, or one that is the delimiter too, fractions stay text for now.
            decimal=mark if (mark := notation.decimal) and mark != delimiter else _NO_DECIMAL_MARK,
            skipinitialspace=b" " in body,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=_COMMON_MISSING,
            low_memory=False,
            **_EVERY_DIGIT,
        )
        return table.set_axis(pd.RangeIndex(first_row, first_row + len(table)))

    if all(len(row) == width for row in cases):
        try:
            table = parse(width)
        except pd.errors.ParserError:
            pass
        else:
            if _is_plain_rectangle(table, body, delimiter):
                return table, ()
    blank, widest, warnings = _check_rows(body, delimiter, width, first_row, file)
    try:
        return parse(widest).drop(index=blank, errors="ignore").iloc[:, :width], warnings
    except pd.errors.ParserError as error:
        opened = re.search(r"string starting at row (\d+)", str(error))
        if opened:
            raise DataError(_unclosed_quote(first_row + int(opened[1]), file)) from None
        raise DataError(f"{file} cannot be read as a table ({error}). Export it again.") from None


def _is_plain_rectangle(table: pd.DataFrame, body: bytes, delimiter: str) -> bool:
    """Whether every line is one full row. pandas refuses long rows, but pads short ones."""
    if b'"' in body and body.count(b"\n") + (not body.endswith(b"\n")) != len(table):
        return False
    open_ended = table.iloc[:, -1].isna()
    if not open_ended.any():
        return True
    if table[open_ended].isna().all(axis=1).any():
        return False
    texts = (column.astype(str) for _, column in table.items() if column.dtype.kind == "O")
    quoted = sum(int(column.str.count(re.escape(delimiter)).sum()) for column in texts)
    return body.count(delimiter.encode()) - quoted == len(table) * (table.shape[1] - 1)


def _check_rows(
    body: bytes, delimiter: str, width: int, first_row: int, file: str
) -> tuple[list[int], int, tuple[str, ...]]:
    """Refuses ragged rows. Gives the blank rows, the length of the longest row, and warnings."""
    blank, widest, warnings = [], width, []
    for number, row in enumerate(_rows(io.BytesIO(body), delimiter), first_row):
        joined = "".join(row)
        if not joined.strip():
            blank.append(number)
            widest = max(widest, len(row))
        elif len(row) != width:
            if "\n" in row[-1] and len(row) < width:
                raise DataError(_unclosed_quote(number, file))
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


def _unclosed_quote(row: int, file: str) -> str:
    return f"Row {row} of {file} opens a quotation mark that is not closed. Close or delete it."


def _check_row_names(
    table: pd.DataFrame, names: list[str], body: bytes, file: str
) -> tuple[str, ...]:
    """For a header that is too short: it must be R's, which has no name above the row names."""
    first = table[0]
    if table.shape[1] == len(names) + 1 and first.notna().all() and first.is_unique:
        if body.lstrip().startswith(b'"') and first.dtype.kind != "O":
            return ()
        if first.dtype.kind == "O" or (first % 1 == 0).all():
            return (
                f"The header of {file} is one name short, so its first column was read as row "
                f"names, as R writes them, and '{names[0]}' is its second column. If that is "
                "wrong, add the missing name to the header.",
            )
    raise DataError(
        f"The rows of {file} have {table.shape[1]} cells but its header has {len(names)}, so "
        "values cannot be matched to columns. Name every column, and put numbers with a decimal "
        "comma in quotes; or give header_row= (--header-row) or delimiter= (--delimiter)."
    )
