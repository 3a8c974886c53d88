"""The estimator `ml`, and its scores of new cases: their posterior means."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError
from pyomo_sem.estimators.base import Estimator
from pyomo_sem.estimators.distribution.fitted import fitted_values, for_new_cases
from pyomo_sem.estimators.distribution.holding import hold
from pyomo_sem.estimators.ml.likelihood.linear import likelihood_by_case
from pyomo_sem.estimators.ml.optimisation.maximiser import FINE
from pyomo_sem.estimators.ml.results import ml_results, present
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import param

# An error in the log-likelihood, from quadrature, that is large enough to show in the scores.
_UNSETTLED = 0.01


def posterior_means(results: Results, new: Dataset) -> tuple[pd.DataFrame, list[str]]:
    """The scores and the warnings."""
    statement, new, warnings = for_new_cases(results, new)
    # Every parameter keeps its fitted value: one that centring defines may depend on the cases.
    every = statement.spec.parameters
    statement = replace(statement, free=every, definitions=tuple(map(param, every)))
    x = fitted_values(statement, results)
    likelihood = likelihood_by_case(statement, new, seed=results.options.seed)
    with np.errstate(all="ignore"):
        try:
            likelihood.adapt(x, FINE, results.options.ml_options.get("nodes"))
            means = likelihood.scores(x)[0]
        except np.linalg.LinAlgError:
            raise DataError(
                "The fitted model gives some of these cases no density. Look for values at which "
                "a function in the model is undefined."
            ) from None
    _, doubt, count = likelihood.quadrature_error()
    if doubt > _UNSETTLED:
        warnings.append(
            f"The quadrature has not settled for {count} case(s), whose scores may be off. "
            "Look for values far outside the fitted data."
        )
    return pd.DataFrame(means, new.index, list(results.spec.latents)), warnings


MAXIMUM_LIKELIHOOD = Estimator(
    ml_results,
    posterior_means,
    present,
    hold,
    takes_ml_options=True,
    takes_outcomes=True,
    takes_mixtures=True,
    takes_moments=True,
)
