"""IPOPT, through cyipopt."""

import re
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from types import SimpleNamespace
from typing import Any

import numpy as np

from pyomo_sem.algebra.functions import positive_arguments
from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import SolverError
from pyomo_sem.numerics.nlp import Nlp
from pyomo_sem.numerics.program import Duals
from pyomo_sem.solving.adapters.guard import Guard
from pyomo_sem.solving.scaled import ScaledProblem
from pyomo_sem.solving.solution import Solution, Stop

# IPOPT's ApplicationReturnStatus. Only our time limit asks it to stop (5). The rest are failures.
_STOPS = {
    0: Stop.OPTIMAL,
    1: Stop.ACCEPTABLE,
    2: Stop.INFEASIBLE,
    3: Stop.STALLED,
    4: Stop.DIVERGED,
    5: Stop.TIME_LIMIT,
    6: Stop.OPTIMAL,  # a feasible point of a square problem
    -1: Stop.ITERATION_LIMIT,
    -2: Stop.STALLED,  # the restoration phase failed
    -4: Stop.TIME_LIMIT,
    -5: Stop.TIME_LIMIT,
    -13: Stop.INVALID_NUMBER,
}
_INVALID_OPTION, _INSUFFICIENT_MEMORY = -12, -102
# When MUMPS cannot allocate (its errors -5, -7 and -13), only IPOPT's log tells so.
_NO_MEMORY = re.compile(r"(Error=|INFO\(1\) ?= ?)-(5|7|13)\b")
# A problem with fewer variables fits into any memory, and is spared the log file.
_LOGGED_FROM = 20_000

_DEFAULTS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",  # a stray ipopt.opt must not change a result
    "honor_original_bounds": "yes",
    "check_derivatives_for_naninf": "yes",  # MUMPS may crash on NaN
    # QAMD sets the border's dense rows aside; the other orderings take quadratic time on them.
    "mumps_pivot_order": 6,
}
# Defaults for a problem that comes scaled, and for one that starts near its solution.
SCALED: dict[str, Any] = {
    "nlp_scaling_method": "none",
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    # Covariance constraints leave next to no curvature in each case. Put off as unsafe, those
    # pivots would gather in one dense front. IPOPT raises this if a step is inaccurate.
    "mumps_pivtol": 1e-14,
    "expect_infeasible_problem": "yes",  # or hard covariances that cannot hold run to max_iter
    "mumps_mem_percent": 50,  # IPOPT raises it when that is too little
    "constr_mult_init_max": 0.0,  # saves a factorisation: the multipliers start at 0
    "min_refinement_steps": 0,  # it still refines a step whose residual is large
}
WARM = {
    "mu_init": 1e-5,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "bound_mult_init_method": "mu-based",
}
# Beside those, for a start that brings its multipliers.
FROM_DUALS = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
# A start that is the solution passes as one only if a far bound keeps its multiplier of 0.
_FROM_OWN_DUALS = FROM_DUALS | {"warm_start_mult_bound_push": 1e-16}
# A bound that is barely active leaves an error of up to the root of the complementarity, so that
# is held to a share of `tol`; but not below what rounding leaves of a gap.
_COMPLEMENTARITY_SHARE, _LEAST_COMPLEMENTARITY = 1e-2, 1e-10
# The barrier then reaches its last weight in as many stages as IPOPT's 1.5 takes to reach `tol`.
_BARRIER_POWER = 1.6
_DEFAULT_TOL = 1e-8

_FIRST_ORDER = ("objective", "gradient", "constraints", "jacobian", "jacobianstructure")
_SECOND_ORDER = ("hessian", "hessianstructure")


def scaled_defaults(nlp: Nlp) -> dict[str, Any]:
    """IPOPT widens every bound a little, which helps it, unless the bound guards a domain."""
    guarded = any(positive_arguments(pattern.expr) for pattern in nlp.patterns)
    return {**SCALED, **({"bound_relax_factor": 0.0} if guarded else {})}


