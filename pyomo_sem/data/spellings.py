"""Ids and group names as a file writes them, where reading them as numbers would change them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyomo_sem.data.cells import tidy

# Any such number fits 64 bits, and is written in just this way.
_PLAIN_WHOLE_NUMBER = r"0|-?[1-9][0-9]{0,17}"


def is_numbering(cells: Iterable[object]) -> bool:
    """Whether both 1.1 and 1.10 occur, as classes or sections are numbered."""
    texts = {cell.strip() for cell in cells if isinstance(cell, str)}
    return any(text.endswith((".10", ",10")) and text[:-1] in texts for text in texts)


def ids_as_written(column: pd.Series, written: pd.Series | None) -> pd.Index:
    """Whole numbers if that changes no id, and otherwise text."""
    if written is None:
        if column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**53)).all():
            column = column.astype(np.int64)
        return pd.Index(column.array)
    is_mixed = pd.api.types.infer_dtype(written, skipna=True) != "string"
    texts = written.map(tidy, na_action="ignore") if is_mixed else written.str.strip()
    present = texts.dropna().astype(str)
    # Most text gives itself away at the top, which saves matching a million ids.
    if not all(part.str.fullmatch(_PLAIN_WHOLE_NUMBER).all() for part in (present[:20], present)):
        return pd.Index(texts.array)
    if len(present) == len(texts):
        return pd.Index(present.astype(np.int64).array)
    return pd.Index([cell if pd.isna(cell) else int(cell) for cell in texts], dtype=object)
