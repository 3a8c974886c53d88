"""`pyomo_sem.ipopt`: a Pyomo solver for any smooth model, which needs only cyipopt."""

from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from time import perf_counter
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import (
    OptSolver,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from pyomo_sem.bridge.reader import Reading, read_model, write_values
from pyomo_sem.errors import SolverError
from pyomo_sem.numerics.callbacks import Callbacks
from pyomo_sem.solving.ipopt import run_ipopt, scaled_defaults
from pyomo_sem.solving.ipopt_options import checked_options
from pyomo_sem.solving.presolve import solve_scaled
from pyomo_sem.solving.profiles import IPOPT
from pyomo_sem.solving.solution import Solution, Stop
from pyomo_sem.solving.suffixes import known_duals, scaling_factors, write_duals

_CONDITIONS = {
    Stop.OPTIMAL: TerminationCondition.optimal,
    Stop.ACCEPTABLE: TerminationCondition.feasible,
    Stop.INFEASIBLE: TerminationCondition.infeasible,
    Stop.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Stop.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Stop.DIVERGED: TerminationCondition.unbounded,
    Stop.STALLED: TerminationCondition.minStepLength,
    Stop.INVALID_NUMBER: TerminationCondition.invalidProblem,
    Stop.FAILED: TerminationCondition.solverFailure,
}


class IpoptSolver:
    """Takes IPOPT's options, and `time_limit` in seconds.

    It honours a suffix `scaling_factor`, and fills the suffixes `dual`, `ipopt_zL_out` and
    `ipopt_zU_out` where the model declares them.
    """

    name = IPOPT

    def __init__(self, options: Mapping[str, Any] | None = None, solver_io: str = "") -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = False) -> bool:
        found = find_spec("cyipopt") is not None
        if exception_flag and not found:
            raise SolverError("cyipopt is not installed. Reinstall pyomo-sem with pip.")
        return found

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        import cyipopt

        return tuple(cyipopt.IPOPT_VERSION)

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        load_solutions: bool = True,
        options_string: str = "",
        logfile: str | None = None,
        # Taken as by any solver, with nothing to do: no file is written, and suffixes are found.
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
        report_timing: bool = False,
        suffixes: Any = None,
    ) -> Any:
        began = perf_counter()
        given = {"print_level": 5 if tee else 0, **self.options, **(options or {})}
        given |= OptSolver._options_string_to_dict(options_string)
        if logfile is not None:
            given |= {"output_file": str(logfile), "file_print_level": 5}
        if timelimit is not None:
            given["time_limit"] = timelimit
        chosen = checked_options(given)
        reading = read_model(model)
        of_objective, of_variables, of_rows = (
            scaling_factors(model, components)
            for components in ([reading.objective], reading.variables, reading.constraints)
        )
        if any((factors != 1).any() for factors in (of_objective, of_variables, of_rows)):
            chosen = {**scaled_defaults(reading.nlp), **chosen}
        solution = solve_scaled(
            partial(run_ipopt, options=chosen),
            Callbacks(reading.nlp),
            reading.state,
            1 / of_variables,
            float(of_objective[0]),
            of_rows,
        )
        results = SolverResults()
        results.problem.name = model.name
        results.problem.number_of_variables = len(reading.variables)
        results.problem.number_of_constraints = len(reading.constraints)
        results.solver.name = IPOPT
        results.solver.status = SolverStatus.ok if solution.stop.converged else SolverStatus.warning
        results.solver.termination_condition = _CONDITIONS[solution.stop]
        results.solver.message = solution.message or solution.stop.value
        results.solver.iterations = solution.iterations
        results.solver.wallclock_time = perf_counter() - began
        if load_solutions:
            StaleFlagManager.mark_all_as_stale()  # what stays stale is no part of the solution
            write_values(reading.variables, solution.x)
            StaleFlagManager.mark_all_as_stale(delayed=True)
            write_duals(model, reading, solution)
        else:
            _attach_solution(results, reading, solution)
        return results


def _attach_solution(results: Any, reading: Reading, solution: Solution) -> None:
    """Lets `model.solutions.load_from(results)` load it later."""
    entry, symbols = results.solution.add(), SymbolMap()
    entry.status = SolutionStatus.optimal if solution.stop.converged else SolutionStatus.other
    records: dict[int, dict[str, float]] = {}

    def record(table: Any, component: Any, **values: float) -> None:
        symbol = f"s{len(records)}"
        symbols.addSymbol(component, symbol)
        table[symbol] = records[id(component)] = values

    for variable, value in zip(reading.variables, solution.x.tolist(), strict=True):
        if variable is not None and not variable.fixed:
            record(entry.variable, variable, Value=value)
    for constraint in reading.constraints:
        if constraint is not None:
            record(entry.constraint, constraint)
    for name, component, dual in known_duals(reading, solution):
        records[id(component)][name] = dual
    results._smap = symbols
