"""Parameters that have no effect where they stand, as in exp(-a·x) with a far too large.

The gradient vanishes there, so only a look at other orders of magnitude can tell such a plateau
from an optimum that is not unique.
"""

from collections.abc import Callable

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.numerics.feasibility import largest_violation
from pyomo_sem.numerics.kernels import first_derivatives, split_squares
from pyomo_sem.numerics.optimum import Optimum
from pyomo_sem.numerics.program import SHARED, Point, State, unknowns
from pyomo_sem.numerics.scaling import sampled_sums

# In chi-square. A move by a parameter's own size that changes less has no effect to speak of,
NO_EFFECT = 1e-4
# and a probe must gain this much to show that the point is no optimum.
_BETTER = 0.01
_NEARBY = 0.01
_MAGNITUDES = np.logspace(-8, 8, 33)


def off_the_plateau(
    chi_square: Callable[[Array], float], x: Array, suspects: Mask
) -> tuple[Array, Mask]:
    """The best point found by moving one of the `suspects` after another, and which were moved.

    `chi_square` is the objective in those units, and not finite where a constraint is violated.
    """
    best, moved = x, np.zeros(len(x), dtype=bool)
    for position in np.flatnonzero(suspects):
        least, is_this = chi_square(best), np.arange(len(x)) == position
        nearby = (np.where(is_this, best * (1 + share), best) for share in (-_NEARBY, _NEARBY))
        if any(NO_EFFECT < abs(chi_square(point) - least) < np.inf for point in nearby):
            continue
        # The parameter's own sign comes first, and wins a tie.
        values = np.copysign(1, x[position]) * np.append(_MAGNITUDES, -_MAGNITUDES)
        for probe in [np.where(is_this, value, best) for value in values]:
            if -np.inf < (found := chi_square(probe)) < least - _BETTER:
                best, least, moved[position] = probe, found, True
    return best, moved


def uninformed(information: Array, x: Array) -> Mask:
    """The parameters that may be on a plateau, by their `information` in chi-square."""
    return information * np.maximum(np.abs(x), 1.0) ** 2 < NO_EFFECT


def _without_effect(optimum: Optimum) -> Mask:
    """The free parameters that no residual answers to, measured by its own size: a small weight
    makes no plateau."""
    program, state = optimum.program, optimum.state
    point, is_free = Point(program, state), program.split(state.lower < state.upper)[1]
    # At 0 the gradient vanishes by symmetry, and the curvature tells whether that is a saddle.
    doubtful = is_free & (optimum.scaling.shared >= np.abs(point.shared)) & (point.shared != 0)
    information = np.full(len(doubtful), np.nan)
    for term in program.objective if doubtful.any() else ():
        for _, residual in split_squares(term.expr)[0]:
            slopes = first_derivatives(residual, unknowns(residual))
            if own := [s for s in slopes if s.kind == SHARED and doubtful[s.name]]:
                sums = sampled_sums(point, [residual**2, *(slopes[s] ** 2 for s in own)], term)
                at, count = [s.name for s in own], 1 if term.once else program.count(term.cases)
                information[at] = np.fmax(information[at], count * sums[1:] / sums[0])
    return uninformed(information, point.shared)


@np.errstate(all="ignore")
def beyond_plateau(optimum: Optimum) -> tuple[State, Mask] | None:
    """A better state, and the shared unknowns that are on a plateau; None if there are none."""
    program, state = optimum.program, optimum.state
    scores, start = np.split(state.x, [program.local_count])

    def at(shared: Array) -> State:
        return state.clipped(np.append(scores, shared))

    def chi_square(shared: Array) -> float:
        if largest_violation(program, there := at(shared)) > 1:
            return np.inf
        return optimum.scaling.per_residual * Point(program, there).sum(program.objective)

    better, moved = off_the_plateau(chi_square, start, _without_effect(optimum))
    return (at(better), moved) if moved.any() else None
