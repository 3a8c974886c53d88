"""A design's text predictors, each drawn independently of all else."""

from collections.abc import Mapping
from math import isclose
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array
from pyomo_sem.categories import Categories, printable
from pyomo_sem.data.cells import is_text, tidy
from pyomo_sem.data.levels import dummies_of
from pyomo_sem.errors import ModelError
from pyomo_sem.language.spec import column
from pyomo_sem.simulation.values import numbers_of

Shares = Mapping[Categories, tuple[float, ...]]
# Enough for thirds that are typed as 0.33.
_ROUNDED_SUM = 0.011


def shares_of(described: Mapping[str, Mapping[str, Any]]) -> Shares:
    """From the entries of `exogenous` that have `levels`. The first level is the reference."""
    shares = {}
    for name, entry in described.items():
        if "levels" not in entry:
            continue
        given = numbers_of(f"the levels of '{name}'", entry["levels"])
        levels, total = tuple(map(tidy, given)), sum(given.values())
        are_words = all(map(is_text, levels)) and len({*map(printable, levels)}) == len(levels) > 1
        are_shares = isclose(total, 1, abs_tol=_ROUNDED_SUM) and min(given.values()) > 0
        if len(entry) > 1 or not (are_words and are_shares):
            raise ModelError(
                f"The levels of '{name}' must be two or more different words with positive shares "
                "that sum to 1, and no sd or mean beside them: {levels = {a = 0.3, b = 0.7}}."
            )
        shares[Categories(name, levels)] = tuple(share / total for share in given.values())
    return shares


def draw_dummies(shares: Shares, n: int, rng: np.random.Generator) -> dict[Expr, Array]:
    drawn = (dummies_of(each, rng.choice(len(p), n, p=p)) for each, p in shares.items())
    return {column(name): values for dummies in drawn for name, values in dummies.items()}


def with_levels(frame: pd.DataFrame, shares: Shares) -> pd.DataFrame:
    """Each text predictor in the place of its dummies."""
    for each in shares:
        dummies = list(each.dummies)
        level = frame[dummies].to_numpy(np.intp) @ np.arange(1, len(each.levels))
        frame[dummies[0]] = pd.Categorical.from_codes(level, pd.Index(each.levels))
        frame = frame.drop(columns=dummies[1:]).rename(columns={dummies[0]: each.column})
    return frame
