"""The logarithmic barrier on a `SlackForm`'s bounds, and the primal-dual Newton step under it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.numerics.arrowhead import Arrowhead, Tolerances
from pyomo_sem.numerics.barrier_arrowhead import BarrierArrowhead, StiffArrowhead
from pyomo_sem.numerics.lagrangian import (
    case_multiplier,
    case_penalty,
    case_pull,
    compile_lagrangian,
)
from pyomo_sem.numerics.reduced import ReducedSystem
from pyomo_sem.numerics.slacks import SlackForm

# A case row is eliminated as a penalty this much stiffer than its unknowns. A step then leaves
# 1/_STIFFNESS of its violation, and rounding costs 1e-16 * _STIFFNESS of the curvature.
_STIFFNESS = 1e7
# How much the shared unknowns count in that. Little, since many cases pull at them; but where
# bounds hold a case's own unknowns fast, they keep the penalty finite.
_SHARED_SHARE = 1e-3
_SMALLEST_EIGENVALUE, _SMALLEST_SLACK_CURVATURE = 1e-13, 1e-20


@dataclass(frozen=True, eq=False)
class Iterate:
    variables: Array
    objective: float
    # The constraints less their slacks, and the multipliers of that.
    residuals: Array
    multipliers: Array
    # For each bound, in scaled units. A gap is kept apart, since it may be below the rounding of
    # its variable.
    gaps: Array
    duals: Array


@dataclass(frozen=True, eq=False)
class Direction:
    """The moves of the variables and the gaps, and the multipliers and duals after them."""

    variables: Array
    gaps: Array
    multipliers: Array
    duals: Array
    # Makes a squared residual a scaled one, by what it costs to remove it.
    weights: Array
    # Of the scaled Lagrangian with the new multipliers, barrier included, along the direction.
    derivative: float
    # The reduced Hessian's lowest eigenvalue, without the damping.
    curvature: float


class Barrier:
    """Bound k is on the variable `at[k]`, whose rise widens its gap by `slope[k]`."""

    def __init__(self, form: SlackForm) -> None:
        self.form = form
        below, above = (
            np.flatnonzero(np.isfinite(bound) & ~form.is_fixed)
            for bound in (form.lower, form.upper)
        )
        self.at = np.append(below, above)
        self.slope = np.append(1 / form.unit[below], -1 / form.unit[above])
        self.owner = form.owner[self.at]
        # The elimination holds what is at a bound, so it is told only of the fixed unknowns.
        state, fixed = form.state, form.is_fixed[: form.unknowns]
        self._state = replace(
            state,
            lower=np.where(fixed, state.lower, -np.inf),
            upper=np.where(fixed, state.upper, np.inf),
        )

    def bounds(self) -> Array:
        return np.where(self.slope > 0, self.form.lower[self.at], self.form.upper[self.at])

    def by_variable(self, by_bound: Array) -> Array:
        return np.bincount(self.at, by_bound, len(self.form.unit)).astype(float, copy=False)

    def direction(
        self, now: Iterate, mu: float, exact: bool, floor: float, damping: float
    ) -> Direction | None:
        """None if a derivative is not finite."""
        form, program, factor = self.form, self.form.program, self.form.scaling.objective
        count, rows, first = form.unknowns, len(program.rows), form.border.stop
        slope = self.by_variable(self.slope / now.gaps) * (-mu / factor)
        stiffness = self.by_variable(now.duals / now.gaps)
        # How far each variable gives way to a force: an unknown has unit curvature of its own.
        stiffness[:count] += 1
        give = factor * form.unit**2 / np.maximum(stiffness, _SMALLEST_SLACK_CURVATURE)
        give[form.is_fixed] = 0
        stiffness[:count] -= 1
        curvature = stiffness[:first] / (factor * form.unit[:first] ** 2)

        slopes = form.case_slopes(now.variables)
        of_locals, of_shared = form.case_sums(slopes, give, power=2)
        leeway = (of_locals + _SHARED_SHARE * of_shared) / _STIFFNESS
        penalties = _reciprocal(leeway + give[first:])
        case_weights = factor * _reciprocal(of_locals + of_shared + give[first:])
        pull = now.residuals[rows:] + leeway * now.multipliers[rows:] + slope[first:] * give[first:]
        pull *= penalties
        del stiffness, of_locals, of_shared, leeway

        system = self._eliminated(now, exact, floor, damping, pull, penalties, slope, curvature)
        if not (np.isfinite(system.matrix).all() and np.isfinite(system.reduced_gradient).all()):
            return None
        border, reduced = self._border_step(system, now, slope, curvature, damping)
        shared, size = len(program.shared_names), first - program.local_count
        moves = np.empty(len(form.unit))
        local_step = system.local_step(np.append(border[:shared], border[size:]))
        moves[: program.local_count], moves[form.border] = local_step.ravel(), border[:size]
        changes = sum(form.case_sums(slopes, moves))
        multipliers = np.append(now.multipliers[:rows] + border[size:], pull + penalties * changes)
        moves[first:] = (multipliers[rows:] - slope[first:]) * give[first:]

        gaps = self.slope * moves[self.at]
        # The system's gradient is that under the old multipliers of the rows, and under `pull`.
        derivative = (
            system.local_gradient.ravel() @ moves[: program.local_count]
            + system.border_gradient[:shared] @ border[:shared]
            + slope[program.local_count :] @ moves[program.local_count :]
            - now.multipliers[:rows] @ border[shared:size]
            - border[size:] @ now.residuals[:rows]
            + (penalties * changes) @ changes
            - multipliers[rows:] @ moves[first:]
        )
        return Direction(
            moves,
            gaps,
            multipliers,
            (mu - now.duals * gaps) / now.gaps,
            np.append(reduced.row_scale**2, case_weights),
            factor * float(derivative),
            float(reduced.eigenvalues.min(initial=1)) - damping,
        )

    def _eliminated(
        self,
        now: Iterate,
        exact: bool,
        floor: float,
        damping: float,
        pull: Array,
        penalties: Array,
        slope: Array,
        curvature: Array,
    ) -> Arrowhead:
        form, program = self.form, self.form.program
        data: dict[Hashable, Array] = {}
        for symbol, values in (
            (case_multiplier, form.by_case(now.multipliers)),
            (case_pull, pull.reshape(-1, program.n)),
            (case_penalty, penalties.reshape(-1, program.n)),
        ):
            data |= {symbol(number).name: own for number, own in enumerate(values)}
        return (StiffArrowhead if program.case_rows else BarrierArrowhead)(
            program,
            compile_lagrangian(program, exact, pulled=True),
            self._state.at(now.variables[: form.unknowns]),
            form.scaling,
            Tolerances(0.0, floor, damping),
            now.multipliers[: len(program.rows)],
            data,
            slope=program.split(slope)[0],
            curvature=program.split(curvature)[0],
        )

    def _border_step(
        self, system: Arrowhead, now: Iterate, slope: Array, curvature: Array, damping: float
    ) -> tuple[Array, ReducedSystem]:
        """The moves of the shared unknowns, the rows' slacks and the rows' multipliers."""
        form, scaling = self.form, self.form.scaling
        shared, rows = len(scaling.shared), len(form.program.rows)
        size = shared + rows
        own, slacks = np.r_[:shared, size : size + rows], np.arange(shared, size)
        matrix, gradient = np.zeros((size + rows,) * 2), np.zeros(size + rows)
        matrix[np.ix_(own, own)], gradient[own] = system.matrix, system.reduced_gradient
        matrix[slacks, slacks + rows] = matrix[slacks + rows, slacks] = -1
        unit = form.unit[form.border]
        usual = 1 / (scaling.objective * unit**2)
        matrix[range(size), range(size)] += curvature[form.border]
        matrix[range(shared), range(shared)] += damping * usual[:shared]
        gradient[:size] += slope[form.border]
        gradient[slacks] -= now.multipliers[:rows]
        gradient[size:] -= now.variables[form.border][shared:]
        # Next to a bound the curvature is vast, and would drown the small eigenvalues.
        unit = unit / np.sqrt(np.maximum(np.abs(matrix.diagonal()[:size]) / usual, 1))
        reduced = ReducedSystem(
            matrix,
            replace(scaling, shared=unit),
            ~form.is_fixed[form.border],
            np.ones(rows, dtype=bool),
            form.program.linear_rows,
        )
        return reduced.solve(-gradient, _SMALLEST_EIGENVALUE), reduced


def _reciprocal(values: Array) -> Array:
    """0 for a constraint that nothing can move."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
