"""The estimates by path, as lavaan lists them: fixed ones too, and a shared one at each use."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import symbols
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.inference.delta_method import standardised_errors
from pyomo_sem.inference.results import Inference, Results, estimate_table
from pyomo_sem.inference.standardise import (
    Sd,
    Spread,
    Use,
    parameter_factors,
    sd_in,
    standardised_values,
    stated_uses,
)
from pyomo_sem.language.spec import PARAM, Group, Spec

# In the order of the table. "parameter" is any that a written equation or constraint names.
KINDS = (
    "loading",
    "regression",
    "parameter",
    "covariance",
    "intercept",
    "threshold",
    "variance",
    "defined",
)


def spread_of(results: Results, inference: Inference) -> Spread:
    """The sds that the fit standardises by."""
    if results.edited and inference.r_squared.isna().all():
        return lambda group, expr: np.nan  # the equations of the text were not the fitted ones
    return results.presentation.spread


def _uses(group: Group, sd: Sd) -> Iterator[Use]:
    yield from stated_uses(group, sd)
    listed = {stated.value for stated in (*group.paths, *group.thresholds)}
    listed |= {stated.value for stated in group.covariances}
    roots = [*(e.residual for e in group.equations), *(c.body for c in group.constraints)]
    factors = parameter_factors(group, sd)
    for parameter in symbols(*roots, kind=PARAM):
        if parameter not in listed:
            name = parameter.name.removesuffix(group.suffix)
            kind = "intercept" if name.endswith("~1") else "parameter"
            yield Use(name, kind, parameter, factors.get(parameter.name, np.nan))


def _listed_uses(
    spec: Spec, params: Mapping[str, Any], spread: Spread
) -> Iterator[tuple[Group, Use, Any]]:
    """Each with its value. The parameters and the sds may be arrays."""
    for number, group in enumerate(spec.groups):
        uses = _uses(group, sd_in(number, spread))
        for use in sorted(uses, key=lambda use: KINDS.index(use.kind)):
            # An estimator does not report a parameter of its own that the model sets to 0.
            if use.value.kind != PARAM or use.value.name in params:
                yield group, use, params.get(use.value.name, use.value.value)


@np.errstate(all="ignore")
def path_table(results: Results, inference: Inference, level: float) -> pd.DataFrame:
    """`parameter` is the row's name in `params`, and empty where its value is fixed."""
    params, spread, rows = results.params, spread_of(results, inference), []
    for group, use, estimate in _listed_uses(results.presentation.spec, dict(params), spread):
        about = use.name + group.suffix, use.kind, group.name, use.value.name or ""
        rows.append((*about, estimate, estimate * use.factor))
    listed = [*(row[3] for row in rows), *results.presentation.unlisted]
    for name in params.index.difference(listed, sort=False):
        kind = "defined" if name in results.spec.derived else "parameter"
        rows.append((name, kind, "", name, params[name], inference.standardised[name]))

    frame = pd.DataFrame(rows, columns=["name", "kind", "group", "parameter", "value", "std"])
    errors = frame["parameter"].map(inference.standard_errors).astype(float)
    standardised = frame["std"].astype(float).replace([np.inf, -np.inf], np.nan)
    table = estimate_table(frame["value"].astype(float), errors, standardised, level)
    return table.join(frame[["kind", "group", "parameter"]]).set_axis(frame["name"].tolist())


def without_standardised_errors(
    results: Results, inference: Inference, table: pd.DataFrame
) -> list[str]:
    """A note on the rows of a `standardised_table` that lack an error for no cause given yet."""
    errors = inference.standard_errors
    plain = errors.reindex(table.get("parameter", table.index)).to_numpy()
    lacking = table.index[table["estimate"].notna() & table["se"].isna() & (plain > 0)]
    note = (
        f"The standardised estimates of {listing(lacking, 5)} have no standard errors: their "
        "outcome depends on an ordinal, count or censored column and on that column's causes. "
        "Use fit.bootstrap(standardized=True)."
    )
    return [note] * bool(results.spec.outcomes and len(lacking) and errors.notna().all())


def standardised_table(
    results: Results, inference: Inference, level: float, by_path: bool
) -> pd.DataFrame:
    """The table of estimates or of paths, with every column for the standardised estimates."""
    shown, params = results.presentation, results.params
    if shown.spread_slopes is None:
        raise ModelError(
            f"The estimator {results.options.estimator} gives no standard errors of standardised "
            "estimates: it divides by the sample's sds, whose uncertainty it does not know. Use "
            "fit.bootstrap(standardized=True), or the estimator ml or laplace."
        )
    paths = path_table(results, inference, level) if by_path else None
    estimates = inference.standardised if paths is None else paths["std"]
    names = params.index if paths is None else pd.Index(paths["parameter"])

    def standardising(values: Mapping[str, Any], spread: Spread) -> list[Any]:
        uses = _listed_uses(shown.spec, values, spread) if by_path else ()
        found = [value * use.factor for _, use, value in uses]
        by_name = standardised_values(shown.spec, values, spread)
        return found + [by_name.get(name, np.nan) for name in names[len(found) :]]

    covariance, spread = inference.covariance, spread_of(results, inference)
    errors = standardised_errors(standardising, params, covariance, spread, shown.spread_slopes)
    lacking = inference.standard_errors.isna()
    errors[names.isin(params.index[lacking]) | estimates.isna().to_numpy() | lacking.all()] = np.nan
    table = estimate_table(estimates, pd.Series(errors, estimates.index), estimates, level)
    return table if paths is None else paths.assign(**{name: table[name] for name in table.columns})
