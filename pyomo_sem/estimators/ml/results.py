"""`Results` of a fit by marginal maximum likelihood."""

from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import names
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError, ModelError, listing
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.distribution.fitted import fitted_statement, fitted_values, implied_spread
from pyomo_sem.estimators.distribution.statement import Statement, predictor_columns, statement_of
from pyomo_sem.estimators.ml.estimate import Maximisation, estimate
from pyomo_sem.estimators.ml.inference import all_values, ml_inference
from pyomo_sem.estimators.ml.measures import linear_measures
from pyomo_sem.estimators.ml.optimisation.maximum import Maximum
from pyomo_sem.estimators.ml.settings import checked_settings
from pyomo_sem.estimators.ml.verdict import ml_verdict, related_predictors
from pyomo_sem.estimators.multistart import optima_table, several_optima_warning
from pyomo_sem.inference.results import Presentation, Results, constraint_frame, widening_a_range
from pyomo_sem.inference.sample import Sample
from pyomo_sem.language.spec import COLUMN, Spec, error
from pyomo_sem.options import Options

_SHRINKAGE_TEXT = (
    " Under ml the scores are shrunk towards their mean, so an indicator's residuals tend to rise "
    "with its fitted values."
)


def present(results: Results) -> Presentation:
    statement = fitted_statement(results)
    return Presentation(
        "Marginal maximum likelihood",
        {"ml_options": results.options.ml_options},
        statement.spec,
        implied_spread(statement, fitted_values(statement, results), results.dataset),
        on_residual_plots=_SHRINKAGE_TEXT * bool(results.spec.latents),
    )


def _takes_predictors_as_given(
    spec: Spec, dataset: Dataset, asked: bool | None
) -> tuple[bool, list[str]]:
    """Unless one is missing or has a `~~`: then all of them get a distribution. Also warnings."""
    predictors, used = predictor_columns(spec), dataset.used
    gaps = [name for name in predictors if np.isnan(dataset.columns[name][used]).any()]
    sides = (side for g in spec.groups for c in g.covariances for side in (c.left, c.right))
    linked = names(*sides, kind=COLUMN)
    if asked and linked:
        raise ModelError(
            f"With fixed_x the predictor {listing(linked)} has no variance or covariance to "
            "estimate. Remove its '~~', or leave out fixed_x."
        )
    if asked and gaps:
        raise DataError(
            f"With fixed_x the predictor {listing(gaps)} cannot have missing values. Leave out "
            "fixed_x to keep those cases, or use missing='listwise' (--missing)."
        )
    if asked is not None or not gaps:
        return not linked and asked is not False, []
    return False, [
        f"Predictors have missing values ({listing(gaps)}). To keep those cases, ml takes the "
        "observed predictors to be jointly normal, and estimates their means and covariances. "
        "missing='listwise' (--missing) would leave the cases out."
    ]


def _refuse_empty_outcomes(statement: Statement, dataset: Dataset) -> None:
    for number, (group, system) in enumerate(
        zip(statement.spec.groups, statement.systems, strict=True)
    ):
        for name in names(*system.variables, kind=COLUMN):
            if np.isnan(dataset.columns[name][dataset.group_of_case == number]).all():
                raise DataError(
                    f"ml cannot fit '{name}', which has no values in the group '{group.name}'. "
                    "Leave out the column or the group."
                )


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


def _errors(maximum: Maximum) -> tuple[pd.Series, pd.DataFrame]:
    """The reciprocal error variances, and the errors' covariances averaged over the cases."""
    likelihood = maximum.likelihood
    spec, group_of_case = likelihood.statement.spec, likelihood.dataset.group_of_case
    labels, pooled = pd.Index(spec.labels), np.zeros((len(spec.labels),) * 2)
    weights: dict[str, float] = {}
    for number, matrices in enumerate(likelihood.matrices(maximum.value.x)):
        own = [matrices.positions.system.disturbances.index(error(label)) for label in labels]
        covariance = matrices.psi[np.ix_(own, own)]
        suffix = spec.groups[number].suffix
        weights |= dict(zip(labels + suffix, 1 / np.diag(covariance), strict=True))
        pooled += covariance * (group_of_case == number).sum() / likelihood.dataset.used.sum()
    return pd.Series(weights), pd.DataFrame(pooled, labels, labels)


