"""The point that a fit starts from: automatic, given, or scattered for a further start."""

import numpy as np

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import symbols
from pyomo_sem.algebra.tape import Mask
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.starts.parameters import ParameterFinder
from pyomo_sem.estimators.starts.scores import ScoreFinder, WeakMarker, start_noise
from pyomo_sem.estimators.starts.undefined import first_undefined, refuse_undefined, undefined_case
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.language.spec import ERROR
from pyomo_sem.numerics.cases import CaseProblems
from pyomo_sem.numerics.program import DATA, LOCAL, SHARED, Point, State, Term, local, symbols_of
from pyomo_sem.numerics.scaling import Scaling


def blank_state(formulation: Formulation) -> State:
    size, settings = len(formulation.lower), np.ones(len(formulation.setting_names))
    return State(np.zeros(size), formulation.lower, formulation.upper, settings)


def given_start(formulation: Formulation, start: Start) -> State:
    state = blank_state(formulation)
    locals_, shared = formulation.program.split(state.x)
    locals_[: len(start.scores)] = np.nan_to_num(start.scores)
    shared[: len(start.parameters)] = start.parameters
    return formulation.completed(state.clipped(state.x))


def automatic_start(formulation: Formulation) -> tuple[State, list[WeakMarker]]:
    state, spec = blank_state(formulation), formulation.spec
    point = Point(formulation.program, state)
    given = np.array([name in spec.starts for name in spec.parameters], dtype=bool)
    point.shared[: len(given)] = [spec.starts.get(name, 0.0) for name in spec.parameters]
    with np.errstate(all="ignore"):
        finder = ScoreFinder(formulation, state, given)
        finder.fill()
        for slot in finder.without_marker:
            _invert_fixed_equations(formulation, state, slot)
        known = ParameterFinder(formulation, state, None).fill(given)
        if first_undefined(formulation, state, derivatives=True) is not None:
            state, known = _try_positive_scores(formulation, state, given)
        state = _agree_with_signs(formulation, state, given, finder.without_marker)
        _add_unpredicted_part(formulation, state)
        state = _meet_definitions(formulation, formulation.completed(state.clipped(state.x)), known)
    refuse_undefined(formulation, state)
    return state, finder.weak_markers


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


def mirrored_start(
    formulation: Formulation, state: State, slots: list[int], given: Mask | None = None
) -> State:
    """`state` with these latents' signs reversed, and the parameters not `given` fitted to that."""
    mirrored = state.at(state.x.copy())
    Point(formulation.program, mirrored).locals[slots] *= -1
    if given is None:
        given = np.zeros(len(formulation.spec.parameters), dtype=bool)
    with np.errstate(all="ignore"):
        ParameterFinder(formulation, mirrored, None).fill(given)
    return formulation.completed(mirrored.clipped(mirrored.x))


def _agree_with_signs(
    formulation: Formulation, state: State, given: Mask, slots: list[int]
) -> State:
    """A start value or a bound on a loading may call for a latent's mirror image."""
    lower, upper = (
        formulation.program.split(b)[1][: len(given)] for b in (state.lower, state.upper)
    )
    if not (given | np.isfinite(lower) | np.isfinite(upper)).any():
        return state

    def misfit(trial: State) -> float:
        return float(np.log([v @ v + 1e-300 for v in formulation.residual_values(trial)]).sum())

    for slot in slots:
        mirrored = mirrored_start(formulation, state, [slot], given)
        if misfit(mirrored) < misfit(state) - 1e-6:
            state = mirrored
    return state


def _invert_fixed_equations(formulation: Formulation, state: State, slot: int) -> None:
    """An equation such as `x = exp(Z)` sets the scale of Z, though not linearly."""
    terms = [
        Term(residual.exact**2, residual.cases)
        for residual in formulation.residuals
        if symbols_of(residual.exact, LOCAL) == (local(slot),)
        and symbols_of(residual.exact, DATA)
        and not symbols_of(residual.exact, SHARED)
    ]
    if not terms:
        return
    program, slots = formulation.program, slot + 1
    problems = CaseProblems(program, terms, state, np.zeros(0), np.arange(program.n), slots)
    if not np.isfinite(problems.values()).all():
        problems.scores[slot] += 0.1 - problems.scores[slot].min()
    problems.descend(Scaling(1e12, np.ones(slots), np.ones(0)), steps=40)
    program.split(state.x)[0][slot] = problems.scores[slot]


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


def _try_positive_scores(formulation: Formulation, state: State, given: Mask) -> tuple[State, Mask]:
    """Roots, logarithms and powers of a latent need it positive."""
    point = Point(formulation.program, state)
    for residual in formulation.residuals:
        if undefined_case(point, residual, derivatives=True) is not None:
            for latent in symbols_of(residual.exact, LOCAL):
                scores = point.locals[latent.name]
                if np.median(scores) < 0.5 * scores.std():
                    scores -= scores.min()
                np.maximum(scores, 0.05 * scores.std(), out=scores)
    state = state.clipped(state.x)
    return state, ParameterFinder(formulation, state, None).fill(given)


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
