"""Checks on expressions that hold both before and after names are resolved."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pyomo_sem.algebra.expr import ZERO, Expr
from pyomo_sem.language.source import Mistake, Span

_MIRRORED = {"==": "==", "<=": ">=", ">=": "<="}


def finite(node: Expr, span: Span) -> Expr:
    """`node`, unless building it folded a constant to inf or NaN, or it divides by zero."""
    if node.op == "div" and node.args[1] is ZERO:
        raise Mistake("This divides by zero. Change the divisor.", span)
    if not all(math.isfinite(part.value) for part in (node, *node.args)):
        raise Mistake(
            "This constant is not a finite number: it is too large, or undefined like 1/0 and "
            "log(0). Change it.",
            span,
        )
    return node


class Range(NamedTuple):
    """`lower <= body <= upper`, which the sides from `first` to `last` of a chain state."""

    body: Expr
    lower: float
    upper: float
    first: int
    last: int


def _range(left: Expr, operator: str, right: Expr, position: int, span: Span) -> Range:
    if left.op == "num":
        left, operator, right = right, _MIRRORED[operator], left
    if left.op == "num" or left is right:
        raise Mistake(
            "This constraint has nothing to estimate: its sides are equal or are fixed numbers. "
            "Remove it, or name a free parameter or a latent.",
            span,
        )
    body, bound = (left, right.value) if right.op == "num" else (left - right, 0.0)
    lower = -math.inf if operator == "<=" else bound
    upper = math.inf if operator == ">=" else bound
    return Range(body, lower, upper, position, position + 1)


def ranges(sides: Sequence[Expr], operators: Sequence[str], span: Span) -> Iterator[Range]:
    """A chain of comparisons as ranges, with constant sides moved into the bounds."""
    links = [_range(sides[k], sign, sides[k + 1], k, span) for k, sign in enumerate(operators)]
    if len(sides) == 3 and sides[0].op == sides[2].op == "num":
        lower, upper = max(link.lower for link in links), min(link.upper for link in links)
        if lower > upper:
            raise Mistake(
                f"No value is at least {lower:g} and at most {upper:g}. Correct the bounds.", span
            )
        links = [Range(sides[1], lower, upper, 0, 2)]
    yield from links
