"""The score and the expected information of every cell of a linear model's B, Ψ and Γ.

Whichever matrix a cell is in, a change of it moves the observed variables' covariance matrix by
uv' + vu' and a case's means by u·m'x. Here u depends on the cell's row alone, and v and m on its
column. So all that is needed of a pattern of gaps are the products of these vectors in its metric.
"""

from typing import NamedTuple

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.matrices import partial_inverses
from pyomo_sem.estimators.distribution.patterns import group_moments


class CellInformation(NamedTuple):
    """By row and column of the three matrices, side by side as in `EntryPositions`."""

    score: Array
    own: Array
    # With each of the model's entries, which come first in the shape.
    with_entries: Array


def cell_information(model: FittedModel, group: int) -> CellInformation:
    matrices, first = model.matrices[group], len(model.statement.spec.latents)
    size, given = matrices.gamma.shape
    u, count, psi = matrices.total_effects[first:], size - first, slice(size, 2 * size)
    v = np.hstack([matrices.covariance[first:], u, np.zeros((count, given))])
    m = np.vstack([matrices.total_effects @ matrices.gamma, np.zeros((size, given)), np.eye(given)])
    rows, columns = matrices.positions.rows, matrices.positions.columns
    score, own = np.zeros((2, size, len(m)))
    with_entries = np.zeros((len(rows), size, len(m)))
    for batch in group_moments(model.statement, model.dataset, group).batches:
        precisions = partial_inverses(matrices.covariance[first:, first:], batch.present)[0]
        n, x = batch.counts[:, None, None], batch.predictors
        weighted = ((batch.outcomes - x @ m[first:size].T) @ precisions).reshape(-1, count)
        excess = weighted.T @ weighted - (n * precisions).sum(axis=0)
        score += u.T @ (excess @ v + weighted.T @ x.reshape(-1, given) @ m.T)
        vv = v.T @ precisions @ v
        uu, uv = vv[:, psi, psi], vv[:, psi]
        vv = n * vv + m @ (x.swapaxes(1, 2) @ x) @ m.T
        own += np.diagonal(uu, 0, 1, 2).T @ np.diagonal(vv, 0, 1, 2) + (n * uv**2).sum(axis=0)
        for total, j, k in zip(with_entries, rows, columns, strict=True):
            total += uu[:, j].T @ vv[:, k] + (n[:, 0] * uv[:, :, k]).T @ uv[:, j]
    # A variance stands in its matrix once, and a covariance twice.
    halves = 1 - np.eye(size, len(m), size) / 2
    with_entries *= matrices.positions.halves[:, None, None] * halves
    return CellInformation(score * halves, own * halves**2, with_entries)