def _residuals(
    spec: Spec, dataset: Dataset, values: pd.Series, scores: pd.DataFrame
) -> pd.DataFrame:
    sample, table = (
        Sample(spec, dataset, values, scores),
        np.full((dataset.n, len(spec.labels)), np.nan),
    )
    for number, group in enumerate(spec.groups):
        own = [sample.values(number, equation.residual) for equation in group.equations]
        table[dataset.group_of_case == number] = np.transpose(own)
    return pd.DataFrame(table, dataset.index, list(spec.labels))


def _measures(
    found: Maximisation, is_sound: bool, compare: bool
) -> tuple[dict[str, float], list[str]]:
    maximum = found.maximum
    likelihood, count, loglik = maximum.likelihood, maximum.parameter_count, found.loglik
    measures = {"loglik": loglik, "npar": count}
    if not is_sound:
        return measures, []
    n = likelihood.dataset.used.sum()
    measures |= {"aic": 2 * (count - loglik), "bic": float(count * np.log(n) - 2 * loglik)}
    if compare and likelihood.statement.is_linear:
        try:
            measures |= linear_measures(likelihood, maximum.value.x, loglik, count)
        except np.linalg.LinAlgError:
            return measures, [
                "There is no chi-square test and no fit index: the saturated model has no maximum. "
                "Look for a column that others determine, or use more cases or fewer columns."
            ]
    return measures, []


def ml_results(
    spec: Spec, dataset: Dataset, options: Options, start: Start | None = None
) -> Results:
    """The objective is minus the log-likelihood.

    With a `start` from a fit to like data, the latents keep their signs, and what a replicate
    does not need is left out: the fit indices, and the information matrix until `infer` asks.
    """
    began, settings = perf_counter(), checked_settings(options)
    fixed_x, cautions = _takes_predictors_as_given(spec, dataset, settings.fixed_x)
    settings = replace(settings, fixed_x=fixed_x)
    if not fixed_x:
        # Replicates and new cases must get the same model, whichever values they lack.
        options = replace(options, ml_options={**options.ml_options, "fixed_x": False})
    statement = statement_of(spec, fixed_x)
    _refuse_empty_outcomes(statement, dataset)
    with np.errstate(all="ignore"):
        found = estimate(spec, statement, dataset, options, settings, start)
        maximum, verdict = found.maximum, ml_verdict(found)
        converged, identified = verdict.converged, verdict.identified
        values = all_values(maximum.likelihood, maximum.value.x)[0]
        scores, sds = (
            pd.DataFrame(table, dataset.index, list(spec.latents))
            for table in maximum.likelihood.scores(maximum.value.x)
        )
        residuals = _residuals(spec, dataset, values, scores)
        warnings = [*verdict.warnings, *found.warnings]
        warnings += several_optima_warning(found.optima, options.starts)
        measures, missing_measures = _measures(found, bool(identified), start is None)
        if identified and start is None:
            cautions += related_predictors(maximum, scores)
        reported = [name for name in values.index if name not in statement.hidden]
        warnings += [*missing_measures, *cautions]
        return Results(
            spec,
            dataset,
            options,
            values[reported],
            scores,
            residuals,
            *_errors(maximum),
            -found.loglik,
            converged,
            identified,
            verdict.status,
            (*dataset.warnings, *spec.warnings, *warnings),
            {"R": float(np.sqrt(np.nanmean(residuals.to_numpy() ** 2))), **measures},
            _constraint_table(maximum, converged),
            partial(ml_inference, maximum, reported, settings.robust, verdict.obstacle),
            present,
            optima_table(
                found.optima, lambda end: all_values(maximum.likelihood, end.x)[0][reported]
            ),
            sds,
            len(found.history),
            found.history,
            {"solver": perf_counter() - began},
        )
