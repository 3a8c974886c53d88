"""Keeps a mixture's components from collapsing, by a penalty that is 0 above the floors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.complex_step import Analytic
from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.distribution.mixture import LEAST_SD, LEAST_SHARE, Mixture

# For each case. A case's log-likelihood pulls on a log-variance by 1/2 at the very most, so no sd
# falls below 0.4 of its floor. A stiffer penalty would take more steps.
_STIFFNESS = 0.02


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
