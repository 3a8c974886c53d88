"""`Results` of a laplace fit. As under ml, the objective is minus the log-likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import symbols
from pyomo_sem.estimators.constraint_table import constraint_table, infeasibility_warning
from pyomo_sem.estimators.distribution.cautions import related_predictors
from pyomo_sem.estimators.distribution.choices import kind_of_errors
from pyomo_sem.estimators.distribution.fitted import FittedModel, likelihood_presentation
from pyomo_sem.estimators.distribution.measures import likelihood_measures
from pyomo_sem.estimators.distribution.robust.scaling import scaled_measures
from pyomo_sem.estimators.kinks import off_the_kinks
from pyomo_sem.estimators.laplace.constraints import zeros_of
from pyomo_sem.estimators.laplace.inference import laplace_inference, sensitivity_of
from pyomo_sem.estimators.laplace.modes import gain_without_constraints
from pyomo_sem.estimators.laplace.problem import Estimate
from pyomo_sem.estimators.laplace.verdict import laplace_verdict, parameter_count
from pyomo_sem.estimators.multistart import optima_table, several_optima_warning
from pyomo_sem.estimators.sweep import Row
from pyomo_sem.inference.results import APPROXIMATE, Presentation, Results, constraint_frame

# In the deviance: constraints that cost the scores less than this leave the likelihood exact.
_UNCONSTRAINED = 1e-4
_APPROXIMATION_NOTE = (
    "The log-likelihood is Laplace's approximation, and so are AIC and BIC. Compare them only with "
    "those of other laplace fits. For a sharp curve with noisy indicators, check the estimates "
    "with the estimator ml if it takes the model."
)


def present(results: Results) -> Presentation:
    method = f"Maximum likelihood by Laplace's method, solver {results.options.profile.name}"
    note = _APPROXIMATION_NOTE * (APPROXIMATE in results.measures)
    return replace(likelihood_presentation(method, results), on_measures=note)


def _with_built_in(estimate: Estimate, table: pd.DataFrame) -> pd.DataFrame:
    """Multipliers are in log-likelihood. What the model meets by its form has none."""
    statement, zeros = estimate.deviance.statement, zeros_of(estimate.deviance.statement)
    rows = {stated.constraint.name for stated in estimate.deviance.formulation.stated}
    built_in = [(n, "hard", 0.0, True, np.nan, np.nan) for n in statement.built_in if n not in rows]
    at_zero = (row.name for row in statement.rows if zeros.intersection(symbols(row.body)))
    multipliers = table["multiplier"].mask(table.index.isin([*statement.built_in, *at_zero])) / 2
    return constraint_frame([*built_in, *table.assign(multiplier=multipliers).itertuples()])


def _measures(
    estimate: Estimate, model: FittedModel, loglik: float, is_sound: bool
) -> tuple[dict[str, float], list[str]]:
    """Criteria and tests only if the log-likelihood is what was maximised."""
    deviance, solved, reading = estimate.deviance, estimate.found.solved, estimate.session.reading
    may_be_held = estimate.edited or any(c.per_case for c, _ in deviance.statement.further)
    is_exact = not deviance.curved_slots and not (
        may_be_held and gain_without_constraints(deviance, solved.state) > _UNCONSTRAINED
    )
    mark = {} if is_exact else {APPROXIMATE: 1}
    is_likelihood = not deviance.formulation.penalties and (
        reading is None or reading.same_objective
    )
    if not (is_likelihood and solved.optimum is not None and solved.optimum.is_examinable):
        return {"loglik": loglik, **mark}, []
    count, compare = (
        parameter_count(deviance, solved.optimum),
        is_exact and not estimate.is_replicate,
    )
    measures, warnings = likelihood_measures(model, loglik, count, is_sound, compare)
    se = kind_of_errors(estimate.options)
    if se != "observed" and is_sound and not estimate.is_replicate:
        optimum = off_the_kinks(deviance.formulation, solved).optimum
        assert optimum is not None  # or the model would not be known to be identified
        scaled, missing = scaled_measures(model, measures, se, sensitivity_of(estimate, optimum))
        measures, warnings = measures | scaled, warnings + missing
    return measures | mark, warnings


def _reported(model: FittedModel) -> pd.Series:
    return model.with_derived()[0][model.reported]


def laplace_row(estimate: Estimate) -> Row:
    deviance, session, solved = estimate.deviance, estimate.session, estimate.found.solved
    state = deviance.formulation.completed(solved.state)
    params = session.with_added(_reported(deviance.fitted(state)), solved)
    return Row(-deviance.loglik(state), laplace_verdict(deviance, session, solved, ""), params)


@np.errstate(all="ignore")  # the last iterate of a failed fit may overflow
def laplace_results(estimate: Estimate) -> Results:
    deviance, session, found = estimate.deviance, estimate.session, estimate.found
    spec, dataset = estimate.spec, deviance.formulation.dataset
    state = deviance.formulation.completed(found.solved.state)
    table = constraint_table(session, found.solved)
    verdict = laplace_verdict(
        deviance, session, found.solved, infeasibility_warning(session, table) or ""
    )
    model, scores, loglik = deviance.fitted(state), deviance.scores(state), deviance.loglik(state)
    residuals = model.residuals(scores)
    measures, warnings = _measures(estimate, model, loglik, not verdict.obstacle)
    warnings = [*verdict.warnings, *found.warnings, *warnings, *estimate.warnings]
    warnings += several_optima_warning(found.optima, estimate.options.starts)
    if not verdict.obstacle and not estimate.is_replicate:
        warnings += related_predictors(model, scores)
    return Results(
        spec,
        dataset,
        estimate.options,
        session.with_added(_reported(model), found.solved),
        scores,
        residuals,
        *model.errors(),
        -loglik,
        verdict.converged,
        verdict.identified,
        verdict.status,
        (*dataset.warnings, *spec.warnings, *warnings),
        {"R": float(np.sqrt(np.nanmean(residuals.to_numpy() ** 2))), **measures},
        _with_built_in(estimate, table),
        partial(laplace_inference, estimate, model, verdict.obstacle),
        present,
        optima_table(found.optima, lambda end: _reported(deviance.fitted(state.at(end.x)))),
        deviance.score_sds(state),
        session.iterations,
        tuple(value / 2 for value in session.history),
        dict(session.seconds),
        estimate.edited,
    )
