"""What a cell means: a number, a missing value, or something that must not be guessed."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.errors import DataError

# In any letter case. "#NULL!" is what SPSS exports to Excel, "." and ".a" what Stata writes.
MISSING_ANYWHERE = frozenset({"", ".", "na", "n/a", "n.a.", "nan", "<na>", "#n/a", "#null!"})
# These could name a group, so they are missing only among numbers. "*" is what Mplus writes.
MISSING_NUMBER = MISSING_ANYWHERE.union(
    {"*", "null", "none", "-nan", "#na", "#nv"},
    (f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
)
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(sign + "inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "∞")
}
# Not NFKC, which would turn 2² into 22.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '"
)
_INVISIBLE = dict.fromkeys([0, 0x200B, 0xFEFF])
_OTHER_MARK = {".": ",", ",": "."}
_UNGROUPED = {
    mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d?\d?([{other} '])\d{{3}}(\1\d{{3}})*([{mark}]\d+)?", re.ASCII)
    for mark, other in _OTHER_MARK.items()
}
_LONGEST_NUMBER = 400


def tidy(cell: object) -> str:
    """A name or a label as it is compared: trimmed, accents composed, 1.0 as "1"."""
    if isinstance(cell, float | np.floating) and cell.is_integer() and abs(float(cell)) < 1e16:
        return str(int(cell))
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip()


def readings(text: str) -> dict[str, float]:
    """The number that a text stands for under each decimal mark that can read it."""
    text = (text if text.isascii() else text.translate(_PLAIN | _INVISIBLE)).strip()
    if text.lower() in _WORDS:
        return dict.fromkeys(".,", _WORDS[text.lower()])
    if len(text) > _LONGEST_NUMBER:
        return {}
    found = {}
    for mark in ".,":
        if _UNGROUPED[mark].fullmatch(text):
            found[mark] = float(text.replace(",", "."))
        elif grouped := _GROUPED[mark].fullmatch(text):
            found[mark] = float(text.replace(grouped[1], "").replace(",", "."))
    return found


def is_number(cell: object) -> bool:
    return bool(readings(cell)) if isinstance(cell, str) else isinstance(cell, Real)


def is_text(cell: object) -> bool:
    """Neither a number nor a way to write a missing one."""
    return (
        isinstance(cell, str) and tidy(cell).casefold() not in MISSING_NUMBER and not readings(cell)
    )


def are_hundreds(values: Array) -> Mask:
    """Whole numbers of three digits or more. Beside 954, "1.244" may well be a thousand."""
    return (np.abs(values) >= 100) & (values == np.floor(values)) & (np.abs(values) != 999)


@dataclass(frozen=True)
class MissingCodes:
    """The user's `na_values`. -99 and "-99" both match the number and the text."""

    numbers: tuple[float, ...] = ()
    texts: frozenset[str] = frozenset()

    @classmethod
    def of(cls, na_values: object) -> "MissingCodes":
        if na_values is None:
            return cls()
        is_list = isinstance(na_values, Iterable) and not isinstance(na_values, str | Mapping)
        codes = list(na_values) if is_list else [na_values]  # type: ignore[call-overload]
        numbers = []
        for code in codes:
            if not isinstance(code, str | Real):
                raise DataError(
                    f"na_values (--na-values) takes numbers and texts, such as [-99, 'refused'], "
                    f"not {code!r}. The codes hold for every column."
                )
            options = readings(code) if isinstance(code, str) else {".": float(code)}
            if options:
                numbers.append(options["."] if "." in options else options[","])
        # A code such as -9.9 is another number in a file that stores single precision.
        numbers += [float(np.float32(number)) for number in numbers if 0 < abs(number) < 1e6]
        return cls(tuple(numbers), frozenset(tidy(code).casefold() for code in codes))

    def blank_out(self, values: Array) -> Array:
        if self.numbers:
            values[np.isin(values, self.numbers)] = np.nan
        return values

    def match(self, cell: object) -> bool:
        return tidy(cell).casefold() in self.texts or (
            isinstance(cell, Real) and cell in self.numbers
        )


@dataclass(frozen=True)
class Notation:
    """What is known of how a table writes its numbers."""

    # The decimal mark of the table; None where its cells do not settle one.
    decimal: str | None = "."
    # The user named it, so the other mark separates thousands.
    declared: bool = False
    # A column may show a mark of its own. Not so between commas, where "1,2" is often a list.
    by_column: bool = False


