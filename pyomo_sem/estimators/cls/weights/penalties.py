"""W_w's first step where the objective holds more than F_w.

Beside W_n's weights of 1/n and 1/n², the slightest penalty is all but hard. A common factor on the
weights changes nothing else, so it is chosen to give penalties the say that they have under W_w.
Then a negligible one leaves the error variances alone, and a strong one acts as a constraint would.
"""

from pyomo_sem.estimators.cls.run import Outcome, Run
from pyomo_sem.estimators.cls.weights.given import error_variances, term_variances
from pyomo_sem.numerics.program import State, with_settings

# A penalty moves an error variance by the square of its say, so that need not be exact.
_EXCESS_TOLERATED = 10
_MOST_REFITS = 3


def solve_rescaled(run: Run, state: State) -> Outcome:
    """Under the weights of `state`, times a factor that brings each to about W_w's or above."""
    session, formulation = run.session, run.session.formulation
    if not formulation.penalties and (session.reading is None or session.reading.same_objective):
        return run.solve(state)
    weights = formulation.weights(state)
    # The error variances are yet to be found; those of the equations' terms are larger.
    weights = weights / (weights * term_variances(formulation, state)).min()
    outcome = run.solve(with_settings(state, weights))
    for _ in range(_MOST_REFITS):
        if not outcome.solved.converged:
            break
        at = outcome.solved.state
        variances, floored = error_variances(formulation, at, session.residual_values(at))
        excess = (1 / (weights * variances)).max(where=~floored, initial=0.0)
        if excess <= _EXCESS_TOLERATED:
            break
        weights = weights * excess
        outcome = run.solve(with_settings(state.at(at.x), weights), warm=True)
    return outcome
