"""Moves many trial points at once to where the constraints on parameters hold."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import Expr, substitute, summands, sym, symbols
from pyomo_sem.algebra.tape import Array, Mask, compiled
from pyomo_sem.numerics.kernels import first_derivatives

# A body, and its bounds.
Restriction = tuple[Expr, float, float]
_PROJECTION_STEPS = 25
# In the unknowns' units: where a projection may stop, and where it has failed.
_ON_THE_CONSTRAINT, _OFF_THE_CONSTRAINT = 1e-10, 1e-4
# A smaller singular value, of gradients of unit length, means that a constraint repeats others.
_DEPENDENT = 1e-13


def _interchanges(expr: Expr, unknowns: Sequence[Expr]) -> Iterator[tuple[list[int], list[int]]]:
    """For each two terms of one shape, the unknowns that are each term's own."""
    terms = summands(expr)
    inside = [[s for s in symbols(term) if s in unknowns] for term in terms]
    by_shape: dict[Expr, list[list[int]]] = {}
    for term, used in zip(terms, inside, strict=True):
        if own := [s for s in used if sum(s in other for other in inside) == 1]:
            shape = substitute(term, {s: sym("slot", k) for k, s in enumerate(own)})
            by_shape.setdefault(shape, []).append([unknowns.index(s) for s in own])
    for alike in by_shape.values():
        yield from combinations(alike, 2)


class FeasibleSet:
    """Points are the rows of an array, with a column for each of `unknowns`."""

    def __init__(
        self,
        restrictions: Sequence[Restriction],
        unknowns: tuple[Expr, ...],
        known: dict[Expr, Any],
        bounds: tuple[Array, Array],
    ) -> None:
        self._bodies, self._unknowns, self._known = [r[0] for r in restrictions], unknowns, known
        self._bounds = bounds
        self.lower, self.upper = np.array([r[1:] for r in restrictions]).T
        self.is_convex = all(is_affine(body, unknowns) for body in self._bodies)

    def linearised(self, points: Array) -> tuple[Array, Array]:
        """The bodies' values and their Jacobians."""
        at = self._known | dict(zip(self._unknowns, points.T, strict=True))
        values = np.zeros((len(points), len(self._bodies)))
        jacobians = np.zeros((*values.shape, len(self._unknowns)))
        for row, body in enumerate(self._bodies):
            partials = first_derivatives(body, self._unknowns)
            tape = compiled(body, *partials.values())
            values[:, row], *outputs = tape([at[symbol] for symbol in tape.inputs])
            for unknown, output in zip(partials, outputs, strict=True):
                jacobians[:, row, self._unknowns.index(unknown)] = output
        return values, np.nan_to_num(jacobians, posinf=0.0, neginf=0.0)

    def excess(self, values: Array) -> Array:
        return values - np.clip(values, self.lower, self.upper)

    def interchanged(self, points: Array, exprs: Sequence[Expr]) -> Array:
        """With interchangeable terms swapped wherever that brings a point nearer."""

        def distance(trial: Array) -> Array:
            outside = np.abs(trial - np.clip(trial, *self._bounds)).sum(axis=1)
            return outside + np.abs(self.excess(self.linearised(trial)[0])).sum(axis=1)

        swaps = [swap for expr in exprs for swap in _interchanges(expr, self._unknowns)]
        for first, second in swaps * 3:
            swapped = points.copy()
            swapped[:, first + second] = points[:, second + first]
            points = np.where((distance(swapped) < distance(points))[:, None], swapped, points)
        return points

    def projected(self, points: Array, units: Array) -> tuple[Array, Mask]:
        """The nearest points in these units, by Newton's method, and which of them are feasible."""
        points, units = np.clip(points, *self._bounds), units.copy()
        active = np.tile(self.lower == self.upper, (len(points), 1))
        for _ in range(_PROJECTION_STEPS):
            values, jacobians = self.linearised(points)
            lengths = np.linalg.norm(jacobians * units[:, None], axis=2).clip(1e-150)
            distances = self.excess(values) / lengths
            if not (np.abs(distances) > _ON_THE_CONSTRAINT).any():
                break
            active |= distances != 0
            normals = jacobians * units[:, None] * (active / lengths)[:, :, None]
            inverses = np.linalg.pinv(np.nan_to_num(normals), _DEPENDENT)
            moved = points - (inverses @ np.nan_to_num(distances)[:, :, None])[:, :, 0] * units
            points = np.clip(moved, *self._bounds)
            units[points != moved] = 0.0  # the others must do the rest
        return points, (np.abs(distances) <= _OFF_THE_CONSTRAINT).all(axis=1)
