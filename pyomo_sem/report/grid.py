"""`Table`: rows to show, and how their numbers are written, as text or on a page."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# Between these standard errors, three decimals suit.
_USUAL_ERRORS = 0.005, 100
_WIDEST = 10
ROUNDING_NOISE = 1e-12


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


def three_decimals(value: float) -> str | float:
    return f"{round(value, 3) + 0:.3f}" if abs(value) < 1e4 else value


def estimate_cells(row: Any) -> list[Any]:
    """The estimate, its standard error and its interval, with the digits that the error needs."""
    values = [row.estimate, row.se, row.ci_low, row.ci_high]
    if row.se == 0 and abs(row.estimate) < ROUNDING_NOISE:  # a constraint holds it at 0
        return [0.0] * 4
    if not (row.se > 0 and np.isfinite(values).all()):
        return values
    is_usual = _USUAL_ERRORS[0] <= row.se < _USUAL_ERRORS[1]
    decimals = 3 if is_usual else max(1 - int(np.floor(np.log10(row.se))), 0)
    texts = [f"{round(value, decimals) + 0:.{decimals}f}" for value in values]
    return texts if max(map(len, texts)) <= _WIDEST else [f"{value:.3e}" for value in values]


def p_value(p: float) -> str:
    return "" if np.isnan(p) else "<.001" if p < 0.001 else f"{p:.3f}"


def z_value(z: float) -> str:
    return "" if np.isnan(z) else f"{round(z, 1) + 0:.1f}" if abs(z) < 1e4 else f"{z:.0e}"
