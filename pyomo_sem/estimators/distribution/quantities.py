"""Values and Jacobians of expressions in the parameters, integrals over the population included."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import ONE, Expr, nodes, rewrite, sym, symbols
from pyomo_sem.algebra.tape import Array, Tape
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.moments import CASES, STANDARD
from pyomo_sem.estimators.distribution.rules import CHUNK, Rule, run
from pyomo_sem.language.spec import PARAM, param

_INTEGRAL = "integral"
# Nodes in each dimension, by the number of dimensions.
_NODES = (1, 60, 40, 18, 10)


def has_integral(expr: Expr) -> bool:
    return any(node.op == "mean" for node in nodes(expr))


def _unknowns(expr: Expr) -> list[Expr]:
    return [symbol for symbol in symbols(expr) if symbol.kind in (PARAM, _INTEGRAL)]


def _partials(expr: Expr) -> dict[Expr, Expr]:
    """Most expressions are one parameter."""
    return {expr: ONE} if expr.kind == PARAM else gradient(expr, _unknowns(expr))


class _Integral:
    def __init__(self, integrand: Expr) -> None:
        partials = gradient(integrand, _unknowns(integrand))
        self.unknowns, self._integrand = list(partials), integrand
        self._tape = Tape([integrand, *partials.values()])
        self._columns = symbols(integrand, kind=CASES)
        self._rule = Rule(symbols(integrand, kind=STANDARD), [integrand])

    def __call__(self, values: dict[Expr, Any], dataset: Dataset) -> Array:
        """The mean and its gradient, over the nodes and cases where the integrand is defined."""
        if self.unknowns:
            return self._taken(values, dataset)
        return dataset.remembered(self._integrand, lambda: self._taken({}, dataset))

    def _taken(self, values: dict[Expr, Any], dataset: Dataset) -> Array:
        size, sums, mass = len(self._rule.dimensions), np.zeros(1 + len(self.unknowns)), 0.0
        if size >= len(_NODES):
            return sums + np.nan
        columns, shares = {}, np.ones(1)
        if self._columns:
            cases = np.flatnonzero(dataset.group_of_case == self._columns[0].name[0])
            columns = {s: dataset.columns[s.name[1]][cases] for s in self._columns}
            shares = dataset.weights_of(cases)
        count = len(shares)
        step = max(CHUNK // self._rule.size(_NODES[size]), 1)
        for first in range(0, count, step):
            at = {**values, **{s: data[first : first + step] for s, data in columns.items()}}
            centre = np.zeros((min(step, count - first), size))
            root = np.broadcast_to(np.eye(size), (len(centre), size, size))
            points, weights = self._rule.nodes(_NODES[size], centre, root, at)
            weights = np.exp(weights - sum(t**2 for t in points.values()) / 2)
            outputs = run(self._tape, {**at, **points})
            weights = weights * np.isfinite(outputs[0]) * shares[first : first + step]
            sums += [np.nansum(weights * output) for output in outputs]
            mass += weights.sum()
        return sums / mass


class Quantities:
    """Without `partials` the Jacobian is left at zero."""

    def __init__(self, exprs: Sequence[Expr], names: Sequence[str], partials: bool) -> None:
        self._parameters = [param(name) for name in names]
        self._integrals: list[_Integral] = []
        known: dict[Expr, Expr] = {}

        def set_apart(node: Expr) -> Expr:
            if node.op == "mean" and node not in known:
                known[node] = sym(_INTEGRAL, len(known))
                self._integrals.append(_Integral(node.args[0]))
            return known.get(node, node)

        plain = [rewrite(expr, set_apart) if expr.args else expr for expr in exprs]
        self._place = {s: k for k, s in enumerate([*self._parameters, *known.values()])}
        entries = [
            (row, self._place[symbol], partial)
            for row, expr in enumerate(plain if partials else ())
            for symbol, partial in _partials(expr).items()
        ]
        self._cells = tuple(np.array([e[k] for e in entries], dtype=np.intp) for k in (0, 1))
        self._count = len(plain)
        self._tape = Tape([*plain, *(partial for *_, partial in entries)])

    def __call__(self, x: Array, dataset: Dataset) -> tuple[Array, Array]:
        values: dict[Expr, Any] = dict(zip(self._parameters, x, strict=True))
        chain = np.eye(len(self._place), len(x))
        for number, integral in enumerate(self._integrals):
            found = integral(values, dataset)
            values[sym(_INTEGRAL, number)] = found[0]
            chain[len(x) + number] = found[1:] @ chain[[self._place[s] for s in integral.unknowns]]
        outputs = np.array(run(self._tape, values), dtype=float)
        jacobian = np.zeros((self._count, len(self._place)))
        jacobian[self._cells] = outputs[self._count :]
        if self._integrals:
            # One integral that cannot be taken must not spoil the quantities that do not use it.
            jacobian = jacobian @ np.nan_to_num(chain)
        return outputs[: self._count], jacobian


@lru_cache(maxsize=128)
def quantities(exprs: tuple[Expr, ...], names: tuple[str, ...]) -> Quantities:
    return Quantities(exprs, names, partials=True)
