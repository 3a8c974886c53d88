"""The exact zeros of a penalty's absolute values, and what a penalty does to standard errors."""

from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.tape import Mask
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.formulation.formulation import Absolute, Formulation
from pyomo_sem.numerics.optimum import ACTIVE
from pyomo_sem.numerics.program import SHARED, Point, Program, State
from pyomo_sem.numerics.scaling import find_scaling

_PENALTY_NOTE = (
    "'penalize:' biases the estimates on purpose. So the p values and intervals, the bootstrap's "
    "too, do not hold for the true values. For those, fit the chosen model without the penalty "
    "to new data."
)


def strength_of(formulation: Formulation, state: State) -> float:
    """The factor on all of `penalize:`, which is 1 unless the user has set `m.strength`."""
    if formulation.strength is None:
        return 1.0
    strength = float(state.settings[formulation.strength.name])
    if not 0 <= strength < np.inf:
        raise ModelError(f"The penalty's strength must be 0 or more, not {strength:g}. Correct it.")
    return strength


def _priced(formulation: Formulation) -> list[Absolute]:
    return [absolute for absolute in formulation.absolutes if absolute.is_priced]


def ready_to_solve(formulation: Formulation, state: State) -> State:
    """At a strength of 0 both parts could grow together, so then one stands for either sign."""
    is_free = strength_of(formulation, state) == 0
    if not (priced := _priced(formulation)):
        return state
    state = replace(state, lower=state.lower.copy(), upper=state.upper.copy())
    for absolute in priced:
        above, below = map(formulation.places, (absolute.above, absolute.below))
        state.lower[above], state.upper[above] = -np.inf if is_free else 0.0, np.inf
        state.upper[below] = 0.0 if is_free else np.inf
    return state


@np.errstate(all="ignore")
def with_exact_zeros(formulation: Formulation, program: Program, state: State) -> State:
    """A solver stops just short of a bound. What is that near its kink is put on it."""
    if not formulation.absolutes or not np.isfinite(state.x).all():
        return state
    state = ready_to_solve(formulation, state).at(state.x.copy())
    point, is_free = Point(program, state), strength_of(formulation, state) == 0
    scaling = find_scaling(program, state)
    for absolute in formulation.absolutes:
        h = point.scalar(absolute.h)
        unit = scaling.of(absolute.h if absolute.h.kind == SHARED else absolute.above)
        if abs(h) <= ACTIVE * unit and not is_free:
            h = 0.0
            if absolute.h.kind == SHARED:
                place = formulation.places(absolute.h)
                h = state.x[place] = np.clip(0.0, state.lower[place], state.upper[place])
        above, below = map(formulation.places, (absolute.above, absolute.below))
        state.x[above], state.x[below] = max(h, 0.0), max(-h, 0.0)
        if is_free and absolute.is_priced and h < 0:
            state.upper[above], state.upper[below] = 0.0, np.inf
            state.lower[above] = 0.0
    return state


def _at_zero(formulation: Formulation, state: State) -> list[Absolute]:
    return [
        absolute
        for absolute in formulation.absolutes
        if not any(state.x[formulation.places(part)] for part in (absolute.above, absolute.below))
    ]


def zeroed_parameters(formulation: Formulation, state: State, count: int) -> Mask:
    """Among `count` shared unknowns, the parameters that the penalty holds at 0."""
    zeroed = np.zeros(count, dtype=bool)
    zeroed[[a.h.name for a in _at_zero(formulation, state) if a.h.kind == SHARED]] = True
    return zeroed


def notes_on_penalty(formulation: Formulation, state: State) -> list[str]:
    if formulation.strength is None or not strength_of(formulation, state):
        return []
    if not (zeros := [absolute.name for absolute in _at_zero(formulation, state)]):
        return [_PENALTY_NOTE]
    return [
        _PENALTY_NOTE,
        f"The penalty holds {listing(zeros, 20)} at exactly 0. The standard errors take that as "
        "known, although another sample would have other zeros. fit.bootstrap().estimates shows "
        "how often each parameter is 0.",
    ]
