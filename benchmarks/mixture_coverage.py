"""What a mixture does for latents that are not normal, and what "auto" does for those that are."""

import argparse
import json
import sys
from dataclasses import replace
from pathlib import Path
from time import process_time
from typing import Any

import pandas as pd
from harness import begin, print_table, print_targets, seconds

import pyomo_sem as sem

N, REACH_95 = 1000, 1.96
OPTIONS = {"auto": {"mixture": "auto"}, "normal": {}}
# The fits with normal latents only show what there is to cure, and fewer samples do for that.
NORMAL_SAMPLES = 40
LOGISTIC = """
latent: X
center: X
x1 = X + o1
x2 = c2*X + o2
x3 = c3*X + o3
y = t + height*logistic(steepness*X)
start: steepness = 1  # a negative height and steepness give the same curve
"""
REPORTED = {
    "skewed": ["gamma1", "gamma2", "om11", "om12", "om22"],
    "uniform": ["steepness", "height"],
    "normal": ["gamma1", "om11"],
}


def designs() -> dict[str, sem.Design]:
    """Every indicator has the error sd 0.6. The normal design is the skewed one, unskewed."""
    skewed = sem.Design.from_file(sem.example("skewed").design_path)
    skewed = replace(skewed, error_sds={**dict.fromkeys(skewed.error_sds, 0.6), "eta": 0.3})
    uniform = sem.Design(
        LOGISTIC,
        params={
            "o1": 0,
            "o2": 0,
            "o3": 0,
            "c2": 0.9,
            "c3": 1.1,
            "t": 0,
            "height": 2,
            "steepness": 2,
        },
        error_sds={"x1": 0.6, "x2": 0.6, "x3": 0.6, "y": 0.2},
        exogenous={"X": {"sd": 1.0, "bounds": [-(3**0.5), 3**0.5]}},
    )
    normal = replace(skewed, exogenous={name: {"sd": 1.0} for name in skewed.exogenous})
    return {"skewed": skewed, "uniform": uniform, "normal": normal}


def trial(mixture: str, sample: int, name: str, design: sem.Design) -> dict[str, Any]:
    data, began = sem.simulate(design, N, sample=sample), process_time()
    fit = sem.Model(design.text).fit(data, estimator="ml", ml_options=OPTIONS[mixture])
    table = fit.table().loc[REPORTED[name]]
    return {
        "mixture": mixture,
        "sample": sample,
        "design": name,
        "seconds": process_time() - began,
        "sound": bool(fit.converged and fit.identified),
        "components": fit.measures.get("components", 1),
        "warned": any("skewed" in warning for warning in fit.warnings),
        "estimates": dict(table["estimate"]),
        "errors": dict(table["se"]),
    }


def trials(samples: int, checkpoint: Path | None) -> pd.DataFrame:
    lines = checkpoint.read_text().splitlines() if checkpoint and checkpoint.exists() else []
    done = {(row["mixture"], row["sample"], row["design"]): row for row in map(json.loads, lines)}
    counts, every = {"auto": samples, "normal": min(samples, NORMAL_SAMPLES)}, designs()
    keys = [(m, k, name) for m, count in counts.items() for k in range(count) for name in every]
    for key in (key for key in keys if key not in done):
        done[key] = trial(*key, every[key[2]])
        if checkpoint:
            with checkpoint.open("a") as file:
                print(json.dumps(done[key]), file=file)
    return pd.DataFrame([done[key] for key in keys])


def summarised(fits: pd.DataFrame) -> pd.DataFrame:
    """By design, parameter and mixture. A fit without a standard error does not cover."""
    rows, every = {}, designs()
    for (name, mixture), own in fits[fits["sound"]].groupby(["design", "mixture"], sort=False):
        estimates, errors = (pd.DataFrame([*own[part]]) for part in ("estimates", "errors"))
        for parameter in estimates:
            off = estimates[parameter] - (true := every[name].params[parameter])
            covers = off.abs() <= REACH_95 * errors[parameter]
            rows[name, parameter, mixture] = true, off.mean(), off.std(), covers.mean()
    return pd.DataFrame(rows, ["true", "bias", "sd", "coverage"]).T


def two_component_seconds() -> float:
    ganzach = sem.Design.from_file(sem.example("ganzach").design_path)
    data, began = sem.simulate(ganzach, N), process_time()
    fit = sem.Model(ganzach.text).fit(data, estimator="ml", ml_options={"mixture": 2})
    return process_time() - began if fit.table()["se"].notna().all() else float("nan")


def print_results(fits: pd.DataFrame, table: pd.DataFrame, samples: int) -> None:
    rows = []
    for name, parameters in REPORTED.items():
        for parameter in parameters:
            both = [table.loc[name, parameter, mixture] for mixture in ("normal", "auto")]
            cells = [(f"{r.bias:+.3f}", f"{r.sd:.3f}", f"{r.coverage:.1%}") for r in both]
            rows.append([name, parameter, f"{both[0]['true']:g}", *cells[0], *cells[1]])
    header = ["latents", "parameter", "true", "normal: bias", "sd", "coverage"]
    print_table(
        f"n={N}; {samples} samples, of which the first {NORMAL_SAMPLES} are also fitted as normal",
        [*header, "auto: bias", "sd", "coverage"],
        rows,
    )
    rows = []
    for name, own in fits.groupby("design", sort=False):
        plain, auto = (own[own["mixture"] == mixture] for mixture in ("normal", "auto"))
        counts = auto["components"].value_counts().sort_index()
        chosen = ", ".join(f"{count} in {times}" for count, times in counts.items())
        times = (seconds(each["seconds"].median()) for each in (plain, auto))
        rows.append([name, chosen, (~auto["sound"]).sum(), plain["warned"].sum(), *times])
    header = ["latents", "components chosen", "failed", "warned of skewness", "normal", "auto"]
    print_table("Samples, and the median processor time of a fit", header, rows)


def targets(fits: pd.DataFrame, table: pd.DataFrame) -> list[tuple[str, str, bool]]:
    gamma, steep = table.loc["skewed", "gamma1", "auto"], table.loc["uniform", "steepness", "auto"]
    normal = fits[(fits["design"] == "normal") & (fits["mixture"] == "auto")]
    kept, time = (normal["components"] == 1).mean(), two_component_seconds()
    return [
        (
            "skewed: the bias of gamma1 is under 0.035",
            f"{gamma.bias:+.3f}",
            abs(gamma.bias) < 0.035,
        ),
        ("and its coverage at least 88%", f"{gamma.coverage:.1%}", gamma.coverage >= 0.88),
        (
            "uniform: the steepness is within 0.1 of 2",
            f"{2 + steep.bias:.3f}",
            abs(steep.bias) < 0.1,
        ),
        ("normal: at least 90% keep one component", f"{kept:.1%}", kept >= 0.9),
        ("two components for Ganzach's model take under 10 s", seconds(time), time < 10),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--checkpoint", type=Path)
    own, sys.argv[1:] = parser.parse_known_args()
    about = f"{__doc__} With --checkpoint FILE, a run resumes where the last one stopped."
    samples = 2 if begin(about, method="Times are processor times.") else 200
    fits = trials(samples, own.checkpoint)
    table = summarised(fits)
    print_results(fits, table, samples)
    print_targets(targets(fits, table))


if __name__ == "__main__":
    main()
