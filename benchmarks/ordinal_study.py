"""A latent interaction measured by skewed five-category items: as ordinal, and as continuous.

The items' scale is not that of the latents, so the paths are compared in standardised form too.
"""

import argparse
from time import process_time

import numpy as np
import pandas as pd
from harness import print_table, print_targets, seconds, use_one_thread

import pyomo_sem as sem

CONTINUOUS = """
X =~ x1 + x2 + x3
Z =~ z1 + z2 + z3
Y =~ y1 + y2 + y3
Y ~ b1*X + b2*Z + b3*X:Z
std1 := b1*sqrt(var(X)/var(Y))
std2 := b2*sqrt(var(Z)/var(Y))
std3 := b3*sqrt(var(X)*var(Z)/var(Y))
"""
ORDINAL = CONTINUOUS + "ordered: all"
_PATHS, _CORRELATION, _ERROR_VARIANCE = {"b1": 0.4, "b2": 0.3, "b3": 0.25}, 0.3, 0.6
# About 6%, 9%, 17%, 28% and 40% of the answers.
_THRESHOLDS = (-2.2, -1.45, -0.65, 0.35)


def design() -> sem.Design:
    params = {**_PATHS, "Y~1": -_PATHS["b3"] * _CORRELATION}
    for factor in "XZY":
        params |= {f"{factor}=~{factor.lower()}{k}": value for k, value in ((2, 1.2), (3, 0.9))}
        for item, (k, value) in ((i, pair) for i in "123" for pair in enumerate(_THRESHOLDS, 1)):
            params[f"{factor.lower()}{item}|t{k}"] = value
    return sem.Design(
        ORDINAL,
        params=params,
        error_sds={"Y": _ERROR_VARIANCE**0.5},
        exogenous={"X": {"sd": 1}, "Z": {"sd": 1}},
        covariances={"X~~Z": _CORRELATION},
        n=1000,
    )


def _truth() -> pd.Series:
    b1, b2, b3 = _PATHS.values()
    explained = b1**2 + b2**2 + 2 * b1 * b2 * _CORRELATION + b3**2 * (1 + _CORRELATION**2)
    standardised = np.array([b1, b2, b3]) / np.sqrt(explained + _ERROR_VARIANCE)
    return pd.Series([b1, b2, b3, *standardised], [*_PATHS, "std1", "std2", "std3"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    samples = parser.parse_args().samples
    use_one_thread()
    truth, population, results = _truth(), design(), {}
    for name, text in (("ordinal", ORDINAL), ("continuous", CONTINUOUS)):
        began, tables = process_time(), []
        for sample in range(samples):
            fit = sem.Model(text).fit(sem.simulate(population, sample=sample), estimator="ml")
            tables += [fit.table().loc[truth.index]] * bool(fit.converged and fit.identified)
        estimates = pd.DataFrame([table["estimate"] for table in tables])
        covered = [table["ci_low"].le(truth) & table["ci_high"].ge(truth) for table in tables]
        results[name] = estimates.mean() - truth, estimates.std(), pd.DataFrame(covered).mean()
        each = seconds((process_time() - began) / samples)
        print(f"{name}: {len(tables)} of {samples} fits are sound; {each} for each")
    rows = [
        [name, f"{true:.3f}"]
        + [
            cell
            for bias, sd, coverage in results.values()
            for cell in (f"{bias[name]:+.3f}", f"{sd[name]:.3f}", f"{coverage[name]:.1%}")
        ]
        for name, true in truth.items()
    ]
    header = [f"{kind}: {what}" for kind in results for what in ("bias", "sd", "coverage")]
    print_table(f"{samples} samples of n=1,000", ["path", "true", *header], rows)
    bias, _, coverage = results["ordinal"]
    covers = f"{coverage.min():.1%} to {coverage.max():.1%}"
    print_targets(
        [
            ("bias under 0.02", f"{bias.abs().max():.3f}", bias.abs().max() < 0.02),
            ("coverage of 92% to 98%", covers, coverage.between(0.92, 0.98).all()),
        ]
    )


if __name__ == "__main__":
    main()
