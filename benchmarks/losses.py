"""What the losses do to estimates, and whether Huber's standard errors are the bootstrap's.

python benchmarks/losses.py [--samples 10] [--replicates 400]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pyomo_sem as sem

N = 300
REGRESSION = "y = a*x1 + b*x2 + t"
FACTORS = "F =~ x1 + x2 + l*x3; G =~ y1 + y2 + y3; G ~ b*F"
LOADINGS, SLOPE = (1.0, 0.8, 1.2), 0.6
# In the indicators' units, in which F has an sd of 1.
OUTLIER = 5.0


def regression_data(rng: np.random.Generator) -> pd.DataFrame:
    x1, x2 = rng.standard_normal((2, N))
    return pd.DataFrame({"x1": x1, "x2": x2, "y": 1 + 2 * x1 - x2 + rng.standard_t(2, N)})


def factor_data(rng: np.random.Generator, noise: float, share: float) -> pd.DataFrame:
    """`share` of the cells are off by OUTLIER, up or down."""
    f = rng.standard_normal(N)
    latents = {"x": f, "y": SLOPE * f + 0.8 * rng.standard_normal(N)}
    true = pd.DataFrame(
        {f"{c}{k}": size * q for c, q in latents.items() for k, size in enumerate(LOADINGS, 1)}
    )
    off = rng.choice([-OUTLIER, 0, OUTLIER], true.shape, p=[share / 2, 1 - share, share / 2])
    return true + noise * rng.standard_normal(true.shape) + off


def standard_errors(replicates: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(0), {}
    for name, text, data in (
        ("regression", REGRESSION, regression_data(rng)),
        ("factors", FACTORS, factor_data(rng, 0.3, 0.02)),
    ):
        fit = sem.Model(text).fit(data, loss="huber")
        resampled = fit.bootstrap(replicates)
        ratios = fit.table()["se"] / resampled.table()["se"]
        rows[name] = {"least": ratios.min(), "most": ratios.max(), "failed": resampled.failures}
    return pd.DataFrame(rows).T


def estimates(samples: int) -> pd.DataFrame:
    model, rows = sem.Model(FACTORS), []
    for noise, share in ((0.3, 0.0), (0.3, 0.02), (0.7, 0.0)):
        for sample in range(samples):
            data = factor_data(np.random.default_rng(sample), noise, share)
            for loss in ("squared", "huber", "absolute"):
                fit = model.fit(data, loss=loss, solver_options={"max_iter": 150})
                found = fit.params[["l", "b"]] if fit.converged and fit.identified else {}
                rows.append({"noise": noise, "outliers": share, "loss": loss, **found})
    table = pd.DataFrame(rows).groupby(["noise", "outliers", "loss"], sort=False)
    return table.agg(["median", "std", "count"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10)
    parser.add_argument("--replicates", type=int, default=400)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.replicates:
        print("Huber's standard errors over the bootstrap's, over all parameters")
        print(standard_errors(given.replicates).round(3))
    if given.samples:
        print(f"Estimates of l = {LOADINGS[2]} and b = {SLOPE}")
        print(estimates(given.samples).round(3))
