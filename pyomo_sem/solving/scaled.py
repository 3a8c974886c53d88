"""An `Nlp` as a solver should see it: scaled, without fixed unknowns or redundant equalities."""

from collections.abc import Callable
from functools import cached_property, wraps
from time import perf_counter
from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.numerics.callbacks import Callbacks
from pyomo_sem.numerics.program import State
from pyomo_sem.numerics.rank import REPEATED

# Dependence is sought with dense algebra, among at most this many equalities.
_MOST_ROWS_TO_COMPARE = 1500
# Of a row's gradient a unit away.
_VANISHING = 1e-8


def _nearby(state: State, unit: Array) -> Array:
    """A random point, within the bounds, where no gradient vanishes by chance or by symmetry."""
    low, high = np.maximum(state.x - unit, state.lower), np.minimum(state.x + unit, state.upper)
    return low + (high - low) * np.random.default_rng(0).random(len(unit))


def row_factors(callbacks: Callbacks, state: State, unit: Array) -> Array:
    """Factors that give each row's gradient unit length; one factor for a family of rows."""
    rows, columns = callbacks.jacobian_structure

    def squared_lengths(x: Array) -> Array:
        partials = np.nan_to_num(
            (callbacks.jacobian(x, state.settings) * unit[columns]) ** 2, posinf=0.0
        )
        squares = np.bincount(rows, partials, len(callbacks.nlp.lower))
        for pattern in callbacks.nlp.patterns:
            # One case's gradient may happen to vanish at the start.
            if isinstance(pattern.row, np.ndarray) and pattern.is_family:
                squares[pattern.row] = squares[pattern.row].mean()
        return np.asarray(squares, dtype=float)

    squares = squared_lengths(state.x)
    with np.errstate(all="ignore"):
        around = squared_lengths(_nearby(state, unit))
    # A row at its own minimum, such as the objective held to a level, has a gradient of noise.
    squares = np.where(squares < _VANISHING**2 * around, around, squares)
    return np.where(squares > 0, squares, 1.0) ** -0.5


def row_excess(callbacks: Callbacks, state: State, unit: Array) -> Array:
    """How far each row is outside its bounds, in scaled units; below 0 inside them."""
    values, nlp = callbacks.constraints(state.x, state.settings), callbacks.nlp
    return np.maximum(nlp.lower - values, values - nlp.upper) * row_factors(callbacks, state, unit)


def independent_rows(callbacks: Callbacks, state: State, unit: Array) -> Mask:
    """False for each row without a free unknown, and each equality that repeats what others say.

    IPOPT takes a problem with as many equalities as unknowns for a system to be solved, and
    ignores its objective; with more it refuses.
    """
    return row_independence(callbacks, state, unit) > REPEATED


def linear_equalities(callbacks: Callbacks, state: State, unit: Array) -> Mask:
    """Those with few enough unknowns to be recombined as dense rows."""
    nlp, rows = callbacks.nlp, callbacks.jacobian_structure[0]
    here, there = (
        callbacks.jacobian(x, state.settings).copy() for x in (state.x, _nearby(state, unit))
    )
    entries, changed = (
        np.bincount(r, minlength=len(nlp.lower)) for r in (rows, rows[here != there])
    )
    linear = (nlp.lower == nlp.upper) & (changed == 0) & (entries <= _MOST_ROWS_TO_COMPARE)
    return linear & (linear.sum() <= _MOST_ROWS_TO_COMPARE)


def row_independence(callbacks: Callbacks, state: State, unit: Array) -> Array:
    """For each equality, about the sine of its angle to the others, at a point near the start.

    It is 0 for any row without a free unknown, and else 1 for an inequality.
    """
    sines = np.ones(len(callbacks.nlp.lower))
    if not len(sines):
        return sines
    rows, columns = callbacks.jacobian_structure
    partials = callbacks.jacobian(_nearby(state, unit), state.settings) * unit[columns]
    used = (partials != 0) & (state.lower < state.upper)[columns]
    if not np.isfinite(partials[used]).all():
        return sines
    sines[np.bincount(rows[used], minlength=len(sines)) == 0] = 0
    equality = (sines > 0) & (callbacks.nlp.lower == callbacks.nlp.upper)
    used &= equality[rows]
    rows, columns, partials = rows[used], columns[used], partials[used]
    # A row with an unknown of its own depends on no other.
    equality[rows[np.bincount(columns)[columns] == 1]] = False
    suspects = np.flatnonzero(equality)
    if not 0 < len(suspects) <= _MOST_ROWS_TO_COMPARE:
        return sines

    from scipy.linalg import qr
    from scipy.sparse import csr_array

    count = len(suspects)
    jacobian = csr_array((partials, (rows, columns)), shape=(len(sines), len(unit)))[suspects]
    jacobian = jacobian[:, np.unique(jacobian.indices)]
    # A random projection keeps the rank, and spares a dense matrix with a column for each score.
    dense = jacobian @ np.random.default_rng(0).standard_normal((jacobian.shape[1], count + 10))
    # Of rows that are alike, the pivoting then takes the first.
    dense *= (np.linspace(2, 1, count) / np.linalg.norm(dense, axis=1))[:, None]
    triangle, order = qr(dense.T, mode="r", pivoting=True)
    sines[suspects[order]] = np.abs(triangle.diagonal())
    return sines


