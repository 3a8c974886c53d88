"""The categories of an ordinal column, in their order."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.categories import OrdinalScale
from pyomo_sem.data.cells import MissingCodes, is_text, tidy
from pyomo_sem.data.groups import split_groups
from pyomo_sem.errors import DataError

# Twice what the longest usual rating scale has.
MOST_CATEGORIES = 20


def _has_order(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)


def scale_of_texts(column: pd.Series, codes: MissingCodes) -> OrdinalScale | None:
    """Of an ordered Categorical with words, or of two words, whose order is only a sign."""
    if column.dtype.kind not in "OSU":
        return None
    present = split_groups(column, codes, {})[1].codes
    if _has_order(column):
        every = [tidy(category) for category in column.cat.categories]
        is_known = any(map(is_text, present)) or isinstance(column.cat.categories, pd.IntervalIndex)
    else:
        every = sorted(present, key=lambda text: (text.casefold(), text))
        is_known = len(present) == 2 and all(map(is_text, present))
    every = [text for text in every if not codes.match(text)]
    found = {text: float(k) for k, text in enumerate(every) if text in present}
    return OrdinalScale((*found.values(),), (*found,), are_texts=True) if is_known else None


def scale_of_numbers(column: pd.Series, values: Array, labels: Mapping[str, str]) -> OrdinalScale:
    """`values` are the column's numbers."""
    distinct, firsts = np.unique(values, return_index=True)
    distinct, firsts = distinct[~np.isnan(distinct)], firsts[~np.isnan(distinct)]
    if _has_order(column):
        distinct = distinct[np.argsort(column.cat.codes.to_numpy()[firsts])]
    names = (labels.get(tidy(value), tidy(value)) for value in distinct.tolist())
    return OrdinalScale((*distinct.tolist(),), (*names,) if labels else ())


def refuse_many_categories(name: str, scale: OrdinalScale) -> None:
    if len(scale.values) > MOST_CATEGORIES:
        raise DataError(
            f"Column '{name}' is declared ordered, but has {len(scale.values):,} different values, "
            f"and the limit is {MOST_CATEGORIES}. Leave it continuous, declare it under 'count:', "
            "or merge categories."
        )


def doubts_on_scale(name: str, scale: OrdinalScale) -> Iterator[str]:
    fractions = [value for value in scale.values if value % 1]
    if 0 < 2 * len(fractions) < len(scale.values) - 1:
        yield (
            f"The ordinal column '{name}' has the value {fractions[0]:g} among whole numbers, and "
            "it counts as a category of its own. If it fills a gap, leave those cells empty."
        )


def is_binary(values: Array) -> bool:
    # Most columns show a third value at once.
    for part in (values[:50], values):
        if (count := len(np.unique(part[~np.isnan(part)]))) > 2:
            return False
    return count == 2
