"""What the benchmarks share: one thread, timing, and Markdown."""

import argparse
import gc
import os
import platform
import statistics
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

from threadpoolctl import threadpool_limits

import pyomo_sem as sem

_MOST_RUNS = 5
_SECONDS_FOR_REPEATS = 10.0
_MEDIAN_METHOD = (
    f"A time is the median of up to {_MOST_RUNS} runs in a warm process; runs are repeated until "
    f"{_SECONDS_FOR_REPEATS:.0f} s have passed."
)
# Of `interleaved`. A short run is the most easily disturbed, so it is repeated within its turn.
_ROUNDS, _SECONDS_FOR_A_TURN, _SECONDS_FOR_ALL_TURNS = 9, 0.3, 30.0
INTERLEAVED_METHOD = (
    f"A time is the least processor time of a run in a warm process. All routes and sizes take "
    f"turns for {_ROUNDS} rounds, and a turn repeats its run for {_SECONDS_FOR_A_TURN} s. One that "
    f"has used {_SECONDS_FOR_ALL_TURNS:.0f} s gets no further turn."
)


def use_one_thread() -> None:
    """For the libraries that are loaded, for those to come, and for child processes."""
    for name in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{name}_NUM_THREADS"] = "1"
    threadpool_limits(1)
    warnings.simplefilter("ignore", sem.SemWarning)


def _processor() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line for line in lines if line.startswith("model name")).partition(": ")[2]
    return platform.processor() or platform.machine()


def begin(description: str, *packages: str, method: str = _MEDIAN_METHOD) -> bool:
    """Reads the command line and prints the hardware. True for a quick run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it works")
    quick = parser.parse_args().quick
    use_one_thread()
    import cyipopt

    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = [f"{name} {version(name)}" for name in ("pyomo", "numpy", "scipy", *packages)]
    print(
        f"{_processor()}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}; load "
        f"{os.getloadavg()[0]:.1f} at the start. Python {platform.python_version()}, IPOPT "
        f"{'.'.join(map(str, cyipopt.IPOPT_VERSION))}, {', '.join(versions)}. One thread. {method}"
    )
    if quick:
        print("\nA quick run: single runs at small sizes, which are not those of the targets.")
    return bool(quick)


@dataclass(frozen=True)
class Timed:
    seconds: float
    result: Any


def timed(work: Callable[[], Any], once: bool = False) -> Timed:
    """The median run; of two middle ones, the slower."""
    runs: list[Timed] = []
    while len(runs) < (1 if once else _MOST_RUNS):
        began = perf_counter()
        result = work()
        runs.append(Timed(perf_counter() - began, result))
        if sum(run.seconds for run in runs) > _SECONDS_FOR_REPEATS:
            break
    median = statistics.median_high(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == median)


def interleaved(works: Mapping[Any, Callable[[], Any]], once: bool = False) -> dict[Any, Timed]:
    """The fastest run of each. They take turns, so that a busy spell cannot slow one alone."""
    best: dict[Any, Timed] = {}
    spent = dict.fromkeys(works, 0.0)
    for _ in range(1 if once else _ROUNDS):
        for key in [key for key in works if spent[key] < _SECONDS_FOR_ALL_TURNS]:
            gc.collect()  # or this turn would pay for the garbage of the last
            end_of_turn = spent[key] + (0 if once else _SECONDS_FOR_A_TURN)
            while spent[key] <= end_of_turn:
                began = process_time()
                result = works[key]()
                run = Timed(process_time() - began, result)
                spent[key] += run.seconds
                best[key] = min(best.get(key, run), run, key=lambda run: run.seconds)
    return best


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value < 1000 else f"{value:,.0f} s"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    sys.stdout.flush()


def print_targets(targets: Iterable[tuple[str, str, bool]]) -> None:
    """Each is what was aimed at, what was measured, and whether that meets it."""
    rows = [(aim, measured, "met" if met else "missed") for aim, measured, met in targets]
    print_table("Targets", ["target", "measured", "verdict"], rows)
