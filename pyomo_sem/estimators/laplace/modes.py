"""Each case's best scores for given parameters. Under a curve a case can have several minima."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_sem.algebra.expr import ZERO
from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.estimators.laplace.deviance import Deviance
from pyomo_sem.numerics.cases import CaseProblems
from pyomo_sem.numerics.kernels import convex_part
from pyomo_sem.numerics.program import LOCAL, State, Term, local, selection, symbols_of
from pyomo_sem.numerics.scaling import Scaling, find_scaling

# Other minima are sought this many sds to either side of what the linear equations alone say.
_REACH = 1.5
# Newton's steps from each such point: Gauss-Newton ones, and then exact ones.
_ROUGH_STEPS, _EXACT_STEPS = 3, 3
# In a case's deviance: a smaller gain is what a solver's tolerance leaves.
_WORTH_MOVING = 1e-4
# If none of this many cases has a better minimum, the others are not searched.
_SAMPLE = 4000


def _problems(
    deviance: Deviance, terms: Sequence[Term], state: State, cases: Indices
) -> CaseProblems:
    own = [term for term in terms if symbols_of(term.expr, LOCAL)]
    return CaseProblems(
        deviance.formulation.program, own, state, np.zeros(0), cases, deviance.slots
    )


def _chunks(deviance: Deviance) -> Iterator[Indices]:
    return (np.arange(chunk.start, chunk.stop) for chunk in deviance.formulation.program.chunks())


def _scaling(deviance: Deviance, state: State) -> Scaling:
    return find_scaling(deviance.formulation.program, own_part(deviance, state))


def own_part(deviance: Deviance, state: State) -> State:
    """Without the unknowns that edits of the Pyomo model have added."""
    size = len(deviance.formulation.lower)
    return State(state.x[:size], state.lower[:size], state.upper[:size], state.settings)


def refitted(deviance: Deviance, state: State) -> State:
    """With each case near the minimum that is nearest to it."""
    if not deviance.slots:
        return state
    state, scaling = state.at(state.x.copy()), _scaling(deviance, state)
    for cases in _chunks(deviance):
        problems = _problems(deviance, deviance.terms, state, cases)
        problems.descend(scaling, _ROUGH_STEPS if deviance.curved_slots else 1)
        deviance.formulation.program.split(state.x)[0][: deviance.slots, cases] = problems.scores
    return deviance.completed(state)


def gain_without_constraints(deviance: Deviance, state: State) -> float:
    """What one step of the cases would gain in the likelihood, were their scores free."""
    program = deviance.formulation.program
    lower, upper = state.lower.copy(), state.upper.copy()
    for bounds, end in ((lower, -np.inf), (upper, np.inf)):
        program.split(bounds)[0][: len(deviance.formulation.spec.latents)] = end
    free, scaling, gain = (
        State(state.x, lower, upper, state.settings),
        _scaling(deviance, state),
        0.0,
    )
    for cases in _chunks(deviance) if deviance.slots else ():
        problems = _problems(deviance, deviance.terms, free, cases)
        gain += float((problems.values() - problems.descend(scaling, _ROUGH_STEPS)).sum())
    return gain


def _other_starts(
    deviance: Deviance, state: State, scaling: Scaling, cases: Indices
) -> Iterator[Array]:
    linear = _problems(deviance, deviance.linear, state, cases)
    linear.descend(scaling, steps=1)
    for slot in deviance.curved_slots:
        curvature, score = np.zeros(len(cases)), local(slot)
        for term in deviance.linear:
            among, entry = linear.among(term.cases), convex_part(term.expr, (score,))
            curvature[selection(among)] += linear.point.by_case(
                entry.get((score, score), ZERO), among
            )
        spread = (
            deviance.formulation.program.split(state.x)[0][slot].std() if not curvature.all() else 0
        )
        sds = np.where(curvature > 0, (curvature / 2) ** -0.5, spread)
        for side in (-_REACH, _REACH):
            start = linear.scores.copy()
            start[slot] += side * sds
            yield start


def _best_scores(
    deviance: Deviance, state: State, scaling: Scaling, cases: Indices
) -> Array | None:
    """None if no case gains."""
    problems = _problems(deviance, deviance.formulation.program.objective, state, cases)
    best, least, has_moved = problems.scores.copy(), problems.values() - _WORTH_MOVING, False
    for start in _other_starts(deviance, state, scaling, cases):
        problems.move_to(start)
        problems.descend(scaling, _ROUGH_STEPS)
        reached = problems.descend(scaling, _EXACT_STEPS, exact=True)
        better = reached < least
        best[:, better], least[better] = problems.scores[:, better], reached[better]
        has_moved |= bool(better.any())
    return best if has_moved else None


def at_better_minima(deviance: Deviance, state: State, every_case: bool = False) -> State | None:
    """`state` with the cases moved that do better at another minimum; None if there are none."""
    if not deviance.curved_slots:
        return None
    program, scaling, moved = deviance.formulation.program, _scaling(deviance, state), None
    sample = np.arange(0, program.n, max(program.n // _SAMPLE, 1))
    is_large = len(sample) < program.n and not every_case
    if is_large and _best_scores(deviance, state, scaling, sample) is None:
        return None
    for cases in _chunks(deviance):
        if (best := _best_scores(deviance, state, scaling, cases)) is not None:
            moved = moved or state.at(state.x.copy())
            program.split(moved.x)[0][: deviance.slots, cases] = best
    return None if moved is None else deviance.completed(moved)
