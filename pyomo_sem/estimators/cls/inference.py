"""Sandwich standard errors for least squares.

With the scores eliminated, the parameters and the constraints' multipliers together solve one
estimating equation that is a sum over cases. So each case has an influence on them, and the
covariance is the sum of the influences' squares. Sample constraints such as centring are part of
that equation, and W_w's weights are a first stage with influences of their own.
"""

from itertools import compress

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.caveats import (
    binding_note,
    held_parameters,
    notes_on_cases,
    objective_obstacle,
    remedy,
)
from pyomo_sem.estimators.cls.identification import has_ties
from pyomo_sem.estimators.cls.problem import Estimate
from pyomo_sem.estimators.cls.spread_influence import with_spreads
from pyomo_sem.estimators.kinks import off_the_kinks
from pyomo_sem.estimators.lasso import notes_on_penalty, zeroed_parameters
from pyomo_sem.inference.results import Inference
from pyomo_sem.inference.sample import Sample
from pyomo_sem.inference.sandwich import covariance_from, sandwich_root
from pyomo_sem.inference.standardise import r_squared, standardise
from pyomo_sem.inference.verdict import no_standard_errors
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.optimum import ROUNDING, Optimum
from pyomo_sem.numerics.program import Point, shared, unknowns
from pyomo_sem.numerics.reduced import NotFiniteError


def _loss_obstacle(estimate: Estimate) -> str:
    loss = estimate.session.formulation.loss
    if loss == "absolute":
        reason = "the absolute loss has no curvature"
    elif loss == "huber" and has_ties(estimate.outcome.solved):
        reason = "the optimum is not unique"
    else:
        return ""
    return f"{no_standard_errors(reason)} {remedy(estimate.edited)}"


def _lacks_first_step(estimate: Estimate) -> bool:
    """Or has one whose effect on the weights cannot be followed."""
    first, session = estimate.outcome.first_step, estimate.session
    if first is None or session.has_own_objective:
        return True
    return bool(session.formulation.excesses) and first.program is not session.program


def _weight_influences(estimate: Estimate, weights: Array) -> Array | None:
    """Each case's influence on W_w's weights, through the spread of the W_n fit's errors."""
    outcome, formulation = estimate.outcome, estimate.session.formulation
    if outcome.first_step is None or outcome.floored is None or _lacks_first_step(estimate):
        return None
    optimum = off_the_kinks(formulation, outcome.first_step).optimum
    if optimum is None:
        raise NotFiniteError
    system, reduced = optimum.sensitivity
    first = len(optimum.program.shared_names) + len(optimum.program.rows)
    own, shares = slice(first, first + len(weights)), system.case_gradients()
    if formulation.excesses:
        on_spreads = with_spreads(formulation, optimum, shares, None, estimate.thresholds_edited)[1]
        return (-2 * weights * ~outcome.floored)[:, None] * on_spreads
    on_sums = shares[own] - reduced.solve(system.matrix[:, own], ROUNDING).T @ shares
    return (-(weights**2) / formulation.case_counts * ~outcome.floored)[:, None] * on_sums


def _influences(estimate: Estimate, optimum: Optimum, jacobian: Array) -> Array:
    """Centred within groups, but not within the cases of each equation.

    That would break the balance between a case's equations, on which a weak direction depends.
    """
    system, reduced = optimum.sensitivity
    count, shares = len(optimum.program.shared_names), system.case_gradients()
    formulation, first = estimate.session.formulation, count + len(optimum.program.rows)
    weights = formulation.weights(optimum.state)
    if (on_weights := _weight_influences(estimate, weights)) is not None:
        shares += system.matrix[:, first : first + len(weights)] @ on_weights
    if formulation.excesses and not estimate.thresholds_edited:
        shares = with_spreads(formulation, optimum, shares, on_weights, held=False)[0]
    response = jacobian @ reduced.solve(np.eye(len(shares)), ROUNDING)[:count]
    return sandwich_root(response, shares, formulation.dataset, centred=True)


def _covariance(estimate: Estimate, optimum: Optimum, notes: list[str]) -> Array:
    session, formulation, state = estimate.session, estimate.session.formulation, optimum.state
    names = [*formulation.spec.parameters, *formulation.derived, *session.added]
    exprs = [*map(shared, range(len(formulation.spec.parameters))), *formulation.derived.values()]
    exprs += map(shared, session.added_positions)
    point = Point(optimum.program, state)
    jacobian = np.zeros((len(exprs), len(optimum.scaling.shared)))
    for row, expr in zip(jacobian, exprs, strict=True):
        for unknown, partial in first_derivatives(expr, unknowns(expr)).items():
            row[unknown.name] = point.scalar(partial)
    at_bound = (jacobian[:, held_parameters(session, optimum, optimum.sensitivity[0])] != 0).any(
        axis=1
    )
    notes += binding_note(formulation, optimum, [*compress(names, at_bound)], estimate.edited)
    at_bound |= (jacobian[:, zeroed_parameters(formulation, state, jacobian.shape[1])] != 0).any(1)
    root = _influences(estimate, optimum, jacobian)
    return covariance_from(root, jacobian * optimum.scaling.shared, at_bound)


def _caveats(estimate: Estimate, optimum: Optimum) -> list[str]:
    formulation, strategy = estimate.session.formulation, estimate.options.strategy
    notes = []
    if strategy in ("Wo", "Wa") or (strategy == "Ww" and _lacks_first_step(estimate)):
        notes.append(
            f"The standard errors leave out part of the uncertainty of {strategy}'s estimated "
            f"weights, and may be too small. {remedy(estimate.edited)}"
        )
    notes += notes_on_penalty(formulation, optimum.state)
    return notes + notes_on_cases(formulation, optimum, optimum.sensitivity[0], estimate.edited)


def least_squares_inference(
    estimate: Estimate, params: pd.Series, scores: pd.DataFrame, obstacle: str
) -> Inference:
    """`obstacle` says why there can be no standard errors, if so."""
    session, solved = estimate.session, estimate.outcome.solved
    covariance, notes = np.full((len(params),) * 2, np.nan), []
    obstacle = obstacle or objective_obstacle(session) or _loss_obstacle(estimate)
    try:
        if not obstacle and (optimum := off_the_kinks(session.formulation, solved).optimum):
            notes = _caveats(estimate, optimum)
            covariance = _covariance(estimate, optimum, notes)
    except NotFiniteError:
        obstacle = no_standard_errors("a derivative is infinite at the solution")
    if obstacle:
        notes = [obstacle]

    formulation = session.formulation
    spread = Sample(formulation.spec, formulation.dataset, params, scores).spread
    if (
        session.has_own_objective
    ):  # the equations of the text may no longer be those that were fitted
        spread = lambda group, expr: np.nan  # noqa: E731
    return Inference(
        pd.DataFrame(covariance, params.index, params.index),
        standardise(formulation.spec, params, spread).reindex(params.index),
        r_squared(formulation.spec, spread),
        tuple(notes),
    )
