"""`pyomo_sem.ipopt`: a Pyomo solver for any smooth model, which needs only cyipopt."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from time import perf_counter
from typing import Any

from pyomo import opt
from pyomo.core import SymbolMap

from pyomo_sem.bridge.pyomo_internals import StaleFlagManager, attach_symbols, write_values
from pyomo_sem.bridge.reader import Reading, read_model
from pyomo_sem.errors import SolverError
from pyomo_sem.numerics.program import Duals, Program, State
from pyomo_sem.solving.adapters.ipopt import (
    FROM_DUALS,
    WARM,
    options_for_fit,
    run_ipopt,
    scaled_defaults,
)
from pyomo_sem.solving.adapters.ipopt_options import checked_options, from_script
from pyomo_sem.solving.adapters.suffixes import (
    known_duals,
    scaling_factors,
    start_duals,
    write_duals,
)
from pyomo_sem.solving.base import Adapter, Engine, Form, Lend
from pyomo_sem.solving.presolve import solve_by_curvature, solve_scaled
from pyomo_sem.solving.profiles import IPOPT
from pyomo_sem.solving.solution import Solution, Stop

_CAPABILITIES = ("linear", "quadratic_objective", "quadratic_constraint")
_CONDITIONS = {
    Stop.OPTIMAL: opt.TerminationCondition.optimal,
    Stop.ACCEPTABLE: opt.TerminationCondition.feasible,
    Stop.INFEASIBLE: opt.TerminationCondition.infeasible,
    Stop.ITERATION_LIMIT: opt.TerminationCondition.maxIterations,
    Stop.TIME_LIMIT: opt.TerminationCondition.maxTimeLimit,
    Stop.DIVERGED: opt.TerminationCondition.unbounded,
    Stop.STALLED: opt.TerminationCondition.minStepLength,
    Stop.INVALID_NUMBER: opt.TerminationCondition.invalidProblem,
    Stop.FAILED: opt.TerminationCondition.solverFailure,
}


class IpoptSolver(opt.OptSolver):
    """Takes IPOPT's options, and `time_limit` in seconds.

    It honours a suffix `scaling_factor`, and fills the suffixes `dual`, `rc`, `ipopt_zL_out` and
    `ipopt_zU_out` where the model declares them. With `warmstart` it keeps close to the start.
    With that or `warm_start_init_point`, it starts from the multipliers that the model exports.
    """

    name = IPOPT

    def __init__(self, options: Mapping[str, Any] | None = None, solver_io: str = "") -> None:
        super().__init__(type=IPOPT, name=self.name, options=options)
        self._capabilities.update(dict.fromkeys(_CAPABILITIES, True))
        # To start the next solve of the compiled model from.
        self.duals: Duals | None = None
        self._instance: tuple[Any, Reading] | None = None
        # Of the last solve, with the history and multipliers that Pyomo's results cannot hold.
        self.solution: Solution

    def set_compiled(self, model: Any, reading: Reading) -> None:
        """From now on only this model's values, bounds and settings are read at each solve."""
        self._instance = model, reading

    def available(self, exception_flag: bool = False) -> bool:
        found = find_spec("cyipopt") is not None
        if exception_flag and not found:
            raise SolverError("cyipopt is not installed. Reinstall pyomo-sem with pip.")
        return found

    def warm_start_capable(self) -> bool:
        return True

    def plain_options(self) -> dict[str, Any]:
        """As a profile holds them."""
        return from_script(self.options)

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
        warmstart: bool = False,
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
        parser = opt.OptSolver(type=IPOPT)
        parser.set_options(options_string)
        given |= parser.options
        if logfile is not None:
            given |= {"output_file": str(logfile), "file_print_level": 5}
        if timelimit is not None:
            given["time_limit"] = timelimit
        if self._instance is not None and self._instance[0] is model:
            reading = self._instance[1]
            duals = self.duals if warmstart else None
            chosen = options_for_fit(reading.nlp, checked_options(given), warmstart, bool(duals))
            run = partial(run_ipopt, options=chosen, duals=duals)
            solution = solve_by_curvature(
                run, reading.callbacks, reading.start_from(reading.read_state()), reading.guide
            )
        else:
            reading, solution = solve_model(model, given, warmstart)
        self.solution = solution
        results = opt.SolverResults()
        results.problem.name = model.name
        results.problem.number_of_variables = len(reading.variables)
        results.problem.number_of_constraints = len(reading.constraints)
        results.solver.name = IPOPT
        results.solver.status = opt.SolverStatus("ok" if solution.stop.converged else "warning")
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


class BuiltInIpopt(Adapter):
    """Hands the ConcreteModel to the registered solver, and reads the solution from the model."""

    reads, takes_callbacks = Form.PATTERNS, True

    def check_options(self) -> None:
        checked_options(self.profile.options)

    def engine(self, program: Program | None, lend: Lend) -> Engine:
        lent, solver = lend(), opt.SolverFactory(IPOPT)
        solver.set_compiled(lent.model, lent.reading)

        def solve(state: State, warm: bool) -> Solution:
            solver.duals = state.duals
            with lent.holding(state):
                solver.solve(lent.model, options=self.profile.options, warmstart=warm)
                return replace(solver.solution, x=lent.point())

        return solve


def solve_model(
    model: Any, given: Mapping[str, Any], warm: bool = False
) -> tuple[Reading, Solution]:
    """A user's own call: the scaling and the first multipliers come from the model's suffixes."""
    options = (WARM if warm else {}) | checked_options(from_script(given))
    reading = read_model(model)
    if reading.discrete:
        raise reading.discrete.refusal(IPOPT)
    wants_duals = options.get("warm_start_init_point", "yes" if warm else "no") == "yes"
    if duals := start_duals(model, reading) if wants_duals else None:
        options = FROM_DUALS | options if warm else options
    of_objective, of_variables, of_rows = (
        scaling_factors(model, components)
        for components in ([reading.objective], reading.variables, reading.constraints)
    )
    if any((factors != 1).any() for factors in (of_objective, of_variables, of_rows)):
        options = scaled_defaults(reading.nlp) | options
    run, factor = partial(run_ipopt, options=options, duals=duals), float(of_objective[0])
    start = reading.start_from(reading.state)
    return reading, solve_scaled(run, reading.callbacks, start, 1 / of_variables, factor, of_rows)


def _attach_solution(results: Any, reading: Reading, solution: Solution) -> None:
    """Lets `model.solutions.load_from(results)` load it later."""
    entry, symbols = results.solution.add(), SymbolMap()
    entry.status = opt.SolutionStatus("optimal" if solution.stop.converged else "other")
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
    attach_symbols(results, symbols)
