"""Bias, coverage and convergence of laplace, beside ml and least squares on the same samples.

Each fit is added to the checkpoint file as it ends, sample by sample across the designs. So a run
can be stopped at any time, and resumed or tabulated as far as it came.
"""

import argparse
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from harness import print_table, print_targets, use_one_thread

import pyomo_sem as sem

SMOOTH = ("regression", "democracy", "ganzach", "muthen", "exponential")
KINKED = ("implicative", "piecewise")
METHODS = ("laplace", "ml", "cls")
_CASES, _NOISY_SD, _Z_95 = 500, 0.6, 1.959964
# The largest gap to ml in standard errors, and the least coverage.
_SMOOTH_TARGETS, _SHARP_TARGETS = (0.25, 0.92), (0.75, 0.88)
# The logistic curve is the same with both of these reversed.
_WITHOUT_SIGN = ("h", "k")


def designs() -> dict[str, sem.Design]:
    """The shipped ones and a logistic curve, each also with noisy columns."""
    found = {name: sem.Design.from_file(sem.example(name).design_path) for name in SMOOTH + KINKED}
    found["logistic"] = sem.Design(
        "X =~ x1 + c2*x2 + c3*x3\ny = t + h*logistic(k*(X - x0))",
        params={"c2": 0.8, "c3": 1.2, "t": 0.0, "h": 3.0, "k": 2.0, "x0": 0.0},
        error_sds=dict.fromkeys(("x1", "x2", "x3", "y"), 0.2),
        exogenous={"X": {"sd": 1.0}},
        study={"report": ["h", "k", "x0"]},
    )
    both = {}
    for name, design in found.items():
        noisy = dict.fromkeys(sem.simulate(design, 10).columns, _NOISY_SD)
        both[name] = design
        both[f"{name}, noisy"] = replace(design, error_sds={**design.error_sds, **noisy})
    return both


def fitted(design: sem.Design, sample: int, method: str) -> dict[str, Any]:
    """Empty if the fit fails. Least squares is only the yardstick, and takes the quick solver."""
    model = design.model if isinstance(design.model, sem.Model) else sem.Model(design.model)
    solver = "schur" if method == "cls" and "pos(" not in model.text else "ipopt"
    data = sem.simulate(design, _CASES, sample=sample)
    try:
        fit = model.fit(data, estimator=method, solver=solver)
    except sem.SemError:
        return {}
    if not (fit.converged and fit.identified):
        return {}
    table = fit.table().loc[list(design.study["report"])]
    return {name: [row.estimate, row.se] for name, row in table.iterrows()}


def read(checkpoint: Path) -> list[dict[str, Any]]:
    lines = checkpoint.read_text().splitlines() if checkpoint.exists() else []
    return [*map(json.loads, lines)]


def run(checkpoint: Path, samples: int, methods: Sequence[str]) -> None:
    done = {(r["sample"], r["design"], r["method"]) for r in read(checkpoint)}
    every = designs()
    for sample, name, method in product(range(samples), every, methods):
        if (sample, name, method) not in done:
            record = {"sample": sample, "design": name, "method": method}
            record["estimates"] = fitted(every[name], sample, method)
            with checkpoint.open("a") as file:
                print(json.dumps(record), file=file)


def summaries(records: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """A row for each design and parameter. A gap is in the standard errors of ml."""
    for name, design in designs().items():
        own = records[records["design"] == name].set_index(["method", "sample"])["estimates"]
        for parameter in design.study["report"]:
            pairs = own.map(lambda found, key=parameter: found.get(key)).dropna()
            fits = pd.DataFrame(pairs.tolist(), pairs.index, ["estimate", "se"])
            if name.startswith("logistic") and parameter in _WITHOUT_SIGN:
                fits["estimate"] = fits["estimate"].abs()
            errors = fits["estimate"] - design.params[parameter]
            covers = errors.abs() <= _Z_95 * fits["se"]
            gaps = (errors["laplace"] - errors["ml"]) / fits["se"]["ml"]
            yield {
                "design": name,
                "parameter": parameter,
                "true": design.params[parameter],
                "gap": gaps.mean(),
                "absolute gap": gaps.abs().mean(),
                "converged": len(errors["laplace"]) / len(own["laplace"]),
                **{f"{method} bias": errors[method].mean() for method in METHODS},
                **{f"{method} coverage": covers[method].mean() for method in METHODS},
            }


def targets(table: pd.DataFrame) -> Iterator[tuple[str, str, bool]]:
    least = table["converged"].min()
    yield "all but 1% of each design's fits converge", f"at least {least:.1%}", least >= 0.99
    is_smooth = table["design"].str.startswith(SMOOTH)
    for kind, rows, (gap, coverage) in (
        ("polynomials and exp", table[is_smooth], _SMOOTH_TARGETS),
        ("kinks and a logistic curve", table[~is_smooth], _SHARP_TARGETS),
    ):
        largest, least = rows["absolute gap"].max(), rows["laplace coverage"].min()
        yield f"{kind}: mean absolute gap to ml under {gap}", f"{largest:.2f}", largest < gap
        yield f"{kind}: coverage of at least {coverage:.0%}", f"{least:.1%}", least >= coverage


def print_tables(records: pd.DataFrame) -> None:
    reached = records[records["method"] == "laplace"].groupby("design").size().min()
    records = records[records["sample"] < reached]
    counts = records.groupby(["method", "design"]).size().groupby("method").agg(["min", "max"])
    table = pd.DataFrame(summaries(records))
    forms = {"design": "", "parameter": "", "true": "g"}
    forms |= {f"{method} bias": "+.3f" for method in METHODS}
    forms |= {f"{method} coverage": ".1%" for method in METHODS}
    forms |= {"gap": "+.2f", "absolute gap": ".2f", "converged": ".1%"}
    rows = ([format(row[k], form) for k, form in forms.items()] for _, row in table.iterrows())
    print_table(f"n={_CASES}; samples of each design: {counts.T.to_dict()}", [*forms], rows)
    print_targets(targets(table))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path, help="a file of JSON lines")
    parser.add_argument("--samples", type=int, default=300, help="0 only tabulates the file")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    arguments = parser.parse_args()
    use_one_thread()
    run(arguments.checkpoint, arguments.samples, arguments.methods)
    records = pd.DataFrame(read(arguments.checkpoint))
    if set(records["method"]) == set(METHODS):
        print_tables(records)


if __name__ == "__main__":
    main()
