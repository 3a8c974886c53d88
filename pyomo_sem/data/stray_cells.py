"""Cells far from a sheet's table, such as a space typed in its last row.

calamine holds every cell up to the furthest one, so in xlsx files they go before it reads them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Indices, Mask
from pyomo_sem.errors import DataError, listing

# No table has so many empty rows or columns inside it.
_EMPTY_ROWS, _EMPTY_COLUMNS = 1000, 250
# More than these are a second table, which must not be dropped unasked.
_MOST_STRAY_CELLS = 10
# A sheet of this many cells, empty ones included, is read in about a second.
_LARGEST_QUICK_AREA = 2_000_000
_FILLED_CELL = re.compile(
    rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r=["']([A-Z]{1,3})(\d{1,8})["'][^<>]*(?<!/)>.*?</(?:\w+:)?c>""",
    re.DOTALL,
)
_ROW_NUMBER = re.compile(rb"""row\s(?:[^<>]*?\s)?r=["'](\d{1,8})["']""")
# From column IA on, which is the 235th.
_FAR_COLUMN = re.compile(rb"""r=["'](?:[I-Z]|[A-Z]{2})[A-Z]\d""")


@dataclass(frozen=True)
class StrayCells:
    # As a spreadsheet names them.
    addresses: Sequence[str] = ()

    def warnings(self, file: str) -> tuple[str, ...]:
        """Raises an error if they are too many to leave out."""
        if len(self.addresses) > _MOST_STRAY_CELLS:
            raise DataError(
                f"{file} has {len(self.addresses):,} cells far from its table, from "
                f"{self.addresses[0]} on. Delete them, or move them next to the table."
            )
        if not self.addresses:
            return ()
        return (
            f"{file} has something in {listing(self.addresses, _MOST_STRAY_CELLS)}, far from its "
            "table, which was left out. Delete it to silence this warning.",
        )


def without_stray_xml(xml: bytes) -> tuple[bytes, StrayCells]:
    """A sheet of an xlsx file."""
    numbers = np.array(_ROW_NUMBER.findall(xml) or [0]).astype(np.intp)
    if np.diff(numbers).max(initial=0) <= _EMPTY_ROWS and not _FAR_COLUMN.search(xml):
        return xml, StrayCells()
    cells = list(_FILLED_CELL.finditer(xml))
    columns = {letters: _column_number(letters) for letters in {cell[1] for cell in cells}}
    rows = np.array([int(cell[2]) for cell in cells], dtype=np.intp)
    strays = _strays(rows, np.array([columns[cell[1]] for cell in cells], dtype=np.intp))
    stray_cells = [cells[at] for at in np.flatnonzero(strays)]
    edges = [0, *(edge for cell in stray_cells for edge in cell.span()), len(xml)]
    kept = b"".join(xml[start:end] for start, end in zip(edges[::2], edges[1::2], strict=True))
    return kept, StrayCells([(cell[1] + cell[2]).decode() for cell in stray_cells])


def without_stray_rows(rows: dict[int, list[object]]) -> tuple[dict[int, list[object]], StrayCells]:
    """The filled rows of any other sheet, by their number."""
    if np.diff(list(rows)).max(initial=0) <= _EMPTY_ROWS:
        return rows, StrayCells()
    filled = [(row, at) for row in rows for at, cell in enumerate(rows[row], 1) if cell != ""]
    strays = _strays(np.array([row for row, _ in filled]), np.ones(len(filled), dtype=np.intp))
    places = [filled[at] for at in np.flatnonzero(strays)]
    far = {row for row, _ in places}
    addresses = [f"{_column_letters(column)}{row}" for row, column in places]
    return {row: cells for row, cells in rows.items() if row not in far}, StrayCells(addresses)


def _strays(rows: Indices, columns: Indices) -> Mask:
    """Those past a long empty stretch, unless they are many and the sheet is quick to read."""
    strays = _past_a_gap(rows, _EMPTY_ROWS) | _past_a_gap(columns, _EMPTY_COLUMNS)
    area = int(rows.max(initial=0)) * int(columns.max(initial=0))
    return strays & (strays.sum() <= _MOST_STRAY_CELLS or area > _LARGEST_QUICK_AREA)


def _past_a_gap(positions: Indices, longest_gap: int) -> Mask:
    used = np.unique(positions)
    before_gaps = used[:-1][np.diff(used) > longest_gap]
    return positions > (before_gaps[0] if len(before_gaps) else np.inf)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1]))


def _column_letters(number: int) -> str:
    rest, last = divmod(number - 1, 26)
    return (_column_letters(rest) if rest else "") + chr(ord("A") + last)
