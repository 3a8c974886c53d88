"""What a last point must meet to count as an optimum, whichever estimator and solver found it."""

from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Array

# In the user's units: a constraint that is off by less holds.
MET = 1e-6
# Of the sizes of a constraint's terms: where it is above MET, double precision can do no better.
_ROUNDING_SHARE = 1e-13
# In standard errors: from the constraints, and the square of Newton's step along them.
LARGEST_DISTANCE, LARGEST_DECREMENT = 1e-3, 1e-4
# With unit curvature for each unknown, an eigenvalue beyond this is plainly not zero.
PLAIN_CURVATURE = 1e-4
# Of the objective's curvature along a direction: if the constraints' leaves less, it is flat.
CANCELLED = 1e-5


@dataclass(frozen=True)
class Optimality:
    """Worked out from the point alone, with multipliers of our own."""

    # The largest of the constraints' `relative_violations`.
    violation: float
    # A constraint in small units holds to MET far from where it should, so this counts too.
    distance: float = 0.0
    decrement: float = 0.0

    @property
    def is_feasible(self) -> bool:
        return self.violation <= 1 and self.distance <= LARGEST_DISTANCE

    @property
    def holds(self) -> bool:
        return self.is_feasible and self.decrement <= LARGEST_DECREMENT


def gaps(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """How far each value is above its upper bound or, with a minus, below its lower one."""
    return values - np.clip(values, lower, upper)


def relative_violations(off_by: Array, sizes: Array) -> Array:
    """As multiples of what is allowed to constraints whose terms have these `sizes`."""
    allowed = np.maximum(MET, _ROUNDING_SHARE * np.nan_to_num(sizes, posinf=0.0))
    return np.nan_to_num(np.abs(off_by) / allowed, nan=np.inf)
