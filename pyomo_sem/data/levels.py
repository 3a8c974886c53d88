"""Which columns hold categories, their levels, and their dummies."""

import re
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.categories import Categories, printable
from pyomo_sem.data.cells import MissingCodes, is_text, readings, tidy
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.data.groups import look_alikes, split_groups
from pyomo_sem.data.origin import Origin
from pyomo_sem.data.refusals import how_to_recode, shown
from pyomo_sem.errors import DataError, did_you_mean, listing

# Enough for the countries of the largest surveys.
MOST_LEVELS = 100
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|Err:\d+")
_WORKBOOK = re.compile(r"\.(xls[xm]?|ods)\b", re.IGNORECASE)
_NUMBER_WITH_UNIT = re.compile(r"[+-]?\d[\d.,]*\s*[^\d\s]+")
_SCALE_WORD = re.compile(
    r"\b((dis)?agree|(dis|un)?satisfied|(un)?likely|(un)?important|neutral|neither|never|rarely"
    r"|seldom|sometimes|often|always|not at all|a little|a lot|slightly|somewhat|moderately|very"
    r"|extremely|poor|fair|good|excellent)\b",
    re.IGNORECASE,
)


class AbsentLevelError(DataError):
    """In a study this is the luck of one sample, and no fault of the design."""


def _is_meant_as_number(level: str, origin: Origin) -> bool:
    is_formula = level.startswith("=") and _WORKBOOK.search(origin.file)
    return bool(readings(level.strip("%$€£¥ ")) or is_formula or _SPREADSHEET_ERROR.match(level))


def categories_in(
    name: str, column: pd.Series, codes: MissingCodes, origin: Origin
) -> Categories | None:
    """None unless all its values are words: one number among them makes the words slips."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if column.dtype.kind not in "OSU":
        return None
    positions, found = split_groups(column, codes, {})
    levels, present = found.codes, column[positions >= 0]
    if not any(map(is_text, levels)) or any(_is_meant_as_number(x, origin) for x in levels):
        return None
    if not all(isinstance(cell, str | pd.Interval) for cell in present.tolist()):
        return None
    _check_count(name, levels, len(present))
    if is_categorical:
        order = dict.fromkeys(map(tidy, column.cat.categories))
        return Categories(name, tuple(level for level in order if level in levels))
    return Categories(name, tuple(sorted(levels, key=lambda level: (level.casefold(), level))))


def _check_count(name: str, levels: tuple[str, ...], cases: int) -> None:
    if len(levels) == 1:
        raise DataError(
            f"Column '{name}' is constant: its only level is {shown(levels[0])}, so it says "
            "nothing about the model. Take it out of the model. If an empty cell is a level too, "
            "write a word in its place."
        )
    if len(levels) > min(MOST_LEVELS, max(cases / 2, 2)):
        raise DataError(
            f"Column '{name}' has text with {len(levels):,} different values in {cases:,} cases "
            f"({listing(map(shown, levels[:3]))}, …), like an id, a date or free text. A "
            f"predictor can have at most {MOST_LEVELS} levels, and half as many as cases. Merge "
            "levels, turn the column into numbers, or take it out of the model."
        )
    name_of_most, count = Counter(map(printable, levels)).most_common(1)[0]
    if count > 1:
        alike = [level for level in levels if printable(level) == name_of_most]
        raise DataError(
            f"Column '{name}' has the levels {listing(map(shown, alike))}, whose dummies would "
            "have the same name. Spell them alike if they are one level, or else rename one."
        )


def level_of_case(
    categories: Categories, column: pd.Series, codes: MissingCodes, row: Callable[[int], str]
) -> Indices:
    """Each row's position among the levels; -1 where it has none."""
    name, levels = categories
    positions, found = split_groups(column, codes, {})
    for number, level in enumerate(found.codes):
        if level not in levels:
            raise DataError(
                f"Column '{name}' has {shown(level)} in {row(int(np.argmax(positions == number)))}"
                f", which is not a level of the fit.{did_you_mean(level, levels)} Its levels are "
                f"{listing(map(shown, levels), 12)}. Correct it, or leave that case out."
            )
    return np.array([*map(levels.index, found.codes), -1], dtype=np.intp)[positions]


def dummies_of(categories: Categories, level: Indices) -> dict[str, Array]:
    numbered = enumerate(categories.dummies, start=1)
    return {name: np.where(level < 0, np.nan, level == number) for number, name in numbered}


def check_levels(categories: Categories, level: Indices, data: Dataset) -> None:
    """Without a level, the dummies are constant or sum to the intercept."""
    name, levels = categories
    for number, group in enumerate(data.group_names):
        own = level[(data.group_of_case == number) & (level >= 0)]
        counts = np.bincount(own, minlength=len(levels))
        if not counts.all():
            where = f"group '{group}'" if len(data.group_names) > 1 else "the cases that are used"
            raise AbsentLevelError(
                f"The level {shown(levels[counts.argmin()])} of column '{name}' does not occur in "
                f"{where}, so its effect cannot be estimated there. Merge it with another level, "
                "remove its rows, or take the column out of the model."
            )


def doubts_on_levels(categories: Categories, level: Indices, from_file: bool) -> Iterator[str]:
    name, levels = categories
    for first, second in look_alikes(levels):
        yield (
            f"{shown(first)} and {shown(second)} were read as two levels of '{name}'. If they are "
            "one, spell them alike."
        )
    counts = np.bincount(level[level >= 0], minlength=len(levels))
    if lone := [shown(levels[at]) for at in np.flatnonzero(counts == 1)]:
        yield (
            f"Column '{name}' has levels with a single case ({listing(lone)}), whose effects rest "
            "on that case alone. Check the spelling, or merge them with other levels."
        )
    graded = [x for x in levels if _SCALE_WORD.search(x) or _NUMBER_WITH_UNIT.fullmatch(x)]
    if 2 * len(graded) > len(levels):
        yield (
            f"Column '{name}' became dummies, with an effect for each answer. If its answers "
            f"({listing(map(shown, levels))}) are points of a scale, give each its number "
            f"{how_to_recode(graded[0], from_file)}."
        )
