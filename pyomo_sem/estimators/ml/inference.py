"""Standard errors and standardised estimates of an ml fit."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.cautions import notes_on_errors
from pyomo_sem.estimators.distribution.robust.scaling import Sensitivity, robust_root
from pyomo_sem.estimators.ml.likelihood.information import kink_parameters
from pyomo_sem.estimators.ml.optimisation.maximum import Maximum
from pyomo_sem.estimators.ml.verdict import held_names
from pyomo_sem.inference.results import Inference
from pyomo_sem.inference.sandwich import active_inequalities_note, covariance_from, sandwich_root
from pyomo_sem.inference.verdict import no_standard_errors


def _notes(maximum: Maximum, se: str) -> list[str]:
    statement = maximum.likelihood.statement
    notes = notes_on_errors(statement, se, held_names(maximum))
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


def _has_information(maximum: Maximum) -> bool:
    return maximum.ascent_direction() is None and not np.isnan(maximum.information).any()


def sensitivity_of(maximum: Maximum) -> Sensitivity | None:
    """None unless the information matrix is positive definite."""
    if not _has_information(maximum):
        return None
    likelihood, x, root = maximum.likelihood, maximum.value.x, maximum.covariance_root
    gradients = np.zeros((likelihood.dataset.n, len(x)))
    for own in likelihood.by_case(x):
        gradients[own.cases] = own.gradients * likelihood.dataset.weights_of(own.cases)[:, None]
    directions = likelihood.definitions(x, likelihood.dataset)[1] @ root
    return Sensitivity(directions, sandwich_root(root.T, gradients.T, likelihood.dataset))


def ml_inference(
    maximum: Maximum, se: str, obstacle: str, sensitivity: Sensitivity | None = None
) -> Inference:
    """`obstacle` says why there can be no standard errors, if that is so."""
    with np.errstate(all="ignore"):
        model = maximum.likelihood.fitted(maximum.value.x)
        values, jacobian = model.with_derived()
        jacobian = jacobian @ maximum.likelihood.definitions(maximum.value.x, model.dataset)[1]
        if not obstacle and not _has_information(maximum):
            obstacle = no_standard_errors("the information matrix is not positive definite")
        covariance = pd.DataFrame(np.nan, values.index, values.index)
        plain = None
        if not obstacle:
            root = jacobian @ maximum.covariance_root
            if se != "observed" and (found := sensitivity or sensitivity_of(maximum)):
                plain, root = pd.DataFrame(root, values.index), root @ robust_root(model, se, found)
            undefined = values.index.isin(held_names(maximum)) | values.isna().to_numpy()
            covariance.iloc[:] = covariance_from(root, jacobian * maximum.unit, undefined)
    notes = [obstacle] if obstacle else _notes(maximum, se)
    return replace(model.inference(covariance, notes), plain_root=plain)
