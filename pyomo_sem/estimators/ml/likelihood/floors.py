"""Keeps a mixture's components from collapsing, by a penalty that is 0 above the floors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Tape
from pyomo_sem.estimators.distribution.mixture import LEAST_SD, LEAST_SHARE, Mixture

# For each case. A case's log-likelihood pulls on a log-variance by 1/2 at the very most, so no sd
# falls below 0.4 of its floor. A stiffer penalty would take more steps.
_STIFFNESS = 0.02
_IMAGINARY_STEP = 1e-30


class Analytic:
    """Values and Jacobians of analytic expressions, exact to rounding, by a complex step.

    A mixture's expressions are long and share most of their parts. Their symbolic derivatives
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


@dataclass(frozen=True, eq=False)
class ShapeAt:
    """One group's components at some values of the parameters."""

    shares: Array
    # By component and parameter.
    log_share_gradients: Array
    # The penalty is half the sum of their squares.
    residuals: Array
    jacobian: Array


class Shape:
    def __init__(self, mixture: Mixture, names: Sequence[str], size: float) -> None:
        """Of a group with `size` cases, as a function of the parameters with these `names`."""
        shares, _, covariances = mixture.standardised
        self._values = Analytic([*shares, *covariances.ravel()], names)
        self._count, self._shape = mixture.count, covariances.shape
        self._scale = np.sqrt(_STIFFNESS * size)

    def __call__(self, x: Array) -> ShapeAt:
        """Raises LinAlgError where the parameters are so large as to overflow."""
        (values, jacobian), count = self._values(x), self._count
        variances, axes = np.linalg.eigh(values[count:].reshape(self._shape))
        if not (variances > 0).all():
            raise np.linalg.LinAlgError("a component has no variance")
        by_cell = jacobian[count:].reshape(*self._shape, -1)
        slopes = np.einsum("kia,kja,kijp->kap", axes, axes, by_cell).reshape(-1, len(x))
        sizes = np.append(values[:count], variances)
        log_slopes = np.vstack([jacobian[:count], slopes]) / sizes[:, None]
        ratios = np.where(np.arange(len(sizes)) < count, LEAST_SHARE, LEAST_SD**2) / sizes
        below = ratios > 1
        return ShapeAt(
            values[:count],
            log_slopes[:count],
            self._scale * (ratios[below] - 1),
            -self._scale * ratios[below, None] * log_slopes[below],
        )
