"""What sets a table's last rows apart from its cases, in any language: labels, ids and gaps."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.data.cells import is_number, is_text, tidy

# Only an extra sign, for a label among names. Max and N are left out: cases are called so.
_STATISTIC = re.compile(
    r"((grand )?totals?|sum|summe|gesamt|mean|average|mittelwert|median|sd|std?\.? ?dev\.?"
    r"|variance|minimum|maximum):?",
    re.IGNORECASE,
)
_DIGIT = re.compile(r"\d")
# Fewer cases may rise, or differ from each other, by chance.
_FEWEST_IDS = 5
# In fewer columns, two cases are the lowest and the highest in all of them too often.
_FEWEST_COLUMNS_OF_EXTREMES = 4


@dataclass
class RowSigns:
    """One entry for each row."""

    # It has a label, lacks an id, or follows the only empty rows.
    apart: Mask
    labelled: Mask
    # Its label, if no case would be called so.
    odd_labels: dict[int, str]


def row_signs(texts: dict[int, pd.Series], numbers: dict[int, Array], after_gap: Mask) -> RowSigns:
    """From the columns of text and of numbers, by position. The first third are cases."""
    cases = surely_cases(len(after_gap))
    apart = after_gap.copy() if not after_gap[1:cases].any() else np.zeros_like(after_gap)
    signs = RowSigns(apart, np.zeros_like(apart), {})
    for values in numbers.values():
        if np.isnan(values[-1]) and _are_ids_up_to_a_gap(values):
            signs.apart |= np.isnan(values)
    for number, (at, column) in enumerate(texts.items()):
        filled = zip(column.tolist(), column.notna().tolist(), strict=True)
        cells = [tidy(cell) if is_filled else "" for cell, is_filled in filled]
        # Labels stand on the left. Free text on the right is what the last cases had to say.
        is_left = at <= np.median(list(numbers))
        _add_labels(signs, cells, cases, is_first=number == 0, is_left=is_left)
    signs.apart |= signs.labelled
    return signs


def rows_of_extremes(cells: Array) -> Mask:
    """A minimum and a maximum at the end, like no case. Either alone could be a case's ratings."""
    found = np.zeros(len(cells), dtype=bool)
    cases, last = cells[:-3], cells[-3:]
    if cells.shape[1] >= _FEWEST_COLUMNS_OF_EXTREMES and len(cases) >= 2 * _FEWEST_IDS:
        low, high = np.fmin.reduce(cases), np.fmax.reduce(cases)
        are_low, are_high = (last <= low).all(axis=1), (last >= high).all(axis=1)
        if are_low.any() and are_high.any() and (high - low > 2).all():
            ends = last[are_low | are_high]
            found[-3:] = (are_low | are_high) & ~(cases[:, None] == ends).all(axis=2).any()
    return found


def surely_cases(rows: int) -> int:
    return max(2, rows // 3)


def _are_ids_up_to_a_gap(values: Array) -> bool:
    """Different whole numbers, in order unless they are many, and then nothing."""
    ids = values[: np.isnan(values).argmax()]
    if len(ids) < _FEWEST_IDS or not np.isnan(values[len(ids) :]).all() or (ids % 1).any():
        return False
    return len(set(ids)) == len(ids) > 4 * _FEWEST_IDS or bool((np.diff(ids) > 0).all())


def _add_labels(
    signs: RowSigns, cells: list[str], cases: int, *, is_first: bool, is_left: bool
) -> None:
    uses, top = Counter(cells), cells[:cases]
    # In a shorter table, only a known word is a label.
    has_pattern = len(cells) > _FEWEST_IDS
    are_ids = has_pattern and all(top) and len(set(top)) == cases
    have_digits = all(map(_DIGIT.search, top))
    are_numbers = has_pattern and have_digits and all(map(is_number, top))
    new = [at for at in range(cases, len(cells)) if cells[at] and uses[cells[at]] == 1]
    if are_ids:
        signs.apart |= [not cell for cell in cells]
    # Several names at the very end, in a column that otherwise repeats itself or is empty.
    ends_in_new = bool(new) and new[0] + len(new) == len(cells) and len(set(top)) < cases
    are_labels = has_pattern and is_left and ends_in_new
    are_labels &= len(new) > 1 or (is_first and not any(top))
    for at in new:
        cell = cells[at]
        is_no_id = are_ids and have_digits and not _DIGIT.search(cell) and is_text(cell)
        if is_no_id or _STATISTIC.fullmatch(cell):
            signs.odd_labels[at] = cell
        breaks_pattern = at >= _FEWEST_IDS and (are_labels or (are_numbers and is_first))
        if at in signs.odd_labels or (breaks_pattern and is_text(cell)):
            signs.labelled[at] = True
