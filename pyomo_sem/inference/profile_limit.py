"""One limit of a profile interval: where the likelihood-ratio statistic reaches its threshold.

The search works on the statistic's square root, which is about linear in the distance from the
estimate. It moves outwards in steps, so that each fit can start from a neighbour.
"""

from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from math import inf, isnan, nan
from typing import NamedTuple

# Steps to the threshold if the root is linear, and the most by which a step outgrows the last.
_STEPS, _GROWTH = 2.9, 4.0
_MOST_TRIALS = 60
# In the root, which is in standard errors: near enough, and the most that noise can leave.
_CLOSE, _NOISE = 5e-4, 0.02
# A root that has risen above `_RISEN`, but no more by this many scales away, has levelled off.
_FAR, _RISEN = 100, 0.2
# In scales: how closely the edge of the values that can be fitted is located.
_EDGE = 2e-3


class End(Enum):
    CROSSING = auto()
    BOUND = auto()  # the model allows no value beyond
    LEVEL = auto()  # the statistic stays below the threshold
    FAILURE = auto()


class Limit(NamedTuple):
    distance: float
    end: End
    # The farthest distance that is known to lie inside.
    reached: float


class _NoFitError(Exception):
    pass


def _crossing(root: Callable[[float], float], target: float, inner: float, outer: float) -> float:
    from scipy.optimize import brentq

    def gap(distance: float) -> float:
        if not (found := root(distance) - target) < inf:
            raise _NoFitError
        return found * (abs(found) > _CLOSE)

    return float(brentq(gap, inner, outer, xtol=1e-5 * (outer - inner)))


def find_limit(
    fit_at: Callable[[float], float], target: float, scale: float, room: float = inf
) -> Limit:
    """How far from the estimate the root reaches `target`.

    `fit_at` gives the root at a distance: inf if the constraints rule that out, and NaN if the fit
    fails. `scale` is about a standard error, and `room` the distance to a known bound.
    """
    known = {0.0: 0.0}

    def root(distance: float) -> float:
        if distance not in known:
            known[distance] = fit_at(distance)
        return known[distance]

    inner, step, failed = 0.0, scale * target / _STEPS, inf
    for _ in range(_MOST_TRIALS):
        if inner >= room:
            return Limit(room, End.BOUND, inner)
        if failed - inner <= _EDGE * scale:
            if room - inner <= _NOISE * scale:  # a variance cannot always be exactly 0
                return Limit(room, End.BOUND, inner)
            if known.pop(failed) == inf:
                return Limit(inner, End.BOUND, inner)
            if not root(failed) < inf:  # not even from so near a start
                break
            step, failed = failed - inner, inf
        outer = min(inner + step, room, (inner + failed) / 2)
        if isnan(value := root(outer)) or value == inf:
            failed = outer
        elif value < target:
            rise, length = value - known[inner], outer - inner
            if outer > _FAR * scale and value > _RISEN and rise < min(_NOISE, target - value):
                return Limit(inf, End.LEVEL, outer)
            inner, step = outer, length * target / max(_STEPS * rise, target / _GROWTH)
        else:
            with suppress(_NoFitError):
                found = _crossing(root, target, inner, outer)
                if abs(root(found) - target) <= _NOISE:
                    return Limit(found, End.CROSSING, found)
            # A fit failed, or ended in a poorer optimum: go on from the last good one.
            inner = max(d for d, own in known.items() if own < target)
            step = (outer - inner) / _GROWTH
            for distance in [d for d in known if d > inner and d != failed]:
                del known[distance]
    return Limit(nan, End.FAILURE, inner)
