"""Whether a linear model has more parameters than the data have means and covariances."""

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.patterns import group_moments
from pyomo_sem.estimators.distribution.statement import Statement


def moment_count(statement: Statement, dataset: Dataset) -> int:
    """The parameters of the saturated model: each group's regressions and covariances."""
    total = 0
    for group, system in enumerate(statement.systems):
        outcomes = len(system.variables) - len(statement.spec.latents)
        predictors = group_moments(statement, dataset, group).whitening.shape[1]
        predictors -= not statement.spec.has_means
        total += outcomes * predictors + outcomes * (outcomes + 1) // 2
    return total


def has_too_many_parameters(statement: Statement, dataset: Dataset) -> bool:
    """For certain, since each constraint is taken to fix one. It needs no fit."""
    least = len(statement.free) - len(statement.rows)
    return statement.is_linear and least > moment_count(statement, dataset)
