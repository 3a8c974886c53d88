"""Standard errors and standardised estimates of an ml fit."""

from itertools import compress

import numpy as np
import pandas as pd

from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.cautions import notes_on_errors
from pyomo_sem.estimators.ml.likelihood.information import kink_parameters
from pyomo_sem.estimators.ml.optimisation.maximum import Maximum
from pyomo_sem.estimators.ml.verdict import held_names
from pyomo_sem.inference.results import Inference
from pyomo_sem.inference.sandwich import active_inequalities_note, case_influences, covariance_from
from pyomo_sem.inference.verdict import no_standard_errors


def _notes(maximum: Maximum, robust: bool) -> list[str]:
    statement = maximum.likelihood.statement
    notes = notes_on_errors(statement, robust, held_names(maximum))
    binding = compress(statement.rows, maximum.active & ~maximum.is_equality)
    remedy = "Use fit.bootstrap() for intervals."
    notes += active_inequalities_note([row.name for row in binding], remedy)
    if (corners := kink_parameters(maximum.likelihood)).any():
        names = compress(statement.free, corners)
        notes.append(
            f"The likelihood has corners in {listing(names)}, so the standard errors are "
            "approximate. Compare them with fit.bootstrap()."
        )
    return notes


def ml_inference(maximum: Maximum, robust: bool, obstacle: str) -> Inference:
    """`obstacle` says why there can be no standard errors, if that is so."""
    with np.errstate(all="ignore"):
        model = maximum.likelihood.fitted(maximum.value.x)
        values, jacobian = model.with_derived()
        jacobian = jacobian @ maximum.likelihood.definitions(maximum.value.x, model.dataset)[1]
        if not obstacle and (
            maximum.ascent_direction() is not None or np.isnan(maximum.information).any()
        ):
            obstacle = no_standard_errors("the information matrix is not positive definite")
        covariance = pd.DataFrame(np.nan, values.index, values.index)
        if not obstacle:
            root = jacobian @ (inverse_root := maximum.covariance_root)
            if robust:
                by_case = [own.gradients for own in maximum.likelihood.by_case(maximum.value.x)]
                root = case_influences(root @ inverse_root.T, np.vstack(by_case).T)
            undefined = values.index.isin(held_names(maximum)) | values.isna().to_numpy()
            covariance.iloc[:] = covariance_from(root, jacobian * maximum.unit, undefined)
    notes = [obstacle] if obstacle else _notes(maximum, robust)
    return model.inference(covariance, notes)
