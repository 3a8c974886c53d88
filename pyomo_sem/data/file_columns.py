"""What a file says of its columns beside their values: value labels, and cells as written.

Both travel with the frame that was read, and hold only while the column is not recoded.
"""

import re
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Self

import pandas as pd

from pyomo_sem.data.cells import Notation, distinct_cells, numbers_or_nan, tidy
from pyomo_sem.errors import DataError, listing

_KEY = "pyomo_sem_file_columns"
# Programs that hold all numbers as floats write the code 1 so.
_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,14})([.,]0*)?")


class _Carrier(str):
    """An empty text to whatever saves `DataFrame.attrs`, since it holds cases' values."""

    labels: Mapping[str, Mapping[Any, str]]
    labelled_as_read: pd.DataFrame
    spelling: Callable[[str], pd.Series | None]
    row_labels: pd.Index

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type[str], tuple[()]]:
        return str, ()


def attach_file_columns(
    frame: pd.DataFrame,
    labels: Mapping[str, Mapping[Any, str]],
    spelling: Callable[[str], pd.Series | None],
) -> None:
    carrier = _Carrier()
    carrier.labels, carrier.labelled_as_read = labels, frame[list(labels)]
    carrier.spelling, carrier.row_labels = cache(spelling), frame.index
    frame.attrs[_KEY] = carrier


def has_labels(frame: pd.DataFrame, name: str) -> bool:
    carrier = frame.attrs.get(_KEY)
    return isinstance(carrier, _Carrier) and name in carrier.labels


def labels_of(frame: pd.DataFrame, name: str, column: pd.Series) -> dict[str, str]:
    """Code to label. Empty after a recoding, when the labels would name the wrong cases."""
    if not has_labels(frame, name):
        return {}
    carrier = frame.attrs[_KEY]
    if _rows_in_file(column, carrier.labelled_as_read[name]) is None:
        return {}
    labels = {tidy(code): tidy(label) for code, label in carrier.labels[name].items()}
    return {code: label for code, label in labels.items() if label}


def as_written(frame: pd.DataFrame, name: str, column: pd.Series, notation: Notation) -> pd.Series:
    """A column of names that were read as numbers, such as 01 or 1.10, with the file's spelling."""
    carrier = frame.attrs.get(_KEY)
    if not isinstance(carrier, _Carrier) or column.dtype.kind not in "fiu":
        return column
    written = carrier.spelling(name)
    if written is None:
        return column
    if all(_WHOLE_NUMBER.fullmatch(tidy(cell)) for cell in distinct_cells(written)[1]):
        return column
    as_read = pd.Series(numbers_or_nan(written, notation), carrier.row_labels)
    rows = _rows_in_file(column.astype(float), as_read)
    if rows is not None:
        return pd.Series(written.array.take(rows), column.index).where(column.notna().to_numpy())
    # The rows have changed, so only a number's value can lead to its spelling.
    pairs = pd.DataFrame({"number": as_read.array, "text": written.map(tidy).array})
    pairs = pairs[pairs["number"].isin(column.dropna())].drop_duplicates()
    if not column.dropna().isin(pairs["number"]).all():
        return column
    if (merged := pairs["number"].duplicated(keep=False)).any():
        raise DataError(
            f"The file has the groups {listing(pairs['text'][merged])} in '{name}', which the "
            "DataFrame holds as one number. Keep the index of read_data when you choose or sort "
            "rows (no reset_index), or spell the groups in the file with a letter."
        )
    return column.map(pairs.set_index("number")["text"])


def _rows_in_file(column: pd.Series, as_read: pd.Series) -> list[int] | None:
    """For the file's rows under any index, or some of them under their own: their positions."""
    present = column.notna().to_numpy()
    choices = [list(range(len(column)))] if len(column) == len(as_read) else []
    if as_read.index.is_unique and column.index.nlevels == as_read.index.nlevels:
        by_label = as_read.index.get_indexer(column.index)
        choices = [by_label.tolist()] * bool((by_label >= 0).all()) + choices
    for rows in choices:
        if column[present].tolist() == as_read.iloc[rows][present].tolist():
            return rows
    return None
