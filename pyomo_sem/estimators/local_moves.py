"""Moves to a better optimum nearby, which no solver's steps would make.

A case may lie on the far side of a curved constraint. And the objective bends wherever a case
passes a kink, so a breakpoint has shallow optima within a few standard errors of each other.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import Expr, num, sym, symbols
from pyomo_sem.algebra.functions import call
from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.kinks import best_sides, off_the_kinks, own_case_rows, solve_exactly
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.numerics.cases import CaseProblems, separable_terms
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.optimum import FLAT, Optimum
from pyomo_sem.numerics.program import (
    DATA,
    LOCAL,
    SHARED,
    CaseRow,
    Point,
    State,
    Term,
    symbols_of,
)
from pyomo_sem.numerics.reduced import NotFiniteError

_MOST_ROUNDS = 8
# Beside a case's own curvature, the penalties that draw it to its constraints in turn.
_PENALTIES = (1.0, 1e2, 1e4)
# As a share of the case's value, since its penalty form is a little too low.
_CLEAR_GAIN = 0.01
# Shifts of a breakpoint, in units of its variable's sd over √n.
_SHIFTS = np.sort(np.append(np.outer([1, -1], np.geomspace(0.04, 6, 16)), 0.0))
# With more cases the shallow optima differ by too little to matter.
_MOST_CASES = 10_000


def improved_locally(session: Session, state: State, solved: Solved) -> Solved:
    """`state` has the problem's own bounds and settings."""
    if not session.formulation.kinks and not _curved_rows(session):
        return solved
    for _ in range(_MOST_ROUNDS):
        if not solved.converged or solved.optimum is None:
            break
        here = state.at(solved.state.x)
        proposals = chain(
            _nearer_branches(session, here, solved.optimum),
            _other_breakpoints(session, here, solved),
        )
        trials = (
            solve_exactly(session, session.formulation.completed(p), warm=True) for p in proposals
        )
        least = solved.objective - solved.tolerance
        with np.errstate(all="ignore"):
            better = next((t for t in trials if t.converged and t.objective < least), None)
        if better is None:
            break
        solved = better
    return solved


def _curved_rows(session: Session) -> list[CaseRow]:
    rows = [
        replace(row, expr=session.formulation.unfolded(row.expr)) for row in own_case_rows(session)
    ]
    is_curved = any(not is_affine(row.expr, symbols_of(row.expr, LOCAL)) for row in rows)
    return rows if is_curved else []


def _terms(session: Session, optimum: Optimum) -> list[Term]:
    terms = separable_terms(optimum.program, optimum.multipliers)
    return [replace(term, expr=session.formulation.unfolded(term.expr)) for term in terms]


def _nearer_branches(session: Session, state: State, optimum: Optimum) -> Iterator[State]:
    """Each case comes to its constraints anew: from where it would be without them, and beyond."""
    rows, program, scaling = _curved_rows(session), optimum.program, optimum.scaling
    slots, cases = len(session.formulation.spec.latents), np.arange(program.n)
    if not rows or not slots:
        return
    terms, point = _terms(session, optimum), Point(program, state)
    free = CaseProblems(program, terms, state, optimum.multipliers, cases, slots)
    now, values = free.scores.copy(), free.values()
    cost = values - free.descend(scaling, steps=3)
    penalties, lengths = [], {}
    for number, row in enumerate(rows):
        partials = first_derivatives(row.expr, symbols_of(row.expr, LOCAL)).items()
        squares = sum((point.by_case(e, row.cases) * scaling.of(q)) ** 2 for q, e in partials)
        lengths[number] = scaling.objective * (np.median(squares) or 1.0)
        lower, upper = num(np.min(row.lower)), num(np.max(row.upper))
        excess = row.expr - (
            lower if lower is upper else call("min", call("max", row.expr, lower), upper)
        )
        penalties.append(Term(sym(DATA, ("penalty", number)) * excess**2, row.cases))
    best, least = now.copy(), values - _CLEAR_GAIN * (cost + 1 / scaling.objective)
    for scores in (free.scores, 2 * free.scores - now):
        for penalty in _PENALTIES:
            data: dict[Any, Array] = {
                ("penalty", k): np.full(program.n, penalty / own) for k, own in lengths.items()
            }
            weighted = replace(program, data={**program.data, **data})
            problems = CaseProblems(
                weighted, terms + penalties, state, optimum.multipliers, cases, slots
            )
            problems.move_to(scores)
            reached, scores = problems.descend(scaling, steps=4), problems.scores
        better = reached < least
        best[:, better], least[better] = scores[:, better], reached[better]
    if not np.array_equal(best, now):
        moved = state.at(state.x.copy())
        program.split(moved.x)[0][:slots] = best
        yield moved


