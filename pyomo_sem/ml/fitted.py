"""The statistical model of an ml fit, from its Spec, parameters and options alone."""

from functools import cache

import numpy as np

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.inference.results import Results
from pyomo_sem.inference.standardise import Spread
from pyomo_sem.ml.quantities import Quantities
from pyomo_sem.ml.statement import Statement, statement_of


def fitted_statement(results: Results) -> Statement:
    return statement_of(results.spec, results.options.ml_options.get("fixed_x") is not False)


def fitted_values(statement: Statement, results: Results) -> Array:
    """Of all the statement's parameters, also those that a fit does not report."""
    names = statement.spec.parameters
    return np.array([0.0 if name in statement.hidden else results.params[name] for name in names])


def implied_spread(statement: Statement, values: Array, dataset: Dataset) -> Spread:
    """The sds in the population, given all parameters. Those of the scores are smaller."""

    @cache
    def spread(group: int, expr: Expr) -> float:
        variance = statement.populations[group].variance(expr)
        found = Quantities([variance], statement.spec.parameters, slopes=False)(values, dataset)
        return float(np.sqrt(found[0].clip(0)[0]))

    return spread
