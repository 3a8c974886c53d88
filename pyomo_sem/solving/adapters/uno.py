"""Uno's trust-region SQP method, through unopy, with our exact sparse derivatives."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np
import unopy

from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.errors import SolverError
from pyomo_sem.numerics.program import Program
from pyomo_sem.solving.adapters.guard import Guard
from pyomo_sem.solving.adapters.ipopt_options import whole_if_possible
from pyomo_sem.solving.base import Adapter, Engine, Form, Lend
from pyomo_sem.solving.presolve import solve_by_curvature
from pyomo_sem.solving.scaled import ScaledProblem
from pyomo_sem.solving.solution import Solution, Stop

_DEFAULTS = {"preset": "filtersqp", "logger": "SILENT"}
# A step cannot be interrupted, and takes over 10 s with 3,000.
_MOST_UNKNOWNS = 5000
# Uno says apart why it stopped and, if it stopped by itself, at what kind of point.
_STOPS = {
    "ITERATION_LIMIT": Stop.ITERATION_LIMIT,
    "USER_TERMINATION": Stop.TIME_LIMIT,  # only our time limit asks it to stop
    "EVALUATION_ERROR": Stop.INVALID_NUMBER,
    "ALGORITHMIC_ERROR": Stop.STALLED,
}
_POINTS = {
    "FEASIBLE_KKT_POINT": Stop.OPTIMAL,
    "INFEASIBLE_STATIONARY_POINT": Stop.INFEASIBLE,
    "DIVERGING_ITERATE": Stop.DIVERGED,
    "UNBOUNDED_OBJECTIVE": Stop.DIVERGED,
}


class Uno(Adapter):
    reads = Form.PATTERNS

    def check_options(self) -> None:
        """Uno reads a method's name only when it solves, so it is given a problem to try."""
        solver = _configured({**self.profile.options, "max_iter": 1, "logger": "SILENT"})
        model = unopy.Model(unopy.PROBLEM_NONLINEAR, 1, unopy.ZERO_BASED_INDEXING)
        model.set_objective(unopy.MINIMIZE, lambda x: x @ x, _filling(lambda x: 2 * x))
        model.set_constraints(1, _filling(np.exp), [2.0], [3.0], 1, [0], [0], _filling(np.exp))
        hessian = _filling(lambda x, factor, multipliers: 2 * factor + multipliers * np.exp(x))
        model.set_lagrangian_hessian(1, unopy.LOWER_TRIANGLE, [0], [0], hessian)
        model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
        model.set_initial_primal_iterate([1.0])
        if solver.optimize(model).optimization_status.name == "EVALUATION_ERROR":
            texts = (f"{k}={v}" for k, v in self.profile.options.items() if isinstance(v, str))
            raise SolverError(
                f"uno has no method with {', '.join(texts)}. "
                "Uno's manual lists its options and their values."
            )

    def engine(self, program: Program | None, lend: Lend) -> Engine:
        reading, run = lend().reading, partial(run_uno, options=self.profile.options)
        return lambda state, warm: solve_by_curvature(run, reading.callbacks, state, reading.guide)


def _configured(options: Mapping[str, Any]) -> Any:
    solver = unopy.UnoSolver()
    for name, value in {**_DEFAULTS, **options}.items():
        if name != "time_limit":
            own_name = "max_iterations" if name == "max_iter" else name
            _set_option(solver, own_name, whole_if_possible(name, value))
    return solver


def _set_option(solver: Any, name: str, value: Any) -> None:
    """To Uno 1 is not a real."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    for form in (value, float(value)) if is_number else (value,):
        with suppress(KeyError, TypeError, ValueError, RuntimeError):
            if form == form:  # not NaN
                solver.set_preset(form) if name == "preset" else solver.set_option(name, form)
                return
    raise SolverError(
        f"uno has no option '{name}', or it cannot be {value!r}. "
        "Uno's manual lists its options and their values."
    )


def _filling(function: Callable[..., Array]) -> Callable[..., None]:
    """Uno passes the array for the result last."""

    def fill(*arguments: Any) -> None:
        arguments[-1][:] = function(*arguments[:-1])

    return fill


def _merged(
    structure: tuple[Indices, Indices], values: Callable[..., Array], width: int
) -> tuple[Indices, Indices, Callable[..., Any]]:
    """With one triplet for each entry, as the active-set solver's sparse rows must have."""
    entries, place = np.unique(structure[0].astype(np.int64) * width + structure[1], False, True)
    rows, columns = np.divmod(entries, width)
    return rows, columns, lambda *arguments: np.bincount(place, values(*arguments), len(entries))


def _model(problem: ScaledProblem, guard: Guard) -> Any:
    size = len(problem.start)
    model = unopy.Model(unopy.PROBLEM_NONLINEAR, size, unopy.ZERO_BASED_INDEXING)
    model.set_variables_lower_bounds(problem.lower)
    model.set_variables_upper_bounds(problem.upper)
    model.set_initial_primal_iterate(problem.start)

    def callback(function: Callable[..., Array]) -> Callable[..., None]:
        return guard.watching(_filling(function))

    objective = guard.watching(problem.objective)
    model.set_objective(unopy.MINIMIZE, objective, callback(problem.gradient))
    if count := len(problem.row_lower):
        rows, columns, jacobian = _merged(problem.jacobianstructure(), problem.jacobian, size)
        values = count, callback(problem.constraints), problem.row_lower, problem.row_upper
        model.set_constraints(*values, len(rows), rows, columns, callback(jacobian))
    rows, columns, hessian = _merged(problem.hessianstructure(), problem.hessian, size)
    in_unos_order = callback(lambda y, factor, multipliers: hessian(y, multipliers, factor))
    model.set_lagrangian_hessian(len(rows), unopy.LOWER_TRIANGLE, rows, columns, in_unos_order)
    model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    return model


def run_uno(problem: ScaledProblem, options: Mapping[str, Any]) -> Solution:
    """An exception in a callback, Ctrl-C too, is raised here."""
    free = len(problem.start) - int((problem.row_lower == problem.row_upper).sum())
    if free > _MOST_UNKNOWNS:
        raise SolverError(
            f"uno takes at most {_MOST_UNKNOWNS:,} free unknowns, since its steps use dense "
            f"matrices, and this problem has {free:,}. Use fewer cases, or the solver ipopt."
        )
    seconds = options.get("time_limit", np.inf)
    if not seconds:  # Uno looks at no clock before its first step
        return Solution(problem.unscaled(problem.start), Stop.TIME_LIMIT, 0)
    deadline, guard, solver = perf_counter() + seconds, Guard(), _configured(options)
    solver.set_termination_callback(lambda *_: bool(guard.raised) or perf_counter() > deadline)
    with guard:
        result = solver.optimize(_model(problem, guard))
    size = len(problem.start)
    stop = _STOPS.get(result.optimization_status.name)
    duals = result.lower_bound_dual_solution, result.upper_bound_dual_solution
    at_lower, at_upper = (problem.unscaled_bound_duals(-np.array(z[:size])) for z in duals)
    return Solution(
        problem.unscaled(np.clip(result.primal_solution[:size], problem.lower, problem.upper)),
        stop or _POINTS.get(result.solution_status.name, Stop.STALLED),
        result.number_iterations,
        multipliers=problem.unscaled_multipliers(np.array(result.constraint_dual_solution)),
        bound_duals=(at_lower, at_upper),
        derivative_seconds=problem.seconds,
    )
