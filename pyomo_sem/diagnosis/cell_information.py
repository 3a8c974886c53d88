"""The score and the expected information of every cell of a linear model's B, Ψ and Γ.

Whichever matrix a cell is in, a change of it moves the observed variables' covariance matrix by
uv' + vu' and a case's means by u·m'x. Here u depends on the cell's row alone, and v and m on its
column. So all that is needed of a pattern of gaps are the products of these vectors in its metric.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.matrices import data_table, partial_inverses

# Numbers in the largest array of a chunk of patterns.
_CHUNK = 2_000_000


class CellInformation(NamedTuple):
    """By row and column of the three matrices, side by side as in `EntryPositions`."""

    score: Array
    own: Array
    # With each of the model's entries, which come first in the shape.
    with_entries: Array


class _Patterns(NamedTuple):
    """Some patterns of gaps, each with its cases' weighted sums of products."""

    precisions: Array
    # Of the residuals, and then the predictors. The first predictor is the constant.
    products: Array


def _patterns(model: FittedModel, group: int, step: int) -> Iterator[_Patterns]:
    system, matrices, dataset = model.statement.systems[group], model.matrices[group], model.dataset
    first, cases = len(model.statement.spec.latents), np.flatnonzero(dataset.group_of_case == group)
    predictors = data_table(system.predictors, dataset, cases)
    residuals = data_table(system.variables[first:], dataset, cases)
    residuals -= predictors @ (matrices.total_effects @ matrices.gamma)[first:].T
    table = np.hstack([np.nan_to_num(residuals), predictors])
    table *= np.sqrt(dataset.weights_of(cases))[:, None]
    present = np.isfinite(residuals)
    _, pattern, counts = np.unique(
        np.packbits(present, axis=1), axis=0, return_inverse=True, return_counts=True
    )
    members = np.split(np.argsort(pattern.ravel()), np.cumsum(counts)[:-1])
    for start in range(0, len(members), step):
        some = members[start : start + step]
        observed = present[[rows[0] for rows in some]]
        precisions = partial_inverses(matrices.covariance[first:, first:], observed)[0]
        yield _Patterns(precisions, np.array([table[rows].T @ table[rows] for rows in some]))


def cell_information(model: FittedModel, group: int) -> CellInformation:
    matrices, first = model.matrices[group], len(model.statement.spec.latents)
    size, given = matrices.gamma.shape
    u, count, psi = matrices.total_effects[first:], size - first, slice(size, 2 * size)
    v = np.hstack([matrices.covariance[first:], u, np.zeros((count, given))])
    m = np.vstack([matrices.total_effects @ matrices.gamma, np.zeros((size, given)), np.eye(given)])
    rows, columns = matrices.positions.rows, matrices.positions.columns
    score, own = np.zeros((2, size, len(m)))
    with_entries = np.zeros((len(rows), size, len(m)))
    for precisions, products in _patterns(model, group, _CHUNK // len(m) ** 2 + 1):
        n = products[:, count, count, None, None]
        of_residuals, mixed = products[:, :count, :count], products[:, :count, count:]
        excess = (precisions @ of_residuals @ precisions - n * precisions).sum(axis=0)
        score += u.T @ (excess @ v + (precisions @ mixed).sum(axis=0) @ m.T)
        vv = v.T @ precisions @ v
        uu, uv = vv[:, psi, psi], vv[:, psi]
        vv = n * vv + m @ products[:, count:, count:] @ m.T
        own += np.diagonal(uu, 0, 1, 2).T @ np.diagonal(vv, 0, 1, 2) + (n * uv**2).sum(axis=0)
        for total, j, k in zip(with_entries, rows, columns, strict=True):
            total += uu[:, j].T @ vv[:, k] + (n[:, 0] * uv[:, :, k]).T @ uv[:, j]
    # A variance stands in its matrix once, and a covariance twice.
    halves = 1 - np.eye(size, len(m), size) / 2
    with_entries *= matrices.positions.halves[:, None, None] * halves
    return CellInformation(score * halves, own * halves**2, with_entries)