def options_for_fit(
    nlp: Nlp, chosen: Mapping[str, Any], warm: bool, has_duals: bool
) -> dict[str, Any]:
    """The user's `chosen` options, over the defaults for a problem that we have scaled."""
    complementarity = _COMPLEMENTARITY_SHARE * chosen.get("tol", _DEFAULT_TOL)
    return {
        **scaled_defaults(nlp),
        "compl_inf_tol": max(complementarity, _LEAST_COMPLEMENTARITY),
        "mu_superlinear_decrease_power": _BARRIER_POWER,
        **(WARM if warm else {}),
        **(_FROM_OWN_DUALS if has_duals else {}),
        **chosen,
    }


def run_ipopt(
    problem: ScaledProblem, options: Mapping[str, Any], duals: Duals | None = None
) -> Solution:
    """`options` are already checked. An exception in a callback, Ctrl-C too, is raised here."""
    if len(problem.start) < _LOGGED_FROM:
        return _run(problem, options, duals)
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        if "output_file" not in options:
            options = {"output_file": str(Path(folder, "log")), "file_print_level": 1, **options}
        solution, log = _run(problem, options, duals), Path(options["output_file"])
        has_log = not solution.stop.converged and log.is_file()
        if has_log and _NO_MEMORY.search(log.read_text(errors="replace")):
            raise MemoryError
    return solution


def _first_multipliers(problem: ScaledProblem, duals: Duals | None) -> list[Array]:
    """Of the rows, the lower bounds and the upper bounds; 0 for those that are not told."""
    if duals is None:
        return []
    at_lower, at_upper = map(problem.scaled_bound_duals, duals.bound_duals)
    of_rows = problem.scaled_multipliers(np.nan_to_num(duals.multipliers))
    return [of_rows, np.nan_to_num(at_lower), -np.nan_to_num(at_upper)]


def _run(problem: ScaledProblem, options: Mapping[str, Any], duals: Duals | None) -> Solution:
    import cyipopt

    options = {**_DEFAULTS, **options}
    deadline = perf_counter() + options.pop("time_limit", np.inf)
    history: dict[int, float] = {}
    guard = Guard()

    def intermediate(phase: int, iteration: int, objective: float, *_: Any) -> bool:
        history[iteration] = objective / problem.objective_factor
        return guard.raised is None and perf_counter() < deadline

    is_approximate = options.get("hessian_approximation") == "limited-memory"
    names = _FIRST_ORDER if is_approximate else _FIRST_ORDER + _SECOND_ORDER
    callbacks = {name: guard.watching(getattr(problem, name)) for name in names}
    solver = cyipopt.Problem(
        len(problem.start),
        len(problem.row_lower),
        SimpleNamespace(intermediate=intermediate, **callbacks),
        problem.lower,
        problem.upper,
        problem.row_lower,
        problem.row_upper,
    )
    try:
        for name, value in options.items():
            solver.add_option(name, value)
        with guard:
            y, info = solver.solve(problem.start, *_first_multipliers(problem, duals))
    finally:
        solver.close()
    if info["status"] == _INSUFFICIENT_MEMORY:
        raise MemoryError
    if info["status"] == _INVALID_OPTION:
        raise SolverError(
            "IPOPT rejected its options. Most often one of them needs a library that is not "
            "installed (leave linear_solver at mumps), or output_file cannot be written."
        )
    stop = _STOPS.get(info["status"], Stop.FAILED)
    at_lower, at_upper = map(problem.unscaled_bound_duals, (info["mult_x_L"], -info["mult_x_U"]))
    return Solution(
        problem.unscaled(y),
        stop,
        max(history, default=0),
        tuple(history.values()),
        problem.unscaled_multipliers(info["mult_g"]),
        (at_lower, at_upper),
        problem.seconds,
        info["status_msg"].decode() if stop is Stop.FAILED else "",
    )
