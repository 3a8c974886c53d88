"""Hands an `Nlp` to a method for scaled problems, and answers for what was taken out first."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.numerics.callbacks import Callbacks
from pyomo_sem.numerics.program import Program, State
from pyomo_sem.numerics.rank import REPEATED, WELL_APART
from pyomo_sem.numerics.scaling import find_scaling
from pyomo_sem.solving.definitions import Definitions
from pyomo_sem.solving.scaled import (
    ScaledProblem,
    linear_equalities,
    row_excess,
    row_factors,
    row_independence,
)
from pyomo_sem.solving.separated import SeparatedProblem
from pyomo_sem.solving.solution import Solution, Stop, crossed_bounds

# In scaled units, for a row that the solver has not seen.
_FEASIBLE = 1e-5
Method = Callable[[ScaledProblem], Solution]


def solve_by_curvature(
    method: Method, callbacks: Callbacks, state: State, guide: Program
) -> Solution:
    """In the units that the curvature of `guide` suggests."""
    scaling = find_scaling(guide, state)
    unit = scaling.flat(guide.n)
    factors = row_factors(callbacks, state, unit)
    return solve_scaled(method, callbacks, state, unit, scaling.objective, factors)


def solve_scaled(
    method: Method,
    callbacks: Callbacks,
    state: State,
    unit: Array,
    objective_factor: float,
    factors: Array,
) -> Solution:
    nlp = callbacks.nlp
    if crossed := crossed_bounds(state, nlp):
        return crossed
    state = state.clipped(state.x)
    independence = row_independence(callbacks, state, unit)
    kept = independence > REPEATED

    def dropped_rows_hold(x: Array) -> bool:
        return bool((row_excess(callbacks, state.at(x), unit)[~kept] <= _FEASIBLE).all())

    if (state.lower == state.upper).all():
        kept[:] = False
        stop = Stop.OPTIMAL if dropped_rows_hold(state.x) else Stop.INFEASIBLE
        if not np.isfinite(callbacks.objective(state.x, state.settings)):
            stop = Stop.INVALID_NUMBER
        return Solution(state.x, stop, 0, multipliers=np.zeros(len(kept)))

    def scaled(state: State, rows: Mask) -> ScaledProblem:
        arguments = callbacks, state, unit, objective_factor, factors, rows
        if (kept & (independence < WELL_APART)).any():
            return SeparatedProblem(*arguments, linear=linear_equalities(callbacks, state, unit))
        return ScaledProblem(*arguments)

    solution, defined = None, Definitions(callbacks, state)
    if defined.rows.any() and (state.lower < state.upper)[~defined.unknowns].any():
        solution = method(scaled(defined.frozen(), kept & ~defined.rows))
        solution = replace(solution, x=defined.filled_in(solution.x))
        # A definition such as p == log(a) also keeps `a` in range; then the solver must see it.
        if solution.stop is Stop.INVALID_NUMBER or not np.isfinite(solution.x).all():
            solution = None
    if solution is None:
        solution = method(scaled(state, kept))
    if kept.all() or not solution.stop.converged or dropped_rows_hold(solution.x):
        return solution
    # Rows with parallel gradients may still disagree, or choose between isolated solutions.
    whole = scaled(state, np.ones_like(kept))
    # IPOPT takes neither more equalities than unknowns, nor rows without any Jacobian entry.
    if (nlp.lower == nlp.upper).sum() <= len(whole.start) and len(whole.jacobianstructure()[0]):
        retry = method(whole)
        if retry.stop.converged:
            return retry
    return replace(solution, stop=Stop.INFEASIBLE)
