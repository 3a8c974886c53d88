"""How quickly a million rows are read, and how quickly an input past a limit is answered."""

import resource
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import pandas as pd
from harness import begin, interleaved, print_table, print_targets, seconds

import pyomo_sem as sem

MEMORY_CAP = 4 * 2**30
SECONDS_TO_ANSWER = 10
METHOD = "A reading time is the shortest processor time of several runs, taken in turns."


def indicators(rows: int, columns: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    values = rng.normal(size=(rows, 1)) + 0.7 * rng.normal(size=(rows, columns))
    return pd.DataFrame(values.round(3)).add_prefix("x")


def time_reading(folder: Path, rows: int, quick: bool) -> None:
    measurements = indicators(rows, 6)
    ratings = (3 + indicators(rows, 10)).round().clip(1, 5).astype(int)
    survey = ratings.assign(id=range(rows), region=np.resize(["north", "south"], rows))
    tables = {
        "6 measurements": (measurements, {}),
        "the same with decimal commas": (measurements, {"sep": ";", "decimal": ","}),
        "10 ratings, an id and a text": (survey, {}),
    }
    lines = []
    for name, (table, signs) in tables.items():
        path = folder / "read.csv"
        table.to_csv(path, index=False, **signs)
        readers = {"ours": sem.read_data, "pandas": partial(pd.read_csv, **signs)}
        runs = interleaved({key: partial(read, path) for key, read in readers.items()}, quick)
        ours, plain = runs["ours"].seconds, runs["pandas"].seconds
        lines.append([name, seconds(ours), seconds(plain), f"{ours / plain:.2f}×"])
    print_table(f"A CSV file of {rows:,} rows", ["columns", "read_data", "pandas", "ratio"], lines)


def fit_under_cap(folder: Path, model: str, data: pd.DataFrame, flags: str) -> tuple[float, str]:
    """The elapsed time of the whole command, and its error."""
    (folder / "m.sem").write_text(model)
    data.to_csv(folder / "d.csv", index=False)
    command = [sys.executable, "-m", "pyomo_sem", "fit", "m.sem", "d.csv", *flags.split()]
    cap = partial(resource.setrlimit, resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    began = perf_counter()
    done = subprocess.run(command, cwd=folder, preexec_fn=cap, capture_output=True, text=True)
    return perf_counter() - began, done.stderr.strip() or f"exit status {done.returncode}"


def time_limits(folder: Path, rows: int | None) -> None:
    factor, small = "F =~ x0 + x1 + x2 + x3", indicators(100, 4)
    wide = indicators(300, 2000)
    regressions = f"{' + '.join(wide.columns[:140])} ~ {' + '.join(wide.columns[140:281])}"
    grouped = indicators(30_000, 4).assign(g=np.arange(30_000) % 3000)
    inputs = {
        "a billion replicates": (factor, small, "--bootstrap 1000000000"),
        "a billion starts": (factor, small, "--starts 1000000000"),
        "3,000 groups": (factor, grouped, "--group g"),
        "2,000 indicators": (f"F =~ {' + '.join(wide.columns)}", wide, ""),
        "19,740 regression terms": (regressions, wide, ""),
    }
    answers = {name: fit_under_cap(folder, *given) for name, given in inputs.items()}
    targets = [
        (
            f"{name}: refused within {SECONDS_TO_ANSWER} s",
            seconds(time),
            time <= SECONDS_TO_ANSWER and error.startswith("error:"),
        )
        for name, (time, error) in answers.items()
    ]
    if rows:
        name = f"{rows:,} rows"
        time, error = answers[name] = fit_under_cap(folder, factor, indicators(rows, 4), "")
        is_advised = "out of memory" in error and "schur" in error
        targets.append((f"{name}: told to use schur", seconds(time), is_advised))
    lines = [[name, error] for name, (_, error) in answers.items()]
    print_table("Under a cap of 4 GB", ["input", "answer"], lines)
    print_targets(targets)


def main() -> None:
    quick = begin(__doc__, "pandas", method=METHOD)
    with TemporaryDirectory() as folder:
        time_reading(Path(folder), 10_000 if quick else 1_000_000, quick)
        time_limits(Path(folder), None if quick else 1_000_000)


if __name__ == "__main__":
    main()
