"""One group's saturated model, and the scores that its independent units have under it.

Its parameters are the coefficients of the predictors, and then the upper triangle of the
covariance. A hundred outcomes have five thousand, so their information matrix is formed only where
values are missing. Otherwise standardising the residuals turns it into a multiple of the identity.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.estimators.distribution.matrices import partial_inverses
from pyomo_sem.estimators.distribution.patterns import GroupMoments
from pyomo_sem.estimators.distribution.robust.structure import Structure
from pyomo_sem.estimators.distribution.saturated import Saturated, saturated

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Of an array of scores by case and parameter.
_MOST_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class Projection:
    """What it takes to split the units' influences on the saturated model into the part that a
    structure can follow, and the rest. Lengths are measured by complete data's information."""

    # The sum of the influences' squared lengths.
    total: float
    # By unit and direction of the structure: the score, and the product with the influence.
    scores: Array
    products: Array
    # By direction and direction: the information, and the directions' own products.
    information: Array
    metric: Array


def residual_trace(parts: Sequence[Projection]) -> float:
    """The rest, for groups that share their directions: what a true model's chi-square averages."""
    scores, products, information, metric = (
        sum(getattr(part, name) for part in parts)
        for name in ("scores", "products", "information", "metric")
    )
    moves = np.linalg.solve(information, np.transpose(scores)).T
    followed = (moves * (2 * products - moves @ metric)).sum()
    return float(sum(part.total for part in parts) - followed)


