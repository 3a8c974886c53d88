"""Newton's method, for as long as a linear model's likelihood is plainly curved."""

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.ml.likelihood.evaluation import Evaluation
from pyomo_sem.estimators.ml.likelihood.information import observed_information, units_of
from pyomo_sem.estimators.ml.likelihood.marginal import Likelihood
from pyomo_sem.estimators.ml.optimisation.ascent import Budget, within_reach
from pyomo_sem.estimators.ml.optimisation.steps import bounded_step
from pyomo_sem.numerics.optimality import PLAIN_CURVATURE

_MOST_STEPS = 20
# Of a step, to try in turn.
_SHARES = (1.0, 0.5, 0.2)
# A step's squared length in standard errors, for each parameter. After a longer one the expected
# information is the better guide.
_NEAR = 1.0


def _is_plain(curvature: Array, unit: Array) -> bool:
    scaled = curvature * np.outer(unit, unit) - PLAIN_CURVATURE * np.eye(len(unit))
    try:
        return bool(np.isfinite(np.linalg.cholesky(scaled)).all())
    except np.linalg.LinAlgError:
        return False


def newton(
    likelihood: Likelihood, here: Evaluation, lower: Array, budget: Budget, tolerance: float
) -> tuple[Evaluation, Array | None]:
    """The last point, and the curvature if that is a maximum.

    Ridges, saddles and estimates that run off are left to `ascend`, which tells them apart by the
    whole way from the start.
    """
    first, size = here, np.inf
    for _ in range(_MOST_STEPS):
        unit, curvature = units_of(here), here.outer
        if not _is_plain(curvature, unit):
            return first, None
        if size < _NEAR * len(unit):
            held = (here.x <= lower) & (here.gradient <= 0)
            observed = observed_information(likelihood, here, held) + np.diag(held / unit**2)
            curvature = observed if _is_plain(observed, unit) else curvature
        x = bounded_step(here.x, here.gradient, curvature, unit, within_reach(here.x, lower, unit))
        step = x - here.x
        if (size := float(step @ curvature @ step)) < tolerance:
            return here, curvature
        if budget.spent:
            break
        trials = (likelihood(x - (1 - share) * step) for share in _SHARES)
        if (better := next((t for t in trials if t.loglik > here.loglik), None)) is None:
            break
        budget.record(here := better)
    return here, None
