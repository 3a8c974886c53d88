"""What holds at a solver's last point: active constraints, multipliers, curvature.

It is all worked out from the point alone, so it is the same whichever solver found it.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.numerics.arrowhead import Arrowhead, Tolerances
from pyomo_sem.numerics.blocks import held_at_bounds
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.lagrangian import case_multiplier, case_penalty, compile_lagrangian
from pyomo_sem.numerics.optimality import LARGEST_DECREMENT, PLAIN_CURVATURE, gaps
from pyomo_sem.numerics.program import (
    LOCAL,
    CaseRow,
    Point,
    Program,
    State,
    selection,
    unknowns,
)
from pyomo_sem.numerics.reduced import NotFiniteError, ReducedSystem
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


class Optimum:
    """Multipliers are those of the Lagrangian f + multipliers·rows, and 0 where inactive."""

    def __init__(self, program: Program, state: State, scaling: Scaling) -> None:
        """With every row active and no multiplier known; `examine` works those out."""
        self.program, self.state, self.scaling = program, state, scaling
        self._point = Point(program, state)
        self._count = len(program.shared_names)
        self._lower = np.array([row.lower for row in program.rows], dtype=float)
        self._upper = np.array([row.upper for row in program.rows], dtype=float)
        self.active = np.ones(len(program.rows), dtype=bool)
        self.multipliers, self.row_gaps = np.zeros((2, len(program.rows)))
        self.case_data: dict[Hashable, Array] = {}
        # What holds each case to a case row that it reaches, whether it presses on it or not.
        self.case_penalties: list[Array] = []
        # The largest distance from a constraint, and the gain that one more step promises.
        self.infeasibility = self.gain = 0.0
        # Until the multipliers are known, nobody can tell which bounds are pressed against.
        self.holds_all_bounds = True

    @classmethod
    @np.errstate(all="ignore")
    def examine(cls, program: Program, state: State) -> "Optimum":
        optimum = cls(program, state, find_scaling(program, state))
        optimum._estimate_multipliers()
        if not optimum.has_curved_constraints:
            return optimum
        # Units then come from the constraints' curvature, which takes multipliers to weigh.
        if not optimum.sums_over_cases:
            optimum = cls(program, state, find_scaling(program, state, optimum.multipliers))
            optimum._estimate_multipliers(damping=1.0)
            optimum.gain = np.inf
        # Gauss-Newton also promises what only a step across a curved constraint would gain.
        if optimum.gain > LARGEST_DECREMENT:
            system = optimum.system(exact=False, curved=True)
            optimum.gain = min(
                optimum.gain, optimum._newton_step(system, optimum.reduce(system))[1]
            )
        return optimum

    @property
    def sums_over_cases(self) -> bool:
        """If the objective does not, as when it is one parameter, the constraints hold the data."""
        return not all(term.once for term in self.program.objective)

    @property
    def has_curved_constraints(self) -> bool:
        rows, families = compress(self.program.rows, self.active), self.program.case_rows
        return not all(row.is_linear for row in rows) or any(
            self.active_cases(k).any() and not is_affine(row.expr, unknowns(row.expr))
            for k, row in enumerate(families)
        )

    def moved_to(self, program: Program, state: State, scaling: Scaling) -> "Optimum":
        """The same active constraints, all held fast, under another objective."""
        other = Optimum(program, state, scaling)
        other.active = self.active
        other._hold_case_rows()
        for number in range(len(program.case_rows)):
            other.case_data[case_penalty(number).name] *= self.active_cases(number)
        return other

    def _reached(self) -> Mask:
        """The unknowns that are at a bound and not fixed. Empty if none has a bound."""
        state = self.state
        if not (np.isfinite(state.lower).any() or np.isfinite(state.upper).any()):
            return np.zeros(0, dtype=bool)
        room = np.minimum(state.x - state.lower, state.upper - state.x)
        return (room <= ACTIVE * self.scaling.flat(self.program.n)) & (state.lower < state.upper)

    def firm(self) -> "Optimum | None":
        """Without the inequalities that it touches but does not press on; None if it touches none.

        The point can leave those at no cost, so they do nothing to make it unique.
        """
        program, state = self.program, self.state
        case_rows = [k for k, row in enumerate(program.case_rows) if np.any(row.lower != row.upper)]
        on_rows = (self.active & (self._lower < self._upper)).any()
        reached = self._reached()
        if not (reached.any() or on_rows or any(self.active_cases(k).any() for k in case_rows)):
            return None
        if reached.any():  # exactly there, so that what a zero multiplies has no effect at all
            nearer = np.where(
                state.x - state.lower <= state.upper - state.x, state.lower, state.upper
            )
            state = state.at(np.where(reached, nearer, state.x))
        firm = Optimum.examine(program, state)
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
        del firm.curvature  # that was with all of them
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
        damping: float = 0.0,
        curved: bool = False,
    ) -> Arrowhead:
        settings = len(self.state.settings) if with_settings else 0
        with np.errstate(all="ignore"):
            system = Arrowhead(
                self.program,
                compile_lagrangian(self.program, exact, settings, curved),
                self.state,
                self.scaling,
                Tolerances(
                    ACTIVE, smallest_pivot, damping, release_bounds=not self.holds_all_bounds
                ),
                self.multipliers,
                self.case_data,
            )
        if not (np.isfinite(system.matrix).all() and np.isfinite(system.reduced_gradient).all()):
            raise NotFiniteError
        return system

    def free(self, system: Arrowhead) -> Mask:
        """The shared unknowns that no bound holds."""
        return self._free(system.border_gradient[: self._count], not self.holds_all_bounds)

    def clear_of_bounds(self) -> Mask:
        return self._free(np.zeros(self._count), release=False)

    def _free(self, gradient: Array, release: bool) -> Mask:
        x, lower, upper = (
            self.program.split(v)[1] for v in (self.state.x, self.state.lower, self.state.upper)
        )
        return ~held_at_bounds(x, lower, upper, gradient, ACTIVE * self.scaling.shared, release)

    def reduce(
        self, system: Arrowhead, free: Mask | None = None, damping: float = 0.0
    ) -> ReducedSystem:
        free, linear = self.free(system) if free is None else free, self.program.linear_rows
        return ReducedSystem(system.matrix, self.scaling, free, self.active, linear, damping)

    @cached_property
    def curvature(self) -> tuple[Arrowhead, ReducedSystem]:
        return self._exact(with_settings=False)

    @property
    def is_examinable(self) -> bool:
        """Whether the exact Hessian is finite, so that there is a `curvature`."""
        with suppress(NotFiniteError):
            return self.curvature is not None
        return False

    @property
    def least_curvature(self) -> float:
        system, reduced = self.curvature
        return float(min(reduced.eigenvalues.min(initial=1), system.pivots.min(initial=1)))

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
            self.case_penalties.append(penalty.copy())
            signs.append(allowed)
        return signs

    def _judge(
        self, values: Array, lower: Array | float, upper: Array | float, scale: Array
    ) -> tuple[Mask, Array]:
        below, above = (lower - values) * scale, (values - upper) * scale
        self.infeasibility = max(self.infeasibility, np.maximum(below, above).max(initial=0))
        at_lower, at_upper = below >= -ACTIVE, above >= -ACTIVE
        return at_lower | at_upper, at_upper.astype(float) - at_lower

    def _estimate_multipliers(self, damping: float = 0.0) -> None:
        """A Gauss-Newton step from an optimum goes nowhere, and its multipliers are the true ones.

        A second step releases the inequalities whose multipliers have the wrong sign.
        """
        case_signs = self._hold_case_rows()
        plain = not (case_signs or self._reached().any() or (self._lower != self._upper).any())
        every, linear = np.ones(self._count, dtype=bool), self.program.linear_rows
        has_fixed = (self.state.lower == self.state.upper).any()
        is_exact = plain and self._exact_serves()
        system = self.curvature[0] if is_exact else self.system(exact=False, damping=damping)
        is_reduced = is_exact and not has_fixed
        reduced = self.curvature[1] if is_reduced else self.reduce(system, every, damping)
        values = system.border_gradient[self._count :]
        self.row_gaps = gaps(values, self._lower, self._upper)
        self.active, signs = self._judge(values, self._lower, self._upper, reduced.row_scale)
        if (equal := linear & (self._lower == self._upper)).sum() > 1:
            equalities = ReducedSystem(system.matrix, self.scaling, every, equal, linear)
            self.infeasibility = max(self.infeasibility, equalities.distance(self.row_gaps))
        if has_fixed or not plain:
            reduced = self.curvature[1] if is_exact else self.reduce(system, damping=damping)
        self._step(system, reduced)
        self.holds_all_bounds = False
        if plain:
            if has_fixed and self.multipliers.any():
                # Its gradient, which is a fixed unknown's multiplier, lacks the rows' part.
                vars(self).pop("curvature", None)
            return
        wrong = signs * self.multipliers < 0
        self.active &= ~wrong
        self.multipliers[wrong] = 0
        for number, sign in enumerate(case_signs):
            wrong = sign * self.case_multipliers(number) < 0
            for symbol in (case_multiplier(number), case_penalty(number)):
                self.case_data[symbol.name][wrong] = 0
        system = self.system(exact=False, damping=damping)
        self._step(system, self.reduce(system, damping=damping))

    def _exact_serves(self) -> bool:
        """Identification needs the exact Hessian, to which linear rows' multipliers add nothing.

        It serves in place of Gauss-Newton's if it is much like it. That has a diagonal of ones; on
        a plateau this one is far larger, and would promise no gain.
        """
        with suppress(NotFiniteError):
            if not self.has_curved_constraints and self.least_curvature > PLAIN_CURVATURE:
                return bool(self.curvature[1].eigenvalues.sum() <= 2 * self._count)
        return False

    def _newton_step(self, system: Arrowhead, reduced: ReducedSystem) -> tuple[Array, float]:
        """Along the active constraints: the move of the border, and the gain."""
        count = self._count
        right_side = -system.reduced_gradient
        right_side[count:] += system.border_gradient[count:]  # the rows stay where they are
        border = reduced.solve(right_side, ROUNDING)
        slope = system.local_slope(border) + system.border_gradient[:count] @ border[:count]
        return border, float(-0.5 * self.scaling.per_residual * slope)

    def _step(self, system: Arrowhead, reduced: ReducedSystem) -> None:
        count = self._count
        border, self.gain = self._newton_step(system, reduced)
        self.multipliers += border[count:]
        if not self.program.case_rows:
            return
        local = system.local_step(border)
        for number, row in enumerate(self.program.case_rows):
            at = selection(row.cases)
            change = sum(
                slope * (local[position, at] if kind == LOCAL else border[position])
                for kind, position, slope in self._case_derivatives(row)
            )
            self.case_multipliers(number)[at] += (
                self.case_data[case_penalty(number).name][at] * change
            )
