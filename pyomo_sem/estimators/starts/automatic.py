"""The points that a fit starts from: automatic, given, or scattered for a further start."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import factors, names, symbols
from pyomo_sem.algebra.tape import Mask
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.multistart import Alternatives
from pyomo_sem.estimators.starts.global_search import margin
from pyomo_sem.estimators.starts.mirrors import is_even, misfit, reversals
from pyomo_sem.estimators.starts.moments import meet_own_moments
from pyomo_sem.estimators.starts.parameters import (
    ParameterFinder,
    case_equalities,
    is_nonlinear_in_parameters,
)
from pyomo_sem.estimators.starts.pooled import fit_random_coefficients, random_coefficients
from pyomo_sem.estimators.starts.scores import SAMPLE, ScoreFinder, WeakMarker, start_noise
from pyomo_sem.estimators.starts.undefined import first_undefined, refuse_undefined, undefined_case
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.language.spec import ERROR, PARAM, Constraint, Spec
from pyomo_sem.numerics.cases import CaseProblems, with_scores_held
from pyomo_sem.numerics.program import DATA, LOCAL, SHARED, Point, State, Term, symbols_of
from pyomo_sem.numerics.scaling import Scaling

_MOST_ALTERNATIVES, _MOST_FOR_MANY_CASES = 3, 1
# Mirror images whose χ² differ by less are the same fit.
_SYMMETRIC = 1e-2
# States, each with by how much χ² it looks worse than the best.
Ranking = list[tuple[float, State]]


class Starts(NamedTuple):
    first: State
    alternatives: Alternatives
    weak_markers: list[WeakMarker]


def blank_state(formulation: Formulation) -> State:
    size, settings = len(formulation.lower), np.ones(len(formulation.setting_names))
    return State(np.zeros(size), formulation.lower, formulation.upper, settings)


def given_start(formulation: Formulation, start: Start) -> State:
    state = blank_state(formulation)
    locals_, shared = formulation.program.split(state.x)
    locals_[: len(start.scores)] = np.nan_to_num(start.scores)
    shared[: len(start.parameters)] = start.parameters
    return formulation.completed(state.clipped(state.x))


def automatic_start(formulation: Formulation, as_given: bool = True) -> Starts:
    """`as_given` False ignores the model's own start values."""
    state, spec = blank_state(formulation), formulation.spec
    stated = spec.starts if as_given else {}
    given = np.array([name in stated for name in spec.parameters], dtype=bool)
    Point(formulation.program, state).shared[: len(given)] = [
        stated.get(n, 0.0) for n in spec.parameters
    ]
    with np.errstate(all="ignore"):
        coefficients = random_coefficients(formulation)
        finder = ScoreFinder(formulation, state, given)
        finder.fill(coefficients)
        unscaled = [*finder.without_marker]
        for slot in finder.without_marker:
            if _invert_fixed_equations(formulation, state, slot, unscaled):
                unscaled.remove(slot)
            else:
                meet_own_moments(formulation, state, slot)
        if coefficients:
            fit_random_coefficients(formulation, state, coefficients, given)
        ranked = _with_parameters(formulation, state, given)
        ranked = _among_mirror_images(formulation, ranked, given, unscaled)
        state = ranked[0][1]
        _add_unpredicted_part(formulation, state)
    refuse_undefined(formulation, state)
    most = _MOST_ALTERNATIVES if formulation.program.n <= SAMPLE else _MOST_FOR_MANY_CASES
    others = tuple(Start.of(formulation, other) for _, other in ranked[1 : 1 + most])
    zeroed = vanishing_factors(spec.all_constraints, equation_parameters(spec))
    others += tuple(replace(Start.of(formulation, state), zeroed=(name,)) for name in zeroed)
    automatic: tuple[Start, ...] = ()
    if given.any() and is_nonlinear_in_parameters(formulation):
        with suppress(ModelError):
            unguided = automatic_start(formulation, as_given=False)
            automatic = (Start.of(formulation, unguided.first), *unguided.alternatives.starts)
    return Starts(state, Alternatives(others, automatic), finder.weak_markers)


def equation_parameters(spec: Spec) -> list[str]:
    return names(*(e.residual for group in spec.groups for e in group.equations), kind=PARAM)


def vanishing_factors(constraints: Iterable[Constraint], searched: Collection[str]) -> list[str]:
    """The parameters that make a product 0, unless the `searched` ones are all that it holds."""
    found = []
    for constraint in constraints:
        body = constraint.body.args[0] if constraint.body.op == "neg" else constraint.body
        must_vanish = constraint.lower == constraint.upper == 0 and constraint.penalty is None
        parts = [part for part in factors(body) if part.op != "num"]
        if must_vanish and len(parts) > 1 and not all(s.name in searched for s in symbols(body)):
            found += [part.name for part in parts if part.kind == PARAM]
    return found[: 2 * _MOST_ALTERNATIVES]


def _with_parameters(formulation: Formulation, state: State, given: Mask) -> Ranking:
    finder = ParameterFinder(formulation, state)
    known = finder.fill(given)
    if first_undefined(formulation, state, derivatives=True) is not None:
        state = _with_positive_scores(formulation, state)
        finder = ParameterFinder(formulation, state)
        known = finder.fill(given)
    scores = formulation.program.split(state.x)[0].ravel()
    points = [(0.0, state.x), *((gap, np.append(scores, x)) for gap, x in finder.alternatives())]
    completed = ((gap, formulation.completed(state.clipped(x))) for gap, x in points)
    ranked = [(gap, _meet_definitions(formulation, trial, known)) for gap, trial in completed]
    return sorted(ranked, key=itemgetter(0))


