"""From the rows of a text file or a sheet to a DataFrame of cases, with numbers where possible."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.data.cells import MissingCodes, NotANumber, Notation, tidy, to_numbers
from pyomo_sem.data.decimal_marks import table_mark
from pyomo_sem.data.header import Row, is_blank
from pyomo_sem.data.matrices import is_triangle, matrix_error
from pyomo_sem.data.origin import Origin
from pyomo_sem.data.read_options import ReadOptions
from pyomo_sem.data.spellings import ids_as_written, is_numbering
from pyomo_sem.data.summary_rows import find_summary_rows
from pyomo_sem.errors import DataError, listing

# Enough of a column's cells to show how it is written, without hashing a million of them.
_SAMPLE_CELLS = 1000


@dataclass(frozen=True)
class FileTable:
    """What a reader makes of a file."""

    frame: pd.DataFrame
    origin: Origin
    # The named column's cells as written, or None if the frame has them so.
    spelling: Callable[[str], pd.Series | None]
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    # The format says which columns are text, so "7" in one of those is not meant as a number.
    has_types: bool = False


def check_name_count(names: list[str], cases: Sequence[Row], file: str) -> None:
    """One name too few or too many would shift the names after it to other columns."""
    rows = [row for row in cases if not is_blank(row)]
    if not rows:
        return
    if is_triangle(rows):
        raise matrix_error(file)
    width = Counter(map(len, rows)).most_common(1)[0][0]
    filled = max(at for row in rows for at, cell in enumerate(row, 1) if tidy(cell))
    filled = min(filled, width)
    if not filled <= len(names) <= width:
        raise DataError(
            f"names (--names) has {len(names)} names, but {file} has {filled} columns. Name "
            "every column in the file's order, also those that the model does not use."
        )


def build_table(
    body: pd.DataFrame,
    names: list[str],
    origin: Origin,
    options: ReadOptions,
    spelling: Callable[[int], pd.Series | None],
) -> FileTable:
    """`body` has columns 0, 1, … and the file's row numbers as its index."""
    names = names + [""] * (body.shape[1] - len(names))
    notation = origin.notation
    if notation.decimal is None:
        texts = [column for _, column in body.items() if column.dtype.kind == "O"]
        mark = table_mark(column.iloc[:_SAMPLE_CELLS].tolist() for column in texts)
        notation = replace(notation, decimal=mark)
    body, doubts = recoded(body, names, options)
    summaries = find_summary_rows(body, notation, index_is_rows=True)
    doubts += summaries.warnings(lambda at: int(body.index[at]), origin.file)
    cases = body.drop(index=body.index[summaries.left_out]) if summaries.left_out else body
    rows = cases.index
    cases = convert_columns(cases, notation, MissingCodes())

    def spelling_at(at: int) -> pd.Series | None:
        cells = spelling(at)
        return None if cells is None else cells.reindex(rows)

    kept = [at for at in range(cases.shape[1]) if names[at] or cases[at].notna().any()]
    index: pd.Index = pd.RangeIndex(len(cases))
    if not names[kept[0]] and len(kept) > 1:
        first = kept.pop(0)
        index = ids_as_written(cases[first], spelling_at(first))
    position = {names[at] or f"column {at + 1}": at for at in kept}
    frame = cases[kept].set_axis([names[at] or f"column {at + 1}" for at in kept], axis=1)
    origin = replace(
        origin,
        notation=notation,
        skipped_rows=_skipped(rows, origin.header_row),
        warnings=origin.warnings + doubts,
    )
    return FileTable(
        frame.set_axis(index),
        origin,
        lambda name: spelling_at(position[name]) if name in position else None,
    )


def recoded(
    frame: pd.DataFrame, names: Sequence[object], options: ReadOptions
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The frame with numbers for its text answers, and warnings."""
    frame, with_none = options.recode.apply(frame)
    if not with_none:
        return frame, ()
    return frame, (
        f"The answer 'None' in {listing(repr(names[at]) for at in with_none)} was read as missing. "
        "If it is a point of the scale, give it a number in recode (--recode).",
    )


def _skipped(rows: pd.Index, header_row: int) -> tuple[int, ...]:
    """The rows between the header and the last case that hold no case."""
    if rows.empty or rows[-1] - header_row == len(rows):
        return ()
    skipped = np.ones(rows[-1] + 1, dtype=bool)
    skipped[rows] = skipped[: header_row + 1] = False
    return tuple(np.flatnonzero(skipped).tolist())


def convert_columns(body: pd.DataFrame, notation: Notation, codes: MissingCodes) -> pd.DataFrame:
    """Numbers wherever a whole column can be read as numbers; any other column stays as it is."""
    body = body.copy(deep=False)
    for at, (_, column) in enumerate(list(body.items())):
        if column.dtype.kind in "fiu":
            if codes.numbers:
                body.isetitem(at, column.mask(column.isin(codes.numbers)).array)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            declared = [cell for cell in column.cat.categories if codes.match(cell)]
            body.isetitem(at, column.cat.remove_categories(declared).array)
        elif column.dtype.kind == "O":
            body.isetitem(at, _convert_text(column, notation, codes).array)
    return body


def _convert_text(column: pd.Series, notation: Notation, codes: MissingCodes) -> pd.Series:
    try:
        # Most text gives itself away at the top, which saves hashing a million case ids.
        to_numbers(column.iloc[:20], notation, codes)
        is_text = False
    except NotANumber as refusal:
        is_text = refusal.cause != "mark"
    if not is_text and not is_numbering(column.iloc[:_SAMPLE_CELLS].tolist()):
        try:
            values = to_numbers(column, notation, codes)
        except NotANumber:
            pass
        else:
            if pd.api.types.infer_dtype(column, skipna=True) == "boolean":
                return column.astype("boolean" if column.hasnans else bool)
            # Long case ids would lose digits as floats.
            if not (_is_digits(column) and (np.abs(values) > 2**53).any()):
                return pd.Series(values)
    return column.mask(column.map(codes.match).astype(bool)) if codes.texts else column


def _is_digits(column: pd.Series) -> bool:
    return all(tidy(cell).isdigit() for cell in column.dropna().iloc[:20])
