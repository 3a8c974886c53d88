"""The tables of splines: each curve's tests in place of its coefficients, and checks of shape."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.inference.effects import covariance_of
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.inference.wald import chi2_p_value, wald_chi2
from pyomo_sem.language.spec import Spline
from pyomo_sem.language.splines import shape_constraints
from pyomo_sem.report.grid import Table, p_value

_READING = (
    "These are Wald tests: a small p says that the curve is not flat, or not straight. fit.effect "
    "gives its slopes, and the report draws it."
)
_ROBUST = (
    "With robust errors, clusters or weights, these tests reject too often in samples of a few "
    "hundred cases. Distrust a p near your threshold."
)
_SHAPED = (
    "With a shape the tests are conservative. A curve that 'increasing' or 'decreasing' holds "
    "level somewhere has no test of straightness: fit it without the shape for that."
)


def _tests(
    results: Results, inference: Inference, spline: Spline, slopes: Sequence[Expr]
) -> Iterator[tuple[Any, ...]]:
    estimates = results.params[[slope.name for slope in slopes]].to_numpy()
    covariance = covariance_of(results.spec, inference.covariance, slopes)
    active = results.constraints["active"]
    # Held at 0, a slope would pass for known, and make any other look different from it.
    is_held = any(c.body in slopes and active.get(c.name) for c in shape_constraints(spline))
    every = np.eye(len(slopes))
    for name, contrast in (("is flat", every), ("is straight", np.diff(every, axis=0))):
        chi2, df = (
            wald_chi2(contrast @ estimates, contrast @ covariance @ contrast.T),
            len(contrast),
        )
        if is_held and contrast is not every:
            chi2 = np.nan
        yield name, chi2, df, p_value(chi2_p_value(chi2, df))


def spline_tests(results: Results, inference: Inference) -> Table:
    spec, notes = results.spec, [_READING]
    rows: list[tuple[Any, ...]] = []
    for spline in spec.splines:
        curves = dict.fromkeys(spline.coefficients)
        for slopes in curves:
            group = spec.groups[spline.coefficients.index(slopes)].name
            where = f" in group {group}" if len(curves) > 1 else " in all groups" * bool(group)
            tests = _tests(results, inference, spline, slopes)
            rows += [(f"{spline.name}{where} {name}", *cells) for name, *cells in tests]
        shapes = f" is {' and '.join(spline.shapes)}, and" * bool(spline.shapes)
        knots = ", ".join(f"{knot:.12g}" for knot in spline.knots)
        notes.append(f"{spline.name}{shapes} has its knots at {knots}.")
    notes += [_ROBUST] * bool(results.dataset.design or "loglik_scaling" in results.measures)
    notes += [_SHAPED] * any(spline.shapes for spline in spec.splines)
    return Table("Splines", ["chi2", "df", "p"], rows, notes)


def shown_checks(checks: pd.DataFrame) -> Table:
    """The table of `Fit.check_shape`, with its advice as notes."""
    rows = [
        (
            name,
            row["against"],
            row["test"],
            row["chi2"],
            np.nan if np.isnan(row["df"]) else int(row["df"]),
            p_value(row["p"]),
        )
        for name, row in checks.iterrows()
    ]
    alike = checks.groupby("advice", sort=False).groups
    notes = [f"{', '.join(names)}: {advice!s}" for advice, names in alike.items()]
    return Table("Shapes", ["against", "test", "chi2", "df", "p"], rows, notes)
