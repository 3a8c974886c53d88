"""Quadrature nodes in a frame of each case's own, with the range split at every kink."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import Expr, depends_on
from pyomo_sem.algebra.functions import kink_arguments
from pyomo_sem.algebra.tape import Array, Tape

Values = Mapping[Expr, Any]
# Nodes evaluated at once: few enough to stay in the processor's cache.
CHUNK = 12_000
# With more nodes than this, equal spacing resolves finer detail than Gauss-Hermite does.
_MOST_HERMITE = 20
_NEWTON_STEPS = 8


def run(tape: Tape, values: Values) -> list[Any]:
    return tape([values[symbol] for symbol in tape.inputs])


def _reach(count: int) -> float:
    """In sds. It grows with the count, so that refining tests the tails too."""
    return 4.5 + 0.6 * float(np.log2(count))


@lru_cache(maxsize=64)
def _line(count: int) -> tuple[Array, Array]:
    """Nodes and log-weights for the integral of a bell-shaped function over the whole line."""
    if count <= _MOST_HERMITE:
        points, weights = np.polynomial.hermite_e.hermegauss(count)
        return points, np.log(weights) + points**2 / 2
    points = np.linspace(-_reach(count), _reach(count), count)
    return points, np.full(count, np.log(points[1] - points[0]))


@lru_cache(maxsize=64)
def _grid(count: int, dimensions: int) -> tuple[list[Array], Array]:
    """The product rule without its far corners."""
    points, weights = _line(count)
    index = np.indices((count,) * dimensions).reshape(dimensions, -1)
    index = index[:, (points[index] ** 2).sum(axis=0) <= 1.1 * _reach(count) ** 2 + 4 * dimensions]
    return [points[row, None] for row in index], weights[index].sum(axis=0)[:, None]


def _piece_count(count: int) -> int:
    return count + 16


@lru_cache(maxsize=64)
def _piece(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and log-weights on (0, 1)."""
    from scipy.special import roots_legendre

    points, weights = roots_legendre(_piece_count(count))
    return (points + 1) / 2, np.log(weights / 2)


class Rule:
    """Integrates over `dimensions`, as `centre + root·t` with t about standard normal.

    A kink is cut in the last dimension that it involves, at a point that follows the parameters,
    so that the integral stays smooth in a breakpoint.
    """

    def __init__(self, dimensions: Sequence[Expr], integrands: Sequence[Expr]) -> None:
        self.dimensions = tuple(dimensions)
        self._kinks: list[list[tuple[Tape, int]]] = [[] for _ in dimensions]
        for argument in kink_arguments(*integrands):
            involved = [k for k, d in enumerate(dimensions) if depends_on(argument, [d])]
            if involved:
                last = dimensions[involved[-1]]
                partial = derivative(argument, last)
                steps = _NEWTON_STEPS if depends_on(partial, [last]) else 1
                self._kinks[involved[-1]].append((Tape([argument, partial]), steps))

    def size(self, count: int) -> int:
        """The nodes of one case, at most."""
        return prod((len(k) + 1) * _piece_count(count) if k else count for k in self._kinks)

    def nodes(
        self, count: int, centre: Array, root: Array, values: Values
    ) -> tuple[dict[Expr, Array], Array]:
        """Each dimension's values and the log-weights, by node and case. `root` is triangular."""
        if not self.dimensions:
            return {}, np.zeros((1, len(centre)))
        if any(self._kinks):
            standard, weights = self._split(count, centre, root, values)
        else:
            standard, weights = _grid(count, len(self.dimensions))
        volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
        return self._placed(standard, centre, root), weights + volume

    def _placed(self, standard: Sequence[Any], centre: Array, root: Array) -> dict[Expr, Array]:
        return {
            latent: sum((root[:, k, j] * standard[j] for j in range(k + 1)), centre[:, k])
            for k, latent in enumerate(self.dimensions[: len(standard)])
        }

    def _split(
        self, count: int, centre: Array, root: Array, values: Values
    ) -> tuple[list[Array], Array]:
        standard: list[Array] = []
        weights = np.zeros((1, len(centre)))
        for kinks in self._kinks:
            if kinks:
                reach = _reach(count)
                cuts = [self._cut(*kink, standard, centre, root, values) for kink in kinks]
                inner = np.sort([np.broadcast_to(cut, weights.shape) for cut in cuts], axis=0)
                edge = np.full((1, *weights.shape), reach)
                ends = np.concatenate([-edge, inner.clip(0.5 - reach, reach - 0.5), edge])
                widths = np.diff(ends, axis=0)[:, None]
                points, own = (part[:, None, None] for part in _piece(count))
                points = (ends[:-1, None] + widths * points).reshape(-1, *weights.shape)
                own = (np.log(widths) + own).reshape(points.shape)
            else:
                points, own = (part[:, None, None] for part in _line(count))
            weights = weights + own
            standard = [
                np.broadcast_to(t, weights.shape).reshape(-1, len(centre))
                for t in (*standard, points)
            ]
            weights = weights.reshape(-1, len(centre))
        return standard, weights

    def _cut(
        self, tape: Tape, steps: int, earlier: list[Array], centre: Array, root: Array, at: Values
    ) -> Array:
        """Where the next dimension meets the kink. A cut that misses it does no harm."""
        cut, k = np.zeros(len(centre)), len(earlier)
        for _ in range(steps):
            argument, partial = run(tape, {**at, **self._placed([*earlier, cut], centre, root)})
            cut = np.nan_to_num(cut - argument / (partial * root[:, k, k])).clip(-20, 20)
        return cut
