"""Parameters that have no effect where they stand, as in exp(-a·x) with a far too large.

The gradient vanishes there, so only a look at other orders of magnitude can tell such a plateau
from an optimum that is not unique.
"""

from collections.abc import Callable

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask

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
