"""A kernel that integrates all its unknowns numerically, and so can take responses."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np

from pyomo_sem.algebra.derivatives import gradient, is_affine
from pyomo_sem.algebra.expr import Expr, sym, symbols
from pyomo_sem.algebra.functions import kink_arguments
from pyomo_sem.algebra.tape import Array, Indices, Tape
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.rules import Rule, Values, run
from pyomo_sem.estimators.distribution.system import Response
from pyomo_sem.estimators.ml.integration.kernel import (
    Expansion,
    Integrals,
    Kernel,
    Quadratic,
    usable_counts,
)
from pyomo_sem.estimators.ml.integration.quasi_random import QuasiRandomRule
from pyomo_sem.language.spec import PARAM

_MOST_PRODUCT_DIMENSIONS = 3
# Where a step in the count multiplies the nodes, the steps are smaller.
_CLOSE_COUNTS = (2, 3, 4, 5, 7, 9, 12, 16, 21, 27, 34, 45, 60, 90, 135, 200)
_RANDOM_COUNTS = (2, 3, 5, 7, 10, 14, 20, 28, 40, 56)
# By the number of dimensions. A product rule's errors add up over the cases; random ones cancel.
_SLACK_OF_PRODUCTS, _SLACK_OF_RANDOM_NODES = (1, 0.1, 3, 5), 60
# With steep items two rougher product rules agree while both are far off, and mislead the ascent.
_ROUGHEST_PRODUCT = 1.5e-3


class Slope(NamedTuple):
    """How an input moves one of a term's own variables, by case and node."""

    variable: int
    # Its place among the kernel's inputs, for all cases or by case. Past the end if it is fixed.
    input: Any
    size: Any


class _Differentiated:
    """Expressions with their derivatives by the parameters."""

    def __init__(self, exprs: Sequence[Expr], place: Mapping[Expr, int]) -> None:
        self._place, self._count = place, len(exprs)
        self._first = [
            (k, parameter, partial)
            for k, expr in enumerate(exprs)
            for parameter, partial in gradient(expr, symbols(expr, kind=PARAM)).items()
        ]
        self._tape = Tape([partial for *_, partial in self._first])

    def slopes(self, values: Values) -> list[Slope]:
        pairs = zip(self._first, run(self._tape, values), strict=True)
        return [Slope(k, self._place[parameter], size) for (k, parameter, _), size in pairs]

    @cached_property
    def _second(self) -> tuple[list[tuple[int, int, int]], Tape]:
        found = {
            (k, self._place[one], self._place[other]): second
            for k, one, partial in self._first
            for other, second in gradient(partial, symbols(partial, kind=PARAM)).items()
        }
        return [*found], Tape([*found.values()])

    def second_derivatives(self, values: Values) -> Iterator[tuple[tuple[int, int, int], Any]]:
        """Each with the number of its expression, and the places of the two inputs."""
        return zip(self._second[0], run(self._second[1], values), strict=True)


class ResponseTerm:
    """One response's share of the log-density. Its own variables are its linear predictor and
    then its family's arguments."""

    def __init__(
        self, response: Response, unknown: Sequence[Expr], place: Mapping[Expr, int]
    ) -> None:
        self.family, predictor, inputs = response
        self.key = sym("encoded", self.family.outcome.column)
        self.predictor = _Differentiated([predictor], place)
        self.is_linear = is_affine(predictor, unknown)
        partials = gradient(predictor, unknown)
        self.moved_by = [unknown.index(s) for s in partials]
        self._value, self._inputs = Tape([predictor]), Tape(inputs)
        self.by_unknowns = Tape([*partials.values()])
        self._places = np.array([place.get(entry, len(place)) for entry in inputs])
        self._has_free_variance = inputs[0] in place

    def at(self, values: Values) -> tuple[Array, list[Array], list[Indices]]:
        """The encoded column and the own variables, by case and node; and for the arguments that
        may be free, their places by case. Raises LinAlgError for impossible parameters."""
        y, inputs = values[self.key], np.array(run(self._inputs, values))
        if not self.family.allows(inputs):
            raise np.linalg.LinAlgError("thresholds out of order, or no variance")
        positions = self.family.positions(y[:, 0])
        variables = [*run(self._value, values), *(inputs[own, None] for own in positions)]
        if not self._has_free_variance:
            variables[-1], positions = inputs[0], positions[:-1]
        return y, variables, [self._places[own] for own in positions]


