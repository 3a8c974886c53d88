"""The callbacks of a problem whose objective has parts to hoist: see `hoisting.py`."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.numerics.callbacks import Callbacks
from pyomo_sem.numerics.hoisting import hoisting_of
from pyomo_sem.numerics.nlp import Nlp
from pyomo_sem.numerics.program import unknowns


class _Layout(NamedTuple):
    """The Hessian's entries by kind, and where those with a part go in two dense matrices."""

    plain: Mask
    corner: Mask
    corner_places: Indices
    coupling: Mask
    coupling_places: Indices
    # The locals and the parts that meet, and the shared unknowns in those parts.
    locals_: Indices
    parts: Indices
    behind_parts: Indices


class HoistedCallbacks(Callbacks):
    """The parts follow the unknowns, and so have negative positions."""

    def __init__(self, nlp: Nlp, shared: slice) -> None:
        self._shared, count = shared, shared.stop - shared.start
        own = [pattern for pattern in nlp.patterns if pattern.hoisted_over]
        self._hoisting = hoisting_of(tuple(pattern.expr for pattern in own), count)
        size, patterns = len(self._hoisting.parts), []
        for pattern, expr in zip(own, self._hoisting.exprs, strict=True):
            at = {s: pattern.variables.get(s, s.name - count - size) for s in unknowns(expr)}
            patterns.append(replace(pattern, expr=expr, variables=at))
        others = (pattern for pattern in nlp.patterns if not pattern.hoisted_over)
        super().__init__(nlp, (*patterns, *others))

    def _extended(self, x: Array) -> Array:
        return np.append(x, self._hoisting.values(x[self._shared]))

    def objective(self, x: Array, settings: Array) -> float:
        return super().objective(self._extended(x), settings)

    def _extended_gradient(self, x: Array, settings: Array) -> list[Array]:
        extended = self._extended(x)
        positions = self._gradient.structure[1] % len(extended)
        entries = self._gradient.values(extended, settings)
        return np.split(np.bincount(positions, entries, len(extended)), [len(x)])

    def gradient(self, x: Array, settings: Array) -> Array:
        gradient, of_parts = self._extended_gradient(x, settings)
        gradient[self._shared] += of_parts @ self._hoisting.derivatives(x[self._shared])[0]
        return gradient

    @cached_property
    def _layout(self) -> _Layout:
        rows, columns = self._triangle
        first, size = self._shared.start, len(self._hoisting.parts)
        side = self._hoisting.count + size
        coupling = (columns < 0) & (rows >= 0) & (rows < first)
        corner = (columns < 0) & ~coupling
        of_corner = np.where(rows[corner] < 0, rows[corner] + side, rows[corner] - first)
        locals_, local = np.unique(rows[coupling], return_inverse=True)
        parts, part = np.unique(columns[coupling] + size, return_inverse=True)
        return _Layout(
            columns >= 0,
            corner,
            of_corner * side + columns[corner] + side,
            coupling,
            local * len(parts) + part,
            locals_,
            parts,
            np.array(self._hoisting.depends_on(parts.tolist()), dtype=np.intp),
        )

    @cached_property
    def hessian_structure(self) -> tuple[Indices, Indices]:
        layout, first = self._layout, self._shared.start
        corner = np.tril_indices(self._hoisting.count)
        coupling = np.meshgrid(first + layout.behind_parts, layout.locals_)
        rows, columns = (
            np.concatenate(
                [self._triangle[k][layout.plain], first + corner[k], coupling[k].ravel()]
            )
            for k in (0, 1)
        )
        return rows, columns

    def hessian(self, x: Array, settings: Array, multipliers: Array, factor: float) -> Array:
        layout, count = self._layout, self._hoisting.count
        entries = super().hessian(self._extended(x), settings, multipliers, factor)
        weights = factor * self._extended_gradient(x, settings)[1]
        jacobian, corner = self._hoisting.derivatives(x[self._shared], weights)
        chain = np.vstack([np.eye(count), jacobian])
        half = _dense(layout.corner_places, entries[layout.corner], (len(chain),) * 2)
        corner += chain.T @ (half + half.T - np.diag(half.diagonal())) @ chain
        shape = len(layout.locals_), len(layout.parts)
        coupling = _dense(layout.coupling_places, entries[layout.coupling], shape)
        coupling = coupling @ jacobian[np.ix_(layout.parts, layout.behind_parts)]
        return np.concatenate(
            [entries[layout.plain], corner[np.tril_indices(count)], coupling.ravel()]
        )


def _dense(places: Indices, entries: Array, shape: tuple[int, ...]) -> Array:
    return (
        np.bincount(places, entries, shape[0] * shape[1]).astype(float, copy=False).reshape(shape)
    )


def callbacks_for(nlp: Nlp) -> Callbacks:
    shared = next((pattern.hoisted_over for pattern in nlp.patterns if pattern.hoisted_over), None)
    return Callbacks(nlp) if shared is None else HoistedCallbacks(nlp, shared)
