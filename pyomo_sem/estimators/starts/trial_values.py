"""Values worth trying for a parameter inside a nonlinear term, from the data that it meets.

A breakpoint is added to a variable, so it lies among that variable's values. A rate multiplies
one, so it is about 1 over its spread. A width divides one, so it is about its spread.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from pyomo_sem.algebra.derivatives import derivative, is_affine
from pyomo_sem.algebra.expr import Expr, add, depends_on, nodes, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.starts.stacking import Stack
from pyomo_sem.numerics.program import DATA, LOCAL

COUNT = 160
_PLAIN = np.array([1, 1, 1, 2, 2, 0.5, 0.5, 0.1, 5, -1, -0.5, -2, -0.1])
_PLAIN_SHARE = 0.15
# People write their formulas so that most parameters are positive.
_POSITIVE_SHARE = 0.7
_MAGNITUDES = np.logspace(-12, 12, 721)
# For a parameter whose neighbours mislead.
ALL_MAGNITUDES = np.outer([1, -1], np.logspace(-9, 9, 19)).ravel()


@lru_cache(maxsize=4096)
def _meeting(
    expr: Expr, parameter: Expr, varying: tuple[Expr, ...]
) -> tuple[str, Expr, Expr] | None:
    """Where a function of the parameter first meets what varies: how, that function, and what."""
    for node in nodes(expr):
        if depends_on(node, [parameter]) and depends_on(node, varying):
            own = next(arg for arg in node.args if depends_on(arg, [parameter]))
            place = f" {node.args.index(own)}" if node.op in ("div", "pow") else ""
            return node.op + place, own, add(*(a for a in node.args if depends_on(a, varying)))
    return None


def _targets(how: str, other: Array, rng: np.random.Generator) -> Array:
    """Values of the parameter's function, given those of the `other` operand."""
    drawn, size = rng.choice(other, COUNT), np.sqrt(np.mean(other**2))
    signs = rng.choice([-1.0, 1.0], COUNT)
    spread = rng.choice([other.std(), other.std(), size], COUNT)
    spread = np.where(rng.random(COUNT) < 0.25, np.abs(drawn), spread)

    def decades(low: float, high: float) -> Array:
        return 10 ** rng.uniform(low, high, COUNT)

    if how == "add":
        outside = signs * spread * decades(-1, 1)
        return np.choose(rng.choice(3, COUNT, p=[0.6, 0.1, 0.3]), [-drawn, drawn, outside])
    by_operation = {
        "mul": lambda: signs * decades(-1.2, 1.2) / spread,
        "div 0": lambda: signs * np.abs(drawn) * decades(-0.7, 1),
        "div 1": lambda: signs * spread * decades(-1.6, 0.5),
        "pow 0": lambda: np.exp(signs * decades(-1, 0.7) / spread),
        "pow 1": lambda: signs * decades(-0.7, 0.7),
    }
    return by_operation.get(how, lambda: drawn)()


def _inverted(
    stack: Stack, own: Expr, parameter: Expr, targets: Array, others: dict[Expr, Any]
) -> Array:
    """The values of the parameter at which its function `own` comes nearest to the targets."""
    if is_affine(own, [parameter]):
        at_zero, at_one = stack.evaluate([own], others | {parameter: np.arange(2.0)})[0]
        return (targets - at_zero) / (at_one - at_zero)
    grid = np.concatenate([_MAGNITUDES, -_MAGNITUDES])
    values, first = np.unique(
        stack.evaluate([own], others | {parameter: grid})[0], return_index=True
    )
    values, grid = values[np.isfinite(values)], grid[first[np.isfinite(values)]]
    if len(values) < 2:
        return np.full(COUNT, np.nan)
    is_reached = (values[0] <= targets) & (targets <= values[-1])
    return grid[
        np.searchsorted(values, np.where(is_reached, targets, -targets)).clip(max=len(grid) - 1)
    ]


def _suggested(
    stacks: Sequence[Stack], parameter: Expr, others: dict[Expr, Any], rng: np.random.Generator
) -> Array:
    plain, found = rng.choice(_PLAIN, COUNT), []
    for stack in stacks:
        varying = tuple(symbol for symbol, values in stack.values.items() if values.ndim)
        if meeting := _meeting(stack.expr, parameter, varying):
            how, own, other = meeting
            operand = np.ravel(stack.evaluate([other], others)[0])
            if len(operand := operand[np.isfinite(operand)]):
                values = _inverted(stack, own, parameter, _targets(how, operand, rng), others)
                if how not in ("add", "min", "max") and is_affine(own, [parameter]):
                    values = np.copysign(values, _POSITIVE_SHARE - rng.random(COUNT))
                found.append(values)
    if not found:
        return plain * 10 ** rng.uniform(-1, 1, COUNT)
    values = rng.choice(np.concatenate(found), COUNT, replace=False)
    return np.where(np.isfinite(values) & (rng.random(COUNT) > _PLAIN_SHARE), values, plain)


def is_periodic_in(expr: Expr, parameter: Expr) -> bool:
    """Whether the parameter multiplies or divides a variable inside a sine or cosine."""
    waves = (node.args[0] for node in nodes(expr) if node.op in ("sin", "cos"))
    rates = (derivative(angle, parameter) for angle in waves)
    return any(symbols(rate, kind=kind) for rate in rates for kind in (DATA, LOCAL))


def frequencies(values: Array) -> Array:
    """Far denser and wider than the trial `values`, since a wave's optima are narrow and many."""
    dense = np.quantile(np.abs(values), np.linspace(0, 1, 4 * COUNT))
    return np.outer([1, 5, 1 / 5], dense).ravel()


def within(values: Array, lower: float, upper: float, rng: np.random.Generator) -> Array:
    """Those outside the bounds are reflected at 0, or else spread over the range."""
    values = np.where((lower <= values) & (values <= upper), values, -values)
    if np.isfinite(upper - lower):
        inside = rng.uniform(lower, upper, len(values))
    else:
        inside = lower + np.abs(values) if np.isfinite(lower) else upper - np.abs(values)
    return np.where((lower <= values) & (values <= upper), values, inside)


def trial_values(
    stacks: Sequence[Stack],
    unknowns: Sequence[Expr],
    searched: Sequence[Expr],
    rng: np.random.Generator,
) -> list[Array]:
    """`COUNT` values for each searched unknown. A second pass gives its neighbours usual sizes."""
    others: dict[Expr, Any] = dict.fromkeys(unknowns, np.float64(1))
    for _ in range(1 + (len(searched) > 1)):
        found = []
        for parameter in searched:
            found.append(_suggested(stacks, parameter, others, rng))
            others[parameter] = np.median(np.abs(found[-1]))
    return found