class ResponseAtNodes:
    def __init__(self, term: ResponseTerm, values: Values) -> None:
        self.term, self._values = term, values
        self.y, self.variables, self._places = term.at(values)
        self._terms = term.family.terms(self.y, *self.variables)
        self.log = next(self._terms)

    @cached_property
    def first(self) -> list[Array]:
        """The derivatives by those of the own variables that may move."""
        return list(islice(self._terms, 1 + len(self._places)))

    @cached_property
    def slopes(self) -> list[Slope]:
        arguments = (Slope(k, place, None) for k, place in enumerate(self._places, start=1))
        return [*self.term.predictor.slopes(self._values), *arguments]


class Nodes:
    """The log-density at some cases' nodes. Arrays are by case and node, with features between."""

    def __init__(
        self,
        kernel: "NumericalKernel",
        quadratic: Quadratic,
        centre: Array,
        root: Array,
        count: int,
    ) -> None:
        points, weights = kernel.rule.nodes(count, centre, root, quadratic.values)
        self.kernel, self.values = kernel, _by_case_and_node(quadratic.values)
        self.values.update((s, np.ascontiguousarray(own.T)) for s, own in points.items())
        self.delta = np.empty((len(centre), kernel.size, len(weights)))
        for k, feature in enumerate(kernel.features_at(self.values)):
            self.delta[:, k] = feature - quadratic.origin[:, k, None]
        at_origin = quadratic.gradient[:, :, None]
        # The gradient of the quadratic.
        self.pull = at_origin - quadratic.precision @ self.delta
        self.responses = [ResponseAtNodes(term, self.values) for term in kernel.terms]
        log = weights.T + np.einsum("ikm,ikm->im", self.delta, at_origin + self.pull) / 2
        for response in self.responses:
            log += response.log
        # Where a curve is not defined, as log(X) is not for X < 0, there is no density.
        self._undefined = None if np.isfinite(log.sum()) else ~np.isfinite(log)
        if self._undefined is not None:
            log[self._undefined] = -np.inf
            self.delta = np.where(self._undefined[:, None], 0.0, self.delta)
        self.log = log

    def defined(self, values: Any) -> Array:
        """With 0 where there is no density."""
        if self._undefined is not None:
            return np.where(self._undefined, 0.0, values)
        return (
            values
            if np.shape(values) == self.log.shape
            else np.broadcast_to(values, self.log.shape)
        )

    @cached_property
    def curve_slopes(self) -> list[Slope]:
        """Their variables are the features."""
        first = len(self.kernel.unknown)
        slopes = self.kernel.of_curves.slopes(self.values)
        return [slope._replace(variable=first + slope.variable) for slope in slopes]

    def scores(self) -> Iterator[tuple[Any, Array]]:
        """Parts of the log-density's derivatives, each with the place of its input."""
        for variable, place, size in self.curve_slopes:
            yield place, self.defined(self.pull[:, variable] * size)
        for response in self.responses:
            for variable, place, size in response.slopes:
                first = response.first[variable]
                yield place, self.defined(first if size is None else first * size)


def _by_case_and_node(values: Values) -> dict[Expr, Any]:
    return {s: value[:, None] if value.ndim == 1 else value for s, value in values.items()}