class NotANumber(Exception):
    """The first cell of a column that cannot be read. `cause` is text, date or mark."""

    def __init__(self, position: int, cell: object, cause: str) -> None:
        super().__init__(position, cell, cause)
        self.position, self.cell, self.cause = position, cell, cause


def distinct_cells(column: pd.Series) -> tuple[Indices, list[object]]:
    """Each row's position among the distinct cells (-1 if missing), and those cells."""
    try:
        positions, distinct = column.factorize()
    except (TypeError, NotImplementedError):  # Cells that hold lists cannot be hashed.
        positions, distinct = column.astype(object).map(str, na_action="ignore").factorize()
    return positions, distinct.tolist()


def to_numbers(column: pd.Series, notation: Notation, codes: MissingCodes) -> Array:
    """A new float array with NaN where a cell is missing. Raises `NotANumber`."""
    if column.dtype.kind in "fiub":
        if isinstance(column.dtype, np.dtype):
            return codes.blank_out(np.array(column.to_numpy(), dtype=np.float64))
        return codes.blank_out(np.array(column.to_numpy(dtype=np.float64, na_value=np.nan)))
    positions, distinct = distinct_cells(column)

    def refusal(which: int, cause: str) -> NotANumber:
        return NotANumber(int(np.argmax(positions == which)), distinct[which], cause)

    values = np.full(len(distinct) + 1, np.nan)  # The last is for position -1.
    marked: dict[int, dict[str, float]] = {}
    for which, cell in enumerate(distinct):
        if isinstance(cell, str):
            folded = tidy(cell).casefold()
            if folded in MISSING_NUMBER or folded in codes.texts:
                continue
            options = readings(cell)
            if not options:
                raise refusal(which, "text")
            if options.get(".") == options.get(","):
                values[which] = options["."]
            else:
                marked[which] = options
        elif isinstance(cell, Real | Decimal | np.bool_):
            try:
                values[which] = float(cell)
            except OverflowError:
                values[which] = math.inf
        else:
            is_date = isinstance(cell, date | time | timedelta | np.datetime64 | pd.Period)
            raise refusal(which, "date" if is_date else "text")

    texts = {which: str(distinct[which]).translate(_PLAIN) for which in marked}
    has_hundreds = bool(marked) and bool(are_hundreds(values).any())
    mark, thousands = _column_notation(marked, texts, notation, has_hundreds)
    for which, options in marked.items():
        if mark not in options or (_OTHER_MARK[mark] in texts[which] and not thousands):
            raise refusal(which, "mark")
        values[which] = options[mark]
    return codes.blank_out(values[positions])


def numbers_or_nan(column: pd.Series, notation: Notation) -> Array:
    """To see what a table holds, never to fit it: text is NaN, and "2,867" is a fraction."""
    if column.dtype.kind in "fiub":
        if isinstance(column.dtype, np.dtype):
            return np.asarray(column.to_numpy(), dtype=np.float64)
        return column.to_numpy(dtype=np.float64, na_value=np.nan)

    def number(cell: object) -> float:
        if not isinstance(cell, str):
            is_real = isinstance(cell, float | int | Decimal | np.floating | np.integer)
            return float(Decimal(str(cell))) if is_real and not isinstance(cell, bool) else np.nan
        options = readings(cell)
        as_fraction = min(options.values(), key=abs, default=np.nan)
        return options.get(notation.decimal or "", as_fraction)

    positions, distinct = distinct_cells(column)
    return np.array([*map(number, distinct), np.nan])[positions]


def _column_notation(
    marked: dict[int, dict[str, float]],
    texts: dict[int, str],
    notation: Notation,
    has_hundreds: bool,
) -> tuple[str, bool]:
    """A column's decimal mark ("" if unknown), and whether the other is known to be thousands."""
    mark = notation.decimal or ""
    if notation.declared:
        return mark, True
    proofs = {which: next(iter(options)) for which, options in marked.items() if len(options) == 1}
    if has_hundreds and not proofs:
        return "", False
    if proofs and notation.by_column:
        marks = list(proofs.values())
        mark = max(".,", key=marks.count)
    return mark, any(
        proven == mark and _OTHER_MARK[mark] in texts[which] for which, proven in proofs.items()
    )
