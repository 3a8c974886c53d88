"""POUNCE, and IPOPT behind Pyomo's own interfaces: they share options and read our scaling."""

from collections.abc import Hashable
from math import isinf
from typing import Any

import pyomo.environ as pyo
from pyomo.common.tempfiles import TempfileManager

from pyomo_sem.bridge.pyomo_internals import contrib_solve
from pyomo_sem.errors import SolverError
from pyomo_sem.solving.adapters.foreign import PyomoAdapter
from pyomo_sem.solving.adapters.interfaces import Answer, call_solver
from pyomo_sem.solving.adapters.ipopt_options import checked_options, in_ipopts_terms
from pyomo_sem.solving.adapters.suffixes import unscale_bound_duals
from pyomo_sem.solving.solution import Stop

# They refuse a limit of 0.
_SHORTEST_TIME = 1e-9
# The solvers' names and options that have passed the check.
_ACCEPTED: set[Hashable] = set()


class IpoptLike(PyomoAdapter):
    takes_integers = False
    time_option = "max_cpu_time"  # older IPOPTs have no wall clock

    def options(self) -> dict[str, Any]:
        chosen = {name: in_ipopts_terms(name, v) for name, v in self.profile.options.items()}
        # Under Pyomo's own time limit the program is killed a second late, and its point is lost.
        if not isinf(seconds := chosen.pop("time_limit", float("inf"))):
            chosen[self.time_option] = max(float(seconds), _SHORTEST_TIME)
        return chosen

    def call(self, model: Any) -> Answer:
        name, solver, options = self.profile.name, self.solver, self.options()
        own = _own_options(solver)

        def with_defaults(**defaults: str) -> dict[str, Any]:
            return {option: v for option, v in defaults.items() if option not in own} | options

        if contrib_solve(solver):  # it applies the suffix `scaling_factor` as it writes the problem
            # With `sb` it writes an options file, so that no stray one is read.
            options = with_defaults(nlp_scaling_method="none", sb="yes")
            writer = {"linear_presolve": False, "scale_model": True}  # a presolve loses the duals
            answer = call_solver(name, solver, model, options, writer_config=writer)
            objectives = model.component_data_objects(pyo.Objective, active=True)
            unscale_bound_duals(model, next(objectives, None))
            return answer
        with TempfileManager.new_context() as files:
            defaults = {"nlp_scaling_method": "user-scaling"}
            # An empty file keeps a stray one from being read. For OF_ options Pyomo writes its own.
            if not any(option.startswith("OF_") for option in (*own, *options)):
                defaults["option_file_name"] = files.create_tempfile(suffix=".opt")
            return call_solver(name, solver, model, with_defaults(**defaults))

    def check_options(self) -> None:
        """Only the program knows its options, so it is asked with a problem of one unknown."""
        name, options = self.profile.name, self.profile.options
        is_named = isinstance(self.profile.solver, str)
        key = (self.profile.solver, *options.items())
        if key in _ACCEPTED if is_named else not options:
            return
        for option, value in options.items():
            if len(f"{option} {value}".split()) != 2:  # it would make two lines of the options file
                raise SolverError(
                    f"{name}'s option {option!r} and its value must be one word each."
                )
        model = pyo.ConcreteModel()
        model.x = pyo.Var(initialize=1.0)
        model.objective = pyo.Objective(expr=pyo.exp(model.x) - model.x)
        if (answer := self.call(model)).stop is Stop.FAILED:
            raise SolverError(
                f"The solver {name} rejects its options: {answer.message}. "
                "Its manual lists the options and their values."
            )
        if is_named:
            _ACCEPTED.add(key)


class Pounce(IpoptLike):
    time_option = "max_wall_time"


class Cyipopt(IpoptLike):
    """Pyomo's own bridge to cyipopt, which wants each option in its exact type."""

    def options(self) -> dict[str, Any]:
        return checked_options(super().options())


def _own_options(solver: Any) -> Any:
    config = getattr(solver, "config", None)
    if config is None:
        return solver.options
    return config.solver_options if "solver_options" in config else config.options
