"""Symbolic derivatives, by one reverse sweep for all symbols at once."""

from collections.abc import Collection
from functools import lru_cache

from pyomo_sem.algebra.expr import ONE, ZERO, Expr, add, depends_on, nodes
from pyomo_sem.algebra.functions import FUNCTIONS, call


def _chain(node: Expr, position: int, outer: Expr) -> Expr:
    """`outer` times the partial derivative of `node` by its argument at `position`."""
    if node.op == "add":
        return outer
    if node.op == "neg":
        return -outer
    if node.op == "mul":
        return outer * node.args[1 - position]
    if node.op == "div":
        return (outer if position == 0 else -outer * node) / node.args[1]
    if node.op == "pow":
        base, exponent = node.args
        if position == 0:
            return (exponent * outer) * base ** (exponent - 1)
        return outer * node * call("log_of_base", base)
    return outer * FUNCTIONS[node.op].partials(node, *node.args)[position]


def gradient(root: Expr, variables: Collection[Expr]) -> dict[Expr, Expr]:
    """The derivatives by those `variables` for which they are not identically zero."""
    return dict(_gradient(root, frozenset(variables)))


@lru_cache(maxsize=4096)
def _gradient(root: Expr, wanted: frozenset[Expr]) -> dict[Expr, Expr]:
    order = nodes(root)
    varying: set[Expr] = set()
    for node in order:
        if node in wanted or not varying.isdisjoint(node.args):
            varying.add(node)
    contributions: dict[Expr, list[Expr]] = {root: [ONE]}
    found: dict[Expr, Expr] = {}
    for node in reversed(order):
        outer = add(*contributions.pop(node, ()))
        if outer is ZERO:
            continue
        if node in wanted:
            found[node] = outer
            continue
        for position, arg in enumerate(node.args):
            if arg in varying:
                contributions.setdefault(arg, []).append(_chain(node, position, outer))
    return dict(reversed(found.items()))


def derivative(root: Expr, variable: Expr) -> Expr:
    return gradient(root, [variable]).get(variable, ZERO)


def is_affine(root: Expr, variables: Collection[Expr]) -> bool:
    """Whether `root` is affine in all of `variables` together."""
    return not any(depends_on(partial, variables) for partial in gradient(root, variables).values())
