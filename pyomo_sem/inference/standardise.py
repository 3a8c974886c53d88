"""Standardised estimates and R², given the sd of any expression of the model."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr, depends_on, symbols
from pyomo_sem.algebra.functions import has_statistic
from pyomo_sem.algebra.splines import has_spline
from pyomo_sem.algebra.tape import evaluate
from pyomo_sem.language import Spec
from pyomo_sem.language.spec import ERROR, PARAM, Covariance, Group, error, param, varies_by_case
from pyomo_sem.language.terms import by_parameter, is_interaction, is_power_of_a_variable

# The sd in a group (by number) of an expression in latents, columns, errors and parameters.
Spread = Callable[[int, Expr], float]
# The same for one group.
Sd = Callable[[Expr], float]
# The derivatives of the logarithm of a `Spread`, by the names of the parameters.
SpreadSlopes = Callable[[int, Expr], pd.Series]


def _term_spread(term: Expr, sd: Sd) -> float:
    """A product of variables counts as the product of their sds, as is usual for interactions."""
    if term.op == "num":
        return abs(term.value)
    if term.op == "neg":
        return _term_spread(term.args[0], sd)
    if term.op == "mul" and (is_interaction(term) or not all(map(varies_by_case, term.args))):
        return _term_spread(term.args[0], sd) * _term_spread(term.args[1], sd)
    if is_power_of_a_variable(term):
        return _term_spread(term.args[0], sd) ** term.args[1].value
    return sd(term) if varies_by_case(term) else np.nan


def path_factor(outcome: Expr, term: Expr, sd: Sd) -> float:
    """What the coefficient of `term` is multiplied by to standardise it."""
    return _term_spread(term, sd) / sd(outcome)


def _covariance_factor(group: Group, covariance: Covariance, sd: Sd) -> float:
    left, right = covariance.left, covariance.right
    if left is right and left.kind == ERROR:  # an error variance becomes a share
        left = right = next(e.left for e in group.equations if e.label == left.name)
    return 1 / (sd(left) * sd(right))


def parameter_factors(group: Group, sd: Sd) -> dict[str, float]:
    """For each parameter that has a standardised form, the factor of its first use."""
    by_name: dict[str, float] = {}
    for equation in group.equations:
        if varies_by_case(equation.left):
            for parameter, term in by_parameter(equation.right).items():
                if not depends_on(term, [parameter]) and not has_spline(term):
                    by_name.setdefault(parameter.name, path_factor(equation.left, term, sd))
    for threshold in group.thresholds:
        if threshold.value.kind == PARAM:
            by_name.setdefault(threshold.value.name, 1 / sd(threshold.outcome))
    for covariance in group.covariances:
        if covariance.value.kind == PARAM:
            by_name.setdefault(covariance.value.name, _covariance_factor(group, covariance, sd))
    for constraint in group.constraints:
        if constraint.kind == "mean":
            variable, mean = constraint.stated_mean
            for parameter in symbols(mean, kind=PARAM):
                by_name.setdefault(parameter.name, 1 / sd(variable))
    return by_name


class Use(NamedTuple):
    """A coefficient at one place in one group, and the factor that standardises it there."""

    # Without the group's suffix.
    name: str
    kind: str
    value: Expr
    factor: float


def stated_uses(group: Group, sd: Sd) -> Iterator[Use]:
    """The paths and the covariances."""
    for path in (*group.paths, *group.thresholds):
        yield Use(path.name, path.kind, path.value, path_factor(path.outcome, path.predictor, sd))
    for stated in group.covariances:
        kind = "variance" if stated.left is stated.right else "covariance"
        name = stated.name.removesuffix(group.suffix)
        yield Use(name, kind, stated.value, _covariance_factor(group, stated, sd))


def sd_in(group: int, spread: Spread) -> Sd:
    """As NumPy numbers, so that dividing by an sd of 0 gives inf and no exception."""
    return lambda expr: np.float64(spread(group, expr))


def standardised_values(spec: Spec, values: Mapping[str, Any], spread: Spread) -> dict[str, Any]:
    """The values and the sds may be arrays. A parameter that `values` lacks is 0."""
    by_name: dict[str, float] = {}
    with np.errstate(all="ignore"):
        for number, group in enumerate(spec.groups):
            by_name = parameter_factors(group, sd_in(number, spread)) | by_name
        result = {n: values.get(n, 0.0) * by_name.get(n, np.nan) for n in spec.parameters}
        known = {param(name): value for name, value in result.items()}
        for number, group in enumerate(spec.groups if spec.derived else ()):
            for name, _, value, factor in stated_uses(group, sd_in(number, spread)):
                if value.op == "num":
                    known.setdefault(param(name + group.suffix), value.value * factor)
    for name in spec.derived:
        expr = spec.derived_by_name[name]
        result[name] = np.nan if has_statistic(expr) else evaluate(expr, known)
    return result


def standardise(spec: Spec, values: pd.Series, spread: Spread) -> pd.Series:
    """For a linear model these are lavaan's std.all. A rate or a breakpoint has none."""
    found = standardised_values(spec, dict(zip(values.index, values, strict=True)), spread)
    return pd.Series(found, dtype=float).replace([np.inf, -np.inf], np.nan)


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
