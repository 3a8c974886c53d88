"""The expression tree that every stage shares.

Nodes are interned: equal expressions are one object. So `is` compares them, they key caches
cheaply, and common subexpressions are shared without a search. No walk is recursive.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

_interned: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()
_interning = threading.Lock()


class Expr:
    """A number (`op` "num"), a symbol ("sym"), or `op` applied to `args`.

    The operators are "add" (any number of arguments), "neg", "mul", "div" and "pow". Any other
    `op` is a row of `functions.FUNCTIONS` or one of the statistics "mean", "var" and "cov".
    Build nodes with this module's functions or Python's operators, which fold constants.
    """

    __slots__ = ("__weakref__", "args", "kind", "name", "op", "value")
    # Makes `numpy_scalar * expr` use our operators.
    __array_ufunc__ = None

    op: str
    args: tuple[Expr, ...]
    value: float
    kind: str
    name: Any

    def __new__(
        cls,
        op: str,
        args: tuple[Expr, ...] = (),
        value: float = 0.0,
        kind: str = "",
        name: Hashable = None,
    ) -> Expr:
        key = (op, args, value, kind, name)
        with _interning:
            node = _interned.get(key)
            if node is None:
                node = object.__new__(cls)
                node.op, node.args, node.value, node.kind, node.name = key
                _interned[key] = node
        return node

    def __reduce__(self) -> tuple[Any, ...]:
        return Expr, (self.op, self.args, self.value, self.kind, self.name)

    def __repr__(self) -> str:
        if self.op == "num":
            return repr(self.value)
        if self.op == "sym":
            return f"{self.kind}:{self.name}"
        return f"{self.op}({', '.join(map(repr, self.args))})"

    def __add__(self, other: Expr | float) -> Expr:
        return add(self, _wrap(other))

    def __radd__(self, other: float) -> Expr:
        return add(_wrap(other), self)

    def __sub__(self, other: Expr | float) -> Expr:
        return add(self, neg(_wrap(other)))

    def __rsub__(self, other: float) -> Expr:
        return add(_wrap(other), neg(self))

    def __mul__(self, other: Expr | float) -> Expr:
        return mul(self, _wrap(other))

    def __rmul__(self, other: float) -> Expr:
        return mul(_wrap(other), self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return div(self, _wrap(other))

    def __rtruediv__(self, other: float) -> Expr:
        return div(_wrap(other), self)

    def __pow__(self, other: Expr | float) -> Expr:
        return power(self, _wrap(other))

    def __neg__(self) -> Expr:
        return neg(self)


def num(value: float) -> Expr:
    return Expr("num", value=float(value) + 0.0)  # adding 0.0 turns -0.0 into 0.0


@lru_cache(maxsize=4096)  # quicker than interning, and a fit asks for each many times
def sym(kind: str, name: Hashable) -> Expr:
    return Expr("sym", kind=kind, name=name)


ZERO, ONE, TWO = num(0), num(1), num(2)


def _wrap(operand: Expr | float) -> Expr:
    return operand if isinstance(operand, Expr) else num(operand)


def _fold(operation: np.ufunc, left: Expr, right: Expr) -> Expr:
    """Overflow gives inf and a domain error NaN, for the caller to judge."""
    with np.errstate(all="ignore"):
        return num(operation(left.value, right.value))


def add(*terms: Expr) -> Expr:
    """A sum. Nested sums stay nested, so that they remain shared subexpressions."""
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    constant = sum(term.value for term in terms if term.op == "num")
    rest = [term for term in terms if term.op != "num"]
    if constant != 0 or not rest:
        rest.append(num(constant))
    return rest[0] if len(rest) == 1 else Expr("add", tuple(rest))


def neg(operand: Expr) -> Expr:
    if operand.op == "num":
        return num(-operand.value)
    return operand.args[0] if operand.op == "neg" else Expr("neg", (operand,))


def mul(left: Expr, right: Expr) -> Expr:
    """A product, with a number first and signs outside."""
    if right.op == "num":
        if left.op == "num":
            return num(left.value * right.value)
        left, right = right, left
    if left is ZERO:
        return ZERO
    if left is ONE:
        return right
    if left.op == "neg" or (left.op == "num" and left.value < 0):
        return neg(mul(neg(left), right))
    if right.op == "neg":
        return neg(mul(left, right.args[0]))
    return Expr("mul", (left, right))


def div(top: Expr, bottom: Expr) -> Expr:
    if top.op == bottom.op == "num":
        return _fold(np.divide, top, bottom)
    return top if top is ZERO or bottom is ONE else Expr("div", (top, bottom))


def power(base: Expr, exponent: Expr) -> Expr:
    if base.op == exponent.op == "num":
        return _fold(np.power, base, exponent)
    if exponent is ZERO:
        return ONE
    return base if exponent is ONE else Expr("pow", (base, exponent))


_OPERATORS: dict[str, Callable[..., Expr]] = {
    "add": add,
    "neg": neg,
    "mul": mul,
    "div": div,
    "pow": power,
}


def apply(op: str, *args: Expr) -> Expr:
    """Any operator, function or statistic applied to `args`. Only operators fold constants."""
    return _OPERATORS[op](*args) if op in _OPERATORS else Expr(op, args)


def nodes(*roots: Expr) -> list[Expr]:
    """Every distinct node, each after its arguments, left to right."""
    return list(_ordered(roots))


@lru_cache(maxsize=1024)  # refits walk the same small expressions again and again
def _ordered(roots: tuple[Expr, ...]) -> tuple[Expr, ...]:
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return tuple(order)


def symbols(*roots: Expr, kind: str | None = None) -> list[Expr]:
    """The symbols, of one kind if given, in order of first appearance."""
    return [n for n in nodes(*roots) if n.op == "sym" and kind in (None, n.kind)]


def names(*roots: Expr, kind: str) -> list[Any]:
    return [symbol.name for symbol in symbols(*roots, kind=kind)]


def rewrite(root: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Rebuilds `root` from the leaves up; `rule` sees each node with its arguments rewritten."""
    done: dict[Expr, Expr] = {}
    for node in nodes(root):
        args = tuple(done[arg] for arg in node.args)
        done[node] = rule(node if args == node.args else apply(node.op, *args))
    return done[root]


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    return rewrite(root, lambda node: replacements.get(node, node))


def summands(root: Expr) -> list[Expr]:
    """The terms of a sum, with nested sums opened and signs moved into the terms."""
    terms: list[Expr] = []
    stack = [(root, False)]
    while stack:
        node, negated = stack.pop()
        if node.op == "add":
            stack.extend((arg, negated) for arg in reversed(node.args))
        elif node.op == "neg":
            stack.append((node.args[0], not negated))
        else:
            terms.append(neg(node) if negated else node)
    return terms


def factors(product: Expr) -> list[Expr]:
    """Those of a product, from left to right, with nested products opened."""
    found, stack = [], [product]
    while stack:
        node = stack.pop()
        if node.op == "mul":
            stack.extend(reversed(node.args))
        else:
            found.append(node)
    return found


def depends_on(root: Expr, targets: Iterable[Expr]) -> bool:
    return not set(targets).isdisjoint(nodes(root))


def reduce_tree(
    root: Expr, leaf: Callable[[Expr], Any], combine: Callable[[Expr, Sequence[Any]], Any]
) -> Any:
    """Translates `root` into any other algebra, visiting each distinct node once."""
    done: dict[Expr, Any] = {}
    for node in nodes(root):
        done[node] = combine(node, [done[arg] for arg in node.args]) if node.args else leaf(node)
    return done[root]
