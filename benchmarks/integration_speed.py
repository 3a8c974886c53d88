"""The time of fits with ordinal items or many dimensions, with standard errors.

The folder holds bfi25.csv: the 25 items of the data set bfi in the R package psych.
"""

import argparse
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from harness import print_table, print_targets, seconds, use_one_thread
from ordinal_study import ORDINAL, design

import pyomo_sem as sem


def _factors(letters: str) -> str:
    lines = (f"{f} =~ {' + '.join(f'{f}{k}' for k in range(1, 6))}" for f in letters)
    return "\n".join([*lines, "ordered: all"])


def squares(count: int, n: int) -> tuple[str, pd.DataFrame]:
    """An outcome of that many squared latents, each with three indicators of error sd 0.6."""
    rng = np.random.default_rng(0)
    latents = rng.multivariate_normal(np.zeros(count), 0.3 + 0.7 * np.eye(count), n).T
    data = {f"x{j}{k}": z + rng.normal(0, 0.6, n) for j, z in enumerate(latents) for k in "abc"}
    data["y"] = (0.3 * latents + 0.2 * latents**2).sum(axis=0) + rng.normal(0, 0.6, n)
    lines = [f"F{j} =~ x{j}a + x{j}b + x{j}c" for j in range(count)]
    lines.append("y ~ " + " + ".join(f"F{j} + F{j}:F{j}" for j in range(count)))
    return "\n".join(lines), pd.DataFrame(data)


def _timed(text: str, data: pd.DataFrame, **options: Any) -> tuple[sem.Fit, float]:
    began = process_time()
    fit = sem.Model(text).fit(data, estimator="ml", **options)
    fit.table()
    return fit, process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    items = pd.read_csv(parser.parse_args().folder / "bfi25.csv")
    use_one_thread()
    # So that no time holds an import.
    _timed(_factors("ACEN"), items[:200], solver_options={"max_iter": 1})
    works = {
        "one factor, five items": (_factors("N"), items, 0.5),
        "an interaction, nine items": (ORDINAL, sem.simulate(design()), 5),
        "five factors, 25 items": (_factors("ACENO"), items, 30),
        "six squared latents": (*squares(6, 1000), 30),
    }
    rows, targets, fits = [], [], {}
    for name, (text, data, aim) in works.items():
        fits[name], spent = fit, spent = _timed(text, data)
        error = fit.measures.get("integration_error", np.nan)
        rows.append((name, len(data), fit.status, fit.iterations, f"{error:.3f}", seconds(spent)))
        targets.append((f"{name}: {aim} s", seconds(spent), fit.converged and spent <= aim))
    header = ["model", "n", "status", "steps", "integration error", "processor time"]
    print_table("Fits with standard errors", header, rows)
    first, other = fits["five factors, 25 items"], _timed(_factors("ACENO"), items, seed=1)[0]
    gap = ((first.params - other.params) / first.table()["se"]).abs().max()
    print_targets([*targets, ("two seeds agree within 0.05 se", f"{gap:.3f}", gap <= 0.05)])


if __name__ == "__main__":
    main()
