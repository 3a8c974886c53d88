"""How often `check_shape` rejects a true form, and how often a wrong one."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import print_table, print_targets, use_one_thread

import pyomo_sem as sem

_CASES, _ERROR_SD, _MOST_FALSE, _LEAST_POWER = 500, 0.6, 0.08, 0.80
# The cases of a cluster, and the share of the variance of X and Y's error that lies between them.
_SIZE, _BETWEEN = 10, 0.3
_MEASURED = "X =~ x1 + x2 + x3\nY =~ y1 + y2 + y3\n"


class Trial(NamedTuple):
    truth: Callable[[Any], Any]
    fitted: str
    is_true: bool
    is_clustered: bool = False


_TRIALS = {
    "line": Trial(lambda x: 0.5 * x, "Y ~ X", True),
    "square": Trial(lambda x: 0.5 * x + 0.15 * x**2, "Y ~ X + X:X", True),
    "line for square": Trial(lambda x: 0.5 * x + 0.15 * x**2, "Y ~ X", False),
    "line, clusters": Trial(lambda x: 0.5 * x, "Y ~ X", True, True),
}


def sample(trial: Trial, number: int) -> pd.DataFrame:
    rng = np.random.default_rng([_CASES, number])
    x, error = draws = rng.normal(size=(2, _CASES))
    if trial.is_clustered:
        shared = rng.normal(size=(2, _CASES // _SIZE)).repeat(_SIZE, axis=1)
        x, error = np.sqrt(_BETWEEN) * shared + np.sqrt(1 - _BETWEEN) * draws
    latents = {"x": x, "y": trial.truth(x) + _ERROR_SD * error}
    return pd.DataFrame(
        {
            f"{name}{k}": rng.normal(loading * values, _ERROR_SD)
            for name, values in latents.items()
            for k, loading in enumerate((1.0, 0.8, 1.2), start=1)
        }
    ).assign(cluster=np.arange(_CASES) // _SIZE)


def p_value(trial: Trial, number: int, estimator: str) -> float:
    """NaN if there is no test."""
    try:
        fit = sem.Model(_MEASURED + trial.fitted).fit(
            sample(trial, number),
            estimator=estimator,
            cluster="cluster" if trial.is_clustered else None,
        )
        return fit.check_shape("Y").loc["Y~X", "p"]
    except sem.SemError:
        return np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--estimators", nargs="+", default=["ml"])
    parser.add_argument("--trials", nargs="+", default=[*_TRIALS], choices=[*_TRIALS])
    arguments = parser.parse_args()
    use_one_thread()
    rows, targets = [], []
    for estimator in arguments.estimators:
        for name in arguments.trials:
            trial = _TRIALS[name]
            p = np.array([p_value(trial, k, estimator) for k in range(arguments.samples)])
            rejected, untested = np.mean(p < 0.05), int(np.isnan(p).sum())
            rows.append((estimator, name, trial.fitted, f"{rejected:.1%}", untested))
            aim = f"at most {_MOST_FALSE:.0%}" if trial.is_true else f"at least {_LEAST_POWER:.0%}"
            is_met = rejected <= _MOST_FALSE if trial.is_true else rejected >= _LEAST_POWER
            targets.append((f"{estimator}, {name}: {aim}", f"{rejected:.1%}", is_met))
    title = f"Rejections at the 5% level; n={_CASES}, {arguments.samples} samples"
    print_table(title, ["estimator", "trial", "fitted", "rejected", "not tested"], rows)
    print_targets(targets)


if __name__ == "__main__":
    main()
