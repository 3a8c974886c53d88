"""Runs seeded replicates so that the result does not depend on the number of workers."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from pyomo_sem.arguments import check_count, check_replicates
from pyomo_sem.fitting import fastest_first
from pyomo_sem.inference.results import Results
from pyomo_sem.options import Options
from pyomo_sem.parallel import one_thread, run_tasks

Value = TypeVar("Value")
Replicate = Callable[[np.random.Generator], Value]
# Replicates in a task: enough to be worth sending the data to a worker.
_BATCH = 10


def _run_batch(replicate: Replicate[Value], seed: int, count: int, first: int) -> list[Value]:
    numbers = range(first, min(first + _BATCH, count))
    with one_thread():
        return [replicate(np.random.default_rng([seed, number])) for number in numbers]


def run_replicates(
    replicate: Replicate[Value], count: int, seed: int, jobs: int | str, title: str
) -> list[Value]:
    check_replicates(count)
    check_count("seed", seed, least=0)
    done = run_tasks(
        partial(_run_batch, replicate, seed, count), range(0, count, _BATCH), jobs, title
    )
    return [value for batch in done for value in batch]


def refit_options(results: Results) -> list[Options]:
    return fastest_first(replace(results.options, starts=1, jobs=1))
