"""`schur`: Newton's method with each case's block eliminated, as in bundle adjustment.

Steps are judged by an augmented Lagrangian. Bounds are met by holding the unknowns that press on
them. A program with other inequalities, or with case rows, goes to `schur_interior.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.errors import SolverError
from pyomo_sem.numerics.arrowhead import Arrowhead, Tolerances
from pyomo_sem.numerics.blocks import held_at_bounds
from pyomo_sem.numerics.cases import CaseProblems, separable_terms
from pyomo_sem.numerics.lagrangian import compile_lagrangian
from pyomo_sem.numerics.program import Point, Program, State
from pyomo_sem.numerics.reduced import ReducedSystem
from pyomo_sem.numerics.scaling import Scaling, find_scaling
from pyomo_sem.solving.adapters.schur_control import (
    FEASIBLE,
    LEAST_GAIN,
    ROUNDING,
    RUNAWAY,
    Caution,
    stop_when_stuck,
)
from pyomo_sem.solving.adapters.schur_interior import run_interior
from pyomo_sem.solving.base import Adapter, Engine, Form, Lend
from pyomo_sem.solving.profiles import with_defaults
from pyomo_sem.solving.solution import Solution, Stop, crossed_bounds

DEFAULTS = {"max_iter": 300, "time_limit": np.inf, "tol": 1e-8}
_AT_BOUND = 1e-9
_SMALLEST_CURVATURE = 1e-15
# Where no step gains, a gradient this small is acceptable.
_NEARLY_STATIONARY = 1e-4
_BACKTRACKS = 25
_SHORTEST_WITH_REFIT = 0.01


class Schur(Adapter):
    reads = Form.PROGRAM

    def check_options(self) -> None:
        with_defaults("schur", self.profile.options, DEFAULTS)

    def engine(self, program: Program | None, lend: Lend) -> Engine:
        if program is None:
            raise SolverError(
                "schur cannot solve this model: what was added to it ties cases to each other. "
                "Use the solver ipopt."
            )
        options, places = with_defaults("schur", self.profile.options, DEFAULTS), program.row_places

        def solve(state: State, warm: bool) -> Solution:
            found = run_schur(program, options, state, warm)
            if places is None or found.multipliers is None:
                return found
            return replace(found, multipliers=found.multipliers[np.argsort(places)])

        return solve


@dataclass(frozen=True, eq=False)
class _Step:
    x: Array
    multipliers: Array
    row_scale: Array
    derivative: float  # of the scaled Lagrangian along the step
    # The largest entries, in scaled units.
    length: float
    gradient: float
    # The reduced Hessian's lowest eigenvalue, without the damping.
    curvature: float


class _Newton:
    def __init__(self, program: Program, state: State, scaling: Scaling) -> None:
        self.program, self.scaling = program, scaling
        self.targets = np.array([row.lower for row in program.rows], dtype=float)
        self.multipliers = np.zeros(len(program.rows))
        self.state = state.clipped(state.x)
        self.objective, self.gaps = self.values(self.state)

    def values(self, state: State) -> tuple[float, Array]:
        point = Point(self.program, state)
        return point.sum(self.program.objective), point.row_values() - self.targets

    def step(self, caution: Caution) -> _Step | None:
        exact, damping = caution.exact, caution.damping
        program, state, scaling = self.program, self.state, self.scaling
        tolerances = Tolerances(_AT_BOUND, caution.floor if exact else _SMALLEST_CURVATURE, damping)
        lagrangian = compile_lagrangian(program, exact)
        system = Arrowhead(program, lagrangian, state, scaling, tolerances, self.multipliers)
        if not (np.isfinite(system.matrix).all() and np.isfinite(system.reduced_gradient).all()):
            return None
        count = len(program.shared_names)
        gradient = system.border_gradient[:count]
        shared, lower, upper = (program.split(v)[1] for v in (state.x, state.lower, state.upper))
        free = ~held_at_bounds(shared, lower, upper, gradient, _AT_BOUND * scaling.shared)
        system.reduced_gradient[count:] -= self.targets
        border, reduced = self._border_step(system, free, lower - shared, upper - shared, damping)
        local = system.local_step(border)

        def largest(by_slot: Array, of_shared: Array, power: int) -> float:
            slots = np.abs(by_slot).max(axis=1) * scaling.local**power
            return float(np.append(slots, np.abs(of_shared) * scaling.shared**power).max(initial=0))

        system.local_gradient[system.pivots == np.inf] = 0
        derivative = np.vdot(system.local_gradient, local) + gradient @ border[:count]
        return _Step(
            np.concatenate([local.ravel(), border[:count]]),
            border[count:],
            reduced.row_scale,
            scaling.objective * float(derivative - border[count:] @ self.gaps),
            largest(local, border[:count], -1),
            scaling.objective * largest(system.local_gradient, gradient * free, 1),
            float(reduced.eigenvalues.min(initial=1)) - damping,
        )

    def _border_step(
        self, system: Arrowhead, free: Mask, down: Array, up: Array, damping: float
    ) -> tuple[Array, ReducedSystem]:
        """The unknown that would cross its bound first stops there, and the others adjust.

        Cutting the step off afterwards would break the equalities that the unknown is part of.
        """
        free, active = free.copy(), np.ones(len(self.targets), dtype=bool)
        pinned = np.zeros(len(system.matrix))
        while True:
            reduced = ReducedSystem(
                system.matrix, self.scaling, free, active, self.program.linear_rows, damping
            )
            right_side = -system.reduced_gradient - system.matrix @ pinned
            border = pinned + reduced.solve(right_side, _SMALLEST_CURVATURE)
            step = border[: len(free)]
            allowed = np.clip(step, down, up)
            crossing = np.flatnonzero(free & (allowed != step))
            if not len(crossing):
                return border, reduced
            first = crossing[np.argmin(allowed[crossing] / step[crossing])]
            free[first], pinned[first] = False, allowed[first]

    def bound_duals(self) -> tuple[Array, Array]:
        """NaN for a fixed unknown."""
        program, state, scaling = self.program, self.state, self.scaling
        reach, is_free = _AT_BOUND * scaling.flat(program.n), state.lower < state.upper
        at_lower, at_upper = state.x - state.lower <= reach, state.upper - state.x <= reach
        gradient = np.where(is_free, 0.0, np.nan)
        if (is_free & (at_lower | at_upper)).any():
            lagrangian, tolerances = compile_lagrangian(program, False), Tolerances(_AT_BOUND, 1.0)
            system = Arrowhead(program, lagrangian, state, scaling, tolerances, self.multipliers)
            gradient += np.append(system.local_gradient, system.border_gradient)[: len(gradient)]
        return np.maximum(gradient * at_lower, 0), np.minimum(gradient * at_upper, 0)

    def _with_cases_refitted(self, trial: State, multipliers: Array) -> State:
        """Variable projection: the scores follow the valley that a straight step has left."""
        program, slots = self.program, len(self.program.local_names)
        terms, scores = separable_terms(program, multipliers), program.split(trial.x)[0]
        for chunk in program.chunks() if slots else ():
            cases = np.arange(chunk.start, chunk.stop)
            problems = CaseProblems(program, terms, trial, multipliers, cases, slots)
            problems.descend(self.scaling, steps=3)
            scores[:, chunk] = problems.scores
        return trial

    def advance(self, step: _Step) -> float:
        """Backtracks along `step`, and returns the fraction taken: 0 if none gains."""
        multipliers = self.multipliers + step.multipliers
        distance = float(np.sum((self.gaps * step.row_scale) ** 2))
        penalty = max(1.0, 4 * step.derivative / distance) if distance > 0 else 1.0
        derivative = step.derivative - penalty * distance

        def merit(objective: float, gaps: Array) -> float:
            lagrangian = self.scaling.objective * float(objective + multipliers @ gaps)
            return lagrangian + penalty / 2 * float(np.sum((gaps * step.row_scale) ** 2))

        before = merit(self.objective, self.gaps)
        fraction = 1.0
        for _ in range(_BACKTRACKS):
            trial = self.state.clipped(self.state.x + fraction * step.x)
            objective, gaps = self.values(trial)
            enough = (
                before + 1e-4 * fraction * derivative + ROUNDING * self.program.magnitude(before)
            )
            if not merit(objective, gaps) <= enough and fraction > _SHORTEST_WITH_REFIT:
                partway = self.multipliers + fraction * step.multipliers
                trial = self._with_cases_refitted(trial, partway)
                objective, gaps = self.values(trial)
            if merit(objective, gaps) <= enough:
                self.state, self.objective, self.gaps = trial, objective, gaps
                self.multipliers += fraction * step.multipliers
                return fraction
            fraction /= 3
        return 0.0


def run_schur(program: Program, options: Mapping[str, float], state: State, warm: bool) -> Solution:
    if crossed := crossed_bounds(state):
        return crossed
    with np.errstate(all="ignore"):
        if program.case_rows or any(row.lower != row.upper for row in program.rows):
            return run_interior(program, options, state, warm)
        newton = _Newton(program, state, find_scaling(program, state))
        history = [newton.objective]
        stop = _iterate(newton, history, options, exact=warm)
        duals = newton.multipliers, newton.bound_duals()
    return Solution(newton.state.x, stop, len(history) - 1, (*history,), *duals)


def _iterate(
    newton: _Newton, history: list[float], options: Mapping[str, float], exact: bool
) -> Stop:
    deadline, tolerance = perf_counter() + options["time_limit"], options["tol"]
    caution, magnitude = Caution(exact), newton.program.magnitude
    while True:
        step = caution.step(newton.step)
        if step is None or not np.isfinite(newton.objective):
            return Stop.INVALID_NUMBER
        distance = np.abs(newton.gaps * step.row_scale).max(initial=0)
        # In a narrow valley the gradient is small long before the optimum, but the gain is not.
        gain = abs(step.derivative) / newton.scaling.objective
        has_levelled_off = gain <= LEAST_GAIN * tolerance * magnitude(history[-1])
        if max(step.gradient, distance) <= tolerance and has_levelled_off:
            return Stop.OPTIMAL
        usual = max(magnitude(history[0]), 1 / newton.scaling.objective)
        if abs(newton.objective) > RUNAWAY * usual and distance > 1:
            return Stop.DIVERGED
        if len(history) > options["max_iter"]:
            return Stop.ITERATION_LIMIT
        if perf_counter() > deadline:
            return Stop.TIME_LIMIT
        fraction = newton.advance(step)
        history.append(newton.objective)
        # Newton's method squares the error, so after a step this short none is left to find.
        is_short = step.length <= tolerance ** (0.6 if caution.exact else 1)
        if fraction == 1 and caution.damping == 0 and is_short:
            distance = np.abs(newton.gaps * step.row_scale).max(initial=0)
            return Stop.OPTIMAL if distance <= FEASIBLE else Stop.INFEASIBLE
        if caution.is_stuck(fraction):
            return stop_when_stuck(distance, step.gradient < _NEARLY_STATIONARY)
        caution.learn(fraction, history[-2] - history[-1], magnitude(history[-2]))
