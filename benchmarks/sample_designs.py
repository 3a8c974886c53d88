"""Clusters, sampling weights and scaled tests beside lavaan's figures, on data in a folder.

The folder holds reference_outcomes.json, and its data files under data/.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from harness import print_table, print_targets, use_one_thread

import pyomo_sem as sem

ROBUST = {"ml_options": {"se": "robust"}}
# The options of each entry's fit.
ENTRIES: dict[str, dict[str, Any]] = {
    "f_api_cluster": {"cluster": "dnum"},
    "f_api_weighted": {"sampling_weights": "pw"},
    "f_hs_mlm": {"ml_options": {"se": "satorra-bentler"}},
    "f_hs_mlr": ROBUST,
    "f_hs_mlr_difference": ROBUST,
    "f_hs_weighted": {"sampling_weights": "w"},
    "f_twolevel_cluster_robust": {"cluster": "cluster"},
}
# Where lavaan fixes a factor's intercept and we would centre the factor.
AS_IN_LAVAAN = {"f_twolevel_cluster_robust": "\nf ~ 0*1"}
MEASURES = {
    "loglik": "logl",
    "chi2": "chisq",
    "chi2_scaled": "chisq.scaled",
    "chi2_scaling": "chisq.scaling.factor",
    "loglik_scaling": "scaling.factor.h0",
    "cfi_robust": "cfi.robust",
    "tli_robust": "tli.robust",
    "rmsea_robust": "rmsea.robust",
    "rmsea_robust_high": "rmsea.ci.upper.robust",
}
ESTIMATES_WITHIN, OTHERS_WITHIN = 1e-4, 0.005


def fitted(folder: Path, name: str, entry: dict[str, Any], estimator: str) -> sem.Fit:
    data = pd.read_csv(next((folder / "data").glob(f"{entry['data']}*.csv")))
    if name == "f_hs_weighted":
        data["w"] = 0.5 + data["id"] % 4 / 2
    model = sem.Model(entry["equations"] + AS_IN_LAVAAN.get(name, ""))
    return model.fit(data, estimator=estimator, **ENTRIES[name])


def gaps(fit: sem.Fit, entry: dict[str, Any]) -> list[float]:
    """The largest in an estimate; and, relative, in a standard error and in a statistic."""
    table, theirs = fit.table().reindex(entry["estimates"]), entry["measures"]
    names = [name for name in MEASURES if MEASURES[name] in theirs] if theirs["df"] else ["loglik"]
    measures = pd.Series({name: theirs[MEASURES[name]] for name in names})
    found = (
        table["estimate"] - pd.Series(entry["estimates"]),
        table["se"] / pd.Series(entry["se"]) - 1,
        (pd.Series(fit.measures).reindex(names) - measures) / measures.abs().clip(lower=1e-3),
    )
    return [own.abs().max(skipna=False) for own in found]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    use_one_thread()
    entries = json.loads((folder / "reference_outcomes.json").read_text())["references"]
    difference = entries["f_hs_mlr_difference"]["difference_tests"]["satorra.bentler.2001"]
    rows = {}
    for estimator in ("ml", "laplace"):
        fits = {name: fitted(folder, name, entries[name], estimator) for name in ENTRIES}
        rows |= {(name, estimator): gaps(fit, entries[name]) for name, fit in fits.items()}
        test = fits["f_hs_mlr"].lr_test(fits["f_hs_mlr_difference"])
        rows["scaled difference", estimator] = [0, 0, abs(test.chi2 / difference["chisq_diff"] - 1)]
    header = ["entry", "estimator", "estimates", "standard errors", "statistics"]
    print_table("Largest gaps", header, [[*key, *(f"{x:.1e}" for x in rows[key])] for key in rows])
    worst = pd.DataFrame(rows).max(axis=1, skipna=False)
    targets = [
        ("estimates within 1e-4", f"{worst[0]:.1e}", worst[0] < ESTIMATES_WITHIN),
        ("standard errors within 0.5%", f"{worst[1]:.4%}", worst[1] < OTHERS_WITHIN),
        ("statistics within 0.5%", f"{worst[2]:.4%}", worst[2] < OTHERS_WITHIN),
    ]
    print_targets(targets)
    return int(not all(met for *_, met in targets))


if __name__ == "__main__":
    sys.exit(main())
