"""`schur` for inequalities and per-case constraints: a primal-dual interior-point method.

Among many cases some case is always about to hit a bound. So each case has a step length of its
own, and only the bounds of the border shorten the step of all.
"""

from collections.abc import Mapping
from dataclasses import replace
from time import perf_counter

import numpy as np

from pyomo_sem.algebra.functions import positive_arguments
from pyomo_sem.algebra.tape import Array
from pyomo_sem.numerics.barrier import Barrier, Direction, Iterate
from pyomo_sem.numerics.program import Program, State, selection
from pyomo_sem.numerics.scaling import find_scaling
from pyomo_sem.numerics.slacks import SlackForm
from pyomo_sem.solving.adapters.schur_control import (
    FAR_FROM_FEASIBLE,
    FEASIBLE,
    LAST_FLOOR,
    LEAST_GAIN,
    ROUNDING,
    RUNAWAY,
    Caution,
    stop_when_stuck,
)
from pyomo_sem.solving.solution import Solution, Stop, crossed_bounds

# All in scaled units. The barrier's first weight and the least first gap: cold, and warm.
_COLD, _WARM = (0.1, 1e-2), (1e-5, 1e-4)
# The barrier's last weight, times `tol`, and the least that rounding leaves a meaning to.
_LAST_MU, _LEAST_MU = 1e-3, 1e-17
# Times mu. Without it the barrier drives an unknown that nothing determines ever further off.
_LEAST_DAMPING = 1e-2
# The least share of a gap or a dual that a step leaves, and how far their product may be from mu.
_LEFT, _OFF_CENTRE = 5e-3, 1e10
_ON_BOUND = 1e-8
# Where no step gains, a promise this small is acceptable.
_NEARLY_STATIONARY = 1e-8
# Constraints that stay violated against such duals, for so many steps, contradict each other.
_VAST_DUAL, _STEPS_IN_VAIN = 1e8, 25
_BACKTRACKS = 20


