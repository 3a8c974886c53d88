"""The standard errors of `fit.effect` beside the bootstrap's, for four kinds of curve."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import print_table, print_targets, use_one_thread

import pyomo_sem as sem

_CASES, _ERROR_SD, _POINTS, _TOLERANCE = 1000, 0.4, np.array([-1.0, 0.0, 1.0]), 0.10
_MEASURED = "X =~ x1 + x2 + x3\ny = t + "


class Curve(NamedTuple):
    text: str
    truth: Callable[[Any, Any], Any]
    moderator: str
    # The slope in X from a replicate's estimates, written without the package's derivatives.
    slope: Callable[[pd.DataFrame, float], Any]


_CURVES = {
    "product": Curve(
        "a*X + b*z + c*X*z",
        lambda x, z: 0.4 * x + 0.3 * z + 0.3 * x * z,
        "z",
        lambda p, z: p.a + p.c * z,
    ),
    "square": Curve(
        "a*X + b*X^2", lambda x, z: 0.4 * x + 0.3 * x**2, "X", lambda p, x: p.a + 2 * p.b * x
    ),
    "breakpoint": Curve(
        "a*X + b*pos(X - x0)",
        lambda x, z: 0.2 * x + 1.5 * np.maximum(x - 0.5, 0),
        "X",
        lambda p, x: p.a + p.b * (x > p.x0),
    ),
    "exp": Curve(
        "a*exp(b*X)", lambda x, z: np.exp(0.5 * x), "X", lambda p, x: p.a * p.b * np.exp(p.b * x)
    ),
}


def sample(curve: Curve) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, _CASES))
    true = {"x1": x, "x2": 0.8 * x, "x3": 1.2 * x, "y": curve.truth(x, z)}
    return pd.DataFrame({k: rng.normal(v, _ERROR_SD) for k, v in true.items()}).assign(z=z)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--estimators", nargs="+", default=["cls", "laplace", "ml"])
    parser.add_argument("--curves", nargs="+", default=[*_CURVES], choices=[*_CURVES])
    arguments = parser.parse_args()
    use_one_thread()
    rows, targets = [], []
    for name in arguments.curves:
        curve = _CURVES[name]
        for estimator in arguments.estimators:
            fit = sem.Model(_MEASURED + curve.text).fit(sample(curve), estimator=estimator)
            errors = fit.effect("y", "X", at={curve.moderator: _POINTS})["se"].to_numpy()
            resampled = fit.bootstrap(arguments.replicates)
            ratios = errors / [curve.slope(resampled.estimates, at).std() for at in _POINTS]
            rows.append((name, estimator, *(f"{r:.3f}" for r in ratios), resampled.failures))
            worst = np.abs(ratios - 1).max()
            targets.append(
                (f"{name}, {estimator}: within 10%", f"{worst:.1%}", worst <= _TOLERANCE)
            )
    title = f"se of effect / se of the bootstrap; n={_CASES}, {arguments.replicates} replicates"
    print_table(title, ["curve", "estimator", *(f"at {at:g}" for at in _POINTS), "failed"], rows)
    print_targets(targets)


if __name__ == "__main__":
    main()
