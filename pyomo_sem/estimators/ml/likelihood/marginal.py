"""The marginal log-likelihood of a data set, and its derivatives by the free parameters."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.data.screening import extremes
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.matrices import EntryPositions, Matrices
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.ml.integration.kernel import Kernel
from pyomo_sem.estimators.ml.integration.numerical import NumericalKernel
from pyomo_sem.estimators.ml.integration.quadrature import Quadrature, adapt_quadrature
from pyomo_sem.estimators.ml.likelihood.blocks import Block, blocks_of
from pyomo_sem.estimators.ml.likelihood.evaluation import CaseTerms, Evaluation
from pyomo_sem.estimators.ml.likelihood.louis import block_hessian
from pyomo_sem.estimators.ml.likelihood.posterior import QUADRATURE_SLACK, Conditional, Posterior
from pyomo_sem.language.spec import COLUMN, param

# In standard errors.
_DIFFERENCE = 1e-4


class ModelAt:
    """The parameters, and each group's matrices, at one set of free values."""

    def __init__(self, likelihood: "Likelihood", x: Array) -> None:
        dataset = likelihood.dataset
        full, self.chain = likelihood.definitions(x, dataset)
        entries, jacobian = likelihood.entries(full, dataset)
        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError("an entry is not a number")
        self.parameters = dict(zip(likelihood.symbols, full, strict=True))
        self._likelihood, self._full = likelihood, full
        self.entries, self.matrices, self._jacobians, first = [], [], [], 0
        for positions in likelihood.positions:
            own = slice(first, first := first + len(positions.entries))
            self.entries.append(entries[own])
            self.matrices.append(Matrices(positions, entries[own]))
            self._jacobians.append(jacobian[own] @ self.chain)

    def jacobian(self, block: Block) -> Array:
        """Of its group's entries and its kernel's inputs, by the free parameters."""
        if not block.kernel:
            return self._jacobians[block.group]
        likelihood = self._likelihood
        inputs = quantities(block.kernel.inputs, likelihood.statement.spec.parameters)
        by_parameters = inputs(self._full, likelihood.dataset)[1]
        return np.vstack([self._jacobians[block.group], by_parameters @ self.chain])

    def conditional(
        self, block: Block, points: Array, entry: int = 0, step: float = 0.0
    ) -> Conditional:
        """With a `step` added to one entry."""
        matrices = self.matrices[block.group]
        if step:
            entries = self.entries[block.group].copy()
            entries[entry] += step
            matrices = Matrices(matrices.positions, entries)
        return Conditional(block, matrices, self.parameters, points)


def _variances_of_dummies(statement: Statement, dataset: Dataset) -> Mask:
    """The free parameters that are the variance, or error variance, of a two-valued column."""
    found = set()
    for system in statement.systems:
        for j, variable in enumerate(system.variables):
            if variable.kind == COLUMN and (j, j) in system.psi:
                column = dataset.columns[variable.name]
                low, high = extremes(column)
                if not ((low < column) & (column < high)).any():
                    found.add(system.psi[j, j])
    return np.array([param(name) in found for name in statement.free], dtype=bool)