class NumericalKernel(Kernel):
    def __init__(
        self, curves: tuple[Expr, ...], unknown: tuple[Expr, ...], responses: tuple[Response, ...]
    ) -> None:
        self.integrands = (*curves, *(response.predictor for response in responses))
        exact = Rule(unknown, self.integrands)
        self.is_random = len(unknown) > _MOST_PRODUCT_DIMENSIONS or len(usable_counts(exact)) < 4
        super().__init__(curves, unknown, QuasiRandomRule(unknown) if self.is_random else exact)
        if self.is_random:
            self._counts, self.slack = _RANDOM_COUNTS, _SLACK_OF_RANDOM_NODES
        else:
            self.slack = _SLACK_OF_PRODUCTS[len(unknown)]
            self._counts = _CLOSE_COUNTS if len(unknown) > 1 else self._counts
        of_families = (e for response in responses for e in response.inputs if e.op != "num")
        self.inputs = (*dict.fromkeys([*symbols(*self.integrands, kind=PARAM), *of_families]),)
        place = {entry: k for k, entry in enumerate(self.inputs)}
        self.of_curves, self.has_responses = _Differentiated(curves, place), bool(responses)
        self.terms = [ResponseTerm(response, unknown, place) for response in responses]
        # At a kink's own place the second derivative is a spike, which only differences can see.
        self.suits_louis = self.is_random or not symbols(
            *kink_arguments(*self.integrands), kind=PARAM
        )
        self.is_log_concave = not curves and all(term.is_linear for term in self.terms)

    def tolerance(self, usual: float) -> float:
        return min(usual * self.slack, np.inf if self.is_random else _ROUGHEST_PRODUCT)

    def encoded_outcomes(self, dataset: Dataset, cases: Indices) -> dict[Expr, Array]:
        columns = (dataset.columns[term.family.outcome.column][cases] for term in self.terms)
        return {t.key: t.family.encoded(own) for t, own in zip(self.terms, columns, strict=True)}

    def features_at(self, values: Values) -> list[Any]:
        return run(self._features, values)

    def of_responses(
        self, points: Array, values: Values, order: int = 2, only_linear: bool = False
    ) -> Expansion | None:
        if not self.terms:
            return None
        n, size = points.shape
        at = _by_case_and_node({**values, **dict(zip(self.unknown, points.T, strict=True))})
        log, slope, curvature = np.zeros(n), np.zeros((size, n)), np.zeros((size, size, n))
        for term in (term for term in self.terms if term.is_linear or not only_linear):
            y, variables, _ = term.at(at)
            terms = term.family.terms(y, *variables)
            log += next(terms)[:, 0]
            if not order:
                continue
            first, paths = next(terms), run(term.by_unknowns, at)
            if not term.is_linear:
                paths = [np.nan_to_num(path, posinf=0.0, neginf=0.0) for path in paths]
            moved = list(zip(term.moved_by, paths, strict=True))
            for j, path in moved:
                slope[j] += (first * path)[:, 0]
            if order > 1:
                second = term.family.second_derivatives(y, variables, [first], 0)[0]
                for (j, path), (k, other) in product(moved, repeat=2):
                    curvature[j, k] -= (np.minimum(second, 0.0) * (path * other))[:, 0]
        return Expansion(log, slope.T, curvature.transpose(2, 0, 1))

    def _integrals(
        self, quadratic: Quadratic, centre: Array, root: Array, count: int, partials: bool
    ) -> Integrals:
        nodes = Nodes(self, quadratic, centre, root, count)
        maximum = nodes.log.max(axis=1, keepdims=True)
        # The floor keeps clear of subnormal numbers, which are slow.
        weights = np.exp(np.maximum(nodes.log - maximum, -200.0))
        total = weights.sum(axis=1, keepdims=True)
        weights /= total
        weighted = nodes.delta * weights[:, None]
        mean, second = weighted.sum(axis=2), weighted @ nodes.delta.transpose(0, 2, 1)
        table, cases = np.zeros((len(centre), len(self.inputs) + 1)), np.arange(len(centre))
        for place, score in nodes.scores() if partials else ():
            table[cases, place] += np.einsum("im,im->i", weights, score)
        log = (maximum + np.log(total))[:, 0]
        return Integrals(log, mean, second - mean[:, :, None] * mean[:, None], table[:, :-1])
