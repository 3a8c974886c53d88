"""Standard errors of a laplace fit, from the Hessian with the scores eliminated."""

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.estimators.caveats import (
    binding_note,
    held_parameters,
    notes_on_cases,
    objective_obstacle,
)
from pyomo_sem.estimators.distribution.cautions import notes_on_errors
from pyomo_sem.estimators.distribution.choices import wants_robust_errors
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.kinks import off_the_kinks
from pyomo_sem.estimators.laplace.problem import Estimate
from pyomo_sem.estimators.laplace.verdict import held_names
from pyomo_sem.estimators.lasso import notes_on_penalty, zeroed_parameters
from pyomo_sem.inference.results import Inference
from pyomo_sem.inference.sandwich import case_influences, covariance_from
from pyomo_sem.numerics.optimum import ROUNDING, Optimum

_PENALTY_NOTE = (
    "The standard errors take the penalties for knowledge of the same kind as the data, and do "
    "not allow for the bias that a penalty brings."
)


def _root(optimum: Optimum, jacobian: Array, robust: bool, strata: Indices | None) -> Array:
    """Times its own transpose, the covariance. The deviance's Hessian is twice the information."""
    system, reduced = optimum.curvature
    if not robust:
        return jacobian @ reduced.axes() * np.sqrt(2 / reduced.eigenvalues)
    inverse = reduced.solve(np.eye(len(system.matrix)), ROUNDING)[: jacobian.shape[1]]
    return case_influences(jacobian @ inverse, system.case_gradients(), strata)


@np.errstate(all="ignore")
def laplace_inference(estimate: Estimate, model: FittedModel, obstacle: str) -> Inference:
    """`obstacle` says why there can be no standard errors, if that is so."""
    deviance, solved, session = estimate.deviance, estimate.found.solved, estimate.session
    formulation, (values, partials) = deviance.formulation, model.with_derived()
    values = session.with_added(values, solved)
    covariance = pd.DataFrame(np.nan, values.index, values.index)
    if obstacle := obstacle or objective_obstacle(session):
        return model.inference(covariance, [obstacle])
    optimum = off_the_kinks(formulation, solved).optimum
    assert optimum is not None  # or the model would not be known to be identified
    # An edited objective need not be a likelihood, and its cases' gradients need not sum to 0.
    robust = wants_robust_errors(estimate.options) or session.has_own_objective
    strata = formulation.dataset.group_of_case if session.has_own_objective else None
    names, added = formulation.spec.parameters, session.added_positions
    jacobian = np.zeros((len(values), len(optimum.scaling.shared)))
    jacobian[: len(partials), : len(names)] = partials[:, values.index.get_indexer(pd.Index(names))]
    jacobian[range(len(partials), len(values)), added] = 1.0
    held = held_parameters(session, optimum, optimum.curvature[0])
    at_bound = pd.Index([*names, *session.added])[held[[*range(len(names)), *added]]]
    undefined = values.index.isin(at_bound) | values.isna().to_numpy()
    zeroed = zeroed_parameters(formulation, optimum.state, len(held))
    undefined |= (jacobian[:, zeroed] != 0).any(axis=1)
    root = _root(optimum, jacobian, robust, strata)
    covariance.iloc[:] = covariance_from(root, jacobian * optimum.scaling.shared, undefined)
    zero = held_names(deviance, solved)
    notes = [
        *notes_on_errors(deviance.statement, robust, zero),
        *binding_note(
            formulation, optimum, [n for n in at_bound if n not in zero], estimate.edited
        ),
        *notes_on_cases(formulation, optimum, optimum.curvature[0], estimate.edited),
        *[_PENALTY_NOTE] * bool(formulation.penalties),
        *notes_on_penalty(formulation, optimum.state),
    ]
    return model.inference(covariance, notes)
