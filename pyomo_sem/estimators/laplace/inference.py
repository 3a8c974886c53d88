"""Standard errors of a laplace fit, from the Hessian with the scores eliminated."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.caveats import (
    binding_note,
    held_parameters,
    notes_on_cases,
    objective_obstacle,
)
from pyomo_sem.estimators.distribution.cautions import notes_on_errors
from pyomo_sem.estimators.distribution.choices import SATORRA_BENTLER, kind_of_errors
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.robust.scaling import Sensitivity, robust_root
from pyomo_sem.estimators.kinks import off_the_kinks
from pyomo_sem.estimators.laplace.problem import Estimate
from pyomo_sem.estimators.laplace.verdict import held_names
from pyomo_sem.estimators.lasso import notes_on_penalty, zeroed_parameters
from pyomo_sem.inference.results import Inference
from pyomo_sem.inference.sandwich import covariance_from, sandwich_root
from pyomo_sem.numerics.optimum import ROUNDING, Optimum

_PENALTY_NOTE = (
    "The standard errors take the penalties for knowledge of the same kind as the data, and do "
    "not allow for the bias that a penalty brings."
)


def _normal_root(optimum: Optimum) -> Array:
    """By shared unknown and direction. The deviance's Hessian is twice the information."""
    reduced = optimum.curvature[1]
    return reduced.axes() * np.sqrt(2 / reduced.eigenvalues)


def sensitivity_of(estimate: Estimate, optimum: Optimum) -> Sensitivity:
    formulation, root = estimate.deviance.formulation, _normal_root(optimum)
    shown, every = formulation.spec.parameters, estimate.deviance.statement.spec.parameters
    directions = pd.DataFrame(root[: len(shown)], shown).reindex(every, fill_value=0.0)
    gradients = optimum.curvature[0].case_gradients()[: len(root)]
    slopes = sandwich_root(-root.T / 2, gradients, formulation.dataset)
    return Sensitivity(directions.to_numpy(), slopes)


def _root(
    estimate: Estimate, model: FittedModel, optimum: Optimum, jacobian: Array, se: str
) -> Array:
    """Times its own transpose, the covariance."""
    if se == "observed":
        return jacobian @ _normal_root(optimum)
    if se == SATORRA_BENTLER:
        sensitivity = sensitivity_of(estimate, optimum)
        return jacobian @ _normal_root(optimum) @ robust_root(model, se, sensitivity)
    (system, reduced), count = optimum.curvature, jacobian.shape[1]
    inverse, shares = reduced.solve(np.eye(len(system.matrix)), ROUNDING), system.case_gradients()
    if model.dataset.sampling_weights is not None:
        # The rows' shares are those of unweighted means. As under ml, take the means as given.
        shares[count:] = 0.0
    # An edited objective need not be a likelihood, and its cases' gradients need not sum to 0.
    centred = estimate.session.has_own_objective
    return sandwich_root(jacobian @ inverse[:count], shares, model.dataset, centred)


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
    se = "robust" if session.has_own_objective else kind_of_errors(estimate.options)
    names, added = formulation.spec.parameters, session.added_positions
    jacobian = np.zeros((len(values), len(optimum.scaling.shared)))
    jacobian[: len(partials), : len(names)] = partials[:, values.index.get_indexer(pd.Index(names))]
    jacobian[range(len(partials), len(values)), added] = 1.0
    held = held_parameters(session, optimum, optimum.curvature[0])
    at_bound = pd.Index([*names, *session.added])[held[[*range(len(names)), *added]]]
    undefined = values.index.isin(at_bound) | values.isna().to_numpy()
    zeroed = zeroed_parameters(formulation, optimum.state, len(held))
    undefined |= (jacobian[:, zeroed] != 0).any(axis=1)
    root = _root(estimate, model, optimum, jacobian, se)
    covariance.iloc[:] = covariance_from(root, jacobian * optimum.scaling.shared, undefined)
    zero = held_names(deviance, solved)
    notes = [
        *notes_on_errors(deviance.statement, se, zero),
        *binding_note(
            formulation, optimum, [n for n in at_bound if n not in zero], estimate.edited
        ),
        *notes_on_cases(formulation, optimum, optimum.curvature[0], estimate.edited),
        *[_PENALTY_NOTE] * bool(formulation.penalties),
        *notes_on_penalty(formulation, optimum.state),
    ]
    plain = None
    if se != "observed" and not session.has_own_objective:
        plain = pd.DataFrame(jacobian @ _normal_root(optimum), values.index)
    return replace(model.inference(covariance, notes), plain_root=plain)
