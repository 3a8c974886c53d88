"""The small nonlinear core of a case's likelihood.

Let s be the unknown variables that the curves name, and h(s) = (s, curves(s)). Once all other
unknowns are integrated out, the log-density is quadratic in h. Those of s that enter h linearly,
given the rest, are integrated exactly here; the rest need quadrature.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np

from pyomo_sem.algebra.derivatives import derivative, gradient
from pyomo_sem.algebra.expr import ZERO, Expr, add, substitute, sym, symbols
from pyomo_sem.algebra.functions import call
from pyomo_sem.algebra.tape import Array, Indices, Tape
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.distribution.rules import CHUNK, Rule, run
from pyomo_sem.language.spec import PARAM

MOST_DIMENSIONS = 4
_MOST_NODES = 40_000
_NODE_COUNTS = (3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200, 300, 450, 700, 1000, 1500)


@dataclass(frozen=True, eq=False)
class Quadratic:
    """For each case, gradient·δ − δ·precision·δ/2 in δ = h − origin. Cases come first."""

    gradient: Array
    # One for each case, or one for all.
    precision: Array
    origin: Array
    # The parameters, and the columns that the curves name.
    values: Mapping[Expr, Any]

    def take(self, cases: Indices) -> Quadratic:
        return Quadratic(
            self.gradient[cases],
            self.precision if len(self.precision) == 1 else self.precision[cases],
            self.origin[cases],
            {s: value[cases] if value.ndim else value for s, value in self.values.items()},
        )

    def gradient_at(self, delta: Array) -> Array:
        return self.gradient - times(self.precision, delta)

    def moved(self, origin: Array) -> Quadratic:
        return replace(self, gradient=self.gradient_at(origin - self.origin), origin=origin)


def times(matrices: Array, vectors: Array) -> Array:
    """Each case's matrix, or the one matrix of all, times each case's vector."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("ijk,ik->ij", matrices, vectors)


@dataclass(frozen=True, eq=False)
class Integrals:
    """By case: the log of the integral, the posterior moments of δ, and the log's partials."""

    log: Array
    mean: Array
    covariance: Array
    partials: Array


def _needing_quadrature(curves: Sequence[Expr], unknown: Sequence[Expr]) -> tuple[Expr, ...]:
    """The fewest unknowns that leave the curves affine in the others."""
    pairs = {
        frozenset((first, second))
        for curve in curves
        for first, partial in gradient(curve, unknown).items()
        for second in symbols(partial)
        if second in unknown
    }
    involved = [s for s in unknown if any(s in pair for pair in pairs)]
    for size in range(MOST_DIMENSIONS + 1):
        for chosen in combinations(involved, size):
            if not any(pair.isdisjoint(chosen) for pair in pairs):
                return chosen
    raise _too_many_dimensions(involved)


def _too_many_dimensions(involved: Sequence[Expr]) -> ModelError:
    return ModelError(
        f"The terms that are nonlinear in {listing(s.name for s in involved)} need quadrature in "
        f"too many dimensions: ml manages {MOST_DIMENSIONS}, and fewer with kinks. Drop some of "
        "these terms, or use the estimator cls."
    )


