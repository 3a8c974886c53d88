"""The group of each case, from the column that names it."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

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


def look_alikes(names: Sequence[str]) -> list[tuple[str, str]]:
    """Pairs of names that differ only in letter case, letter width, spaces or a final stop."""
    first: dict[str, str] = {}
    pairs = []
    for name in names:
        key = re.sub(r"\s|\.$", "", unicodedata.normalize("NFKC", name).casefold())
        if first.setdefault(key, name) != name:
            pairs.append((first[key], name))
    return pairs
