"""The derivatives of one pattern, worked out once and then evaluated for all its instances.

IPOPT's callbacks and the block elimination both take their derivatives from here.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from math import prod

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import ONE, TWO, Expr, add, factors, summands

Pair = tuple[Expr, Expr]


@lru_cache(maxsize=4096)
def first_derivatives(expr: Expr, variables: tuple[Expr, ...]) -> dict[Expr, Expr]:
    """The nonzero first derivatives, in the order of `variables`."""
    found = gradient(expr, variables)
    return {variable: found[variable] for variable in variables if variable in found}


@lru_cache(maxsize=4096)
def second_derivatives(expr: Expr, variables: tuple[Expr, ...]) -> dict[Pair, Expr]:
    """The nonzero second derivatives, each pair once, in the order of `variables`."""
    first = first_derivatives(expr, variables)
    present = list(first)
    # Differentiating the later variable's partial keeps the work small: the few locals come first.
    return {
        (earlier, later): entry
        for position, later in enumerate(present)
        for earlier, entry in gradient(first[later], present[: position + 1]).items()
    }


@lru_cache(maxsize=1024)
def split_squares(expr: Expr) -> tuple[tuple[Pair, ...], Expr]:
    """Writes `expr` as a sum of `weight * residual^2`, given as pairs, and the rest."""
    squares, rest = [], []
    for term in summands(expr):
        parts = factors(term)[::-1]
        square = next((f for f in parts if f.op == "pow" and f.args[1] is TWO), None)
        if square is None:
            rest.append(term)
        else:
            parts.remove(square)
            squares.append((prod(parts, start=ONE), square.args[0]))
    return tuple(squares), add(*rest)


def outer_products(weighted: Iterable[Pair], variables: tuple[Expr, ...]) -> dict[Pair, Expr]:
    """The sum of `weight * gradient * gradient'` over pairs of a weight and an expression."""
    parts = []
    for weight, expr in weighted:
        pairs = combinations_with_replacement(first_derivatives(expr, variables).items(), 2)
        parts.append({(row, column): (weight * a) * b for (row, a), (column, b) in pairs})
    return merge(parts)


@lru_cache(maxsize=1024)
def convex_part(expr: Expr, variables: tuple[Expr, ...]) -> dict[Pair, Expr]:
    """The Gauss-Newton Hessian of the squares in `expr` alone."""
    squares = split_squares(expr)[0]
    return outer_products(((2 * weight, residual) for weight, residual in squares), variables)


@lru_cache(maxsize=1024)
def gauss_newton(expr: Expr, variables: tuple[Expr, ...]) -> dict[Pair, Expr]:
    """The Hessian with the residuals' own curvature left out, so that squares stay convex."""
    rest = split_squares(expr)[1]
    return merge([convex_part(expr, variables), second_derivatives(rest, variables)])


def merge(matrices: Sequence[dict[Pair, Expr]]) -> dict[Pair, Expr]:
    entries: dict[Pair, list[Expr]] = {}
    for matrix in matrices:
        for pair, entry in matrix.items():
            entries.setdefault(pair, []).append(entry)
    return {pair: add(*terms) for pair, terms in entries.items()}
