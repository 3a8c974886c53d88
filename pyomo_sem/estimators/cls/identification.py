"""Whether the optimum is locally unique, at a cost linear in n.

The test is the reduced Hessian on the constraints' null space. Very unequal weights make some of
its eigenvalues small too, so a small one is confirmed on the Gauss-Newton matrix with balanced
weights, whose rank depends neither on the weights nor on how exactly the solver stopped.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_sem.algebra.expr import depends_on
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.errors import listing
from pyomo_sem.estimators.cls.balance import imbalance
from pyomo_sem.estimators.cls.weights.given import term_variances
from pyomo_sem.estimators.kinks import off_the_kinks
from pyomo_sem.estimators.lasso import strength_of
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.formulation.formulate import sum_of_squares
from pyomo_sem.inference.identification import (
    FIX_OR_DROP,
    GIVE_SCALES,
    SADDLE,
    UNCHECKED,
    Identification,
    moves_along,
    named,
    not_identified,
)
from pyomo_sem.numerics.arrowhead import Arrowhead
from pyomo_sem.numerics.lagrangian import case_penalty
from pyomo_sem.numerics.optimality import CANCELLED, PLAIN_CURVATURE
from pyomo_sem.numerics.optimum import FLAT_PIVOT, Optimum
from pyomo_sem.numerics.program import DATA, SHARED, Program, State, setting, shared, symbols_of
from pyomo_sem.numerics.reduced import NotFiniteError, ReducedSystem
from pyomo_sem.numerics.scaling import find_scaling
from pyomo_sem.solving.solution import Stop

# Eigenvalues of the balanced matrix. The penalties on case rows raise its rounding noise.
_NEARLY_SINGULAR, _SINGULAR_WITH_CASE_ROWS, _SINGULAR = 1e-9, 1e-10, 1e-13
# A residual whose variance is a smaller share of its terms' is zero but for rounding.
_EXACT_FIT = 1e-12


def _balanced(session: Session, optimum: Optimum) -> Optimum:
    """The same point, with weights that make every equation count alike.

    An equation without data also gets a free factor. If a latent's scale is open, shrinking it
    shrinks that equation's error, so the fit runs away instead of ending in a flat valley; with
    the factor, it shows as flat all the same.
    """
    formulation, program, state = session.formulation, optimum.program, optimum.state
    if session.reading is not None and not session.reading.same_objective:
        return optimum
    first = len(program.shared_names)
    squares, factors = [], 0
    for number, residual in enumerate(formulation.residuals):
        expr = residual.smooth
        if not symbols_of(residual.exact, DATA) and residual.latent_count > 1:
            expr, factors = shared(first + factors) * expr, factors + 1
        squares.append((setting(len(state.settings) + number), expr, residual.cases))
    weights = 1 / term_variances(formulation, state)
    objective = sum_of_squares(squares)
    # Soft constraints count as hard ones: it is enough that they say something.
    # A lasso says something only of its zeros, which their bounds hold.
    held = {s for term in formulation.penalties if term.once for s in symbols_of(term.expr, SHARED)}
    held -= {
        part for absolute in formulation.absolutes for part in (absolute.above, absolute.below)
    }
    if not strength_of(formulation, state):
        held -= set(map(shared, range(len(formulation.spec.parameters))))
    objective += tuple(term for term in formulation.penalties if not term.once)
    lower, upper = (
        np.append(b, np.full(factors, end))
        for b, end in ((state.lower, -np.inf), (state.upper, np.inf))
    )
    x = np.append(state.x, np.ones(factors))
    held.update(r.weight for r in formulation.residuals if r.weight.kind == SHARED)
    for symbol in [*held, *formulation.excess_parts]:
        place = formulation.places(symbol)
        lower[place] = upper[place] = x[place]
    # A factor on a residual that is zero already is free, but that says nothing of the model.
    shares = [v @ v / len(v) for v in formulation.residual_values(state)] * weights
    for (_, expr, _), share in zip(squares, shares, strict=True):
        for factor in (
            s for s in symbols_of(expr, SHARED) if s.name >= first and share < _EXACT_FIT
        ):
            lower[formulation.places(factor)] = upper[formulation.places(factor)] = 1.0
    widened = replace(
        program, shared_names=(*program.shared_names, *[""] * factors), objective=objective
    )
    at = State(x, lower, upper, np.append(state.settings, weights))
    balanced = optimum.moved_to(widened, at, find_scaling(widened, at))
    for number, row in enumerate(program.case_rows):
        # Whether a model is identified does not depend on the loss.
        if depends_on(row.expr, formulation.excess_parts):
            balanced.case_data[case_penalty(number).name][:] = 0
    return balanced


def _flat_directions(
    program: Program,
    optimum: Optimum,
    system: Arrowhead,
    reduced: ReducedSystem,
    floor: Array | float,
) -> tuple[Mask, Mask]:
    """The shared unknowns and the slots that move along directions without curvature."""
    count = len(program.shared_names)
    moving = np.zeros(count, dtype=bool)
    slots = np.count_nonzero(np.abs(system.pivots) < np.min(floor), axis=1) > 0
    for number in np.flatnonzero(np.abs(reduced.eigenvalues) < floor)[:50]:
        border = reduced.direction(number)
        of_shared = np.abs(border[:count]) / optimum.scaling.shared[:count]
        step: Array = system.local_step(border, with_gradient=False)
        of_slots = np.linalg.norm(step, axis=1) / optimum.scaling.local
        moves = moves_along(np.append(of_shared, of_slots))
        moving, slots = moving | moves[:count], slots | moves[count:]
    return moving, slots


def _involved(
    session: Session, program: Program, moving: Mask, slots: Mask
) -> tuple[list[str], list[str]]:
    spec, own = session.formulation.spec, len(session.formulation.program.shared_names)
    parameters = [
        name
        for k, name in enumerate(program.shared_names)
        if moving[k] and not len(spec.parameters) <= k < own
    ]
    return parameters, [name for name, moves in zip(spec.latents, slots, strict=False) if moves]


def _not_identified(
    session: Session, program: Program, moving: Mask, slots: Mask
) -> Identification:
    parameters, latents = _involved(session, program, moving, slots)
    return not_identified(parameters, latents, GIVE_SCALES if latents else FIX_OR_DROP)


def identify(session: Session, solved: Solved) -> Identification:
    try:
        if solved.optimum is not None and solved.solution.stop is not Stop.PLATEAU:
            return _identify(session, solved, solved.optimum)
    except NotFiniteError:
        pass
    if not solved.converged:
        return Identification(None)
    return UNCHECKED


def _cancelled_below(optimum: Optimum) -> Array:
    """For each eigenvalue, the size below which the constraints' curvature cancels the equations'.

    That is so where a constraint holds the objective, or a part of it, at a level.
    """
    reduced = optimum.curvature[1]
    floors = np.zeros(len(reduced.eigenvalues))
    if optimum.has_curved_constraints:
        of_equations = optimum.reduce(optimum.system(exact=False))
        for number in np.flatnonzero(np.abs(reduced.eigenvalues) < PLAIN_CURVATURE).tolist():
            floors[number] = CANCELLED * of_equations.curvature_along(reduced.direction(number))
    return floors


def has_ties(solved: Solved) -> bool:
    """Whether a loss that is linear far out leaves some parameters a range of equal optima."""
    optimum = solved.optimum
    return optimum is not None and bool((optimum.curvature[1].eigenvalues < _NEARLY_SINGULAR).any())


def _ties(session: Session, optimum: Optimum) -> Identification:
    """The model is identified, but as with the median of an even number the optimum may not be."""
    flat = _flat_directions(optimum.program, optimum, *optimum.curvature, _NEARLY_SINGULAR)
    if not (tied := named(*_involved(session, optimum.program, *flat))):
        return Identification(True)
    return Identification(
        True,
        f"Under the loss {session.formulation.loss}, {tied} have a range of equally good values, "
        "as the median of an even number of values has. These are one choice among them. For "
        "scores, a further indicator would tell which of two that disagree is the outlier.",
    )


def _identify(session: Session, solved: Solved, optimum: Optimum) -> Identification:
    program = optimum.program
    system, reduced = optimum.curvature
    lowest = reduced.eigenvalues.min(initial=1)
    unpinned = off_the_kinks(session.formulation, solved).optimum or optimum
    firm = unpinned.firm() or unpinned
    if solved.converged and firm.least_curvature > PLAIN_CURVATURE:
        return Identification(True)
    # Each active row can make up for one direction of negative curvature among the cases.
    negative_cases = int((system.pivots < -PLAIN_CURVATURE).sum())
    downhill = negative_cases > optimum.active.sum() or (
        not negative_cases and lowest < -PLAIN_CURVATURE
    )
    if solved.converged and downhill and np.abs(system.pivots).min(initial=1) > FLAT_PIVOT:
        return SADDLE

    if not firm.sums_over_cases:
        if not solved.converged:
            return Identification(None)
        # The constraints hold the data, and Gauss-Newton knows nothing of their curvature.
        flat = _flat_directions(program, firm, *firm.curvature, _NEARLY_SINGULAR)
        return _not_identified(session, program, *flat)

    balanced = _balanced(session, firm)
    singular = _SINGULAR_WITH_CASE_ROWS if program.case_rows else _SINGULAR
    plain = balanced.system(exact=False, smallest_pivot=_NEARLY_SINGULAR / 10)
    directions = partial(_flat_directions, program, balanced, plain, balanced.reduce(plain))
    verdict = _not_identified(session, program, *directions(singular))
    if not verdict.identified:
        return verdict
    if not solved.converged:
        return Identification(None)
    if session.formulation.excesses:
        return _ties(session, optimum)

    loose = (np.abs(system.pivots) < FLAT_PIVOT) & (plain.pivots > FLAT_PIVOT)
    # The equations pin each score, but the constraints' curvature cancels theirs.
    is_constrained = any(s.constraint.kind != "center" for s in session.formulation.stated)
    is_constrained |= program is not session.formulation.program
    if is_constrained and loose.sum() > min(optimum.active.sum(), program.n // 2):
        latents = session.formulation.spec.latents
        names = [name for name, row in zip(latents, loose, strict=False) if row.any()]
        return Identification(
            True,
            f"The scores of {listing(names or latents)} are not identified: under these "
            "constraints many sets of scores fit equally well (factor indeterminacy). Use the "
            "parameters, and take scores from a fit without the covariance constraints.",
        )
    if weak := named(*_involved(session, program, *directions(_NEARLY_SINGULAR))):
        return Identification(
            True,
            f"The model is only just identified: {weak} are nearly collinear. If a column such as "
            "a year lies far from 0, subtract its mean; otherwise drop one of these terms.",
        )
    floor = min(_SINGULAR, PLAIN_CURVATURE / imbalance(session.formulation, solved.state)[0])
    floors = np.maximum(floor, _cancelled_below(optimum))
    if (np.abs(reduced.eigenvalues) < floors).any():
        flat = _flat_directions(program, optimum, system, reduced, floors)
        return _not_identified(session, program, *flat)
    return Identification(True)
