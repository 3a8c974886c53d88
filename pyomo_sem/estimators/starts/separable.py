"""Nonlinear least squares from many points at once, by variable projection.

The unknowns that enter linearly always have their best values given the others, which the steps
of Levenberg and Marquardt move. Points are the rows of an array.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache

import numpy as np

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.estimators.starts.feasibility import FeasibleSet
from pyomo_sem.estimators.starts.stacking import Stack
from pyomo_sem.numerics.kernels import first_derivatives

# Entries evaluated at a time, to stay in cache.
_CHUNK = 12_000
# Added to a scaled normal matrix, so that collinear terms share their coefficient.
_RIDGE = 1e-13
# In a step, a constraint counts this much more than the data.
_CONSTRAINT_WEIGHT = 1e6
_FIRST_DAMPING, _MOST_DAMPING = 1e-2, 1e6


@lru_cache(maxsize=4096)
def linear_among(exprs: tuple[Expr, ...], unknowns: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """A largest set of unknowns in which all the expressions are affine."""
    linear: list[Expr] = []
    for unknown in unknowns:
        if all(is_affine(expr, [*linear, unknown]) for expr in exprs):
            linear.append(unknown)
    return tuple(linear)


def _scaled(matrices: Array, scales: Array) -> Array:
    return matrices / scales[:, None] / scales[:, :, None] + _RIDGE * np.eye(scales.shape[1])


def solve_each(matrices: Array, vectors: Array) -> Array:
    try:
        return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0].astype(float, copy=False)
    except np.linalg.LinAlgError:
        return np.einsum("kij,kj->ki", np.linalg.pinv(matrices), vectors)


class SeparableFit:
    def __init__(
        self,
        stacks: Sequence[Stack],
        unknowns: tuple[Expr, ...],
        linear: Collection[Expr],
        bounds: tuple[Array, Array],
        feasible: FeasibleSet | None = None,
    ) -> None:
        self.stacks, self._unknowns, self.feasible = stacks, unknowns, feasible
        self._linear = tuple(u for u in unknowns if u in linear)
        self.is_linear: Mask = np.array([u in linear for u in unknowns])
        self.bounds, self.rows = bounds, sum(len(stack.weights) for stack in stacks)
        self.has_distances = any(stack.is_distance for stack in stacks)

    def _tables(self, points: Array, by: tuple[Expr, ...]) -> Iterator[tuple[list[int], Array]]:
        """For each stack, the places in `by` that it uses, and its residuals and derivatives."""
        at = dict(zip(self._unknowns, points.T[:, :, None], strict=True))
        for stack in self.stacks:
            partials = first_derivatives(stack.expr, by)
            table = np.empty((len(points), 1 + len(partials), len(stack.weights)))
            for k, output in enumerate(stack.evaluate([stack.expr, *partials.values()], at)):
                np.multiply(output, stack.weights, out=table[:, k])
            yield [by.index(unknown) for unknown in partials], table

    @staticmethod
    def _normal_equations(
        tables: Sequence[tuple[list[int], Array]], size: int
    ) -> tuple[Array, Array]:
        """Zero for a point at which something is not a number."""
        whole = np.zeros((len(tables[0][1]), size + 1, size + 1))
        for places, table in tables:
            own = np.array([size, *places])
            whole[:, own[:, None], own] += table @ table.transpose(0, 2, 1)
        whole[~np.isfinite(whole).all(axis=(1, 2))] = 0.0
        return whole[:, :size, :size], whole[:, size, :size]

    def residuals(self, points: Array) -> Array:
        return np.hstack([table[:, 0] for _, table in self._tables(points, ())])

    def profiled(self, points: Array) -> tuple[Array, Array]:
        """With the linear unknowns at their best, and the sums of squares: inf where undefined."""
        points, sums = np.where(self.is_linear, 0.0, points), np.zeros(len(points))
        lower, upper = (bound[self.is_linear] for bound in self.bounds)
        step = max(_CHUNK // self.rows, 1)
        for chunk in (slice(k, k + step) for k in range(0, len(points), step)):
            tables = [*self._tables(points[chunk], self._linear)]
            matrices, gradients = self._normal_equations(tables, len(self._linear))
            scales = np.sqrt(matrices.diagonal(0, 1, 2)).clip(1e-150)
            best = np.clip(
                -solve_each(_scaled(matrices, scales), gradients / scales) / scales, lower, upper
            )
            points[chunk, self.is_linear] = best
            for places, table in tables:
                errors = table[:, 0] + (best[:, None, places] @ table[:, 1:])[:, 0]
                sums[chunk] += np.einsum("ij,ij->i", errors, errors)
        return points, np.where(np.isfinite(sums), sums, np.inf)

    def scales(self, points: Array) -> Array:
        """How much the residuals change with each unknown."""
        return self._linearised(points)[2]

    def _linearised(self, points: Array) -> tuple[Array, Array, Array]:
        tables = [*self._tables(points, self._unknowns)]
        matrices, gradients = self._normal_equations(tables, len(self._unknowns))
        scales = np.sqrt(matrices.diagonal(0, 1, 2))
        return matrices, gradients, np.where(scales > 0, scales, 1 / np.abs(points).clip(1))

    def _admitted(self, points: Array, scales: Array) -> tuple[Array, Array]:
        if self.feasible is None:
            return self.profiled(np.clip(points, *self.bounds))
        points, is_feasible = self.feasible.projected(points, 1 / scales)
        points, sums = self.profiled(points)
        return points, np.where(is_feasible, sums, np.inf)

    def _steps(self, points: Array, matrices: Array, gradients: Array, scales: Array) -> Array:
        """In scaled units. A bound or an inequality that a step would cross is held in the next."""
        steps, gaps = -solve_each(matrices, gradients), None
        held = np.zeros(points.shape, dtype=bool)
        if self.feasible is not None:
            values, normals = self.feasible.linearised(points)
            normals /= scales[:, None]
            lengths = np.linalg.norm(normals, axis=2).clip(1e-150)
            normals, gaps = normals / lengths[:, :, None], np.full(values.shape, np.nan)
        for attempt in range(1 if gaps is None else 3):
            # The first step knew no constraint, so it cannot tell which bounds hold beside them.
            if attempt or gaps is None:
                held |= ((points <= self.bounds[0]) & (steps < 0)) | (
                    (points >= self.bounds[1]) & (steps > 0)
                )
            if gaps is None and not held.any():
                break
            penalty, offset = held[:, None] * np.eye(points.shape[1]), 0.0
            if self.feasible is not None and gaps is not None:
                reached = values + lengths * np.einsum("krj,kj->kr", normals, steps)
                excess = self.feasible.excess(reached)
                gaps = np.where(excess != 0, (values - reached + excess) / lengths, gaps)
                active = normals * np.isfinite(gaps)[:, :, None]
                penalty = penalty + active.transpose(0, 2, 1) @ active
                offset = np.einsum("krj,kr->kj", active, np.nan_to_num(gaps))
            weight = _CONSTRAINT_WEIGHT
            steps = -solve_each(matrices + weight * penalty, gradients + weight * offset)
        return steps

    def refined(self, points: Array, steps: int, least_gain: float) -> tuple[Array, Array]:
        """Those that succeed, best first, with their sums of squares.

        `least_gain` is in units of χ². If all fail, one is left, with a sum of inf.
        """
        points, sums = self._admitted(points, self.scales(points) if self.feasible else points)
        damping, largest = np.full(len(points), _FIRST_DAMPING), np.zeros(points.shape)
        moving = np.flatnonzero(np.isfinite(sums))
        for _ in range(steps):
            if not len(moving):
                break
            matrices, gradients, scales = self._linearised(points[moving])
            # An unknown that has lost its effect must not be given ever longer steps.
            scales = np.where(self.is_linear, scales, np.maximum(scales, 0.7 * largest[moving]))
            largest[moving], matrices = scales, _scaled(matrices, scales)
            matrices += damping[moving, None, None] * np.diag(~self.is_linear)
            moves = self._steps(points[moving], matrices, gradients / scales, scales)
            trial, reached = self._admitted(points[moving] + moves / scales, scales)
            gain = self.rows * (1 - reached / sums[moving])
            gained = gain > 0
            points[moving[gained]], sums[moving[gained]] = trial[gained], reached[gained]
            # Beside a constraint's curvature, which the steps do not know, they stay damped.
            is_full = (damping[moving] <= _FIRST_DAMPING) | (self.feasible is not None)
            has_arrived = (np.abs(gain) < least_gain) & is_full
            damping[moving] *= np.where(gained, 0.15, 8.0)
            moving = moving[~has_arrived & (damping[moving] < _MOST_DAMPING)]
        order = np.argsort(sums, kind="stable")[: max(np.isfinite(sums).sum(), 1)]
        return points[order], sums[order]
