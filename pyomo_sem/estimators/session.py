"""One formulation bound to one solver: read and compiled once, solved as often as needed."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import listing
from pyomo_sem.estimators.lasso import ready_to_solve, strength_of, with_exact_zeros
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.feasibility import largest_violation, projected
from pyomo_sem.numerics.optimality import LARGEST_DISTANCE, Optimality
from pyomo_sem.numerics.optimum import FLAT, Optimum
from pyomo_sem.numerics.plateau import beyond_plateau
from pyomo_sem.numerics.program import Point, Program, State
from pyomo_sem.numerics.reduced import NotFiniteError
from pyomo_sem.solving.base import Engine, Form
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.registry import adapter_for, fastest_profile, is_default_solver
from pyomo_sem.solving.solution import SAME_OBJECTIVE, Solution, Stop

if TYPE_CHECKING:
    from pyomo_sem.bridge.reader import Reading
    from pyomo_sem.formulation.concrete import Concrete
    from pyomo_sem.solving.lending import LentModel

# Runs of the solver from its own last point, and steps onto the constraints.
_MOST_RESTARTS, _MOST_PROJECTIONS = 4, 8
_WITHOUT_A_STEP = (Stop.STALLED, Stop.FAILED)
# The fastest solver's options where it only prepares a start, and where that may be rough.
_APPROACH, _ROUGH = {"max_iter": 30}, {"tol": 1e-3}
_HELD = "checked with the discrete choices held"


@dataclass(frozen=True, eq=False)
class Solved:
    """A solver's last point."""

    state: State
    solution: Solution
    objective: float  # penalties included
    program: Program | None

    @property
    def converged(self) -> bool:
        return self.solution.stop.converged

    @property
    def tolerance(self) -> float:
        size = self.program.magnitude if self.program else abs
        return SAME_OBJECTIVE * size(self.objective)

    @cached_property
    def optimum(self) -> Optimum | None:
        """None where it cannot be examined: edits hid the structure, or a slope is infinite."""
        if self.program is None or not np.isfinite(self.state.x).all():
            return None
        try:
            return Optimum.examine(self.program, self.state)
        except NotFiniteError:
            return None

    @cached_property
    def optimality(self) -> Optimality:
        """As far as the point can be examined."""
        violation = 0.0 if self.program is None else largest_violation(self.program, self.state)
        if self.optimum is None:
            return Optimality(violation)
        return Optimality(violation, self.optimum.infeasibility, self.optimum.gain)

    @cached_property
    def beyond_plateau(self) -> tuple[State, list[str]] | None:
        """A better point, and the parameters that are on a plateau here; None if there are none."""
        if self.optimum is None or (found := beyond_plateau(self.optimum)) is None:
            return None
        return found[0], [*compress(self.optimum.program.shared_names, found[1])]

    @property
    def is_optimum(self) -> bool:
        return self.converged and self.optimality.holds and self.beyond_plateau is None

    @property
    def is_strict(self) -> bool:
        """Whether the objective curves upwards in every direction that the constraints allow."""
        with suppress(NotFiniteError):
            return self.optimum is not None and self.optimum.least_curvature > FLAT
        return False

    def verified(self) -> "Solved":
        """Takes back a claim of convergence that the point does not bear out."""
        if self.is_optimum or not self.converged:
            return self
        solution = replace(self.solution, stop=Stop.NOT_AN_OPTIMUM)
        if self.beyond_plateau is not None:
            solution = replace(solution, stop=Stop.PLATEAU, message=listing(self.beyond_plateau[1]))
        return replace(self, solution=solution)


