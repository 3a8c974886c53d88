"""Finds the case-by-case structure in what a user added to a model.

With it the identification check, standard errors and `schur` take the edits into account.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sem.algebra.expr import Expr, num, substitute, summands, sym, symbols
from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.numerics.nlp import Pattern
from pyomo_sem.numerics.program import DATA, CaseRow, Program, Row, Term, local, shared

# The border is dense, so it must stay small, and so must the number of separate terms.
_LARGEST_BORDER = 1500
_MOST_TERMS = 2000
_OBJECTIVE, _OWN_CASE = -1, -2


class _NoStructureError(Exception):
    pass


def lift(
    base: Program,
    patterns: Sequence[Pattern],
    row_names: Sequence[str],
    lower: Array,
    upper: Array,
    first_row: int,
) -> Program | None:
    """`base` with `patterns` added, or None if they tie cases to each other in too many ways.

    The patterns' rows are numbered from `first_row`, and have these names and bounds.
    """
    data = dict(base.data)
    objective, case_rows = list(base.objective), list(base.case_rows)
    row_terms: dict[int, list[Term]] = {}
    case_places = []
    instances = np.zeros(len(row_names), dtype=int)
    for pattern in patterns:
        if pattern.row is not None:
            np.add.at(instances, np.broadcast_to(pattern.row, pattern.count) - first_row, 1)
    components = np.unique([name.partition("[")[0] for name in row_names], return_inverse=True)[1]
    # Below 0 for a row that may be one case's own: then the number of its component.
    homes = np.where(instances == 1, _OWN_CASE - components, 0)
    try:
        pieces = (p for pattern in patterns for p in _pieces(base, pattern, homes, first_row, data))
        for count, (term, target, rows) in enumerate(pieces):
            if count > _MOST_TERMS:
                return None
            if target == _OBJECTIVE:
                objective.append(term)
            elif target <= _OWN_CASE:
                name = row_names[rows[0]]
                name = name.partition("[")[0] if len(rows) > 1 else name
                case_rows.append(CaseRow(name, term.expr, term.cases, lower[rows], upper[rows]))
                case_places.append(first_row + rows)
            else:
                row_terms.setdefault(target, []).append(term)
    except _NoStructureError:
        return None
    added = (Row(row_names[k], (*ts,), lower[k], upper[k]) for k, ts in sorted(row_terms.items()))
    all_rows = (*base.rows, *added)
    if len(base.shared_names) + len(all_rows) > _LARGEST_BORDER:
        return None
    places = np.insert(
        np.arange(first_row), len(base.rows), [first_row + k for k in sorted(row_terms)]
    )
    return replace(
        base,
        data=data,
        objective=(*objective,),
        rows=all_rows,
        case_rows=(*case_rows,),
        row_places=np.concatenate([places, *case_places]),
    )


def _pieces(
    base: Program,
    pattern: Pattern,
    homes: Indices,
    first_row: int,
    data: dict[Any, Array],
    is_whole: bool = True,
) -> Iterator[tuple[Term, int, Indices]]:
    """Terms, each with its target (a row, the objective, or each case's own row) and its rows."""
    slots = [s for s in symbols(pattern.expr) if s in pattern.variables]
    positions = np.array(
        [np.broadcast_to(pattern.variables[s], pattern.count) for s in slots], dtype=np.intp
    ).reshape(len(slots), pattern.count)
    is_local = positions < base.local_count
    case = np.where(is_local, positions % base.n, -1).max(axis=0, initial=-1)
    if (is_local & (positions % base.n != case)).any():
        terms = summands(pattern.expr)
        if len(terms) == 1:
            raise _NoStructureError
        for expr in terms:
            yield from _pieces(base, replace(pattern, expr=expr), homes, first_row, data, False)
        return

    # An equation without latents has no unknown that tells its case.
    case = np.where(case < 0, pattern.cases, case)
    if pattern.row is None:
        rows = target = np.full(pattern.count, _OBJECTIVE)
    else:
        rows = np.broadcast_to(pattern.row, pattern.count) - first_row
        target = np.where(is_whole & (homes[rows] < 0) & (case >= 0), homes[rows], rows)
    # A local by its slot, a shared unknown by -1 - its position.
    codes = np.where(is_local, positions // base.n, base.local_count - 1 - positions)
    kinds, kind_of = np.unique(np.vstack([target, codes]), axis=1, return_inverse=True)
    for number, (aim, *unknown_codes) in enumerate(kinds.T.tolist()):
        unknowns = [local(code) if code >= 0 else shared(-1 - code) for code in unknown_codes]
        expr = substitute(pattern.expr, dict(zip(slots, unknowns, strict=True)))
        remaining = np.flatnonzero(kind_of.ravel() == number)
        while len(remaining):
            cases, first = np.unique(case[remaining], return_index=True)
            chosen, remaining = remaining[first], np.delete(remaining, first)
            filled = substitute(expr, _constants(pattern, expr, chosen, cases, base.n, data))
            once = bool(cases[0] < 0)
            own_cases = None if once or len(cases) == base.n else cases
            yield Term(filled, own_cases, once), aim, rows[chosen]


def _constants(
    pattern: Pattern, expr: Expr, chosen: Indices, cases: Indices, n: int, data: dict[Any, Array]
) -> dict[Expr, Expr]:
    replacements = {}
    for symbol in symbols(expr, kind="constant"):
        values = pattern.constants[symbol][chosen]
        if (values == values[0]).all():
            replacements[symbol] = num(values[0])
        else:
            name = ("constant", len(data))
            data[name] = np.zeros(n)
            data[name][cases] = values
            replacements[symbol] = sym(DATA, name)
    return replacements
