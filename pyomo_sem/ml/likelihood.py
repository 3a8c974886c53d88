"""The marginal log-likelihood of a data set, and its derivatives by the free parameters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.data.screening import extremes
from pyomo_sem.language.spec import COLUMN, param
from pyomo_sem.ml.blocks import Block, Conditional, Layout, Matrices, Posterior, blocks_of
from pyomo_sem.ml.placement import Placement, place
from pyomo_sem.ml.quantities import quantities
from pyomo_sem.ml.statement import Statement


@dataclass(frozen=True, eq=False)
class Value:
    """At `x`. Where the model has no density, `loglik` is -inf and the rest means nothing."""

    x: Array
    loglik: float
    gradient: Array
    # The sum over cases of the outer products of their gradients, if it was asked for.
    outer: Array
    # For a variance, the gradient is what the residuals pull up less this.
    counterweight: Array
    # About each parameter's information, were the others known.
    own_information: Array

    @classmethod
    def without_density(cls, x: Array) -> "Value":
        return cls(x, -np.inf, x, x, x, x)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loglik))


class _Point:
    """The parameters, and each group's matrices, at one set of free values."""

    def __init__(self, likelihood: "Likelihood", x: Array) -> None:
        dataset = likelihood.dataset
        full, self.chain = likelihood.definitions(x, dataset)
        entries, jacobian = likelihood.entries(full, dataset)
        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError("an entry is not a number")
        self.parameters = dict(zip(likelihood.symbols, full, strict=True))
        self.matrices, self.jacobians, first = [], [], 0
        for layout in likelihood.layouts:
            own = slice(first, first := first + len(layout.entries))
            self.matrices.append(Matrices(layout, entries[own]))
            self.jacobians.append(jacobian[own] @ self.chain)


def _variances_of_dummies(statement: Statement, dataset: Dataset) -> Mask:
    """The free parameters that are the variance, or error variance, of a two-valued column."""
    found = set()
    for system in statement.systems:
        for j, variable in enumerate(system.variables):
            if variable.kind == COLUMN and (j, j) in system.covariances:
                column = dataset.columns[variable.name]
                low, high = extremes(column)
                if not ((low < column) & (column < high)).any():
                    found.add(system.covariances[j, j])
    return np.array([param(name) in found for name in statement.free], dtype=bool)


