"""The examples of the Mplus User's Guide with categorical or censored outcomes.

The folder holds their data, and index.json with Mplus's figures. All but the censored one were
fitted by WLSMV, which is another estimator. Most have the delta parameterisation, in which an
underlying variable has variance 1 given the predictors, so our estimates are rescaled to that.
"""

import argparse
import json
from collections.abc import Mapping
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from harness import print_table, print_targets, seconds, use_one_thread

import pyomo_sem as sem

# WLSMV takes a mediator's underlying variable as the predictor. Written out, that is a regression
# on the x with covarying errors.
_MEDIATORS = """
u1 ~ a1*x1 + a2*x2 + a3*x3
u2 ~ c1*x1 + c2*x2 + c3*x3
u3 = (b1*a1 + b2*c1)*x1 + (b1*a2 + b2*c2 + b3)*x2 + (b1*a3 + b2*c3)*x3
u1 ~~ 0*u2 + b1*u3; u2 ~~ b2*u3; u3 ~~ v*u3; v == 1 + b1^2 + b2^2
"""
_MIMIC = """
f1 =~ u1 + u2 + c(l3, l3b)*u3; f2 =~ u4 + u5 + u6
f1 + f2 ~ x1 + x2 + x3; f1 + f2 ~ c(0, NA)*1
u3 | c(t, tb)*t1; u1 ~~ c(1, NA)*u1; u4 ~~ c(1, NA)*u4
equal: loadings, thresholds
"""
_TWINS = """
a1 =~ NA*u1 + a*u1; a2 =~ NA*u2 + a*u2; c1 =~ NA*u1 + c*u1; c2 =~ NA*u2 + c*u2
a1 ~~ 1*a1 + c(1, 0.5)*a2; a2 ~~ 1*a2; c1 ~~ 1*c1 + 1*c2; c2 ~~ 1*c2
a1 + a2 ~~ 0*c1 + 0*c2; u1 + u2 | t*t1
"""
_TWINS_BY_CONSTRAINTS = """
u1 + u2 ~ 0*1; u1 + u2 | t*t1; u1 ~~ c(mz, dz)*u2
mz == a^2 + c^2; dz == 0.5*a^2 + c^2; equal: a, c
"""
_GROWTH = """
i =~ 1*u11 + 1*u12 + 1*u13 + 1*u14; s =~ 0*u11 + 1*u12 + 2*u13 + 3*u14; s ~ 1
u12 ~~ u12; u13 ~~ u13; u14 ~~ u14
u11 + u12 + u13 + u14 | k1*t1"""
_GROWTH_OF_FACTORS = "\n".join(
    [
        *(f"f{k} =~ u1{k} + l2*u2{k} + l3*u3{k}" for k in "123"),
        *(f"u{j}1 + u{j}2 + u{j}3 | k{j}*t1; u{j}2 ~~ u{j}2; u{j}3 ~~ u{j}3" for j in "123"),
        "i =~ 1*f1 + 1*f2 + 1*f3; s =~ 0*f1 + 1*f2 + 2*f3; s ~ 1",
    ]
)
_FIRST_ITEMS = {"f1": "u1", "f2": "u4"}
# Each model, and the items that set its latents' scales in the delta parameterisation.
_EXAMPLES: dict[str, tuple[str, dict[str, str]]] = {
    "ex3.4": ("u1 ~ x1 + x3", {}),
    "ex3.12": (_MEDIATORS, {}),
    "ex3.13": (_MEDIATORS, {}),
    "ex3.14": ("y1 + y2 ~ x1 + x2 + x3; u1 ~ y1 + y2 + x2", {}),
    "ex5.2": ("f1 =~ u1 + u2 + u3; f2 =~ u4 + u5 + u6", _FIRST_ITEMS),
    "ex5.3": ("f1 =~ u1 + u2 + u3; f2 =~ y4 + y5 + y6", {"f1": "u1"}),
    "ex5.10": (
        "; ".join(
            f"f{k} =~ u{k}a + 1*u{k}b + 1*u{k}c; u{k}a + u{k}b + u{k}c | k{k}*t1" for k in "12"
        ),
        {"f1": "u1a", "f2": "u2a"},
    ),
    "ex5.16": (_MIMIC, _FIRST_ITEMS),
    "ex5.17": (_MIMIC, {}),
    "ex5.19": (_TWINS, {}),
    "ex5.22": (_TWINS_BY_CONSTRAINTS, {}),
    "ex6.4": (_GROWTH, {"i": "u11", "s": "u11"}),
    "ex6.5": (_GROWTH + " + k2*t2 + k3*t3", {}),
    "ex6.15": (_GROWTH_OF_FACTORS, dict.fromkeys(("f1", "f2", "f3", "i", "s"), "u11")),
}
# The items of later waves that share the scale of one in the first.
_FIRST_WAVES = {
    "ex6.4": {f"u1{k}": "u11" for k in "234"},
    "ex6.15": {f"u{j}{k}": f"u{j}1" for j in "123" for k in "23"},
}
_WITHOUT_SIGN = ("a", "c")


