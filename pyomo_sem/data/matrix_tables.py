"""Finds a matrix, and its means and standard deviations, in a table as journals print them."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations
from math import nan
from typing import NamedTuple

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.cells import is_number, is_text, readings, tidy
from pyomo_sem.errors import DataError, listing

Grid = Sequence[Sequence[object]]
_STATISTICS = {
    "means": r"m|means?|averages?",
    "sds": r"s\.? ?d\.?s?|st(d|andard)?\.? ?dev(iation)?s?\.?|std",
    "n": r"n",
}
# Stars and daggers for significance, and the brackets around a reliability.
_DECORATION = re.compile(r"[*†‡()\[\]]")
_DASHES = re.compile(r"[-\N{EN DASH}\N{EM DASH}\N{MINUS SIGN}_]+")
_NUMBERING = re.compile(r"^\d+[.)]\s*(?=\D)")
# More labels than this that could be statistics' are not tried in all their combinations.
_MOST_CANDIDATES = 8


class MatrixTable(NamedTuple):
    # Empty if the table names no variable.
    names: list[str]
    # Square, with NaN in a triangle or a diagonal that is left out.
    matrix: Array
    # Those of "means", "sds" and "n" that it has.
    statistics: dict[str, Array]


def plain(cell: object) -> object:
    return _DECORATION.sub("", tidy(cell)) if isinstance(cell, str) else cell


def _is_dash(cell: object) -> bool:
    return isinstance(cell, str) and bool(_DASHES.fullmatch(tidy(cell)))


def _is_word(cell: object) -> bool:
    return is_text(plain(cell)) and not _is_dash(cell)


def _statistic(label: str) -> str | None:
    return next((k for k, word in _STATISTICS.items() if re.fullmatch(word, label, re.I)), None)


def _is_of_the_body(row: Sequence[object]) -> bool:
    """A row of values, with or without a label. A header may number its columns."""
    numbers = [tidy(cell).rstrip(".") for cell in row if is_number(plain(cell))]
    is_numbering = len(numbers) > 1 and numbers == [str(k + 1) for k in range(len(numbers))]
    has_values = bool(numbers) or any(map(_is_dash, row))
    is_header = is_numbering and not is_number(row[0]) and _statistic(tidy(row[0])) is None
    return has_values and not any(map(_is_word, row[1:])) and not is_header


def _decimal_mark(cells: Sequence[object], source: str) -> str:
    texts = [cell for cell in cells if isinstance(cell, str) and readings(cell)]
    marks = [mark for mark in ".," if all(mark in readings(text) for text in texts)]
    if not marks or (len(marks) == 2 and any("," in text for text in texts)):
        example = next((text for text in texts if "," in text), texts[0])
        raise DataError(
            f"In {source} it is not clear whether '{example}' has a decimal comma. Write all "
            "numbers alike, or give decimal= (--decimal)."
        )
    return marks[0]


def _numbers(rows: Grid, source: str, decimal: str | None) -> Array:
    mark = decimal or _decimal_mark([plain(cell) for row in rows for cell in row], source)
    values = np.full((len(rows), max(map(len, rows))), nan)
    for j, row in enumerate(rows):
        for k, cell in enumerate(map(plain, row)):
            if isinstance(cell, str) and (found := readings(cell)):
                if mark not in found:
                    raise DataError(
                        f"'{cell}' in {source} is no number with the decimal mark '{mark}'. "
                        "Correct it, or leave out decimal= (--decimal)."
                    )
                values[j, k] = found[mark]
            elif is_number(cell):
                values[j, k] = cell
    return values


def _square(values: Array) -> Array | None:
    """None unless a triangle is filled, and the diagonal is filled or empty."""
    size = len(values)
    matrix = np.full((size, max(size, values.shape[1])), nan)
    matrix[:, : values.shape[1]] = values
    filled = ~np.isnan(matrix)
    lower, upper = (own[np.tril_indices(size, -1)] for own in (filled, filled.T))
    is_whole = all(own.all() or not own.any() for own in (lower, upper, filled.diagonal()))
    is_square = size > 1 and not filled[:, size:].any() and (lower.all() or upper.all())
    return matrix[:, :size] if is_whole and is_square else None


def _layouts(labels: list[str], heads: list[str]) -> Iterator[dict[str, tuple[int, int]]]:
    """Each statistic's axis and position. M and SD may name variables too, so there are several."""
    candidates = [
        (kind, (axis, k))
        for axis, words in enumerate((labels, heads))
        for k, word in enumerate(words)
        if (kind := _statistic(word))
    ][:_MOST_CANDIDATES]
    for count in range(len(_STATISTICS), -1, -1):
        yield from (dict(own) for own in combinations(candidates, count) if len(dict(own)) == count)


