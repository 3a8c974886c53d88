"""`Table`: rows to show, and how their numbers are written, as text or on a page."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    # Each is a name and its cells, which `number` turns into text. A name alone is a heading.
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()


def number(value: Any) -> str:
    """Three decimals where that shows the number, and at most 9 characters."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, str | int | np.integer):
        return str(value)
    if np.isnan(value):
        return ""
    if 0.001 <= abs(value) < 0.01:
        return f"{value:.4f}"
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:.2e}"