def _underlying_sds(fit: sem.Fit, name: str, estimates: Mapping[str, float]) -> dict[str, float]:
    """In the first group, given the predictors."""
    items = [label for label in fit.residuals if label.startswith("u")]
    if name == "ex5.16":
        factors = {u: "f1" if u < "u4" else "f2" for u in items}
        explained = {
            u: estimates[f"{f}=~{u}"] ** 2 * estimates[f"{f}~~{f}"] for u, f in factors.items()
        }
        return {u: np.sqrt(1 + own) for u, own in explained.items()}
    return {u: np.sqrt(estimates[f"{u}~~{u}"] / (1 - fit.r_squared[u])) for u in items}


def _estimates(example: Mapping[str, Any], fit: sem.Fit) -> dict[str, float]:
    """On Mplus's scale and under its names."""
    name, table = example["name"], fit.table(by_path=True)
    estimates = {**fit.params, **table["estimate"]}
    estimates |= {
        row: abs(estimates[row]) for row in table.index[table["parameter"].isin(_WITHOUT_SIGN)]
    }
    sds: dict[str, float] = {}
    if example["mplus"]["parameterization"] == "DELTA" and len(fit.scores.columns):
        own = _underlying_sds(fit, name, estimates)
        sds = {item: own[_FIRST_WAVES.get(name, {}).get(item, item)] for item in own}
        estimates |= {item: sds[item] / own[item] for item in own}  # Mplus's scale factors
        sds |= {latent: own[item] for latent, item in _EXAMPLES[name][1].items()}
    found = {}
    for figure in example["mplus"]["estimate_and_se"]:
        row = figure.replace("$", "|t")
        plain, turned = row.removesuffix(".g2"), "~~".join(reversed(row.split("~~")))
        value = next(estimates[known] for known in (row, turned, plain) if known in estimates)
        for sign, left_power, right_power in (
            ("=~", 1, -1),
            ("~~", -1, -1),
            ("~", -1, 1),
            ("|", -1, 0),
        ):
            if sign in plain:
                left, right = plain.split(sign)
                value *= sds.get(left, 1) ** left_power * sds.get(right, 1) ** right_power
                break
        found[figure] = value
    return found


def _tobit(example: Mapping[str, Any], folder: Path) -> float:
    """The largest gap, in a figure or its standard error."""
    model, mplus = sem.Model("y1 ~ x1 + x3; censored: y1 below 0"), example["mplus"]
    fit = model.fit(folder / example["data"], estimator="ml", ml_options={"se": "robust"})
    ours = fit.table().loc[list(mplus["estimate_and_se"]), ["estimate", "se"]].to_numpy()
    gaps = np.abs(ours - list(mplus["estimate_and_se"].values()))
    return max(gaps.max(), abs(fit.measures["loglik"] - mplus["loglik"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--examples", nargs="+", choices=_EXAMPLES, default=list(_EXAMPLES))
    arguments = parser.parse_args()
    use_one_thread()
    listed = json.loads((arguments.folder / "index.json").read_text())["examples"]
    examples, rows = {example["name"]: example for example in listed}, []
    for name in arguments.examples:
        began, data = process_time(), sem.read_data(arguments.folder / examples[name]["data"])
        options = {
            "ordered": [c for c in data if c.startswith("u")],
            "group": "g" if "g" in data else None,
        }
        fit = sem.Model(_EXAMPLES[name][0]).fit(data, estimator="ml", **options)
        mplus, ours = examples[name]["mplus"], _estimates(examples[name], fit)
        gaps = {k: abs(ours[k] - value) / se for k, (value, se) in mplus["estimate_and_se"].items()}
        counts = f"{fit.measures['npar']} ({mplus['npar']})"
        within, worst = sum(gap <= 1 for gap in gaps.values()), max(gaps, key=gaps.__getitem__)
        largest, spent = f"{gaps[worst]:.2f} ({worst})", seconds(process_time() - began)
        rows.append((name, fit.status, counts, within, len(gaps), largest, spent))
    header = ["example", "status", "parameters (Mplus)", "within 1 se", "of", "largest gap", "time"]
    print_table("Against WLSMV, in its standard errors", header, rows)
    agreeing = sum(row[1] == "optimal" and row[3] == row[4] for row in rows)
    print(f"\nIn {agreeing} of {len(rows)} examples all estimates are within one standard error.")
    gap = _tobit(examples["ex3.2"], arguments.folder)
    print_targets([("ex3.2 to the digits printed", f"{gap:.4f}", gap <= 0.001)])


if __name__ == "__main__":
    main()
