"""Ordinal, count and censored outcomes against the results of other programs.

The folder holds reference_outcomes.json, and the data sets as CSV files in data/.
"""

import argparse
import json
import re
import sys
from pathlib import Path
from time import process_time
from typing import Any

import pandas as pd
from harness import print_table, print_targets, seconds, use_one_thread

import pyomo_sem as sem

_LOGIT, _ITEMS = {"link": "logit"}, {"ordered": True, "std_lv": True}
_LSAT = "F =~ Q1 + Q2 + Q3 + Q4 + Q5"
_TWO_FACTORS = "N =~ N1 + N2 + N3; E =~ E1 + E2 + E4r"
_HOUSING = "Sat ~ InflMedium + InflHigh + TypeApartment + TypeAtrium + TypeTerrace + ContHigh"
_EPILEPSY = """
count: y1, y2, y3, y4
latent: u
u = intercept + b_lbase*lbase + b_trt*trt + b_lage*lage + b_lbase_trt*lbase_trt
y1 = u; y2 = u; y3 = u; y4 = u + b_V4
u ~~ variance*u; sd := sqrt(variance)
"""
_DISPERSION = "; ".join(f"y{k} ~~ d*y{k}" for k in range(1, 5)) + "; size := 1/d"
_TOBIT = "censored: durable below 0; durable ~ age + quant; durable ~~ v*durable; sd := sqrt(v)"
# By the name of each reference: the model, the data, and the options.
MODELS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "a_lsat6_1pl_logit": (_LSAT.replace("Q", "a*Q"), "lsat6", {**_ITEMS, "ml_options": _LOGIT}),
    "a_lsat6_2p_probit": (_LSAT, "lsat6", _ITEMS),
    "a_lsat6_2pl_logit": (_LSAT, "lsat6", {**_ITEMS, "ml_options": _LOGIT}),
    "b_bfi_N3_grm_probit": ("F =~ N1 + N2 + N3", "bfi_N3", _ITEMS),
    "b_bfi_NE6_grm_logit": (_TWO_FACTORS, "bfi_NE6_500", {**_ITEMS, "ml_options": _LOGIT}),
    "b_bfi_NE6_grm_probit": (_TWO_FACTORS, "bfi_NE6_500", _ITEMS),
    "c_housing_logit": (_HOUSING, "housing", {"ordered": "Sat", "ml_options": _LOGIT}),
    "d_epil_poisson_agq": (_EPILEPSY, "epil_wide", {}),
    "d_epil_nbinom2_agq": (
        _EPILEPSY + _DISPERSION,
        "epil_wide",
        {"ml_options": {"counts": "negative binomial"}},
    ),
    "e_tobin_tobit": (_TOBIT, "tobin", {}),
}


def own_name(name: str, known: pd.Index) -> tuple[str, int]:
    """A reference's parameter in our terms, and its sign: an intercept is minus a threshold."""
    if found := re.fullmatch(r"(\w+)\.d(\d)", name):
        return f"{found[1]}|t{found[2]}", -1
    if found := re.fullmatch(r"(\d)\|\d", name):
        return f"Sat|t{found[1]}", 1
    ends = {"r": ("N~~E",), "(Intercept)": ("intercept", "durable~1")}.get(name)
    ends = ends or (f"=~{name.partition('.a')[0]}", f"~{name}", f"b_{name}")
    return name if name in known else next(own for own in known if own.endswith(ends)), 1


def gaps(fit: sem.Fit, reference: dict[str, Any]) -> tuple[float, float, float]:
    """Of the log-likelihood; the largest of an estimate, in standard errors; and the largest
    relative one of a standard error. An outside figure that is approximate yields to the exact."""
    exact, table = reference["numpy_check"], fit.table()
    is_approximate = reference["trust"].startswith("approximate")
    estimates = exact["exact_estimates"] if is_approximate else reference["estimates"]
    holds_one_fixed = "hold size fixed" in reference.get("note", "")
    errors = exact["exact_se"] | ({} if holds_one_fixed else reference["se"])
    rows = {name: own_name(name, table.index) for name in estimates}
    loglik = exact["loglik_at_exact_maximum"] if is_approximate else reference["loglik"]
    return (
        abs(fit.measures["loglik"] - loglik),
        max(abs(s * table["estimate"][n] - estimates[k]) / errors[k] for k, (n, s) in rows.items()),
        max(abs(table["se"][n] / errors[k] - 1) for k, (n, _) in rows.items()),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    use_one_thread()
    references = json.loads((folder / "reference_outcomes.json").read_text())["references"]
    rows, found = [], []
    for name, (text, data, options) in MODELS.items():
        began = process_time()
        fit = sem.Model(text).fit(folder / "data" / f"{data}.csv", estimator="ml", **options)
        found.append(gaps(fit, references[name]))
        cells = (f"{gap:.1g}" for gap in found[-1])
        rows.append((name, references[name]["program"], *cells, seconds(process_time() - began)))
    header = ["reference", "program", "loglik", "estimates, in se", "se, relative", "time"]
    print_table("The largest gaps", header, rows)
    largest = pd.DataFrame(found).max(skipna=False)
    aims = {"log-likelihoods": 0.005, "estimates": 0.02, "standard errors": 0.01}
    targets = [
        (f"{what} within {aim}", f"{gap:.2g}", gap <= aim)
        for (what, aim), gap in zip(aims.items(), largest, strict=True)
    ]
    print_targets(targets)
    return int(not all(met for *_, met in targets))


if __name__ == "__main__":
    sys.exit(main())
