"""The estimates by path, as lavaan lists them: fixed ones too, and a shared one at each use."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import symbols
from pyomo_sem.inference.results import Inference, Results, estimate_table
from pyomo_sem.inference.standardise import Sd, Spread, Use, parameter_factors, sd_in, stated_uses
from pyomo_sem.language.spec import PARAM, Group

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


@np.errstate(all="ignore")
def path_table(results: Results, inference: Inference, level: float) -> pd.DataFrame:
    """`parameter` is the row's name in `params`, and empty where its value is fixed."""
    params, spread, rows = results.params, spread_of(results, inference), []
    for number, group in enumerate(results.presentation.spec.groups):
        uses = _uses(group, sd_in(number, spread))
        for name, kind, value, factor in sorted(uses, key=lambda use: KINDS.index(use.kind)):
            # An estimator does not report a parameter of its own that the model sets to 0.
            if value.kind != PARAM or value.name in params:
                estimate = params.get(value.name, value.value)
                about = name + group.suffix, kind, group.name, value.name or ""
                rows.append((*about, estimate, estimate * factor))
    for name in params.index.difference([row[3] for row in rows], sort=False):
        kind = "defined" if name in results.spec.derived else "parameter"
        rows.append((name, kind, "", name, params[name], inference.standardised[name]))

    frame = pd.DataFrame(rows, columns=["name", "kind", "group", "parameter", "value", "std"])
    errors = frame["parameter"].map(inference.standard_errors).astype(float)
    standardised = frame["std"].astype(float).replace([np.inf, -np.inf], np.nan)
    table = estimate_table(frame["value"].astype(float), errors, standardised, level)
    return table.join(frame[["kind", "group", "parameter"]]).set_axis(frame["name"].tolist())
