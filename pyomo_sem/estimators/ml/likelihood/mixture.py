"""The likelihood with a mixture for the exogenous latents.

A component is the same system with other means and covariances. So it takes the place of a group,
with blocks and nodes of its own, and the cases' log-likelihoods and gradients are then mixed.
"""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import replace
from itertools import islice

import numpy as np

from pyomo_sem.algebra.complex_step import Analytic
from pyomo_sem.algebra.expr import ZERO, Expr
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.matrices import EntryPositions
from pyomo_sem.estimators.distribution.mixture import is_shape_parameter
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.ml.integration.choice import on_its_nodes
from pyomo_sem.estimators.ml.likelihood.blocks import Block
from pyomo_sem.estimators.ml.likelihood.evaluation import CaseTerms, Evaluation
from pyomo_sem.estimators.ml.likelihood.floors import Shape, ShapeAt
from pyomo_sem.estimators.ml.likelihood.marginal import Likelihood, ModelAt

# A component that is less likely than this for a case is integrated as if it were so likely.
_LEAST_MEMBERSHIP = 1e-6
_DIFFERENCE = 1e-6
# An eigenvalue, in units in which each parameter's own information is 1.
_IDLE = 1e-5
# The floors' penalty, and the variance of a latent among the cases over that in the model.
_PRESSING, _DISTORTED = 1.0, 1.1


def _mixed(logliks: list[Array], shape: ShapeAt) -> tuple[Array, Array]:
    """The cases' log-likelihoods, and by component and case the probabilities of membership."""
    joint = np.array(logliks) + np.log(shape.shares)[:, None]
    highest = joint.max(axis=0)
    # The floor keeps clear of subnormal numbers, which are slow.
    odds = np.exp(np.maximum(joint - highest, -200.0))
    return highest + np.log(total := odds.sum(axis=0)), odds / total


