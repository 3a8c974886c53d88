"""Sandwich standard errors for least squares.

With the scores eliminated, the parameters and the constraints' multipliers together solve one
estimating equation that is a sum over cases. So each case has an influence on them, and the
covariance is the sum of the influences' squares. Sample constraints such as centring are part of
that equation, and W_w's weights are a first stage with influences of their own.
"""

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.cls.problem import Estimate
from pyomo_sem.estimators.kinks import off_the_kinks
from pyomo_sem.inference.results import Inference
from pyomo_sem.inference.sample import Sample
from pyomo_sem.inference.sandwich import active_inequalities_note, case_influences, covariance_from
from pyomo_sem.inference.standardise import r_squared, standardise
from pyomo_sem.inference.verdict import no_standard_errors
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.optimum import ROUNDING, NotFiniteError, Optimum
from pyomo_sem.numerics.program import Point, shared, unknowns


def _remedy(estimate: Estimate) -> str:
    if estimate.edited:
        return "State your edits in the model text, so that fit.bootstrap() can give intervals."
    return "Use fit.bootstrap() for intervals."


def _weight_influences(estimate: Estimate, weights: Array) -> Array | None:
    """Each case's influence on W_w's weights, through the W_n fit's sums of squares."""
    outcome, formulation = estimate.outcome, estimate.session.formulation
    if outcome.first_step is None or outcome.floored is None:
        return None
    optimum = off_the_kinks(formulation, outcome.first_step).optimum
    if optimum is None:
        raise NotFiniteError
    system, reduced = optimum.sensitivity
    first = len(optimum.program.shared_names) + len(optimum.program.rows)
    own, shares = slice(first, first + len(weights)), system.case_gradients()
    on_sums = shares[own] - reduced.solve(system.matrix[:, own], ROUNDING).T @ shares
    return (-(weights**2) / formulation.case_counts * ~outcome.floored)[:, None] * on_sums


def _influences(estimate: Estimate, optimum: Optimum, jacobian: Array) -> Array:
    """Centred within groups, but not within the cases of each equation.

    That would break the balance between a case's equations, on which a weak direction depends.
    """
    system, reduced = optimum.sensitivity
    count, shares = len(optimum.program.shared_names), system.case_gradients()
    weights = estimate.session.formulation.weights(optimum.state)
    if (on_weights := _weight_influences(estimate, weights)) is not None:
        first = count + len(optimum.program.rows)
        shares += system.matrix[:, first : first + len(weights)] @ on_weights
    response = jacobian @ reduced.solve(np.eye(len(shares)), ROUNDING)[:count]
    return case_influences(response, shares, estimate.session.formulation.dataset.group_of_case)


def _covariance(estimate: Estimate, optimum: Optimum, notes: list[str]) -> Array:
    formulation, state = estimate.session.formulation, optimum.state
    names = [*formulation.spec.parameters, *formulation.derived]
    exprs = [*map(shared, range(len(formulation.spec.parameters))), *formulation.derived.values()]
    point = Point(optimum.program, state)
    jacobian = np.zeros((len(exprs), len(optimum.scaling.shared)))
    for row, expr in zip(jacobian, exprs, strict=True):
        for unknown, partial in first_derivatives(expr, unknowns(expr)).items():
            row[unknown.name] = point.scalar(partial)
    is_unknown = optimum.program.split(state.lower < state.upper)[1]
    bounded = is_unknown & ~optimum.free(optimum.sensitivity[0])
    bounded[len(formulation.spec.parameters) :] = False
    at_bound = (jacobian[:, bounded] != 0).any(axis=1)
    stated = {s.constraint.name for s in formulation.stated if s.constraint.penalty is None}
    own = {row.name for row in formulation.program.rows}
    binding = [name for name, is_there in zip(names, at_bound, strict=True) if is_there] + [
        row.name
        for row, active in zip(optimum.program.rows, optimum.active, strict=True)
        if active and row.lower < row.upper and (row.name in stated or row.name not in own)
    ]
    notes += active_inequalities_note(binding, _remedy(estimate))
    root = _influences(estimate, optimum, jacobian)
    return covariance_from(root, jacobian * optimum.scaling.shared, at_bound)


def _caveats(estimate: Estimate, optimum: Optimum) -> list[str]:
    formulation, strategy = estimate.session.formulation, estimate.options.strategy
    notes = []
    if strategy in ("Wo", "Wa") or (strategy == "Ww" and estimate.outcome.first_step is None):
        notes.append(
            f"The standard errors leave out part of the uncertainty of {strategy}'s estimated "
            f"weights, and may be too small. {_remedy(estimate)}"
        )
    free = optimum.program.split(optimum.state.lower < optimum.state.upper)[0]
    held = (optimum.sensitivity[0].pivots == np.inf) & free
    case_rows = enumerate(optimum.program.case_rows)
    inequalities = [k for k, row in case_rows if np.any(row.lower != row.upper)]
    if formulation.kinks:
        notes.append(
            "The standard errors keep each case on its side of every kink, and can be too small, "
            f"above all for a breakpoint. {_remedy(estimate)}"
        )
    elif held.any() or any(optimum.active_cases(k).any() for k in inequalities):
        notes.append(
            "Some cases are at a bound. The standard errors keep them there, and are unreliable "
            f"if few cases decide a parameter. {_remedy(estimate)}"
        )
    if estimate.edited:
        notes.append("The standard errors treat the numbers in your edits of the model as known.")
    return notes


def least_squares_inference(
    estimate: Estimate, params: pd.Series, scores: pd.DataFrame, obstacle: str
) -> Inference:
    """`obstacle` says why there can be no standard errors, if so."""
    session, solved = estimate.session, estimate.outcome.solved
    covariance, notes = np.full((len(params),) * 2, np.nan), []
    same_objective = session.reading is None or session.reading.same_objective
    if not obstacle and not same_objective:
        obstacle = no_standard_errors("the objective was edited")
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
    if not same_objective:  # the equations of the text may no longer be those that were fitted
        spread = lambda group, expr: np.nan  # noqa: E731
    return Inference(
        pd.DataFrame(covariance, params.index, params.index),
        standardise(formulation.spec, params, spread),
        r_squared(formulation.spec, spread),
        tuple(notes),
    )
