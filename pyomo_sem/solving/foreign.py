"""Any other Pyomo solver, by name or as an object. It is handed the ConcreteModel itself."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.bridge.reader import Reading
from pyomo_sem.numerics.callbacks import Callbacks
from pyomo_sem.numerics.program import Program, State
from pyomo_sem.numerics.scaling import Scaling, find_scaling
from pyomo_sem.solving.interfaces import Answer, call_solver
from pyomo_sem.solving.ipopt_like import call_ipopt_like, is_ipopt_like
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.scaled import independent_rows, row_excess
from pyomo_sem.solving.solution import Solution, Stop, crossed_bounds
from pyomo_sem.solving.suffixes import clear_duals, with_duals_from

# In scaled units.
_LARGEST_INFEASIBILITY = 1e-3


@dataclass(frozen=True, eq=False)
class LentModel:
    """An expanded ConcreteModel, which is lent to a solver and comes back as it was."""

    model: Any
    reading: Reading
    callbacks: Callbacks
    # Gives the units: the program, or the unedited one if edits hid its structure.
    guide: Program
    # Writes a state's values and settings, and the suffix `scaling_factor` that suits them.
    publish: Callable[[State], None]
    # Writes the values and settings alone.
    write: Callable[[State], None]
    read: Callable[[], Reading]
    # The settings that relax the kinks.
    relaxations: Sequence[int]

    @contextmanager
    def holding(self, state: State, kept_rows: Mask | None = None) -> Iterator[None]:
        own, variables = self.reading.state, self.reading.variables
        changed = np.flatnonzero((state.lower != own.lower) | (state.upper != own.upper))
        bounds = [(variables[k].lower, variables[k].upper) for k in changed]
        dropped = [] if kept_rows is None else np.flatnonzero(~kept_rows).tolist()
        rows = [row for k in dropped if (row := self.reading.constraints[k]) is not None]
        try:
            self.publish(state)
            for k in changed:
                variables[k].bounds = (float(state.lower[k]), float(state.upper[k]))
            for row in rows:
                row.deactivate()
            yield
        finally:
            for row in rows:
                row.activate()
            for k, own_bounds in zip(changed, bounds, strict=True):
                variables[k].bounds = own_bounds
            self.write(own)

    def point(self) -> Array:
        """The values in the model; NaN where one is missing."""
        variables = self.reading.variables
        x = np.array([0.0 if v is None else v.value for v in variables], dtype=float)
        # The sums that the reader gave an unknown of their own must be worked out anew.
        return self.read().state.x if any(v is None for v in variables) and _finite(x) else x


def _finite(values: Array | float) -> bool:
    return bool(np.isfinite(values).all())


class ForeignEngine:
    def __init__(self, profile: Profile, solver: Any, lent: LentModel) -> None:
        self._profile, self._solver, self._lent = profile, solver, lent

    def __call__(self, state: State, scaling: Scaling, warm: bool) -> Solution:
        lent = self._lent
        if crossed := crossed_bounds(state, lent.reading.nlp):
            return crossed
        state, unit = state.clipped(state.x), scaling.flat(lent.guide.n)
        with np.errstate(all="ignore"):
            if (state.lower == state.upper).all():  # Pyomo writes no problem without an unknown
                feasible = self._is_feasible(state)
                return Solution(state.x, Stop.OPTIMAL if feasible else Stop.INFEASIBLE, 0)
            kept = independent_rows(lent.callbacks, state, unit)
            solution = self._run(state, scaling, kept)
            if solution.stop is Stop.NOT_AN_OPTIMUM and not kept.all():
                # Rows with parallel gradients may still disagree.
                again = self._run(state, scaling, None)
                return again if again.stop.converged else replace(solution, stop=Stop.INFEASIBLE)
        return solution

    def _call(self) -> Answer:
        call = call_ipopt_like if is_ipopt_like(self._solver) else call_solver
        return call(self._profile.name, self._solver, self._lent.model, self._profile.options)

    def _run(self, state: State, scaling: Scaling, kept_rows: Mask | None) -> Solution:
        lent = self._lent
        unknowns = [v for v in lent.reading.variables if v is not None and not v.fixed]
        with lent.holding(state, kept_rows):
            for variable in unknowns:
                variable.stale = True
            before = [variable.value for variable in unknowns]
            clear_duals(lent.model)
            answer = self._call()
            x = lent.point()
            # Pyomo marks a variable as fresh when it is given a value, even the same one.
            untouched = bool(unknowns) and all(
                v.stale and v.value == value for v, value in zip(unknowns, before, strict=True)
            )
        if untouched or not _finite(x):
            stop = Stop.FAILED if answer.stop.converged else answer.stop
            return Solution(state.x, stop, message=answer.message or "it returned no point")
        stop = answer.stop
        if stop.converged and not self._is_feasible(state.at(x)):
            stop = Stop.NOT_AN_OPTIMUM
        history = answer.history if lent.reading.sign > 0 else ()
        solution = Solution(
            state.clipped(x).x,
            stop,
            answer.iterations,
            tuple(value / scaling.objective for value in history),
            message=answer.message,
        )
        return with_duals_from(lent.model, lent.reading, solution)

    def _is_feasible(self, state: State) -> bool:
        unit = find_scaling(self._lent.guide, state).flat(self._lent.guide.n)
        outside = np.maximum(state.lower - state.x, state.x - state.upper) / unit
        excess = np.append(outside, row_excess(self._lent.callbacks, state, unit))
        objective = self._lent.callbacks.objective(state.x, state.settings)
        return bool((excess <= _LARGEST_INFEASIBILITY).all()) and _finite(objective)
