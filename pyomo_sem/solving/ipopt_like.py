"""POUNCE, and IPOPT behind Pyomo's own interfaces: they share options and read our scaling."""

from collections.abc import Mapping
from functools import cache
from math import isinf
from typing import Any

import pyomo.environ as pyo
from pyomo.common.tempfiles import TempfileManager
from pyomo.contrib.solver.solvers.ipopt import Ipopt

from pyomo_sem.errors import SolverError
from pyomo_sem.solving.catalogue import pyomo_solver
from pyomo_sem.solving.interfaces import Answer, call_solver
from pyomo_sem.solving.ipopt_options import checked_options, in_ipopts_terms
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.solution import Stop
from pyomo_sem.solving.suffixes import unscale_bound_duals

_OLD_INTERFACES = {"IPOPT", "POUNCE", "PyomoCyIpoptSolver"}
# They refuse a limit of 0.
_SHORTEST_TIME = 1e-9


def is_ipopt_like(solver: Any) -> bool:
    return isinstance(solver, Ipopt) or any(
        kind.__name__ in _OLD_INTERFACES for kind in type(solver).__mro__
    )


def _own_options(solver: Any) -> Mapping[str, Any]:
    config = getattr(solver, "config", None)
    if config is None:
        return solver.options
    return config.solver_options if "solver_options" in config else config.options


def call_ipopt_like(name: str, solver: Any, model: Any, options: Mapping[str, Any]) -> Answer:
    chosen = {option: in_ipopts_terms(option, value) for option, value in options.items()}
    # Under Pyomo's own time limit the program is killed a second late, and its point is lost.
    if not isinf(seconds := chosen.pop("time_limit", float("inf"))):
        is_pounce = "pounce" in type(solver).__name__.lower()  # older IPOPTs have no wall clock
        limit = "max_wall_time" if is_pounce else "max_cpu_time"
        chosen[limit] = max(float(seconds), _SHORTEST_TIME)
    call = _call_new if isinstance(solver, Ipopt) else _call_old
    return call(name, solver, model, chosen)


def _with_defaults(solver: Any, options: dict[str, Any], **defaults: str) -> dict[str, Any]:
    own = _own_options(solver)
    return {option: value for option, value in defaults.items() if option not in own} | options


def _call_new(name: str, solver: Any, model: Any, options: dict[str, Any]) -> Answer:
    """It applies the suffix `scaling_factor` as it writes the problem."""
    # With `sb` it writes an options file, so that no stray one is read.
    options = _with_defaults(solver, options, nlp_scaling_method="none", sb="yes")
    writer = {"linear_presolve": False, "scale_model": True}  # a presolve would lose the duals
    answer = call_solver(name, solver, model, options, writer_config=writer)
    objectives = model.component_data_objects(pyo.Objective, active=True)
    unscale_bound_duals(model, next(objectives, None))
    return answer


def _call_old(name: str, solver: Any, model: Any, options: dict[str, Any]) -> Answer:
    """It passes the suffix `scaling_factor` on."""
    if type(solver).__name__ == "PyomoCyIpoptSolver":
        options = checked_options(options)
    with TempfileManager.new_context() as files:
        defaults = {"nlp_scaling_method": "user-scaling"}
        # An empty file keeps a stray one from being read. For OF_ options Pyomo writes its own.
        if not any(option.startswith("OF_") for option in (*_own_options(solver), *options)):
            defaults["option_file_name"] = files.create_tempfile(suffix=".opt")
        return call_solver(name, solver, model, _with_defaults(solver, options, **defaults))


def check_options(profile: Profile, solver: Any) -> None:
    """Only the program knows its options, so it is asked with a problem of one unknown."""
    if isinstance(profile.solver, str):
        _check_named(profile.name, profile.solver, tuple(profile.options.items()))
    elif profile.options:
        _probe(profile.name, solver, profile.options)


@cache
def _check_named(name: str, solver: str, options: tuple[tuple[str, Any], ...]) -> None:
    _probe(name, pyomo_solver(Profile(name, solver)), dict(options))


def _probe(name: str, solver: Any, options: Mapping[str, Any]) -> None:
    for option, value in options.items():
        if len(f"{option} {value}".split()) != 2:  # it would become two lines of the options file
            raise SolverError(f"{name}'s option {option!r} and its value must be one word each.")
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=1.0)
    model.objective = pyo.Objective(expr=pyo.exp(model.x) - model.x)
    answer = call_ipopt_like(name, solver, model, options)
    if answer.stop is Stop.FAILED:
        raise SolverError(
            f"The solver {name} rejects its options: {answer.message}. "
            "Its manual lists the options and their values."
        )
