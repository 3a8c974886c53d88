"""A kernel whose unknowns are integrated exactly where they enter linearly, given the rest."""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np

from pyomo_sem.algebra.derivatives import derivative, gradient
from pyomo_sem.algebra.expr import ZERO, Expr, add, substitute, sym, symbols
from pyomo_sem.algebra.functions import call
from pyomo_sem.algebra.tape import Array, Tape
from pyomo_sem.estimators.distribution.rules import Rule, run
from pyomo_sem.estimators.ml.integration.kernel import Integrals, Kernel, Quadratic
from pyomo_sem.language.spec import PARAM

_MOST_DIMENSIONS = 4


def needing_quadrature(curves: Sequence[Expr], unknown: Sequence[Expr]) -> tuple[Expr, ...] | None:
    """The fewest unknowns that leave the curves affine in the others; None if they are many."""
    pairs = {
        frozenset((first, second))
        for curve in curves
        for first, partial in gradient(curve, unknown).items()
        for second in symbols(partial)
        if second in unknown
    }
    involved = [s for s in unknown if any(s in pair for pair in pairs)]
    for size in range(_MOST_DIMENSIONS + 1):
        for chosen in combinations(involved, size):
            if not any(pair.isdisjoint(chosen) for pair in pairs):
                return chosen
    return None


class CollapsedKernel(Kernel):
    """The `outer` unknowns get a product rule."""

    def __init__(
        self, curves: tuple[Expr, ...], outer: tuple[Expr, ...], inner: list[Expr]
    ) -> None:
        super().__init__(curves, (*outer, *inner), Rule(outer, curves))
        self.inputs = tuple(symbols(*curves, kind=PARAM))
        span = range(self.size)
        self._origin = [sym("origin", d) for d in span]
        self._gradient = [sym("gradient", d) for d in span]
        # The coefficient of δ_d·δ_e, so that the derivative by it is that product's posterior mean.
        self._square = {
            pair: sym("square", pair) for pair in combinations_with_replacement(span, 2)
        }
        log_density = self._log_density([*self.unknown, *curves], inner)
        wanted = [*self._gradient, *self._square.values(), *self.inputs]
        partials = gradient(log_density, wanted)
        self._tape = Tape([log_density, *(partials.get(symbol, ZERO) for symbol in wanted)])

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

    def _integrals(
        self, quadratic: Quadratic, centre: Array, root: Array, count: int, partials: bool
    ) -> Integrals:
        points, weights = self.rule.nodes(count, centre, root, quadratic.values)
        values = {**quadratic.values, **points}
        values.update(zip(self._origin, np.ascontiguousarray(quadratic.origin.T), strict=True))
        values.update(zip(self._gradient, np.ascontiguousarray(quadratic.gradient.T), strict=True))
        precision = quadratic.precision[0] if len(quadratic.precision) == 1 else quadratic.precision
        for (d, e), symbol in self._square.items():
            values[symbol] = precision[..., d, e] * (-0.5 if d == e else -1.0)
        log_density, *slopes = run(self._tape, values)
        weights = weights + log_density
        if not np.isfinite(weights.sum()):
            # Where a curve is not defined, as log(X) is not for X < 0, there is no density.
            defined = np.isfinite(weights)
            weights = np.where(defined, weights, -np.inf)
            slopes = [np.where(defined, slope, 0.0) for slope in slopes]
        maximum = weights.max(axis=0)
        # The floor keeps clear of subnormal numbers, which are slow.
        weights = np.exp(np.maximum(weights - maximum, -200.0))
        total = weights.sum(axis=0)
        sums = np.empty((len(slopes), len(centre)))
        for row, partial in zip(sums, slopes, strict=True):
            if partial.shape == weights.shape:
                row[:] = np.einsum("ji,ji->i", weights, partial)
            else:
                row[:] = (weights * partial).sum(axis=0)
        sums /= total
        mean, second = sums[: self.size].T, np.empty((len(centre), self.size, self.size))
        for row, (d, e) in zip(sums[self.size :], self._square, strict=False):
            second[:, d, e] = second[:, e, d] = row
        by_inputs, log = sums[len(sums) - len(self.inputs) :].T, maximum + np.log(total)
        return Integrals(log, mean, second - mean[:, :, None] * mean[:, None], by_inputs)
