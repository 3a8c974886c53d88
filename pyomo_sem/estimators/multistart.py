"""The search from several starts: a few unasked, and more on request."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from pyomo_sem.estimators.base import Start
from pyomo_sem.options import Options
from pyomo_sem.parallel import one_thread, run_tasks
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.registry import fastest_profile
from pyomo_sem.solving.solution import Stop

# For a start that nobody asked for.
MOST_ITERATIONS = 150


class EndPoint(Protocol):
    """Where one start ended. The objective is minimised."""

    @property
    def converged(self) -> bool: ...
    @property
    def objective(self) -> float: ...
    @property
    def tolerance(self) -> float:
        """Objectives that differ by less belong to one optimum."""


End = TypeVar("End", bound=EndPoint)
# The distinct optima, best first, each with how many starts reached it.
Optima = list[tuple[End, int]]


def is_better(found: EndPoint, best: EndPoint) -> bool:
    if found.converged != best.converged:
        return found.converged
    return found.converged and found.objective < best.objective - best.tolerance


@dataclass(frozen=True)
class Alternatives:
    """Further starts, for a problem that may have several optima."""

    starts: tuple[Start, ...] = ()
    # Those that ignore the model's own start values.
    automatic: tuple[Start, ...] = ()

    def given(self, options: Options) -> "Alternatives":
        """If more starts were asked for, the model's own start values have no precedence."""
        return Alternatives((*self.starts, *self.automatic)) if options.starts > 1 else self


def scouting_profile(most_iterations: int = MOST_ITERATIONS) -> Profile:
    """The solver for starts that nobody asked for."""
    fastest = fastest_profile()
    return replace(fastest, options={**fastest.options, "max_iter": most_iterations})


def was_cut_short(stop: Stop, iterations: int) -> bool:
    """Whether the user's own limit ended a fit, so that no other should follow."""
    return stop is Stop.TIME_LIMIT or (
        stop is Stop.ITERATION_LIMIT and iterations < MOST_ITERATIONS
    )


def second_look(
    first: End,
    alternatives: Alternatives,
    solve: Callable[[Start], End | None],
    is_sound: Callable[[End], bool],
) -> tuple[list[End], list[str]]:
    """The ends to choose from, and the warnings. A sound fit from the user's start stands."""
    ends = [first, *filter(None, map(solve, alternatives.starts))]
    others = [*filter(None, map(solve, alternatives.automatic))]
    own, other = best_of(ends), best_of([*ends, *others])
    if other is own:
        return ends, []
    if is_sound(own):
        return ends, [
            "Your start values lead to a local optimum, and there is a better one. "
            "Remove 'start:' to reach it, or use starts=10 (--starts) to list both."
        ]
    return [*ends, *others], [
        "The fit failed from your start values, so this one began at automatic ones. "
        "Remove or correct 'start:'."
    ]


def best_of(ends: Iterable[End]) -> End:
    """The first of those that are as good as any."""
    return reduce(lambda best, end: end if is_better(end, best) else best, ends)


def _from_scattered(
    solve: Callable[[np.random.Generator], End | None], seed: int, number: int
) -> End | None:
    with one_thread():
        return solve(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))


def distinct_optima(ends: Iterable[End]) -> Optima[End]:
    counts: dict[End, int] = {}
    for end in (end for end in ends if end.converged):
        first = next((e for e in counts if abs(e.objective - end.objective) <= e.tolerance), end)
        counts[first] = counts.get(first, 0) + 1
    return sorted(counts.items(), key=lambda pair: pair[0].objective)


def further_starts(
    solve: Callable[[np.random.Generator], End | None], options: Options
) -> list[End]:
    """`solve` draws a start and solves from it, for all but the first of `options.starts`."""
    if options.starts == 1:
        return []
    work = partial(_from_scattered, solve, options.seed)
    ends = run_tasks(work, range(options.starts - 1), options.jobs, "Starts")
    # One end stands for each start that reached its optimum, since each holds every case's scores.
    optima = distinct_optima(end for end in ends if end is not None)
    return [end for end, count in optima for _ in range(count)]


def reported_optima(ends: Iterable[End], options: Options) -> Optima[End] | None:
    """Unless more starts were asked for, only if they differ."""
    optima = distinct_optima(ends)
    return optima if options.starts > 1 or len(optima) > 1 else None


def optima_table(
    optima: Optima[End] | None, values: Callable[[End], pd.Series]
) -> pd.DataFrame | None:
    if optima is None:
        return None
    head = pd.DataFrame([(end.objective, n) for end, n in optima], columns=["objective", "starts"])
    return pd.concat([head, pd.DataFrame([values(end) for end, _ in optima])], axis=1)


def several_optima_warning(optima: Optima[End] | None, starts: int) -> list[str]:
    """The summary lists the optima in any case."""
    if starts == 1 or optima is None or len(optima) < 2:
        return []
    return [
        f"The starts reached {len(optima)} distinct optima, the best from {optima[0][1]} "
        "of them. Compare them in fit.optima, and use more starts if the best was reached "
        "only once."
    ]
