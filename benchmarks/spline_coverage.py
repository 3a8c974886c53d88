"""How much of a true curve a spline's 95% band covers, and how long Ganzach's model takes."""

import argparse
from collections.abc import Callable
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from harness import print_table, print_targets, use_one_thread
from matplotlib.figure import Figure

import pyomo_sem as sem

_CASES, _ERROR_SD, _LEAST_COVERED, _MOST_SECONDS = 1000, 0.6, 0.88, 10.0
_POINTS, _FINE = np.linspace(-2, 2, 41), np.linspace(-5, 5, 10_001)
# x1 has no intercept, so X has the true latent's origin in every sample.
_MODEL = "latent: X\nx1 = X\nx2 = c2*X + t2\nx3 = c3*X + t3\ny = t + spline(X{})"
Curve = Callable[[Any], Any]
_CURVES: dict[str, Curve] = {
    "sine": lambda x: np.sin(1.5 * x),
    "threshold": lambda x: np.maximum(x - 0.5, 0),
    "saturating": np.tanh,
}
_GANZACH = "eta = spline(xi1) + spline(xi2) + om12*xi1*xi2 + Oeta"


def sample(curve: Curve, number: int) -> pd.DataFrame:
    rng = np.random.default_rng([_CASES, number])
    x = rng.normal(size=_CASES)
    true = {"x1": x, "x2": 0.8 * x, "x3": 1.2 * x, "y": curve(x)}
    return pd.DataFrame({name: rng.normal(values, _ERROR_SD) for name, values in true.items()})


def covered(curve: Curve, number: int, estimator: str) -> float:
    """The share of the points within the band that the plot draws. NaN if it has none."""
    fit = sem.Model(_MODEL.format("")).fit(sample(curve, number), estimator=estimator)
    ax = sem.plots.relation(fit, "y", "X", ax=Figure().add_subplot())
    bands = [part for part in ax.collections if part.get_gid() == "band"]
    if not (fit.converged and bands):
        return np.nan
    return (
        bands[0].get_paths()[0].contains_points(np.column_stack([_POINTS, curve(_POINTS)])).mean()
    )


def worst_breach(shape: str, estimator: str) -> float:
    """Of the slopes, or their steps, on a fine grid. The data are a sine, which has no shape."""
    model = sem.Model(_MODEL.format(f', shape="{shape}"'))
    fit = model.fit(sample(_CURVES["sine"], 0), estimator=estimator)
    slopes = fit.effect("y", "X", at={"X": _FINE})["estimate"].to_numpy()
    values = slopes if shape.endswith("creasing") else np.diff(slopes)
    sign = 1 if shape in ("increasing", "convex") else -1
    return max(0.0, -(sign * values).min()) if fit.converged else np.nan


def ganzach_seconds(estimator: str) -> float:
    example = sem.example("ganzach")
    text = example.model.text.partition("\neta =")[0] + "\n" + _GANZACH
    data, began = sem.simulate("ganzach", _CASES), process_time()
    fit = sem.Model(text).fit(data, estimator=estimator)
    return process_time() - began if fit.table()["se"].notna().all() else np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=80)
    parser.add_argument("--estimators", nargs="+", default=["ml"])
    arguments = parser.parse_args()
    use_one_thread()
    rows, targets = [], []
    for estimator in arguments.estimators:
        for name, curve in _CURVES.items():
            began = process_time()
            shares = np.array([covered(curve, k, estimator) for k in range(arguments.samples)])
            seconds, failed = (process_time() - began) / len(shares), int(np.isnan(shares).sum())
            shares = np.nan_to_num(shares)
            mean, error = shares.mean(), shares.std(ddof=1) / np.sqrt(len(shares))
            rows.append((estimator, name, f"{mean:.1%}", f"{error:.1%}", failed, f"{seconds:.2f}"))
            targets.append((f"{estimator}, {name}: 88%", f"{mean:.1%}", mean >= _LEAST_COVERED))
        for shape in ("increasing", "decreasing", "convex", "concave"):
            breach = worst_breach(shape, estimator)
            targets.append((f"{estimator}, {shape}: holds", f"{breach:.1e}", breach < 1e-7))
        took = ganzach_seconds(estimator)
        targets.append((f"{estimator}, Ganzach: under 10 s", f"{took:.1f} s", took < _MOST_SECONDS))
    header = ["estimator", "curve", "covered", "its se", "failed", "seconds a sample"]
    print_table(f"Points within two sds; n={_CASES}, {arguments.samples} samples", header, rows)
    print_targets(targets)


if __name__ == "__main__":
    main()
