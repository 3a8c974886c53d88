"""What holds at the end of an ascent: active constraints, identification, and the covariance."""

from functools import cached_property

import numpy as np

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import symbols
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.estimators.distribution.cautions import ROUNDING
from pyomo_sem.estimators.distribution.quantities import has_integral, quantities
from pyomo_sem.estimators.ml.likelihood.evaluation import Evaluation
from pyomo_sem.estimators.ml.likelihood.information import (
    PAST_A_CORNER,
    kink_parameters,
    observed_information,
    units_of,
)
from pyomo_sem.estimators.ml.likelihood.marginal import Likelihood
from pyomo_sem.estimators.ml.optimisation.steps import AT_BOUND
from pyomo_sem.numerics.optimality import (
    CANCELLED,
    PLAIN_CURVATURE,
    Optimality,
    gaps,
    relative_violations,
)
from pyomo_sem.numerics.plateau import off_the_plateau, uninformed
from pyomo_sem.numerics.rank import separating

# Eigenvalues, in units in which each parameter's own information is 1.
_NO_SLOPE, _NO_SLOPE_BY_QUADRATURE = 1e-11, 1e-8
# A slope whose square is less than so many times that of its integration error is none.
_ABOVE_NOISE = 9
# A larger eigenvalue is a slope however poor the integration is, which then gets its own warning.
_MOST_NOISE = 1e-3
# Of the gradient, in standard errors: an ascent that has converged leaves no more.
_MOST_LEFT = 5e-3
# Of its integration error. That may pass through zero at one point, though its slope does not.
_LEAST_NOISE = 5e-4
# A smaller singular value, of constraints with gradients of unit length, means that one repeats.
_DEPENDENT = 1e-8


def _null_space(rows: Array) -> Array:
    if not rows.any():
        return np.eye(rows.shape[1])
    from scipy.linalg import null_space

    return null_space(rows, _DEPENDENT)


