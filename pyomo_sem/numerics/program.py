"""`Program`: an optimisation problem whose expressions repeat over cases, and its `State`.

Each case has the same few *local* unknowns; the *shared* unknowns belong to all cases. *Settings*
are numbers that change between solves, such as weights. Symbols are named by position.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import Expr, sym, symbols
from pyomo_sem.algebra.tape import Array, Indices, Mask, compiled

LOCAL, SHARED, SETTING, DATA, MULTIPLIER = "local", "shared", "setting", "data", "multiplier"

# Sorted, distinct case numbers; None stands for all cases.
Cases = Indices | None
Selection = slice | Indices

# Cases evaluated at a time: enough to hide Python's overhead, few enough to stay in cache.
CHUNK = 8192


def local(position: int) -> Expr:
    return sym(LOCAL, position)


def shared(position: int) -> Expr:
    return sym(SHARED, position)


def setting(position: int) -> Expr:
    return sym(SETTING, position)


@lru_cache(maxsize=4096)
def unknowns(expr: Expr) -> tuple[Expr, ...]:
    """The locals of `expr` and then its shared unknowns, each by position."""
    found = [s for s in symbols(expr) if s.kind in (LOCAL, SHARED)]
    return tuple(sorted(found, key=lambda s: (s.kind == SHARED, s.name)))


@lru_cache(maxsize=4096)
def symbols_of(expr: Expr, kind: str) -> tuple[Expr, ...]:
    return tuple(symbols(expr, kind=kind))


def selection(cases: Cases) -> Selection:
    return slice(None) if cases is None else cases


@dataclass(frozen=True, eq=False)
class Term:
    """`expr` summed over `cases`, or counted `once` if it holds nothing that varies by case."""

    expr: Expr
    cases: Cases = None
    once: bool = False
    # What a solver's units go by in place of `expr`, if a few outliers may make up most of that.
    typical: Expr | None = None


@dataclass(frozen=True, eq=False)
class Row:
    """One constraint on a sum of terms."""

    name: str
    terms: tuple[Term, ...]
    lower: float
    upper: float

    @cached_property
    def is_linear(self) -> bool:
        return all(is_affine(term.expr, unknowns(term.expr)) for term in self.terms)


@dataclass(frozen=True, eq=False)
class CaseRow:
    """One constraint for each of `cases`."""

    name: str
    expr: Expr
    cases: Cases
    lower: float | Array
    upper: float | Array


@dataclass(frozen=True, eq=False)
class Program:
    n: int
    local_names: tuple[str, ...]
    shared_names: tuple[str, ...]
    data: Mapping[Hashable, Array]
    objective: tuple[Term, ...]
    rows: tuple[Row, ...] = ()
    case_rows: tuple[CaseRow, ...] = ()
    # If the objective is a deviance, −2 log L: the number of observed values behind it.
    observations: int = 0
    # After edits: where each row, and then each case of each case row, stands in the `Nlp`.
    row_places: Indices | None = None
    # What is derived from the program once and reused by every solve.
    cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cache": {}}

    @property
    def local_count(self) -> int:
        return len(self.local_names) * self.n

    @property
    def is_deviance(self) -> bool:
        """It then needs no scaling, and its parts in shared unknowns alone are hoisted."""
        return self.observations > 0

    def magnitude(self, objective: float) -> float:
        """What a tolerance is relative to. A deviance is a difference, and may be near 0."""
        return max(abs(objective), self.observations)

    @cached_property
    def linear_rows(self) -> Mask:
        """The rows that are linear in the shared unknowns, and hold no others."""
        return np.array(
            [row.is_linear and all(term.once for term in row.terms) for row in self.rows],
            dtype=bool,
        )

    def count(self, cases: Cases) -> int:
        return self.n if cases is None else len(cases)

    def numbers(self, cases: Cases) -> Indices:
        return np.arange(self.n) if cases is None else cases

    def split(self, x: Any) -> tuple[Any, Any]:
        """Views of a vector of all unknowns: the locals as (slot, case), and the shared."""
        return x[: self.local_count].reshape(-1, self.n), x[self.local_count :]

    def chunks(self) -> list[slice]:
        return [slice(start, min(start + CHUNK, self.n)) for start in range(0, self.n, CHUNK)]

    def pieces(self, cases: Cases) -> Iterator[tuple[Selection, int]]:
        """`cases` a chunk at a time, each with its size."""
        for start in range(0, self.count(cases), CHUNK):
            stop = min(start + CHUNK, self.count(cases))
            yield (slice(start, stop) if cases is None else cases[start:stop]), stop - start


class Duals(NamedTuple):
    """To start from, as a solver's `Solution` holds them."""

    multipliers: Array
    bound_duals: tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class State:
    """All that changes between solves. Unknowns are ordered as in `Program.split`."""

    x: Array
    lower: Array
    upper: Array
    settings: Array
    # Of a neighbouring problem, for a warm start by a solver that can use them.
    duals: Duals | None = None
    # Where bounds hold a solver's discrete choices: those positions, and their bounds before.
    choices: tuple[Indices, Array, Array] | None = None

    def released(self) -> State:
        """With the discrete choices open again."""
        if self.choices is None:
            return self
        lower, upper, places = self.lower.copy(), self.upper.copy(), self.choices[0]
        lower[places], upper[places] = self.choices[1:]
        return replace(self, lower=lower, upper=upper, choices=None)

    def at(self, x: Array) -> State:
        return replace(self, x=x)

    def clipped(self, x: Array) -> State:
        return self.at(np.clip(x, self.lower, self.upper))


