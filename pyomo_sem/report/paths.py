"""One group's model as a graph of variables and terms, with an estimate on each path."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr, depends_on, num, substitute, summands, symbols
from pyomo_sem.algebra.tape import evaluate
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.inference.sample import Sample
from pyomo_sem.inference.standardise import standardise
from pyomo_sem.language.spec import (
    COLUMN,
    LATENT,
    PARAM,
    Equation,
    Group,
    column,
    error,
    latent,
    param,
    variables_in,
    varies_by_case,
)
from pyomo_sem.language.terms import terms
from pyomo_sem.report.structure import is_measurement


@dataclass(frozen=True)
class Arrow:
    tail: Expr
    head: Expr
    # None where a variable only enters a term, and NaN where no standardised value is known.
    value: float | None = None
    is_fixed: bool = False
    is_loading: bool = False


@dataclass(frozen=True)
class Paths:
    # Variables, nonlinear terms, and the residuals of equations that have no outcome.
    nodes: tuple[Expr, ...]
    arrows: tuple[Arrow, ...]
    implicit: frozenset[Expr]
    covariances: dict[str, float]


def _has_outcome(equation: Equation) -> bool:
    outcomes = variables_in(equation.left)
    has_predictor = varies_by_case(equation.right) or equation.left.op == "sym"
    return bool(outcomes) and has_predictor and not depends_on(equation.right, outcomes)


def _population_sds(results: Results, inference: Inference, number: int) -> dict[Expr, float]:
    """The sds that an ml fit implies, as far as its results tell them. Its scores vary less."""
    group, params = results.spec.groups[number], results.params
    own = results.dataset.group_of_case == number
    variances = {
        column(name): float(pd.Series(values[own]).var(ddof=0))
        for name, values in results.dataset.columns.items()
    }
    for variable in (*variances, *map(latent, results.spec.latents)):
        name = f"{variable.name}~~{variable.name}{group.suffix}"
        variances[variable] = params.get(name, variances.get(variable, np.nan))
    linked = set()
    for stated in group.covariances:
        if stated.left is stated.right:
            variances[stated.left] = params.get(stated.value.name, stated.value.value)
        else:
            linked |= {stated.left, stated.right}
    for equation in group.equations:
        name = equation.label + group.suffix
        noise, share = 1 / results.weights[name], inference.r_squared[name]
        variances[equation.left] = noise / (1 - share)
        # A lone term such as exp(k*X) has all the variance that its independent error has not.
        if len(parts := terms(equation.right)) == 1 and error(equation.label) not in linked:
            ((term, coefficient),) = parts.items()
            slope = evaluate(coefficient, {p: params[p.name] for p in symbols(coefficient)})
            if term.op != "sym":
                variances[term] = noise * share / (1 - share) / slope**2
    return {variable: np.sqrt(variance) for variable, variance in variances.items()}


def _standardiser(
    results: Results, inference: Inference, number: int
) -> Callable[[Expr, Expr, Expr], float]:
    """The table has one value a parameter, but a path may be fixed or share its parameter."""
    spec = results.spec
    sample = Sample(spec, results.dataset, results.params, results.scores)
    estimates = {param(name): num(results.params[name]) for name in spec.parameters}
    uses = Counter(
        symbol
        for group in spec.groups
        for equation in group.equations
        for part in summands(equation.residual)
        for symbol in symbols(part) * max(len(terms(part)), 1)
    )
    is_ml = results.options.estimator == "ml"
    known = _population_sds(results, inference, number) if is_ml else {}
    implied = {substitute(expr, estimates): sd for expr, sd in known.items()}

    def spread(_: int, expr: Expr) -> float:
        return implied.get(expr, np.nan) if is_ml else sample.spread(number, expr)

    def standardised(outcome: Expr, term: Expr, coefficient: Expr) -> float:
        sign, unsigned = (-1, -coefficient) if coefficient.op == "neg" else (1, coefficient)
        if unsigned.kind == PARAM and uses[unsigned] == 1:
            return sign * inference.standardised[unsigned.name]
        left, right = (substitute(side, estimates) for side in (outcome, term))
        alone = Group("", "", (Equation("", left, param("") * right),))
        single = replace(spec, parameters=("",), groups=(alone,), derived={})
        value = float(evaluate(substitute(coefficient, estimates), {}))
        return standardise(single, pd.Series({"": value}), spread)[""]

    return standardised


def _covariances(results: Results, values: pd.Series, number: int) -> dict[str, float]:
    """Those that the model states and does not fix at 0, and those that ml adds."""
    spec, found = results.spec, {}
    group = spec.groups[number]
    names = [*spec.latents, *spec.columns]
    for name in (f"{first}~~{second}" for first in names for second in names if first != second):
        if name + group.suffix in values and name + group.suffix not in spec.parameters:
            found[name] = values[name + group.suffix]
    for stated in group.covariances:
        if stated.left is not stated.right and stated.value.kind == PARAM:
            found[f"{stated.left.name}~~{stated.right.name}"] = values[stated.value.name]
    return found


@np.errstate(all="ignore")
def read_paths(results: Results, inference: Inference, number: int, standardised: bool) -> Paths:
    spec = results.spec
    estimates = {param(name): results.params[name] for name in spec.parameters}
    in_sds = _standardiser(results, inference, number)
    nodes, arrows, implicit = dict.fromkeys(map(latent, spec.latents)), [], set()

    def include(node: Expr) -> None:
        if node not in nodes and node.kind not in (LATENT, COLUMN):
            for variable in variables_in(node):
                nodes[variable] = None
                arrows.append(Arrow(variable, node))
        nodes[node] = None

    for equation in spec.groups[number].equations:
        if not _has_outcome(equation):
            implicit.add(equation.residual)
            include(equation.residual)
            continue
        include(equation.left)
        for term, coefficient in terms(equation.right).items():
            include(term)
            value = float(evaluate(coefficient, estimates))
            if standardised:
                value = in_sds(equation.left, term, coefficient)
            is_fixed = coefficient.op == "num" and not standardised
            arrows.append(Arrow(term, equation.left, value, is_fixed, is_measurement(equation)))
    values = inference.standardised if standardised else results.params
    covariances = _covariances(results, values, number)
    return Paths(tuple(nodes), tuple(arrows), frozenset(implicit), covariances)
