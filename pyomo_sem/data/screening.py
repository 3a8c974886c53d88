"""Whether selected data can carry a fit: enough cases, and variation."""

from collections.abc import Collection

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError, listing

FEWEST_CASES = 3


def check_range(new: Dataset, fitted: Dataset) -> list[str]:
    """A warning for new values further outside the fitted ones than their whole range."""
    strays = []
    for name, values in new.columns.items():
        low, high = extremes(fitted.columns[name])
        far = np.flatnonzero((values < 2 * low - high) | (values > 2 * high - low))
        if len(far):
            strays.append(f"'{name}' has {values[far[0]]:g} (fitted: {low:g} to {high:g})")
    if not strays:
        return []
    return [
        f"New values lie far outside the fitted data: {listing(strays, 4)}. Those cases' scores "
        "mean little. If such a value means missing, give it as na_values (--na-values)."
    ]


def check_case_counts(data: Dataset, group: str | None, missing: str, hint: str) -> None:
    counts = np.bincount(data.group_of_case + 1, minlength=len(data.group_names) + 1)[1:]
    smallest = int(counts.argmin())
    count = counts[smallest]
    if count >= FEWEST_CASES:
        return
    if group is None:
        subject, remedy = "The data", "Add cases"
    else:
        subject = f"Group {data.group_names[smallest]!r} of column '{group}'"
        remedy = "Correct its name, merge it with another group, or remove its rows"
    if missing == "listwise":
        remedy += ", or keep incomplete cases with missing='available' (--missing)"
    raise DataError(
        f"{subject} has too few cases: {count} usable, and a fit needs at least "
        f"{FEWEST_CASES}. {remedy}.{hint}"
    )


def check_variation(data: Dataset, may_be_constant: Collection[str] = ()) -> list[str]:
    """Refuses a column that is constant; warns of one that is so, or is empty, in a group."""
    used, known = data.used, set()
    rows = slice(None) if used.all() else used
    for name, values in data.columns.items():
        low, high = extremes(values[rows])
        if np.isnan(low):
            raise DataError(
                f"Column '{name}' has no values in the cases that are used. Take it out of the "
                "model, or check the group column."
            )
        if low == high and name in may_be_constant:
            known.add(name)
        elif low == high:
            raise DataError(
                f"Column '{name}' is constant: every case that is used has {low:g}, so it says "
                "nothing about the model. Take it out of the model, or write the number in its "
                "place."
            )
    if len(data.group_names) == 1:
        return []
    warnings = []
    for number, group in enumerate(data.group_names):
        members = data.cases_in(number)
        for name, values in data.columns.items():
            low, high = extremes(values[members])
            if not low < high and name not in known:
                state = "has no values" if np.isnan(low) else f"is constant ({low:g})"
                warnings.append(
                    f"Column '{name}' {state} in group '{group}', so that group says nothing "
                    "about its parameters. Hold them equal across groups, or take the column out."
                )
    return warnings


def extremes(values: Array) -> tuple[float, float]:
    """The least and the greatest value that is present; NaN if there is none."""
    return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
