"""The statistical model of an ml fit, from its Spec, parameters and options alone."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.quantities import Quantities
from pyomo_sem.estimators.distribution.statement import Statement, statement_of
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.inference.results import Results
from pyomo_sem.inference.sample import Sample
from pyomo_sem.inference.standardise import Spread
from pyomo_sem.language.spec import COLUMN, variables_in


def fitted_statement(results: Results, as_numbers: bool = True) -> Statement:
    fixed_x = results.options.ml_options.get("fixed_x") is not False
    return statement_of(results.spec, fixed_x, as_numbers)


def fitted_values(statement: Statement, results: Results) -> Array:
    """Of all the statement's parameters, also those that a fit does not report."""
    names = statement.spec.parameters
    return np.array([0.0 if name in statement.hidden else results.params[name] for name in names])


def nonlinear_predictors(system: System) -> list[Expr]:
    """The columns inside nonlinear terms that ml takes as normal, though no equation says so."""
    inside = symbols(*system.curves.values(), kind=COLUMN)
    return [column for column in inside if column in system.disturbances]


def implied_spread(statement: Statement, values: Array, dataset: Dataset) -> Spread:
    """The sds in the population, given all parameters. Those of the scores are smaller.

    What a nonlinear term makes of a column depends on its whole distribution, and a column need
    not be normal. So beside such terms, what the sample shows is taken from the sample. An
    indicator's sd is not, since it must agree with its latent's.
    """
    names = statement.spec.parameters
    no_latents = replace(statement.spec, latents=())
    sample = Sample(no_latents, dataset, pd.Series(values, names), pd.DataFrame())

    @cache
    def spread(group: int, expr: Expr) -> float:
        system = statement.systems[group]
        is_observed = all(variable.kind == COLUMN for variable in variables_in(expr))
        is_indicator = any(
            equation.left is expr and not symbols(equation.right, kind=COLUMN)
            for equation in statement.spec.groups[group].equations
        )
        is_modelled = is_indicator or expr in system.disturbances
        if is_observed and not is_modelled and nonlinear_predictors(system):
            return sample.spread(group, expr)
        variance = statement.moments[group].variance(expr)
        found = Quantities([variance], names, partials=False)(values, dataset)
        return float(np.sqrt(found[0].clip(0)[0]))

    return spread
