"""Jacobians by a complex step, which are exact to rounding."""

from collections.abc import Sequence

import numpy as np

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Tape

_IMAGINARY_STEP = 1e-30


class Analytic:
    """Values and Jacobians of analytic expressions, by the symbols with these `names`.

    It suits many long expressions that share most of their parts, whose symbolic derivatives
    would be longer by a factor of their number.
    """

    def __init__(self, exprs: Sequence[Expr], names: Sequence[str]) -> None:
        self._tape, self._shape = Tape(exprs), (len(exprs), len(names))
        self._inputs = [names.index(symbol.name) for symbol in self._tape.inputs]
        self._varying = [k for k, expr in enumerate(exprs) if expr.op != "num"]
        self._numbers = np.array([expr.value for expr in exprs])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        steps = 1j * _IMAGINARY_STEP * np.eye(len(self._inputs))
        outputs = self._tape([*(x[self._inputs, None] + steps)])
        table = np.array([outputs[k] for k in self._varying])
        # The root of a negative number is no number here either.
        table[np.abs(table.imag).max(axis=1) > np.sqrt(_IMAGINARY_STEP)] = np.nan
        values, jacobian = self._numbers.copy(), np.zeros(self._shape)
        values[self._varying] = table[:, 0].real
        jacobian[np.ix_(self._varying, self._inputs)] = table.imag / _IMAGINARY_STEP
        return values, jacobian
