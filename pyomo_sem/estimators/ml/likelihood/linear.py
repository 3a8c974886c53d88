"""The likelihood of a linear model, from the moments of its data, and the choice of likelihood."""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import Expr, substitute, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.matrices import EntryPositions, Matrices
from pyomo_sem.estimators.distribution.patterns import group_moments
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.ml.likelihood.evaluation import CaseTerms, Evaluation
from pyomo_sem.estimators.ml.likelihood.marginal import Likelihood
from pyomo_sem.estimators.ml.likelihood.mixture import MixtureLikelihood
from pyomo_sem.estimators.ml.likelihood.normal import NormalGroup
from pyomo_sem.language.spec import PARAM, param


class _Entries:
    """One group's entries as functions of the free parameters that they hold."""

    def __init__(
        self, positions: EntryPositions, defined: Mapping[Expr, Expr], place: Mapping[Expr, int]
    ) -> None:
        entries = tuple(
            substitute(e, defined) if e.args else defined.get(e, e) for e in positions.entries
        )
        own = symbols(*entries, kind=PARAM)
        names = tuple(symbol.name for symbol in own)
        self.free = np.array([place[symbol] for symbol in own], dtype=np.intp)
        self.block, self.values = np.ix_(self.free, self.free), quantities(entries, names)
        # The partial derivatives that are not constant: of which entry, and by which parameter.
        curved = [
            (row, own.index(symbol), partial)
            for row, entry in enumerate(entries)
            if entry.args
            for symbol, partial in gradient(entry, symbols(entry, kind=PARAM)).items()
            if symbols(partial, kind=PARAM)
        ]
        self._rows, self._by = [c[0] for c in curved], [c[1] for c in curved]
        self._partials = quantities(tuple(c[2] for c in curved), names)

    def curvature(self, x: Array, dataset: Dataset, weights: Array) -> Array:
        """The weighted sum of the entries' Hessians."""
        total = np.zeros((len(self.free),) * 2)
        if self._rows:
            second = self._partials(x[self.free], dataset)[1]
            np.add.at(total, self._by, weights[self._rows, None] * second)
        return total


class LinearLikelihood(Likelihood):
    """Only `by_case` and `scores` go through the cases.

    An evaluation's `outer` is the expected information, which the cases' gradients estimate. It
    is singular exactly along the directions that change no mean and no covariance.
    """

    def __init__(self, statement: Statement, dataset: Dataset) -> None:
        self.statement, self.dataset = statement, dataset
        self.positions = [EntryPositions(system) for system in statement.systems]
        self.definitions = quantities(statement.definitions, statement.free)
        self.blocks, self.quadratures = [], []
        defined = dict(
            zip(map(param, statement.spec.parameters), statement.definitions, strict=True)
        )
        place = {param(name): k for k, name in enumerate(statement.free)}
        self._entries = [_Entries(positions, defined, place) for positions in self.positions]
        self._moments = [group_moments(statement, dataset, k) for k in range(len(self.positions))]
        # The last point, with each group there and its entries' Jacobian.
        self._last: tuple[bytes, list[tuple[NormalGroup, Array]]] = (b"none", [])

    def _matrices(self, x: Array) -> Iterator[tuple[Matrices, Array]]:
        for positions, entries in zip(self.positions, self._entries, strict=True):
            values, jacobian = entries.values(x[entries.free], self.dataset)
            if not np.isfinite(values).all():
                raise np.linalg.LinAlgError("an entry is not a number")
            yield Matrices(positions, values), jacobian

    def _groups(self, x: Array) -> list[tuple[NormalGroup, Array]]:
        if self._last[0] != x.tobytes():
            pairs = zip(self._moments, self._matrices(x), strict=True)
            groups = [(NormalGroup(moments, own), jacobian) for moments, (own, jacobian) in pairs]
            self._last = x.tobytes(), groups
        return self._last[1]

    def adapt(self, x: Array, tolerance: float, nodes: int | None = None) -> None:
        """There is nothing to integrate."""

    @cached_property
    def _of_cases(self) -> Likelihood:
        return Likelihood(self.statement, self.dataset)

    def by_case(self, x: Array) -> Iterator[CaseTerms]:
        self.dataset.refuse_without_cases("A robust error or test")
        return self._of_cases.by_case(x)

    def __call__(self, x: Array, with_outer: bool = True) -> Evaluation:
        loglik, gradient, determinant_gradient = 0.0, np.zeros(len(x)), np.zeros(len(x))
        outer = np.zeros((len(x), len(x)))
        try:
            for entries, (group, jacobian) in zip(self._entries, self._groups(x), strict=True):
                loglik += group.loglik
                gradient[entries.free] += group.gradient @ jacobian
                determinant_gradient[entries.free] += group.determinant_gradient @ jacobian
                if with_outer:
                    outer[entries.block] += jacobian.T @ group.expected_information() @ jacobian
        except np.linalg.LinAlgError:
            loglik = -np.inf
        if not np.isfinite(loglik + gradient.sum() + outer.sum()):
            loglik = -np.inf
        return Evaluation(x, loglik, gradient, outer, determinant_gradient, outer.diagonal())

    def information(self, x: Array) -> Array:
        """NaN where the model has no density."""
        total = np.zeros((len(x), len(x)))
        try:
            for entries, (group, jacobian) in zip(self._entries, self._groups(x), strict=True):
                own = jacobian.T @ group.observed_information() @ jacobian
                total[entries.block] += own - entries.curvature(x, self.dataset, group.gradient)
        except np.linalg.LinAlgError:
            return total + np.nan
        return total

    def matrices(self, x: Array) -> list[Matrices]:
        if self._last[0] == x.tobytes():
            return [group.matrices for group, _ in self._last[1]]
        return [matrices for matrices, _ in self._matrices(x)]

    def scores(self, x: Array) -> tuple[Array, Array]:
        means, sds = np.full((2, self.dataset.n, len(self.statement.spec.latents)), np.nan)
        for number, (group, _) in enumerate(self._groups(x) if means.size else ()):
            cases = self.dataset.cases_in(number)
            for own, own_means, own_sds in group.scores():
                means[cases[own]], sds[cases[own]] = own_means, own_sds
        return means, sds


def likelihood_of(
    statement: Statement, dataset: Dataset, scores: Array | None = None, seed: int = 0
) -> Likelihood:
    """`scores`, by latent and case, are start values for the posterior modes."""
    if statement.is_linear:
        return LinearLikelihood(statement, dataset)
    return likelihood_by_case(statement, dataset, scores, seed)


def likelihood_by_case(
    statement: Statement, dataset: Dataset, scores: Array | None = None, seed: int = 0
) -> Likelihood:
    return (MixtureLikelihood if statement.mixtures else Likelihood)(
        statement, dataset, scores, seed
    )
