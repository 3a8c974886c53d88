"""Leaves out the rows of means, counts and the like below a table's cases, and says so."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.cells import Notation, numbers_or_nan
from pyomo_sem.data.missing_codes import FAR_CODES
from pyomo_sem.data.row_signs import RowSigns, row_signs, rows_of_extremes, surely_cases
from pyomo_sem.data.summary_search import TAIL_ROWS, search
from pyomo_sem.errors import listing

_SAMPLE_ROWS = 3 * TAIL_ROWS
# More columns add time and no certainty.
_MOST_COLUMNS = 24
# An odd label further up than this is a case's.
_DOUBTED_ROWS = 6
# Fewer cases may all be whole numbers by chance.
_FEWEST_WHOLE_NUMBERS = 10


@dataclass(frozen=True)
class SummaryRows:
    """Positions in a table."""

    left_out: list[int] = field(default_factory=list)
    # Rows that stay cases, each with what is odd about it.
    doubtful: dict[int, str] = field(default_factory=dict)

    def warnings(self, number: Callable[[int], int], source: str) -> tuple[str, ...]:
        found = [
            f"Row {number(at)} of {source} {oddity} and was read as a case. If it summarises "
            "other rows, delete it."
            for at, oddity in list(self.doubtful.items())[:3]
        ]
        if self.left_out:
            rows = listing(map(number, self.left_out), 20)
            one = len(self.left_out) == 1
            subject = f"Row {rows} of {source} holds" if one else f"Rows {rows} of {source} hold"
            found.insert(
                0,
                f"{subject} totals, means or other statistics of the rows above, so "
                f"{'it was' if one else 'they were'} left out. Delete such rows to silence this "
                "warning; if one is a case, move it up.",
            )
        return tuple(found)


def without_summary_rows(
    frame: pd.DataFrame, notation: Notation, source: str
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The frame itself if it has none, and warnings."""
    found = find_summary_rows(frame, notation, index_is_rows=False)
    warnings = found.warnings(lambda at: at + 1, source)
    if not found.left_out:
        return frame, warnings
    is_case = np.ones(len(frame), dtype=bool)
    is_case[found.left_out] = False
    # The empty rows that part them from the cases go too.
    last = int(np.flatnonzero(is_case)[-1])
    while last and frame.iloc[last].isna().all():
        is_case[last], last = False, last - 1
    return frame[is_case].infer_objects(), warnings


def find_summary_rows(
    table: pd.DataFrame, notation: Notation, *, index_is_rows: bool
) -> SummaryRows:
    """With `index_is_rows` the index numbers a file's rows, and skips the empty ones."""
    if table.empty:
        return SummaryRows()
    sample = table.iloc[-_SAMPLE_ROWS:]
    numbers, texts = _sort_columns(sample, notation)
    if not numbers:
        return SummaryRows()
    cells = np.column_stack(list(numbers.values()))
    if index_is_rows:
        after_gap = np.diff(sample.index, prepend=sample.index[0]) > 1
    else:
        # In a narrow table, a case may well lack all its values.
        after_gap = np.append(False, np.isnan(cells[:-1]).all(axis=1) & (len(numbers) > 2))
        if sample.index.dtype.kind == "O":
            texts[-1] = sample.index.to_series()
    # Columns that are empty in the last rows say nothing, and wide tables have many.
    fullest = np.argsort(np.isnan(cells[-3:]).sum(axis=0), kind="stable")[:_MOST_COLUMNS]
    cells, columns = cells[:, fullest], np.array(list(numbers))[fullest]

    def read(at: int) -> Array:
        if len(table) == len(sample):
            return cells[:, at]
        return numbers_or_nan(table.iloc[:, columns[at]], notation)

    def read_without_codes(at: int) -> Array:
        return np.where(np.isin(values := read(at), FAR_CODES), np.nan, values)

    with np.errstate(all="ignore"):
        signs = row_signs(texts, numbers, after_gap)
        signs.apart |= rows_of_extremes(cells)
        left_out = search(read, cells, signs)
        # The formulas may have passed over missing codes such as -99.
        cases = cells[: max(surely_cases(len(cells)), len(cells) - 2 * _DOUBTED_ROWS)]
        if (
            not left_out
            and np.isin([np.fmin.reduce(cases), np.fmax.reduce(cases)], FAR_CODES).any()
        ):
            left_out = search(read_without_codes, cells, signs)
    first = len(table) - len(sample)
    doubtful = _doubtful(cells, signs, left_out)
    return SummaryRows(
        [first + at for at in left_out], {first + at: doubtful[at] for at in doubtful}
    )


def _sort_columns(
    sample: pd.DataFrame, notation: Notation
) -> tuple[dict[int, Array], dict[int, pd.Series]]:
    """By position, the columns with numbers in the first rows, and the first ones with text."""
    numbers: dict[int, Array] = {}
    texts: dict[int, pd.Series] = {}
    cases = surely_cases(len(sample))
    for at, (_, column) in enumerate(sample.items()):
        is_object = column.dtype.kind == "O"
        if is_object and len(texts) < _MOST_COLUMNS:
            texts[at] = column
        if is_object and np.isnan(numbers_or_nan(column.iloc[: min(cases, 10)], notation)).all():
            continue
        if is_object or column.dtype.kind in "fiu":
            numbers[at] = numbers_or_nan(column, notation)
    return numbers, texts


def _doubtful(cells: Array, signs: RowSigns, left_out: list[int]) -> dict[int, str]:
    """The last rows that look like summaries, but not of these cases."""
    is_fraction = cells > np.floor(cells)
    last = max(surely_cases(len(cells)), min(left_out, default=len(cells)) - _DOUBTED_ROWS)
    has_fractions = is_fraction[:last].any(axis=0) | (last < _FEWEST_WHOLE_NUMBERS)
    odd_cells = (is_fraction & ~has_fractions).sum(axis=1)
    doubtful = {}
    for at in range(last, len(cells)):
        if at in signs.odd_labels:
            doubtful[at] = f"is labelled '{signs.odd_labels[at][:40]}'"
        elif odd_cells[at] > max(not signs.apart[at], np.isfinite(cells[at]).sum() / 2):
            doubtful[at] = "has fractions where the rows above have whole numbers,"
        elif left_out and at > left_out[0] and np.isfinite(cells[at]).any():
            doubtful[at] = "stands below a row of statistics"
    return {at: oddity for at, oddity in doubtful.items() if at not in left_out}