class MixtureLikelihood(Likelihood):
    """Its evaluations have the floors' penalty in them, and its terms by case do not."""

    def __init__(
        self, statement: Statement, dataset: Dataset, scores: Array | None = None, seed: int = 0
    ) -> None:
        super().__init__(statement, dataset, scores, seed)
        self._count, self._whole_blocks = statement.components, self.blocks
        numbers, names = range(self._count), statement.spec.parameters
        parts = [
            (mixture, system.factorised, k)
            for mixture, system in zip(statement.mixtures, statement.systems, strict=True)
            for k in numbers
        ]
        self.positions = [EntryPositions(own.component(system, k)) for own, system, k in parts]
        common, added = list[Expr](), list[Expr]()
        for mixture, system, k in parts:
            departures = mixture.departures(system, k)
            added += EntryPositions(departures).entries
            for table in ("beta", "psi", "gamma"):
                common += [getattr(system, table).get(c, ZERO) for c in getattr(departures, table)]
        of_whole, of_parts = quantities((*common,), names), Analytic(added, names)

        def entries(full: Array, dataset: Dataset) -> tuple[Array, Array]:
            (values, jacobian), (more, further) = of_whole(full, dataset), of_parts(full)
            return values + more, jacobian + further

        self.entries = entries
        self.blocks = [
            replace(block, group=block.group * self._count + k)
            for block in self._whole_blocks
            for k in numbers
        ]
        self.quadratures = [None] * len(self.blocks)
        self._shapes = [
            Shape(mixture, statement.free, dataset.weights_of(np.flatnonzero(members)).sum())
            for group, mixture in enumerate(statement.mixtures)
            for members in [dataset.group_of_case == group]
        ]
        self._is_shape = np.array([*map(is_shape_parameter, statement.free)])
        # For each block, how likely its component was for each case when the nodes were placed.
        self._memberships = [np.ones(len(block.cases)) for block in self.blocks]

    def shapes(self, x: Array) -> list[ShapeAt]:
        """For each group."""
        return [shape(x) for shape in self._shapes]

    def _memberships_at(self, x: Array) -> list[Array]:
        posteriors, shapes, found = self._posteriors(ModelAt(self, x)), self.shapes(x), []
        for block in self._whole_blocks:
            logliks = [own.log for _, own in islice(posteriors, self._count)]
            found += [*np.nan_to_num(_mixed(logliks, shapes[block.group])[1], nan=1.0)]
        return found

    def adapt(self, x: Array, tolerance: float, nodes: int | None = None) -> None:
        """A component's error counts only as far as a case belongs to it."""
        if any(self.quadratures):
            with suppress(np.linalg.LinAlgError):
                self._memberships = self._memberships_at(x)
                return super().adapt(x, tolerance, nodes)
        # As if no case mattered, which gives each the fewest nodes. Often those will do.
        self._memberships = [0 * own for own in self._memberships]
        super().adapt(x, tolerance, nodes)
        self._memberships = self._memberships_at(x)
        errors = (np.abs(own).sum() for *_, own in self._corrections())
        if not sum(errors) <= tolerance * self.dataset.size:
            super().adapt(x, tolerance, nodes)
        return None

    def _importance(self, number: int) -> Array:
        return self._memberships[number].clip(_LEAST_MEMBERSHIP)

    def _by_component(self, x: Array) -> Iterator[tuple[Block, CaseTerms, Array, Array]]:
        """With the memberships, and the gradients of each component with its share."""
        terms, shapes = super()._by_block(x), self.shapes(x)
        for block in self._whole_blocks:
            own, shape = [own for _, own in islice(terms, self._count)], shapes[block.group]
            logliks, memberships = _mixed([each.logliks for each in own], shape)
            gradients = np.array([each.gradients for each in own])
            gradients += shape.log_share_gradients[:, None]
            mixed = np.einsum("ki,kip->ip", memberships, gradients)
            of_determinants = shape.shares @ [each.determinant_gradient for each in own]
            whole = CaseTerms(block.cases, logliks, mixed, np.eye(len(x)), of_determinants)
            yield block, whole, memberships, gradients

    def _by_block(self, x: Array) -> Iterator[tuple[Block, CaseTerms]]:
        return ((block, terms) for block, terms, *_ in self._by_component(x))

    def penalty(self, x: Array) -> float:
        return sum(float(own.residuals @ own.residuals) / 2 for own in self.shapes(x))

    def __call__(self, x: Array, with_outer: bool = True) -> Evaluation:
        if not (value := super().__call__(x, with_outer)).is_finite:
            return value
        shapes = self.shapes(x)
        residuals = np.concatenate([own.residuals for own in shapes])
        jacobian = np.vstack([own.jacobian for own in shapes])
        return replace(
            value,
            loglik=value.loglik - float(residuals @ residuals) / 2,
            gradient=value.gradient - residuals @ jacobian,
            outer=value.outer + jacobian.T @ jacobian,
            own_information=value.own_information + (jacobian**2).sum(axis=0),
        )

    def scores(self, x: Array) -> tuple[Array, Array]:
        count = len(self.statement.spec.latents)
        means, sds = np.full((2, self.dataset.n, count), np.nan)
        posteriors, shapes = self._posteriors(ModelAt(self, x)), self.shapes(x)
        for block in self._whole_blocks:
            own = [posterior for _, posterior in islice(posteriors, self._count)]
            memberships = _mixed([each.log for each in own], shapes[block.group])[1][:, :, None]
            centres = np.array([each.means[:, :count] for each in own])
            within = np.array([each.variances()[:, :count] for each in own])
            mean = (memberships * centres).sum(axis=0)
            variance = (memberships * (within + (centres - mean) ** 2)).sum(axis=0)
            means[block.members] = mean[block.row_of_member]
            sds[block.members] = np.sqrt(variance[block.row_of_member].clip(0))
        return means, sds

    def has_collapsed(self, x: Array) -> bool:
        """A floor is a share of the whole's sd. So a heap of equal and precise scores gains from a
        smaller sd, and the latents' moments are then no longer those of the cases."""
        if not self.penalty(x) > _PRESSING:
            return False
        (means, sds), dataset = self.scores(x), self.dataset
        for group, matrices in enumerate(self.fitted(x).matrices):
            cases, system = (
                dataset.cases_in(group),
                matrices.positions.system,
            )
            for j in map(system.variables.index, self.statement.mixtures[group].latents):
                squares = (means[cases, j] - matrices.gamma[j, 0]) ** 2 + sds[cases, j] ** 2
                ratio = np.average(squares, weights=dataset.weights_of(cases)) / matrices.psi[j, j]
                if ratio > _DISTORTED:
                    return True
        return False

    def idle_directions(self, value: Evaluation, unit: Array) -> Array:
        """Where two components coincide, the shape's parameters can move and leave it as it is."""
        own = np.ix_(self._is_shape, self._is_shape)
        values, vectors = np.linalg.eigh(np.nan_to_num(value.outer * np.outer(unit, unit))[own])
        return vectors[:, values < _IDLE].T @ np.eye(len(unit))[self._is_shape]

    def information(self, x: Array) -> Array | None:
        """The components' own, with each case weighted by its membership, less the information
        that is lost because the memberships are not known."""
        weighted, lost = copy(self), np.zeros((len(x), len(x)))
        weighted.blocks = [replace(own, kernel=on_its_nodes(own.kernel)) for own in self.blocks]
        if not weighted.suits_louis:
            return None
        blocks, sizes = iter(weighted.blocks), np.zeros((len(self._shapes), self._count))
        weighted.blocks = []
        for block, terms, memberships, gradients in self._by_component(x):
            weights = memberships * block.weights
            sizes[block.group] += weights.sum(axis=1)
            for own, gradient in zip(weights, gradients, strict=True):
                weighted.blocks.append(replace(next(blocks), weights=own))
                apart = gradient - terms.entry_gradients
                lost += apart.T @ (apart * own[:, None])

        def of_shapes(at: Array) -> Array:
            pairs = zip(sizes, self.shapes(at), strict=True)
            slopes = [
                n @ own.log_share_gradients - own.residuals @ own.jacobian for n, own in pairs
            ]
            return np.asarray(np.sum(slopes, axis=0))

        here = of_shapes(x)
        for k in np.flatnonzero(self._is_shape):
            lost[k] += (of_shapes(x + _DIFFERENCE * np.eye(len(x))[k]) - here) / _DIFFERENCE
        return weighted._by_louis(x) - (lost + lost.T) / 2
