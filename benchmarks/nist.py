"""NIST's 27 reference problems of nonlinear regression, from each of their starts and from none.

A fit is right if it is called converged, has the certified residual sum of squares to six digits,
and has every certified parameter to four, up to the model's symmetries.
"""

import argparse
import json
import sys
from collections.abc import Iterator, Mapping
from itertools import permutations
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from harness import print_table, print_targets, seconds, use_one_thread

import pyomo_sem as sem

_LEAST_RIGHT = {"start2": 27, "start1": 26, "none": 24}
_PARAMETER_TOLERANCE = 1e-4
_SQUARES_TOLERANCE = 1e-6
# Of the length of y. Lanczos1's residuals are rounding errors, and have no six digits to match.
_NO_RESIDUAL = 1e-10

# By the problem's name, or its beginning: terms that can change places,
_INTERCHANGEABLE = {
    "ENSO": [("b4", "b5", "b6"), ("b7", "b8", "b9")],
    "Gauss": [("b3", "b4", "b5"), ("b6", "b7", "b8")],
    "Lanczos": [("b1", "b2"), ("b3", "b4"), ("b5", "b6")],
    "MGH17": [("b2", "b4"), ("b3", "b5")],
}
# and parameters that can change their signs together. The first of each is certified positive.
_REVERSIBLE = {
    "ENSO": [("b4", "b6"), ("b7", "b9")],
    "Eckerle4": [("b2", "b1")],
    "Gauss": [("b5",), ("b8",)],
}


def _entry(table: Mapping[str, list], name: str) -> list[tuple[str, ...]]:
    return next((entry for beginning, entry in table.items() if name.startswith(beginning)), [])


def _images(name: str, estimates: Mapping[str, float]) -> Iterator[dict[str, float]]:
    """Parameter values that give the same curve as the estimates."""
    values = dict(estimates)
    if name == "ENSO":  # whole months cannot tell apart frequencies that differ by a whole number
        for period in ("b4", "b7"):
            frequency = 1 / np.float64(values[period])
            values[period] = 1 / (frequency - np.round(frequency))
    for together in _entry(_REVERSIBLE, name):
        if values[together[0]] < 0:
            values |= {parameter: -values[parameter] for parameter in together}
    terms = _entry(_INTERCHANGEABLE, name)
    for order in permutations(terms):
        pairs = (zip(*pair, strict=True) for pair in zip(terms, order, strict=True))
        yield values | {new: values[old] for pair in pairs for new, old in pair}


def _model_text(problem: Mapping[str, Any], start: str) -> str:
    equation = problem["equation"].replace("arctan", "atan")
    if start == "none":
        return equation
    return f"{equation}\nstart: " + ", ".join(f"{k} = {v!r}" for k, v in problem[start].items())


def _faults(name: str, problem: Mapping[str, Any], fit: sem.Fit) -> list[str]:
    faults = [] if fit.converged else [f"not converged ({fit.status})"]
    squares, certified = float((fit.residuals.to_numpy() ** 2).sum()), problem["rss"]
    floor = (_NO_RESIDUAL * np.linalg.norm(problem["data"]["y"])) ** 2
    if not abs(squares - certified) <= _SQUARES_TOLERANCE * certified + floor:
        faults.append(f"sum of squares {squares:.7g} for {certified:.7g}")
    error = min(
        np.max([abs(image[k] / value - 1) for k, value in problem["certified"].items()])
        for image in _images(name, fit.params.to_dict())
    )
    if not error <= _PARAMETER_TOLERANCE:
        faults.append(f"a parameter off by {error:.2g} of its value")
    return faults


def _attempt(name: str, problem: Mapping[str, Any], start: str, solver: str) -> tuple[str, str]:
    """The outcome, and what was wrong."""
    try:
        fit = sem.Model(_model_text(problem, start)).fit(problem["data"], solver=solver)
    except sem.SemError as error:
        return "error", str(error)[:90]
    if not (faults := _faults(name, problem, fit)):
        return "right", ""
    said_so = not fit.converged or fit.identified is False
    return "failed and said so" if said_so else "wrong in silence", "; ".join(faults)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="nist.json: equations, data, starts and results")
    parser.add_argument("--problems", nargs="+", help="only these, and no targets")
    parser.add_argument("--solver", default="ipopt")
    arguments = parser.parse_args()
    use_one_thread()
    problems = json.loads(arguments.file.read_text())
    if unknown := set(arguments.problems or ()) - set(problems):
        parser.error(f"the file has no problem {', '.join(sorted(unknown))}")
    rows, not_right, right = [], [], dict.fromkeys(_LEAST_RIGHT, 0)
    for name in arguments.problems or problems:
        cells = []
        for start in _LEAST_RIGHT:
            began = process_time()
            outcome, how = _attempt(name, problems[name], start, arguments.solver)
            cells.append(f"{outcome}, {seconds(process_time() - began)}")
            if outcome == "right":
                right[start] += 1
            else:
                not_right.append((name, start, outcome, how))
        rows.append((name, *cells))
    print_table("NIST's problems", ["problem", *right], [*rows, ("right", *right.values())])
    if not_right:
        print_table("Not right", ["problem", "start", "outcome", "how"], not_right)
    if arguments.problems:
        return int(bool(not_right))
    targets = [
        (
            f"{start}: at least {least} right",
            f"{right[start]} of {len(rows)}",
            right[start] >= least,
        )
        for start, least in _LEAST_RIGHT.items()
    ]
    print_targets(targets)
    return int(not all(met for _, _, met in targets))


if __name__ == "__main__":
    sys.exit(main())
