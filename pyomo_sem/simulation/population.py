"""`Population`: a model bound to true values that are complete and agree with each other."""

from collections.abc import Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from math import isclose, sqrt
from typing import Any

import numpy as np

from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.functions import has_statistic
from pyomo_sem.algebra.tape import Array, evaluate
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.language import Parsed, Spec, guess_columns, resolve
from pyomo_sem.language.spec import COLUMN, LATENT, Equation, column, error, latent, param
from pyomo_sem.simulation.levels import Shares, shares_of
from pyomo_sem.simulation.outcomes import (
    TrueResponse,
    families_of,
    scales_of,
    true_responses,
    with_own_variances,
)
from pyomo_sem.simulation.shapes import Shape, normal_correlation, shape_of
from pyomo_sem.simulation.values import check_known, number, numbers_of, table_of

# Two values that agree to six digits are one, typed with fewer.
_SAME_VALUE = 1e-6
_SHAPE_KEYS = ("mean", "sd", "skewness", "bounds", "levels")
Pair = frozenset[Expr]


@dataclass(frozen=True, eq=False)
class Population:
    spec: Spec
    params: dict[str, float]
    # All that is random: the exogenous variables, then the errors.
    shapes: dict[Expr, Shape]
    # Turns independent standard normals into the correlated ones that `shapes` take.
    mixing: Array
    equations: tuple[Equation, ...]
    # The parameters, the derived quantities in parameters, and variances under lavaan's names.
    truth: dict[str, float]
    # Of the levels of each text predictor.
    shares: Shares
    responses: Mapping[str, TrueResponse]


def _generating_order(spec: Spec) -> tuple[Equation, ...]:
    """That in which an explicit recursive model's equations generate its variables."""
    for spline in (spline for spline in spec.splines if not spline.knots):
        raise ModelError(
            f"Cannot draw data from {spline.name}, whose knots would depend on the data. State "
            "them, as in knots=c(-1, 0, 1). Or draw from a formula, and give the model with the "
            "spline to study() as model= (--model)."
        )
    explaining: dict[Expr, Equation] = {}
    for equation in spec.groups[0].equations:
        left = equation.left
        if left.kind not in (LATENT, COLUMN) or left in symbols(equation.right):
            raise ModelError(
                f"Cannot draw data from the implicit equation '{equation.label}'. Write it with "
                "one variable alone on the left, which does not appear on the right."
            )
        if explaining.setdefault(left, equation) is not equation:
            raise ModelError(
                f"Cannot draw '{left.name}': both '{explaining[left].label}' and "
                f"'{equation.label}' explain it. Keep one equation for each variable."
            )
    causes = {
        left: [symbol for symbol in symbols(equation.right) if symbol in explaining]
        for left, equation in explaining.items()
    }
    try:
        return tuple(explaining[left] for left in TopologicalSorter(causes).static_order())
    except CycleError as found:
        cycle = " -> ".join(symbol.name for symbol in found.args[1])
        raise ModelError(
            f"Cannot draw data from a model with a cycle: {cycle}. Solve these equations for "
            "their variables, and simulate that form."
        ) from None


def _value(expr: Expr, params: Mapping[str, float]) -> float:
    return float(evaluate(expr, {param(name): value for name, value in params.items()}))


def _agreed(what: str, in_design: float | None, in_model: float | None) -> float | None:
    if in_design is None or in_model is None:
        return in_model if in_design is None else in_design
    if not isclose(in_design, in_model, rel_tol=_SAME_VALUE, abs_tol=1e-12):
        raise ModelError(
            f"{what} is {in_design:g} in the design, but the model and its parameters make it "
            f"{in_model:g}. State it once."
        )
    return in_model


