"""The search from several starts, and its table of distinct optima."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from pyomo_sem.options import Options
from pyomo_sem.parallel import one_thread, run_tasks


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
    return found.objective < best.objective - best.tolerance


def _from_scattered(
    solve: Callable[[np.random.Generator], End | None], seed: int, number: int
) -> End | None:
    with one_thread():
        return solve(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))


def distinct_optima(ends: Iterable[End | None]) -> Optima[End]:
    counts: dict[End, int] = {}
    for end in (end for end in ends if end is not None and end.converged):
        first = next((e for e in counts if abs(e.objective - end.objective) <= e.tolerance), end)
        counts[first] = counts.get(first, 0) + 1
    return sorted(counts.items(), key=lambda pair: pair[0].objective)


def further_starts(
    first: End, solve: Callable[[np.random.Generator], End | None], options: Options
) -> Optima[End]:
    """`solve` draws a start and solves from it, for all but the first of `options.starts`."""
    work = partial(_from_scattered, solve, options.seed)
    others = run_tasks(work, range(options.starts - 1), options.jobs, "Starts")
    return distinct_optima(chain([first], others))


def optima_table(
    optima: Optima[End] | None, values: Callable[[End], pd.Series]
) -> pd.DataFrame | None:
    if optima is None:
        return None
    head = pd.DataFrame([(end.objective, n) for end, n in optima], columns=["objective", "starts"])
    return pd.concat([head, pd.DataFrame([values(end) for end, _ in optima])], axis=1)


def several_optima_warning(optima: Optima[End] | None, starts: int) -> list[str]:
    if optima is None or len(optima) < 2:
        return []
    return [
        f"The starts reached {len(optima)} distinct optima, the best of them from {optima[0][1]} "
        f"of {starts}. Compare them in fit.optima, and use more starts if the best was reached "
        "only once."
    ]
