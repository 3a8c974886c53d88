"""The tables that the summary and the report both show."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.inference.results import (
    APPROXIMATE,
    COMPONENTS,
    COMPONENTS_TRIED,
    INTEGRATION_ERROR,
    LOGLIK_ERROR,
    Inference,
    Results,
)
from pyomo_sem.numerics.optimality import MET
from pyomo_sem.report.estimates import estimates
from pyomo_sem.report.grid import ROUNDING_NOISE, Table, p_value
from pyomo_sem.report.mixtures import mixture_table
from pyomo_sem.report.splines import spline_tests

_MOST_CONSTRAINTS = 30
_MOST_CORRELATED = 8
_MEASURE_TITLES = {
    "R": "R (rms of all residuals)",
    INTEGRATION_ERROR: "integration error, in standard errors",
    LOGLIK_ERROR: "integration error of loglik",
    "rmsea_low": "rmsea, 90% low",
    "rmsea_high": "rmsea, 90% high",
    "chi2_scaled": "chi2, scaled",
    "chi2_scaling": "scaling factor",
    "p_value_scaled": "p_value, scaled",
    "cfi_robust": "cfi, robust",
    "tli_robust": "tli, robust",
    "rmsea_robust": "rmsea, robust",
    "rmsea_robust_low": "rmsea, robust, 90% low",
    "rmsea_robust_high": "rmsea, robust, 90% high",
}
# With robust errors, what is shown in place of a plain measure.
_IN_PLACE_OF = {
    "chi2": ("chi2", "chi2_scaling", "chi2_scaled"),
    "p_value": ("p_value_scaled",),
    "cfi": ("cfi_robust",),
    "tli": ("tli_robust",),
    "rmsea": ("rmsea_robust",),
    "rmsea_low": ("rmsea_robust_low",),
    "rmsea_high": ("rmsea_robust_high",),
    "loglik_scaling": (),
}
_NO_INDICES = (
    "A nonlinear model has no fit indices. fit.linear_counterpart() (--linear-counterpart) gives "
    "those of the model without its nonlinear terms."
)
# These have the data's units, and are compared by their differences.
_WITH_ALL_DIGITS = ("objective", "R", "H", "K")


@np.errstate(all="ignore")  # the last iterate of a failed fit may overflow
def _equations(results: Results, inference: Inference) -> Table:
    if results.dataset.summaries:
        return Table("Equations", ["R2"], [*inference.r_squared.items()])
    rows = []
    for position, group in enumerate(results.spec.groups):
        own = results.residuals[results.dataset.group_of_case == position]
        for label in results.spec.labels:
            name = label + group.suffix
            rms = np.sqrt((own[label] ** 2).mean())
            cells = int(own[label].count()), results.weights[name], rms, inference.r_squared[name]
            rows.append((name, *cells))
    return Table("Equations", ["cases", "weight", "rms error", "R2"], rows)


def _scores(results: Results) -> Table:
    spec, note = results.spec, results.presentation.on_scores
    rows: list[tuple[Any, ...]] = []
    if not note or len(spec.latents) < 2:
        return Table("Scores", [], [])
    count = len(spec.latents) - 1 if len(spec.latents) <= _MOST_CORRELATED else 0
    for position, group in enumerate(spec.groups):
        own = results.scores[results.dataset.group_of_case == position]
        with np.errstate(all="ignore"):  # the last iterate of a failed fit may overflow
            sds, correlations = own.std(ddof=0).to_numpy(), own.corr().to_numpy()
        rows += [(f"Group {group.name}",)] * bool(group.name)
        for k, name in enumerate(spec.latents):
            below = (f"{r:.3f}" if j < k else "" for j, r in enumerate(correlations[k, :count]))
            rows.append((f"{k + 1} {name}", sds[k], *below))
    note += " fit.scores.corr() has the scores' correlations." * (not count)
    return Table("Scores", ["sd", *(f"r({k + 1})" for k in range(count))], rows, [note])


def _cases(count: float) -> str:
    return f"{count:.0f} case" + "s" * (count != 1)


def _routine(results: Results) -> Iterator[str]:
    """The constraints that only centre a latent or define a parameter."""
    for group in results.spec.groups:
        for constraint in group.constraints:
            is_routine = constraint.kind == "center" or (
                constraint.kind == "mean" and constraint.stated_mean[1].op == "sym"
            )
            if is_routine and constraint.penalty is None:
                yield constraint.name
        yield from (stated.name for stated in group.covariances if stated.value.op == "sym")


def _constraints(results: Results) -> Table:
    """Without the routine ones that hold."""
    table, routine = results.constraints, list(_routine(results))
    quiet = table.index.isin(routine) & (table["violation"] <= MET)
    shown = table = table[~quiet].copy()
    for name in ("violation", "multiplier"):
        table[name] = table[name].mask(table[name].abs() < ROUNDING_NOISE, 0.0)
    if len(table) > _MOST_CONSTRAINTS:
        # A violation that is not a number is the worst.
        shown = table.sort_values("violation", ascending=False, kind="stable", na_position="first")
        shown = shown[:_MOST_CONSTRAINTS]
    rows = [
        (name, kind, violation, active if np.isnan(cases) else _cases(cases), multiplier)
        for name, kind, violation, active, cases, multiplier in shown.itertuples()
    ]
    rest = len(table) - len(shown)
    notes = [f"And {rest} more, less violated, in fit.constraints."] * (rest > 0)
    if quiet.any():
        notes.append(f"fit.constraints has {quiet.sum()} more that hold: centring, '~~' or '~ 1'.")
    return Table("Constraints", ["kind", "violation", "active", "multiplier"], rows, notes)


def _optima(optima: pd.DataFrame | None) -> Table:
    found = () if optima is None else optima.iloc[:, :2].itertuples()
    rows = [(k + 1, f"{objective:.8g}", starts) for k, objective, starts in found]
    note = f"{len(rows)} distinct optima were found. fit.optima has the estimates at each."
    return Table("Optima", ["objective", "starts"], rows, [note] * (len(rows) > 1))


def _measure(name: str, value: float) -> str:
    if name in _WITH_ALL_DIGITS or name in ("df", "npar") or not abs(value) < 1e12:
        return f"{value:.8g}"
    return p_value(value) if name.startswith("p_value") else f"{value:.3f}"


def robust_first(values: dict[str, float]) -> dict[str, float]:
    names: list[str] = []
    for name in values:
        robust = _IN_PLACE_OF.get(name, (name,))
        names += robust if set(robust) <= values.keys() else [name]
    return {name: values[name] for name in names}


def measure_row(name: str, value: float) -> tuple[str, str]:
    return _MEASURE_TITLES.get(name, name), _measure(name, value)


def measures(results: Results) -> Table:
    values, shown = {"objective": results.objective, **results.measures}, results.presentation
    for name in (APPROXIMATE, COMPONENTS, COMPONENTS_TRIED):  # a note or a fact says so
        values.pop(name, None)
    values = robust_first(values)
    notes = [*filter(None, [shown.on_chi_square * ("chi2" in values), shown.on_measures])]
    notes += [_NO_INDICES] * ("aic" in values and shown.has_curves and not results.spec.outcomes)
    rows = [measure_row(name, value) for name, value in values.items()]
    return Table("Fit", [""], rows, notes)


def tables(results: Results, inference: Inference, level: float = 0.95) -> list[Table]:
    """Those that have rows."""
    every = (
        estimates(results, inference, level),
        spline_tests(results, inference),
        mixture_table(results),
        _scores(results),
        _equations(results, inference),
        _constraints(results),
        _optima(results.optima),
        measures(results),
    )
    return [each for each in every if each.rows]
