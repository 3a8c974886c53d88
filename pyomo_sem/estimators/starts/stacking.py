"""Equations on a sample of cases, with those of one shape stacked into one long equation.

The waves of a growth curve differ only in their columns and times. Stacked, they are evaluated at
once, and the times show as a variable that tells a rate's order of magnitude.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pyomo_sem.algebra.expr import Expr, add, depends_on, nodes, substitute, summands, sym
from pyomo_sem.algebra.functions import call
from pyomo_sem.algebra.tape import Array, Indices, compiled
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.program import DATA, LOCAL, Cases, Point, symbols_of

# An equation's residual, and the cases that have it.
Equation = tuple[Expr, Cases]
_FEWEST_CASES = 30


@dataclass(frozen=True, eq=False)
class Stack:
    expr: Expr
    # Of all symbols but the unknowns: one number, or one for each row.
    values: dict[Expr, Any]
    # For each row, 1 over the sd of what its equation has to explain.
    weights: Array
    is_distance: bool

    def evaluate(self, exprs: Sequence[Expr], unknowns: dict[Expr, Any]) -> list[Any]:
        tape, values = compiled(*exprs), self.values | unknowns
        return tape([values[symbol] for symbol in tape.inputs])


def score_sd(latent: Expr) -> Expr:
    return sym(DATA, ("sd", latent.name))


@lru_cache(maxsize=256)
def distance_from(body: Expr) -> Expr:
    """Sampson's approximation to how far a case's scores lie from where `body` is 0.

    The body itself would be made small by parameters that flatten it, such as a = b = c = 0.
    """
    partials = first_derivatives(body, symbols_of(body, LOCAL))
    squares = ((score_sd(latent) * partial) ** 2 for latent, partial in partials.items())
    return body / call("sqrt", add(*squares)) if partials else body


def _sampled(cases: Indices, count: int) -> Indices:
    """At random, since every k-th case of a designed experiment may have the same dose."""
    if len(cases) <= count:
        return cases
    return np.sort(np.random.default_rng(0).choice(cases, count, replace=False))


def _weight(point: Point, expr: Expr, unknowns: Collection[Expr], cases: Indices) -> float:
    explained = add(*(term for term in summands(expr) if not depends_on(term, unknowns)))
    sd = point.by_case(explained, cases).std()
    return float(1 / sd) if 0 < sd < np.inf else 1.0


def stacked(
    point: Point, equations: Sequence[Equation], unknowns: Collection[Expr], rows: int
) -> list[Stack]:
    """With about this many rows in all."""
    by_shape: dict[Expr, list[tuple[Expr, list[Expr], Indices]]] = {}
    count = max(rows // len(equations), _FEWEST_CASES)
    for expr, cases in equations:
        leaves = [node for node in nodes(expr) if not node.args and node not in unknowns]
        shape = substitute(expr, {leaf: sym("slot", k) for k, leaf in enumerate(leaves)})
        sample = _sampled(point.program.numbers(cases), count)
        by_shape.setdefault(shape, []).append((expr, leaves, sample))
    stacks = []
    for alike in by_shape.values():
        first, leaves, _ = alike[0]
        values, slots = {}, {}
        for k, leaf in enumerate(leaves):
            if any(other[k] is not leaf for _, other, _ in alike):
                slots[leaf] = sym("slot", k)
            if leaf in slots or leaf.op == "sym":
                by_row = np.concatenate([point.by_case(own[k], cases) for _, own, cases in alike])
                values[slots.get(leaf, leaf)] = by_row if np.ptp(by_row) else by_row[0]
        weights = [np.full(len(c), _weight(point, expr, unknowns, c)) for expr, _, c in alike]
        is_distance = any(depends_on(first, [score_sd(q)]) for q in symbols_of(first, LOCAL))
        stacks.append(Stack(substitute(first, slots), values, np.concatenate(weights), is_distance))
    return stacks