class _Search:
    def __init__(self, program: Program, state: State, warm: bool) -> None:
        self.form = form = SlackForm(program, state, find_scaling(program, state))
        self.barrier = barrier = Barrier(form)
        self.mu, push = _WARM if warm else _COLD
        count = form.unknowns
        margin = np.fmin(push * form.unit, 1e-2 * (form.upper - form.lower))
        low, high = form.lower + margin, form.upper - margin
        x = np.clip(state.x, low[:count], high[:count])
        values = form.constraint_values(form.point(x))
        variables = np.append(x, np.clip(values, low[count:], high[count:]))
        gaps = (variables[barrier.at] - barrier.bounds()) * barrier.slope
        gaps = np.maximum(gaps, (margin / form.unit)[barrier.at])
        self.now = self._at(variables, np.zeros(len(values)), gaps, self.mu / gaps)

    def _at(self, variables: Array, multipliers: Array, gaps: Array, duals: Array) -> Iterate:
        form = self.form
        point = form.point(variables)
        residuals = form.constraint_values(point) - variables[form.unknowns :]
        objective = point.sum(form.program.objective)
        return Iterate(variables, objective, residuals, multipliers, gaps, duals)

    @property
    def distance(self) -> float:
        scaled = self.now.residuals / self.form.unit[self.form.unknowns :]
        return float(np.abs(scaled).max(initial=0))

    def step(self, caution: Caution) -> Direction | None:
        floor = caution.floor if caution.exact else LAST_FLOOR
        damping = caution.damping + _LEAST_DAMPING * self.mu
        return self.barrier.direction(self.now, self.mu, caution.exact, floor, damping)

    def _moved(self, step: Direction, lengths: Array) -> Iterate:
        """`lengths` has one for each case, and then the border's."""
        form, now = self.form, self.now
        variables = now.variables + lengths[form.owner] * step.variables
        np.clip(variables, form.lower, form.upper, out=variables)
        gaps = now.gaps + lengths[self.barrier.owner] * step.gaps
        return self._at(variables, now.multipliers, gaps, now.duals)

    def _longest(self, step: Direction) -> Array:
        limits, allowed = np.ones(self.form.program.n + 1), (_LEFT - 1) * self.now.gaps
        blocked = np.flatnonzero(step.gaps < allowed)
        np.minimum.at(limits, self.barrier.owner[blocked], allowed[blocked] / step.gaps[blocked])
        return limits

    def _merit(self, point: Iterate, step: Direction, penalty: float) -> float:
        """An augmented Lagrangian with the barrier, less the barrier's present value."""
        lagrangian = point.objective + step.multipliers @ point.residuals
        return float(
            self.form.scaling.objective * lagrangian
            + penalty / 2 * (step.weights @ point.residuals**2)
            - self.mu * np.log(point.gaps / self.now.gaps).sum()
        )

    def _case_merits(self, point: Iterate, step: Direction, penalty: float) -> Array:
        form, factor = self.form, self.form.scaling.objective
        forces = factor * step.multipliers + penalty / 2 * step.weights * point.residuals
        merits = factor * form.case_lagrangians(point.variables, step.multipliers)
        merits += form.by_case(forces * point.residuals).sum(axis=0)
        logs = np.bincount(self.barrier.owner, np.log(point.gaps), len(merits) + 1)
        return np.nan_to_num(merits - self.mu * logs[:-1], nan=np.inf)

    def _best_lengths(
        self, step: Direction, lengths: Array, trial: Iterate, penalty: float
    ) -> Array:
        """A case that overshoots takes a shorter step, and does not hold up the others."""
        best, least = lengths.copy(), self._case_merits(trial, step, penalty)
        for share in (0.3, 0.03):
            shorter = np.append(share * lengths[:-1], lengths[-1])
            merits = self._case_merits(self._moved(step, shorter), step, penalty)
            best[:-1] = np.where(merits < least, shorter[:-1], best[:-1])
            least = np.minimum(merits, least)
        return best

    def advance(self, step: Direction) -> tuple[float, float]:
        """Backtracks. Returns the share taken of what the bounds allow, 0 if none gains, and the
        border's step length."""
        now, form = self.now, self.form
        violation = float(step.weights @ now.residuals**2)
        penalty = max(1.0, 4 * step.derivative / violation) if violation > 0 else 1.0
        derivative = step.derivative - penalty * violation
        noise = ROUNDING * form.scaling.objective * form.program.magnitude(now.objective)
        before, limits, share = self._merit(now, step, penalty) + noise, self._longest(step), 1.0
        for _ in range(_BACKTRACKS):
            lengths = np.minimum(limits, share * limits[-1])
            enough = before + 1e-4 * lengths[-1] * derivative
            trial = self._moved(step, lengths)
            merit = self._merit(trial, step, penalty)
            if not merit <= enough and share > 0.1 and form.program.local_names:
                lengths = self._best_lengths(step, lengths, trial, penalty)
                trial = self._moved(step, lengths)
                merit = self._merit(trial, step, penalty)
            if merit <= enough:
                self._accept(trial, step, lengths, share)
                return share, float(lengths[-1])
            share /= 3
        return 0.0, 0.0

    def _accept(self, trial: Iterate, step: Direction, lengths: Array, share: float) -> None:
        now, owners = self.now, self.form.owner[self.form.unknowns :]
        multipliers = now.multipliers + lengths[owners] * (step.multipliers - now.multipliers)
        duals = np.maximum(now.duals + share * (step.duals - now.duals), _LEFT * now.duals)
        centre = self.mu / trial.gaps
        duals = np.clip(duals, centre / _OFF_CENTRE, centre * _OFF_CENTRE)
        self.now = replace(trial, multipliers=multipliers, duals=duals)

    def solution(self, stop: Stop, history: list[float]) -> Solution:
        form, barrier, now, program = self.form, self.barrier, self.now, self.form.program
        x = now.variables.copy()
        if stop.converged and not _guards_a_domain(program):
            reached = now.gaps < np.minimum(_ON_BOUND, now.duals)
            x[barrier.at[reached]] = barrier.bounds()[reached]
        duals = now.duals * barrier.slope / form.scaling.objective
        at_lower, at_upper = (
            np.where(form.is_fixed, np.nan, barrier.by_variable(duals * side))[: form.unknowns]
            for side in (barrier.slope > 0, barrier.slope < 0)
        )
        of_cases = zip(form.by_case(now.multipliers), program.case_rows, strict=True)
        multipliers = [now.multipliers[: len(program.rows)]]
        multipliers += [own[selection(row.cases)] for own, row in of_cases]
        return Solution(
            x[: form.unknowns],
            stop,
            len(history) - 1,
            (*history,),
            np.concatenate(multipliers),
            (at_lower, at_upper),
        )


