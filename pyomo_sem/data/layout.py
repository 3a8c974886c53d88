"""Finds the table in a text file or a sheet: its header, its cases, and the other rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median_high

import numpy as np
import pandas as pd

from pyomo_sem.data.cells import (
    MISSING_NUMBER,
    MissingCodes,
    NotANumber,
    Notation,
    is_number,
    is_padded,
    proven_marks,
    tidy,
    to_numbers,
)
from pyomo_sem.data.origin import Origin
from pyomo_sem.errors import DataError

Row = Sequence[object]

# The layout is decided on this many rows from the top.
HEAD_ROWS = 200
_MOST_LABEL_ROWS = 3
_MOST_SUMMARY_ROWS = 6
_SUMMARY_WORD = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|mean|average|mittelwert|median|std?\.? ?dev\.?):?", re.I
)


@dataclass(frozen=True)
class Layout:
    """Positions among the rows of the file, from 0."""

    header: int
    first_case: int
    warnings: tuple[str, ...] = ()


def is_blank(row: Row) -> bool:
    return not any(tidy(cell) for cell in row)


def has_number(row: Row) -> bool:
    return any(is_number(cell) for cell in row)


def find_header(head: Sequence[Row]) -> int:
    """The fullest row above the first cases. `head` has a row that is not blank."""
    filled = {at: count for at, row in enumerate(head) if (count := sum(map(bool, map(tidy, row))))}
    rows = list(filled)
    width = median_high(filled[at] for at in rows[len(rows) // 2 :])
    wide = [at for at in rows if 2 * filled[at] > width]
    # One row with a number may be a note ("N, 301"); two in a row are cases.
    pairs = zip(wide, wide[1:] + wide[-1:], strict=True)
    start = next((a for a, b in pairs if has_number(head[a]) and has_number(head[b])), wide[0])

    def names(at: int) -> int:
        # An empty first cell counts, since it stands above R's row names.
        return len({tidy(cell) for cell in head[at][1:]} - {""}) + 1

    above = [at for at in rows if at < start and not has_number(head[at])]
    best = max(above, key=names, default=start)
    return best if 2 * names(best) > width or all(map(is_number, head[start])) else start


def find_layout(head: Sequence[Row], header_row: int | None, file: str) -> Layout:
    if all(map(is_blank, head)):
        raise DataError(
            f"{file} is empty, or starts with {HEAD_ROWS} empty rows. It needs a row of column "
            "names and a row for each case; header_row= (--header-row) says where they start."
        )
    if header_row is None:
        header = find_header(head)
        if all(is_number(cell) for cell in head[header] if tidy(cell)):
            raise DataError(
                f"{file} has no column names: row {header + 1} holds only numbers. Add a row of "
                f"names or, if these are the names, give header_row={header + 1} (--header-row)."
            )
    else:
        header = header_row - 1
        if header >= len(head) or is_blank(head[header]):
            raise DataError(
                f"Row {header_row} of {file} is empty. header_row (--header-row) is the row of "
                "the column names, counted from 1."
            )
    below = [at for at in range(header + 1, len(head)) if not is_blank(head[at])]
    for at in below[:2]:
        if any(str(cell).startswith('{"ImportId"') for cell in head[at]):  # Qualtrics
            return Layout(header, at + 1)
    labels = _label_rows(head, below)
    warnings = tuple(
        f"Row {at + 1} of {file} has text where the rows below have numbers, so it was left out "
        f"as labels or units. If it holds the column names, give header_row={at + 1} "
        "(--header-row); if it is a case, correct it."
        for at in labels
    )
    return Layout(header, max(labels, default=header) + 1, warnings)


def _label_rows(head: Sequence[Row], below: list[int]) -> list[int]:
    count = next((count for count, at in enumerate(below) if has_number(head[at])), 0)
    if not 0 < count <= _MOST_LABEL_ROWS:
        return []
    cases = [head[at] for at in below[count : count + 10]]
    numeric = {column for row in cases for column, cell in enumerate(row) if is_number(cell)}
    labels = []
    for at in below[:count]:
        cells = [tidy(cell).casefold() for column, cell in enumerate(head[at]) if column in numeric]
        if sum(cell not in MISSING_NUMBER for cell in cells) < max(2, len(numeric) / 2):
            break
        labels.append(at)
    return labels


def build_frame(
    body: pd.DataFrame, names: Row, origin: Origin, id_column: str | None
) -> pd.DataFrame:
    """The finished frame. `body` has columns 0, 1, … and the file's row numbers as its index."""
    notation = origin.notation
    if notation.decimal is None:
        texts = [column for _, column in body.items() if column.dtype.kind == "O"]
        marks = proven_marks(cell for column in texts for cell in column.dropna().unique()[:1000])
        notation = replace(notation, decimal=marks.pop() if len(marks) == 1 else None)
    ids = [at for at, name in enumerate(names[: body.shape[1]]) if tidy(name) == id_column]
    padded = {at: body[at] for at in ids if any(map(is_padded, body[at]))}
    body = convert_columns(body, notation, MissingCodes())
    summaries, warnings = _summary_rows(body, origin.file)
    if summaries:
        body = convert_columns(body.drop(index=summaries), notation, MissingCodes())

    for at, as_written in padded.items():
        body[at] = as_written.map(tidy, na_action="ignore")
    rows = body.index.to_numpy()
    skipped = np.ones(rows.max(initial=origin.header_row) + 1, dtype=bool)
    skipped[rows] = skipped[: origin.header_row + 1] = False
    labels = [tidy(name) for name in names] + [""] * (body.shape[1] - len(names))
    kept = [at for at in range(body.shape[1]) if labels[at] or body[at].notna().any()]
    index: pd.Index = pd.RangeIndex(len(body))
    if not labels[kept[0]]:
        index = case_labels(body[kept.pop(0)])
    frame = body[kept].set_axis([labels[at] or f"column {at + 1}" for at in kept], axis=1)
    return replace(
        origin,
        notation=notation,
        skipped_rows=tuple(np.flatnonzero(skipped).tolist()),
        warnings=origin.warnings + warnings,
    ).attach(frame.set_axis(index))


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
    if not is_text:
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


