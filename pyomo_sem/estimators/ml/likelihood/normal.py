"""One group's normal log-likelihood, and its derivatives by the entries of B, Ψ and Γ.

With T = (I − B)⁻¹, an entry in row j changes the observed covariances by a·b' + b·a', and a case's
means by a·z. Here a is column j of T. For a path from variable k, b is the covariance with k and z
is its mean; for a covariance with disturbance k, b is column k of T; for a coefficient of a
predictor, z is that predictor. So each derivative is a sum of products of a few inner products.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.estimators.distribution.matrices import Matrices, partial_inverses
from pyomo_sem.estimators.distribution.patterns import GroupMoments, Patterns

# Of the matrices, by entry and entry, that are worked on at once.
_MOST_ENTRIES = 50_000


def _inner(first: Array, second: Array) -> Array:
    """For each pattern."""
    return first.swapaxes(-2, -1) @ second


def _summed(first: Array, second: Array) -> Array:
    return np.einsum("kef,kef->ef", first, second)


class NormalGroup:
    """Raises LinAlgError where the model has no density."""

    def __init__(self, moments: GroupMoments, matrices: Matrices) -> None:
        self.moments, self.matrices, self._positions = moments, matrices, matrices.positions
        effects, (size, given) = matrices.total_effects, matrices.gamma.shape
        count = moments.batches[0].present.shape[1]
        self._observed = observed = slice(size - count, size)
        self._covariance = matrices.covariance[observed, observed]
        self._coefficients = (effects @ matrices.gamma).T
        # For each column of B, Ψ and Γ side by side: b, and z as a function of the predictors.
        every = np.hstack([matrices.covariance, effects, np.zeros((size, given))])
        self._b: Array = every[observed]
        self._z = np.hstack([self._coefficients, np.zeros((given, size)), np.eye(given)])
        self._a = np.asarray(effects[observed], dtype=float)
        # One batch's are kept. Those of many could take far more memory than the data.
        self._kept: tuple[Patterns, tuple[Array, Array, float]] | None = None

        self.loglik = 0.0
        products, precision = np.zeros((count, self._z.shape[1])), np.zeros((count, count))
        for batch in moments.batches:
            precisions, weighted, loglik = self._solved(batch)
            weighted = weighted.reshape(-1, count)
            partners = weighted @ self._b + batch.predictors.reshape(-1, given) @ self._z
            products += weighted.T @ partners
            precision += (batch.counts @ precisions.reshape(-1, count**2)).reshape(count, count)
            self.loglik += loglik
        of_determinants = self._a.T @ (precision @ self._b)
        # By every cell of B, Ψ and Γ, with each side of Ψ's diagonal counted twice.
        self._cell_gradient = self._a.T @ products - of_determinants
        cells, halves = (self._positions.rows, self._positions.columns), self._positions.halves
        self.gradient: Array = self._cell_gradient[cells] * halves
        self.determinant_gradient: Array = of_determinants[cells] * halves

    def _solved(self, batch: Patterns) -> tuple[Array, Array, float]:
        """The precisions, the residuals times them, and the log-likelihood."""
        if self._kept is None or self._kept[0] is not batch:
            precisions, constants = partial_inverses(self._covariance, batch.present)
            distance = batch.outcomes - batch.predictors @ self._coefficients[:, self._observed]
            weighted = distance @ precisions
            loglik = float(batch.counts @ constants - np.vdot(distance, weighted) / 2)
            self._kept = batch, (precisions, weighted, loglik)
        return self._kept[1]

    def _information(self, is_observed: bool) -> Array:
        """All of the expected information, and of the observed what comes from first derivatives
        of the moments."""
        rows, columns = self._positions.rows, self._positions.columns
        a, b, z = self._a[:, rows], self._b[:, columns], self._z[:, columns]
        total, step = np.zeros((len(rows),) * 2), _MOST_ENTRIES // len(rows) ** 2 + 1
        for batch in self.moments.batches:
            precisions, weighted, _ = self._solved(batch)
            for own in (slice(k, k + step) for k in range(0, len(precisions), step)):
                counts, means = batch.counts[own, None, None], batch.predictors[own] @ z
                by_a, by_b = precisions[own] @ a, precisions[own] @ b
                aa, ab, bb = _inner(a, by_a), _inner(b, by_a), _inner(b, by_b)
                if is_observed:
                    residuals, partners = weighted[own] @ a, weighted[own] @ b + means
                    mixed = _summed(ab, _inner(residuals, partners) - a.T @ (counts / 2 * by_b))
                    total += _summed(aa, _inner(partners, partners) - counts * bb)
                    total += _summed(bb, _inner(residuals, residuals)) + mixed + mixed.T
                else:
                    total += _summed(aa, counts * bb + _inner(means, means))
                    total += _summed(ab, a.T @ (counts * by_b))
        return total

    @cached_property
    def _halves(self) -> Array:
        return np.outer(self._positions.halves, self._positions.halves)

    def expected_information(self) -> Array:
        return self._information(False) * self._halves

    def observed_information(self) -> Array:
        """The moments curve in the paths, alone and together with any other entry."""
        rows, columns = self._positions.rows, self._positions.columns
        effects, size = self.matrices.total_effects, len(self.matrices.total_effects)
        # How a path changes b: by the covariances for another path, and by T for Ψ.
        changes = np.zeros((self._z.shape[1],) * 2)
        changes[:size, :size] = self.matrices.covariance
        changes[:size, size : 2 * size], changes[size : 2 * size, :size] = effects, effects.T
        by_row = self._cell_gradient[rows]
        through_a = changes[columns][:, size + rows] * by_row[:, columns]
        through_b = changes[columns][:, columns] * by_row[:, size + rows]
        return (self._information(True) - through_a - through_a.T - through_b) * self._halves

    def scores(self) -> Iterator[tuple[Indices | slice, Array, Array]]:
        """A chunk at a time: positions among the group's cases, and their latents' posterior
        means and sds."""
        latents, observed = slice(self._observed.start), self._observed
        shared = self.matrices.covariance[observed, latents]
        for number, batch in enumerate(self.moments.batches):
            slopes = self._solved(batch)[0] @ shared
            left = np.diag(self.matrices.covariance)[latents] - (slopes * shared).sum(axis=1)
            own_sds = np.sqrt(left.clip(0))
            given = self._coefficients[:, latents] - self._coefficients[:, observed] @ slopes
            paths = np.concatenate([given, slopes], axis=1)
            for cases, pattern, table in self.moments.cases_of(number):
                if len(paths) == 1:
                    yield cases, table @ paths[0], own_sds
                else:
                    yield cases, np.einsum("ij,ijq->iq", table, paths[pattern]), own_sds[pattern]
