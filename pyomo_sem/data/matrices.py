"""A covariance or correlation matrix in place of cases, which would fit without complaint."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.data.cells import Notation, is_number, numbers_or_nan, tidy
from pyomo_sem.errors import DataError

# Means, standard deviations, counts and the like, beside or below a matrix.
_MOST_EXTRAS = 4
# Matrices of several groups may stand below each other.
_MOST_MATRICES = 12
# Of matrices with extras around them, where chance has many places to try.
_SMALLEST_OF_WHOLE_NUMBERS = 5
# Of two variables, only the rows' names tell.
_SMALLEST = 3
_CORNER = 2 * _MOST_EXTRAS + _SMALLEST + 1
# What rounding may do to the two sides of a diagonal, and to a correlation of 1.
_SYMMETRY, _ROUNDING = 1e-3, 1.02
# Stars for significance, and brackets around a reliability.
_DECORATION = re.compile(r"[*†()\[\]]")
_NUMBERING = re.compile(r"^\d+[.)]\s*")


def matrix_error(source: str) -> DataError:
    return DataError(
        f"{source} holds a covariance or correlation matrix, with a row for each variable. To fit "
        "a linear model to it, give its number of cases: sem.Moments(matrix, n), "
        "sem.Moments.from_file(path, n) or --moments N. All else needs a row for each case."
    )


def is_triangle(rows: Sequence[Sequence[object]]) -> bool:
    """Whether each of the first rows of a text has one number more, or less, than the last."""
    counts = [count for row in rows if (count := sum(is_number(_plain(cell)) for cell in row))]
    for first in range(_MOST_EXTRAS):
        steps = np.diff(counts[first:])
        for step in (1, -1):
            length = int(np.argmin([*(steps == step), False])) + 1
            if length >= max(3, len(counts) - _MOST_EXTRAS) and min(counts) <= 3:
                return len({len(row) for row in rows if row}) >= length
    return False


def is_matrix(frame: pd.DataFrame, notation: Notation) -> bool:
    rows, columns = frame.shape
    if not 2 <= rows <= _MOST_MATRICES * (columns + _MOST_EXTRAS):
        return False
    with np.errstate(all="ignore"):
        return (
            _rows_are_named_as_columns(frame)
            or _has_matrix_values(frame, notation)
            or _is_shuffled_matrix(frame, notation)
        )


def _plain(cell: object) -> object:
    return _DECORATION.sub("", cell) if isinstance(cell, str) else cell


def _rows_are_named_as_columns(frame: pd.DataFrame) -> bool:
    def key(name: object) -> str:
        return _NUMBERING.sub("", tidy(name)).casefold()

    names = {key(name) for name in frame.columns if isinstance(name, str)} - {""}
    labels = [frame.index.get_level_values(at) for at in range(frame.index.nlevels)]
    kinds = [dtype.kind for dtype in frame.dtypes]
    texts = [at for at, kind in enumerate(kinds) if kind == "O"]
    labels += [pd.Index(frame.iloc[:, at]) for at in {*texts[:_MOST_EXTRAS], *texts[-1:]}]
    for column in labels:
        if column.dtype.kind != "O":
            continue
        uses = Counter(key(cell) for cell in column.tolist())
        shared = [uses[name] for name in names if name in uses and not is_number(name)]
        is_most = 2 * len(shared) > len(names) and len(shared) >= 2
        # Conditions beside their dummies name columns too, but many times and with no fractions.
        if is_most and len(set(shared)) == 1:
            named = frame.loc[:, [key(name) in uses for name in frame.columns]]
            if shared[0] == 1 or _has_fractions(_numbers(named, Notation())):
                return True
    return False


def _has_matrix_values(frame: pd.DataFrame, notation: Notation) -> bool:
    # The corner of a matrix is quick to test, and rules out nearly every table of cases.
    corner = _numbers(frame.iloc[:_CORNER, :_CORNER], notation)
    if min(corner.shape) < _SMALLEST:
        return False
    starts = _mirrored(sliding_window_view(corner, (_SMALLEST, _SMALLEST)))
    rows, columns = frame.shape
    grid = None
    for top, left in np.argwhere(starts[: _MOST_EXTRAS + 1, : 2 * _MOST_EXTRAS]):
        largest = min(columns - left, rows - top)
        for size in range(largest, max(_SMALLEST, columns - left - _MOST_EXTRAS) - 1, -1):
            seen = min(size, len(corner) - top, corner.shape[1] - left)
            if not _mirrored(corner[top : top + seen, left : left + seen]):
                continue
            grid = _numbers(frame, notation) if grid is None else grid
            if _holds_matrices(grid[:, left : left + size], top):
                return True
    return False


def _numbers(frame: pd.DataFrame, notation: Notation) -> Array:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in frame.dtypes):
        return frame.to_numpy(dtype=float)
    columns = (pd.Series(map(_plain, cells), dtype=object) for cells in frame.to_numpy(object).T)
    return np.column_stack([numbers_or_nan(column, notation) for column in columns])


def _mirrored(blocks: Array) -> Mask:
    """For squares in the last two axes: whether each is symmetric, or empty on one side."""
    rows, columns = np.tril_indices(blocks.shape[-1], -1)
    lower, upper = blocks[..., rows, columns], blocks[..., columns, rows]
    lower, upper = np.where(np.isnan(lower), 0, lower), np.where(np.isnan(upper), 0, upper)
    is_symmetric = (np.abs(lower - upper) <= _SYMMETRY * np.abs(lower)).all(axis=-1)
    return np.asarray(is_symmetric | ~lower.any(axis=-1) | ~upper.any(axis=-1))


def _holds_matrices(grid: Array, top: int) -> bool:
    """Whether a matrix as wide as the grid starts at `top`, and such matrices fill the grid."""
    rows, size = grid.shape
    first = grid[top : top + size]
    if not _is_one_matrix(first):
        return False
    # Ratings can be symmetric by chance.
    if not _has_fractions(first):
        is_varied = len(np.unique(np.nan_to_num(first))) > 3
        return is_varied and rows <= size + _MOST_EXTRAS * (size >= _SMALLEST_OF_WHOLE_NUMBERS)
    end = top + size
    while rows - end > _MOST_EXTRAS + 1:
        tops = range(end, min(end + _MOST_EXTRAS + 2, rows - size + 1))
        following = next((at for at in tops if _is_one_matrix(grid[at : at + size])), None)
        if following is None:
            return False
        end = following + size
    return True


def _has_fractions(grid: Array) -> bool:
    """Halves and quarters do not count, since means of ratings have them."""
    return bool(np.nan_to_num(4 * grid % 1).any())


def _is_shuffled_matrix(frame: pd.DataFrame, notation: Notation) -> bool:
    """A square table whose rows hold the numbers of its columns, in any order."""
    if frame.shape[0] != frame.shape[1] or len(frame) < _SMALLEST:
        return False
    grid = _numbers(frame, notation)
    totals = np.sort(grid.sum(axis=0)), np.sort(grid.sum(axis=1))
    return _has_fractions(grid) and np.allclose(*totals, rtol=1e-9, atol=0)


def _is_one_matrix(block: Array) -> bool:
    """Symmetric or triangular, with no correlation beyond 1."""
    rows, columns = np.tril_indices(len(block), -1)
    pairs, diagonal = block[rows, columns], np.diag(block)
    if not np.nan_to_num(pairs).any():
        pairs = block[columns, rows]
    is_filled = np.isnan(pairs).mean() <= 0.25 and np.nan_to_num(pairs).any()
    if not (is_filled and _mirrored(block)) or (diagonal <= 0).any():
        return False
    # The diagonal of correlations may be empty, or hold reliabilities or standard deviations.
    if np.nanmax(np.abs(pairs)) < 1:
        return True
    limits = _ROUNDING * np.sqrt(diagonal[rows] * diagonal[columns])
    return bool((np.isnan(pairs) | (np.abs(pairs) <= limits)).all())
