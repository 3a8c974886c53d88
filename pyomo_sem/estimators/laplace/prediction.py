"""The scores of new cases under laplace, with the parameters fixed."""

import numpy as np
import pandas as pd

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.constraint_table import refuse_unscored
from pyomo_sem.estimators.distribution.fitted import (
    FittedModel,
    fitted_statement,
    fitted_values,
    for_new_cases,
)
from pyomo_sem.estimators.kinks import solve_exactly
from pyomo_sem.estimators.laplace.deviance import formulate_deviance
from pyomo_sem.estimators.laplace.modes import at_better_minima, refitted
from pyomo_sem.estimators.laplace.starts import placed, regression_scores
from pyomo_sem.estimators.multistart import best_of
from pyomo_sem.estimators.session import Session
from pyomo_sem.estimators.starts.automatic import blank_state
from pyomo_sem.estimators.starts.undefined import refuse_undefined
from pyomo_sem.inference.results import Results
from pyomo_sem.solving.registry import profiles_in_turn


@np.errstate(all="ignore")
def predict_scores(results: Results, new: Dataset) -> tuple[pd.DataFrame, list[str]]:
    """The scores and the warnings."""
    statement, new, warnings = for_new_cases(results, new)
    if not (results.spec.latents and new.used.any()):
        return pd.DataFrame(np.nan, new.index, list(results.spec.latents)), warnings
    own = fitted_statement(results)
    fitted = FittedModel(own, results.dataset, fitted_values(own, results))
    deviance = formulate_deviance(statement, new, fitted=fitted)
    formulation = deviance.formulation
    parameters = results.params[list(formulation.spec.parameters)].to_numpy()
    for bounds in (formulation.lower, formulation.upper):
        formulation.program.split(bounds)[1][: len(parameters)] = parameters
    scores = regression_scores(results.dataset, np.nan_to_num(results.scores.to_numpy().T), new)
    state = placed(deviance, blank_state(formulation), parameters, scores)
    refuse_undefined(formulation, state)
    for profile in profiles_in_turn():
        session = Session(formulation, profile, state)
        if (solved := solve_exactly(session, refitted(deviance, state))).converged:
            break
    if moved := at_better_minima(deviance, state.at(solved.state.x), every_case=True):
        solved = best_of([solved, solve_exactly(session, moved, warm=True)])
    refuse_unscored(session, solved)
    return deviance.scores(solved.state), warnings
