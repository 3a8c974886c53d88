"""The likelihood of a block's cases: the linear algebra around the kernel."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.estimators.distribution.matrices import Matrices, partial_inverses
from pyomo_sem.estimators.ml.integration.kernel import Integrals, Quadratic, times
from pyomo_sem.estimators.ml.likelihood.blocks import Block

# Of the terms that a case's log-likelihood is the difference of: if it is smaller, it is noise.
_CANCELLED = 1e-11
# In a case's log-likelihood: more than any rule that is worth using errs by.
QUADRATURE_SLACK = 1.0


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

    def __init__(self, given: Conditional, found: Integrals | None) -> None:
        self._given, block = given, given.block
        self.log, self._weighted, means = given.log, given.weighted, given.means
        self._spread: Array | None = None
        self.kernel_gradients = np.zeros((len(block.cases), 0))
        if block.kernel and found:
            self.log = self.log + found.log
            if not block.kernel.has_responses and not given.is_possible(self.log):
                raise np.linalg.LinAlgError("the integral is lost in rounding")
            self._weighted = self._weighted + times(block.by_case(given.weighted_paths), found.mean)
            means = means + found.mean @ given.feature_effects.T
            self._spread, self.kernel_gradients = found.covariance, found.partials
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
            return (
                self._spread.reshape(len(self._spread), self._spread[0].size)
                @ outer.reshape(len(outer), self._spread[0].size).T
            )
        by_case = self._given.block.by_case
        return np.einsum("icd,icd->ic", by_case(first) @ self._spread, by_case(second))

    def variances(self) -> Array:
        covariance, given = self._given.matrices.covariance, self._given
        left = np.diagonal(covariance - covariance @ given.precisions @ covariance, 0, 1, 2)
        return left[given.block.pattern] + self._covariances(self._mean_paths, self._mean_paths)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """By case: each equation's weighted residual, and all that an entry can multiply."""
        residuals = self._weighted @ self._given.matrices.total_effects
        return residuals, np.hstack([self.means, residuals, self._given.block.predictors])

    @cached_property
    def _factor_paths(self) -> tuple[Array, Array]:
        """By pattern: how the features move the `_factors`."""
        given = self._given
        residuals = given.matrices.total_effects.T @ given.weighted_paths
        none = np.zeros((len(residuals), given.block.predictors.shape[1], residuals.shape[2]))
        return residuals, np.concatenate([self._mean_paths, residuals, none], axis=1)

    def entry_scores(self, cases: Indices, entries: Indices, deviations: Array) -> Array:
        """By case, entry and node, were the features that far from their means; but for a
        constant of each case."""
        block, positions = self._given.block, self._given.matrices.positions
        pattern = block.pattern[cases] if len(block.patterns) > 1 else slice(None)
        ends = positions.rows[entries], positions.columns[entries]
        first, second = (
            factor[cases][:, own, None] + paths[:, own][pattern] @ deviations
            for factor, paths, own in zip(self._factors, self._factor_paths, ends, strict=True)
        )
        return first * second * positions.halves[entries, None]

    def entry_gradients(self) -> tuple[Array, Array]:
        """By case and entry of B, Ψ and Γ; and what the determinants take from them, summed.

        Each is the posterior mean of a product (Fisher's identity): of the weighted residual of
        the entry's equation, and of the variable, residual or predictor that the entry goes with.
        """
        given, block, matrices = self._given, self._given.block, self._given.matrices
        rows, columns = matrices.positions.rows, matrices.positions.columns
        total_effects, (residuals, partners) = matrices.total_effects, self._factors
        partials = residuals[:, rows] * partners[:, columns]
        if self._spread is not None:
            residuals, partners = self._factor_paths
            partials += self._covariances(residuals[:, rows], partners[:, columns])
        none = np.zeros((len(total_effects), block.predictors.shape[1]))
        partners = np.hstack([matrices.covariance, total_effects, none])
        of_determinants = (total_effects.T @ given.precisions @ partners)[:, rows, columns]
        halves = matrices.positions.halves
        summed = np.bincount(block.pattern, block.weights) @ of_determinants
        return (partials - block.by_case(of_determinants)) * halves, summed * halves
