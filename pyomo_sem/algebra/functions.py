"""The table of functions: how each is evaluated and differentiated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyomo_sem.algebra.expr import ZERO, Expr, apply, nodes, num, rewrite


@dataclass(frozen=True)
class Function:
    evaluate: Callable[..., Any]
    # The partial derivatives, given the node itself and then its arguments.
    partials: Callable[..., tuple[Expr, ...]]
    arity: int = 1
    # False for those that only users' own Pyomo expressions and our derivatives need.
    in_language: bool = False
    # For a function with a kink: the same function written with `pos` alone.
    as_pos: Callable[..., Expr] | None = None


def _logistic(x: Any) -> Any:
    return np.exp(-np.logaddexp(0.0, -x))


_pos, _step = partial(apply, "pos"), partial(apply, "step")


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


def _ramp3(x: Any) -> Any:
    return np.maximum(x, 0.0) * x * x


FUNCTIONS: dict[str, Function] = {
    "exp": Function(np.exp, lambda f, x: (f,), in_language=True),
    "log": Function(np.log, lambda f, x: (1 / x,), in_language=True),
    "sqrt": Function(np.sqrt, lambda f, x: (0.5 / f,), in_language=True),
    "sin": Function(np.sin, lambda f, x: (apply("cos", x),), in_language=True),
    "cos": Function(np.cos, lambda f, x: (-apply("sin", x),), in_language=True),
    "tanh": Function(np.tanh, lambda f, x: (1 - f**2,), in_language=True),
    "atan": Function(np.arctan, lambda f, x: (1 / (1 + x**2),), in_language=True),
    "erf": Function(
        _erf, lambda f, x: (2 / np.sqrt(np.pi) * apply("exp", -(x**2)),), in_language=True
    ),
    "logistic": Function(_logistic, lambda f, x: (f * (1 - f),), in_language=True),
    "pos": Function(
        lambda x: np.maximum(x, 0.0), lambda f, x: (_step(x),), in_language=True, as_pos=_pos
    ),
    "abs": Function(
        np.abs, lambda f, x: (2 * _step(x) - 1,), in_language=True, as_pos=lambda x: 2 * _pos(x) - x
    ),
    "max": Function(
        np.maximum,
        lambda f, a, b: (_step(a - b), 1 - _step(a - b)),
        arity=2,
        in_language=True,
        as_pos=lambda a, b: b + _pos(a - b),
    ),
    "min": Function(
        np.minimum,
        lambda f, a, b: (1 - _step(a - b), _step(a - b)),
        arity=2,
        in_language=True,
        as_pos=lambda a, b: a - _pos(a - b),
    ),
    "step": Function(lambda x: np.heaviside(x, 0.0), lambda f, x: (ZERO,)),
    # The powers of pos(x) in a spline. That is smooth at its knots, so they count as no kinks.
    "ramp3": Function(_ramp3, lambda f, x: (3 * apply("ramp2", x),)),
    "ramp2": Function(lambda x: np.maximum(x, 0.0) * x, lambda f, x: (2 * apply("ramp", x),)),
    "ramp": Function(lambda x: np.maximum(x, 0.0), lambda f, x: (_step(x),)),
    "log10": Function(np.log10, lambda f, x: (1 / (np.log(10) * x),)),
    "tan": Function(np.tan, lambda f, x: (1 + f**2,)),
    "sinh": Function(np.sinh, lambda f, x: (apply("cosh", x),)),
    "cosh": Function(np.cosh, lambda f, x: (apply("sinh", x),)),
    "asin": Function(np.arcsin, lambda f, x: ((1 - x**2) ** -0.5,)),
    "acos": Function(np.arccos, lambda f, x: (-((1 - x**2) ** -0.5),)),
    "asinh": Function(np.arcsinh, lambda f, x: ((x**2 + 1) ** -0.5,)),
    "acosh": Function(np.arccosh, lambda f, x: ((x**2 - 1) ** -0.5,)),
    "atanh": Function(np.arctanh, lambda f, x: (1 / (1 - x**2),)),
    # The logarithm in d(x^p)/dp = x^p log x, whose limit at x = 0 is 0 and not NaN.
    "log_of_base": Function(lambda x: np.log(np.where(x == 0, 1.0, x)), lambda f, x: (1 / x,)),
}

# Statistics over the cases, with their number of arguments. The divisor is n.
STATISTICS = {"mean": 1, "var": 1, "cov": 2}


def call(name: str, *args: Expr) -> Expr:
    """A function applied to `args`; of numbers alone it is a number, perhaps inf or NaN."""
    if all(arg.op == "num" for arg in args):
        with np.errstate(all="ignore"):
            return num(FUNCTIONS[name].evaluate(*(arg.value for arg in args)))
    return apply(name, *args)


def has_kink(node: Expr) -> bool:
    return node.op in FUNCTIONS and FUNCTIONS[node.op].as_pos is not None


def has_statistic(*roots: Expr) -> bool:
    return any(node.op in STATISTICS for node in nodes(*roots))


def kink_arguments(*roots: Expr) -> list[Expr]:
    """For each kink, the expression that is 0 there."""
    kinks = (node.args for node in nodes(*roots) if has_kink(node))
    return list(dict.fromkeys(args[0] if len(args) == 1 else args[0] - args[1] for args in kinks))


def positive_arguments(*roots: Expr) -> list[Expr]:
    """What stands in a logarithm, a root, or a power whose exponent may not be whole."""

    def needs_it(node: Expr) -> bool:
        if node.op == "pow":
            return not (node.args[1].op == "num" and node.args[1].value.is_integer())
        return node.op in ("log", "sqrt")

    return list(dict.fromkeys(node.args[0] for node in nodes(*roots) if needs_it(node)))


def with_statistics(root: Expr, by_case: Callable[[Expr], Any], weights: Any = None) -> Expr:
    """`root` with each statistic replaced by its value over the cases that have its arguments."""

    def statistic(node: Expr) -> Expr:
        if node.op not in STATISTICS:
            return node
        args = np.array(np.broadcast_arrays(*(np.atleast_1d(by_case(arg)) for arg in node.args)))
        there = np.isfinite(args).all(axis=0)
        args, own = args[:, there], None if weights is None or not there.any() else weights[there]
        means = args.mean(axis=1) if own is None else args @ own / own.sum()
        products = (args[0] - means[0]) * (args[-1] - means[-1])
        if node.op == "mean":
            return num(means[0])
        return num(products.mean() if own is None else products @ own / own.sum())

    return rewrite(root, statistic)
