"""A performance profile: the share of problems that each solver solves, against its time ratio.

The problems are one sample of each family of robustness.py, or your own:

    performance_profile.py --problem first.sem first.csv --problem second.sem second.csv

A solver has solved a problem if its fit is converged, at the lowest objective that any solver
reached. Its ratio is its time divided by that of the fastest solver that solved the problem. A time
is the least processor time of a whole fit, with that of any program that the solver runs. The time
limit is in processor time too, so other load on the machine matters little. All solvers get the
same start and the same weights.
"""

import argparse
import resource
import signal
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from families import FAMILIES
from harness import print_table, use_one_thread
from matplotlib.figure import Figure

import pyomo_sem as sem
from pyomo_sem.solving.profiles import shipped_profiles, solver_name

# Objectives that differ by a smaller share belong to one optimum, at every profile's tolerance.
_SAME_OBJECTIVE = 1e-6
# A short fit is the most easily disturbed, so it is repeated.
_MOST_RUNS, _SECONDS_FOR_REPEATS = 3, 0.2
_RATIOS = (1, 2, 10, 100)


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    model: sem.Model
    data: pd.DataFrame
    options: dict[str, Any]


class Attempt(NamedTuple):
    status: str
    objective: float = np.nan
    # Infinite unless it has converged.
    seconds: float = np.inf


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--problem", nargs=2, action="append", metavar=("MODEL", "DATA"), help="repeat for each")
    add("--group", help="the column of groups in your data")
    add("--solvers", nargs="+", default=list(shipped_profiles()), help="names or profiles' paths")
    add("--estimator", choices=("cls", "laplace"), default="cls")
    add("--weights", default="Ww", help="under cls; estimated once for each problem (Ww)")
    add("--time-limit", type=float, default=10, help="processor seconds for each fit (10)")
    add("--n", type=int, default=200, help="cases in a family's sample (200)")
    add("--seed", type=int, default=0, help="of a family's sample")
    add("--figure", type=Path, default=Path("performance-profile.png"))
    add("--table", type=Path, metavar="CSV", help="keeps every status, objective and time")
    arguments = parser.parse_args()
    if not 0 < arguments.time_limit < np.inf:
        parser.error("--time-limit must be a positive number of seconds")
    if len(set(map(solver_name, arguments.solvers))) < len(arguments.solvers):
        parser.error("two of --solvers have the same name")
    return arguments


def _problems(arguments: argparse.Namespace) -> Iterator[Problem]:
    for model, data in arguments.problem or ():
        cases = sem.read_data(data)
        yield Problem(
            f"{model} {data}", sem.Model.from_file(model), cases, {"group": arguments.group}
        )
    for family in () if arguments.problem else FAMILIES.values():
        if family.refused_by != arguments.estimator:
            sample = family.sample(arguments.seed, arguments.n)
            yield Problem(family.name, sem.Model(sample.text), sample.data, sample.options)