def _given_covariances(given: Any, disturbances: Mapping[str, Expr]) -> dict[Pair, float]:
    pairs: dict[Pair, float] = {}
    for name, value in numbers_of("covariances", given).items():
        sides = [side.strip() for side in name.split("~~")]
        if len(sides) != 2 or sides[0] == sides[1]:
            raise ModelError(
                f"'{name}' in covariances must name two different variables, as in \"x1~~x2\". "
                "For a variance, give the sd in error_sds or exogenous."
            )
        check_known(sides, disturbances, "exogenous variable or equation of the model")
        if pairs.setdefault(frozenset(disturbances[side] for side in sides), value) != value:
            raise ModelError(f"covariances gives '{name}' two values. Keep one.")
    return pairs


def _true_params(spec: Spec, given: Any, moments: Mapping[Pair, float]) -> dict[str, float]:
    """A `~~` parameter may be given as an sd or a covariance. lavaan's intercepts default to 0."""
    params = numbers_of("params", given)
    check_known(params, spec.parameters, "parameter of the model")
    for stated in spec.groups[0].covariances:
        pair = frozenset((stated.left, stated.right))
        if stated.value.op == "sym" and pair in moments:
            params.setdefault(stated.value.name, moments[pair])
    params = {name: 0.0 for name in spec.parameters if name.endswith("~1")} | params
    if missing := [name for name in spec.parameters if name not in params]:
        raise ModelError(
            f"The design has no true value for {listing(missing)}. Add a parameter to params, "
            "and an observed predictor to exogenous."
        )
    for constraint in spec.constraints:
        value = _value(constraint.body, params)
        if not (constraint.penalty or constraint.holds(value)):
            raise ModelError(
                f"The true values break the model's constraint '{constraint.name}'. Change them, "
                "or draw from a model without it."
            )
    return {name: params[name] for name in spec.parameters}


def _mixing(shapes: Mapping[Expr, Shape], moments: Mapping[Pair, float]) -> Array:
    order = list(shapes)
    correlations = np.eye(len(order))
    for pair, covariance in moments.items():
        if len(pair) == 2:
            i, j = sorted(order.index(variable) for variable in pair)
            found = normal_correlation(shapes[order[i]], shapes[order[j]], covariance)
            if found is None:
                raise ModelError(
                    f"'{order[i].name}' and '{order[j].name}' cannot have the covariance "
                    f"{covariance:g} with their sds and distributions. Bring it nearer to 0."
                )
            correlations[i, j] = correlations[j, i] = found
    try:
        return np.asarray(np.linalg.cholesky(correlations), dtype=float)
    except np.linalg.LinAlgError:
        tied = [s.name for s, row in zip(order, correlations, strict=True) if (row != 0).sum() > 1]
        raise ModelError(
            f"The covariances of {listing(tied)} do not form a positive definite matrix. "
            "Bring them nearer to 0."
        ) from None


def _given_variances(
    disturbances: Mapping[str, Expr], error_sds: Mapping[str, float], described: Mapping[str, Any]
) -> dict[Pair, float]:
    sds = {error(label): sd for label, sd in error_sds.items()}
    for name, entry in described.items():
        check_known(entry, _SHAPE_KEYS, f"property of the exogenous variable '{name}'")
        if "sd" in entry:
            sds[disturbances[name]] = number(f"The sd of '{name}'", entry["sd"])
    for variable, sd in sds.items():
        if not 0 <= sd < 1e150:
            raise ModelError(f"The sd of '{variable.name}' must be from 0 to 1e150, not {sd:g}.")
    return {frozenset([variable]): sd**2 for variable, sd in sds.items()}


