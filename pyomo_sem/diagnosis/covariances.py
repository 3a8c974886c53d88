"""The observed variables' covariances, in the sample and in the model, and what they differ by."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr, apply
from pyomo_sem.algebra.splines import basis, has_spline
from pyomo_sem.algebra.tape import Array
from pyomo_sem.diagnosis.candidates import name_of
from pyomo_sem.diagnosis.fitted import model_of_covariances
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.patterns import GroupMoments, group_moments
from pyomo_sem.estimators.distribution.quantities import Quantities
from pyomo_sem.estimators.distribution.saturated import remembered_saturated
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import Spec


def observed_variables(model: FittedModel, group: int) -> tuple[Expr, ...]:
    """Those that have a distribution, and then the given predictors."""
    system = model.statement.systems[group]
    return (*system.variables[len(model.statement.spec.latents) :], *system.predictors[1:])


def _joint(moments: GroupMoments, coefficients: Array, covariance: Array) -> Array:
    """Of some variables and then the predictors, without the constant."""
    joint, constant = moments.joint(coefficients, covariance)[1], len(covariance)
    return np.delete(np.delete(joint, constant, 0), constant, 1)


def sample_covariance(model: FittedModel, group: int) -> Array:
    """Of the `observed_variables`, by the saturated model. Raises LinAlgError if there is none."""
    moments = group_moments(model.statement, model.dataset, group)
    whole = remembered_saturated(moments, model.dataset)
    return _joint(moments, whole.coefficients, whole.covariance)


def implied_covariance(model: FittedModel, group: int, variables: Sequence[Expr]) -> Array:
    """Of any of the group's variables and predictors."""
    system, matrices = model.statement.systems[group], model.matrices[group]
    if not (system.stated_curves or system.responses):
        moments = group_moments(model.statement, model.dataset, group)
        joint = _joint(moments, (matrices.total_effects @ matrices.gamma).T, matrices.covariance)
        every = [*system.variables, *system.predictors[1:]]
        chosen = [*map(every.index, variables)]
        return joint[np.ix_(chosen, chosen)]
    implied = model.statement.moments[group].implied
    exprs = [implied(apply("cov", *pair)) for pair in combinations_with_replacement(variables, 2)]
    values = Quantities(exprs, model.statement.spec.parameters, False)(model.values, model.dataset)
    found, upper = np.empty((len(variables),) * 2), np.triu_indices(len(variables))
    found[upper] = found.T[upper] = values[0]
    return found


def _without_splines(spec: Spec, variables: Sequence[Expr]) -> tuple[list[Expr], Array]:
    """A column in place of its spline's basis functions, which sum to it; and those sums."""
    sums = {v: [v] for v in variables if not has_spline(v)}
    for spline in spec.splines:
        if {*variables}.issuperset(functions := basis(spline.variable, spline.knots)):
            sums.setdefault(spline.variable, [*functions])
    return [*sums], np.array([[v in parts for v in variables] for parts in sums.values()], float)


def _correlations(covariance: Array, sums: Array) -> Array:
    covariance = sums @ covariance @ sums.T
    sds = np.sqrt(covariance.diagonal())
    return covariance / np.outer(sds, sds)


@np.errstate(all="ignore")
def residual_correlations(results: Results) -> pd.DataFrame:
    """The sample's less the model's. With groups, the rows are by group and variable."""
    model, tables = model_of_covariances(results, "residual correlations"), {}
    for number, group in enumerate(results.spec.groups):
        variables = observed_variables(model, number)
        shown, sums = _without_splines(results.spec, variables)
        try:
            sample = _correlations(sample_covariance(model, number), sums)
        except np.linalg.LinAlgError:
            raise ModelError(
                "There are no residual correlations: the saturated model has no maximum. Look "
                "for a column that others determine, or use more cases or fewer columns."
            ) from None
        gaps = sample - _correlations(implied_covariance(model, number, variables), sums)
        np.fill_diagonal(gaps, 0.0)
        names = [*map(name_of, shown)]
        tables[group.name] = pd.DataFrame(gaps, names, names)
    return pd.concat(tables, names=["group", None]) if len(tables) > 1 else tables.popitem()[1]
