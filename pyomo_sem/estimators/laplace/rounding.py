"""Kinks in latents, averaged over a case's uncertainty about them.

At a kink the slope jumps, and with it the determinant. The mean of pos(h) over a normal h is
smooth, and so is its slope. That mean also does for a kink what the shift does for a curve.
"""

from collections.abc import Callable, Collection
from math import pi, sqrt

from pyomo_sem.algebra.expr import Expr, depends_on, rewrite
from pyomo_sem.algebra.functions import FUNCTIONS, call, has_kink

# Pyomo has no erf. With this cubic term, tanh gives the normal distribution function to 2e-4.
_CUBIC = 0.044715
# The mean of a cubic over a normal variable weighs the curvature at about this many sds from the
# centre.
_KNOT_WIDTH = 0.3


def averaged_pos(h: Expr, sd: Expr) -> tuple[Expr, Expr]:
    """`level` and `slope`, such that the mean of pos(h + sd·t) is level + slope·h."""
    z = h / sd
    slope = 0.5 + 0.5 * call("tanh", sqrt(2 / pi) * (z + _CUBIC * (z * z**2)))
    return (sd / sqrt(2 * pi)) * call("exp", -0.5 * z**2), slope


def with_round_knots(curvature: Expr, variance_of: Callable[[Expr], Expr]) -> Expr:
    """A spline's curvature has a corner at each knot, on which a case's score would get caught."""

    def rounded(node: Expr) -> Expr:
        if node.op != "ramp":
            return node
        (h,) = node.args
        return (h + call("sqrt", h**2 + _KNOT_WIDTH**2 * variance_of(h))) / 2

    return rewrite(curvature, rounded)


def with_pos_as(form: Callable[[Expr], Expr], root: Expr, unknowns: Collection[Expr]) -> Expr:
    """`root` with each kink in the `unknowns` written with pos(h), and that as `form(h)`."""

    def replaced(node: Expr) -> Expr:
        if not (has_kink(node) and depends_on(node, unknowns)):
            return node
        if node.op == "pos":
            return form(node.args[0])
        as_pos = FUNCTIONS[node.op].as_pos
        assert as_pos is not None
        return rewrite(as_pos(*node.args), replaced)

    return rewrite(root, replaced)