def _among_mirror_images(
    formulation: Formulation, ranked: Ranking, given: Mask, slots: list[int]
) -> Ranking:
    """A start value, a constraint or a function of a latent may call for its mirror image."""
    sets = [*reversals(formulation, slots, given)]
    if all(not given.any() and is_even(formulation, ranked[0][1], own) for own in sets):
        return ranked
    best, least = ranked[0][1], misfit(formulation, ranked[0][1])
    images, origin = [(least, ranked)], best
    for reversed_ in sets:
        # Where not all combinations are tried, each reversal builds on the best so far.
        state = origin if len(sets[-1]) > 1 else best
        state = state.at(state.x.copy())
        formulation.program.split(state.x)[0][reversed_] *= -1
        for slot in reversed_:
            meet_own_moments(formulation, state, slot)
        image = _with_parameters(formulation, state.clipped(state.x), given)
        value = misfit(formulation, image[0][1])
        if all(abs(value - other) > _SYMMETRIC for other, _ in images):
            images.append((value, image))
            best, least = (image[0][1], value) if value < least else (best, least)
    every = [(value - least + gap, state) for value, image in images for gap, state in image]
    near = [pair for pair in every if not pair[0] > margin(formulation.program.n)]
    return sorted(near, key=itemgetter(0))


def scattered_start(formulation: Formulation, state: State, rng: np.random.Generator) -> State:
    """Another start near `state`, far enough to reach other optima."""
    count, latents = len(formulation.spec.parameters), len(formulation.spec.latents)
    for spread in (1.0, 0.3, 0.1):
        trial = state.at(state.x.copy())
        point = Point(formulation.program, trial)
        scores = point.locals[:latents]
        noise = rng.standard_normal(scores.shape) * rng.uniform(0.2, 1.5, (latents, 1))
        scores += spread * noise * scores.std(axis=1, keepdims=True)
        np.clip(trial.x, trial.lower, trial.upper, out=trial.x)
        with np.errstate(all="ignore"):
            ParameterFinder(formulation, trial, rng).fill(np.zeros(count, dtype=bool))
        point.shared[:count] *= 1 + spread * rng.uniform(0, 1) * rng.standard_normal(count)
        trial = formulation.completed(trial.clipped(trial.x))
        if first_undefined(formulation, trial) is None:
            return trial
    return state


def _invert_fixed_equations(
    formulation: Formulation, state: State, slot: int, unscaled: list[int]
) -> bool:
    """Whether one such as `x = exp(Z)` or `A == Z + B` sets the scale of Z, as a marker would."""
    measuring = [
        (r.exact, r.cases)
        for r in formulation.residuals
        if symbols_of(r.exact, DATA) and r.latent_count == 1
    ]
    terms = [
        Term(expr**2, cases)
        for expr, cases in (*measuring, *case_equalities(formulation))
        if [q.name for q in symbols_of(expr, LOCAL) if q.name in unscaled] == [slot]
        and not symbols_of(expr, SHARED)
    ]
    if not terms:
        return False
    program, slots = formulation.program, len(formulation.spec.latents)
    only = with_scores_held(program, state, [other for other in range(slots) if other != slot])
    problems = CaseProblems(program, terms, only, np.zeros(0), np.arange(program.n), slots)
    if not np.isfinite(problems.values()).all():
        problems.scores[slot] += 0.1 - problems.scores[slot].min()
    problems.descend(Scaling(1e12, np.ones(slots), np.ones(0)), steps=40)
    program.split(state.x)[0][slot] = problems.scores[slot]
    return True


def _add_unpredicted_part(formulation: Formulation, state: State) -> None:
    """Errors can be uncorrelated only if the scores have a part that no column predicts.

    Start scores are combinations of the columns, and so would be every Newton step from them.
    """
    constraints = [stated.constraint for stated in formulation.stated if stated.form == "row"]
    if any(symbols(constraint.body, kind=ERROR) for constraint in constraints):
        scores = formulation.program.split(state.x)[0][: len(formulation.spec.latents)]
        noise = start_noise(scores.shape)
        moved = state.at(state.x.copy())
        formulation.program.split(moved.x)[0][: len(scores)] += (
            0.2 * noise * scores.std(axis=1, keepdims=True)
        )
        if first_undefined(formulation, moved.clipped(moved.x)) is None:
            state.x[:] = moved.x


def _with_positive_scores(formulation: Formulation, state: State) -> State:
    """Roots, logarithms and powers of a latent need it positive."""
    point = Point(formulation.program, state)
    for residual in formulation.residuals:
        if undefined_case(point, residual, derivatives=True) is not None:
            for latent in symbols_of(residual.exact, LOCAL):
                scores = point.locals[latent.name]
                if np.median(scores) < 0.5 * scores.std():
                    scores -= scores.min()
                np.maximum(scores, 0.05 * scores.std(), out=scores)
    return state.clipped(state.x)


def _meet_definitions(formulation: Formulation, state: State, known: Mask) -> State:
    """Sets each unknown that only a row defines, such as a covariance or a soft row's violation."""
    point = Point(formulation.program, state)
    settled = {
        *np.flatnonzero(known),
        *(s.name for s in formulation.definitions if s.kind == SHARED),
    }
    if len(settled) == len(formulation.program.shared_names):
        return state
    for row in formulation.program.rows:
        for term in (term for term in row.terms if term.once):
            for unknown in (u for u in symbols_of(term.expr, SHARED) if u.name not in settled):
                slope = derivative(term.expr, unknown)
                if slope.op == "num" and slope.value and np.isfinite(value := point.sum(row.terms)):
                    point.shared[unknown.name] -= (
                        value - np.clip(value, row.lower, row.upper)
                    ) / slope.value
                    settled.add(unknown.name)
    return formulation.completed(state.clipped(state.x))
