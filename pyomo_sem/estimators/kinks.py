"""Solves a model with kinks exactly.

First the complementarity is relaxed, so that cases can pass a kink while the parameters move.
Then each case is held to its side, which leaves a smooth problem that is exact; the relaxation is
tightened until those sides admit a solution. Last, cases that would do better on the other side
are moved there, until none would.
"""

from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.expr import symbols
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.estimators.multistart import was_cut_short
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.formulation.formulation import Formulation, Kink
from pyomo_sem.numerics.cases import CaseProblems, separable_terms
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.program import (
    LOCAL,
    CaseRow,
    Point,
    State,
    case_mask,
    local,
    selection,
    with_settings,
)
from pyomo_sem.numerics.scaling import Scaling
from pyomo_sem.solving.solution import Stop

# Relative to the mean square of the kink's argument.
_RELAXATIONS = (1e-2, 1e-4, 1e-6, 1e-8)
EXACT_RELAXATION = 1e-10
_AT_KINK = 1e-6
_MOST_ROUNDS = 100
# In the scaled objective, which is about one for each residual.
_WORTH_MOVING = 1e-7


def _argument(point: Point, kink: Kink) -> Array:
    return np.atleast_1d(point.evaluate([kink.h.expr], selection(kink.h.cases))[0])


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) > 1 else abs(values[0]) + 0.1


def relaxed(formulation: Formulation, state: State, relaxation: float) -> State:
    if not formulation.kinks:
        return state
    point = Point(formulation.program, state)
    sizes = np.array([_size(_argument(point, kink)) or 1.0 for kink in formulation.kinks])
    return with_settings(state, relaxation * sizes**2, formulation.kinks[0].relaxation.name)


def sides(formulation: Formulation, state: State) -> list[Mask]:
    """For each kink, which of its cases are above it."""
    point = Point(formulation.program, formulation.completed(state))
    return [_argument(point, kink) > 0 for kink in formulation.kinks]


def held_to_sides(formulation: Formulation, state: State, above: list[Mask]) -> State:
    upper = state.upper.copy()
    for kink, is_above in zip(formulation.kinks, above, strict=True):
        for part, is_zero in ((kink.below, is_above), (kink.above, ~is_above)):
            upper[np.atleast_1d(formulation.places(part, kink.h.cases))[is_zero]] = 0.0
    held = relaxed(formulation, replace(formulation.completed(state), upper=upper), 1.0)
    return held.clipped(held.x)


def off_the_kinks(formulation: Formulation, solved: Solved) -> Solved:
    """`solved` as if no case were caught on a kink of an equation, for judging its precision.

    A caught case pins the breakpoint in this sample, but another sample would catch another.
    """
    terms = (term for term in formulation.program.objective if term not in formulation.penalties)
    fitted = set(symbols(*(term.expr for term in terms)))
    lower = solved.state.lower.copy()
    for kink in reversed(formulation.kinks):
        if kink.above in fitted and not kink.h.once:
            fitted.update(symbols(kink.h.expr))
            for part in (kink.above, kink.below):
                places = formulation.places(part, kink.h.cases)
                lower[places[solved.state.upper[places] > 0]] = -np.inf
    if np.array_equal(lower, solved.state.lower):
        return solved
    return replace(solved, state=replace(solved.state, lower=lower))


def _has_strayed(session: Session, start: State, end: Solved) -> bool:
    """The barrier can push a breakpoint from a good start into another optimum. And relaxed kinks
    can absorb all the error, while the slopes run off."""
    if not end.converged:
        stop, iterations = end.solution.stop, end.solution.iterations or 0
        return stop is Stop.ITERATION_LIMIT and not was_cut_short(stop, iterations)
    return session.at(start, replace(end.solution, x=start.x)).objective < end.objective


def solve_exactly(session: Session, state: State, warm: bool = False) -> Solved:
    """Solves the session's problem, kinks or none. The bounds of `state` hold no case to a side."""
    formulation = session.formulation
    if not formulation.kinks:
        return session.solve(state, warm)
    state = origin = formulation.completed(state)
    for step, relaxation in enumerate((None, *_RELAXATIONS) if warm else _RELAXATIONS):
        if relaxation is not None:
            loose = session.solve(relaxed(formulation, state, relaxation), warm=step > 0)
            if loose.solution.stop in (Stop.ITERATION_LIMIT, Stop.TIME_LIMIT, Stop.INFEASIBLE):
                best = loose
                break
            state = loose.state if loose.converged else state
        above = sides(formulation, state)
        best = session.solve(held_to_sides(formulation, state, above), warm=True)
        if best.converged or best.solution.stop is Stop.TIME_LIMIT:
            break
    if not warm and _has_strayed(session, origin, best):
        first_sides = sides(formulation, origin)
        held = session.solve(held_to_sides(formulation, origin, first_sides), warm=True)
        if held.converged and (held.objective < best.objective or not best.converged):
            best, above = held, first_sides
    for _ in range(_MOST_ROUNDS):
        # If edits hide the structure, the model without them proposes, and the solver judges.
        guide = best if best.program is not None else replace(best, program=session.guide)
        if not best.converged or guide.optimum is None:
            return best
        least_gain = _WORTH_MOVING / guide.optimum.scaling.objective
        state = state.at(best.state.x)
        for propose in (_cross_case_by_case, _cross_where_stuck):
            if (proposal := propose(session, guide, state, above)) is not None:
                trial = session.solve(held_to_sides(formulation, *proposal), warm=True)
                if trial.converged and trial.objective < best.objective - least_gain:
                    best, above = trial, proposal[1]
                    break
        else:
            return best
    return replace(best, solution=replace(best.solution, stop=Stop.ITERATION_LIMIT))


