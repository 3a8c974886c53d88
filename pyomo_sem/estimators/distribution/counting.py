"""Whether a linear model has more parameters than the data have means and covariances."""

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.matrices import data_table
from pyomo_sem.estimators.distribution.statement import Statement


def standard_predictors(predictors: Array) -> Array:
    """The constant, and the others with mean 0 and sd 1; one that does not vary becomes 0."""
    varies = np.ptp(predictors[:, 1:], axis=0) > 0
    centred = (predictors - predictors.mean(axis=0))[:, 1:] * varies
    return np.hstack([predictors[:, :1], centred / np.where(varies, centred.std(axis=0), 1.0)])


def moment_count(statement: Statement, dataset: Dataset) -> int:
    """The parameters of the saturated model: each group's regressions and covariances."""
    total = 0
    for group, system in enumerate(statement.systems):
        cases = np.flatnonzero(dataset.group_of_case == group)
        outcomes = len(system.variables) - len(statement.spec.latents)
        predictors = standard_predictors(data_table(system.predictors, dataset, cases))
        total += outcomes * int(np.linalg.matrix_rank(predictors)) + outcomes * (outcomes + 1) // 2
    return total


def has_too_many_parameters(statement: Statement, dataset: Dataset) -> bool:
    """For certain, since each constraint is taken to fix one. It needs no fit."""
    least = len(statement.free) - len(statement.rows)
    return statement.is_linear and least > moment_count(statement, dataset)
