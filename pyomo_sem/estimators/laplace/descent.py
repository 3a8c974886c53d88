"""From one start to a minimum of the deviance, with the moves that no solver makes."""

from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.estimators.kinks import solve_exactly
from pyomo_sem.estimators.laplace.deviance import Deviance
from pyomo_sem.estimators.laplace.modes import at_better_minima
from pyomo_sem.estimators.local_moves import improved_locally
from pyomo_sem.estimators.multistart import is_better
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.numerics.optimality import PLAIN_CURVATURE
from pyomo_sem.numerics.program import State
from pyomo_sem.numerics.reduced import NotFiniteError
from pyomo_sem.solving.solution import Stop

_MOST_MOVES, _MOST_LOWERINGS, _MOST_SADDLES = 10, 3, 2
# In the deviance: a floor is low enough if a variance of 0 would gain less than the first. If the
# lowest floor still leaves the second to gain, the likelihood has no maximum.
_NEGLIGIBLE_GAIN, _UNBOUNDED_GAIN = 1e-4, 1.0
_LOWERING = 100
# In scaled units, which are about standard errors.
_PAST_A_SADDLE = 3.0


def at_floors(deviance: Deviance, solved: Solved) -> Mask:
    """By parameter: the variances that have ended at zero."""
    count = len(deviance.floors)
    if solved.optimum is None:
        return np.zeros(count, dtype=bool)
    program, state = solved.optimum.program, solved.state
    x, lower, upper = (program.split(v)[1][:count] for v in (state.x, state.lower, state.upper))
    is_at_lower = ~solved.optimum.clear_of_bounds()[:count] & (x - lower < upper - x)
    return is_at_lower & (lower <= deviance.floors)


def _gains_below_floors(deviance: Deviance, solved: Solved) -> Array:
    held = at_floors(deviance, solved)
    if not (solved.converged and held.any() and solved.optimum):
        return np.zeros(len(held))
    slopes = solved.optimum.curvature[0].border_gradient[: len(held)]
    return held * slopes * solved.optimum.program.split(solved.state.x)[1][: len(held)]


def _with_lower_floors(
    deviance: Deviance, session: Session, state: State, solved: Solved
) -> Solved:
    for _ in range(_MOST_LOWERINGS):
        if not (binding := _gains_below_floors(deviance, solved) > _NEGLIGIBLE_GAIN).any():
            return solved
        state = replace(state.at(solved.state.x), lower=state.lower.copy())
        session.guide.split(state.lower)[1][: len(binding)][binding] /= _LOWERING
        lower = session.refined(solve_exactly(session, state, warm=True))
        if not (lower.converged and lower.objective < solved.objective):
            break
        solved = lower
    if _gains_below_floors(deviance, solved).sum() > _UNBOUNDED_GAIN:
        return replace(solved, solution=replace(solved.solution, stop=Stop.DIVERGED))
    return solved


def _past_saddle(state: State, solved: Solved) -> State | None:
    if not solved.converged or solved.optimum is None:
        return None
    system, reduced = solved.optimum.curvature
    if reduced.eigenvalues.min(initial=1) > -PLAIN_CURVATURE:
        return None
    border = _PAST_A_SADDLE * reduced.direction(0)
    count = len(solved.optimum.program.shared_names)
    step = np.append(system.local_step(border, with_gradient=False), border[:count])
    return state.clipped(solved.state.x + step)


def _across_kinks(deviance: Deviance, session: Session, state: State, warm: bool) -> Solved:
    """A relaxed kink absorbs the errors, so the variances must not shrink until it is exact."""
    if deviance.formulation.kinks and not warm:
        kept_up, count = replace(state, lower=state.lower.copy()), len(deviance.floors)
        lower, now = (session.guide.split(v)[1][:count] for v in (kept_up.lower, state.x))
        np.maximum(lower, now, out=lower, where=~np.isnan(deviance.floors))
        if (first := solve_exactly(session, kept_up.clipped(state.x))).converged:
            state, warm = state.at(first.state.x), True
    return solve_exactly(session, state, warm)


def _with_best_minima(deviance: Deviance, session: Session, state: State, warm: bool) -> Solved:
    solved = improved_locally(session, state, _across_kinks(deviance, session, state, warm))
    for _ in range(_MOST_MOVES):
        moved = at_better_minima(deviance, state.at(solved.state.x)) if solved.converged else None
        if moved is None:
            break
        again = solve_exactly(session, moved, warm=True)
        if not is_better(again, solved):
            break
        solved = again
    return session.refined(solved)


def descend(deviance: Deviance, session: Session, state: State, warm: bool = False) -> Solved:
    """`state` has the problem's own bounds. What comes back is verified."""
    solved = _with_best_minima(deviance, session, state, warm)
    try:
        for _ in range(_MOST_SADDLES):
            if (aside := _past_saddle(state, solved)) is None:
                break
            if is_better(again := _with_best_minima(deviance, session, aside, False), solved):
                solved = again
        return _with_lower_floors(deviance, session, state, solved)
    except NotFiniteError:  # the verdict says that the point could not be examined
        return solved
