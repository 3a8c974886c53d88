"""A system's matrices and its data as numbers."""

import numpy as np

from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.tape import Array, Indices, Mask, evaluate
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import LATENT, UNDERLYING

# A pivot below this share of its variance is rounding noise, and the matrix singular.
_SINGULAR = 1e-13


class EntryPositions:
    """Where a system's entries stand in its matrices."""

    def __init__(self, system: System) -> None:
        self.system = system
        tables = (system.beta, system.psi, system.gamma)
        self.entries = tuple(entry for table in tables for entry in table.values())
        size = len(system.variables)
        # The three matrices side by side: B, Ψ and Γ.
        cells = [(j, part * size + k) for part, table in enumerate(tables) for j, k in table]
        self.rows, self.columns = np.array(cells, dtype=np.intp).reshape(-1, 2).T
        self.halves = np.where(self.columns == size + self.rows, 0.5, 1.0)


class Matrices:
    def __init__(self, positions: EntryPositions, entries: Array) -> None:
        size = len(positions.system.variables)
        whole = np.zeros((size, 2 * size + len(positions.system.predictors)))
        whole[positions.rows, positions.columns] = entries
        upper = whole[:, size : 2 * size]
        self.positions, self.gamma = positions, whole[:, 2 * size :]
        self.psi = upper + upper.T - np.diag(np.diag(upper))
        self.beta = whole[:, :size]
        self.total_effects = np.linalg.inv(np.eye(size) - self.beta)
        # Of the variables, were the curves constant.
        self.covariance = self.total_effects @ self.psi @ self.total_effects.T


def data_table(exprs: tuple[Expr, ...], dataset: Dataset, cases: Indices) -> Array:
    """By case and expression; NaN for what is not observed, and where a column is missing."""
    table = np.full((len(cases), len(exprs)), np.nan)
    for k, expr in enumerate(exprs):
        if expr.kind not in (LATENT, UNDERLYING):
            columns = {s: dataset.columns[s.name][cases] for s in symbols(expr)}
            table[:, k] = evaluate(expr, columns)
            gaps = np.isnan([np.zeros(len(cases)), *columns.values()]).any(axis=0)
            table[gaps, k] = np.nan
            if (undefined := ~np.isfinite(table[:, k]) & ~gaps).any():
                raise DataError(
                    f"{format_expr(expr)} is not a number for "
                    f"{dataset.describe_case(cases[undefined][0])}. "
                    "Correct that value, declare it missing, or change the equation."
                )
    return table


def partial_inverses(covariance: Array, patterns: Mask) -> tuple[Array, Array]:
    """For each pattern, the inverse of its part of `covariance` among zeros, and the log-constant
    of that normal density. Raises LinAlgError unless every part is positive definite."""
    both = patterns[:, :, None] & patterns[:, None]
    padded = np.where(both, covariance, np.eye(len(covariance)))
    pivots = np.diagonal(np.linalg.cholesky(padded), axis1=1, axis2=2) ** 2
    if not (pivots > _SINGULAR * np.diagonal(padded, axis1=1, axis2=2)).all():
        raise np.linalg.LinAlgError("singular")
    constants = -(np.log(pivots).sum(axis=1) + patterns.sum(axis=1) * np.log(2 * np.pi)) / 2
    return np.linalg.inv(padded) * both, constants
