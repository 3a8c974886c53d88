"""What every solver returns."""

from dataclasses import dataclass
from enum import Enum

from pyomo_sem.algebra.tape import Array
from pyomo_sem.numerics.nlp import Nlp
from pyomo_sem.numerics.program import Duals, State

# Objectives that differ by a smaller share belong to one optimum.
SAME_OBJECTIVE = 1e-7


class Stop(Enum):
    """Why a solver stopped, in the words that users read."""

    OPTIMAL = "optimal"
    ACCEPTABLE = "acceptable: optimal only to a looser tolerance"
    INFEASIBLE = "infeasible"
    ITERATION_LIMIT = "iteration limit reached"
    TIME_LIMIT = "time limit reached"
    DIVERGED = "diverged"
    STALLED = "stalled before reaching an optimum"
    INVALID_NUMBER = "an expression or its derivative is not a number"
    NOT_AN_OPTIMUM = "the last point is not an optimum"
    PLATEAU = "stopped on a plateau"
    UNVERIFIED = "the point could not be checked"
    FAILED = "the solver failed"

    @property
    def converged(self) -> bool:
        return self in (Stop.OPTIMAL, Stop.ACCEPTABLE)


@dataclass(frozen=True, eq=False)
class Solution:
    """The last iterate, whatever the `stop`. All is in the problem's own units."""

    x: Array
    stop: Stop
    iterations: int | None = None
    # The objective at the start and after each iteration, where the solver tells.
    history: tuple[float, ...] = ()
    # Of the Lagrangian f + multipliers·rows, so a Pyomo dual is the negative. NaN if not told.
    multipliers: Array | None = None
    # What the objective gains for a unit rise in each lower and each upper bound.
    bound_duals: tuple[Array, Array] | None = None
    derivative_seconds: float = 0.0
    # The solver's own words, where they add something.
    message: str = ""

    @property
    def duals(self) -> Duals | None:
        if self.multipliers is None or self.bound_duals is None:
            return None
        return Duals(self.multipliers, self.bound_duals)


def crossed_bounds(state: State, nlp: Nlp | None = None) -> Solution | None:
    """The answer where a lower bound is above its upper, which solvers take for bad input."""
    if (state.lower > state.upper).any() or (nlp is not None and (nlp.lower > nlp.upper).any()):
        return Solution(state.x, Stop.INFEASIBLE, 0, message="a lower bound is above its upper")
    return None
