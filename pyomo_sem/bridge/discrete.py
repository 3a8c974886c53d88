"""A model's discrete choices: its integer variables, and which members of an SOS may be nonzero.

With the choices held, the problem is continuous, and is finished and checked as any other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.bridge.pyomo_internals import restricted_positions
from pyomo_sem.errors import SolverError
from pyomo_sem.numerics.program import State

# Mixed-integer solvers allow themselves 1e-5 or less by default.
_NEARLY_WHOLE = 1e-4


@dataclass(frozen=True, eq=False)
class OrderedSet:
    """An SOS: only `level` neighbours among its members may differ from 0."""

    name: str
    level: int
    members: Indices

    def zeros(self, state: State) -> Indices:
        """The members outside the neighbours that are largest, or whose bounds exclude 0."""
        if len(self.members) <= self.level:
            return self.members[:0]
        windows = np.lib.stride_tricks.sliding_window_view(self.members, self.level)
        needed = ((state.lower[windows] > 0) | (state.upper[windows] < 0)).sum(axis=1)
        best = np.lexsort((np.abs(state.x[windows]).sum(axis=1), needed))[-1]
        return np.setdiff1d(self.members, windows[best])


@dataclass(frozen=True, eq=False)
class Discrete:
    """Positions are those of a state's `x`."""

    integers: Indices
    sets: tuple[OrderedSet, ...]
    # One of the components, for messages; empty if the model is continuous.
    example: str

    def __bool__(self) -> bool:
        return bool(self.example)

    def refusal(self, solver: str) -> SolverError:
        return SolverError(
            f"The solver {solver} takes continuous problems only, and the model has "
            f"{self.example}. Use a mixed-integer solver such as scip, or make the choice "
            "yourself: fix the integers, and deactivate each SOS constraint."
        )

    def _zeros(self, state: State) -> Indices:
        return np.concatenate([self.integers[:0], *(each.zeros(state) for each in self.sets)])

    def held(self, state: State) -> State:
        """At the choices nearest to `state.x`. Bounds cross where they do not allow those."""
        if not self:
            return state
        state = state.released()
        x, lower, upper = state.x.copy(), state.lower.copy(), state.upper.copy()
        zeros = self._zeros(state)
        x[self.integers], x[zeros] = np.round(x[self.integers]) + 0.0, 0.0  # no -0
        places = np.append(self.integers, zeros)
        before = places, lower[places], upper[places]
        lower[places] = np.fmax(lower[places], x[places])
        upper[places] = np.fmin(upper[places], x[places])
        return replace(state, x=x, lower=lower, upper=upper, choices=before)

    def holds(self, state: State, unit: Array) -> bool:
        """Whether the point makes the choices. An SOS member's distance from 0 is in its `unit`."""
        whole, zeros = state.x[self.integers], self._zeros(state)
        off_by = np.append(whole - np.round(whole), state.x[zeros] / unit[zeros])
        return bool((np.abs(off_by) <= _NEARLY_WHOLE).all())

    def announce(self, variables: list[Any]) -> None:
        """Only `set_value` passes a binary's value on to the Boolean variable of its disjunct."""
        for variable in map(variables.__getitem__, self.integers):
            variable.set_value(variable.value, skip_validation=True)


def read_sets(model: Any, position: Callable[[Any], int]) -> tuple[OrderedSet, ...]:
    sets = []
    for sos in model.component_data_objects(pyo.SOSConstraint, active=True):
        if sos.level not in (1, 2):
            raise SolverError(f"The SOSConstraint '{sos.name}' must be of type 1 or 2.")
        members = [position(v) for v, _ in sorted(sos.get_items(), key=lambda item: item[1])]
        sets.append(OrderedSet(sos.name, sos.level, np.array(members, dtype=np.intp)))
    return tuple(sets)


def read_discrete(variables: list[Any], sets: tuple[OrderedSet, ...]) -> Discrete:
    free = (k for k in restricted_positions(variables) if not variables[k].fixed)
    integers = [k for k in free if not variables[k].is_continuous()]
    for variable in map(variables.__getitem__, integers):
        if not variable.is_integer():
            raise SolverError(
                f"The domain of '{variable.name}' is neither an interval nor a range of integers. "
                "Write it with a binary variable for each value, or fix it."
            )
    examples = [f"the variable '{variables[k].name}', which is an integer" for k in integers[:1]]
    examples += [f"the SOSConstraint '{each.name}'" for each in sets[:1]]
    return Discrete(np.array(integers, dtype=np.intp), sets, examples[0] if examples else "")