class Likelihood:
    """Call `place` first, and again whenever the parameters have moved far."""

    def __init__(self, statement: Statement, dataset: Dataset, scores: Array | None = None) -> None:
        """`scores`, by latent and case, are a first guess at the posterior modes."""
        self.statement, self.dataset = statement, dataset
        names = statement.spec.parameters
        self.symbols: dict[Expr, int] = {param(name): k for k, name in enumerate(names)}
        self.layouts = [Layout(system) for system in statement.systems]
        self.definitions = quantities(statement.definitions, statement.free)
        self.entries = quantities(tuple(e for own in self.layouts for e in own.entries), names)
        self.blocks = [
            block
            for group, system in enumerate(statement.systems)
            for block in blocks_of(system, group, dataset)
        ]
        self.placements: list[Placement | None] = [None] * len(self.blocks)
        self._scores = scores
        self._of_dummies = _variances_of_dummies(statement, dataset)

    @property
    def needs_quadrature(self) -> bool:
        return any(block.kernel and block.kernel.rule.dimensions for block in self.blocks)

    def _guess(self, block: Block, point: _Point) -> Array:
        """Known scores where there are any, and else values at which the curves are defined."""
        matrices, kernel = point.matrices[block.group], block.kernel
        guess = (block.predictors @ (matrices.effects @ matrices.shifts).T)[:, block.unknown]
        for k, j in enumerate(block.unknown):
            if self._scores is not None and j < len(self._scores):
                scores = self._scores[j, block.cases]
                guess[:, k] = np.where(np.isfinite(scores), scores, guess[:, k])
        sds = np.sqrt(np.diag(matrices.covariance)[block.unknown])
        for shift in (1, -2, 4, -6) if kernel else ():
            features = kernel.features(guess, {**point.parameters, **block.columns})  # type: ignore[union-attr]
            guess[~np.isfinite(features).all(axis=1)] += shift * sds
        return guess

    def place(self, x: Array, tolerance: float, nodes: int | None = None) -> None:
        """Raises LinAlgError where the model has no density."""
        point, placements = _Point(self, x), list(self.placements)
        for number, (block, old) in enumerate(zip(self.blocks, self.placements, strict=True)):
            if block.kernel:
                matrices = point.matrices[block.group]
                guess = self._guess(block, point) if old is None else old.mode[: len(block.cases)]
                quadratic = Conditional(block, matrices, point.parameters, guess).quadratic
                if not np.isfinite(quadratic.pull).all():
                    raise np.linalg.LinAlgError("a curve is not a number")
                variances = np.diag(matrices.covariance)[block.unknown]
                placements[number] = place(
                    block.kernel, quadratic, guess, variances, tolerance, nodes
                )
        self.placements = placements

    def _posteriors(self, point: _Point) -> Iterator[tuple[Block, Posterior]]:
        for block, placement in zip(self.blocks, self.placements, strict=True):
            points = block.observed[:, :0]
            if placement is not None:
                points = placement.mode[: len(points)]
            given = Conditional(block, point.matrices[block.group], point.parameters, points)
            yield block, Posterior(given, placement)

    def __call__(self, x: Array, with_outer: bool = True) -> Value:
        loglik, gradient, counterweight = 0.0, np.zeros(len(x)), np.zeros(len(x))
        outer = np.zeros((len(x), len(x)))
        try:
            point = _Point(self, x)
            for block, posterior in self._posteriors(point):
                slopes, taken = posterior.entry_slopes()
                curved = posterior.curve_slopes
                if not with_outer:
                    slopes, curved = (own.sum(axis=0, keepdims=True) for own in (slopes, curved))
                by_case = slopes @ point.jacobians[block.group]
                if block.kernel:
                    rows = [self.symbols[symbol] for symbol in block.kernel.parameters]
                    by_case += curved @ point.chain[rows]
                loglik += posterior.log.sum()
                gradient += by_case.sum(axis=0)
                if with_outer:
                    outer += by_case.T @ by_case
                counterweight += taken @ point.jacobians[block.group]
        except np.linalg.LinAlgError:
            loglik = -np.inf
        if not np.isfinite(loglik + gradient.sum() + outer.sum()):
            loglik = -np.inf
        # A balanced dummy's cases all lie one sd from its mean, so their gradients by its variance
        # vanish. Normal theory gives that information instead.
        expected = np.where(self._of_dummies, 2 * counterweight**2 / self.dataset.n, 0.0)
        own = np.maximum(np.diag(outer), expected)
        return Value(x, float(loglik), gradient, outer, counterweight, own)

    def matrices(self, x: Array) -> list[Matrices]:
        return _Point(self, x).matrices

    def least_error_share(self, x: Array) -> float:
        """How precise the data are: the smallest share of a variable's variance that is its own."""
        shares = np.concatenate(
            [np.diag(own.sources) / np.diag(own.covariance) for own in self.matrices(x)]
        )
        return float(shares[shares > 0].min(initial=1.0))

    def scores(self, x: Array) -> tuple[Array, Array]:
        """The latents' posterior means and sds, by case; NaN for a case that is left out."""
        count = len(self.statement.spec.latents)
        means, sds = np.full((2, self.dataset.n, count), np.nan)
        for block, posterior in self._posteriors(_Point(self, x)):
            means[block.cases] = posterior.means[:, :count]
            sds[block.cases] = np.sqrt(posterior.variances()[:, :count].clip(0))
        return means, sds

    def quadrature_error(self) -> tuple[float, float, int]:
        """What finer rules add to the log-likelihood; its size over the cases that have not
        settled; and their number."""
        placed = [placement for placement in self.placements if placement is not None]
        return (
            float(sum(p.correction.sum() for p in placed)),
            float(sum(np.abs(p.correction[p.unsettled]).sum() for p in placed)),
            int(sum(p.unsettled.sum() for p in placed)),
        )
