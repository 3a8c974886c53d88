"""Solves from one start or several, and gives each normalised latent its conventional sign."""

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.kinks import solve_exactly
from pyomo_sem.estimators.multistart import Optima, further_starts, is_better
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.estimators.starts.automatic import mirrored_start, scattered_start
from pyomo_sem.estimators.starts.scores import is_marker
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.program import DATA, LOCAL, Point, State, local, selection, symbols_of
from pyomo_sem.options import Options
from pyomo_sem.solving.profiles import Profile


def _turned_slots(formulation: Formulation, state: State, reference: Array | None) -> list[int]:
    """The latents without a fixed loading that run against their first indicator.

    With `reference` scores, those that run against these.
    """
    point, turned = Point(formulation.program, state), []
    for slot in range(len(formulation.spec.latents)):
        measuring = [
            r
            for r in formulation.residuals
            if local(slot) in symbols_of(r.exact, LOCAL) and symbols_of(r.exact, DATA)
        ]
        if not measuring or any(is_marker(r.exact, local(slot)) for r in measuring):
            continue
        first = min(measuring, key=lambda residual: residual.latent_count)
        at = selection(first.cases)
        target = point.by_case(symbols_of(first.exact, DATA)[0], first.cases)
        if reference is not None:
            target = np.nan_to_num(reference[slot, at])
        if (target - target.mean()) @ point.locals[slot, at] < 0:
            turned.append(slot)
    return turned


def solve_oriented(
    session: Session, state: State, warm: bool = False, reference: Array | None = None
) -> Solved:
    """The mirror image is taken only if it is as good, so a sign that the model sets stays."""
    solved = solve_exactly(session, state, warm)
    if not solved.converged:
        return solved
    turned = _turned_slots(session.formulation, solved.state, reference)
    for slots in ([turned] + [[slot] for slot in turned] * (len(turned) > 1)) if turned else []:
        start = mirrored_start(session.formulation, state.at(solved.state.x), slots)
        mirror = solve_exactly(session, start)
        if not is_better(solved, mirror):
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


def search(
    session: Session, state: State, options: Options, warm: bool, reference: Array | None
) -> tuple[Solved, Optima[Solved] | None]:
    """The best solution from `options.starts` starts, of which `state` is the first."""
    first = solve_oriented(session, state, warm, reference)
    if options.starts == 1:
        return first, None
    if session.concrete is not None and session.concrete.is_expanded:
        options = replace(options, jobs=1)  # a model in the user's hands stays here, edits and all
    solver = session if options.jobs == 1 else session.profile
    found = further_starts(
        first, partial(_solve_scattered, session.formulation, solver, state), options
    )
    return (found[0][0] if found else first), found
