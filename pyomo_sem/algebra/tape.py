"""Evaluates expressions over NumPy arrays, as a list of array operations. No code is generated."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_sem.algebra.expr import TWO, Expr, nodes
from pyomo_sem.algebra.functions import FUNCTIONS

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

BINARY = {"mul": operator.mul, "div": operator.truediv, "pow": operator.pow}


class Tape:
    """Several expressions compiled together, so that what they share is computed once.

    Call it with one value for each of `inputs`: arrays that broadcast, or NumPy scalars (a Python
    float would raise where NumPy gives inf or NaN). An output that depends on no array is a
    scalar, and outputs may alias inputs or each other: never write into one.
    """

    def __init__(self, outputs: Sequence[Expr]) -> None:
        order = nodes(*outputs)
        self.inputs = [node for node in order if node.op == "sym"]
        cell = {node: index for index, node in enumerate(self.inputs)}
        cells: list[Any] = [None] * len(cell)
        steps: list[tuple[Callable[..., Any], int, int, int]] = []

        def emit(function: Callable[..., Any], first: int, second: int = -1) -> int:
            cells.append(None)
            steps.append((function, first, second, len(cells) - 1))
            return len(cells) - 1

        for node in order:
            if node.op == "num":
                cell[node] = len(cells)
                cells.append(np.float64(node.value))
            elif node.op == "add":
                total = cell[node.args[0]]
                for term in node.args[1:]:
                    is_negated = term.op == "neg"
                    operand = cell[term.args[0] if is_negated else term]
                    total = emit(operator.sub if is_negated else operator.add, total, operand)
                cell[node] = total
            elif node.op == "neg":
                cell[node] = emit(operator.neg, cell[node.args[0]])
            elif node.op == "pow" and node.args[1] is TWO:
                cell[node] = emit(operator.mul, cell[node.args[0]], cell[node.args[0]])
            elif node.args:
                function = BINARY.get(node.op) or FUNCTIONS[node.op].evaluate
                cell[node] = emit(function, *(cell[arg] for arg in node.args))

        self._outputs = [cell[output] for output in outputs]
        self._constants = cells[len(self.inputs) :]
        # Drop steps that nothing reads, and free each value after its last use, to stay in cache.
        live = set(self._outputs)
        self._steps = []
        for function, first, second, target in reversed(steps):
            if target in live:
                last_use = tuple({first, second} - live - {-1})
                live.update(last_use)
                self._steps.append((function, first, second, target, last_use))
        self._steps.reverse()

    def __call__(self, values: Sequence[Any]) -> list[Any]:
        cells = [*values, *self._constants]
        with np.errstate(all="ignore"):
            for function, first, second, target, last_use in self._steps:
                if second < 0:
                    cells[target] = function(cells[first])
                else:
                    cells[target] = function(cells[first], cells[second])
                for index in last_use:
                    cells[index] = None
        return [cells[index] for index in self._outputs]


@lru_cache(maxsize=4096)
def compiled(*outputs: Expr) -> Tape:
    return Tape(outputs)


def evaluate_all(outputs: Sequence[Expr], values: Mapping[Expr, Any]) -> list[Any]:
    tape = compiled(*outputs)
    return tape([np.asarray(values[symbol], dtype=float)[()] for symbol in tape.inputs])


def evaluate(root: Expr, values: Mapping[Expr, Any]) -> Any:
    """The value of `root`, given a number or an array for each of its symbols."""
    return evaluate_all([root], values)[0]
