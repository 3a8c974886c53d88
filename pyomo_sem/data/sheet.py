"""A DataFrame's columns by name, with errors that point to the row of its file."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.data import screening
from pyomo_sem.data.cells import MissingCodes, NotANumber, tidy, to_numbers
from pyomo_sem.data.file_columns import as_written, labels_of
from pyomo_sem.data.groups import (
    Groups,
    look_alikes,
    match_groups,
    match_numbers,
    number_of,
    split_groups,
)
from pyomo_sem.data.origin import Origin
from pyomo_sem.data.refusals import explain
from pyomo_sem.errors import DataError, did_you_mean, listing

_ENCODING_HINT = (
    "The file is not UTF-8 and was read as Windows-1252; if its names look garbled, give "
    "encoding= (--encoding)."
)


def column_names(frame: pd.DataFrame) -> list[str]:
    """The names as a model sees them, one for each column."""
    return [tidy(name) for name in frame.columns.tolist()]


class Sheet:
    """A frame with what is needed to read its cells and to say where a fault is."""

    def __init__(self, frame: pd.DataFrame, na_values: Sequence[float | str]) -> None:
        self.frame = frame
        self.labels = frame.columns.tolist()
        self.names = column_names(frame)
        self.origin = Origin.of(frame)
        self.codes = MissingCodes.of(na_values)
        self.group_doubts: list[str] = []
        if len(frame) == 0:
            raise DataError(
                f"{self.origin.file or 'The data'} has no rows. It needs one row for each case, "
                "below the column names."
            )

    def row(self, position: int | np.integer) -> str:
        return self.origin.row(self.frame, int(position))

    def column(self, name: str) -> pd.Series:
        wanted = tidy(name)
        places = [at for at, candidate in enumerate(self.names) if candidate == wanted]
        if len(places) == 1:
            label = self.labels[places[0]]
            # By label is twice as fast as by position.
            is_plain = isinstance(label, str) and self.frame.columns.is_unique
            return self.frame[label] if is_plain else self.frame.iloc[:, places[0]]
        source = self.origin.file or "The data"
        if places:
            raise DataError(
                f"{source} has {len(places)} columns named '{name}' (columns "
                f"{listing(at + 1 for at in places)}). Rename or remove all but one."
            )
        hint = did_you_mean(wanted, self.names)
        if wanted in self.frame.index.names:
            hint = " It is in the index; reset_index() makes it a column."
        hint += f" Its columns are: {listing((name[:40] for name in self.names), 12)}."
        if self.origin.header_row > 1:
            hint += f" They come from row {self.origin.header_row}; see header_row= (--header-row)."
        if self.origin.guessed_encoding and not wanted.isascii():
            hint += f" {_ENCODING_HINT}"
        raise DataError(f"{source} has no column '{name}'.{hint}")

    def numbers(self, name: str, for_fitting: bool) -> Array:
        try:
            values = to_numbers(self.column(name), self.origin.notation, self.codes)
        except NotANumber as refusal:
            where = self.row(refusal.position)
            cause = explain(name, self.column(name), refusal, where, bool(self.origin.file))
            raise DataError(cause) from None
        low, high = screening.extremes(values)
        if math.isinf(low) or math.isinf(high):
            position = np.isinf(values).argmax()
            raise DataError(
                f"Column '{name}' has an infinite value in {self.row(position)}. Correct it, "
                f"or count it as missing with na_values=['{values[position]}'] (--na-values)."
            )
        if for_fitting and math.isnan(low):
            raise DataError(
                f"Column '{name}' has no values: every cell is missing. Take it out of the "
                "model, or check the file and na_values (--na-values)."
            )
        return values

    def value_labels(self, name: str) -> dict[str, str]:
        return labels_of(self.frame, tidy(name), self.column(name))

    def split(self, name: str) -> tuple[Indices, Groups]:
        """By the ids in a column, be they of groups or of clusters."""
        return split_groups(self._ids(name), self.codes, self.value_labels(name))

    def _ids(self, name: str) -> pd.Series:
        column = self.column(name)
        if column.dtype.kind in "fiu" and self.codes.numbers:
            column = column.mask(column.isin(self.codes.numbers))
        return as_written(self.frame, tidy(name), column, self.origin.notation)

    def groups(self, group: str, fitted: Groups | None = None) -> tuple[Indices, Groups]:
        if not isinstance(group, str | int):
            raise DataError(
                f"group (--group) is the name of one column, not a {type(group).__name__}."
            )
        column = self._ids(group)
        group_of_case, found = split_groups(column, self.codes, self.value_labels(group))
        if fitted is None:
            if not found.names:
                raise DataError(f"The group column '{group}' has no values. Choose another column.")
            return group_of_case, found
        matches = match_groups(found, fitted)
        matches, doubts = match_numbers(matches, found, fitted, column.dtype.kind in "fiu")
        self.group_doubts = doubts
        for number, candidates in enumerate(matches):
            if len(candidates) != 1:
                name, code = found.names[number], found.codes[number]
                subject = f"Group '{name}' in {self.row(np.argmax(group_of_case == number))}"
                if name != code:
                    subject += f", the label of code {code},"
                raise DataError(f"{subject} {_mismatch(group, name, candidates, fitted)}")
        renumbered = np.array([*map(min, matches), -1], dtype=np.intp)
        return renumbered[group_of_case], fitted

    def doubts_on_groups(self, names: Sequence[str]) -> list[str]:
        doubts = [
            f"'{first}' and '{second}' were read as two groups. If they are one, spell them alike."
            for first, second in look_alikes(names)
        ]
        foreign = [name for name in names if not name.isascii()]
        if self.origin.guessed_encoding and foreign:
            doubts.append(f"Check the group names {listing(foreign)}. {_ENCODING_HINT}")
        return doubts

    def doubts_on_clusters(self, names: Sequence[str]) -> list[str]:
        return [
            f"'{first}' and '{second}' were read as two clusters. If they are one, spell them "
            "alike, and look for more such pairs."
            for first, second in look_alikes(names)[:1]
        ]

    def left_out(
        self, rows: np.ndarray, reason: str, remedy: str = "; fill in the values to use them"
    ) -> list[str]:
        count = int(rows.sum())
        if not count:
            return []
        where = self.row(rows.argmax())
        cases = f"1 case, {where}, has" if count == 1 else f"{count} cases, from {where}, have"
        return [f"{cases} {reason}. Such cases are left out{remedy}."]


def _mismatch(group: str, name: str, candidates: set[int], fitted: Groups) -> str:
    pairs = zip(fitted.names, fitted.codes, strict=True)
    known = [label if label == code else f"{label} (code {code})" for label, code in pairs]
    if len({number_of(fitted.codes[at]) for at in candidates} - {None}) == 1 < len(candidates):
        return (
            f"is a number that could be any of the groups {listing(known[at] for at in candidates)}"
            ". Give the column as text, spelt as in the fit."
        )
    if candidates:
        return (
            f"is one group's code and another's label: {listing(known[at] for at in candidates)}. "
            "Score a file that has the fit's value labels, or fit with labels unlike the codes."
        )
    return (
        f"is not a group of the fit.{did_you_mean(name, fitted.names)} Column '{group}' may hold: "
        f"{listing(known)}."
    )