def _processor_time() -> float:
    """With that of the programs that a solver runs."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def _attempt(problem: Problem, solver: str, options: dict[str, Any], limit: float) -> Attempt:
    """At the limit the system ends this process, wherever the solver is."""
    # Only this limit is inherited by a program that the solver runs. It is for the whole process.
    resource.setrlimit(resource.RLIMIT_CPU, (int(2 * limit + _SECONDS_FOR_REPEATS) + 1,) * 2)
    signal.setitimer(signal.ITIMER_PROF, limit)
    try:
        comparison = problem.model.compare(problem.data, [solver], **options)
    except sem.SolverError:
        return Attempt("cannot run")
    status, objective = comparison.table().iloc[0][["status", "objective"]]
    times: list[float] = []
    while comparison.best and len(times) < _MOST_RUNS and sum(times) < _SECONDS_FOR_REPEATS:
        signal.setitimer(signal.ITIMER_PROF, limit)
        began = _processor_time()
        problem.model.fit(problem.data, solver=solver, **options)
        times.append(_processor_time() - began)
    if min(times, default=_processor_time()) > limit:
        return Attempt("time limit")
    return Attempt(status, objective, min(times, default=np.inf))


def _send_attempt(pipe: Connection, *arguments: Any) -> None:
    pipe.send(_attempt(*arguments))


def _in_own_process(*arguments: Any) -> Attempt:
    """A copy of this one, so that it has the libraries loaded."""
    context = get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_attempt, args=(sender, *arguments))
    process.start()
    process.join()
    if receiver.poll():
        return receiver.recv()
    return Attempt("time limit" if process.exitcode == -signal.SIGPROF else "failed")


def _load_libraries(solvers: Sequence[str]) -> None:
    cases = pd.DataFrame({"x": [0.0, 1.0, 2.0], "y": [0.0, 2.0, 1.0]})
    sem.Model("y = a*x + b").compare(cases, solvers, weights="W1")


def measure(problem: Problem, arguments: argparse.Namespace) -> pd.DataFrame:
    """A row for each solver. The time is infinite if it has not solved the problem."""
    options = {"estimator": arguments.estimator, **problem.options}
    if arguments.estimator == "cls":
        weights = problem.model.fit(problem.data, arguments.weights, **options).weights
        options["weights"] = weights.to_dict()
    solvers, limit = arguments.solvers, arguments.time_limit
    table = pd.DataFrame(
        [_in_own_process(problem, solver, options, limit) for solver in solvers],
        pd.Index(map(solver_name, solvers), name="solver"),
    )
    converged = np.isfinite(table["seconds"])
    lowest = table["objective"][converged].min()
    is_worse = converged & (table["objective"] > lowest + _SAME_OBJECTIVE * abs(lowest))
    table.loc[is_worse, ["status", "seconds"]] = "worse optimum", np.inf
    return table


def time_ratios(seconds: pd.DataFrame) -> pd.DataFrame:
    """By problem and solver. A problem that nobody has solved counts against all."""
    return seconds.div(seconds.min(axis=1), axis=0).fillna(np.inf)


def draw(ratios: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes, finite = figure.subplots(), ratios.to_numpy()[np.isfinite(ratios.to_numpy())]
    steps = np.unique([1.0, *finite, 1.5 * finite.max(initial=2)])
    for (solver, own), style in zip(ratios.items(), cycle(("-", "--", "-.", ":"))):
        shares = [100 * (own <= step).mean() for step in steps]
        axes.step(steps, shares, style, where="post", label=solver)
    axes.set(xscale="log", xlim=(1, steps[-1]), ylim=(0, 102))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel("time, as a multiple of the fastest solver's")
    axes.set_ylabel(f"problems solved, % of {len(ratios)}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def _row(solver: str, ratios: pd.Series, statuses: pd.Series) -> Sequence[object]:
    failures = statuses[np.isinf(ratios)].value_counts()
    within = ((ratios <= ratio).sum() for ratio in _RATIOS)
    reasons = ", ".join(f"{status} {count}" for status, count in failures.items())
    return [solver, *within, np.isfinite(ratios).sum(), reasons]


def main() -> None:
    arguments, tables = _arguments(), {}
    use_one_thread()
    _load_libraries(arguments.solvers)
    for problem in list(_problems(arguments)):
        print(problem.name, file=sys.stderr, flush=True)
        tables[problem.name] = measure(problem, arguments)
        if arguments.table:  # after each problem, so that a long run may be cut short
            pd.concat(tables, names=["problem"]).to_csv(arguments.table)
    seconds, statuses = (
        pd.DataFrame({name: table[column] for name, table in tables.items()}).T
        for column in ("seconds", "status")
    )
    ratios = time_ratios(seconds)
    header = ["solver", "fastest", *(f"within {r}×" for r in _RATIOS[1:]), "solved", "not solved"]
    rows = [_row(solver, ratios[solver], statuses[solver]) for solver in ratios]
    print_table(f"{len(ratios)} problems under {arguments.estimator}", header, rows)
    draw(ratios).savefig(arguments.figure, dpi=130)


if __name__ == "__main__":
    try:
        main()
    except sem.SemError as error:
        sys.exit(f"Error: {error}")
