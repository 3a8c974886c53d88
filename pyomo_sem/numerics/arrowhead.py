"""The KKT system at one point, with every case's block eliminated: linear in n.

The matrix is an arrowhead: one block for each case on the diagonal, and a border. What remains
after elimination is the Schur complement on the border, which `reduced.py` solves.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.numerics.blocks import apply_blocks, held_at_bounds, invert_blocks
from pyomo_sem.numerics.hoisting import Hoisting
from pyomo_sem.numerics.lagrangian import Lagrangian, Part, PartTape
from pyomo_sem.numerics.program import Point, Program, Selection, State, selection, total
from pyomo_sem.numerics.scaling import Scaling


@dataclass(frozen=True)
class Tolerances:
    """All in the units of the `Scaling`."""

    at_bound: float
    smallest_pivot: float
    damping: float = 0.0
    # Without multipliers the gradient's sign is unknown, and every bound that is reached holds.
    release_bounds: bool = True


def part_of_chunk(part: Part, chunk: slice) -> tuple[Selection, Selection, int]:
    """The part's cases in `chunk`: their numbers, their places in the chunk, and how many."""
    if part.once:
        return chunk, slice(None), int(chunk.start == 0)
    if part.cases is None:
        return chunk, slice(None), chunk.stop - chunk.start
    first, last = np.searchsorted(part.cases, (chunk.start, chunk.stop))
    return part.cases[first:last], part.cases[first:last] - chunk.start, int(last - first)


