"""The value labels of an SPSS or Stata file, which travel with the frame that was read from it."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from pyomo_sem.data.cells import tidy

_KEY = "pyomo_sem_value_labels"


class _Carrier(str):
    """An empty text to whatever saves `DataFrame.attrs`, since it holds cases' values."""

    labels: Mapping[str, Mapping[Any, str]]
    as_read: pd.DataFrame

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type[str], tuple[()]]:
        return str, ()


def attach_labels(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> None:
    if labels:
        carrier = _Carrier()
        carrier.labels, carrier.as_read = labels, frame[list(labels)]
        frame.attrs[_KEY] = carrier


def labels_of(frame: pd.DataFrame, name: str, column: pd.Series) -> dict[str, str]:
    """Code to label. Empty after a recoding, when the labels would name the wrong cases."""
    carrier = frame.attrs.get(_KEY)
    if not isinstance(carrier, _Carrier) or name not in carrier.labels:
        return {}
    as_read = carrier.as_read[name]
    # The file's rows under any index, or some of them under their row numbers.
    kept = len(column) == len(as_read) and _agrees(column, as_read)
    if not kept and column.index.dtype.kind in "iu":
        kept = _agrees(column, as_read.reindex(column.index))
    labels = {tidy(code): tidy(label) for code, label in carrier.labels[name].items()}
    return {code: label for code, label in labels.items() if label} if kept else {}


def _agrees(column: pd.Series, as_read: pd.Series) -> bool:
    present = column.notna().to_numpy()
    return column[present].tolist() == as_read[present].tolist()
