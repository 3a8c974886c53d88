"""The weight strategies, one function each."""

from collections.abc import Callable

from pyomo_sem.estimators.cls.run import Outcome, Run
from pyomo_sem.estimators.cls.weights.angle import aligned_weights
from pyomo_sem.estimators.cls.weights.free import free_weights
from pyomo_sem.estimators.cls.weights.two_step import two_step_weights
from pyomo_sem.numerics.program import State


def given_weights(run: Run, state: State) -> Outcome:
    """W_1, W_n and the user's own: the weights stand in the state."""
    return run.solve(state)


STRATEGIES: dict[str, Callable[[Run, State], Outcome]] = {
    "W1": given_weights,
    "Wn": given_weights,
    "own": given_weights,
    "Ww": two_step_weights,
    "Wo": free_weights,
    "Wa": aligned_weights,
}