class Kernel:
    def __init__(self, curves: tuple[Expr, ...], unknown: tuple[Expr, ...]) -> None:
        outer = _needing_quadrature(curves, unknown)
        inner = [s for s in unknown if s not in outer]
        self.unknown = (*outer, *inner)
        self.rule = Rule(outer, curves)
        self.parameters = symbols(*curves, kind=PARAM)
        features = [*self.unknown, *curves]
        self.size = len(features)
        self._features = Tape(features)
        self._jacobian = Tape([derivative(h, s) for h in features for s in self.unknown])

        span = range(self.size)
        self._origin = [sym("origin", d) for d in span]
        self._gradient = [sym("gradient", d) for d in span]
        # The coefficient of δ_d·δ_e, so that the derivative by it is that product's posterior mean.
        self._square = {
            pair: sym("square", pair) for pair in combinations_with_replacement(span, 2)
        }
        log_density = self._log_density(features, inner)
        wanted = [*self._gradient, *self._square.values(), *self.parameters]
        partials = gradient(log_density, wanted)
        self._tape = Tape([log_density, *(partials.get(symbol, ZERO) for symbol in wanted)])

    def node_counts(self, nodes: int | None) -> list[int]:
        """The numbers of nodes in each dimension to try, from coarse to fine."""
        rule = self.rule
        if nodes is not None:
            if rule.size(nodes) > _MOST_NODES or nodes > _NODE_COUNTS[-1]:
                raise ModelError(
                    f"The ml option nodes={nodes} makes {rule.size(nodes):,} nodes a case, which "
                    "is too many. Lower it, or leave it out so that each case gets what it needs."
                )
            return [nodes, nodes + (nodes + 1) // 2]
        node_counts = [count for count in _NODE_COUNTS if rule.size(count) <= _MOST_NODES]
        if len(node_counts) < 2:
            raise _too_many_dimensions(rule.dimensions)
        return node_counts[1:] if len(node_counts) > 2 else node_counts

    def _log_density(self, features: list[Expr], inner: list[Expr]) -> Expr:
        """With the `inner` unknowns integrated out, by completing one square after another."""
        at_origin = {s: self._origin[features.index(s)] for s in inner}
        delta = [
            ZERO if h in inner else substitute(h, at_origin) - origin
            for h, origin in zip(features, self._origin, strict=True)
        ]
        span = range(self.size)

        def precision(d: int, e: int) -> Expr:
            return -self._square[min(d, e), max(d, e)] * (1 + (d == e))

        def dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
            return add(*(a * b for a, b in zip(first, second, strict=True)))

        rest = [dot([self._square[d, e] for e in span[d:]], delta[d:]) for d in span]
        terms = [delta[d] * (self._gradient[d] + rest[d]) for d in span]
        rows = [[precision(d, e) for e in span] for d in span]
        at_delta = [self._gradient[d] - dot(rows[d], delta) for d in span]
        paths = [[derivative(h, s) for h in features] for s in inner]
        inner_gradients = [dot(path, at_delta) for path in paths]
        matrix = [[dot(a, [dot(row, b) for row in rows]) for b in paths] for a in paths]
        for k in range(len(inner)):
            pivot, own = matrix[k][k], inner_gradients[k]
            terms.append(0.5 * (own * own / pivot - call("log", pivot / (2 * np.pi))))
            for j in range(k + 1, len(inner)):
                factor = matrix[k][j] / pivot
                inner_gradients[j] = inner_gradients[j] - factor * own
                matrix[j] = [a - factor * b for a, b in zip(matrix[j], matrix[k], strict=True)]
        return add(*terms)

    def _at(self, tape: Tape, points: Array, values: Mapping[Expr, Any]) -> Array:
        outputs = run(tape, {**values, **dict(zip(self.unknown, points.T, strict=True))})
        table = np.empty((len(points), len(outputs)))
        for k, output in enumerate(outputs):
            table[:, k] = output
        return table

    def features(self, points: Array, values: Mapping[Expr, Any]) -> Array:
        return self._at(self._features, points, values)

    def jacobian(self, points: Array, values: Mapping[Expr, Any]) -> Array:
        table = self._at(self._jacobian, points, values)
        table[~np.isfinite(table)] = 0.0
        return table.reshape(len(points), self.size, len(self.unknown))

    def integrate(
        self, quadratic: Quadratic, centre: Array, root: Array, counts: Indices
    ) -> Integrals:
        """Each case in its own frame, and with its own number of nodes."""
        n, size = len(centre), self.size
        table = np.empty((1 + size + len(self._square) + len(self.parameters), n))
        for count in np.unique(counts).tolist():
            alike = np.flatnonzero(counts == count)
            step = max(CHUNK // self.rule.size(count), 1)
            for first in range(0, len(alike), step):
                cases = alike[first : first + step]
                own = quadratic.take(cases)
                table[:, cases] = self._sums(own, centre[cases], root[cases], count)
        mean, second = table[1 : 1 + size].T, np.empty((n, size, size))
        for row, (d, e) in zip(table[1 + size :], self._square, strict=False):
            second[:, d, e] = second[:, e, d] = row
        partials = table[len(table) - len(self.parameters) :].T
        return Integrals(table[0], mean, second - mean[:, :, None] * mean[:, None], partials)

    def _sums(self, quadratic: Quadratic, centre: Array, root: Array, count: int) -> Array:
        points, weights = self.rule.nodes(count, centre, root, quadratic.values)
        values = {**quadratic.values, **points}
        values.update(zip(self._origin, np.ascontiguousarray(quadratic.origin.T), strict=True))
        values.update(zip(self._gradient, np.ascontiguousarray(quadratic.gradient.T), strict=True))
        precision = quadratic.precision[0] if len(quadratic.precision) == 1 else quadratic.precision
        for (d, e), symbol in self._square.items():
            values[symbol] = precision[..., d, e] * (-0.5 if d == e else -1.0)
        log_density, *partials = run(self._tape, values)
        weights = weights + log_density
        if not np.isfinite(weights.sum()):
            # Where a curve is not defined, as log(X) is not for X < 0, there is no density.
            defined = np.isfinite(weights)
            weights = np.where(defined, weights, -np.inf)
            partials = [np.where(defined, partial, 0.0) for partial in partials]
        maximum = weights.max(axis=0)
        # The floor keeps clear of subnormal numbers, which are slow.
        weights = np.exp(np.maximum(weights - maximum, -200.0))
        total = weights.sum(axis=0)
        sums = np.empty((1 + len(partials), len(centre)))
        for row, partial in zip(sums[1:], partials, strict=True):
            if partial.shape == weights.shape:
                row[:] = np.einsum("ji,ji->i", weights, partial)
            else:
                row[:] = (weights * partial).sum(axis=0)
        sums[1:] /= total
        sums[0] = maximum + np.log(total)
        return sums


@lru_cache(maxsize=64)
def kernel_of(curves: tuple[Expr, ...], unknown: tuple[Expr, ...]) -> Kernel:
    return Kernel(curves, unknown)
