"""Whether a program's constraints hold in the user's units, and the nearest point where they do."""

from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.expr import Expr, add, apply, summands
from pyomo_sem.numerics.arrowhead import Arrowhead, Tolerances
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.lagrangian import case_multiplier, case_penalty, compile_lagrangian
from pyomo_sem.numerics.optimality import MET, gaps, relative_violations
from pyomo_sem.numerics.optimum import ACTIVE, FLAT, Optimum
from pyomo_sem.numerics.program import Point, Program, State, selection, unknowns
from pyomo_sem.numerics.reduced import ReducedSystem


def _size(expr: Expr) -> Expr:
    """What the rounding error of `expr` is in proportion to: its terms' and its unknowns'."""
    through = (u * slope for u, slope in first_derivatives(expr, unknowns(expr)).items())
    return add(*(apply("abs", part) for part in (*summands(expr), *through)))


@np.errstate(all="ignore")
def largest_violation(program: Program, state: State) -> float:
    """As a multiple of what is allowed, and 0 if every constraint holds to MET."""
    point, found = Point(program, state), [0.0]
    for row, value in zip(program.rows, point.row_values(), strict=True):
        if not abs(gap := gaps(value, row.lower, row.upper)) <= MET:
            size = point.sum([replace(term, expr=_size(term.expr)) for term in row.terms])
            found.append(relative_violations(gap, np.array(size)).max())
    for family in program.case_rows:
        gap = gaps(point.by_case(family.expr, family.cases), family.lower, family.upper)
        if not (np.abs(gap) <= MET).all():
            sizes = point.by_case(_size(family.expr), family.cases)
            found.append(relative_violations(gap, sizes).max())
    return float(max(found))


@np.errstate(all="ignore")
def projected(optimum: Optimum) -> State:
    """After the shortest step, in scaled units, that meets the linearised active constraints."""
    program, state, scaling = optimum.program, optimum.state, optimum.scaling
    point, case_data = Point(program, state), {}
    for number, family in enumerate(program.case_rows):
        gap = np.zeros(program.n)
        values = point.by_case(family.expr, family.cases)
        gap[selection(family.cases)] = gaps(values, family.lower, family.upper)
        penalty = optimum.case_penalties[number]
        case_data[case_penalty(number).name] = penalty
        case_data[case_multiplier(number).name] = penalty * gap
    # Without an objective, the damping alone measures the step.
    constraints = replace(program, objective=())
    system = Arrowhead(
        constraints,
        compile_lagrangian(constraints, exact=False),
        state,
        scaling,
        Tolerances(ACTIVE, FLAT, damping=1.0, release_bounds=False),
        np.zeros(len(program.rows)),
        case_data,
    )
    count, right_side = len(program.shared_names), -system.reduced_gradient
    right_side[count:] += system.border_gradient[count:] - optimum.row_gaps
    free, active = optimum.clear_of_bounds(), optimum.active | (optimum.row_gaps != 0)
    reduced = ReducedSystem(system.matrix, scaling, free, active, program.linear_rows, damping=1.0)
    border = reduced.solve(right_side, FLAT)
    return state.clipped(state.x + np.append(system.local_step(border), border[:count]))
