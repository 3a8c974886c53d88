"""The one seam through which starts, bootstraps, permutations and studies run in parallel."""

import operator
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from numbers import Integral
from typing import Any, TypeVar

from pyomo_sem.errors import ModelError, SolverError
from pyomo_sem.progress import progress

_SECONDS_TO_CONNECT = 10
Task = TypeVar("Task")
Result = TypeVar("Result")


@cache
def _thread_pools(libraries: tuple[bool, ...]) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Our matrices are too small to gain from threads, and one thread gives the same digits."""
    # Finding the thread pools is slow, so look again only when a library brought a new one.
    loaded = tuple(name in sys.modules for name in ("cyipopt", "scipy.linalg"))
    return _thread_pools(loaded).limit(limits=1)


def check_jobs(jobs: object) -> None:
    is_count = isinstance(jobs, Integral) and (int(jobs) >= 1 or jobs == -1)
    if not is_count and not (isinstance(jobs, str) and re.fullmatch(r"(\w+://)?\S+:\d+", jobs)):
        raise ModelError(
            "jobs must be a number of workers, -1 for all cores, or a Dask scheduler's address "
            f"such as tcp://127.0.0.1:8786, not {jobs!r}."
        )


def _on_cluster(
    work: Callable[[Task], Result], tasks: Sequence[Task], address: str
) -> Iterator[Result]:
    """Not through joblib, which keeps the tasks in this process if the cluster has one thread."""
    try:
        from distributed import Client
    except ImportError:
        raise SolverError(
            "Running on a cluster needs Dask. Install the extra: pip install '.[dask]'"
        ) from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError) as error:
        raise SolverError(
            f"No Dask scheduler answers at {address} ({error}). "
            "Start one with 'dask scheduler', or give a number of workers."
        ) from None
    with client:
        # The work holds the data, so it is sent once. As a task, it wakes an adaptive cluster.
        sent = client.submit(partial, work, pure=False)
        try:
            client.wait_for_workers(1, timeout=_SECONDS_TO_CONNECT)
        except TimeoutError:
            raise SolverError(f"No worker has joined {address}. Run 'dask worker'.") from None
        for future in client.map(operator.call, [sent] * len(tasks), list(tasks), pure=False):
            yield future.result()


def _results(
    work: Callable[[Task], Result], tasks: Sequence[Task], jobs: int | str
) -> Iterator[Result]:
    if isinstance(jobs, str):
        return _on_cluster(work, tasks, jobs)
    if jobs == 1:
        return map(work, tasks)
    from joblib import Parallel, delayed

    return Parallel(jobs, return_as="generator")(delayed(work)(task) for task in tasks)


def run_tasks(
    work: Callable[[Task], Result], tasks: Sequence[Task], jobs: int | str, title: str
) -> Iterator[Result]:
    """The results in the order of `tasks`. `jobs` is as `check_jobs` says."""
    check_jobs(jobs)
    with progress(title, len(tasks)) as advance:
        for result in _results(work, tasks, jobs):
            advance()
            yield result
