"""The small core of a case's likelihood that has no closed form.

Let s be the unknown variables that the curves or the responses name, and h(s) = (s, curves(s)).
Once all other unknowns are integrated out, the log-density of the normal variables is quadratic
in h. A kernel integrates over s.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Indices, Tape
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.rules import CHUNK, Values, run

_MOST_NODES = 40_000
_NODE_COUNTS = (3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200, 300, 450, 700, 1000, 1500)


class NodeRule(Protocol):
    dimensions: tuple[Expr, ...]

    def size(self, count: int) -> int: ...

    def nodes(
        self, count: int, centre: Array, root: Array, values: Values
    ) -> tuple[dict[Expr, Array], Array]: ...


@dataclass(frozen=True, eq=False)
class Quadratic:
    """For each case, gradient·δ − δ·precision·δ/2 in δ = h − origin. Cases come first."""

    gradient: Array
    # One for each case, or one for all.
    precision: Array
    origin: Array
    # The parameters, and the columns that the curves name.
    values: Mapping[Expr, Any]

    def take(self, cases: Indices) -> Quadratic:
        return Quadratic(
            self.gradient[cases],
            self.precision if len(self.precision) == 1 else self.precision[cases],
            self.origin[cases],
            {s: value[cases] if value.ndim else value for s, value in self.values.items()},
        )

    def gradient_at(self, delta: Array) -> Array:
        return self.gradient - times(self.precision, delta)

    def moved(self, origin: Array) -> Quadratic:
        return replace(self, gradient=self.gradient_at(origin - self.origin), origin=origin)


def times(matrices: Array, vectors: Array) -> Array:
    """Each case's matrix, or the one matrix of all, times each case's vector."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("ijk,ik->ij", matrices, vectors)


@dataclass(frozen=True, eq=False)
class Integrals:
    """By case: the log of the integral, the posterior moments of δ, and the log's partials."""

    log: Array
    mean: Array
    covariance: Array
    partials: Array


class Expansion(NamedTuple):
    """By case: a log-density, its gradient by the unknowns, and its Gauss-Newton curvature."""

    log: Array
    gradient: Array
    curvature: Array


def usable_counts(rule: NodeRule, counts: tuple[int, ...] = _NODE_COUNTS) -> list[int]:
    return [count for count in counts if rule.size(count) <= _MOST_NODES]


class Kernel(ABC):
    # The expressions in parameters that it has partials by.
    inputs: tuple[Expr, ...]
    # Whether it has responses, whose densities add to the quadratic.
    has_responses = False
    # Whether each case's posterior is sure to have a single mode.
    is_log_concave = False
    is_random = False
    # A case's tolerance is this many times the usual one.
    slack = 1.0
    _counts: tuple[int, ...] = _NODE_COUNTS

    def __init__(self, curves: tuple[Expr, ...], unknown: tuple[Expr, ...], rule: NodeRule) -> None:
        self.unknown, self.curves, self.rule = unknown, curves, rule
        features = [*unknown, *curves]
        self.size = len(features)
        self._features = Tape(features)
        self._jacobian = Tape([derivative(h, s) for h in features for s in unknown])

    @property
    def is_coarse(self) -> bool:
        """Whether nodes cost so much that it settles for an error small beside a standard error."""
        return self.slack > 1

    def tolerance(self, usual: float) -> float:
        return usual * self.slack

    def node_counts(self, nodes: int | None) -> list[int]:
        """The numbers of nodes in each dimension to try, from coarse to fine."""
        rule = self.rule
        if nodes is not None:
            if rule.size(nodes) > _MOST_NODES or nodes > _NODE_COUNTS[-1]:
                raise ModelError(
                    f"The ml option nodes={nodes} makes {rule.size(nodes):,} nodes a case, which "
                    "is too many. Lower it, or leave it out so that each case gets what it needs."
                )
            return [nodes, nodes + (nodes + 1) // 2]
        node_counts = usable_counts(rule, self._counts)
        return node_counts[1:] if len(node_counts) > 2 else node_counts

    def _at(self, tape: Tape, points: Array, values: Mapping[Expr, Any]) -> Array:
        outputs = run(tape, {**values, **dict(zip(self.unknown, points.T, strict=True))})
        table = np.empty((len(points), len(outputs)))
        for k, output in enumerate(outputs):
            table[:, k] = output
        return table

    def features(self, points: Array, values: Mapping[Expr, Any]) -> Array:
        return self._at(self._features, points, values)

    def jacobian(self, points: Array, values: Mapping[Expr, Any]) -> Array:
        table = self._at(self._jacobian, points, values)
        table[~np.isfinite(table)] = 0.0
        return table.reshape(len(points), self.size, len(self.unknown))

    def of_responses(
        self, points: Array, values: Values, order: int = 2, only_linear: bool = False
    ) -> Expansion | None:
        """What they add to the log-density at one point for each case, up to that `order`."""
        return None

    def chunks(self, counts: Indices) -> Iterator[tuple[Indices, int]]:
        """Cases to take at once, and their number of nodes."""
        for count in np.unique(counts).tolist():
            alike = np.flatnonzero(counts == count)
            step = max(CHUNK // self.rule.size(count), 1)
            for first in range(0, len(alike), step):
                yield alike[first : first + step], count

    def integrate(
        self,
        quadratic: Quadratic,
        centre: Array,
        root: Array,
        counts: Indices,
        partials: bool = True,
    ) -> Integrals:
        """Each case in its own frame, and with its own number of nodes."""
        n, size = len(centre), self.size
        shapes = (n,), (n, size), (n, size, size), (n, len(self.inputs))
        log, mean, covariance, by_inputs = map(np.empty, shapes)
        for cases, count in self.chunks(counts):
            own = self._integrals(
                quadratic.take(cases), centre[cases], root[cases], count, partials
            )
            log[cases], mean[cases], covariance[cases] = own.log, own.mean, own.covariance
            by_inputs[cases] = own.partials
        return Integrals(log, mean, covariance, by_inputs)

    @abstractmethod
    def _integrals(
        self, quadratic: Quadratic, centre: Array, root: Array, count: int, partials: bool
    ) -> Integrals:
        """Without `partials`, those may be left at 0."""
