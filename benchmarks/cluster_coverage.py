"""Coverage of plain and cluster-robust intervals: 50 clusters of 20, and a latent interaction."""

import numpy as np
import pandas as pd
from harness import begin, print_table, print_targets

import pyomo_sem as sem

MODEL = sem.Model("X =~ x1 + x2 + x3\nZ =~ z1 + z2 + z3\nY =~ y1 + y2 + y3\nY ~ X + Z + X:Z")
TRUTH = pd.Series({"Y~X": 0.4, "Y~Z": 0.3, "Y~X:Z": 0.25})
CLUSTERS, SIZE = 50, 20
# Of the variance of X, of Z and of Y's error, the shares that lie between the clusters.
BETWEEN = (0.4, 0.6)


def sample(between: float, seed: int) -> pd.DataFrame:
    """Each case by itself follows the model exactly, so the estimates are consistent."""
    rng, cluster = np.random.default_rng(seed), np.repeat(range(CLUSTERS), SIZE)
    shared, own = rng.normal(size=(3, CLUSTERS))[:, cluster], rng.normal(size=(3, len(cluster)))
    x, other, error = np.sqrt(between) * shared + np.sqrt(1 - between) * own
    z = 0.3 * x + np.sqrt(1 - 0.3**2) * other
    latents = {"x": x, "z": z, "y": TRUTH.to_numpy() @ [x, z, x * z] + 0.7 * error}
    columns = {
        f"{name}{k}": loading * latent + rng.normal(0, 0.5, len(cluster))
        for name, latent in latents.items()
        for k, loading in enumerate((1.0, 0.9, 0.8), start=1)
    }
    return pd.DataFrame({**columns, "cluster": cluster})


def intervals(between: float, samples: int, cluster: str | None) -> pd.DataFrame:
    """By coefficient. A fit that fails has no interval, and so counts as not covering."""
    drawn = (sample(between, seed) for seed in range(samples))
    fits = (MODEL.fit(data, estimator="ml", cluster=cluster) for data in drawn)
    rows = pd.concat(fit.table().loc[TRUTH.index].assign(true=TRUTH) for fit in fits)
    rows["covers"] = rows["true"].between(rows["ci_low"], rows["ci_high"])
    by_name = rows.groupby(level=0, sort=False)
    return by_name.agg(
        bias=("estimate", lambda own: own.mean() - TRUTH[own.index[0]]),
        sd=("estimate", "std"),
        se=("se", "mean"),
        coverage=("covers", "mean"),
        fits=("se", "count"),
    )


def study(between: float, samples: int) -> None:
    plain, robust = intervals(between, samples, None), intervals(between, samples, "cluster")
    rows = [
        [name, f"{robust.bias[name]:+.4f}", f"{robust.sd[name]:.4f}", robust.fits[name]]
        + [
            cell
            for t in (plain, robust)
            for cell in (f"{t.se[name]:.4f}", f"{t.coverage[name]:.1%}")
        ]
        for name in TRUTH.index
    ]
    header = ["coefficient", "bias", "sd", "fits", "plain se", "coverage", "robust se", "coverage"]
    print_table(
        f"{CLUSTERS} clusters of {SIZE}, {between:.0%} between, {samples} samples", header, rows
    )
    spans = [f"{t.coverage.min():.1%} to {t.coverage.max():.1%}" for t in (robust, plain)]
    print_targets(
        [
            (
                "robust intervals cover in 91% to 98%",
                spans[0],
                robust.coverage.between(0.91, 0.98).all(),
            ),
            ("plain intervals cover in less than 91%", spans[1], (plain.coverage < 0.91).all()),
        ]
    )


def main() -> None:
    samples = 3 if begin(__doc__) else 300
    for between in BETWEEN:
        study(between, samples)


if __name__ == "__main__":
    main()
