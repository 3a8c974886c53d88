"""CSV, TSV and TXT files: their delimiter, their header and their decimal mark."""

import io
import re
from collections import Counter
from dataclasses import replace
from itertools import islice, zip_longest

import numpy as np
import pandas as pd

from pyomo_sem.data.cells import Notation, are_hundreds, is_number
from pyomo_sem.data.decimal_marks import proven_marks, table_mark
from pyomo_sem.data.delimited_cases import CaseText, long_cells_allowed, parse_cases, split_rows
from pyomo_sem.data.encodings import to_utf8
from pyomo_sem.data.frames import FileTable, build_table, check_name_count
from pyomo_sem.data.header import HEAD_ROWS, find_header_row, has_number, is_blank, read_header
from pyomo_sem.data.origin import Origin
from pyomo_sem.data.read_options import ReadOptions
from pyomo_sem.data.spellings import is_numbering
from pyomo_sem.errors import DataError

# Of fractions with three decimals, one in a thousand is a whole number by chance.
_SHARE_OF_HUNDREDS = 0.005


def read_delimited(raw: bytes, file: str, options: ReadOptions) -> FileTable:
    text, guessed_encoding = to_utf8(raw, file, options.encoding)
    delimiter = options.delimiter_sign
    if declaration := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', text):  # Excel's first line
        delimiter = delimiter or declaration[1].decode()
        text = text[declaration.end() - 1 :]
    with long_cells_allowed():
        delimiter = delimiter or _find_delimiter(text, options)
        is_mplus = delimiter == " " and options.names is not None
        if delimiter == " ":
            text, delimiter = spaces_to_tabs(text), "\t"
        stream = io.BytesIO(text)
        rows = islice(split_rows(stream, delimiter), HEAD_ROWS + (options.header_row or 0))
        records = [(row, stream.tell()) for row in rows]
        header = read_header([row for row, _ in records], options.header_row, options.names, file)
        cases = [row for row, _ in records[header.first_case :]]
        columns = [set(column) for column in zip_longest(*cases, fillvalue="")]
        shown = [proven_marks(column) for column in columns]
        marks = {mark for own in shown for mark in own}
        notation = _notation(columns, marks, delimiter == "," or is_mplus, options.decimal)
        source = CaseText(
            text,
            start=records[header.first_case - 1][1] if header.first_case else 0,
            first_row=header.first_case + 1,
            delimiter=delimiter,
            mark=notation.decimal or (marks.pop() if len(marks) == 1 else None),
            file=file,
        )
        names = header.names
        if options.names:
            check_name_count(names, cases, file)
        table, warnings = parse_cases(source, names, cases)
    doubtful = [
        at
        for at, cells in enumerate(columns[: table.shape[1]])
        if table[at].dtype.kind == "f"
        and (is_numbering(cells) or not (shown[at] or _is_settled(table[at], source, notation)))
    ]
    for at, column in source.as_text(doubtful, table.index).items():
        table[at] = column
    if table.shape[1] > len(names) and table.iloc[:, len(names) :].notna().any(axis=None):
        warnings += _check_row_names(table, names, source)
        names = ["", *names]
    origin = Origin(file, notation, header.row + 1, warnings=header.warnings + warnings)
    origin = replace(origin, guessed_encoding=guessed_encoding)
    return build_table(table, names, origin, options, source.spelling_of(table))


def spaces_to_tabs(text: bytes) -> bytes:
    cell = re.compile(rb'"(?:[^"]|"")*"|\S+')
    split = cell.findall if b'"' in text else bytes.split
    return b"\n".join(b"\t".join(split(line)) for line in text.split(b"\n"))


def _find_delimiter(text: bytes, options: ReadOptions) -> str:
    """The sign that makes a header as wide as the cases, and numbers of the most cells."""
    skipped = (options.header_row or 1) - 1
    top = b"".join(islice(io.BytesIO(text), skipped, skipped + HEAD_ROWS // 2))

    def merit(delimiter: str) -> tuple[bool, bool, float] | None:
        if delimiter.encode() not in top:
            return None
        source = (spaces_to_tabs(top), "\t") if delimiter == " " else (top, delimiter)
        rows = [row for row in split_rows(io.BytesIO(source[0]), source[1]) if not is_blank(row)]
        if not rows:
            return None
        if options.names:
            names, cases = options.names, rows
        else:
            header = 0 if options.header_row else find_header_row(rows)
            names, cases = rows[header], rows[header + 1 :] or rows[header:]
        lengths = Counter(map(len, cases))
        width = max(lengths, key=lambda length: (lengths[length], length == len(names)))
        if min(len(names), width) < 2 and (width < 2 or delimiter == "," or not options.names):
            return None
        cells = [cell for row in cases[:20] for cell in row if cell]
        share = sum(map(is_number, cells)) / len(cells)
        return not has_number(names) and share > 0, width - len(names) in (0, 1), share

    merits = {sign: found for sign in "\t;,| " if (found := merit(sign))}
    # A file of one column has no delimiter, and its commas are part of its numbers.
    return max(merits, key=merits.__getitem__, default=";" if b"," in top else ",")


def _notation(
    columns: list[set[str]], marks: set[str], point_is_usual: bool, decimal: str | None
) -> Notation:
    """`marks` are those that any cell shows, be it a number or only like one."""
    if decimal:
        return Notation(decimal, declared=True)
    if point_is_usual and "," not in marks:
        return Notation(".")
    mark = table_mark(columns)
    if point_is_usual and "." in marks and mark != ",":
        return Notation(".")
    return Notation(mark, by_column=True)


def _is_settled(column: pd.Series, source: CaseText, notation: Notation) -> bool:
    """Whether pandas' numbers can stand, for a column whose first cells show no decimal mark."""
    if notation.declared or source.mark is None:
        return True
    values = column.to_numpy()
    if notation.decimal:
        is_small = not max(np.fmax.reduce(values), -np.fmin.reduce(values)) >= 100
        if is_small or are_hundreds(values).mean() < _SHARE_OF_HUNDREDS:
            return True
    has_fractions = (values > np.floor(values)).any()
    # "1.000" would leave no fraction.
    return not has_fractions and bool(
        notation.decimal or f"{source.mark}000".encode() not in source.text
    )


def _check_row_names(table: pd.DataFrame, names: list[str], source: CaseText) -> tuple[str, ...]:
    """For a header that is too short: it must be R's, which has no name above the row names."""
    first, file = table[0], source.file
    if table.shape[1] == len(names) + 1 and first.notna().all() and first.is_unique:
        if re.compile(rb'\s*"').match(source.text, source.start) and first.dtype.kind != "O":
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
