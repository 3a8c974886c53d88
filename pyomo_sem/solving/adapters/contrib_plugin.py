"""`pyomo_sem.ipopt` in the interface of `pyomo.contrib.solver`."""

import io
from collections.abc import Sequence
from datetime import UTC, datetime
from time import perf_counter
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.tee import TeeStream, capture_output
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import NoSolutionSolutionLoader, SolutionLoader

from pyomo_sem.bridge.pyomo_internals import StaleFlagManager
from pyomo_sem.bridge.reader import Reading
from pyomo_sem.solving.adapters.plugin import IpoptSolver, solve_model
from pyomo_sem.solving.adapters.suffixes import known_duals, write_duals
from pyomo_sem.solving.profiles import IPOPT
from pyomo_sem.solving.solution import Solution, Stop, crossed_bounds

# Any other stop is an error, and leaves no point worth loading.
_ENDINGS = {
    Stop.OPTIMAL: (TerminationCondition.convergenceCriteriaSatisfied, SolutionStatus.optimal),
    Stop.ACCEPTABLE: (TerminationCondition.convergenceCriteriaSatisfied, SolutionStatus.feasible),
    Stop.INFEASIBLE: (TerminationCondition.locallyInfeasible, SolutionStatus.infeasible),
    Stop.ITERATION_LIMIT: (TerminationCondition.iterationLimit, SolutionStatus.unknown),
    Stop.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolutionStatus.unknown),
    Stop.DIVERGED: (TerminationCondition.unbounded, SolutionStatus.unknown),
    Stop.STALLED: (TerminationCondition.minStepLength, SolutionStatus.unknown),
}
_ERROR = TerminationCondition.error, SolutionStatus.noSolution


class _Loader(SolutionLoader):
    def __init__(self, model: Any, reading: Reading, solution: Solution) -> None:
        self._pyomo_model, self._reading, self._solution = model, reading, solution
        values = zip(reading.variables, solution.x.tolist(), strict=True)
        self._values = ComponentMap((v, x) for v, x in values if v is not None and not v.fixed)

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if vars_to_load is None:
            return ComponentMap(self._values)
        return ComponentMap((v, self._values.get(v, v.value)) for v in vars_to_load)

    def _duals(self, suffix: str, wanted: Sequence[Any] | None) -> Any:
        duals = known_duals(self._reading, self._solution)
        known = ComponentMap((owner, dual) for name, owner, dual in duals if name == suffix)
        return known if wanted is None else ComponentMap((c, known.get(c, 0.0)) for c in wanted)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if self._solution.multipliers is None:
            raise util.NoDualsError
        return dict(self._duals("dual", cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self._solution.multipliers is None:
            raise util.NoReducedCostsError
        return self._duals("rc", vars_to_load)

    def load_import_suffixes(self) -> None:
        write_duals(self._pyomo_model, self._reading, self._solution)


class ContribIpopt(SolverBase):
    """Takes IPOPT's options as `solver_options`, and the same suffixes as `IpoptSolver`."""

    CONFIG = SolverConfig()
    name = IPOPT

    def available(self) -> Any:
        return Availability.FullLicense if IpoptSolver().available() else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        return IpoptSolver().version()

    def solve(self, model: Any, **keywords: Any) -> Any:
        results, began = Results(), perf_counter()
        results.timing_info.start_timestamp = datetime.now(UTC)
        config = results.solver_config = self.config(value=keywords, preserve_implicit=True)
        options = {"print_level": 5, **config.solver_options.value()}
        if config.time_limit is not None:
            options["time_limit"] = config.time_limit
        StaleFlagManager.mark_all_as_stale()
        log = io.StringIO()
        with capture_output(TeeStream(log, *config.tee), capture_fd=True):
            reading, solution = solve_model(model, options)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_log = log.getvalue()
        _describe(results, model, reading, solution)
        if config.raise_exception_on_nonoptimal_result and solution.stop is not Stop.OPTIMAL:
            raise util.NoOptimalSolutionError
        if config.load_solutions:
            results.solution_loader.load_solution()
        results.timing_info.wall_time = perf_counter() - began
        return results


class WrappedIpopt(LegacySolverWrapper, ContribIpopt):
    """`pyomo_sem.ipopt_v2`: Pyomo gives each new solver a face in the old interface."""


def _breaks_a_constant_row(reading: Reading) -> bool:
    state, callbacks = reading.state, reading.callbacks
    rows, columns = callbacks.jacobian_structure
    values = callbacks.constraints(state.clipped(state.x).x, state.settings)
    broken = (values < reading.nlp.lower) | (values > reading.nlp.upper)
    broken[rows[(state.lower < state.upper)[columns]]] = False
    return bool(broken.any())


def _describe(results: Any, model: Any, reading: Reading, solution: Solution) -> None:
    ending = _ENDINGS.get(solution.stop, _ERROR)
    if solution.stop is Stop.INFEASIBLE and (
        crossed_bounds(reading.state, reading.nlp) or _breaks_a_constant_row(reading)
    ):
        ending = TerminationCondition.provenInfeasible, SolutionStatus.noSolution
    results.termination_condition, results.solution_status = ending
    message = results.extra_info.solver_message = solution.message or solution.stop.value
    results.extra_info.iteration_count = solution.iterations
    if results.solution_status is SolutionStatus.noSolution:
        results.solution_loader = NoSolutionSolutionLoader(
            model, f"There is no solution: {message}"
        )
    else:
        results.solution_loader = _Loader(model, reading, solution)
    if solution.stop.converged and reading.objective is not None:
        least = reading.callbacks.objective(solution.x, reading.state.settings)
        results.incumbent_objective = reading.sign * least
