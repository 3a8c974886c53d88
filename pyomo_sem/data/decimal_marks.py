"""Which decimal mark a table's columns show, to settle a column of cells such as "1.234"."""

import re
from collections.abc import Iterable

from pyomo_sem.data.cells import is_text, readings

# Text that would pass for a fraction. A column of nothing else settles no other column.
_LOOKS_LIKE_A_NUMBER = re.compile(
    r"""
      \d+ [.,] [0-5]?\d         # ticked options 1,3; a time 10.30; a day 24.12; a section 2.1
    | \d\d? [.,] (19|20)\d\d    # a month, 4.2023
    | 0\d+ [.,] \d+             # a code with leading zeros
    | \d{4,} [.,] 0\d+          # a household and its member, 1001.002
    """,
    re.VERBOSE,
)


def proven_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that some cell cannot be read without: 1.5 proves one, 1.234 none."""
    return {mark for mark, _ in _proofs(cells)}


def table_mark(columns: Iterable[Iterable[object]]) -> str | None:
    """The one decimal mark of those columns that surely hold measurements, if there is one."""
    marks: set[str] = set()
    for column in columns:
        cells = {cell.strip() for cell in column if isinstance(cell, str)}
        proofs = _proofs(cells)
        texts = [text for _, text in proofs]
        are_shares = all(text.startswith(("0.", "0,")) for text in texts)
        is_measured = are_shares or not all(map(_LOOKS_LIKE_A_NUMBER.fullmatch, texts))
        if proofs and is_measured and not any(map(is_text, cells)):
            marks |= {mark for mark, _ in proofs}
    return marks.pop() if len(marks) == 1 else None


def _proofs(cells: Iterable[object]) -> list[tuple[str, str]]:
    """The cells that only one mark can read, each with that mark."""
    marked = {cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)}
    found = ((readings(cell), cell) for cell in marked)
    return [(next(iter(options)), cell) for options, cell in found if len(options) == 1]
