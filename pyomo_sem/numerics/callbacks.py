"""An `Nlp`'s values and exact sparse derivatives, each pattern evaluated for all its instances."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Indices, compiled
from pyomo_sem.numerics.kernels import first_derivatives, second_derivatives
from pyomo_sem.numerics.nlp import Index, Nlp, Pattern
from pyomo_sem.numerics.program import SETTING, total


class _Sparse:
    """A matrix in triplets, filled by patterns. Entries at the same indices are stored once."""

    def __init__(self) -> None:
        self._places: dict[Hashable, slice | int] = {}
        self._rows: list[Any] = [np.zeros(0, dtype=np.intp)]
        self._columns: list[Any] = [np.zeros(0, dtype=np.intp)]
        self._size = 0
        self.fills: list[tuple[Pattern, Any, list[slice | int]]] = []

    def declare(self, pattern: Pattern, entries: Sequence[tuple[Index, Index, Expr]]) -> None:
        if entries:
            places = [self._place(row, column) for row, column, _ in entries]
            self.fills.append((pattern, compiled(*(expr for *_, expr in entries)), places))

    def _place(self, row: Index, column: Index) -> slice | int:
        key = tuple(i if isinstance(i, int) else ("array", id(i)) for i in (row, column))
        if key not in self._places:
            rows, columns = np.broadcast_arrays(np.atleast_1d(row), np.atleast_1d(column))
            single = isinstance(row, int) and isinstance(column, int)
            self._places[key] = self._size if single else slice(self._size, self._size + len(rows))
            self._size += len(rows)
            self._rows.append(rows)
            self._columns.append(columns)
        return self._places[key]

    @cached_property
    def structure(self) -> tuple[Indices, Indices]:
        return np.concatenate(self._rows), np.concatenate(self._columns)

    def values(self, x: Array, settings: Array, weights: Iterator[Any] | None = None) -> Array:
        result = np.zeros(self._size)
        for pattern, tape, places in self.fills:
            weight = None if weights is None else next(weights)
            outputs = tape(_bind(pattern, tape.inputs, x, settings))
            for place, value in zip(places, outputs, strict=True):
                if weight is not None:
                    value = value * weight
                result[place] += total(value, pattern.count) if isinstance(place, int) else value
        return result


def _bind(pattern: Pattern, symbols: Sequence[Expr], x: Array, settings: Array) -> list[Any]:
    return [
        x[pattern.variables[s]]
        if s in pattern.variables
        else (settings[s.name] if s.kind == SETTING else pattern.constants[s])
        for s in symbols
    ]


class Callbacks:
    """What a nonlinear solver asks for. Repeated triplets add up, as in IPOPT and SciPy."""

    def __init__(self, nlp: Nlp, patterns: Sequence[Pattern] | None = None) -> None:
        """`patterns` are evaluated in place of the problem's own."""
        self.nlp, self._patterns = nlp, patterns or nlp.patterns
        self._objective, self._bodies = _Sparse(), _Sparse()
        self._gradient, self._jacobian = _Sparse(), _Sparse()
        for pattern in self._patterns:
            row = 0 if pattern.row is None else pattern.row
            first = first_derivatives(pattern.expr, tuple(pattern.variables))
            values = self._objective if pattern.row is None else self._bodies
            values.declare(pattern, [(row, 0, pattern.expr)])
            partials = self._gradient if pattern.row is None else self._jacobian
            partials.declare(pattern, [(row, pattern.variables[v], e) for v, e in first.items()])

    @cached_property
    def _hessian(self) -> _Sparse:
        hessian = _Sparse()
        for pattern in self._patterns:
            at = pattern.variables
            second = second_derivatives(pattern.expr, tuple(at))
            hessian.declare(pattern, [(at[a], at[b], entry) for (a, b), entry in second.items()])
        return hessian

    def objective(self, x: Array, settings: Array) -> float:
        return float(self._objective.values(x, settings).sum())

    def gradient(self, x: Array, settings: Array) -> Array:
        return _scatter(self._gradient.structure[1], self._gradient.values(x, settings), len(x))

    def constraints(self, x: Array, settings: Array) -> Array:
        rows = self._bodies.structure[0]
        return _scatter(rows, self._bodies.values(x, settings), len(self.nlp.lower))

    @property
    def jacobian_structure(self) -> tuple[Indices, Indices]:
        return self._jacobian.structure

    def jacobian(self, x: Array, settings: Array) -> Array:
        return self._jacobian.values(x, settings)

    @cached_property
    def _triangle(self) -> tuple[Indices, Indices]:
        first, second = self._hessian.structure
        return np.maximum(first, second), np.minimum(first, second)

    @cached_property
    def hessian_structure(self) -> tuple[Indices, Indices]:
        """The lower triangle."""
        return self._triangle

    def hessian(self, x: Array, settings: Array, multipliers: Array, factor: float) -> Array:
        """Of `factor` times the objective plus `multipliers` times the rows."""
        weights = (
            np.float64(factor) if pattern.row is None else multipliers[pattern.row]
            for pattern, *_ in self._hessian.fills
        )
        return self._hessian.values(x, settings, weights)


def _scatter(positions: Indices, values: Array, size: int) -> Array:
    return np.bincount(positions, values, size).astype(float, copy=False)
