"""Each factor's omega and average variance extracted."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array
from pyomo_sem.diagnosis.candidates import loading_cells
from pyomo_sem.diagnosis.covariances import implied_covariance, sample_covariance
from pyomo_sem.diagnosis.fitted import model_to_diagnose
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.moments import DependentOutcomeError
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import UNDERLYING, Spec, underlying
from pyomo_sem.language.statements import COUNT, ORDERED

_COLUMNS = ["omega", "ave", "omega_observed", "ave_observed", "indicators", "group"]
_OF_THE_UNDERLYING = (
    "For ordinal or censored items, omega and AVE are those of the continuous variables behind "
    "them (ordinal omega). The sum of the recorded answers is less reliable."
)
_NO_VARIANCE = (
    "{} has no omega: it depends on an ordinal, count or censored column and on that column's "
    "causes, so its variance is not known. Take omega from a model without those regressions."
)


def _underlying(spec: Spec, kind: str) -> set[Expr]:
    return {underlying(outcome.column) for outcome in spec.outcomes if outcome.kind == kind}


def _sample(model: FittedModel, group: int, warnings: list[str]) -> Array:
    """The columns' covariances, or NaN."""
    if not model.statement.spec.outcomes:
        try:
            return sample_covariance(model, group)
        except np.linalg.LinAlgError:
            warnings.append("There are no observed values: the saturated model has no maximum.")
    return np.full((len(model.statement.systems[group].variables),) * 2, np.nan)


def _loadings(model: FittedModel, group: int) -> dict[tuple[int, int], float]:
    """By position of indicator and factor. Not those of counts, or beside a nonlinear term."""
    spec, system = model.statement.spec, model.statement.systems[group]
    counts = _underlying(spec, COUNT)
    cells = [
        (j, k)
        for j, k in sorted(loading_cells(spec.groups[group], system))
        if j >= len(spec.latents)
        and j not in system.stated_curves
        and system.variables[j] not in counts
    ]
    entries = quantities(tuple(system.beta[cell] for cell in cells), spec.parameters)
    values = entries(model.values, model.dataset)[0]
    return {cell: value for cell, value in zip(cells, values, strict=True) if value}


def _shares(loadings: Array, variance: float, covariance: Array, is_pure: bool) -> list[float]:
    """The factor's share in the variance of its indicators' sum, and in their variances."""
    extracted = loadings @ loadings * variance / covariance.trace() if is_pure else np.nan
    return [loadings.sum() ** 2 * variance / covariance.sum(), extracted]


def _rows(model: FittedModel, number: int, warnings: list[str]) -> Iterator[tuple[str, list[Any]]]:
    spec, system = model.statement.spec, model.statement.systems[number]
    group, first, loadings = spec.groups[number], len(spec.latents), _loadings(model, number)
    sizes, factors_of = Counter(k for _, k in loadings), Counter(j for j, _ in loadings)
    sample, ordinal = _sample(model, number, warnings), _underlying(spec, ORDERED)
    for factor in (k for k in range(first) if sizes[k] > 1):
        name, own = spec.latents[factor] + group.suffix, [j for j, k in loadings if k == factor]
        slopes = np.array([loadings[j, factor] for j in own])
        variables = [system.variables[j] for j in (factor, *own)]
        try:
            implied = implied_covariance(model, number, variables)
        except DependentOutcomeError:
            warnings.append(_NO_VARIANCE.format(name))
            implied = np.full((len(variables),) * 2, np.nan)
        # What underlies an ordinal item has no unit of its own, and counts with the variance 1.
        units = np.where([v in ordinal for v in variables], np.sqrt(implied.diagonal()), 1.0)
        implied, slopes = implied / np.outer(units, units), slopes / units[1:]
        if any(variable.kind == UNDERLYING for variable in variables):
            warnings.append(_OF_THE_UNDERLYING)
        is_pure = all(factors_of[j] == 1 for j in own)
        observed = sample[np.ix_(*[np.subtract(own, first)] * 2)]
        shares = [_shares(slopes, implied[0, 0], c, is_pure) for c in (implied[1:, 1:], observed)]
        if against := [j for j, slope in zip(own, slopes, strict=True) if slope * slopes.sum() < 0]:
            warnings.append(
                f"The loadings of {name} differ in sign, which lowers the omega of the plain sum. "
                f"If {listing(system.disturbances[j].name for j in against)} is a reversed item, "
                "recode it and fit again."
            )
        yield name, [*shares[0], *shares[1], len(own), group.name]


@np.errstate(all="ignore")
def reliability(results: Results) -> tuple[pd.DataFrame, list[str]]:
    """A row for each factor and group, and the warnings."""
    model, warnings = model_to_diagnose(results, "reliability"), list[str]()
    rows = dict(row for k in range(len(model.matrices)) for row in _rows(model, k, warnings))
    if not rows:
        raise ModelError(
            "There is no reliability: it needs a factor with two or more observed indicators "
            "that are linear in it, as in 'f =~ x1 + x2'."
        )
    return pd.DataFrame([*rows.values()], [*rows], _COLUMNS), [*dict.fromkeys(warnings)]
