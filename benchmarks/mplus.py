"""The examples of the Mplus User's Guide that the language can state, with no start values.

The folder holds their data, and index.json with each model and Mplus's figures. An example is
reproduced if the fit converges, is identified, and agrees with every figure.
"""

import argparse
import json
import sys
from collections.abc import Iterator, Mapping
from copy import deepcopy
from pathlib import Path
from time import process_time
from typing import Any

from harness import print_table, print_targets, seconds, use_one_thread

import pyomo_sem as sem

# Mplus prints three decimals: half a unit of the last for rounding, and half for stopping early.
_TOLERANCE = 0.001
# Only their squares are in the model.
_WITHOUT_SIGN = {"ex5.21": {"a", "c", "e"}}


def _comparable(examples: Mapping[str, Any]) -> dict[str, Any]:
    """With the differences of convention between the two programs taken out."""
    examples = deepcopy(dict(examples))
    # Mplus bootstraps here; 3.11 has the usual standard errors of the same model and data.
    usual = examples["ex3.11"]["mplus"]["estimate_and_se"]
    for name, figures in examples["ex3.16"]["mplus"]["estimate_and_se"].items():
        figures[1] = usual[name][1]
    # Mplus fixes the intercepts of explained factors, where the default here centres them.
    examples["ex5.8"]["model"] += "\nf1 + f2 ~ 0*1"
    # Mplus has no mean structure here, which is six intercepts in each of two groups.
    examples["ex5.14"]["mplus"]["npar"] += 6 * 2
    return examples


def _row_name(name: str, rows: Any) -> str | None:
    """A covariance may be named either way round, and what groups share has no `.g2`."""
    plain = name.removesuffix(".g2")
    turned = "~~".join(reversed(plain.split("~~"))) + name.removeprefix(plain)
    return next((candidate for candidate in (name, turned, plain) if candidate in rows), None)


def _figures(example: Mapping[str, Any], fit: sem.Fit) -> Iterator[tuple[str, float, float]]:
    """Each figure's name, its value here, and Mplus's. What the fit lacks is NaN."""
    mplus, lacking = example["mplus"], float("nan")
    for name in ("loglik", "chi2", "df", "npar"):
        yield name, fit.measures.get(name, lacking), mplus[name]
    table = fit.table(by_path=True)
    for name, (estimate, se) in mplus["estimate_and_se"].items():
        if (row := _row_name(name, table.index)) is None:
            yield name, lacking, estimate
            continue
        ours = table.at[row, "estimate"]
        yield name, abs(ours) if row in _WITHOUT_SIGN.get(example["name"], ()) else ours, estimate
        yield f"se of {name}", table.at[row, "se"], se


def _attempt(
    example: Mapping[str, Any], folder: Path, estimator: str
) -> tuple[list[str], list[str]]:
    """The cells of its row, and what is wrong."""
    began = process_time()
    try:
        fit = sem.Model(example["model"]).fit(
            folder / example["data"], estimator=estimator, **example["fit_options"]
        )
    except sem.SemError as error:
        return [""] * 4, [f"error: {error}"]
    figures, spent = list(_figures(example, fit)), process_time() - began
    faults = [] if fit.converged else [f"not converged ({fit.status})"]
    if not fit.identified:
        faults.append("not called identified")
    faults += [
        f"{name} {ours:.4f} for {theirs}"
        for name, ours, theirs in figures
        if not abs(ours - theirs) <= _TOLERANCE
    ]
    largest = max(abs(ours - theirs) for _, ours, theirs in figures)
    loglik = fit.measures.get("loglik", float("nan"))
    return [f"{loglik:.3f}", str(len(figures)), f"{largest:.4f}", seconds(spent)], faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--examples", nargs="+", help="only these, such as ex5.18")
    parser.add_argument("--estimator", choices=("ml", "laplace"), default="ml")
    arguments = parser.parse_args()
    use_one_thread()
    listed = json.loads((arguments.folder / "index.json").read_text())["examples"]
    examples = _comparable({example["name"]: example for example in listed if example["model"]})
    if unknown := set(arguments.examples or ()) - set(examples):
        parser.error(f"there is no model for {', '.join(sorted(unknown))}")
    rows, not_reproduced = [], []
    for name in arguments.examples or examples:
        cells, faults = _attempt(examples[name], arguments.folder, arguments.estimator)
        rows.append((name, "no" if faults else "yes", examples[name]["mplus"]["loglik"], *cells))
        if faults:
            not_reproduced.append((name, "; ".join(faults)))
    header = ["example", "reproduced", "Mplus's loglik", "loglik", "figures", "largest gap", "time"]
    print_table("Mplus's examples", header, rows)
    if not_reproduced:
        print_table("Not reproduced", ["example", "how"], not_reproduced)
    measured = f"{len(rows) - len(not_reproduced)} of {len(rows)}"
    print_targets([("all are reproduced with no start values", measured, not not_reproduced)])
    return int(bool(not_reproduced))


if __name__ == "__main__":
    sys.exit(main())
