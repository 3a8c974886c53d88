"""Equalities that only define an unknown, as `a ~~ b` does: left out of a solve, and filled in.

They cannot change the optimum, but a solver that sees them trades the objective for their
feasibility, and can be led far astray.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_sem.algebra.expr import depends_on
from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.numerics.callbacks import Callbacks
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.nlp import Nlp
from pyomo_sem.numerics.program import State


@dataclass(frozen=True, eq=False)
class _Layer:
    """Rows that each define one unknown, from those of later layers and of the solver."""

    rows: Indices
    unknowns: Indices
    partials: Array


def _uses(nlp: Nlp, candidates: Mask) -> tuple[Indices, Indices, Mask]:
    """Each use of a candidate in a row: the row, the unknown, and whether it enters linearly."""
    found = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0, dtype=bool))]
    for pattern in nlp.patterns:
        if pattern.row is None:
            continue
        own = {s: index for s, index in pattern.variables.items() if candidates[index].any()}
        for symbol, partial in first_derivatives(pattern.expr, tuple(own)).items() if own else ():
            is_constant = not depends_on(partial, [*pattern.variables])
            arrays = np.broadcast_arrays(np.atleast_1d(pattern.row), own[symbol], is_constant)
            rows, unknowns, constant = (array[candidates[arrays[1]]] for array in arrays)
            found.append((rows, unknowns, constant))
    rows, unknowns, constant = map(np.concatenate, zip(*found, strict=True))
    return rows, unknowns, constant


class Definitions:
    def __init__(self, callbacks: Callbacks, state: State) -> None:
        self._callbacks, self._state, nlp = callbacks, state, callbacks.nlp
        self._layers: list[_Layer] = []
        self.rows: Mask = np.zeros(len(nlp.lower), dtype=bool)
        self.unknowns: Mask = np.zeros(len(state.x), dtype=bool)
        candidates = np.isinf(state.lower) & np.isinf(state.upper)
        for pattern in nlp.patterns:
            for index in pattern.variables.values() if pattern.row is None else ():
                candidates[index] = False
        if not candidates.any():
            return
        uses = _uses(nlp, candidates)
        while layer := self._next_layer(*uses):
            self._layers.append(layer)
            self.rows[layer.rows] = self.unknowns[layer.unknowns] = True

    def _next_layer(self, rows: Indices, unknowns: Indices, constant: Mask) -> _Layer | None:
        nlp, state = self._callbacks.nlp, self._state
        left = ~self.rows[rows]
        rows, unknowns, constant = rows[left], unknowns[left], constant[left]
        alone = (np.bincount(unknowns)[unknowns] == 1) & constant & (nlp.lower == nlp.upper)[rows]
        rows, first = np.unique(rows[alone], return_index=True)
        if not len(rows):
            return None
        unknowns, (at_rows, at_columns) = unknowns[alone][first], self._callbacks.jacobian_structure
        owner = np.full(len(self.rows), -1)
        owner[rows] = unknowns
        own = owner[at_rows] == at_columns
        entries = self._callbacks.jacobian(state.x, state.settings)[own]
        sizes = np.bincount(at_rows[own], entries, len(owner))[rows]
        usable = sizes != 0
        return _Layer(rows[usable], unknowns[usable], sizes[usable]) if usable.any() else None

    def frozen(self) -> State:
        """The state with the defined unknowns fixed, so that the solver does not see them."""
        state = self._state
        lower, upper = (np.where(self.unknowns, state.x, b) for b in (state.lower, state.upper))
        return replace(state, lower=lower, upper=upper)

    def filled_in(self, x: Array) -> Array:
        x, targets = x.copy(), self._callbacks.nlp.lower
        for layer in reversed(self._layers):
            with np.errstate(all="ignore"):
                values = self._callbacks.constraints(x, self._state.settings)
            x[layer.unknowns] += (targets - values)[layer.rows] / layer.partials
        return x
