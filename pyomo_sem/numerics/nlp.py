"""`Nlp`: any smooth problem as a list of patterns, each with the indices of its instances."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.numerics.program import DATA, SHARED, Cases, Program, selection, unknowns

# One position for all instances of a pattern, or one for each.
Index = int | Indices


@dataclass(frozen=True, eq=False)
class Pattern:
    """`count` instances of `expr`. Within an instance, no two symbols are the same unknown."""

    expr: Expr
    count: int
    variables: Mapping[Expr, Index]
    constants: Mapping[Expr, Any]
    # The constraint that each instance is added to; None for the objective.
    row: Index | None
    # Whether the instances are one constraint for many cases, and so share their units.
    is_family: bool = False
    # For a term of a deviance, the positions of the program's shared unknowns.
    hoisted_over: slice | None = None
    # The case whose data each instance holds, where that is known, and else -1.
    cases: Index = -1


@dataclass(frozen=True, eq=False)
class Nlp:
    """Minimise the objective's patterns, with each row's sum between `lower` and `upper`."""

    patterns: tuple[Pattern, ...]
    lower: Array
    upper: Array


def program_nlp(program: Program) -> Nlp:
    """The program's rows come first, then its case rows one after another."""
    # One index array for each slot and set of cases: the Hessian's entries merge by identity.
    indices: dict[tuple[int, int], Indices] = {}

    def index(symbol: Expr, cases: Cases) -> Index:
        if symbol.kind == SHARED:
            return int(program.local_count + symbol.name)
        key = (symbol.name, id(cases))
        if key not in indices:
            indices[key] = symbol.name * program.n + program.numbers(cases)
        return indices[key]

    shared = slice(program.local_count, program.local_count + len(program.shared_names))

    def pattern(expr: Expr, cases: Cases, once: bool, row: Index | None) -> Pattern:
        return Pattern(
            expr,
            1 if once else program.count(cases),
            {s: index(s, cases) for s in unknowns(expr)},
            {s: program.data[s.name][selection(cases)] for s in symbols(expr, kind=DATA)},
            row,
            is_family=isinstance(row, np.ndarray),
            hoisted_over=shared if program.is_deviance and row is None else None,
        )

    patterns = [pattern(term.expr, term.cases, term.once, None) for term in program.objective]
    for number, row in enumerate(program.rows):
        patterns += [pattern(term.expr, term.cases, term.once, number) for term in row.terms]
    lower = [np.array([row.lower for row in program.rows], dtype=float)]
    upper = [np.array([row.upper for row in program.rows], dtype=float)]
    for case_row in program.case_rows:
        count = program.count(case_row.cases)
        numbers = sum(map(len, lower)) + np.arange(count)
        patterns.append(pattern(case_row.expr, case_row.cases, False, numbers))
        lower.append(np.broadcast_to(case_row.lower, count))
        upper.append(np.broadcast_to(case_row.upper, count))
    return Nlp(tuple(patterns), np.concatenate(lower), np.concatenate(upper))