def _timed(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def timed(self: "ScaledProblem", *args: Any) -> Any:
        began = perf_counter()
        with np.errstate(all="ignore"):
            result = method(self, *args)
        self.seconds += perf_counter() - began
        return result

    return timed


class ScaledProblem:
    """Its unknowns are the free ones divided by `unit`. The method names are cyipopt's."""

    def __init__(
        self,
        callbacks: Callbacks,
        state: State,
        unit: Array,
        objective_factor: float,
        factors: Array,
        kept_rows: Mask,
    ) -> None:
        self._callbacks, self._state = callbacks, state
        self._all_units, self._all_factors = unit, factors
        self._free, self._kept = state.lower < state.upper, kept_rows
        self._unit, self._factors = unit[self._free], factors[kept_rows]
        self.objective_factor = objective_factor
        self.seconds = 0.0
        self.start = state.x[self._free] / self._unit
        self.lower, self.upper = (b[self._free] / self._unit for b in (state.lower, state.upper))
        nlp = callbacks.nlp
        self.row_lower, self.row_upper = (
            b[kept_rows] * self._factors for b in (nlp.lower, nlp.upper)
        )

    def unscaled(self, y: Array) -> Array:
        x = self._state.lower.copy()
        x[self._free] = y * self._unit
        return x

    def unscaled_multipliers(self, multipliers: Array) -> Array:
        result = np.zeros(len(self._kept))
        result[self._kept] = multipliers * self._factors / self.objective_factor
        return result

    def unscaled_bound_duals(self, duals: Array) -> Array:
        result = np.full(len(self._free), np.nan)
        result[self._free] = duals / (self._unit * self.objective_factor)
        return result

    def scaled_multipliers(self, multipliers: Array) -> Array:
        return multipliers[self._kept] * self.objective_factor / self._factors

    def scaled_bound_duals(self, duals: Array) -> Array:
        return duals[self._free] * self._unit * self.objective_factor

    def _entries(
        self, structure: tuple[Indices, Indices], rows_in: Mask, row_scale: Array
    ) -> tuple[Any, tuple[Indices, Indices], Array]:
        """Which triplets remain, their new indices, and their factors."""
        rows, columns = structure
        scale = row_scale[rows] * self._all_units[columns]
        if rows_in.all() and self._free.all():
            return slice(None), structure, scale
        stay = rows_in[rows] & self._free[columns]
        indices = (np.cumsum(rows_in) - 1)[rows[stay]], (np.cumsum(self._free) - 1)[columns[stay]]
        return stay, indices, scale[stay]

    @cached_property
    def _jacobian(self) -> tuple[Any, tuple[Indices, Indices], Array]:
        return self._entries(self._callbacks.jacobian_structure, self._kept, self._all_factors)

    @cached_property
    def _hessian(self) -> tuple[Any, tuple[Indices, Indices], Array]:
        return self._entries(self._callbacks.hessian_structure, self._free, self._all_units)

    @_timed
    def objective(self, y: Array) -> float:
        value = self._callbacks.objective(self.unscaled(y), self._state.settings)
        return self.objective_factor * value

    @_timed
    def gradient(self, y: Array) -> Array:
        gradient = self._callbacks.gradient(self.unscaled(y), self._state.settings)
        return gradient[self._free] * (self.objective_factor * self._unit)

    @_timed
    def constraints(self, y: Array) -> Array:
        values = self._callbacks.constraints(self.unscaled(y), self._state.settings)
        return values[self._kept] * self._factors

    @_timed
    def jacobianstructure(self) -> tuple[Indices, Indices]:
        return self._jacobian[1]

    @_timed
    def jacobian(self, y: Array) -> Array:
        stay, _, scale = self._jacobian
        return self._callbacks.jacobian(self.unscaled(y), self._state.settings)[stay] * scale

    @_timed
    def hessianstructure(self) -> tuple[Indices, Indices]:
        return self._hessian[1]

    @_timed
    def hessian(self, y: Array, multipliers: Array, factor: float) -> Array:
        stay, _, scale = self._hessian
        own_multipliers = self.unscaled_multipliers(multipliers) * self.objective_factor
        values = self._callbacks.hessian(
            self.unscaled(y), self._state.settings, own_multipliers, factor * self.objective_factor
        )
        return values[stay] * scale
