"""Linear models under ml beside lavaan: the time of a fit with standard errors and fit indices."""

import gc
import json
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import begin, print_table, print_targets, seconds

import pyomo_sem as sem

_METHOD = (
    "A time is the least processor time of up to 30 fits in a warm process, from the model's text "
    "and a table in memory to the standard errors and the fit indices."
)
# Caches that hold nothing of any model.
_OF_START_UP = ("_parser", "_thread_pools", "shipped_profiles", "_typed")
BOLLEN = """
ind60 =~ x1 + x2 + x3
dem60 =~ y1 + y2 + y3 + y4
dem65 =~ y5 + y6 + y7 + y8
dem60 ~ ind60
dem65 ~ ind60 + dem60
y1 ~~ y5
y2 ~~ y4 + y6
y3 ~~ y7
y4 ~~ y8
y6 ~~ y8
"""
# Reads the folder that is its argument. lavaan gets only the indices that `measures` has too.
_LAVAAN = """
suppressMessages(library(lavaan))
setwd(commandArgs(TRUE)[1])
task <- jsonlite::fromJSON("task.json")
data <- read.csv("data.csv")
indices <- c("chisq", "df", "pvalue", "cfi", "tli", "rmsea", "rmsea.ci.lower", "rmsea.ci.upper",
             "srmr", "logl", "aic", "bic")
run <- function(model, data, options) {
  fit <- do.call("sem", c(list(model, data), options))
  parameterEstimates(fit)
  fitMeasures(fit, indices, fm.args = list(robust = FALSE))
}
invisible(run("f =~ x1 + x2 + x3 + x4", HolzingerSwineford1939, list()))
times <- c()
for (k in seq_len(task$runs)) {
  spent <- system.time(found <- run(task$model, data, task$options))
  times <- c(times, spent[["user.self"]] + spent[["sys.self"]])
}
cat(jsonlite::toJSON(list(seconds = min(times), chi2 = found[["chisq"]]), digits = NA))
"""


class Task(NamedTuple):
    name: str
    text: str
    data: pd.DataFrame
    runs: int
    ours: Mapping[str, Any] = MappingProxyType({})
    theirs: Mapping[str, Any] = MappingProxyType({})


def questionnaire(factors: int, items: int, n: int, gaps: float = 0.0) -> tuple[str, pd.DataFrame]:
    """Correlated factors with `items` indicators each. `gaps` is the share of empty cells."""
    rng = np.random.default_rng(0)
    latents = 0.8 * rng.normal(size=(factors, n)) + 0.6 * rng.normal(size=n)
    columns, lines = {}, []
    for q, latent in enumerate(latents):
        names = [f"x{q}_{k}" for k in range(items)]
        lines.append(f"f{q} =~ {' + '.join(names)}")
        for name in names:
            values = 3 + rng.uniform(0.6, 1.2) * latent + rng.normal(0, rng.uniform(0.5, 1), n)
            columns[name] = np.where(rng.random(n) < gaps, np.nan, values)
    return "\n".join(lines), pd.DataFrame(columns)


def tasks(quick: bool) -> Iterator[Task]:
    yield Task("Bollen's model, n=75", BOLLEN, pd.read_csv(sem.example("democracy").data_path), 30)
    if quick:
        return
    yield Task("72 indicators of 12 factors, n=4,000", *questionnaire(12, 6, 4000), 2)
    yield Task("100 indicators of 10 factors, n=4,000", *questionnaire(10, 10, 4000), 1)
    text, data = questionnaire(4, 5, 5000)
    data["g"], equal = np.arange(len(data)) % 10, ["loadings", "intercepts"]
    name = "10 groups of 500, 20 indicators"
    yield Task(name, text, data, 3, {"group": "g"}, {"group": "g"})
    options = {"group": "g", "equal": equal}, {"group": "g", "group.equal": equal}
    yield Task("the same with equal loadings and intercepts", text, data, 1, *options)
    name = "25 items with 30% gaps, n=500"
    yield Task(name, *questionnaire(5, 5, 500, 0.3), 1, {}, {"missing": "ml"})


def forget_models() -> None:
    """A model that is fitted again would find its text parsed and its expressions compiled."""
    for module in [m for name, m in sys.modules.items() if name.startswith("pyomo_sem")]:
        for name, cached in vars(module).items():
            if hasattr(cached, "cache_clear") and name not in _OF_START_UP:
                cached.cache_clear()
    gc.collect()


def time_ours(task: Task) -> tuple[float, sem.Fit]:
    times = []
    for _ in range(task.runs):
        forget_models()
        began = process_time()
        fit = sem.Model(task.text).fit(task.data, estimator="ml", **task.ours)
        fit.table()
        times.append(process_time() - began)
    return min(times), fit


def time_lavaan(task: Task) -> tuple[float, float]:
    """The seconds, and the chi-square."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        task.data.to_csv(folder / "data.csv", index=False)
        record = {"model": task.text, "runs": task.runs, "options": dict(task.theirs)}
        (folder / "task.json").write_text(json.dumps(record))
        (folder / "fit.R").write_text(_LAVAAN)
        command = ["Rscript", str(folder / "fit.R"), name]
        found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return found["seconds"][0], found["chi2"][0]


def main() -> None:
    quick = begin(f"{__doc__} It needs R with lavaan and jsonlite.", method=_METHOD)
    if shutil.which("Rscript") is None:
        sys.exit("Rscript was not found. Install R with the packages lavaan and jsonlite.")
    time_ours(Task("", *questionnaire(1, 4, 100), 1))
    rows, targets = [], []
    for task in tasks(quick):
        (ours, fit), (theirs, chi2) = time_ours(task), time_lavaan(task)
        ratio, both = theirs / ours, (fit.measures["chi2"], chi2)
        times = seconds(ours), seconds(theirs), f"{ratio:.1f}×"
        rows.append([task.name, *times, *(f"{value:.3f}" for value in both)])
        is_met = ratio >= 2 and abs(both[0] - both[1]) < 0.01
        targets.append((f"{task.name}: twice as fast, with the same χ²", f"{ratio:.1f}×", is_met))
    print_table("Beside lavaan", ["model", "ml", "lavaan", "ratio", "χ²", "lavaan's χ²"], rows)
    sizes = (1000, 10_000) if quick else (1000, 10_000, 100_000, 1_000_000)
    found = [time_ours(Task("", *questionnaire(4, 5, n), 2)) for n in sizes]
    cells = [seconds(time) for time, _ in found]
    print_table("20 indicators without gaps", [f"n={n:,}" for n in sizes], [cells])
    is_met = found[-1][0] < 3 and found[-1][1].converged
    print_targets([*targets, (f"n={sizes[-1]:,} in under 3 s", cells[-1], is_met)])


if __name__ == "__main__":
    main()
