"""What both of `schur`'s methods share: how cautious the next step is, and when to give up."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from pyomo_sem.numerics.reduced import NotFiniteError
from pyomo_sem.solving.solution import Stop

# Distances from the constraints, in scaled units.
FEASIBLE, FAR_FROM_FEASIBLE = 1e-6, 1e-2
# Relative noise in a sum of squares: a smaller gain cannot be verified.
ROUNDING = 1e-13
# A growth of the objective that no way to a feasible point needs.
RUNAWAY = 1e15
# Of the objective, and times `tol`: at the default, about what rounding lets one measure.
LEAST_GAIN = 1e-6
# An exact step's pivots have a floor, which sinks while whole steps succeed: under W_n the scores
# of a case without indicators have very little curvature.
FIRST_FLOOR, LAST_FLOOR = 1e-4, 1e-10
# Where no step gains even under this damping, none will.
_MOST_DAMPING = 1e3
_WELL_CURVED = 1e-6
_CAUTIOUS_STEPS = 6


class _Curved(Protocol):
    @property
    def curvature(self) -> float: ...


Step = TypeVar("Step", bound=_Curved)


class Caution:
    """Steps are Gauss-Newton while that gains quickly and exact afterwards, and are damped as by
    Levenberg and Marquardt after a short step."""

    def __init__(self, exact: bool) -> None:
        self.exact, self.damping, self.floor = exact, 0.0, FIRST_FLOOR
        self._steps = 0

    def step(self, find: Callable[["Caution"], Step | None]) -> Step | None:
        step, is_early = self._attempt(find), self._steps < _CAUTIOUS_STEPS
        # Far from the optimum Gauss-Newton is safer, but it knows no constraint's curvature.
        if self.exact and (step is None or (is_early and step.curvature < -_WELL_CURVED)):
            self.exact = False
            return self._attempt(find)
        return step

    def _attempt(self, find: Callable[["Caution"], Step | None]) -> Step | None:
        try:
            return find(self)
        except NotFiniteError:
            return None

    def is_stuck(self, fraction: float) -> bool:
        return fraction == 0 and self.damping > _MOST_DAMPING

    def learn(self, fraction: float, change: float, size: float) -> None:
        """From the fraction of a step that was taken, and its change of an objective of `size`."""
        self._steps += 1
        is_trusted = self.exact and fraction == 1
        self.floor = max(self.floor / 10, LAST_FLOOR) if is_trusted else FIRST_FLOOR
        if fraction == 1:
            self.damping = self.damping / 10 if self.damping > 1e-5 else 0.0
        elif fraction < 0.3:
            self.damping = max(10 * self.damping, 1e-4)
        self.exact = fraction > 0.1 and abs(change) < 0.2 * size


def stop_when_stuck(distance: float, is_nearly_stationary: bool) -> Stop:
    if distance > FAR_FROM_FEASIBLE:
        return Stop.INFEASIBLE
    return Stop.ACCEPTABLE if is_nearly_stationary and distance <= FEASIBLE else Stop.STALLED
