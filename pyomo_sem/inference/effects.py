"""An equation at chosen values of its variables: its height, its slope, and their errors."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    depends_on,
    nodes,
    rewrite,
    substitute,
    symbols,
)
from pyomo_sem.algebra.functions import kink_arguments
from pyomo_sem.algebra.tape import Array, Mask, evaluate, evaluate_all
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import PARAM, Equation, Spec, variables_in
from pyomo_sem.language.terms import by_parameter

# A value for each variable that is not at its mean. The arrays broadcast.
Points = Mapping[Expr, Any]
# A sum that is this share of its terms' sizes is 0 but for rounding.
_CANCELLED, _BASIS_ROUNDING = 1e-12, 1e-8


def covariance_of(spec: Spec, covariance: pd.DataFrame, parameters: Sequence[Expr]) -> Array:
    """A slope that a spline's shape holds at 0 counts as known, as under any active constraint."""
    names = [parameter.name for parameter in parameters]
    block = covariance.loc[names, names].to_numpy(copy=True)
    if covariance.notna().to_numpy().any():
        shaped = {c for s in spec.splines if s.shapes for own in s.coefficients for c in own}
        held = np.isnan(np.diag(block)) & [parameter in shaped for parameter in parameters]
        block[held] = block[:, held] = 0.0
    return block


def _means(results: Results, group: int, variables: list[Expr]) -> Iterator[tuple[Expr, float]]:
    """A latent whose mean the model states has that mean, which its scores need not have."""
    sample, cases = results.sample, results.dataset.cases_in(group)
    stated = dict(
        constraint.stated_mean
        for constraint in results.spec.groups[group].constraints
        if constraint.kind in ("center", "mean") and constraint.penalty is None
    )
    for variable in variables:
        values = sample.values(group, stated.get(variable, variable))
        present = np.isfinite(values)
        weights = results.dataset.weights_of(cases)[present]
        yield (
            variable,
            float(values[present] @ weights / weights.sum()) if weights.any() else np.nan,
        )


def _from_the_other_side(slope: Expr) -> Expr:
    """The same slope, except that a point on a corner counts to the corner's other side."""
    return rewrite(slope, lambda n: 1 - apply("step", -n.args[0]) if n.op == "step" else n)


class FittedEquation:
    """One group's equation at the estimates. A variable without a value is at its mean.

    But a dummy is 0 if another of its text predictor has a value: a case has only one level.
    """

    def __init__(
        self, results: Results, covariance: pd.DataFrame, group: int, position: int
    ) -> None:
        self.equation: Equation = results.spec.groups[group].equations[position]
        self._spec, self._covariance, right = results.spec, covariance, self.equation.right
        self.held: dict[Expr, float] = {
            **{p: results.params[p.name] for p in symbols(right, kind=PARAM)},
            **dict(_means(results, group, variables_in(right))),
        }

    def _at(self, points: Points) -> Points:
        zeros = {dummy: 0.0 for given in points for dummy in self._spec.dummies_with(given)}
        return {**self.held, **zeros, **points}

    def slope_in(self, x: Expr) -> Expr:
        """For a dummy, the difference between its level and the reference."""
        right, dummies = self.equation.right, self._spec.dummies_with(x)
        if not depends_on(slope := derivative(right, x), dummies):
            return slope
        reference = dict.fromkeys(dummies, ZERO)
        return substitute(right, reference | {x: ONE}) - substitute(right, reference)

    def values(self, expr: Expr, points: Points) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, points.values()))
        return np.broadcast_to(evaluate(expr, self._at(points)), shape)

    @np.errstate(all="ignore")
    def errors(self, expr: Expr, points: Points) -> Array:
        """Delta-method standard errors. NaN where a parameter that matters there has none."""
        shape, partials = self.values(expr, points).shape, by_parameter(expr)
        if not partials:
            return np.zeros(shape)
        found = evaluate_all([*partials.values()], self._at(points))
        jacobian = np.array([np.broadcast_to(partial, shape) for partial in found])
        for own in (own for spline in self._spec.splines for own in spline.coefficients):
            # Outside its knots a basis function has the slope 0, but for rounding.
            rows = [k for k, parameter in enumerate(partials) if parameter in own]
            sizes = np.abs(jacobian[rows])
            jacobian[rows] *= sizes > _BASIS_ROUNDING * sizes.sum(axis=0)
        covariance = covariance_of(self._spec, self._covariance, [*partials])
        known = np.isfinite(np.diag(covariance))
        used, block = jacobian[known], covariance[np.ix_(known, known)]
        variance = np.einsum("i...,ij,j...->...", used, block, used)
        # Where a constraint fixes the value, rounding must not pass for a tiny error.
        size = np.einsum("i...,i->...", np.abs(used), np.sqrt(np.diag(block))) ** 2
        variance = np.where(variance < _CANCELLED * size, 0.0, variance)
        return np.where((jacobian[~known] != 0).any(axis=0), np.nan, np.sqrt(variance))

    def slopes(self, x: Expr, points: Points) -> tuple[Array, Array]:
        """With their errors. NaN on a corner, and where the equation itself has no value."""
        slope = self.slope_in(x)
        found, other = (self.values(s, points) for s in (slope, _from_the_other_side(slope)))
        exists = np.isfinite(self.values(self.equation.right, points)) & np.isfinite(found)
        exists &= np.isclose(found, other, rtol=_CANCELLED, atol=0)
        return np.where(exists, found, np.nan), np.where(exists, self.errors(slope, points), np.nan)

    def near_a_corner(self, x: Expr, points: Points, reach: float) -> Mask:
        """Within `reach` standard errors of an estimated corner at which the slope changes form."""
        slope = self.slope_in(x)
        jumps = [node.args[0] for node in nodes(slope) if node.op == "step"]
        near = np.zeros(self.values(slope, points).shape, dtype=bool)
        for side in (*jumps, *kink_arguments(slope)):
            near |= np.abs(self.values(side, points)) < reach * self.errors(side, points)
        return near