def total(value: Any, count: int) -> Any:
    """The sum over `count` cases of a value that may be one scalar for all of them."""
    return np.add.reduce(value) if value.ndim else value * count


class Point:
    """Evaluates a program's expressions at one state."""

    def __init__(
        self,
        program: Program,
        state: State,
        multipliers: Array | None = None,
        more_data: Mapping[Hashable, Array] | None = None,
    ) -> None:
        self.program = program
        self.locals, self.shared = program.split(state.x)
        data = {**program.data, **(more_data or {})}
        self._by_case: dict[str, Any] = {LOCAL: self.locals, DATA: data}
        self._scalars: dict[str, Any] = {
            SHARED: self.shared,
            SETTING: state.settings,
            MULTIPLIER: multipliers,
        }

    def bind(self, inputs: Sequence[Expr], cases: Selection) -> list[Any]:
        scalars, by_case = self._scalars, self._by_case
        return [
            scalars[s.kind][s.name] if s.kind in scalars else by_case[s.kind][s.name][cases]
            for s in inputs
        ]

    def evaluate(self, exprs: Sequence[Expr], cases: Selection = slice(None)) -> list[Any]:
        tape = compiled(*exprs)
        return tape(self.bind(tape.inputs, cases))

    def scalar(self, expr: Expr) -> float:
        return float(self.evaluate([expr])[0])

    def by_case(self, expr: Expr, cases: Cases) -> Array:
        value = self.evaluate([expr], selection(cases))[0]
        return np.broadcast_to(value, self.program.count(cases))

    def totals(self, exprs: Sequence[Expr], term: Term) -> Array:
        """The sums of `exprs` over the cases of `term`."""
        if term.once:
            return np.array(self.evaluate(exprs), dtype=float)
        sums = np.zeros(len(exprs))
        for cases, count in self.program.pieces(term.cases):
            sums += [total(value, count) for value in self.evaluate(exprs, cases)]
        return sums

    def sum(self, terms: Sequence[Term]) -> float:
        return float(sum(self.totals([term.expr], term)[0] for term in terms))

    def row_values(self) -> Array:
        return np.array([self.sum(row.terms) for row in self.program.rows], dtype=float)


def case_mask(n: int, cases: Cases) -> Mask:
    mask = np.zeros(n, dtype=bool)
    mask[selection(cases)] = True
    return mask


def with_settings(state: State, values: Array, first: int = 0) -> State:
    settings = state.settings.copy()
    settings[first : first + len(values)] = values
    return replace(state, settings=settings)
