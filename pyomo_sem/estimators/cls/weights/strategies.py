"""The weight strategies, one function each."""

from collections.abc import Callable

from pyomo_sem.estimators.cls.run import Outcome, Run
from pyomo_sem.estimators.cls.weights.angle import aligned_weights
from pyomo_sem.estimators.cls.weights.free import free_weights
from pyomo_sem.estimators.cls.weights.two_step import two_step_weights
from pyomo_sem.numerics.program import State

# W_1, W_n and the user's own need no search: the weights stand in the state.
STRATEGIES: dict[str, Callable[[Run, State], Outcome]] = {
    "W1": Run.solve,
    "Wn": Run.solve,
    "own": Run.solve,
    "Ww": two_step_weights,
    "Wo": free_weights,
    "Wa": aligned_weights,
}
