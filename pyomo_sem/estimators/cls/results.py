"""`Results` of a least-squares fit, with every warning that it deserves."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import listing
from pyomo_sem.estimators.cls.identification import identify
from pyomo_sem.estimators.cls.inference import least_squares_inference
from pyomo_sem.estimators.cls.limitations import (
    advice_on_restrictions,
    identification_of_model,
    limitations,
)
from pyomo_sem.estimators.cls.presentation import present, threshold_name
from pyomo_sem.estimators.cls.problem import Estimate
from pyomo_sem.estimators.cls.zigzag import zigzag_warnings
from pyomo_sem.estimators.constraint_table import constraint_table, infeasibility_warning
from pyomo_sem.estimators.multistart import optima_table, several_optima_warning
from pyomo_sem.estimators.starts.undefined import undefined_warning
from pyomo_sem.estimators.sweep import Row
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.formulation.losses import total_loss
from pyomo_sem.inference.results import Results
from pyomo_sem.inference.sample import Sample
from pyomo_sem.inference.verdict import SOLVE_IT_FIRST, Verdict, judge
from pyomo_sem.inference.wald import chi2_p_value
from pyomo_sem.numerics.program import State, selection
from pyomo_sem.solving.solution import Stop


def error_covariances(residuals: Array) -> Array:
    """Over the cases that have both errors, with their number as the divisor."""
    present = np.isfinite(residuals)
    with np.errstate(all="ignore"):
        if present.all():
            means = residuals.mean(axis=1)
            return residuals @ residuals.T / residuals.shape[1] - np.outer(means, means)
        filled, there = np.where(present, residuals, 0.0), present.astype(float)
        counts = there @ there.T
        means = filled @ there.T / counts
        return filled @ filled.T / counts - means * means.T


def undetermined_warning(formulation: Formulation) -> list[str]:
    open_ = ~formulation.determined & formulation.dataset.used
    if not open_.any():
        return []
    latents = [name for name, row in zip(formulation.spec.latents, open_, strict=True) if row.any()]
    cases = formulation.dataset.index[np.flatnonzero(open_.any(axis=0))]
    return [
        f"The scores of {listing(latents)} are not determined for {len(cases)} case(s) with too "
        f"many missing values (index {listing(cases, 5)}), and are NaN there. Their other values "
        "are used; missing='listwise' (--missing) would leave such cases out."
    ]


def _chi_square(estimate: Estimate, objective: float, residual_count: int) -> dict[str, float]:
    """Only with weights that are known inverse error variances, and so the user's own.

    Each score and each parameter takes a degree of freedom, and each equality gives one back.
    """
    formulation, optimum = estimate.session.formulation, estimate.outcome.solved.optimum
    given = estimate.options.weights
    if optimum is None or formulation.penalties or estimate.edited or estimate.weights_edited:
        return {}
    if formulation.dataset.design:  # the errors of a cluster's cases are not independent
        return {}
    if formulation.excesses or not all(
        r.name in given or r.label in given for r in formulation.residuals
    ):
        return {}
    if any(stated.constraint.lower < stated.constraint.upper for stated in formulation.stated):
        return {}
    if any(stated.form == "case row" for stated in formulation.stated):
        return {}
    reduced = optimum.curvature[1]
    df = (
        residual_count - formulation.determined.sum() + reduced.case_rank - len(reduced.eigenvalues)
    )
    return (
        {"chi2": objective, "df": int(df), "p_value": chi2_p_value(objective, df)} if df > 0 else {}
    )


def _verdict(estimate: Estimate, infeasible: str) -> Verdict:
    """`infeasible` names the constraints that could not be met."""
    session, outcome, solved = estimate.session, estimate.outcome, estimate.outcome.solved
    stop, message, found = solved.solution.stop, solved.solution.message, identify(session, solved)
    found = identification_of_model(session.formulation.spec, found)
    detail = f" ({message})" * bool(message) + f", in {outcome.failed_step}" * bool(
        outcome.failed_step
    )
    if stop.converged:
        if found.identified is None and (
            cause := undefined_warning(session.formulation, solved.state)
        ):
            found = replace(found, warning=f"Identification could not be checked. {cause}")
        return judge(stop, found, detail)
    # A strategy that rejects the solver's point says itself what to do.
    step = "See the next warning." if stop is Stop.FAILED and outcome.warnings else ""
    step = step or undefined_warning(session.formulation, solved.state)
    if not step and stop is Stop.NOT_AN_OPTIMUM and not session.has_solved:
        step = SOLVE_IT_FIRST
    step = step or advice_on_restrictions(session.formulation.spec)
    return judge(stop, found, detail, step, [infeasible])


def _objective(formulation: Formulation, state: State, by_residual: list[Array]) -> float:
    weights, thresholds = formulation.weights(state), formulation.thresholds(state).tolist()
    if formulation.excesses:
        return sum(map(partial(total_loss, formulation.loss), by_residual, weights, thresholds))
    return float(weights @ [values @ values for values in by_residual])


def least_squares_row(estimate: Estimate) -> Row:
    session, solved = estimate.session, estimate.outcome.solved
    objective = _objective(session.formulation, solved.state, session.residual_values(solved.state))
    params = session.with_added(session.formulation.parameter_values(solved.state), solved)
    return Row(objective, _verdict(estimate, ""), params)


@np.errstate(all="ignore")  # the last iterate of a failed fit may overflow
def least_squares_results(estimate: Estimate) -> Results:
    session, outcome = estimate.session, estimate.outcome
    formulation, solved = session.formulation, outcome.solved
    spec, dataset = formulation.spec, formulation.dataset

    errors = np.full((len(spec.labels), dataset.n), np.nan)
    sums, count = [], 0
    by_residual = session.residual_values(solved.state)
    for number, values in enumerate(by_residual):
        errors[number % len(spec.labels), selection(formulation.residuals[number].cases)] = values
        sums.append(values @ values)
        count += len(values)
    weights = formulation.weights(solved.state)
    objective = _objective(formulation, solved.state, by_residual)

    constraints = constraint_table(session, solved)
    verdict = _verdict(estimate, infeasibility_warning(session, constraints) or "")
    warnings = [*verdict.warnings, *outcome.warnings, *estimate.warnings]
    warnings += several_optima_warning(outcome.optima, estimate.options.starts)
    warnings += undetermined_warning(formulation)

    measures = {"R": float(np.sqrt(sum(sums) / count)), **outcome.measures}
    if formulation.loss == "huber":
        names = (threshold_name(residual.name) for residual in formulation.residuals)
        measures |= dict(zip(names, formulation.thresholds(solved.state).tolist(), strict=True))
    if estimate.options.strategy == "own" and not verdict.obstacle:
        measures |= _chi_square(estimate, objective, count)

    params, labels = (
        session.with_added(formulation.parameter_values(solved.state), solved),
        pd.Index(spec.labels),
    )
    if verdict.converged and not np.isfinite(params.to_numpy()).all():
        undefined = listing(params.index[~np.isfinite(params.to_numpy())])
        warnings.append(f"At these estimates {undefined} cannot be computed. Check its definition.")
    scores = formulation.score_frame(solved.state)
    if spec.splines:
        warnings += zigzag_warnings(spec, Sample(spec, dataset, params, scores))
    return Results(
        spec,
        dataset,
        estimate.options,
        params,
        scores,
        pd.DataFrame(errors.T, dataset.index, labels, copy=False),
        pd.Series(weights, [residual.name for residual in formulation.residuals]),
        pd.DataFrame(error_covariances(errors), labels, labels),
        objective,
        verdict.converged,
        verdict.identified,
        verdict.status,
        (*limitations(spec), *dataset.warnings, *spec.warnings, *warnings),
        measures,
        constraints,
        partial(least_squares_inference, estimate, params, scores, verdict.obstacle),
        present,
        optima_table(outcome.optima, lambda end: formulation.parameter_values(end.state)),
        iterations=session.iterations,
        history=tuple(session.history),
        seconds=dict(session.seconds),
        edited=estimate.edited,
    )