class Arrowhead:
    """`matrix` and `reduced_gradient` are the system on the border, in the program's units."""

    _invert, _apply = staticmethod(invert_blocks), staticmethod(apply_blocks)

    def __init__(
        self,
        program: Program,
        lagrangian: Lagrangian,
        state: State,
        scaling: Scaling,
        tolerances: Tolerances,
        multipliers: Array,
        case_data: Mapping[Hashable, Array] | None = None,
    ) -> None:
        self._program, self._lagrangian = program, lagrangian
        if lagrangian.hoisting is not None:
            state = lagrangian.hoisting.extended(program, state)
        self._point = Point(program, state, multipliers, case_data)
        self._eliminated: list[tuple[slice, Array, Array | None]] = []
        shape = self._point.locals.shape
        self.local_gradient = np.zeros(shape)
        self.border_gradient = np.zeros(lagrangian.border)
        # In scaled units, and inf for an unknown held at a bound.
        self.pivots = np.empty(shape)
        self._case_decrement = 0.0
        self._corner = np.zeros((lagrangian.border,) * 2)
        entries = len(lagrangian.coupled_border)
        self._products, self._eliminated_gradient = np.zeros((entries, entries)), np.zeros(entries)

        unit_curvature = 1 / (scaling.objective * scaling.local**2)
        lower, upper = program.split(state.lower)[0], program.split(state.upper)[0]
        for chunk in program.chunks():
            blocks, coupling = self._assemble(chunk)
            held = None
            if lower.size and (lower[:, chunk].max() > -np.inf or upper[:, chunk].min() < np.inf):
                held = held_at_bounds(
                    self._point.locals[:, chunk],
                    lower[:, chunk],
                    upper[:, chunk],
                    self.local_gradient[:, chunk],
                    tolerances.at_bound * scaling.local[:, None],
                    tolerances.release_bounds,
                )
                blocks = np.broadcast_to(blocks, (len(blocks), *held.shape)).copy()
            for slot, curvature in enumerate(unit_curvature):
                blocks[slot, slot] += tolerances.damping * curvature
            pivots = self._invert(blocks, tolerances.smallest_pivot * unit_curvature, held)
            self.pivots[:, chunk] = pivots / unit_curvature[:, None]
            self._eliminate(chunk, blocks, coupling)

        to_border = np.eye(lagrangian.border)[lagrangian.coupled_border]
        products = np.triu(self._products) + np.triu(self._products, 1).T
        corner = self._corner + self._corner.T - np.diag(self._corner.diagonal())
        self.matrix = corner - to_border.T @ products @ to_border
        self.reduced_gradient = self.border_gradient - self._eliminated_gradient @ to_border
        # How the Lagrangian's border, with its hoisted parts, moves with the program's.
        self._chain: Array | None = None
        if lagrangian.hoisting is not None:
            self._apply_chain_rule(lagrangian.hoisting)

    def _apply_chain_rule(self, hoisting: Hoisting) -> None:
        count, size = hoisting.count, len(hoisting.parts)
        weights = self.border_gradient[count : count + size] if self._lagrangian.exact else None
        jacobian, curvature = hoisting.derivatives(self._point.shared[:count], weights)
        self._chain = chain = np.delete(np.eye(len(self.matrix)), slice(count, count + size), 1)
        chain[count : count + size, :count] = jacobian
        self.matrix = chain.T @ self.matrix @ chain
        self.matrix[:count, :count] += curvature
        self.border_gradient = self.border_gradient @ chain
        self.reduced_gradient = self.reduced_gradient @ chain

    def _with_parts(self, border_step: Array) -> Array:
        return border_step if self._chain is None else self._chain @ border_step

    def _outputs(
        self, chunk: slice, only_coupling: bool = False
    ) -> Iterator[tuple[PartTape, list[int], Any, int, Iterator[Any]]]:
        parts, tapes = self._lagrangian.parts, self._lagrangian.tapes
        for part, compiled, rows in zip(parts, tapes, self._lagrangian.coupling_rows, strict=True):
            cases, places, count = part_of_chunk(part, chunk)
            if count:
                tape = compiled.coupling_tape if only_coupling else compiled.tape
                outputs = tape(self._point.bind(tape.inputs, cases))
                yield compiled, rows, places, count, iter(outputs)

    def _assemble(self, chunk: slice) -> tuple[Array, Array]:
        slots, size = len(self.local_gradient), chunk.stop - chunk.start
        gradient = self.local_gradient[:, chunk]
        coupling = np.zeros((len(self._eliminated_gradient), size))
        block_entries = []
        for compiled, coupling_rows, places, count, outputs in self._outputs(chunk):
            for slot in compiled.local_gradient:
                gradient[slot, places] += next(outputs)
            for position in compiled.border_gradient:
                self.border_gradient[position] += total(next(outputs), count)
            block_entries += [(pair, places, next(outputs)) for pair in compiled.block]
            for row in coupling_rows:
                coupling[row, places] += next(outputs)
            for pair in compiled.corner:
                self._corner[pair] += total(next(outputs), count)
        # A linear model on complete data has one block for all cases.
        alike = all(isinstance(at, slice) and not value.ndim for _, at, value in block_entries)
        blocks = np.zeros((slots, slots, 1 if alike else size))
        for (row, column), places, value in block_entries:
            blocks[row, column, places] += value
            if row != column:
                blocks[column, row, places] += value
        return blocks, coupling

    def _eliminate(self, chunk: slice, inverses: Array, coupling: Array) -> None:
        # The coupling is the bulk of the memory, so with several chunks it is worked out again.
        kept = coupling if coupling.shape[1] == self._program.n else None
        self._eliminated.append((chunk, inverses, kept))
        free_step = self._apply(inverses, self.local_gradient[:, chunk])
        self._case_decrement += float(
            np.einsum("qi,qi->", free_step, self.local_gradient[:, chunk])
        )
        for slot, own in enumerate(self._lagrangian.slot_entries):
            self._eliminated_gradient[own] += coupling[own] @ free_step[slot]
        self._add_products(inverses, coupling)

    def _add_products(self, inverses: Array, coupling: Array) -> None:
        entries = self._lagrangian.slot_entries
        for slot, own in enumerate(entries):
            for other in range(slot, len(entries)):
                weighted = coupling[own] * inverses[slot, other]
                self._products[own, entries[other]] += weighted @ coupling[entries[other]].T

    def local_slope(self, border_step: Array) -> float:
        """The local gradient times `local_step`, without another pass over the cases."""
        moves = self._with_parts(border_step)[self._lagrangian.coupled_border]
        return -self._case_decrement - float(self._eliminated_gradient @ moves)

    def local_step(self, border_step: Array, with_gradient: bool = True) -> Array:
        """How each case's unknowns move when the border moves by `border_step`."""
        step, border_step = np.empty(self.local_gradient.shape), self._with_parts(border_step)
        moves = border_step[self._lagrangian.coupled_border]
        for chunk, inverses, kept in self._eliminated:
            right_side = -self.local_gradient[:, chunk] * with_gradient
            if kept is None:
                for compiled, _, places, _, outputs in self._outputs(chunk, only_coupling=True):
                    for (slot, position), value in zip(compiled.coupling, outputs, strict=True):
                        right_side[slot, places] -= border_step[position] * value
            else:
                for slot, own in enumerate(self._lagrangian.slot_entries):
                    right_side[slot] -= moves[own] @ kept[own]
            step[:, chunk] = self._apply(inverses, right_side)
        return step

    def case_gradients(self) -> Array:
        """Each case's share of the border's gradient, as (border, case).

        Rows and weights are means over their own cases, so there it is less the mean share.
        """
        shares = np.zeros((self._lagrangian.border, self._program.n))
        for part, compiled in zip(self._lagrangian.parts, self._lagrangian.tapes, strict=True):
            if part.once:
                continue
            own = np.zeros((len(compiled.border_gradient), self._program.count(part.cases)))
            first = 0
            for cases, count in self._program.pieces(part.cases):
                outputs = compiled.tape(self._point.bind(compiled.tape.inputs, cases))
                for row, value in zip(own, outputs[len(compiled.local_gradient) :], strict=False):
                    row[first : first + count] = value
                first += count
            for position, row in zip(compiled.border_gradient, own, strict=True):
                is_mean = position >= len(self._point.shared)
                shares[position, selection(part.cases)] += row - row.mean() if is_mean else row
        return shares if self._chain is None else self._chain.T @ shares
