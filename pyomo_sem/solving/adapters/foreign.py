"""Any other Pyomo solver, by name or as an object. It is handed the ConcreteModel itself."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Mask
from pyomo_sem.numerics.program import Program, State
from pyomo_sem.numerics.scaling import Scaling, find_scaling
from pyomo_sem.solving.adapters.interfaces import Answer, call_solver
from pyomo_sem.solving.adapters.suffixes import clear_duals, with_duals_from
from pyomo_sem.solving.base import Adapter, Engine, Lend
from pyomo_sem.solving.lending import LentModel
from pyomo_sem.solving.scaled import independent_rows, row_excess
from pyomo_sem.solving.solution import Solution, Stop, crossed_bounds

# In scaled units.
_LARGEST_INFEASIBILITY = 1e-3


class PyomoAdapter(Adapter):
    takes_integers = True  # for all we know; its answer will show

    def check_options(self) -> None:
        """Only the solver knows them."""

    def call(self, model: Any) -> Answer:
        return call_solver(self.profile.name, self.solver, model, self.profile.options)

    def engine(self, program: Program | None, lend: Lend) -> Engine:
        name = self.profile.name
        return _CheckedEngine(name, self.call, lend().to_other_solver(name))


class _CheckedEngine:
    def __init__(self, name: str, call: Callable[[Any], Answer], lent: LentModel) -> None:
        self._name, self._call, self._lent = name, call, lent

    def __call__(self, state: State, warm: bool) -> Solution:
        lent, scaling = self._lent, find_scaling(self._lent.reading.guide, state)
        if crossed := crossed_bounds(state, lent.reading.nlp):
            return crossed
        state, unit = state.clipped(state.x), scaling.flat(lent.reading.guide.n)
        with np.errstate(all="ignore"):
            if (state.lower == state.upper).all():  # Pyomo writes no problem without an unknown
                feasible = self._is_feasible(state)
                return Solution(state.x, Stop.OPTIMAL if feasible else Stop.INFEASIBLE, 0)
            kept = independent_rows(lent.reading.callbacks, state, unit)
            solution = self._run(state, scaling, kept)
            if solution.stop is Stop.NOT_AN_OPTIMUM and not kept.all():
                # Rows with parallel gradients may still disagree.
                again = self._run(state, scaling, None)
                return again if again.stop.converged else replace(solution, stop=Stop.INFEASIBLE)
        return solution

    def _run(self, state: State, scaling: Scaling, kept_rows: Mask | None) -> Solution:
        lent = self._lent
        unknowns = [v for v in lent.reading.variables if v is not None and not v.fixed]
        with lent.holding(state, kept_rows):
            for variable in unknowns:
                variable.stale = True
            before = [variable.value for variable in unknowns]
            clear_duals(lent.model)
            lent.write_scaling(state)
            answer = self._call(lent.model)
            x = lent.point()
            # Pyomo marks a variable as fresh when it is given a value, even the same one.
            untouched = bool(unknowns) and all(
                v.stale and v.value == value for v, value in zip(unknowns, before, strict=True)
            )
        if untouched or not np.isfinite(x).all():
            stop = Stop.FAILED if answer.stop.converged else answer.stop
            return Solution(state.x, stop, message=answer.message or "it returned no point")
        stop, discrete = answer.stop, lent.reading.discrete
        if stop.converged and not discrete.holds(state.at(x), scaling.flat(lent.reading.guide.n)):
            raise discrete.refusal(self._name)  # it has solved the relaxation without a word
        if stop.converged and not self._is_feasible(state.at(x)):
            stop = Stop.NOT_AN_OPTIMUM
        history = tuple(f / scaling.objective for f in answer.history if lent.reading.sign > 0)
        x = state.clipped(x).x
        solution = Solution(x, stop, answer.iterations, history, message=answer.message)
        return with_duals_from(lent.model, lent.reading, solution)

    def _is_feasible(self, state: State) -> bool:
        guide, callbacks = self._lent.reading.guide, self._lent.reading.callbacks
        unit = find_scaling(guide, state).flat(guide.n)
        outside = np.maximum(state.lower - state.x, state.x - state.upper) / unit
        excess = np.append(outside, row_excess(callbacks, state, unit))
        objective = callbacks.objective(state.x, state.settings)
        return bool((excess <= _LARGEST_INFEASIBILITY).all() and np.isfinite(objective))
