"""SciPy's trust-constr, with our exact sparse derivatives."""

import warnings
from collections.abc import Mapping
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy import optimize, sparse

from pyomo_sem.algebra.tape import Array
from pyomo_sem.numerics.program import Program
from pyomo_sem.solving.base import Adapter, Engine, Form, Lend
from pyomo_sem.solving.presolve import solve_by_curvature
from pyomo_sem.solving.profiles import with_defaults
from pyomo_sem.solving.scaled import ScaledProblem
from pyomo_sem.solving.solution import Solution, Stop

_TOLERANCES = {"gtol": 1e-7, "xtol": 1e-10, "barrier_tol": 1e-9}
DEFAULTS = {"max_iter": 1000, "time_limit": np.inf, **_TOLERANCES}
# In scaled units: where the trust region has collapsed, a point this good is acceptable.
_FEASIBLE, _NEARLY_STATIONARY = 1e-6, 1e-4


class TrustConstr(Adapter):
    reads = Form.PATTERNS

    def check_options(self) -> None:
        with_defaults("trust-constr", self.profile.options, DEFAULTS)

    def engine(self, program: Program | None, lend: Lend) -> Engine:
        reading = lend().reading
        run = partial(run_trust_constr, options={**DEFAULTS, **self.profile.options})
        return lambda state, warm: solve_by_curvature(run, reading.callbacks, state, reading.guide)


def _stop(state: Any, options: Mapping[str, float], deadline: float) -> Stop | None:
    """SciPy's own test ends at a stationary point of a barrier problem, however high the barrier.

    It counts the start as an iteration.
    """
    if not np.isfinite(state.fun):
        return Stop.INVALID_NUMBER
    barrier_gone = state.get("barrier_parameter", 0.0) <= options["barrier_tol"]
    if barrier_gone and max(state.optimality, state.constr_violation) <= options["gtol"]:
        return Stop.OPTIMAL
    if barrier_gone and state.tr_radius < options["xtol"]:
        if state.constr_violation > _FEASIBLE:
            return Stop.INFEASIBLE
        # Where constraints cancel a steep gradient, rounding leaves more of it.
        reach = _NEARLY_STATIONARY * max(1.0, 0.01 * np.abs(state.grad).max())
        return Stop.ACCEPTABLE if state.optimality < reach else Stop.STALLED
    if state.nit > options["max_iter"]:
        return Stop.ITERATION_LIMIT
    return Stop.TIME_LIMIT if perf_counter() > deadline else None


def run_trust_constr(problem: ScaledProblem, options: Mapping[str, float]) -> Solution:
    size, row_count = len(problem.start), len(problem.row_lower)
    deadline = perf_counter() + options["time_limit"]
    history: list[float] = []
    stop: Stop | None = None
    y, multipliers = problem.start, np.zeros(row_count)

    def hessian(y: Array, multipliers: Array, factor: float) -> Any:
        values = problem.hessian(y, multipliers, factor)
        lower = sparse.csr_matrix((values, problem.hessianstructure()), shape=(size, size))
        return lower + sparse.tril(lower, -1).T

    def jacobian(y: Array) -> Any:
        triplets = (problem.jacobian(y), problem.jacobianstructure())
        return sparse.csr_matrix(triplets, shape=(row_count, size))

    def watch(intermediate_result: Any) -> bool:
        nonlocal stop, y, multipliers
        history.append(float(intermediate_result.fun) / problem.objective_factor)
        y, stop = intermediate_result.x.copy(), _stop(intermediate_result, options, deadline)
        multipliers = intermediate_result.v[0].copy() if row_count else multipliers
        return stop is not None

    rows = optimize.NonlinearConstraint(
        problem.constraints,
        problem.row_lower,
        problem.row_upper,
        jac=jacobian,
        hess=lambda y, multipliers: hessian(y, multipliers, 0.0),
    )
    tolerances = {name: options[name] for name in ("xtol", "barrier_tol")}
    bounded = np.isfinite(problem.lower).any() or np.isfinite(problem.upper).any()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its advice is about SciPy's arguments, not the model
        try:
            optimize.minimize(
                problem.objective,
                problem.start,
                method="trust-constr",
                jac=problem.gradient,
                hess=lambda y: hessian(y, np.zeros(row_count), 1.0),
                bounds=optimize.Bounds(problem.lower, problem.upper) if bounded else None,
                constraints=[rows] if row_count else [],
                callback=watch,
                options={"maxiter": np.inf, "gtol": 0.0, "sparse_jacobian": True, **tolerances},
            )
        except (ValueError, np.linalg.LinAlgError):  # its factorisations refuse NaN
            stop = Stop.INVALID_NUMBER
    return Solution(
        problem.unscaled(np.clip(y, problem.lower, problem.upper)),
        stop or Stop.STALLED,
        max(len(history) - 1, 0),
        (*history,),
        problem.unscaled_multipliers(multipliers),
        derivative_seconds=problem.seconds,
    )
