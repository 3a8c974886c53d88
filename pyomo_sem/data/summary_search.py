"""Where a table's cases end and its summary rows begin.

A row is a summary if it holds one statistic of the cases in most columns, and either a case would
hardly do so by chance, or its label, its lack of an id or an empty row sets it apart.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.data.column_statistics import PLAIN_STATISTICS, TOTALS, ColumnStatistics
from pyomo_sem.data.row_signs import RowSigns

# Far more rows than any list of statistics has.
TAIL_ROWS = 100
_FEWEST_CASES = 2
# Below fewer cases, any number is near some statistic, so only labelled totals count.
_FEW_CASES = 5
# Rows such as a median or a skewness may stand between the cases and the first mean or count.
_MOST_ROWS_BETWEEN = 4
# A running number, or a formula for another statistic, may fill some of a row's cells.
_SHARE_OF_MISSES = 0.25
# Evidence is minus the log of the chance that a case would match as well. Each row is charged
# for the dozen statistics that it might have matched, and each miss for being overlooked.
_COST_OF_ROW, _COST_OF_MISS = math.log(12), math.log(10)
_PROOF = -math.log(1e-4)
# Above further cases, any row of the tail might have matched.
_PROOF_AMONG_CASES = 2 * _PROOF
# Fewer ratings, of a case that merely lacks its id, equal some statistic too often.
_FEWEST_CELLS_WITHOUT_LABEL = 3
# Two cases this rare are hardly ever the last two.
_RARE_SHARE = 0.05


def search(read: Callable[[int], Array], cells: Array, signs: RowSigns) -> list[int]:
    """The summary rows, as positions in `cells`: the last rows of the columns that `read` gives."""
    if len(cells) <= _FEWEST_CASES:
        return []
    tail = _Tail(read, cells, signs)
    best, rows = 0.0, np.array([], dtype=int)
    for cut in sorted(tail.possible_cuts(), reverse=True):
        merit, found = tail.judge(cut)
        if merit > best:
            best, rows = merit, cut + np.flatnonzero(found)
    return (tail.start + rows).tolist()


class _Tail:
    """The last rows. A cut is the position among them of the first row below the cases."""

    def __init__(self, read: Callable[[int], Array], cells: Array, signs: RowSigns) -> None:
        self.cells = cells
        self.start = max(len(cells) - TAIL_ROWS, _FEWEST_CASES)
        self.apart, self.labelled = signs.apart[self.start :], signs.labelled[self.start :]
        self.counts = np.isfinite(cells[self.start :]).sum(axis=1)
        labelled = self.labelled
        self.column = cache(lambda at: ColumnStatistics(read(at), labelled))

    def possible_cuts(self) -> set[int]:
        """Quick on a table of cases only, where a few columns rule out every row."""
        allowed = _SHARE_OF_MISSES * self.counts
        is_open = (self.apart | (2 * self._common_cells() <= self.counts)) & (self.counts > 0)
        # By row, rows between it and the cases, and statistic: the misses that it has left.
        left = np.where(is_open, allowed, -1)[:, None, None]
        left_as_median = left[-1, 0, 0]
        for at in range(self.cells.shape[1]):
            if left.max() < 0 and left_as_median < 0:
                break
            column = self.column(at)
            left = left - column.misses_nearby(_MOST_ROWS_BETWEEN)
            if left_as_median >= 0 and column.filled[-1]:
                left_as_median -= not column.ends_in_median()
        rows, between = np.nonzero((left >= 0).any(axis=2))
        cuts = {cut for cut in (rows - between).tolist() if cut >= 0}
        if left_as_median >= 0:
            cuts.add(len(self.counts) - 1)
        apart = np.flatnonzero(self.apart)
        if len(apart) and len(self.counts) - apart[-1] <= 2 * _MOST_ROWS_BETWEEN:
            cuts |= {int(at) for at in apart if self.apart[at : apart[-1]].all()}
        return cuts

    def _common_cells(self) -> np.ndarray:
        """How many of each row's cells hold a whole number that several rows have."""
        tail, common = self.cells[self.start :], np.zeros(len(self.counts), dtype=int)
        for at, ordered in enumerate(np.sort(self.cells, axis=0).T):
            values = tail[:, at]
            uses = ordered.searchsorted(values, "right") - ordered.searchsorted(values)
            common += (uses > 2) & (values == np.floor(values))
        return common

    def judge(self, cut: int) -> tuple[float, Mask]:
        """If the cases end at `cut`: how well that explains the rest, and which are summaries."""
        apart, labelled, counts = self.apart[cut:], self.labelled[cut:], self.counts[cut:]
        evidence, fits, is_exact, is_odd = self._compare(cut)
        is_wide = labelled | (counts[apart & is_exact].sum() >= _FEWEST_CELLS_WITHOUT_LABEL)
        is_shown = apart & ((evidence > 0) | (is_exact & is_wide))
        is_no_case = fits | apart | is_odd | (counts == 0)
        if is_no_case.all():
            found = is_no_case & (is_shown.any() or evidence.sum() >= _PROOF)
        else:
            found = evidence >= np.where(apart, _PROOF, _PROOF_AMONG_CASES)
            found |= is_shown & labelled & np.logical_and.accumulate(is_no_case)
            found |= np.logical_or.accumulate(found) & (labelled | is_odd | (evidence > 0))
        # A row that may be a case goes only if the statistics fit better without it, or if it is
        # one of several statistics that few cases equal, in a list that nothing sets apart.
        is_known = apart & (labelled | is_exact) | (evidence > 0)
        is_likely = is_exact & (self._share_alike(cut) <= _RARE_SHARE) & ~apart.any()
        if apart.any():
            found &= np.logical_or.accumulate(apart | is_known)
        gains = np.where(is_known, _PROOF + evidence, np.where(is_likely, 1, -0.1))
        return float(gains[found].sum() - 1.5 * (not is_known[0])), found

    def _share_alike(self, cut: int) -> Array:
        """By row, the share of the last cases that have all its values."""
        first = self.start + cut
        return (self.cells[first:, None] == self.cells[:first]).all(axis=2).mean(axis=1)

    def _compare(self, cut: int) -> tuple[Array, Mask, Mask, Mask]:
        """By row: the evidence, and if a statistic fits, a plain one fits wholly, or it is odd."""
        columns = [self.column(at) for at in range(self.cells.shape[1])]
        compared = [column.compare(cut) for column in columns]
        matches, surprise, odd = (np.array(part) for part in zip(*compared, strict=True))
        filled = np.array([column.filled[cut:] for column in columns])
        counts = self.counts[cut:]
        # A row of totals may sum some columns and average others.
        mixed = (matches[:, :, TOTALS].any(axis=2) & self.labelled[cut:])[:, :, None]
        first = self.start + cut
        is_plain = np.zeros(matches.shape[2] + 1, dtype=bool)
        is_plain[1:][PLAIN_STATISTICS] = is_plain[0] = True
        matches = np.concatenate([mixed, matches & (first >= _FEW_CASES)], axis=2)
        misses = (filled[:, :, None] & ~matches).sum(axis=0)
        fits = (misses <= _SHARE_OF_MISSES * counts[:, None]) & (counts > 0)[:, None]
        support = np.where(matches, surprise[:, :, None], 0.0).sum(axis=0)
        evidence = np.where(fits, support - _COST_OF_MISS * misses - _COST_OF_ROW, 0).max(axis=1)
        evidence[(self._share_alike(cut) > 0) & ~self.apart[cut:]] = 0
        is_exact = (fits & (misses == 0) & is_plain).any(axis=1)
        return evidence.clip(0), fits.any(axis=1), is_exact, 2 * odd.sum(axis=0) > counts