def _guards_a_domain(program: Program) -> bool:
    """Then a derivative may be infinite on a bound."""
    terms = (*program.objective, *(term for row in program.rows for term in row.terms))
    exprs = [term.expr for term in terms] + [row.expr for row in program.case_rows]
    return any(map(positive_arguments, exprs))


def run_interior(
    program: Program, options: Mapping[str, float], state: State, warm: bool
) -> Solution:
    search = _Search(program, state.clipped(state.x), warm)
    if crossed := crossed_bounds(replace(state, lower=search.form.lower, upper=search.form.upper)):
        return crossed
    history = [search.now.objective]
    return search.solution(_iterate(search, history, options, exact=warm), history)


def _iterate(
    search: _Search, history: list[float], options: Mapping[str, float], exact: bool
) -> Stop:
    deadline, tolerance = perf_counter() + options["time_limit"], options["tol"]
    magnitude, factor = search.form.program.magnitude, search.form.scaling.objective
    caution, last_mu, in_vain = Caution(exact), max(_LAST_MU * tolerance, _LEAST_MU), 0
    if not (bounds := len(search.now.gaps)):
        search.mu = last_mu
    while True:
        step = caution.step(search.step)
        if step is None or not np.isfinite([search.now.objective, step.derivative]).all():
            return Stop.INVALID_NUMBER
        distance, gain = search.distance, abs(step.derivative)
        size = max(factor * magnitude(history[-1]), 1.0)
        # A bound that ought to let go holds the step back, and shows only in its dual.
        is_settled = search.mu <= last_mu and step.duals.min(initial=0) >= -100 * tolerance
        has_levelled_off = gain <= max(LEAST_GAIN * tolerance * size, 10 * last_mu)
        is_last = is_settled and has_levelled_off and distance <= FEASIBLE and caution.damping < 1
        is_strained = distance > FAR_FROM_FEASIBLE and search.now.duals.max(initial=0) > _VAST_DUAL
        if (in_vain := in_vain + 1 if is_strained else 0) > _STEPS_IN_VAIN:
            return Stop.INFEASIBLE
        if size > RUNAWAY * max(factor * magnitude(history[0]), 1.0):
            return Stop.DIVERGED
        if len(history) > options["max_iter"]:
            return Stop.OPTIMAL if is_last else Stop.ITERATION_LIMIT
        if perf_counter() > deadline:
            return Stop.TIME_LIMIT
        unsolved = gain + step.weights @ search.now.residuals**2
        share, length = search.advance(step)
        del step  # or two would be in memory at once
        history.append(search.now.objective)
        if is_last and search.distance <= FEASIBLE:
            return Stop.OPTIMAL
        if caution.is_stuck(share):
            return stop_when_stuck(distance, is_settled and gain < _NEARLY_STATIONARY)
        # The barrier problem is solved well enough once each bound has about mu left to gain.
        if length > 0.5 and unsolved <= max(10, bounds) * search.mu + ROUNDING * size:
            search.mu = max(min(search.mu / 10, search.mu**1.5), last_mu)
        caution.learn(share, factor * (history[-2] - history[-1]), size)
