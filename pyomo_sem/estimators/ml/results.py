"""`Results` of a fit by marginal maximum likelihood."""

from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.distribution.cautions import related_predictors
from pyomo_sem.estimators.distribution.choices import kind_of_errors, stated_model
from pyomo_sem.estimators.distribution.count_cautions import overdispersed_counts
from pyomo_sem.estimators.distribution.fitted import (
    likelihood_presentation,
    takes_predictors_as_given,
)
from pyomo_sem.estimators.distribution.measures import likelihood_measures
from pyomo_sem.estimators.distribution.robust.scaling import scaled_measures
from pyomo_sem.estimators.ml.estimate import estimate
from pyomo_sem.estimators.ml.inference import ml_inference, sensitivity_of
from pyomo_sem.estimators.ml.mixture_search import estimate_mixture
from pyomo_sem.estimators.ml.optimisation.maximum import Maximum
from pyomo_sem.estimators.ml.settings import checked_settings, refuse_further_constraints
from pyomo_sem.estimators.ml.verdict import ml_verdict
from pyomo_sem.estimators.multistart import optima_table, several_optima_warning
from pyomo_sem.inference.results import (
    COMPONENTS,
    COMPONENTS_TRIED,
    INTEGRATION_ERROR,
    LOGLIK_ERROR,
    Presentation,
    Results,
    constraint_frame,
    widening_a_range,
)
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options


def present(results: Results) -> Presentation:
    return likelihood_presentation("Marginal maximum likelihood", results)


def _constraint_table(maximum: Maximum, converged: bool) -> pd.DataFrame:
    statement = maximum.likelihood.statement
    multipliers = 0.0 - maximum.multipliers if converged else np.full(len(maximum.active), np.nan)
    ends = np.array([(row.lower, row.upper) for row in statement.rows]).reshape(-1, 2).T
    multipliers = widening_a_range(multipliers, *ends) + 0.0
    enforced = zip(statement.rows, maximum.violations, maximum.active, multipliers, strict=True)
    return constraint_frame(
        [(name, "hard", 0.0, True, np.nan, np.nan) for name in statement.built_in]
        + [(row.name, "hard", off, active, np.nan, gain) for row, off, active, gain in enforced]
    )


def _integration_errors(maximum: Maximum) -> dict[str, float]:
    errors = {
        INTEGRATION_ERROR: maximum.integration_error,
        LOGLIK_ERROR: maximum.likelihood.loglik_error(),
    }
    return {name: error for name, error in errors.items() if error}


def _root_mean_square(table: Array) -> float:
    """Without gaps it needs no copy of the table."""
    mean = np.einsum("ij,ij->", table, table) / table.size
    return float(np.sqrt(np.nanmean(table**2) if np.isnan(mean) else mean))


def ml_results(
    spec: Spec, dataset: Dataset, options: Options, start: Start | None = None
) -> Results:
    """The objective is minus the log-likelihood.

    With a `start` from a fit to like data, the latents keep their signs, and what a replicate
    does not need is left out: the fit indices, and the information matrix until `infer` asks.
    """
    began, settings = perf_counter(), checked_settings(options)
    statement, options, cautions = stated_model(spec, dataset, options)
    refuse_further_constraints(statement)
    settings = replace(settings, fixed_x=takes_predictors_as_given(options))
    with np.errstate(all="ignore"):
        if options.ml_options.get("mixture", 1) == 1:
            found, tried = estimate(spec, statement, dataset, options, settings, start), None
        else:
            found, tried = estimate_mixture(spec, statement, dataset, options, settings, start)
        maximum, verdict = found.maximum, ml_verdict(found)
        converged, identified = verdict.converged, verdict.identified
        model = maximum.likelihood.fitted(maximum.value.x)
        values, reported = model.with_derived()[0], model.reported
        scores, sds = (
            pd.DataFrame(table, dataset.index, list(spec.latents), copy=False)
            for table in maximum.likelihood.scores(maximum.value.x)
        )
        warnings = [*verdict.warnings, *found.warnings]
        warnings += several_optima_warning(found.optima, options.starts)
        loglik = found.loglik + maximum.likelihood.penalty(maximum.value.x)
        measures, missing_measures = likelihood_measures(
            model, loglik, maximum.parameter_count, bool(identified), start is None
        )
        if "mixture" in options.ml_options:
            # Replicates and new cases must get the same number.
            count = model.statement.components
            options = replace(options, ml_options={**options.ml_options, "mixture": count})
            measures |= {COMPONENTS: count} | ({COMPONENTS_TRIED: tried} if tried else {})
        se, sensitivity = kind_of_errors(options), None
        if identified and start is None:
            cautions += related_predictors(model, scores)
            if se != "observed" and (sensitivity := sensitivity_of(maximum)):
                scaled, missing_tests = scaled_measures(model, measures, se, sensitivity)
                measures, missing_measures = measures | scaled, missing_measures + missing_tests
        measures |= _integration_errors(maximum) if converged and identified else {}
        warnings += [*missing_measures, *cautions]
        residuals = model.residuals(scores)
        warnings += overdispersed_counts(model, residuals) if converged and se == "observed" else ()
        if dataset.summaries:
            scores, sds, residuals = (table * np.nan for table in (scores, sds, residuals))
        else:
            measures = {"R": _root_mean_square(residuals.to_numpy()), **measures}
        return Results(
            spec,
            dataset,
            options,
            values[reported],
            scores,
            residuals,
            *model.errors(),
            -found.loglik,
            converged,
            identified,
            verdict.status,
            (*dataset.warnings, *spec.warnings, *warnings),
            measures,
            _constraint_table(maximum, converged),
            partial(ml_inference, maximum, se, verdict.obstacle, sensitivity),
            present,
            optima_table(
                found.optima,
                lambda end: maximum.likelihood.fitted(end.x).with_derived()[0][reported],
            ),
            sds,
            len(found.history),
            found.history,
            {"solver": perf_counter() - began},
        )
