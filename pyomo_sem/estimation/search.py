"""Solves from one start or several, and gives each normalised latent its conventional sign."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimation.kinks import solve_exactly
from pyomo_sem.estimation.options import Options
from pyomo_sem.estimation.session import Session, Solved
from pyomo_sem.estimation.start_scores import is_anchor
from pyomo_sem.estimation.starts import mirrored_start, scattered_start
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.program import DATA, LOCAL, Point, State, local, selection, symbols_of
from pyomo_sem.parallel import one_thread, run_tasks
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.solution import SAME_OBJECTIVE

Ending = TypeVar("Ending")
# The distinct optima, best first, each with how many starts reached it.
Optima = list[tuple[Solved, int]]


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
        if not measuring or any(is_anchor(r.exact, local(slot)) for r in measuring):
            continue
        first = min(measuring, key=lambda residual: residual.latent_count)
        at = selection(first.cases)
        target = point.by_case(symbols_of(first.exact, DATA)[0], first.cases)
        if reference is not None:
            target = np.nan_to_num(reference[slot, at])
        if (target - target.mean()) @ point.locals[slot, at] < 0:
            turned.append(slot)
    return turned


def _same(first: Solved, second: Solved) -> bool:
    size = max(abs(first.objective), abs(second.objective))
    return abs(first.objective - second.objective) <= SAME_OBJECTIVE * size


def count_distinct(
    endings: Iterable[Ending], same: Callable[[Ending, Ending], bool]
) -> list[tuple[Ending, int]]:
    """The first of each kind, and how many there are of it."""
    counts: dict[Ending, int] = {}
    for ending in endings:
        first = next((other for other in counts if same(ending, other)), ending)
        counts[first] = counts.get(first, 0) + 1
    return list(counts.items())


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
        if mirror.converged and (mirror.objective < solved.objective or _same(mirror, solved)):
            solved = mirror
            if slots is turned:
                break
    return solved


def _solve_apart(formulation: Formulation, profile: Profile, state: State) -> Solved:
    with one_thread():
        return solve_oriented(Session(formulation, profile, state), state)


def search(
    session: Session, state: State, options: Options, warm: bool, reference: Array | None
) -> tuple[Solved, Optima | None]:
    """The best solution from `options.starts` starts, of which `state` is the first."""
    first = solve_oriented(session, state, warm, reference)
    if options.starts == 1:
        return first, None
    formulation = session.formulation
    seeds = np.random.SeedSequence(options.seed).spawn(options.starts - 1)
    states = [scattered_start(formulation, state, np.random.default_rng(seed)) for seed in seeds]
    # A model in the user's hands stays in this process, edits and all.
    if options.jobs == 1 or (session.concrete is not None and session.concrete.is_expanded):
        others = run_tasks(partial(solve_oriented, session), states, 1, "Starts")
    else:
        work = partial(_solve_apart, formulation, session.profile)
        others = run_tasks(work, states, options.jobs, "Starts")
    found = count_distinct((s for s in (first, *others) if s.converged), _same)
    found.sort(key=lambda optimum: optimum[0].objective)
    return (found[0][0] if found else first), found
