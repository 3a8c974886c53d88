"""Huber's thresholds follow the spread of the errors, so they and the fit are found in turn."""

from collections.abc import Callable

import numpy as np

from pyomo_sem.estimators.cls.search import Found
from pyomo_sem.estimators.cls.weights.given import error_variances
from pyomo_sem.estimators.kinks import solve_exactly
from pyomo_sem.estimators.session import Session
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.program import State, with_settings

# In sds. With normal errors, a regression then keeps 95% of the efficiency of least squares.
_HUBER = 1.345
# Relative. Up to a million cases, a threshold's sampling error is larger.
_SETTLED = 1e-3
_MOST_SOLVES, _MOST_SEARCHES = 50, 3


def with_thresholds(formulation: Formulation, state: State) -> State:
    """Those that suit the parameters and the weights of `state`."""
    if not formulation.excesses:
        return state
    variances, _ = error_variances(formulation, state, formulation.residual_values(state))
    first = formulation.excesses[0].threshold.name
    return formulation.completed(with_settings(state, _HUBER * np.sqrt(variances), first))


def _next(formulation: Formulation, state: State, reached: State) -> tuple[State, bool]:
    """`state` at the point `reached` with its thresholds, and whether those are as before."""
    following = with_thresholds(formulation, state.at(reached.x))
    ratios = formulation.thresholds(following) / formulation.thresholds(state)
    return following, bool(np.abs(np.log(ratios)).max() < _SETTLED)


def with_settled_thresholds(
    session: Session, state: State, search: Callable[[State, bool], Found]
) -> Found:
    """`search` comes last, so that all its starts are compared under the same thresholds."""
    formulation = session.formulation
    # New weights put many cases on other bounds, to which a warm start would crawl.
    state, warm = with_thresholds(formulation, state), False
    if formulation.loss != "huber":  # the thresholds then give only the solver's units
        return search(state, warm)
    for _ in range(_MOST_SEARCHES):
        for _ in range(_MOST_SOLVES):
            if not (solved := solve_exactly(session, state, warm)).converged:
                break
            (state, is_settled), warm = _next(formulation, state, solved.state), True
            if is_settled:
                break
        if not (found := search(state, warm)).best.converged:
            return found
        (state, is_settled), warm = _next(formulation, state, found.best.state), True
        if is_settled:
            return found
    warning = (
        "Huber's thresholds did not settle, so they may not suit the errors of this fit. "
        "Compare with loss='absolute', which has none."
    )
    return found._replace(warnings=[*found.warnings, warning])
