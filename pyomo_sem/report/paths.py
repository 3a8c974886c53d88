"""One group's model as a graph of variables and terms, with an estimate on each path."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import evaluate
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.inference.standardise import path_factor, sd_in
from pyomo_sem.language.spec import COLUMN, LATENT, Group, latent, param, variables_in
from pyomo_sem.language.splines import folded, is_folded
from pyomo_sem.language.structure import has_outcome, is_measurement
from pyomo_sem.language.terms import terms
from pyomo_sem.report.coefficients import path_table, spread_of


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


def _covariances(table: pd.DataFrame, group: Group, column: str) -> dict[str, float]:
    """Those that are estimated."""
    own = (table["kind"] == "covariance") & (table["group"] == group.name)
    values = table[column][own & (table["parameter"] != "")]
    return {str(name).removesuffix(group.suffix): value for name, value in values.items()}


@np.errstate(all="ignore")
def read_paths(results: Results, inference: Inference, number: int, standardised: bool) -> Paths:
    spec = folded(results.spec)
    estimates = {param(name): results.params[name] for name in spec.parameters}
    sd = sd_in(number, spread_of(results, inference))
    nodes, arrows, implicit = dict.fromkeys(map(latent, spec.latents)), [], set()

    def include(node: Expr) -> None:
        if node not in nodes and node.kind not in (LATENT, COLUMN):
            for variable in variables_in(node):
                nodes[variable] = None
                arrows.append(Arrow(variable, node))
        nodes[node] = None

    for equation in spec.groups[number].equations:
        if not has_outcome(equation):
            implicit.add(equation.residual)
            include(equation.residual)
            continue
        include(equation.left)
        outcome = spec.explained_by(equation)
        for term, coefficient in terms(equation.right).items():
            include(term)
            if is_folded(term):  # a spline has no one coefficient
                arrows.append(Arrow(term, equation.left))
                continue
            value = float(evaluate(coefficient, estimates))
            if standardised:
                value *= path_factor(outcome, term, sd)
                value = value if np.isfinite(value) else np.nan
            is_fixed = coefficient.op == "num" and not standardised
            arrows.append(Arrow(term, equation.left, value, is_fixed, is_measurement(equation)))
    table = path_table(results, inference, 0.95)
    covariances = _covariances(table, spec.groups[number], "std" if standardised else "estimate")
    return Paths(tuple(nodes), tuple(arrows), frozenset(implicit), covariances)
