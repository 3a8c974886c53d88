"""Inverts or factorises one small symmetric block for each case, all cases at once."""

from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask


def held_at_bounds(
    x: Array, lower: Array, upper: Array, gradient: Array, reach: Any, release: bool = True
) -> Mask:
    """The unknowns that are fixed, or within `reach` of a bound that they press against."""
    at_lower, at_upper = x - lower <= reach, upper - x <= reach
    if not release:
        return at_lower | at_upper
    return (at_lower & (gradient >= 0)) | (at_upper & (gradient <= 0))


def invert_blocks(blocks: Array, floors: Array, held: Mask | None = None) -> Array:
    """Inverts `blocks` (slot, slot, case) in place by sweeping, and returns the pivots.

    A pivot is replaced by its size, and by at least its slot's floor, so the result is positive
    definite. Unknowns that are `held` (slot, case) drop out: their rows and columns become zero.
    """
    pivots = np.empty(blocks.shape[1:])
    for slot, floor in enumerate(floors):
        pivots[slot] = blocks[slot, slot]
        if held is not None:
            pivots[slot, held[slot]] = np.inf
        reciprocal = 1 / np.maximum(np.abs(pivots[slot]), floor)
        column = blocks[slot].copy()
        scaled = column * reciprocal
        blocks -= column[:, None] * scaled
        blocks[slot] = blocks[:, slot] = scaled
        blocks[slot, slot] = -reciprocal
    np.negative(blocks, out=blocks)
    return pivots


def apply_blocks(blocks: Array, vectors: Array) -> Array:
    if blocks.shape[2] == 1:
        return blocks[:, :, 0] @ vectors
    return np.einsum("qri,ri->qi", blocks, vectors)


def factorise_blocks(blocks: Array, floors: Array, held: Mask | None = None) -> Array:
    """As `invert_blocks`, but leaves L of LDL' below the diagonal, and 1/D on it."""
    pivots = np.empty(blocks.shape[1:])
    for slot, floor in enumerate(floors):
        pivots[slot], rest = blocks[slot, slot], slice(slot + 1, None)
        if held is not None:
            pivots[slot, held[slot]] = np.inf
        blocks[slot, slot] = 1 / np.maximum(np.abs(pivots[slot]), floor)
        blocks[rest, slot] *= blocks[slot, slot]
        blocks[rest, rest] -= blocks[rest, slot, None] * blocks[slot, rest]
    return pivots


def substitute_forwards(factors: Array, vectors: Array) -> None:
    """Solves with L in place. `vectors` are by slot first and by case last."""
    for slot in range(len(factors)):
        for earlier in range(slot):
            vectors[slot] -= factors[slot, earlier] * vectors[earlier]


def solve_blocks(blocks: Array, vectors: Array) -> Array:
    """With what `factorise_blocks` left."""
    solution = vectors.copy()
    substitute_forwards(blocks, solution)
    for slot in reversed(range(len(blocks))):
        solution[slot] *= blocks[slot, slot]
        solution[slot] -= (blocks[slot + 1 :, slot] * solution[slot + 1 :]).sum(axis=0)
    return solution
