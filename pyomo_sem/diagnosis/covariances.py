"""The observed variables' covariances, in the sample and in the model, and what they differ by."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr, apply
from pyomo_sem.algebra.tape import Array
from pyomo_sem.diagnosis.candidates import name_of
from pyomo_sem.diagnosis.fitted import model_of_covariances
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.counting import standard_predictors
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.matrices import data_table
from pyomo_sem.estimators.distribution.measures import saturated
from pyomo_sem.estimators.distribution.quantities import Quantities
from pyomo_sem.inference.results import Results


def observed_variables(model: FittedModel, group: int) -> tuple[Expr, ...]:
    """Those that have a distribution, and then the given predictors."""
    system = model.statement.systems[group]
    return (*system.variables[len(model.statement.spec.latents) :], *system.predictors[1:])


def _with_predictors(slopes: Array, covariance: Array, model: FittedModel, group: int) -> Array:
    """Of some variables and then the predictors, from the variables' regressions on them."""
    cases = np.flatnonzero(model.dataset.group_of_case == group)
    predictors = data_table(model.statement.systems[group].predictors, model.dataset, cases)
    # Measured from the first case, so that a constant has a variance of exactly 0.
    shifted, weights = predictors - predictors[0], model.dataset.weights_of(cases)
    paths = np.vstack([slopes, np.eye(predictors.shape[1])[1:]])
    joint = paths @ np.atleast_2d(np.cov(shifted.T, ddof=0, aweights=weights)) @ paths.T
    joint[: len(covariance), : len(covariance)] += covariance
    return joint


def sample_covariance(model: FittedModel, group: int) -> Array:
    """Of the `observed_variables`, by the saturated model. Raises LinAlgError if there is none."""
    system, dataset = model.statement.systems[group], model.dataset
    cases = np.flatnonzero(dataset.group_of_case == group)
    outcomes = data_table(system.variables[len(model.statement.spec.latents) :], dataset, cases)
    predictors = data_table(system.predictors, dataset, cases)
    standard = standard_predictors(predictors)
    whole = saturated(outcomes, standard)
    sds = np.append(1.0, predictors[:, 1:].std(axis=0))
    slopes = whole.coefficients.T / np.where(sds > 0, sds, 1.0)
    return _with_predictors(slopes, whole.covariance, model, group)


def implied_covariance(model: FittedModel, group: int, variables: Sequence[Expr]) -> Array:
    """Of any of the group's variables and predictors."""
    system, matrices = model.statement.systems[group], model.matrices[group]
    if not system.stated_curves:
        slopes = matrices.total_effects @ matrices.gamma
        every = [*system.variables, *system.predictors[1:]]
        chosen = [*map(every.index, variables)]
        return _with_predictors(slopes, matrices.covariance, model, group)[np.ix_(chosen, chosen)]
    implied = model.statement.moments[group].implied
    exprs = [implied(apply("cov", *pair)) for pair in combinations_with_replacement(variables, 2)]
    values = Quantities(exprs, model.statement.spec.parameters, False)(model.values, model.dataset)
    found, upper = np.empty((len(variables),) * 2), np.triu_indices(len(variables))
    found[upper] = found.T[upper] = values[0]
    return found


def _correlations(covariance: Array) -> Array:
    sds = np.sqrt(covariance.diagonal())
    return covariance / np.outer(sds, sds)


@np.errstate(all="ignore")
def residual_correlations(results: Results) -> pd.DataFrame:
    """The sample's less the model's. With groups, the rows are by group and variable."""
    model, tables = model_of_covariances(results, "residual correlations"), {}
    for number, group in enumerate(results.spec.groups):
        variables = observed_variables(model, number)
        try:
            sample = _correlations(sample_covariance(model, number))
        except np.linalg.LinAlgError:
            raise ModelError(
                "There are no residual correlations: the saturated model has no maximum. Look "
                "for a column that others determine, or use more cases or fewer columns."
            ) from None
        gaps = sample - _correlations(implied_covariance(model, number, variables))
        np.fill_diagonal(gaps, 0.0)
        names = [*map(name_of, variables)]
        tables[group.name] = pd.DataFrame(gaps, names, names)
    return pd.concat(tables, names=["group", None]) if len(tables) > 1 else tables.popitem()[1]