def _with_choices_held(solution: Solution, held: State) -> Solution:
    solution = replace(solution, x=held.x)
    if not solution.stop.converged or solution.message.endswith(_HELD):
        return solution
    if (held.lower > held.upper).any():
        return replace(solution, stop=Stop.NOT_AN_OPTIMUM, message="a choice breaks its bounds")
    return replace(solution, message="; ".join(filter(None, (solution.message, _HELD))))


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
        self.has_solved = False
        began = perf_counter()
        self._adapter = adapter_for(profile)
        if concrete is None and self._adapter.reads is not Form.PROGRAM:
            from pyomo_sem.formulation.concrete import Concrete

            concrete = Concrete(formulation, state)
        if concrete is not None and self._adapter.reads is Form.COMPONENTS:
            concrete.expand(state)
        self.concrete = concrete
        self.reading: Reading | None = None if concrete is None else concrete.read()
        self.state = state if self.reading is None else self.reading.state
        self.program = formulation.program if self.reading is None else self.reading.program
        self.guide = formulation.program if self.reading is None else self.reading.guide
        self.seconds["building"] += perf_counter() - began

    @property
    def is_edited(self) -> bool:
        """Whether the ConcreteModel's components, bounds or strength are not as formulated."""
        if self.reading is None or self.concrete is None or not self.concrete.is_expanded:
            return False
        own, read = self.formulation, self.reading.state
        same_bounds = np.array_equal(read.lower, own.lower) and np.array_equal(
            read.upper, own.upper
        )
        return not (self.reading.same_components and same_bounds and strength_of(own, read) == 1)

    @cached_property
    def added(self) -> dict[str, int]:
        """The variables that the user added for all cases, each with its place in a state."""
        if self.concrete is None or self.reading is None:
            return {}
        spec = self.formulation.spec
        taken = {*spec.parameters, *spec.derived}
        return {
            "m." * (variable.name in taken) + variable.name: place
            for place, variable in self.concrete.added_variables(self.reading)[0]
        }

    def with_added(self, params: pd.Series, solved: Solved) -> pd.Series:
        if not self.added:
            return params
        values = solved.state.x[[*self.added.values()]]
        return pd.Series(np.append(params, values), [*params.index, *self.added])

    @property
    def added_positions(self) -> list[int]:
        """Among the shared unknowns."""
        return [place - self.guide.local_count for place in self.added.values()]

    @property
    def has_own_objective(self) -> bool:
        """Whether the user changed the objective, or put another in its place."""
        return self.reading is not None and not self.reading.same_objective

    @property
    def solving_seconds(self) -> float:
        """Without the search for start values."""
        return sum(self.seconds[part] for part in ("building", "derivatives", "solver"))

    @cached_property
    def _engine(self) -> Engine:
        if self.reading and self.reading.discrete and not self._adapter.takes_integers:
            raise self.reading.discrete.refusal(self.profile.name)
        return self._adapter.engine(self.program, self._lend)

    def _lend(self) -> "LentModel":
        from pyomo_sem.solving.lending import LentModel

        concrete, reading = self.concrete, self.reading
        assert concrete is not None and reading is not None
        kinks, places = self.formulation.kinks, self.formulation.places
        parts = [places(part, kink.h.cases) for kink in kinks for part in (kink.above, kink.below)]
        return LentModel(
            concrete.model,
            reading,
            partial(concrete.write, variables=reading.variables),
            partial(concrete.write_scaling, reading),
            [kink.relaxation.name for kink in kinks],
            np.hstack([np.zeros(0, dtype=int), *parts]),
            concrete.is_expanded,
        )

    def objective(self, state: State) -> float:
        if self.program is None and self.reading is not None:
            return self.reading.callbacks.objective(state.x, state.settings)
        return Point(self.guide, state).sum(self.guide.objective)

    def at(self, state: State, solution: Solution) -> Solved:
        state = state.at(solution.x)
        if self.reading and self.reading.discrete:
            state = self.reading.discrete.held(state)
            solution = _with_choices_held(solution, state)
        if solution.stop.converged and self.formulation.absolutes:
            state = with_exact_zeros(self.formulation, self.guide, state)
            solution = replace(solution, x=state.x)
        return Solved(state, solution, self.objective(state), self.program)

    def solve(self, state: State, warm: bool = False) -> Solved:
        """One run of the solver."""
        began = perf_counter()
        solution = self._engine(ready_to_solve(self.formulation, state.released()), warm)
        self.seconds["derivatives"] += solution.derivative_seconds
        self.seconds["solver"] += perf_counter() - began - solution.derivative_seconds
        known = self.iterations is not None and solution.iterations is not None
        self.iterations = (self.iterations or 0) + (solution.iterations or 0) if known else None
        self.history += solution.history
        self.has_solved = True
        return self.at(state, solution)

    def approach(self, state: State, warm: bool, rough: bool) -> Solution | None:
        """A start for the default solver, by the fastest solver's far cheaper steps.

        None if they do not converge, or cannot be taken.
        """
        is_smooth = not (self.formulation.kinks or (self.reading and self.reading.discrete))
        if not (is_default_solver(self.profile) and is_smooth and self.program is not None):
            return None
        limits = {k: v for k, v in self.profile.options.items() if k == "time_limit"}
        fastest = replace(fastest_profile(), options=_APPROACH | (_ROUGH if rough else {}) | limits)
        engine = adapter_for(fastest).engine(self.program, self._lend)
        began = perf_counter()
        solution = engine(ready_to_solve(self.formulation, state), warm)
        self.seconds["starts"] = self.seconds.get("starts", 0.0) + perf_counter() - began
        return solution if solution.stop.converged else None

    def refined(self, solved: Solved) -> Solved:
        """`solved`, verified, after mending what a solver's own tolerances let pass.

        Those are in units taken from the start, which are far too coarse if the fit has improved
        by orders of magnitude. A run from the last point takes them anew. From a plateau, the
        run starts beyond it.
        """
        if solved.solution.stop in _WITHOUT_A_STEP and solved.solution.iterations:
            # Rounding can leave a solver without a step at the optimum itself.
            claim = replace(solved.solution, stop=Stop.ACCEPTABLE, message="")
            claimed = self.onto_constraints(replace(solved, solution=claim))
            if claimed.is_optimum and claimed.is_strict:
                return claimed
        for _ in range(_MOST_RESTARTS):
            if solved.converged:
                if (solved := self.onto_constraints(solved)).is_optimum:
                    return solved
            elif solved.solution.stop not in _WITHOUT_A_STEP or solved.beyond_plateau is None:
                return solved
            beyond = solved.beyond_plateau
            again = self.solve(beyond[0] if beyond else solved.state, warm=not beyond)
            is_lower = again.objective < solved.objective - solved.tolerance
            if not (again.converged and (is_lower or again.is_optimum)):
                break
            solved = again
        return solved.verified()

    def onto_constraints(self, solved: Solved) -> Solved:
        """In large units, a distance that no solver minds is a violation that the user sees."""
        best, violation = solved, self._violation(solved)
        for _ in range(_MOST_PROJECTIONS):
            if not violation or not best.optimum or best.optimum.infeasibility > LARGEST_DISTANCE:
                break
            try:
                nearer = self.at(best.state, replace(best.solution, x=projected(best.optimum).x))
            except NotFiniteError:
                break
            if not (left := self._violation(nearer)) < violation:
                break
            best, violation = nearer, left
        return best

    def _violation(self, solved: Solved) -> float:
        """Also with the auxiliary unknowns worked out anew, as the table of constraints does."""
        violation = solved.optimality.violation
        if self.program is None or not self.formulation.definitions:
            return violation
        completed = self.formulation.completed(solved.state)
        return max(violation, largest_violation(self.program, completed))

    def publish(self, state: State) -> None:
        """Writes `state`, and the scaling that suits it, into the expanded model."""
        if self.concrete is None or self.reading is None or not self.concrete.is_expanded:
            return
        self.concrete.write(state, self.reading.variables)
        self.reading.discrete.announce(self.reading.variables)
        self.concrete.write_scaling(self.reading, state)

    def publish_duals(self, solution: Solution) -> None:
        """Also clears those of an earlier solve."""
        from pyomo_sem.solving.adapters.suffixes import write_duals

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
