"""The time of an ml fit with its standard errors, against modsem's, and its growth with n."""

import argparse
import statistics
import sys
from pathlib import Path
from time import process_time

import pandas as pd
from harness import begin, print_table, print_targets, seconds

import pyomo_sem as sem

TEST_DATA = Path(__file__).parents[1] / "tests" / "data_files"
GANZACH = """
X1 =~ x1 + x2 + x3
X2 =~ x4 + x5 + x6
Y =~ y1 + y2 + y3
Y ~ X1 + X2 + X1:X1 + X1:X2 + X2:X2
"""
INTERACTION = """
X =~ x1 + x2 + x3
Z =~ z1 + z2 + z3
Y =~ y1 + y2 + y3
Y ~ X + Z + X:Z
"""
PLANNED_BEHAVIOUR = """
ATT =~ att3 + att2 + att1 + att4
SN =~ sn4 + sn2 + sn3 + sn1
PBC =~ pbc2 + pbc1 + pbc3 + pbc4
INT =~ int2 + int1 + int3 + int4
BEH =~ beh3 + beh2 + beh1 + beh4
INT ~ ATT + SN + PBC
BEH ~ INT + PBC + INT:PBC
"""
# The model, the seconds of modsem 1.0.22 (LMS, one thread), and the share of them that is aimed at.
FILES = {
    "ganzach_500.csv": (GANZACH, 15.0, 0.2),
    "ganzach_noisy_500.csv": (GANZACH, 5.3, 0.2),
    "oneInt.csv": (INTERACTION, 1.6, 1.0),
    "TPB_UK.csv": (PLANNED_BEHAVIOUR, 6.2, 1.0),
}
Target = tuple[str, str, bool]


def processor_time(model: sem.Model, data: pd.DataFrame, runs: int) -> tuple[float, sem.Fit]:
    times = []
    for _ in range(runs):
        began = process_time()
        fit = model.fit(data, estimator="ml")
        fit.table()
        times.append(process_time() - began)
    return statistics.median(times), fit


def against_modsem(folders: list[Path], runs: int) -> list[Target]:
    rows, targets = [], []
    for name, (text, theirs, share) in FILES.items():
        path = next((folder / name for folder in folders if (folder / name).exists()), None)
        if path is None:
            print(f"\n{name} is left out: give the folder that holds it with --data.")
            continue
        model, data = sem.Model(text), sem.read_data(path)
        finer = model.fit(data, estimator="ml", ml_options={"nodes": 40}).measures["loglik"]
        ours, fit = processor_time(model, data, runs)
        logliks = f"{fit.measures['loglik']:.3f}", f"{finer:.3f}"
        rows.append([name, len(data), seconds(ours), seconds(theirs), *logliks])
        aim = f"{name} in under {seconds(share * theirs)}"
        targets.append((aim, seconds(ours), ours < share * theirs and fit.converged))
    header = ["data", "n", "ml", "modsem", "log-likelihood", "with nodes=40"]
    print_table("A fit and its table, in processor time", header, rows)
    return targets


def growth(sizes: tuple[int, ...], runs: int) -> list[Target]:
    rows, targets = [], []
    for name in ("ganzach", "piecewise"):
        model = sem.example(name).model
        processor_time(model, sem.simulate(name, 100), 1)
        found = [processor_time(model, sem.simulate(name, n), runs) for n in sizes]
        rows.append([name, *(seconds(time) for time, _ in found)])
        ratio = found[-1][0] / found[-2][0]
        aim = f"{name}: n={sizes[-1]:,} takes at most 15 times as long as n={sizes[-2]:,}"
        targets.append((aim, f"{ratio:.1f}×", ratio <= 15 and all(f.converged for _, f in found)))
    print_table("Growth with the number of cases", ["design", *(f"n={n:,}" for n in sizes)], rows)
    return targets


def main() -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--data", type=Path, action="append", default=[])
    own, sys.argv[1:] = parser.parse_known_args()
    quick = begin(f"{__doc__} --data FOLDER adds modsem's oneInt.csv and TPB_UK.csv from there.")
    runs, sizes = (1, (100, 1000)) if quick else (3, (500, 5000, 50_000))
    print_targets(against_modsem([TEST_DATA, *own.data], runs) + growth(sizes, runs))


if __name__ == "__main__":
    main()
