"""One formulation bound to one solver: read and compiled once, solved as often as needed."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.callbacks import Callbacks
from pyomo_sem.numerics.optimum import NotFiniteError, Optimum
from pyomo_sem.numerics.program import Point, Program, State
from pyomo_sem.numerics.scaling import find_scaling
from pyomo_sem.solving import engines
from pyomo_sem.solving.profiles import SCHUR, Profile
from pyomo_sem.solving.scaled import row_factors
from pyomo_sem.solving.solution import Solution, Stop

if TYPE_CHECKING:
    from pyomo_sem.bridge.reader import Reading
    from pyomo_sem.formulation.concrete import Concrete

# What a point must meet to count as an optimum, whatever the solver says.
# The units are the scaling's, in which a gain of 1 is a move of about one standard error.
_LARGEST_GAIN = 1e-4
_LARGEST_INFEASIBILITY = 1e-3


@dataclass(frozen=True, eq=False)
class Solved:
    """A solver's last point."""

    state: State
    solution: Solution
    objective: float  # penalties included
    program: Program | None
    trust_multipliers: bool = False

    @property
    def converged(self) -> bool:
        return self.solution.stop.converged

    @cached_property
    def optimum(self) -> Optimum | None:
        """None where it cannot be examined: edits hid the structure, or a slope is infinite."""
        if self.program is None or not np.isfinite(self.state.x).all():
            return None
        multipliers = self.solution.multipliers if self.trust_multipliers else None
        try:
            return Optimum(
                self.program, self.state, find_scaling(self.program, self.state), multipliers
            )
        except NotFiniteError:
            return None

    def verified(self) -> "Solved":
        """Takes back a claim of convergence that the point does not bear out."""
        optimum = self.optimum if self.converged else None
        if optimum is None:
            return self
        near = optimum.gain <= _LARGEST_GAIN and optimum.infeasibility <= _LARGEST_INFEASIBILITY
        if near and not any(map(Point(optimum.program, self.state).breaks, optimum.program.rows)):
            return self
        return replace(self, solution=replace(self.solution, stop=Stop.NOT_AN_OPTIMUM))


class Session:
    """`state` is where to start, unless a ConcreteModel is given: then its own state is."""

    def __init__(
        self,
        formulation: Formulation,
        profile: Profile,
        state: State,
        concrete: "Concrete | None" = None,
    ) -> None:
        self.formulation, self.profile = formulation, profile
        self.seconds: dict[str, float] = {"building": 0.0, "derivatives": 0.0, "solver": 0.0}
        self.iterations: int | None = 0
        self.history: list[float] = []
        began = perf_counter()
        if concrete is None and engines.needs_pyomo_model(profile):
            from pyomo_sem.formulation.concrete import Concrete

            concrete = Concrete(formulation, state)
        if concrete is not None and engines.needs_expansion(profile):
            concrete.expand(state)
        self.concrete = concrete
        self.reading: Reading | None = None if concrete is None else concrete.read()
        self.state = state if self.reading is None else self.reading.state
        self.program = formulation.program if self.reading is None else self.reading.program
        self.seconds["building"] += perf_counter() - began

    @cached_property
    def _engine(self) -> engines.Engine:
        if self.profile.solver == SCHUR or self.reading is None:
            return engines.schur_engine(self.profile, self.program)
        if not engines.needs_expansion(self.profile):
            return engines.nlp_engine(self.profile, self.reading.nlp, self.formulation.program.n)
        from pyomo_sem.solving.choosing import foreign_engine
        from pyomo_sem.solving.foreign import LentModel

        assert self.concrete is not None
        lent = LentModel(
            self.concrete.model,
            self.reading,
            self._callbacks,
            self.guide,
            self.publish,
            partial(self.concrete.write, variables=self.reading.variables),
            self.concrete.read,
            [kink.relaxation.name for kink in self.formulation.kinks],
        )
        return foreign_engine(self.profile, lent)

    @cached_property
    def _callbacks(self) -> Callbacks:
        assert self.reading is not None
        return Callbacks(self.reading.nlp)

    @cached_property
    def guide(self) -> Program:
        """The program, or if edits hid its structure, the unedited one with their unknowns."""
        if self.program is not None:
            return self.program
        own = self.formulation.program
        added = len(self.state.x) - len(self.formulation.lower)
        return replace(own, shared_names=(*own.shared_names, *[""] * added))

    def at(self, state: State, solution: Solution) -> Solved:
        state = state.at(solution.x)
        if self.program is None:
            objective = self._callbacks.objective(state.x, state.settings)
        elif self.profile.solver == SCHUR and solution.history:
            objective = solution.history[-1]
        else:
            objective = Point(self.program, state).sum(self.program.objective)
        trust = self.profile.solver == SCHUR and solution.stop is Stop.OPTIMAL
        return Solved(state, solution, objective, self.program, trust)

    def solve(self, state: State, warm: bool = False) -> Solved:
        """One run of the solver."""
        began = perf_counter()
        solution = self._engine(state, find_scaling(self.guide, state), warm)
        self.seconds["derivatives"] += solution.derivative_seconds
        self.seconds["solver"] += perf_counter() - began - solution.derivative_seconds
        known = self.iterations is not None and solution.iterations is not None
        self.iterations = (self.iterations or 0) + (solution.iterations or 0) if known else None
        self.history += solution.history
        return self.at(state, solution)

    def publish(self, state: State) -> None:
        """Writes `state`, and the scaling that suits it, into the expanded model."""
        if self.concrete is None or self.reading is None or not self.concrete.is_expanded:
            return
        self.concrete.write(state, self.reading.variables)
        scaling = find_scaling(self.guide, state)
        unit = scaling.flat(self.guide.n)
        rows = row_factors(self._callbacks, state, unit)
        self.concrete.write_scaling(self.reading, unit, scaling.objective, rows)

    def publish_duals(self, solution: Solution) -> None:
        """Also clears those of an earlier solve."""
        from pyomo_sem.solving.suffixes import write_duals

        if self.profile.solver == SCHUR:  # it orders the rows in its own way
            solution = replace(solution, multipliers=None)
        if self.concrete and self.reading:
            write_duals(self.concrete.model, self.reading, solution)

    def residual_values(self, state: State) -> list[Array]:
        """As the formulation's, but following a user's edits of `eps`."""
        values = self.formulation.residual_values(state)
        if self.concrete is None or self.reading is None or self.reading.same_objective:
            return values
        self.concrete.write(state, self.reading.variables)
        edited = {residual.index(): residual() for residual in self.concrete.edited_residuals()}
        numbers = self.formulation.program.numbers
        return [
            np.array(
                [edited.get((c, r.label), v) for c, v in zip(numbers(r.cases), own, strict=True)]
            )
            for r, own in zip(self.formulation.residuals, values, strict=True)
        ]