class Likelihood:
    """Call `adapt` first, and again whenever the parameters have moved far."""

    def __init__(
        self, statement: Statement, dataset: Dataset, scores: Array | None = None, seed: int = 0
    ) -> None:
        """`scores`, by latent and case, are start values for the posterior modes. The `seed` is
        that of quasi-random nodes."""
        self.statement, self.dataset = statement, dataset
        names = statement.spec.parameters
        self.symbols: dict[Expr, int] = {param(name): k for k, name in enumerate(names)}
        self.positions = [EntryPositions(system.factorised) for system in statement.systems]
        self.definitions = quantities(statement.definitions, statement.free)
        self.entries: Callable[[Array, Dataset], tuple[Array, Array]] = quantities(
            tuple(e for own in self.positions for e in own.entries), names
        )
        self.blocks = [
            block
            for group, system in enumerate(statement.systems)
            for block in blocks_of(system.factorised, group, dataset, seed)
        ]
        self.quadratures: list[Quadrature | None] = [None] * len(self.blocks)
        self._scores = scores
        self._of_dummies = _variances_of_dummies(statement, dataset)

    @property
    def needs_quadrature(self) -> bool:
        return any(block.kernel and block.kernel.rule.dimensions for block in self.blocks)

    @property
    def checks_its_error(self) -> bool:
        """Whether its rules are coarse enough for their error to show beside a standard error."""
        kernels = (block.kernel for block in self.blocks)
        return any(isinstance(own, NumericalKernel) and own.rule.dimensions for own in kernels)

    @property
    def is_coarse(self) -> bool:
        return any(block.kernel and block.kernel.is_coarse for block in self.blocks)

    def _start_scores(self, block: Block, point: ModelAt) -> Array:
        """Known scores where there are any, and else values at which the curves are defined."""
        matrices, kernel = point.matrices[block.group], block.kernel
        start = (block.predictors @ (matrices.total_effects @ matrices.gamma).T)[:, block.unknown]
        for k, j in enumerate(block.unknown):
            if self._scores is not None and j < len(self._scores):
                scores = self._scores[j, block.cases]
                start[:, k] = np.where(np.isfinite(scores), scores, start[:, k])
        sds = np.sqrt(np.diag(matrices.covariance)[block.unknown])
        for step in (1, -2, 4, -6) if kernel else ():
            features = kernel.features(start, {**point.parameters, **block.columns})  # type: ignore[union-attr]
            start[~np.isfinite(features).all(axis=1)] += step * sds
        return start

    def _importance(self, number: int) -> Array:
        """By case of that block: how much an error in its integral moves its log-likelihood."""
        return np.ones(len(self.blocks[number].cases))

    def adapt(self, x: Array, tolerance: float, nodes: int | None = None) -> None:
        """Raises LinAlgError where the model has no density."""
        point, quadratures = ModelAt(self, x), list(self.quadratures)
        for number, (block, old) in enumerate(zip(self.blocks, self.quadratures, strict=True)):
            if block.kernel:
                matrices = point.matrices[block.group]
                count = len(block.cases)
                start = self._start_scores(block, point) if old is None else old.mode[:count]
                quadratic = point.conditional(block, start).quadratic
                if not np.isfinite(quadratic.gradient).all():
                    raise np.linalg.LinAlgError("a curve is not a number")
                variances = np.diag(matrices.covariance)[block.unknown]
                importance = self._importance(number)
                quadratures[number] = adapt_quadrature(
                    block.kernel, quadratic, start, variances, tolerance, nodes, importance
                )
        self.quadratures = quadratures

    def _posteriors(self, point: ModelAt) -> Iterator[tuple[Block, Posterior]]:
        for block, quadrature in zip(self.blocks, self.quadratures, strict=True):
            if block.kernel is None or quadrature is None:
                yield block, Posterior(point.conditional(block, block.observed[:, :0]), None)
            else:
                given = point.conditional(block, quadrature.mode[: len(block.cases)])
                yield block, Posterior(given, quadrature.integrate(block.kernel, given.quadratic))

    def _by_block(self, x: Array) -> Iterator[tuple[Block, CaseTerms]]:
        point = ModelAt(self, x)
        for block, posterior in self._posteriors(point):
            partials, of_determinants = posterior.entry_gradients()
            jacobian = point.jacobian(block)
            of_determinants = of_determinants @ jacobian[: len(of_determinants)]
            if block.kernel:
                partials = np.hstack([partials, posterior.kernel_gradients])
            yield block, CaseTerms(block.cases, posterior.log, partials, jacobian, of_determinants)

    def by_case(self, x: Array) -> Iterator[CaseTerms]:
        """A block at a time. Raises LinAlgError where the model has no density."""
        for block, own in self._by_block(x):
            rows = block.row_of_member
            logliks, gradients = own.logliks[rows], own.entry_gradients[rows]
            yield replace(own, cases=block.members, logliks=logliks, entry_gradients=gradients)

    def __call__(self, x: Array, with_outer: bool = True) -> Evaluation:
        loglik, gradient, determinant_gradient = 0.0, np.zeros(len(x)), np.zeros(len(x))
        outer = np.zeros((len(x), len(x)))
        try:
            for block, terms in self._by_block(x):
                weights = block.weights
                loglik += float(weights @ terms.logliks)
                gradient += weights @ terms.entry_gradients @ terms.jacobian
                determinant_gradient += terms.determinant_gradient
                if with_outer:
                    gradients = terms.gradients * np.sqrt(weights)[:, None]
                    outer += gradients.T @ gradients
        except np.linalg.LinAlgError:
            loglik = -np.inf
        if not np.isfinite(loglik + gradient.sum() + outer.sum()):
            loglik = -np.inf
        # A balanced dummy's cases all lie one sd from its mean, so their gradients by its variance
        # vanish. Normal theory gives that information instead.
        expected = np.where(self._of_dummies, 2 * determinant_gradient**2 / self.dataset.n, 0.0)
        own = np.maximum(np.diag(outer), expected)
        return Evaluation(x, float(loglik), gradient, outer, determinant_gradient, own)

    def matrices(self, x: Array) -> list[Matrices]:
        """Of the normal variables."""
        return ModelAt(self, x).matrices

    def fitted(self, x: Array) -> FittedModel:
        return FittedModel(self.statement, self.dataset, self.definitions(x, self.dataset)[0])

    def least_error_share(self, x: Array) -> float:
        """How precise the data are: the smallest share of a variable's variance that is its own."""
        shares = np.concatenate([np.diag(m.psi) / np.diag(m.covariance) for m in self.matrices(x)])
        return float(shares[shares > 0].min(initial=1.0))

    def scores(self, x: Array) -> tuple[Array, Array]:
        """The latents' posterior means and sds, by case; NaN for a case that is left out."""
        count = len(self.statement.spec.latents)
        means, sds = np.full((2, self.dataset.n, count), np.nan)
        for block, posterior in self._posteriors(ModelAt(self, x)):
            rows = block.row_of_member
            means[block.members] = posterior.means[rows, :count]
            sds[block.members] = np.sqrt(posterior.variances()[rows, :count].clip(0))
        return means, sds

    def penalty(self, x: Array) -> float:
        """What an evaluation's `loglik` has had taken off."""
        return 0.0

    def has_collapsed(self, x: Array) -> bool:
        """Whether a part of the distribution would shrink to a point, and distorts the rest."""
        return False

    def idle_directions(self, value: Evaluation, unit: Array) -> Array:
        """Rows, in `unit`: the directions that move nothing but parameters without a meaning."""
        return np.zeros((0, len(unit)))

    def _corrections(self) -> Iterator[tuple[Kernel, Quadrature, Array]]:
        """With what the next finer rule adds to the log-likelihood, by row."""
        for number, (block, own) in enumerate(zip(self.blocks, self.quadratures, strict=True)):
            if block.kernel and own is not None:
                weights = block.weights * self._importance(number)
                yield block.kernel, own, own.correction * weights[own.case]

    def quadrature_error(self) -> tuple[float, float, int]:
        """What finer rules add to the log-likelihood; its size over the cases that have not
        settled; and their number.

        A finer rule that adds more than the slack may have reached where the integrand is noise.
        """
        added, doubt, count = 0.0, 0.0, 0
        for _, own, weighted in self._corrections():
            added += float(weighted.sum(where=own.correction < QUADRATURE_SLACK))
            doubt += float(np.abs(weighted[own.unsettled]).sum())
            count += int(own.unsettled.sum())
        return added, doubt, count

    def loglik_error(self) -> float:
        """The sd of the log-likelihood from one seed of quasi-random nodes to the next."""
        squares = (own @ own for kernel, _, own in self._corrections() if kernel.is_random)
        return float(np.sqrt(sum(squares)))

    def refinement(self, x: Array) -> tuple[Array, Array]:
        """What the next finer nodes change in the cases' gradients: its sum, and the sum of its
        outer products."""
        finer = copy(self)
        finer.quadratures = [own and own.finer() for own in self.quadratures]
        total, outer = np.zeros(len(x)), np.zeros((len(x), len(x)))
        for (block, own), (_, other) in zip(self._by_block(x), finer._by_block(x), strict=True):
            change = other.gradients - own.gradients
            total += block.weights @ change
            outer += change.T @ (change * block.weights[:, None])
        return total, outer

    @property
    def suits_louis(self) -> bool:
        kernels = (block.kernel for block in self.blocks)
        return all(isinstance(own, NumericalKernel) and own.suits_louis for own in kernels)

    def information(self, x: Array) -> Array | None:
        """Minus the Hessian, if there is a quicker way to it than differences of the gradient."""
        return self._by_louis(x) if self.suits_louis else None

    def _by_louis(self, x: Array) -> Array:
        kernels = [block.kernel for block in self.blocks]
        point, hessian, gradients = ModelAt(self, x), np.zeros((len(x), len(x))), []
        for block, quadrature in zip(self.blocks, self.quadratures, strict=True):
            assert quadrature is not None
            at = partial(point.conditional, block, quadrature.mode[: len(block.cases)])
            own, gradient = block_hessian(at(), quadrature, at)
            jacobian = point.jacobian(block)
            hessian += jacobian.T @ own @ jacobian
            gradients.append(gradient)

        def through(there: ModelAt) -> Array:
            pairs = zip(gradients, self.blocks, strict=True)
            return np.sum([own @ there.jacobian(block) for own, block in pairs], axis=0)

        # Where the entries and the inputs are curved in the parameters, the chain rule adds this.
        inputs = (entry for kernel in kernels if kernel for entry in kernel.inputs)
        entries = (entry for own in self.positions for entry in own.entries)
        curved = (e for e in (*self.statement.definitions, *entries, *inputs) if e.args)
        inside = symbols(*map(self.statement.in_free, curved))
        for k in (k for k, name in enumerate(self.statement.free) if param(name) in inside):
            moved = x.copy()
            moved[k] += (step := _DIFFERENCE / np.sqrt(abs(hessian[k, k]) or 1.0))
            hessian[k] += (through(ModelAt(self, moved)) - through(point)) / step
        return -(hessian + hessian.T) / 2
