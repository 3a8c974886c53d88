"""The best solution from all starts, with each normalised latent in its conventional sign."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.cls.balance import projected_start
from pyomo_sem.estimators.cls.identification import identify
from pyomo_sem.estimators.kinks import solve_exactly
from pyomo_sem.estimators.local_moves import improved_locally
from pyomo_sem.estimators.multistart import (
    MOST_ITERATIONS,
    Alternatives,
    Optima,
    best_of,
    distinct_optima,
    further_starts,
    is_better,
    reported_optima,
    scouting_profile,
    second_look,
    was_cut_short,
)
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.estimators.starts.automatic import given_start, scattered_start
from pyomo_sem.estimators.starts.mirrors import mirrored_start, reversed_slots, together_then_singly
from pyomo_sem.estimators.starts.moments import is_signed_by_moments
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.program import State, shared
from pyomo_sem.options import Options
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.registry import is_default_solver


class Found(NamedTuple):
    best: Solved
    optima: Optima[Solved] | None
    # The other optima, one of which may be the best under other weights.
    runners_up: Alternatives
    warnings: list[str]


def solve_oriented(
    session: Session, state: State, warm: bool = False, reference: Array | None = None
) -> Solved:
    """The mirror image is taken only if it is as good, so a sign that the model sets stays."""
    solved = improved_locally(session, state, solve_exactly(session, state, warm))
    if not solved.converged:
        return solved
    turned = [
        slot
        for slot in reversed_slots(session.formulation, solved.state, reference)
        if not is_signed_by_moments(session.formulation, solved.state, slot)
    ]
    for slots in together_then_singly(turned):
        start = mirrored_start(session.formulation, state.at(solved.state.x), slots)
        mirror = solve_exactly(session, start)
        if mirror.converged and not is_better(solved, mirror):
            solved = mirror
            if slots is turned:
                break
    return solved


def _solve_scattered(
    formulation: Formulation, solver: Session | Profile, state: State, rng: np.random.Generator
) -> Solved:
    start = scattered_start(formulation, state, rng)
    session = solver if isinstance(solver, Session) else Session(formulation, solver, start)
    return solve_oriented(session, start)


def _with_second_look(
    session: Session, state: State, first: Solved, alternatives: Alternatives
) -> tuple[list[Solved], list[str]]:
    """The fastest solver tries the alternatives, and the chosen one finishes the best of them."""
    formulation = session.formulation
    if was_cut_short(first.solution.stop, first.solution.iterations or 0):
        return [first], []
    needs_help = (
        not first.converged and is_default_solver(session.profile) and not session.is_edited
    )
    # Damped Gauss-Newton steps often get through where IPOPT's do not.
    if needs_help and (nearer := projected_start(formulation, state)) is not state:
        own = Start.of(formulation, nearer)
        alternatives = replace(alternatives, starts=(own, *alternatives.starts))
    most = MOST_ITERATIONS
    if first.converged:  # a start that needs far longer than the first is heading nowhere
        most = min(most, 25 + 2 * (session.iterations or most))
    fastest = scouting_profile(most)
    scout = cache(lambda: Session(formulation, fastest, state))

    def solve(start: Start) -> Solved:
        lower, upper = state.lower.copy(), state.upper.copy()
        for name in start.zeroed:
            place = formulation.places(shared(formulation.spec.parameters.index(name)))
            lower[place], upper[place] = max(lower[place], 0), min(upper[place], 0)
        held = replace(state, lower=lower, upper=upper).clipped(given_start(formulation, start).x)
        return solve_oriented(scout(), held).verified()

    def is_sound(end: Solved) -> bool:
        return end.converged and bool(identify(session, end).identified)

    ends, warnings = second_look(first, alternatives, solve, is_sound)
    if (best := best_of(ends)) is first:
        return ends, warnings
    finished = session.refined(solve_exactly(session, state.at(best.state.x), warm=True))
    if first.converged and not is_better(finished, first):
        warnings.append(
            f"This is a local optimum: the solver {fastest.name} found a better one, at which "
            f"{session.profile.name} did not converge. Fit with solver='{fastest.name}'."
        )
    # Only a point of the chosen solver may be the result.
    worse = [end for end in ends[1:] if is_better(finished, end)]
    return [finished, first, *worse], warnings


def search(
    session: Session,
    state: State,
    options: Options,
    warm: bool,
    reference: Array | None,
    alternatives: Alternatives,
) -> Found:
    """`state` is the first start."""
    formulation, warnings = session.formulation, list[str]()
    ends = [session.refined(solve_oriented(session, state, warm, reference))]
    alternatives = alternatives.given(options)
    if alternatives != Alternatives() or not ends[0].converged:
        ends, warnings = _with_second_look(session, state, ends[0], alternatives)
    if session.concrete is not None and session.concrete.is_expanded:
        options = replace(options, jobs=1)  # a model in the user's hands stays here, edits and all
    solver = session if options.jobs == 1 else session.profile
    ends += further_starts(partial(_solve_scattered, formulation, solver, state), options)
    best = best_of(ends)
    others = [end for end, _ in distinct_optima(ends) if is_better(best, end)]
    runners_up = Alternatives(tuple(Start.of(formulation, end.state) for end in others[:3]))
    return Found(
        best if best in ends[:1] else session.refined(best),
        reported_optima(ends, options),
        runners_up,
        warnings,
    )