def _split(
    values: Array, labels: list[str], heads: list[str], layout: dict[str, tuple[int, int]]
) -> tuple[Array, dict[str, Array], list[str], list[str]] | None:
    """The matrix, the statistics, and the names of its rows and columns; None if that is amiss."""
    rows = [j for j in range(len(values)) if (0, j) not in layout.values()]
    columns = [k for k in range(values.shape[1]) if (1, k) not in layout.values()]
    if (matrix := _square(values[np.ix_(rows, columns)])) is None:
        return None
    statistics = {}
    for kind, (axis, k) in layout.items():
        own = values[rows, k] if axis else values[k, columns]
        if np.isnan(own).tolist() != [j >= len(rows) for j in range(max(len(own), len(rows)))]:
            return None
        statistics[kind] = own[: len(rows)]
    across = [head for k, head in enumerate(heads) if (1, k) not in layout.values()]
    return matrix, statistics, [labels[j] for j in rows], across


def _names(down: list[str], across: list[str], source: str) -> list[str]:
    """Columns may be numbered, and a title may stand where their names would."""
    is_named = len(across) == len(down) and all(map(_is_word, across))
    if not all(down):
        return across if is_named else []
    mine, theirs = ([name.casefold() for name in own] for own in (down, across))
    if is_named and mine != theirs and {*mine} & {*theirs}:
        raise DataError(
            f"The rows of {source} are {listing(down)}, but its columns are {listing(across)}. "
            "Give both the same names, in the same order."
        )
    return down


def find_matrix(grid: Grid, source: str, decimal: str | None = None) -> MatrixTable:
    """Titles above it and notes below it are left out."""
    rows = [row for row in grid if any(tidy(cell) for cell in row)]
    margin = min((next(k for k, c in enumerate(row) if tidy(c)) for row in rows), default=0)
    rows = [row[margin:] for row in rows]
    body = [j for j, row in enumerate(rows) if _is_of_the_body(row)]
    if len(body) < 2:
        raise _no_matrix(source)
    for j, row in enumerate(rows):
        words, numbers = [*filter(_is_word, row[1:])], sum(is_number(plain(c)) for c in row)
        # A title or a note has more words than numbers.
        is_faulty = j != body[0] - 1 and 0 < len(words) < numbers
        if is_faulty or (body[0] < j < body[-1] and j not in body):
            raise DataError(
                f"Inside the matrix of {source} there is '{(words or row)[0]}', which is no "
                "number. Keep one matrix, with one column of names at its left."
            )
    lines = [rows[j] for j in body]
    labels = [_NUMBERING.sub("", tidy(row[0])) if _is_word(row[0]) else "" for row in lines]
    cells = [row[1:] if label else row for row, label in zip(lines, labels, strict=True)]
    values = _numbers(cells, source, decimal)
    header = [_NUMBERING.sub("", tidy(cell)) for cell in rows[body[0] - 1]] if body[0] else []
    while header and not header[-1]:
        header.pop()
    # The header has a cell above the labels, unless R wrote it or spaces separate the cells.
    width = 1 + int(np.flatnonzero(~np.isnan(values).all(axis=0)).max(initial=0))
    has_corner = any(labels) and bool(header) and (len(header) > width or not header[0])
    for heads in (header[has_corner:], header[not has_corner :]):
        for layout in _layouts(labels, heads[: values.shape[1]]):
            if found := _split(values, labels, heads, layout):
                matrix, statistics, down, across = found
                if any(down) and not all(down):
                    raise _no_matrix(source)
                _drop_reliabilities(matrix, cells)
                return MatrixTable(_names(down, across, source), matrix, statistics)
    raise _no_matrix(source)


def _drop_reliabilities(matrix: Array, cells: Grid) -> None:
    """They stand in brackets on the diagonal of correlations. Other brackets may mean a minus."""
    bracketed = [c for row in cells for c in map(tidy, row) if c.startswith(("(", "["))]
    if len(bracketed) == len(matrix) and all(
        value in readings(str(plain(cell))).values()
        for cell, value in zip(bracketed, matrix.diagonal(), strict=True)
    ):
        np.fill_diagonal(matrix, nan)
    elif bracketed:
        raise DataError(
            f"'{bracketed[0]}' is in brackets, which only a whole diagonal of reliabilities may "
            "be. Write it as a plain number, with a minus if it is negative."
        )


def _no_matrix(source: str) -> DataError:
    return DataError(
        f"There is no covariance or correlation matrix in {source}. It must be square, or a "
        "triangle, with no cell left out. Label any further row or column 'mean', 'sd' or 'n'."
    )
