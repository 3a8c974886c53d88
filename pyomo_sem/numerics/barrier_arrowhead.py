"""The elimination of the cases in an interior-point step."""

from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.numerics.arrowhead import Arrowhead
from pyomo_sem.numerics.blocks import factorise_blocks, solve_blocks, substitute_forwards


class BarrierArrowhead(Arrowhead):
    """With a barrier's `slope` and `curvature` added for each local, both as (slot, case)."""

    def __init__(self, *arguments: Any, slope: Array, curvature: Array) -> None:
        self._slope, self._curvature = slope, curvature
        super().__init__(*arguments)

    def _assemble(self, chunk: slice) -> tuple[Array, Array]:
        blocks, coupling = super()._assemble(chunk)
        self.local_gradient[:, chunk] += self._slope[:, chunk]
        if (curvature := self._curvature[:, chunk]).any():
            blocks = np.broadcast_to(blocks, (len(blocks), *curvature.shape)).copy()
            for slot, own in enumerate(curvature):
                blocks[slot, slot] += own
        return blocks, coupling


class StiffArrowhead(BarrierArrowhead):
    """For case rows held by large penalties: the blocks are factorised, not inverted.

    An inverse's rounding error would reach the border times the penalty squared. The factors cost
    more, since they fill the coupling in.
    """

    _invert, _apply = staticmethod(factorise_blocks), staticmethod(solve_blocks)

    def _add_products(self, inverses: Array, coupling: Array) -> None:
        _, first, places = np.unique(
            self._lagrangian.coupled_border, return_index=True, return_inverse=True
        )
        filled = np.zeros((len(inverses), len(first), coupling.shape[1]))
        for slot, own in enumerate(self._lagrangian.slot_entries):
            filled[slot, places[own]] = coupling[own]
        substitute_forwards(inverses, filled)
        # All of a border position's products are booked on its first entry.
        for slot, rows in enumerate(filled):
            self._products[np.ix_(first, first)] += (rows * inverses[slot, slot]) @ rows.T