class Maximum:
    """Directions are measured in `unit`, and lie within the active constraints and bounds."""

    def __init__(self, likelihood: Likelihood, value: Evaluation, lower: Array) -> None:
        self.likelihood, self.value, self.unit = likelihood, value, units_of(value)
        rows, self.lower = likelihood.statement.rows, lower
        self._bodies = quantities(tuple(row.body for row in rows), likelihood.statement.free)
        bodies, self._jacobian = self._bodies(value.x, likelihood.dataset)
        self._jacobian = np.nan_to_num(self._jacobian)
        self._least, self._most = np.array([(r.lower, r.upper) for r in rows]).reshape(-1, 2).T
        self._is_linear = np.array(
            [not has_integral(r.body) and is_affine(r.body, symbols(r.body)) for r in rows],
            dtype=bool,
        )
        self._gaps = gaps(bodies, self._least, self._most)
        self.violations: Array = np.abs(self._gaps)
        self._sizes = np.abs(bodies) + np.abs(self._jacobian) @ np.abs(value.x)
        reach = AT_BOUND * np.linalg.norm(self._jacobian * self.unit, axis=1)
        self.is_equality: Mask = self._least == self._most
        room = np.minimum(bodies - self._least, self._most - bodies)
        self.active: Mask = self.is_equality | (room <= reach)
        self.held: Mask = value.x - lower <= AT_BOUND * self.unit
        self.idle = likelihood.idle_directions(value, self.unit)
        self._combinations, normals = self._normals_of(self.active)
        self._normals = np.vstack([normals, np.eye(len(lower))[self.held], self.idle])
        self.directions = _null_space(self._normals)
        # The parameters that were growing without end, if that is why the ascent stopped.
        self.diverging: Mask = np.zeros(len(lower), dtype=bool)

    def _normals_of(self, rows: Mask) -> tuple[Array, Array]:
        """Combinations of these rows whose gradients have unit length and lie well apart, and
        those gradients."""
        gradients = self._jacobian[rows] * self.unit
        lengths = np.linalg.norm(gradients, axis=1)
        lengths[lengths == 0] = 1.0
        combinations = separating(gradients / lengths[:, None], self._is_linear[rows]) / lengths
        return combinations, combinations @ gradients

    @property
    def parameter_count(self) -> int:
        """An equality takes one away. An inequality does not, even if it is active."""
        return _null_space(self._normals_of(self.is_equality)[1]).shape[1]

    @cached_property
    def multipliers(self) -> Array:
        """What the log-likelihood gains when a row's bound rises by one."""
        combined = np.linalg.lstsq(self._normals.T, self.value.gradient * self.unit)[0]
        found = np.zeros(len(self.active))
        found[self.active] = combined[: self.active.sum()] @ self._combinations
        return found

    @property
    def relative_violations(self) -> Array:
        return relative_violations(self._gaps, self._sizes)

    @cached_property
    def _onto_constraints(self) -> Array:
        """The shortest step, in `unit`, that meets the linearised active constraints."""
        combined = np.nan_to_num(self._combinations @ self._gaps[self.active])
        off_by = np.append(combined, np.zeros(len(self._normals) - len(combined)))
        return np.asarray(-np.linalg.lstsq(self._normals, off_by, _DEPENDENT)[0])

    def projected(self) -> Array:
        return np.maximum(self.value.x + self._onto_constraints * self.unit, self.lower)

    @cached_property
    def corners(self) -> Mask:
        return kink_parameters(self.likelihood) & ~self.held

    @cached_property
    def beyond_plateau(self) -> tuple[Array, Mask]:
        """A better point, and the parameters that are on a plateau here, if there are any."""
        dataset = self.likelihood.dataset

        def chi_square(x: Array) -> float:
            off_by = gaps(self._bodies(x, dataset)[0], self._least, self._most)
            if (x < self.lower).any() or (relative_violations(off_by, self._sizes) > 1).any():
                return np.inf
            return -2 * self.likelihood(x, with_outer=False).loglik

        suspects = uninformed(self.value.own_information, self.value.x)
        return off_the_plateau(chi_square, self.value.x, suspects)

    def _reduced(self, matrix: Array) -> Array:
        basis = self.directions * self.unit[:, None]
        return basis.T @ matrix @ basis

    @cached_property
    def _constraint_curvature(self) -> Array:
        x, dataset = self.value.x, self.likelihood.dataset
        curvature = np.zeros((len(x), len(x)))
        is_curved = (self.active & ~self._is_linear).any()
        for k, step in enumerate(np.diag(1e-4 * self.unit) if is_curved else ()):
            change = self._bodies(x + step, dataset)[1] - self._jacobian
            curvature[k] = self.multipliers @ np.nan_to_num(change) / step[k]
        return self._reduced((curvature + curvature.T) / 2)

    @cached_property
    def information(self) -> Array:
        """The observed information, with the curvature of the active constraints."""
        information = observed_information(self.likelihood, self.value, self.held, True)
        return self._reduced((information + information.T) / 2) + self._constraint_curvature

    @cached_property
    def _outer_axes(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self._reduced(self.value.outer))

    @cached_property
    def _refinement(self) -> tuple[Array, Array] | None:
        likelihood = self.likelihood
        return likelihood.refinement(self.value.x) if likelihood.checks_its_error else None

    @cached_property
    def integration_error(self) -> float:
        """The most that finer nodes would move an estimate, in its standard errors.

        It is 0 for the rules that are exact for all purposes, and so are not checked.
        """
        if self._refinement is None:
            return 0.0
        values, vectors = self._outer_axes
        kept = np.arange(len(values)) >= np.sum(values < _NO_SLOPE_BY_QUADRATURE)
        root = self.directions @ (vectors[:, kept] / np.sqrt(values[kept]))
        steps, sds = (
            root @ (root.T @ (self._refinement[0] * self.unit)),
            np.linalg.norm(root, axis=1),
        )
        return float(np.max(np.abs(steps) / sds.clip(ROUNDING), initial=0.0))

    @cached_property
    def _without_slope(self) -> Array:
        values, vectors = self._outer_axes
        least = _NO_SLOPE_BY_QUADRATURE if self.likelihood.needs_quadrature else _NO_SLOPE
        # Precise indicators say far more of the intercepts' differences than of their sum.
        least = min(least, max(1e-3 * self.likelihood.least_error_share(self.value.x), 1e-13))
        if self._refinement is not None:
            noise = np.einsum("ik,ij,jk->k", vectors, self._reduced(self._refinement[1]), vectors)
            return vectors[:, values < (_ABOVE_NOISE * noise).clip(least, _MOST_NOISE)]
        return vectors[:, values < least]

    @property
    def without_slope(self) -> Array:
        """The directions along which no case's likelihood changes, at a maximum or not."""
        return self.directions @ self._without_slope

    @cached_property
    def _plain_curvature(self) -> float:
        """More than a direction without slope can get from the integration's error, or from what
        is left of the gradient: a ridge that bends turns that into curvature."""
        if not (suspects := self._without_slope).size:
            return PLAIN_CURVATURE
        left = float(np.linalg.norm((self.value.gradient * self.unit) @ self.directions))
        error = min(left, _MOST_LEFT)
        if self._refinement is not None:
            noise = np.trace(suspects.T @ self._reduced(self._refinement[1]) @ suspects)
            error = max(error + abs(float(noise)) ** 0.5, _LEAST_NOISE)
        return max(PLAIN_CURVATURE, _ABOVE_NOISE * error)

    @cached_property
    def flat_directions(self) -> Array:
        """Those along which no case's likelihood changes, nor the sum's gradient.

        The first test is sharp but may raise a false alarm, as with fewer cases than parameters.
        Also those along which the constraints' curvature cancels the likelihood's.
        """
        suspects = self._without_slope
        if suspects.size and np.isfinite(self.information).all():
            values, vectors = np.linalg.eigh(suspects.T @ self.information @ suspects)
            suspects = suspects @ vectors[:, np.abs(values) < self._plain_curvature]
        if self._constraint_curvature.any() and np.isfinite(self.information).all():
            values, vectors = self._axes
            bending = np.einsum("ik,ij,jk->k", vectors, self._constraint_curvature, vectors)
            is_cancelled = (np.abs(values) < CANCELLED * -bending) & (-bending > PLAIN_CURVATURE)
            suspects = np.hstack([suspects, vectors[:, is_cancelled]])
        return self.directions @ suspects

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        return np.linalg.eigh(np.nan_to_num(self.information))

    def ascent_direction(self) -> Array | None:
        """A step along which the log-likelihood curves upwards, if this is a saddle point."""
        values, vectors = self._axes
        if not len(values) or values[0] > -(
            self._plain_curvature if self.flat_directions.size else 0
        ):
            return None
        return self.directions @ vectors[:, 0] * self.unit

    def optimality(self, measured: bool) -> Optimality:
        """Unless `measured`, the cases' gradients stand in for the observed information."""
        violation = float(self.relative_violations.max(initial=0))
        distance = float(np.abs(self._onto_constraints).max(initial=0))
        # Along a ridge Newton's step has no length to speak of.
        decrement = 0.0 if self.flat_directions.size else self._newton_decrement(measured)
        return Optimality(violation, distance, decrement)

    def _newton_decrement(self, measured: bool) -> float:
        """The squared length of Newton's step, in standard errors.

        A maximum on a corner has no gradient of zero, but a mixture of those around it is zero.
        """
        values, vectors = self._axes if measured else self._outer_axes
        roots = np.sqrt(np.abs(values).clip(1e-12 if measured else 1e-4))
        standardising = (self.directions @ vectors / roots).T * self.unit
        step = standardising @ self.value.gradient
        if self.corners.any() and step.size:
            from scipy.optimize import lsq_linear

            offsets = np.diag(PAST_A_CORNER * self.unit)[self.corners]
            around = [
                self.likelihood(self.value.x + s, with_outer=False) for s in (*offsets, *-offsets)
            ]
            changes = [(there.gradient - self.value.gradient) * there.is_finite for there in around]
            jumps = standardising @ np.nan_to_num(changes).T
            step = step + jumps @ lsq_linear(jumps, -step, (0, 1), "bvls").x
        return float(step @ step)

    @property
    def covariance_root(self) -> Array:
        """Times its own transpose, the covariance of the free parameters."""
        values, vectors = self._axes
        return (self.directions @ (vectors / np.sqrt(values))) * self.unit[:, None]
