"""A program's Lagrangian, compiled for elimination of each case's block.

The *border* holds what belongs to all cases: the shared unknowns, then the rows' multipliers,
then the settings if asked for. As the Lagrangian is linear in the multipliers, its Hessian over
locals and border is the whole KKT matrix, and its gradient holds the rows' values.

A case row's multipliers enter as data. An active one is held by a large quadratic penalty along
its gradient, which keeps the blocks small and does not mind redundant constraints.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from pyomo_sem.algebra.expr import Expr, add, substitute, sym, symbols
from pyomo_sem.algebra.tape import Tape, compiled
from pyomo_sem.numerics import kernels
from pyomo_sem.numerics.hoisting import hoisted_program
from pyomo_sem.numerics.program import DATA, LOCAL, MULTIPLIER, SETTING, SHARED, Cases, Program


def case_multiplier(case_row: int) -> Expr:
    return sym(DATA, ("multiplier", case_row))


def case_pull(case_row: int) -> Expr:
    """The multiplier in the gradient, where that also holds the penalty on a violation."""
    return sym(DATA, ("pull", case_row))


def case_penalty(case_row: int) -> Expr:
    return sym(DATA, ("penalty", case_row))


@dataclass(frozen=True, eq=False)
class PartTape:
    """A tape, and where its outputs go. They come in the order of these fields."""

    tape: Tape
    local_gradient: list[int]
    border_gradient: list[int]
    block: list[tuple[int, int]]
    coupling: list[tuple[int, int]]  # (slot, border position)
    corner: list[tuple[int, int]]
    # The coupling's outputs alone.
    coupling_tape: Tape


@dataclass(frozen=True, eq=False)
class Part:
    """All of the Lagrangian that runs over one set of cases."""

    cases: Cases
    once: bool
    objective: list[Expr] = field(default_factory=list)
    rows: list[tuple[int, Expr]] = field(default_factory=list)
    case_rows: list[tuple[int, Expr]] = field(default_factory=list)


def lagrangian_parts(program: Program) -> list[Part]:
    parts: dict[Hashable, Part] = {}

    def part(cases: Cases, once: bool) -> Part:
        return parts.setdefault((id(cases), once), Part(cases, once))

    for term in program.objective:
        part(term.cases, term.once).objective.append(term.expr)
    for number, row in enumerate(program.rows):
        for term in row.terms:
            part(term.cases, term.once).rows.append((number, term.expr))
    for number, case_row in enumerate(program.case_rows):
        part(case_row.cases, False).case_rows.append((number, case_row.expr))
    return list(parts.values())


@lru_cache(maxsize=512)
def _part_tape(
    objective: Expr,
    rows: tuple[tuple[int, Expr], ...],
    case_rows: tuple[tuple[int, Expr], ...],
    exact: bool,
    curved: bool,
    pulled: bool,
    is_deviance: bool,
    offsets: tuple[tuple[str, int], ...],
) -> PartTape:
    offset = dict(offsets)
    constraints = (
        *(sym(MULTIPLIER, number) * expr for number, expr in rows),
        *(case_multiplier(number) * expr for number, expr in case_rows),
    )
    lagrangian = add(objective, *constraints)

    def place(symbol: Expr) -> int:
        return int(offset[symbol.kind] + symbol.name)

    present = [s for s in symbols(lagrangian) if s.kind in offset]
    variables = tuple(sorted(present, key=lambda s: (s.kind != LOCAL, place(s))))
    if exact:
        matrices = [kernels.second_derivatives(lagrangian, variables)]
    else:
        # The log-determinants of a deviance are not convex, and cost as much as the exact Hessian.
        matrices = [
            (kernels.convex_part if is_deviance else kernels.gauss_newton)(objective, variables)
        ]
        if curved:
            matrices.append(kernels.second_derivatives(add(*constraints), variables))
        for number, expr in () if curved else rows:
            jacobian = kernels.first_derivatives(expr, variables).items()
            matrices.append({(v, sym(MULTIPLIER, number)): partial for v, partial in jacobian})
    penalties = [(case_penalty(number), expr) for number, expr in case_rows]
    hessian = kernels.merge([*matrices, kernels.outer_products(penalties, variables)])

    if pulled:
        pulls = {case_multiplier(number): case_pull(number) for number, _ in case_rows}
        lagrangian = substitute(lagrangian, pulls)
    first = kernels.first_derivatives(lagrangian, variables)
    gradients = [[v for v in first if (v.kind == LOCAL) == is_local] for is_local in (True, False)]
    pairs: list[list[kernels.Pair]] = [
        [pair for pair in hessian if sum(v.kind == LOCAL for v in pair) == locals_]
        for locals_ in (2, 1, 0)
    ]
    outputs = [first[v] for group in gradients for v in group]
    outputs += [hessian[pair] for group in pairs for pair in group]
    local_gradient, border_gradient = ([place(v) for v in group] for group in gradients)
    block, coupling, corner = ([(place(a), place(b)) for a, b in group] for group in pairs)
    tapes = compiled(*outputs), compiled(*(hessian[pair] for pair in pairs[1]))
    return PartTape(tapes[0], local_gradient, border_gradient, block, coupling, corner, tapes[1])


class Lagrangian:
    """The tapes of all parts, and the sparsity of the coupling between locals and border.

    A deviance's hoisted parts stand in the border after the shared unknowns.
    """

    def __init__(
        self, program: Program, exact: bool, setting_count: int, curved: bool, pulled: bool
    ) -> None:
        self.exact, self.hoisting = exact, None
        if program.is_deviance:
            program, self.hoisting = hoisted_program(program)
        shared_count, row_count = len(program.shared_names), len(program.rows)
        self.border = shared_count + row_count + setting_count
        offsets = {LOCAL: 0, SHARED: 0, MULTIPLIER: shared_count}
        if setting_count:
            offsets[SETTING] = shared_count + row_count
        self.parts = lagrangian_parts(program)
        self.tapes = [
            _part_tape(
                add(*p.objective),
                (*p.rows,),
                (*p.case_rows,),
                exact,
                curved,
                pulled and bool(p.case_rows),
                program.is_deviance,
                (*offsets.items(),),
            )
            for p in self.parts
        ]
        entries = sorted({entry for tape in self.tapes for entry in tape.coupling})
        number = {entry: position for position, entry in enumerate(entries)}
        self.coupling_rows = [[number[entry] for entry in k.coupling] for k in self.tapes]
        self.coupled_border = np.array([border for _, border in entries], dtype=np.intp)
        edges = np.searchsorted([slot for slot, _ in entries], range(len(program.local_names) + 1))
        self.slot_entries = [slice(*edges[q : q + 2]) for q in range(len(edges) - 1)]


def compile_lagrangian(
    program: Program,
    exact: bool,
    setting_count: int = 0,
    curved: bool = False,
    pulled: bool = False,
) -> Lagrangian:
    """`exact` False gives the Gauss-Newton Hessian, with the constraints' curvature if `curved`.

    If `pulled`, the gradient takes `case_pull` for the case rows' multipliers.
    """
    key = ("lagrangian", exact, setting_count, curved, pulled)
    if key not in program.cache:
        program.cache[key] = Lagrangian(program, exact, setting_count, curved, pulled)
    return program.cache[key]