def _other_breakpoints(session: Session, state: State, solved: Solved) -> Iterator[State]:
    """The best other minima along each breakpoint's profile."""
    formulation = session.formulation
    if not formulation.kinks or formulation.program.n > _MOST_CASES:
        return
    lower, upper = (session.guide.split(bound)[1] for bound in (state.lower, state.upper))
    point, spreads = Point(session.guide, state), {}
    for kink in (kink for kink in formulation.kinks if not kink.h.once):
        h = formulation.unfolded(kink.h.expr)
        for parameter, partial in first_derivatives(h, symbols_of(h, SHARED)).items():
            effect = np.sqrt(np.mean(point.by_case(partial, kink.h.cases) ** 2))
            if lower[parameter.name] < upper[parameter.name] and effect > 0:
                spreads[parameter] = point.by_case(h, kink.h.cases).std() / effect
    if not spreads or (optimum := off_the_kinks(formulation, solved).optimum) is None:
        return
    found = []
    for parameter, spread in spreads.items():
        with suppress(NotFiniteError):
            found += _minima_along(session, state, optimum, parameter, spread)
    yield from (moved for _, moved in sorted(found, key=lambda pair: pair[0])[:2])


def _minima_along(
    session: Session, state: State, optimum: Optimum, parameter: Expr, spread: float
) -> list[tuple[float, State]]:
    """The other parameters follow the breakpoint linearly, and each case takes its best side."""
    program, (system, reduced) = optimum.program, optimum.curvature
    count, slots = len(program.shared_names), len(session.formulation.spec.latents)
    border = reduced.solve(np.eye(len(system.matrix))[parameter.name], FLAT)
    if not border[parameter.name] > 0:
        return []
    border *= spread / np.sqrt(program.n) / border[parameter.name]
    scores, parameters = program.split(state.x)
    lower, upper = (program.split(bound)[1] for bound in (state.lower, state.upper))
    moved = np.clip(parameters + _SHIFTS[:, None] * border[:count], lower, upper)
    terms = _terms(session, optimum)
    used = symbols(*(term.expr for term in terms), kind=SHARED)
    varied = {symbol: moved[:, symbol.name].repeat(program.n) for symbol in used}
    cases = np.tile(np.arange(program.n), len(_SHIFTS))
    problems = CaseProblems(program, terms, state, optimum.multipliers, cases, slots, varied)
    reached, values = problems.scores, problems.values()
    if slots:
        problems.descend(optimum.scaling, steps=2)
        reached, values = best_sides(session, problems, optimum.scaling, 0.0, steps=2)
    profile, states = values.reshape(len(_SHIFTS), -1).sum(axis=1), []
    for k, shared_values in enumerate(moved):
        own = np.vstack([reached[:, k * program.n : (k + 1) * program.n], scores[slots:]])
        states.append(state.at(np.append(own, shared_values)))
        profile[k] += _counted_once(optimum, states[k])
    profile -= profile[len(_SHIFTS) // 2]
    is_minimum = (profile[1:-1] < profile[:-2]) & (profile[1:-1] <= profile[2:])
    candidates = np.flatnonzero(is_minimum & (_SHIFTS[1:-1] != 0)) + 1
    # A minimum's depth shows only roughly, by about the rise to its neighbours.
    doubt = (profile[candidates - 1] + profile[candidates + 1]) / 2 - profile[candidates]
    return [(profile[k], states[k]) for k in candidates[profile[candidates] < doubt]]


def _counted_once(optimum: Optimum, state: State) -> float:
    """The part of the Lagrangian that no case has."""
    point, program = Point(optimum.program, state), optimum.program
    rows = zip(optimum.multipliers, program.rows, strict=True)
    sums = [(1.0, program.objective), *((multiplier, row.terms) for multiplier, row in rows)]
    return sum(factor * point.sum([t for t in terms if t.once]) for factor, terms in sums if factor)