def case_labels(column: pd.Series) -> pd.Index:
    if column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**53)).all():
        column = column.astype(np.int64)
    return pd.Index(column.array)


def _summary_rows(body: pd.DataFrame, file: str) -> tuple[list[int], tuple[str, ...]]:
    """The last rows that prove to be totals or means; warnings on those and on doubtful ones."""
    numeric = [column.to_numpy() for _, column in body.items() if column.dtype.kind in "fiu"]
    texts = [column for _, column in body.items() if column.dtype.kind == "O"]
    dropped: list[int] = []
    warnings = []
    for position in range(max(2, len(body) - _MOST_SUMMARY_ROWS), len(body)):
        row = int(body.index[position])
        words = [
            cell
            for column in texts
            if isinstance(cell := column.iloc[position], str)
            and _SUMMARY_WORD.fullmatch(cell.strip())
            and (column == cell).sum() == 1
        ]
        cases = position - len(dropped)
        follows_summary = bool(dropped and words)
        if follows_summary or _summarises(numeric, position, cases, labelled=bool(words)):
            dropped.append(row)
            warnings.append(
                f"Row {row} of {file} holds totals or other statistics of the rows above, so it "
                "was left out. Delete it from the file to silence this warning."
            )
        elif words:
            warnings.append(
                f"Row {row} of {file} is labelled '{words[0]}' and was read as a case. "
                "If it summarises other rows, delete it from the file."
            )
    return dropped, tuple(warnings)


def _summarises(numeric: list[np.ndarray], position: int, cases: int, *, labelled: bool) -> bool:
    columns = [column for column in numeric if np.isfinite(column[position])]
    # Without a label, chance must be ruled out: several exact sums, none equal to a term.
    if not columns or (not labelled and (len(columns) < 2 or cases < 5)):
        return False
    misses = 0
    for column in columns:
        value, above = float(column[position]), column[:cases]
        with np.errstate(all="ignore"):
            total = float(above.sum())
            if np.isnan(total):
                above = above[np.isfinite(above)]
                total = float(above.sum())
        if labelled:
            statistics = [total, total / max(len(above), 1)]
            misses += not np.isclose(value, statistics, rtol=1e-3, atol=0.006).any()
        else:
            misses += not np.isclose(value, total, rtol=1e-6) or bool((above == value).any())
        if misses > len(columns) / 4:
            return False
    return True
