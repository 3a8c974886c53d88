"""The likelihood of cases that share a group and a kernel: the linear algebra around the kernel."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.matrices import Matrices, data_table, partial_inverses
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.estimators.ml.integration.kernel import Kernel, Quadratic, kernel_of, times
from pyomo_sem.estimators.ml.integration.quadrature import Quadrature
from pyomo_sem.language.spec import COLUMN

# In a block. With missing values each case may need a matrix, and their entries count too.
_MOST_CASES, _MOST_ENTRIES = 2500, 1_000_000
# Of the terms that a case's log-likelihood is the difference of: if it is smaller, it is noise.
_CANCELLED = 1e-11
# In a case's log-likelihood: more than any rule that is worth using errs by.
QUADRATURE_SLACK = 1.0


@dataclass(frozen=True, eq=False)
class Block:
    """Cases come first in each array."""

    group: int
    cases: Indices
    # The variables, with 0 for what is unknown, and the predictors.
    observed: Array
    predictors: Array
    # The distinct sets of variables that are observed or that the kernel supplies.
    patterns: Mask
    pattern: Indices
    kernel: Kernel | None
    # The positions of the kernel's unknowns among the variables, and the columns that it reads.
    unknown: list[int]
    columns: Mapping[Expr, Array]

    def by_case(self, by_pattern: Array) -> Array:
        """One row for each case, or one for all."""
        return by_pattern if len(self.patterns) == 1 else by_pattern[self.pattern]


def blocks_of(system: System, group: int, dataset: Dataset) -> Iterator[Block]:
    cases = np.flatnonzero(dataset.group_of_case == group)
    if not len(cases):
        return
    observed = data_table(system.variables, dataset, cases)
    predictors = data_table(system.predictors, dataset, cases)
    present, curves = np.isfinite(observed), tuple(system.curves.values())
    named = set(symbols(*curves))
    in_curves = np.array([variable in named for variable in system.variables])
    most = _MOST_CASES
    if (present != present[0]).any():
        most = min(most, _MOST_ENTRIES // len(system.variables) ** 2 + 1)
    kinds, kind = _distinct(~present & in_curves)
    for number, absent in enumerate(kinds):
        unknown = tuple(system.variables[j] for j in np.flatnonzero(absent))
        kernel = kernel_of(curves, unknown) if curves else None
        alike = np.flatnonzero(kind == number)
        read = [s for s in named if s.kind == COLUMN and s not in unknown]
        for rows in np.array_split(alike, -(-len(alike) // most)):
            yield Block(
                group,
                cases[rows],
                np.nan_to_num(observed[rows]),
                predictors[rows],
                *_distinct(present[rows] | absent),
                kernel,
                [system.variables.index(s) for s in kernel.unknown] if kernel else [],
                {s: dataset.columns[s.name][cases[rows]] for s in read},
            )


def _distinct(rows: Mask) -> tuple[Mask, Indices]:
    if (rows == rows[0]).all():
        return rows[:1], np.zeros(len(rows), dtype=np.intp)
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    return distinct, which.ravel()


class Conditional:
    """A block's normal density, given the kernel's features, expanded about `points`."""

    def __init__(
        self, block: Block, matrices: Matrices, parameters: Mapping[Expr, Any], points: Array
    ) -> None:
        self.block, self.matrices = block, matrices
        size, count = len(matrices.total_effects), len(block.unknown)
        self.precisions, constants = partial_inverses(matrices.covariance, block.patterns)
        inputs, known = block.predictors @ matrices.gamma.T, block.observed
        curved = list(matrices.positions.system.curves)
        # How the features move the variables' means, and their distance from those means.
        of_curves = matrices.total_effects[:, curved]
        self.feature_effects = np.hstack([np.zeros((size, count)), of_curves])
        paths = -self.feature_effects
        paths[block.unknown, range(count)] = 1.0
        origin, values = points, {**parameters, **block.columns}
        if block.kernel:
            origin = block.kernel.features(points, values)
            inputs[:, curved] += origin[:, count:]
            known = known.copy()
            known[:, block.unknown] = points
        self.means = inputs @ matrices.total_effects.T
        distance = known - self.means
        self.weighted = times(block.by_case(self.precisions), distance)
        self.log = constants[block.pattern] - np.einsum("ij,ij->i", distance, self.weighted) / 2
        self.weighted_paths = self.precisions @ paths
        precision = block.by_case(paths.T @ self.weighted_paths)
        self.quadratic = Quadratic(-self.weighted @ paths, precision, origin, values)

    def is_possible(self, logliks: Array) -> bool:
        """Whether these can be the cases' log-likelihoods, once the unknowns are integrated out.

        A mixture over the unknowns is nowhere denser than the observed variables can be, given
        the unknowns. Far from the data, rounding or nodes that were left behind can break that.
        """
        observed = self.block.patterns.copy()
        observed[:, self.block.unknown] = False
        both = observed[:, :, None] & observed[:, None]
        padded = np.where(both, self.precisions / (2 * np.pi), np.eye(observed.shape[1]))
        highest = np.linalg.slogdet(padded)[1][self.block.pattern] / 2
        is_noise = _CANCELLED * np.abs(self.log) > np.maximum(np.abs(logliks), 1.0)
        return not (is_noise | (logliks > highest + QUADRATURE_SLACK)).any()


class Posterior:
    """A block's log-likelihood by case, its gradients, and the moments of the unknown variables."""

    def __init__(self, given: Conditional, quadrature: Quadrature | None) -> None:
        self._given, block = given, given.block
        self.log, self._weighted, means = given.log, given.weighted, given.means
        self._spread: Array | None = None
        self.curve_gradients = np.zeros((len(block.cases), 0))
        if block.kernel and quadrature:
            found = quadrature.integrate(block.kernel, given.quadratic)
            self.log = self.log + found.log
            if not given.is_possible(self.log):
                raise np.linalg.LinAlgError("the integral is lost in rounding")
            self._weighted = self._weighted + times(block.by_case(given.weighted_paths), found.mean)
            means = means + found.mean @ given.feature_effects.T
            self._spread, self.curve_gradients = found.covariance, found.partials
        self.means: Array = means + self._weighted @ given.matrices.covariance

    @cached_property
    def _mean_paths(self) -> Array:
        given = self._given
        return given.feature_effects + given.matrices.covariance @ given.weighted_paths

    def _covariances(self, first: Array, second: Array) -> Array | float:
        """By case and row, of two sets of linear functions of the features."""
        if self._spread is None:
            return 0.0
        if len(first) == 1:
            outer = first[0, :, :, None] * second[0, :, None]
            return self._spread.reshape(len(self._spread), -1) @ outer.reshape(len(outer), -1).T
        by_case = self._given.block.by_case
        return np.einsum("icd,icd->ic", by_case(first) @ self._spread, by_case(second))

    def variances(self) -> Array:
        covariance, given = self._given.matrices.covariance, self._given
        left = np.diagonal(covariance - covariance @ given.precisions @ covariance, 0, 1, 2)
        return left[given.block.pattern] + self._covariances(self._mean_paths, self._mean_paths)

    def entry_gradients(self, weights: Array) -> tuple[Array, Array]:
        """By case and entry of B, Ψ and Γ; and what the determinants take from them, summed.

        Each is the posterior mean of a product (Fisher's identity): of the weighted residual of
        the entry's equation, and of the variable, residual or predictor that the entry goes with.
        """
        given, block, matrices = self._given, self._given.block, self._given.matrices
        rows, columns = matrices.positions.rows, matrices.positions.columns
        total_effects, count = matrices.total_effects, len(block.patterns)
        residuals = self._weighted @ total_effects
        partners = np.hstack([self.means, residuals, block.predictors])
        partials = residuals[:, rows] * partners[:, columns]
        given_count = block.predictors.shape[1]
        if self._spread is not None:
            residual_paths = total_effects.T @ given.weighted_paths
            none = np.zeros((count, given_count, residual_paths.shape[2]))
            partners = np.concatenate([self._mean_paths, residual_paths, none], axis=1)
            partials += self._covariances(residual_paths[:, rows], partners[:, columns])
        none = np.zeros((len(total_effects), given_count))
        partners = np.hstack([matrices.covariance, total_effects, none])
        of_determinants = (total_effects.T @ given.precisions @ partners)[:, rows, columns]
        halves = matrices.positions.halves
        summed = np.bincount(block.pattern, weights) @ of_determinants
        return (partials - block.by_case(of_determinants)) * halves, summed * halves
