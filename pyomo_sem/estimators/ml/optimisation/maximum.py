"""What holds at the end of an ascent: active constraints, identification, and the covariance."""

from functools import cached_property

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.estimators.ml.likelihood.information import (
    kink_parameters,
    observed_information,
    units_of,
)
from pyomo_sem.estimators.ml.likelihood.marginal import Evaluation, Likelihood
from pyomo_sem.estimators.ml.optimisation.steps import AT_BOUND

# Eigenvalues, in units in which each parameter's own information is 1.
_NO_SLOPE, _NO_SLOPE_BY_QUADRATURE, _NO_CURVATURE = 1e-11, 1e-8, 1e-4
# A smaller singular value, of constraints with gradients of unit length, means that one repeats.
_DEPENDENT = 1e-8


def _null_space(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.eye(rows.shape[1])
    from scipy.linalg import null_space

    return null_space(rows[lengths > 0] / lengths[lengths > 0, None], _DEPENDENT)


class Maximum:
    """Directions are measured in `unit`, and lie within the active constraints and bounds."""

    def __init__(self, likelihood: Likelihood, value: Evaluation, lower: Array) -> None:
        self.likelihood, self.value, self.unit = likelihood, value, units_of(value)
        statement = likelihood.statement
        self._bodies = quantities(tuple(row.body for row in statement.rows), statement.free)
        bodies, self._jacobian = self._bodies(value.x, likelihood.dataset)
        self._jacobian = np.nan_to_num(self._jacobian)
        least, most = np.array([(r.lower, r.upper) for r in statement.rows]).reshape(-1, 2).T
        reach = AT_BOUND * np.linalg.norm(self._jacobian * self.unit, axis=1)
        self.violations: Array = np.maximum(least - bodies, bodies - most).clip(0)
        self.is_equality: Mask = least == most
        self.active: Mask = self.is_equality | (np.minimum(bodies - least, most - bodies) <= reach)
        self.held: Mask = value.x - lower <= AT_BOUND * self.unit
        self._normals = np.vstack([self._jacobian[self.active], np.eye(len(lower))[self.held]])
        self._normals *= self.unit
        self.directions = _null_space(self._normals)

    @property
    def parameter_count(self) -> int:
        """An equality takes one away. An inequality does not, even if it is active."""
        return _null_space(self._jacobian[self.is_equality] * self.unit).shape[1]

    @cached_property
    def multipliers(self) -> Array:
        """What the log-likelihood gains when a row's bound rises by one."""
        lengths = np.linalg.norm(self._normals, axis=1).clip(1e-300)
        normals, scaled_gradient = self._normals.T / lengths, self.value.gradient * self.unit
        found = np.zeros(len(self.active))
        found[self.active] = (np.linalg.lstsq(normals, scaled_gradient)[0] / lengths)[
            : self.active.sum()
        ]
        return found

    def _reduced(self, matrix: Array) -> Array:
        basis = self.directions * self.unit[:, None]
        return basis.T @ matrix @ basis

    @cached_property
    def information(self) -> Array:
        """The observed information, with the curvature of the active constraints."""
        x, dataset = self.value.x, self.likelihood.dataset
        information = observed_information(self.likelihood, self.value, self.held)
        for k, step in enumerate(np.diag(1e-4 * self.unit) if self.active.any() else ()):
            change = self._bodies(x + step, dataset)[1] - self._jacobian
            information[k] += self.multipliers @ np.nan_to_num(change) / step[k]
        return self._reduced((information + information.T) / 2)

    @cached_property
    def _outer_axes(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self._reduced(self.value.outer))

    @cached_property
    def flat_directions(self) -> Array:
        """Those along which no case's likelihood changes, nor the sum's gradient.

        The first test is sharp but may raise a false alarm, as with fewer cases than parameters.
        """
        values, vectors = self._outer_axes
        least = _NO_SLOPE_BY_QUADRATURE if self.likelihood.needs_quadrature else _NO_SLOPE
        # Precise indicators say far more of the intercepts' differences than of their sum.
        least = min(least, max(1e-3 * self.likelihood.least_error_share(self.value.x), 1e-13))
        suspects = vectors[:, values < least]
        if suspects.size and np.isfinite(self.information).all():
            values, vectors = np.linalg.eigh(suspects.T @ self.information @ suspects)
            suspects = suspects @ vectors[:, np.abs(values) < _NO_CURVATURE]
        return self.directions @ suspects

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        return np.linalg.eigh(np.nan_to_num(self.information))

    def ascent_direction(self) -> Array | None:
        """A step along which the log-likelihood curves upwards, if this is a saddle point."""
        values, vectors = self._axes
        if not len(values) or values[0] > -(_NO_CURVATURE if self.flat_directions.size else 0):
            return None
        return self.directions @ vectors[:, 0] * self.unit

    def newton_decrement(self, measured: bool) -> float:
        """The squared length of Newton's step, in standard errors.

        Unless `measured`, the cases' gradients stand in for the observed information.
        """
        if self.flat_directions.size or kink_parameters(self.likelihood).any():
            return 0.0
        values, vectors = self._axes if measured else self._outer_axes
        scaled_gradient = vectors.T @ self.directions.T @ (self.value.gradient * self.unit)
        return float((scaled_gradient**2 / np.abs(values).clip(1e-12 if measured else 1e-4)).sum())

    @property
    def covariance_root(self) -> Array:
        """Times its own transpose, the covariance of the free parameters."""
        values, vectors = self._axes
        return (self.directions @ (vectors / np.sqrt(values))) * self.unit[:, None]
