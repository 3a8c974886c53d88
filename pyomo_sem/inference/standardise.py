"""Standardised estimates and R², given the sd of any expression of the model."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import Expr, depends_on, nodes, symbols
from pyomo_sem.algebra.functions import has_statistic
from pyomo_sem.algebra.tape import evaluate
from pyomo_sem.language.spec import ERROR, PARAM, Group, Spec, error, param, varies_by_case

# The sd in a group (by number) of an expression in latents, columns, errors and parameters.
Spread = Callable[[int, Expr], float]


def _term_spread(term: Expr, sd: Callable[[Expr], float]) -> float:
    """A product of variables counts as the product of their sds, as is usual for interactions."""
    if term.op == "num":
        return abs(term.value)
    if term.op == "neg":
        return _term_spread(term.args[0], sd)
    if term.op == "mul":
        return _term_spread(term.args[0], sd) * _term_spread(term.args[1], sd)
    if term.op == "pow" and term.args[0].op == "sym" and term.args[1].value in (2, 3, 4):
        return _term_spread(term.args[0], sd) ** term.args[1].value
    return sd(term) if varies_by_case(term) else np.nan


def _factors(group: Group, sd: Callable[[Expr], float]) -> dict[str, float]:
    """What each parameter that has a standardised form is multiplied by."""
    factors: dict[str, float] = {}
    for equation in group.equations:
        if varies_by_case(equation.left):
            slopes = gradient(equation.right, symbols(equation.right, kind=PARAM))
            for parameter, slope in slopes.items():
                if not depends_on(slope, [parameter]):
                    factors.setdefault(parameter.name, _term_spread(slope, sd) / sd(equation.left))
    left_sides = {equation.label: equation.left for equation in group.equations}
    for covariance in group.covariances:
        pair = covariance.left, covariance.right
        if covariance.left is covariance.right and covariance.left.kind == ERROR:
            pair = (left_sides[covariance.left.name],) * 2  # an error variance becomes a share
        if covariance.value.kind == PARAM:
            factors.setdefault(covariance.value.name, 1 / (sd(pair[0]) * sd(pair[1])))
    for constraint in group.constraints:
        if constraint.kind == "mean":
            mean = next(node for node in nodes(constraint.body) if node.op == "mean")
            for parameter in symbols(constraint.body, kind=PARAM):
                factors.setdefault(parameter.name, 1 / sd(mean.args[0]))
    return factors


def _as_numpy(spread: Spread, group: int, expr: Expr) -> float:
    """So that dividing by an sd of 0 gives inf and no exception."""
    return np.float64(spread(group, expr))


def standardise(spec: Spec, values: pd.Series, spread: Spread) -> pd.Series:
    """For a linear model these are lavaan's std.all. A rate or a breakpoint has none."""
    factors: dict[str, float] = {}
    with np.errstate(all="ignore"):
        for number, group in enumerate(spec.groups):
            own = _factors(group, partial(_as_numpy, spread, number))
            factors = {**own, **factors}
        result = {name: values[name] * factors.get(name, np.nan) for name in spec.parameters}
    known = {param(name): value for name, value in result.items()}
    for name, expr in spec.derived.items():
        plain = not has_statistic(expr)
        result[name] = float(evaluate(expr, known)) if plain else np.nan
    return pd.Series(result, dtype=float).replace([np.inf, -np.inf], np.nan)


def r_squared(spec: Spec, spread: Spread) -> pd.Series:
    """The share of each left side's variance that is not error."""
    shares = {}
    for number, group in enumerate(spec.groups):
        for equation in group.equations:
            whole = spread(number, equation.left) if varies_by_case(equation.left) else 0.0
            # With a constant on the right, as in `x - Z = 0`, the left side is the error itself.
            explains = whole > 0 and varies_by_case(equation.right)
            share = 1 - (spread(number, error(equation.label)) / whole) ** 2 if explains else np.nan
            shares[equation.label + group.suffix] = share
    return pd.Series(shares, dtype=float)
