"""What holds at a solver's last point: active constraints, multipliers, curvature.

It is all worked out from the point alone, so it is the same whichever solver found it.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.numerics.arrowhead import Arrowhead, Tolerances
from pyomo_sem.numerics.blocks import held_at_bounds
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.lagrangian import case_multiplier, case_penalty, compile_lagrangian
from pyomo_sem.numerics.program import (
    LOCAL,
    CaseRow,
    Point,
    Program,
    State,
    selection,
    unknowns,
)
from pyomo_sem.numerics.reduced import ReducedSystem
from pyomo_sem.numerics.scaling import Scaling, find_scaling

# All in scaled units. An interior-point solver stops about this far from a weakly active bound.
ACTIVE = 1e-4
FLAT = 1e-10
ROUNDING = 1e-15
_WEAK_MULTIPLIER = 1e-3
FLAT_PIVOT = 1e-6
_CANCELLED_PIVOT = 1e-5
# A quadratic penalty errs by about 1/penalty, and its rounding noise is 1e-16 * penalty.
_PENALTY = 1e5


class NotFiniteError(ArithmeticError):
    """A derivative at the point is infinite or not a number."""


class Optimum:
    """Multipliers are those of the Lagrangian f + multipliers·rows, and 0 where inactive."""

    def __init__(
        self, program: Program, state: State, scaling: Scaling, multipliers: Array | None = None
    ) -> None:
        self.program, self.state, self.scaling = program, state, scaling
        self._point = Point(program, state)
        self._count = len(program.shared_names)
        self._lower = np.array([row.lower for row in program.rows], dtype=float)
        self._upper = np.array([row.upper for row in program.rows], dtype=float)
        self.active = np.ones(len(program.rows), dtype=bool)
        self.multipliers = np.zeros(len(program.rows)) if multipliers is None else multipliers
        self.case_data: dict[Hashable, Array] = {}
        # The largest distance from a constraint, and the gain that one more step promises. Both
        # stay 0 when the solver vouches for the point by giving its multipliers.
        self.infeasibility = self.gain = 0.0
        # Until the multipliers are known, nobody can tell which bounds are pressed against.
        self.holds_all_bounds = multipliers is None
        if multipliers is None:
            with np.errstate(all="ignore"):
                self._estimate_multipliers()

    def moved_to(self, program: Program, state: State, scaling: Scaling) -> "Optimum":
        """The same active constraints, all held fast, under another objective."""
        other = Optimum(program, state, scaling, np.zeros(len(program.rows)))
        other.active, other.holds_all_bounds = self.active, True
        other._hold_case_rows()
        for number in range(len(program.case_rows)):
            other.case_data[case_penalty(number).name] *= self.active_cases(number)
        return other

    def firm(self) -> "Optimum | None":
        """Without the inequalities that it touches but does not press on; None if it touches none.

        The point can leave those at no cost, so they do nothing to make it unique.
        """
        program, state = self.program, self.state
        case_rows = [k for k, row in enumerate(program.case_rows) if np.any(row.lower != row.upper)]
        on_rows = (self.active & (self._lower < self._upper)).any()
        reached = np.zeros(0, dtype=bool)
        if np.isfinite(state.lower).any() or np.isfinite(state.upper).any():
            gaps = np.minimum(state.x - state.lower, state.upper - state.x)
            reached = (gaps <= ACTIVE * self.scaling.flat(program.n)) & (state.lower < state.upper)
        if not (reached.any() or on_rows or any(self.active_cases(k).any() for k in case_rows)):
            return None
        if reached.any():  # exactly there, so that what a zero multiplies has no effect at all
            nearer = np.where(
                state.x - state.lower <= state.upper - state.x, state.lower, state.upper
            )
            state = state.at(np.where(reached, nearer, state.x))
        firm = Optimum(program, state, find_scaling(program, state))
        system, reduced = firm.curvature
        factor = firm.scaling.objective
        if reached.any():
            gradient = np.append(system.local_gradient, system.border_gradient[: self._count])
            weak = reached & (
                factor * np.abs(gradient) * firm.scaling.flat(program.n) < _WEAK_MULTIPLIER
            )
            lower, upper = np.where(weak, -np.inf, state.lower), np.where(weak, np.inf, state.upper)
            firm.state = replace(state, lower=lower, upper=upper)
        presses = factor * np.abs(firm.multipliers) > _WEAK_MULTIPLIER * reduced.row_scale
        firm.active &= presses | (self._lower == self._upper)
        for number in case_rows:
            penalty = firm.case_data[case_penalty(number).name]
            squared = factor * _PENALTY * firm.case_multipliers(number) ** 2
            penalty[squared < _WEAK_MULTIPLIER**2 * penalty] = 0
        return firm

    def case_multipliers(self, number: int) -> Array:
        return self.case_data[case_multiplier(number).name]

    def active_cases(self, number: int) -> Mask:
        return self.case_data[case_penalty(number).name] > 0

    def system(
        self,
        exact: bool,
        smallest_pivot: float = FLAT,
        with_settings: bool = False,
    ) -> Arrowhead:
        settings = len(self.state.settings) if with_settings else 0
        with np.errstate(all="ignore"):
            system = Arrowhead(
                self.program,
                compile_lagrangian(self.program, exact, settings),
                self.state,
                self.scaling,
                Tolerances(ACTIVE, smallest_pivot, release_bounds=not self.holds_all_bounds),
                self.multipliers,
                self.case_data,
            )
        if not (np.isfinite(system.matrix).all() and np.isfinite(system.reduced_gradient).all()):
            raise NotFiniteError
        return system

    def free(self, system: Arrowhead) -> Mask:
        """The shared unknowns that no bound holds."""
        x, lower, upper = (
            self.program.split(v)[1] for v in (self.state.x, self.state.lower, self.state.upper)
        )
        gradient, reach = system.border_gradient[: self._count], ACTIVE * self.scaling.shared
        return ~held_at_bounds(x, lower, upper, gradient, reach, not self.holds_all_bounds)

    def reduce(self, system: Arrowhead) -> ReducedSystem:
        return ReducedSystem(system.matrix, self.scaling, self.free(system), self.active)

    @cached_property
    def curvature(self) -> tuple[Arrowhead, ReducedSystem]:
        return self._exact(with_settings=False)

    @cached_property
    def sensitivity(self) -> tuple[Arrowhead, ReducedSystem]:
        """As `curvature`, with the settings at the end of the border."""
        return self._exact(with_settings=True)

    def _exact(self, with_settings: bool) -> tuple[Arrowhead, ReducedSystem]:
        system = self.system(True, FLAT, with_settings)
        flat = np.abs(system.pivots) < FLAT_PIVOT
        # Where the constraints' curvature cancels the equations', the Schur complement has a
        # finite limit, but dividing by the pivots that remain would drown it in rounding noise.
        if flat.any() and (self.system(exact=False).pivots[flat] > _CANCELLED_PIVOT).any():
            system = self.system(True, _CANCELLED_PIVOT, with_settings)
        return system, self.reduce(system)

    def _case_derivatives(self, row: CaseRow) -> list[tuple[str, int, Array]]:
        first = first_derivatives(row.expr, unknowns(row.expr))
        return [(s.kind, s.name, self._point.by_case(e, row.cases)) for s, e in first.items()]

    def _hold_case_rows(self) -> list[Array]:
        """Puts a penalty on each active case row; returns the signs allowed to the multipliers."""
        signs = []
        for number, row in enumerate(self.program.case_rows):
            squares = np.zeros(self.program.count(row.cases))
            for kind, position, slope in self._case_derivatives(row):
                units = self.scaling.local if kind == LOCAL else self.scaling.shared
                squares += (slope * units[position]) ** 2
            values = self._point.by_case(row.expr, row.cases)
            length = np.sqrt(np.where(squares > 0, squares, 1.0))
            active, sign = self._judge(values, row.lower, row.upper, 1 / length)
            penalty, allowed = np.zeros((2, self.program.n))
            penalty[selection(row.cases)] = active * _PENALTY / (self.scaling.objective * length**2)
            allowed[selection(row.cases)] = sign
            self.case_data[case_penalty(number).name] = penalty
            self.case_data[case_multiplier(number).name] = np.zeros(self.program.n)
            signs.append(allowed)
        return signs

    def _judge(
        self, values: Array, lower: Array | float, upper: Array | float, scale: Array
    ) -> tuple[Mask, Array]:
        below, above = (lower - values) * scale, (values - upper) * scale
        self.infeasibility = max(self.infeasibility, np.maximum(below, above).max(initial=0))
        at_lower, at_upper = below >= -ACTIVE, above >= -ACTIVE
        return at_lower | at_upper, at_upper.astype(float) - at_lower

    def _estimate_multipliers(self) -> None:
        """A Gauss-Newton step from an optimum goes nowhere, and its multipliers are the true ones.

        A second step releases the inequalities whose multipliers have the wrong sign.
        """
        case_signs = self._hold_case_rows()
        bounded = np.isfinite(self.state.lower) | np.isfinite(self.state.upper)
        plain = not (case_signs or bounded.any() or (self._lower != self._upper).any())
        system = self.system(exact=False)
        free = self.free(system)
        scale = ReducedSystem(system.matrix, self.scaling, free | True, self.active).row_scale
        values = system.border_gradient[self._count :]
        self.active, signs = self._judge(values, self._lower, self._upper, scale)
        self._step(system, free)
        self.holds_all_bounds = False
        if plain:
            return
        wrong = signs * self.multipliers < 0
        self.active &= ~wrong
        self.multipliers[wrong] = 0
        for number, sign in enumerate(case_signs):
            wrong = sign * self.case_multipliers(number) < 0
            for symbol in (case_multiplier(number), case_penalty(number)):
                self.case_data[symbol.name][wrong] = 0
        system = self.system(exact=False)
        self._step(system, self.free(system))

    def _step(self, system: Arrowhead, free: Mask) -> None:
        count = self._count
        right_side = -system.reduced_gradient
        right_side[count:] += system.border_gradient[count:]  # the rows stay where they are
        border = ReducedSystem(system.matrix, self.scaling, free, self.active).solve(
            right_side, ROUNDING
        )
        local = system.local_step(border)
        slope = (
            np.vdot(system.local_gradient, local) + system.border_gradient[:count] @ border[:count]
        )
        self.gain = float(-0.5 * self.scaling.per_residual * slope)
        self.multipliers += border[count:]
        for number, row in enumerate(self.program.case_rows):
            at = selection(row.cases)
            change = sum(
                slope * (local[position, at] if kind == LOCAL else border[position])
                for kind, position, slope in self._case_derivatives(row)
            )
            self.case_multipliers(number)[at] += (
                self.case_data[case_penalty(number).name][at] * change
            )