def _shapes(
    spec: Spec,
    exogenous: Mapping[str, Expr],
    described: Mapping[str, Any],
    moments: Mapping[Pair, float],
    means: Mapping[Expr, float],
) -> dict[Expr, Shape]:
    sds = {s: sqrt(value) for pair, value in moments.items() if len(pair) == 1 for s in pair}
    if missing := [name for name, variable in exogenous.items() if variable not in sds]:
        raise ModelError(
            f"No equation explains {listing(missing)}, and the design gives no sd. "
            f"Add to exogenous: {missing[0]} = {{sd = 1}}."
        )
    if missing := [label for label in spec.labels if error(label) not in sds]:
        raise ModelError(
            f"The design has no error sd for {listing(missing)}. Add each equation's label to "
            "error_sds; 0 makes an equation exact."
        )
    shapes = {}
    for name, variable in exogenous.items():
        entry, what = described.get(name, {}), f"The mean of '{name}'"
        given = number(what, entry["mean"]) if "mean" in entry else None
        mean = _agreed(what, given, means.get(variable)) or 0.0
        shapes[variable] = shape_of(name, mean, sds[variable], entry)
    return shapes | {error(label): Shape(0.0, sds[error(label)]) for label in spec.labels}


def population_of(
    parsed: Parsed, params: Any, error_sds: Any, exogenous: Any, covariances: Any, ml_options: Any
) -> Population:
    described = {
        name: table_of(f"'{name}' in exogenous, such as {{sd = 1}},", entry)
        for name, entry in table_of("exogenous", exogenous).items()
    }
    predictors = [name for name in described if name not in parsed.latents]
    shares, columns = shares_of(described), dict.fromkeys([*guess_columns(parsed), *predictors])
    params = numbers_of("params", params)
    scales = scales_of(parsed, columns, params)
    spec = resolve(parsed, list(columns), categories=list(shares), ordinal_scales=scales.items())
    families = families_of(spec, ml_options)
    counts = {f"{k}~~{k}": k for k in (f.outcome.label for f in families if not f.has_error)}
    unstated = (counts.keys() & params.keys()) - set(spec.parameters)
    dispersions = {counts[name]: params.pop(name) for name in unstated}
    modelled = {s for c in spec.groups[0].covariances for s in (c.left, c.right)}
    modelled |= {equation.left for equation in spec.groups[0].equations}
    for each in shares:
        if each not in spec.categories or modelled.intersection(map(column, each.dummies)):
            raise ModelError(
                f"'{each.column}' has levels, so the model must use it after '~' and nowhere else."
            )
        del described[each.column]
    equations = _generating_order(spec)
    explained = {equation.left for equation in equations}
    variables = [
        *map(latent, spec.latents),
        *(column(k) for k, v in spec.sources.items() if k == v),
    ]
    free = {variable.name: variable for variable in variables if variable not in explained}
    check_known(described, free, "exogenous variable (one that no equation explains)")
    sds = numbers_of("error_sds", error_sds)
    check_known(sds, spec.labels, "equation's label")
    disturbances = {equation.left.name: error(equation.label) for equation in equations}
    disturbances |= {label: error(label) for label in spec.labels} | free

    moments = _given_variances(disturbances, sds, described)
    moments |= _given_covariances(covariances, disturbances)
    values = _true_params(spec, params, moments)
    for stated in spec.groups[0].covariances:
        pair, value = frozenset((stated.left, stated.right)), _value(stated.value, values)
        if len(pair) == 1 and value < 0:
            raise ModelError(f"The variance '{stated.name}' cannot be negative. Correct it.")
        moments[pair] = _agreed(f"'{stated.name}'", moments.get(pair), value) or 0.0
    moments = dict(with_own_variances(families, moments, dispersions))
    means = (c.stated_mean for c in spec.groups[0].constraints if c.kind == "mean")  # `q ~ 1`
    shapes = _shapes(spec, free, described, moments, {q: _value(m, values) for q, m in means})

    named = {
        f"{a.name}~~{b.name}": moments.get(frozenset((a, b)), 0.0) for a in shapes for b in shapes
    }
    derived = {
        name: _value(expr, values) for name, expr in spec.derived.items() if not has_statistic(expr)
    }
    truth = named | values | derived
    mixing, responses = _mixing(shapes, moments), true_responses(spec, families, moments, values)
    return Population(spec, values, shapes, mixing, equations, truth, shares, responses)
