"""The basis of a natural cubic spline: smooth at its knots, and straight beyond the outer ones.

The slopes of the basis functions are quadratic B-splines, which are nowhere negative and sum to 1.
So a coefficient is about the curve's slope between two neighbouring knots. The curve is straight
if they are equal, increasing if none is negative, and convex exactly if they increase.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

from pyomo_sem.algebra.expr import ZERO, Expr, add, nodes
from pyomo_sem.algebra.functions import call


def _bends(x: Expr, knots: Sequence[float]) -> list[Expr]:
    """For each three knots, a curve through the origin whose slope goes from 0 to 1 across them."""
    bends = []
    for own in zip(knots, knots[1:], knots[2:], strict=False):
        a, b, c = own
        # The second divided difference of the truncated cubes.
        weights = [
            1 / (3 * gaps) for gaps in ((b - a) * (c - a), (a - b) * (c - b), (c - a) * (c - b))
        ]
        pairs = list(zip(weights, own, strict=True))
        at_zero = sum(weight * max(-knot, 0) ** 3 for weight, knot in pairs)
        bends.append(add(*(weight * call("ramp3", x - knot) for weight, knot in pairs)) - at_zero)
    return bends


@lru_cache(maxsize=256)
def basis(x: Expr, knots: tuple[float, ...]) -> tuple[Expr, ...]:
    """One function fewer than there are knots. Each is 0 where `x` is."""
    return tuple(left - right for left, right in pairwise([x, *_bends(x, knots), ZERO]))


def has_spline(root: Expr) -> bool:
    return any(node.op == "ramp3" for node in nodes(root))
