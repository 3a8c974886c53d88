"""The group of each case, from the column that names it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Indices
from pyomo_sem.data.cells import MISSING_ANYWHERE, MissingCodes, distinct_cells, tidy


@dataclass(frozen=True)
class Groups:
    """In order of first appearance. A group's name is its code, unless that has a value label."""

    names: tuple[str, ...]
    codes: tuple[str, ...]


def split_groups(
    column: pd.Series, missing: MissingCodes, labels: Mapping[str, str]
) -> tuple[Indices, Groups]:
    """Each row's group (-1 for none), and the groups."""
    positions, distinct = distinct_cells(column)
    numbers: dict[str, int] = {}
    group_of_distinct = np.full(len(distinct) + 1, -1, dtype=np.intp)  # The last is for -1.
    for which, cell in enumerate(distinct):
        code = tidy(cell).removesuffix(" 00:00:00" if isinstance(cell, datetime) else "")
        if code.casefold() not in MISSING_ANYWHERE and not missing.match(cell):
            group_of_distinct[which] = numbers.setdefault(code, len(numbers))
    codes = tuple(numbers)
    return group_of_distinct[positions], Groups(_names(codes, labels), codes)


def _names(codes: Sequence[str], labels: Mapping[str, str]) -> tuple[str, ...]:
    # Labels that no case has count too, so that a part of the data gives the same names.
    names = {code: code for code in codes} | dict(labels)
    while len(uses := Counter(names.values())) < len(names):
        names = {
            code: f"{name} ({code})" if uses[name] > 1 and name != code else name
            for code, name in names.items()
        }
    return tuple(names[code] for code in codes)


def match_groups(new: Groups, fitted: Groups) -> list[set[int]]:
    """For each new group, the fitted ones that it could be, by its code or by its name."""
    code_at = {code: at for at, code in enumerate(fitted.codes)}
    name_at = {name: at for at, name in enumerate(fitted.names)}
    by_name = [name_at.get(name) for name in new.names]
    by_code = []
    for name, code in zip(new.names, new.codes, strict=True):
        at = code_at.get(code)
        # Where both sides label a code, the labels decide: two files may be coded differently.
        by_code.append(None if at is None or code not in (name, fitted.names[at]) else at)
    complete = [reading for reading in (by_code, by_name) if None not in reading]
    choices = zip(*(complete or (by_code, by_name)), strict=True)
    return [{at for at in choice if at is not None} for choice in choices]


def number_of(code: str) -> Decimal | None:
    is_plain = re.fullmatch(r"[+-]?\d+([.,]\d*)?([eE][+-]?\d{1,3})?", code, re.ASCII)
    return Decimal(code.replace(",", ".")) if is_plain else None


def match_numbers(
    matches: list[set[int]], new: Groups, fitted: Groups, are_numbers: bool
) -> tuple[list[set[int]], list[str]]:
    """`matches`, with the new group 1 as the fitted group 01; and warnings.

    `are_numbers` says that the new codes have no spelling, so 1.1 may have been 1.10.
    """
    by_number: dict[Decimal | None, set[int]] = {}
    for at, code in enumerate(fitted.codes):
        by_number.setdefault(number_of(code), set()).add(at)
    by_number.pop(None, None)
    settled, doubts = [], []
    for found, name, code in zip(matches, new.names, new.codes, strict=True):
        same = by_number.get(number_of(code), set()) if name == code else set()
        if found and not (are_numbers and found < same):
            same = found
        elif len(same) == 1 and not are_numbers and not code.isdigit():
            doubts.append(
                f"Group '{name}' was taken for the fit's group '{fitted.names[min(same)]}', which "
                "is the same number. If they differ, take its cases out."
            )
        settled.append(same)
    return settled, doubts


def look_alikes(names: Sequence[str]) -> list[tuple[str, str]]:
    """Pairs that differ only in letter case or width, spaces, leading zeros or a final stop."""
    first: dict[str, str] = {}
    pairs = []
    for name in names:
        key = re.sub(r"\s|\.0*$|^0+(?=\d)", "", unicodedata.normalize("NFKC", name).casefold())
        if first.setdefault(key, name) != name:
            pairs.append((first[key], name))
    return pairs
