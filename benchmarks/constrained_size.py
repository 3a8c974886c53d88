"""Constraints on each case and kinks, at large sizes: schur against the default solver."""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from time import process_time

import pandas as pd
from families import FAMILIES
from harness import begin, print_table, print_targets, seconds, use_one_thread

import pyomo_sem as sem

MODELS = {"simplex": "simplex_scores", "implication": "implicative", "breakpoint": "piecewise"}
METHOD = "A time is the processor time of one fit under W_1, in a warm process of its own."


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float
    params: pd.Series
    status: str
    converged: bool


def problem(name: str, n: int) -> tuple[sem.Model, pd.DataFrame]:
    if name in FAMILIES:
        sample = FAMILIES[name].sample(0, n)
        return sem.Model(sample.text), sample.data
    return sem.example(name).model, sem.simulate(name, n, seed=0)


def measure(name: str, n: int, solver: str) -> Measured:
    """The peak is that of the whole process: the libraries, the data and their simulation too."""
    use_one_thread()
    model, data = problem(name, n)
    model.fit(data[:100], "W1", solver=solver)
    began = process_time()
    fit = model.fit(data, "W1", solver=solver)
    spent, peak = process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return Measured(spent, gigabytes, fit.params, fit.status, fit.converged)


def in_own_process(name: str, n: int, solver: str) -> Measured:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, name, n, solver).result()


def against_default(n: int) -> list[tuple[str, str, bool]]:
    rows, targets = [], []
    for title, name in MODELS.items():
        ipopt, schur = (in_own_process(name, n, solver) for solver in ("ipopt", "schur"))
        ratio, distance = ipopt.seconds / schur.seconds, (ipopt.params - schur.params).abs().max()
        cells = seconds(ipopt.seconds), seconds(schur.seconds), f"{ratio:.1f}×", f"{distance:.0e}"
        rows.append([title, *cells])
        both = ipopt.converged and schur.converged
        targets += [
            (f"{title}: at least 5 times as fast", cells[2], both and ratio >= 5),
            (f"{title}: agrees to 1e-6", cells[3], both and distance <= 1e-6),
        ]
    print_table(f"n={n:,}", ["model", "ipopt", "schur", "ratio", "parameters differ by"], rows)
    return targets


def at_scale(n: int) -> list[tuple[str, str, bool]]:
    fits = {title: in_own_process(name, n, "schur") for title, name in MODELS.items()}
    peaks = {title: f"{fit.gigabytes:.2f} GB" for title, fit in fits.items()}
    rows = [[title, seconds(fit.seconds), peaks[title], fit.status] for title, fit in fits.items()]
    print_table(f"n={n:,} on schur", ["model", "time", "peak memory", "status"], rows)
    return [
        (f"{title}: n={n:,} in under 2 GB", peaks[title], fit.converged and fit.gigabytes < 2)
        for title, fit in fits.items()
    ]


def main() -> None:
    compared, largest = (500, 5000) if begin(__doc__, method=METHOD) else (50_000, 1_000_000)
    print_targets([*against_default(compared), *at_scale(largest)])


if __name__ == "__main__":
    main()
