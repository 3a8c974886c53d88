"""Standard errors of anything that is standardised, which depends on the estimates twice:
directly, and through the sds."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array
from pyomo_sem.inference.standardise import Spread, SpreadSlopes

# Of a central difference, in standard errors.
_STEP = 1e-5
# Less than this is the noise of a difference, in a quantity that is 1 or 0 by its definition.
_NO_SLOPE = 1e-9
# Of the sum of a quantity's squared slopes: a smaller variance is left by rounding.
_CANCELLED = 1e-12

# From the parameters' values and the sds, which may all be arrays, to a list of quantities.
Standardising = Callable[[Mapping[str, Any], Spread], Sequence[Any]]


@np.errstate(all="ignore")
def standardised_errors(
    standardising: Standardising,
    params: pd.Series,
    covariance: pd.DataFrame,
    spread: Spread,
    spread_slopes: SpreadSlopes,
) -> Array:
    """A parameter without a standard error is taken as fixed, as it is in `covariance`.

    `standardising` is called once, on arrays that hold a step up and down in every parameter.
    """
    errors = np.sqrt(np.diag(covariance))
    is_held = np.isnan(errors)
    unit = np.where(is_held, 1.0, errors)
    steps = _STEP * np.hstack([np.diag(unit), -np.diag(unit)])

    @cache
    def moved_spread(group: int, expr: Expr) -> Any:
        slopes = spread_slopes(group, expr).reindex(params.index, fill_value=0.0)
        return spread(group, expr) * (1 + slopes.to_numpy() @ steps)

    moved = dict(zip(params.index, params.to_numpy()[:, None] + steps, strict=True))
    found = [np.broadcast_to(q, steps.shape[1]) for q in standardising(moved, moved_spread)]
    up, down = np.hsplit(np.reshape(found, (len(found), steps.shape[1])), 2)
    slopes = (up - down) / (2 * _STEP)
    slopes[np.abs(slopes) < _NO_SLOPE] = 0.0
    correlations = np.nan_to_num(covariance.to_numpy() / np.outer(unit, unit), posinf=0, neginf=0)
    variances = ((slopes @ correlations) * slopes).sum(axis=1)
    is_fixed = variances <= _CANCELLED * (slopes[:, ~is_held] ** 2).sum(axis=1)
    # What only a bound keeps from moving is not known exactly.
    exact = np.where(slopes[:, is_held].any(axis=1), np.nan, 0.0)
    return np.where(is_fixed, exact, np.sqrt(variances))
