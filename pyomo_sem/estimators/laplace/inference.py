"""Standard errors of a laplace fit, from the Hessian with the scores eliminated."""

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.caveats import binding_note, held_parameters, notes_on_cases
from pyomo_sem.estimators.distribution.cautions import notes_on_errors
from pyomo_sem.estimators.distribution.choices import wants_robust_errors
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.kinks import off_the_kinks
from pyomo_sem.estimators.laplace.problem import Estimate
from pyomo_sem.estimators.laplace.verdict import held_names
from pyomo_sem.estimators.lasso import notes_on_penalty, zeroed_parameters
from pyomo_sem.inference.results import Inference
from pyomo_sem.inference.sandwich import case_influences, covariance_from
from pyomo_sem.inference.verdict import no_standard_errors
from pyomo_sem.numerics.optimum import ROUNDING, Optimum

_PENALTY_NOTE = (
    "The standard errors take the penalties for knowledge of the same kind as the data, and do "
    "not allow for the bias that a penalty brings."
)


def _root(optimum: Optimum, jacobian: Array, robust: bool) -> Array:
    """Times its own transpose, the covariance. The deviance's Hessian is twice the information."""
    system, reduced = optimum.curvature
    if not robust:
        return jacobian @ reduced.axes() * np.sqrt(2 / reduced.eigenvalues)
    inverse = reduced.solve(np.eye(len(system.matrix)), ROUNDING)[: jacobian.shape[1]]
    return case_influences(jacobian @ inverse, system.case_gradients())


@np.errstate(all="ignore")
def laplace_inference(estimate: Estimate, model: FittedModel, obstacle: str) -> Inference:
    """`obstacle` says why there can be no standard errors, if that is so."""
    deviance, solved, reading = estimate.deviance, estimate.found.solved, estimate.session.reading
    formulation, (values, partials) = deviance.formulation, model.with_derived()
    covariance = pd.DataFrame(np.nan, values.index, values.index)
    if not obstacle and reading is not None and not reading.same_objective:
        obstacle = no_standard_errors("the objective was edited")
    if obstacle:
        return model.inference(covariance, [obstacle])
    optimum = off_the_kinks(formulation, solved).optimum
    assert optimum is not None  # or the model would not be known to be identified
    names, robust = formulation.spec.parameters, wants_robust_errors(estimate.options)
    jacobian = np.zeros((len(values), len(optimum.scaling.shared)))
    jacobian[:, : len(names)] = partials[:, values.index.get_indexer(pd.Index(names))]
    held = held_parameters(formulation, optimum, optimum.curvature[0])
    at_bound = pd.Index(names)[held[: len(names)]]
    undefined = values.index.isin(at_bound) | values.isna().to_numpy()
    zeroed = zeroed_parameters(formulation, optimum.state, len(held))
    undefined |= (jacobian[:, zeroed] != 0).any(axis=1)
    root = _root(optimum, jacobian, robust)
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