class Unrestricted:
    """The `predictors` are orthonormal, and `sums` adds up weighted scores by unit.

    Its methods raise LinAlgError where the saturated model's maximum is no proper one.
    """

    def __init__(
        self, fit: Saturated, outcomes: Array, predictors: Array, weights: Array, sums: "csr_array"
    ) -> None:
        self.fit, self.outcomes, self.predictors = fit, outcomes, predictors
        self.weights, self.sums, self.size = weights, sums, float(weights.sum())
        self._residuals = outcomes - predictors @ fit.coefficients
        self.has_gaps = bool(np.isnan(outcomes).any())
        self._upper = rows, columns = np.triu_indices(outcomes.shape[1])
        self._halves = np.where(rows == columns, 0.5, 1.0)
        self._slope_count = self.fit.coefficients.size
        self.parameter_count = self._slope_count + len(rows)

    def of_columns(self, columns: Indices) -> "Unrestricted":
        """The saturated model of some outcomes, without predictors."""
        outcomes = self.outcomes[:, columns]
        there = np.flatnonzero(np.isfinite(outcomes).any(axis=1))
        sums = self.sums if len(there) == len(outcomes) else self.sums[:, there]
        outcomes, constant, weights = outcomes[there], np.ones((len(there), 1)), self.weights[there]
        fit = saturated(GroupMoments(constant.T, outcomes.T, weights))
        return Unrestricted(fit, outcomes, constant, weights, sums)

    def _chunks(self) -> Iterator[tuple[Indices, Indices, "csr_array"]]:
        """Some units, their cases, and what sums over those."""
        sizes = np.diff(self.sums.indptr)
        units, step = np.flatnonzero(sizes), max(_MOST_ENTRIES // self.parameter_count, 1)
        for own in np.split(units, np.flatnonzero(np.diff(np.cumsum(sizes[units]) // step)) + 1):
            cases = (block := self.sums[own]).indices
            yield own, cases, block[:, cases]

    def _packed(self, slopes: Array, symmetric: Array) -> Array:
        return np.hstack([slopes.reshape(len(slopes), -1), symmetric])

    def _outer(self, first: Array, second: Array) -> Array:
        """By row, the upper triangle of first ⊗ second plus its transpose."""
        rows, columns = self._upper
        return first[:, rows] * second[:, columns] + first[:, columns] * second[:, rows]

    def complete_data_chi2(self, structure: Structure) -> float:
        """Of complete data that have the saturated model's moments."""
        gaps = structure.coefficients - self.fit.coefficients
        ratio = np.linalg.solve(structure.covariance, self.fit.covariance)
        of_means = (gaps.T * np.linalg.solve(structure.covariance, gaps.T)).sum()
        logarithm = np.linalg.slogdet(ratio)[1]
        return float(self.size * (np.trace(ratio) - len(ratio) - logarithm + of_means))

    def _standardised(self, coefficients: Array, covariance: Array) -> tuple[Array, ...]:
        """For complete data, in units in which `covariance` is the identity: a case's score for
        it is z ⊗ a, plus its transpose, less S. Also the factor that leads to those units."""
        factor = np.linalg.inv(np.linalg.cholesky(covariance)).T
        z = self._residuals @ factor
        gaps = self.predictors[:, 1:] @ (self.fit.coefficients - coefficients)[1:] @ factor
        return z, z / 2 + gaps, factor.T @ self.fit.covariance @ factor, factor

    def _total(self, z: Array, a: Array, spread: Array) -> float:
        u = self.predictors
        if np.diff(self.sums.indptr).max() == 1:
            zz, aa, za, uu, zsa = (
                np.einsum("ij,ij->i", *pair)
                for pair in ((z, z), (a, a), (z, a), (u, u), (z @ spread, a))
            )
            squares = zz * (uu + aa) + za**2 - 2 * zsa + (spread**2).sum() / 2
            return float((self.sums.power(2) @ squares).sum() / self.size)
        total = 0.0
        for _, cases, sums in self._chunks():
            moments = (self._outer(z[cases], a[cases]) - spread[self._upper]) * self._halves**0.5
            scores = sums @ self._packed(u[cases, :, None] * z[cases, None], moments)
            total += float(np.einsum("ij,ij->", scores, scores))
        return total / self.size

    def expected_projection(self, structure: Structure) -> Projection:
        """Satorra and Bentler's, for complete data: by the information that `structure` expects."""
        z, a, spread, factor = self._standardised(structure.coefficients, structure.covariance)
        left, right, slopes = structure.left @ factor, structure.right @ factor, structure.slopes
        by_entry = (z @ left.T) * (self.predictors @ slopes.T + a @ right.T)
        by_entry += (a @ left.T) * (z @ right.T) - ((left @ spread) * right).sum(axis=1)
        scores, crossed = self.sums @ (by_entry @ structure.chain), left @ right.T
        of_entries = left @ left.T * (slopes @ slopes.T + right @ right.T) + crossed * crossed.T
        information = self.size * structure.chain.T @ of_entries @ structure.chain
        return Projection(self._total(z, a, spread), scores, scores, information, information)

    @cached_property
    def _patterns(self) -> tuple[Indices, Array, Array]:
        """Each case's pattern of gaps, the patterns' precisions, and the residuals times those."""
        patterns, pattern = np.unique(np.isfinite(self._residuals), axis=0, return_inverse=True)
        precisions = partial_inverses(self.fit.covariance, patterns)[0]
        weighted = np.nan_to_num(self._residuals)
        for cases, precision in zip(_members(pattern.ravel()), precisions, strict=True):
            weighted[cases] = weighted[cases] @ precision
        return pattern.ravel(), precisions, weighted

    @cached_property
    def has_unseen_pairs(self) -> bool:
        present = np.isfinite(self.outcomes).astype(float)
        return not (present.T @ present).all()

    def _information(self) -> Array:
        """The observed one. Each block is a sum over patterns of products of two matrices."""
        pattern, precisions, weighted = self._patterns
        (rows, columns), size, count = self._upper, weighted.shape[1], self.predictors.shape[1]
        moments = []
        for cases, precision in zip(_members(pattern), precisions, strict=True):
            u, r, w = self.predictors[cases], weighted[cases], self.weights[cases]
            spread = (r.T * w) @ r - w.sum() / 2 * precision
            moments.append(((u.T * w) @ u, (u.T * w) @ r, spread[self._upper]))
        of_predictors, mixed, of_residuals = map(np.array, zip(*moments, strict=True))
        information, first = np.empty((self.parameter_count,) * 2), self._slope_count
        block = np.tensordot(of_predictors, precisions, (0, 0)).transpose(0, 2, 1, 3)
        information[:first, :first] = block.reshape(first, first)
        block = np.tensordot(mixed, precisions, (0, 0)).transpose(0, 2, 1, 3)
        block = (block[..., rows, columns] + block[..., columns, rows]) * self._halves
        information[:first, first:] = block.reshape(count * size, -1)
        information[first:, :first] = information[:first, first:].T
        products = precisions[:, rows, columns].T @ of_residuals
        products += products.T.copy()
        place = np.empty((size, size), dtype=np.intp)
        place[rows, columns] = place[columns, rows] = range(len(rows))
        for j, own in enumerate(place):  # a row of the covariance at a time, to stay in the cache
            block = products[own][:, place[j:]].transpose(1, 0, 2)
            block = (block[:, rows, columns] + block[:, columns, rows]) * self._halves
            information[first + own[j:], first:] = block * self._halves[own[j:], None]
        # A covariance that no case informs has no score either.
        unseen = np.flatnonzero(information.diagonal() == 0)
        information[unseen, unseen] = 1.0
        return information

    def _complete_information_times(self, vectors: Array) -> Array:
        precision, (rows, columns) = np.linalg.inv(self.fit.covariance), self._upper
        slopes, upper = np.hsplit(vectors, [self._slope_count])
        matrices = np.empty((len(vectors), *precision.shape))
        matrices[:, rows, columns] = matrices[:, columns, rows] = upper
        slopes = slopes.reshape(len(vectors), -1, len(precision)) @ precision
        upper = (precision @ matrices @ precision)[:, rows, columns] * self._halves
        return self.size * self._packed(slopes, upper)

    def observed_projections(self, *structures: Structure) -> tuple[float, list[Projection]]:
        """The `trace`, and Zhang and Savalei's projections, by the observed information."""
        from scipy.linalg import cho_solve, cholesky

        pattern, precisions, weighted = self._patterns
        # The transpose of a symmetric matrix is in the order that LAPACK can overwrite.
        root = cholesky(self._information().T, lower=True, overwrite_a=True, check_finite=False)
        moves = [
            s.chain.T
            @ self._packed(s.slopes[:, :, None] * s.left[:, None], self._outer(s.left, s.right))
            for s in structures
        ]
        pulls = [*map(self._complete_information_times, moves)]
        by_unit = [np.zeros((2, self.sums.shape[0], len(move))) for move in moves]
        trace, total, offsets = 0.0, 0.0, precisions[:, self._upper[0], self._upper[1]]
        for units, cases, sums in self._chunks():
            r = weighted[cases]
            moments = (self._outer(r, r / 2) - offsets[pattern[cases]]) * self._halves
            scores = sums @ self._packed(self.predictors[cases, :, None] * r[:, None], moments)
            influences = cho_solve((root, True), scores.T, check_finite=False).T
            trace += float((scores * influences).sum())
            total += float((influences * self._complete_information_times(influences)).sum())
            for own, move, pull in zip(by_unit, moves, pulls, strict=True):
                own[:, units] = scores @ move.T, influences @ pull.T
        return trace, [
            Projection(total, own[0], own[1], (half := move @ root) @ half.T, move @ pull.T)
            for own, move, pull in zip(by_unit, moves, pulls, strict=True)
        ]

    def trace(self) -> float:
        """Of the inverse information times the scores' outer products. For a simple sample of
        normal cases, it is about the number of parameters."""
        if self.has_gaps:
            return self.observed_projections()[0]
        return self._total(*self._standardised(self.fit.coefficients, self.fit.covariance)[:3])


def _members(pattern: Indices) -> list[Indices]:
    return np.split(np.argsort(pattern, kind="stable"), np.cumsum(np.bincount(pattern))[:-1])