def _cross_case_by_case(
    session: Session, solved: Solved, state: State, above: list[Mask]
) -> tuple[State, list[Mask]] | None:
    """Cases are independent given the parameters, so each can try the other side by itself."""
    formulation, optimum = session.formulation, solved.optimum
    assert optimum is not None
    program, scaling, slots = optimum.program, optimum.scaling, len(formulation.spec.latents)
    if not slots:
        return None
    terms = separable_terms(program, optimum.multipliers)
    terms = [replace(term, expr=formulation.unfolded(term.expr)) for term in terms]
    problems = CaseProblems(program, terms, state, optimum.multipliers, np.arange(program.n), slots)
    now = problems.scores.copy()
    best_scores, _ = best_sides(session, problems, scaling, _WORTH_MOVING / scaling.objective)
    if np.array_equal(best_scores, now):
        return None
    moved = state.at(state.x.copy())
    program.split(moved.x)[0][:slots] = best_scores
    changed = (best_scores != now).any(axis=0)
    return moved, [
        old if kink.h.once else np.where(changed[selection(kink.h.cases)], new, old)
        for kink, old, new in zip(formulation.kinks, above, sides(formulation, moved), strict=True)
    ]


def best_sides(
    session: Session, problems: CaseProblems, scaling: Scaling, least_gain: float, steps: int = 10
) -> tuple[Array, Array]:
    """Each problem's best scores, once it has tried across each kink, and its value."""
    formulation, now, slots = session.formulation, problems.scores.copy(), len(problems.scores)
    best_scores, best = now.copy(), problems.values() - least_gain
    for kink in formulation.kinks:
        h = problems.own(formulation.unfolded(kink.h.expr))
        if not (first := first_derivatives(h, tuple(map(local, range(slots))))):
            continue
        covered = problems.among(kink.h.cases)
        at = selection(covered)
        problems.move_to(now)
        values, gradient = problems.point.by_case(h, covered), np.zeros(now[:, at].shape)
        for latent, partial in first.items():
            gradient[latent.name] = problems.point.by_case(partial, covered)
        direction = gradient * scaling.local[:slots, None] ** 2
        direction /= np.maximum((direction * gradient).sum(axis=0), 1e-300)
        # A case that sits on the kink tries both sides.
        for depth in (1e-3, -1e-3, np.where(values > 0, -0.5, 0.5)):
            start = now.copy()
            start[:, at] += direction * (depth * _size(values) - values)
            problems.move_to(start)
            reached = problems.descend(scaling, steps)
            better = (reached < best) & case_mask(len(best), covered)
            better &= _meets_case_rows(session, problems)
            best_scores[:, better], best[better] = problems.scores[:, better], reached[better]
    return best_scores, best


def own_case_rows(session: Session) -> list[CaseRow]:
    """The per-case constraints other than those that define the kinks and the loss."""
    formulation = session.formulation
    parts = {*(kink.below for kink in formulation.kinks), *formulation.excess_parts}
    return [row for row in session.guide.case_rows if parts.isdisjoint(symbols(row.expr))]


def _meets_case_rows(session: Session, problems: CaseProblems) -> Mask:
    meets = np.ones(problems.point.program.n, dtype=bool)
    for row in own_case_rows(session):
        covered = problems.among(row.cases)
        values = problems.point.by_case(
            problems.own(session.formulation.unfolded(row.expr)), covered
        )
        meets[selection(covered)] &= (values >= row.lower - 1e-8) & (values <= row.upper + 1e-8)
    return meets


def _cross_where_stuck(
    session: Session, solved: Solved, state: State, above: list[Mask]
) -> tuple[State, list[Mask]] | None:
    """Opens the other side to what sits on a kink and cannot leave it by its own scores alone."""
    formulation = session.formulation
    point, tied = Point(formulation.program, solved.state), bool(own_case_rows(session))
    flipped = []
    for kink, is_above in zip(formulation.kinks, above, strict=True):
        values = _argument(point, kink)
        moves_alone = symbols(formulation.unfolded(kink.h.expr), kind=LOCAL) and not tied
        flipped.append(
            is_above ^ ((np.abs(values) <= _AT_KINK * _size(values)) & (not moves_alone))
        )
    return None if all(map(np.array_equal, flipped, above)) else (state, flipped)
