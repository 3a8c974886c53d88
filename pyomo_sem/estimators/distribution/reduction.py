"""Which constraints a distribution meets by itself or by substitution, and which remain."""

from collections.abc import Sequence
from dataclasses import replace

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import ZERO, Expr, nodes, substitute, symbols
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.quantities import has_integral
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.language.spec import (
    ERROR,
    PARAM,
    Constraint,
    Group,
    param,
)


def _solved(body: Expr, value: float, candidates: Sequence[Expr]) -> tuple[Expr, Expr] | None:
    """A candidate that `body == value` defines, and its definition."""
    integrals = [node for node in nodes(body) if node.op == "mean"]
    inside = symbols(*integrals)
    outside = substitute(body, {node: param(f"#{k}") for k, node in enumerate(integrals)})
    for candidate in candidates:
        slope = derivative(outside, candidate)
        if candidate not in inside and slope.op == "num" and slope.value:
            return candidate, (value - substitute(body, {candidate: ZERO})) / slope
    return None


class Reduction:
    """Meets by substitution each equality that only fixes a moment or an intercept."""

    def __init__(self, added: Sequence[str]) -> None:
        self._added = [param(name) for name in added]
        self.definitions: dict[Expr, Expr] = {}
        self.rows: list[Constraint] = []
        self.built_in: list[str] = []
        self.defined_by: dict[str, str] = {}

    def admit(self, constraint: Constraint, body: Expr, intercepts: Sequence[Expr]) -> None:
        body = substitute(body, self.definitions)
        inside = symbols(body, kind=PARAM)
        found = None
        if constraint.lower == constraint.upper:
            if len(inside) == 1 and inside[0] in self._added and not has_integral(body):
                found = _solved(body, constraint.lower, inside)
            elif constraint.kind == "center":
                found = _solved(body, 0.0, [s for s in intercepts if s in inside])
        if found is None:
            self.rows.append(replace(constraint, body=body))
            return
        one = dict([found])
        self.definitions = {s: substitute(e, one) for s, e in self.definitions.items()} | one
        self.built_in.append(constraint.name)
        self.defined_by[found[0].name] = constraint.name

    def finish(self) -> None:
        rows, self.rows = self.rows, []
        for row in rows:
            body = substitute(row.body, self.definitions)
            if body.op != "num":
                self.rows.append(replace(row, body=body))
            elif row.lower - 1e-12 <= body.value <= row.upper + 1e-12:
                self.built_in.append(row.name)
            else:
                raise ModelError(
                    f"Under ml and laplace '{row.name}' is about the population, where the rest "
                    "of the model already rules it out. Remove it, or free what it names with '~~' "
                    "or '~ 1'."
                )


def _is_linear_in_centred(variable: Expr, system: System, group: Group) -> bool:
    """Then its mean is 0, which the algebra does not see through the integrals of a curve."""
    centred = [c.stated_mean[0] for c in group.constraints if c.kind == "center"]
    j = system.variables.index(variable)
    has_more = j in system.stated_curves or any(row == j for row, _ in system.gamma)
    return not has_more and all(
        system.variables[k] in centred for row, k in system.beta if row == j
    )


def says_nothing_new(constraint: Constraint, system: System, group: Group) -> bool:
    """Whether it is the mean that a latent already has."""
    if constraint.kind == "center" and system.stated_curves:
        return _is_linear_in_centred(constraint.stated_mean[0], system, group)
    if constraint.kind != "mean":
        return False
    variable, mean = constraint.stated_mean
    return system.gamma.get((system.variables.index(variable), 0)) is mean


def is_assumed(constraint: Constraint, system: System) -> bool:
    """An error is independent of what is upstream of it, and cannot be of what is downstream."""
    if constraint.kind != "uncorrelated":
        return False
    pair = constraint.body.args
    return any(s.kind == ERROR for s in pair) and not set(system.disturbances).issuperset(pair)
