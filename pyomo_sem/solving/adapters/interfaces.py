"""Pyomo's two solver interfaces behind one call, which prints nothing."""

import io
import logging
import subprocess
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import dataclass
from typing import Any

from pyomo.common.log import LoggingIntercept
from pyomo.opt import SolverStatus
from pyomo.opt.solver import SystemCallSolver

from pyomo_sem.bridge.pyomo_internals import contrib_solve
from pyomo_sem.errors import SolverError
from pyomo_sem.solving.solution import Stop

# The names of both interfaces' TerminationCondition. Any other is a failure.
_STOPS = {
    "convergenceCriteriaSatisfied": Stop.OPTIMAL,
    **dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), Stop.OPTIMAL),
    "feasible": Stop.ACCEPTABLE,
    **dict.fromkeys(("iterationLimit", "maxIterations", "maxEvaluations"), Stop.ITERATION_LIMIT),
    "maxTimeLimit": Stop.TIME_LIMIT,
    "minStepLength": Stop.STALLED,
    "unbounded": Stop.DIVERGED,
    **dict.fromkeys(("infeasible", "locallyInfeasible", "provenInfeasible"), Stop.INFEASIBLE),
    "infeasibleOrUnbounded": Stop.INFEASIBLE,  # a sum of squares is bounded below
}
# AMPL's codes lump these with others, so only the message of IPOPT or POUNCE tells them apart.
_STOPS_BY_MESSAGE = {
    "timeexceeded": Stop.TIME_LIMIT,
    "acceptablelevel": Stop.ACCEPTABLE,
    "searchdirection": Stop.STALLED,
    "restoration": Stop.STALLED,
    "invalidnumber": Stop.INVALID_NUMBER,
}
_LONGEST_QUOTE = 300


@dataclass(frozen=True, eq=False)
class Answer:
    """What a solver said. Its point, if it has one, stands in the model."""

    stop: Stop
    message: str = ""
    iterations: int | None = None
    # In the solver's own scale.
    history: tuple[float, ...] = ()
    bound: float | None = None


def quoted(text: object) -> str:
    """The end of a solver's words, on one line."""
    line = " ".join(str(text).split()).rstrip(".")
    return line if len(line) <= _LONGEST_QUOTE else "…" + line[-_LONGEST_QUOTE:]


@contextmanager
def silenced(keep_output: bool = False) -> Iterator[io.StringIO]:
    """Gives the errors that Pyomo logged. Its log goes to standard output, where --json goes."""
    errors = io.StringIO()
    with (
        warnings.catch_warnings(),
        LoggingIntercept(errors, "pyomo", logging.ERROR),
        nullcontext() if keep_output else redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        yield errors


def call_solver(
    name: str, solver: Any, model: Any, options: Mapping[str, Any], **settings: Any
) -> Answer:
    """`options` may hold `time_limit`. `settings` are for the new interface's `solve`."""
    own = dict(options)
    time_limit = own.pop("time_limit", None)
    with silenced(bool(getattr(getattr(solver, "config", None), "tee", False))) as errors:
        try:
            if solve := contrib_solve(solver):
                limit = {} if time_limit is None else {"time_limit": time_limit}
                return _call_new(solve, model, own, settings | limit)
            return _call_old(solver, model, own, time_limit)
        except subprocess.TimeoutExpired:
            return Answer(Stop.TIME_LIMIT)
        except Exception as error:
            if "'timelimit'" in str(error):
                raise SolverError(
                    f"The solver {name} takes no time_limit. Use its own option for that."
                ) from None
            words = quoted(errors.getvalue() or f"{type(error).__name__}: {error}")
            raise SolverError(
                f"The solver {name} failed: {words}. "
                "Check its options and that it takes nonlinear problems, or use the solver ipopt."
            ) from error


def _stop(condition: Any, message: object) -> Stop:
    stop = _STOPS.get(getattr(condition, "name", str(condition)), Stop.FAILED)
    letters = "".join(filter(str.isalpha, str(message))).lower()
    told = next((s for words, s in _STOPS_BY_MESSAGE.items() if words in letters), stop)
    return told if told.converged == stop.converged else stop


def _call_new(solve: Any, model: Any, options: dict[str, Any], settings: dict[str, Any]) -> Answer:
    results = solve(
        model,
        solver_options=options,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        **settings,
    )
    if results.termination_condition.name == "interrupted":  # SCIP keeps Ctrl-C to itself
        raise KeyboardInterrupt
    extra = results.extra_info.value()
    message = extra.get("solver_message") or results.termination_condition.name
    stop = _stop(results.termination_condition, message)
    if results.solution_status.name != "noSolution":
        results.solution_loader.load_vars()
        if stop.converged:
            results.solution_loader.load_import_suffixes()
    elif extra.get("return_code"):
        message = results.solver_log or message
    return Answer(
        stop,
        quoted(message) if stop is Stop.FAILED else "",
        extra.get("iteration_count"),
        _history(extra.get("iteration_log") or []),
        results.objective_bound,
    )


def _history(log: list[Mapping[str, Any]]) -> tuple[float, ...]:
    objectives = {row["iter"]: row.get("objective") for row in log}
    return tuple(value for value in objectives.values() if isinstance(value, float))


def _call_old(solver: Any, model: Any, options: dict[str, Any], time_limit: float | None) -> Answer:
    keywords: dict[str, Any] = {"options": options} if options else {}
    if time_limit is not None:
        keywords["timelimit"] = time_limit
    if isinstance(solver, SystemCallSolver):
        # Left to load its results, Pyomo raises on every failure, even a stalled line search.
        results = solver.solve(model, load_solutions=False, **keywords)
        if len(results.solution):
            results.solver.status = SolverStatus.ok
            default = solver.default_variable_value()
            model.solutions.load_from(results, default_variable_value=default)
    else:
        results = solver.solve(model, **keywords)
    report = results.solver
    message, iterations = (getattr(report, name, None) for name in ("message", "iterations"))
    message = message if isinstance(message, str) else str(report.termination_condition)
    stop = _stop(report.termination_condition, message)
    count = iterations if isinstance(iterations, int) else None
    return Answer(stop, quoted(message) if stop is Stop.FAILED else "", count)
