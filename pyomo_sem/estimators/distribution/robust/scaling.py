"""Scaled chi-square tests with their fit indices, as lavaan's MLR and MLM have them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.distribution.choices import SATORRA_BENTLER
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.matrices import data_table
from pyomo_sem.estimators.distribution.measures import fit_indices
from pyomo_sem.estimators.distribution.patterns import group_moments
from pyomo_sem.estimators.distribution.robust.structure import baseline_structure, model_structure
from pyomo_sem.estimators.distribution.robust.unrestricted import Unrestricted, residual_trace
from pyomo_sem.estimators.distribution.saturated import remembered_saturated
from pyomo_sem.inference.sandwich import unit_sums
from pyomo_sem.inference.wald import chi2_p_value
from pyomo_sem.language.spec import ERROR

# Of a saturated model with gaps, such as that of 120 columns. Its information then fills 450 MB.
_MOST_PARAMETERS = 7500
_NO_SCALED_TEST = (
    "There is no scaled chi-square test, and no robust fit index: {}. The plain test assumes "
    "independent normal cases of equal weight."
)
_UNSEEN_PAIRS = (
    "There is no robust CFI or RMSEA, because no case has both of some two columns. The scaled "
    "chi-square test holds."
)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What an estimator knows of its maximum."""

    # By parameter: the directions that the constraints leave, each one standard error long.
    directions: Array
    # By direction and unit: the slopes of the units' log-likelihoods.
    slopes: Array


class _Test(NamedTuple):
    chi2: float
    # What it would average if its model were true.
    trace: float


class _Group:
    def __init__(self, model: FittedModel, number: int, directions: Array) -> None:
        system, dataset = model.statement.systems[number], model.dataset
        first = len(model.statement.spec.latents)
        cases = dataset.cases_in(number)
        weights, moments = (
            dataset.weights_of(cases),
            group_moments(model.statement, dataset, number),
        )
        given = data_table(system.predictors, dataset, cases)
        predictors, fit = given @ moments.whitening, remembered_saturated(moments, dataset)
        # From coefficients of the given predictors to those of the orthonormal ones.
        basis = (predictors.T * weights / moments.n) @ given
        self.whole = Unrestricted(
            replace(fit, coefficients=basis @ fit.coefficients),
            data_table(system.variables[first:], dataset, cases),
            predictors,
            weights,
            unit_sums(dataset)[:, cases].multiply(weights).tocsr(),
        )
        self.structure = model_structure(model, number, directions, basis)
        self.is_explained = np.array([own.kind == ERROR for own in system.disturbances[first:]])


class _Baseline:
    """It lets only the predictors covary, and so falls apart into saturated models."""

    def __init__(self, group: _Group) -> None:
        whole, size = group.whole, len(group.is_explained)
        sets = [*np.flatnonzero(group.is_explained)[:, None], np.flatnonzero(~group.is_explained)]
        means, covariance = np.zeros(size), np.zeros((size, size))
        is_free = np.zeros((size, size), dtype=bool)
        self.chi2, self.trace, self.parameter_count = 2 * whole.fit.loglik, 0.0, 0
        for columns in filter(len, sets):
            part, block = whole.of_columns(columns), np.ix_(columns, columns)
            means[columns], covariance[block] = part.fit.coefficients[0], part.fit.covariance
            is_free[block] = True
            self.chi2 -= 2 * part.fit.loglik
            self.trace += part.trace()
            self.parameter_count += part.parameter_count
        self.structure = baseline_structure(means, covariance, is_free, whole.predictors.shape[1])


def _groups(model: FittedModel, directions: Array) -> list[_Group]:
    return [_Group(model, k, directions) for k in range(len(model.matrices))]


def robust_root(model: FittedModel, se: str, sensitivity: Sensitivity) -> Array:
    """By direction and unit: a square root of the covariance."""
    if se != SATORRA_BENTLER:
        return sensitivity.slopes
    groups = _groups(model, sensitivity.directions)
    parts = [group.whole.expected_projection(group.structure) for group in groups]
    return np.linalg.solve(
        np.sum([part.information for part in parts], 0), np.sum([p.scores for p in parts], 0).T
    )


def _tests(
    groups: list[_Group], baselines: list[_Baseline], chi2: float, own_trace: float | None
) -> tuple[float, _Test, _Test]:
    """The trace for the model's test; and for the indices, a test of it and one of the baseline.

    Without the model's `own_trace` they are Satorra and Bentler's. With gaps, the indices are those
    that complete data would have given.
    """
    pairs, null_chi2 = [*zip(groups, baselines, strict=True)], sum(b.chi2 for b in baselines)
    if own_trace is None:
        trace = residual_trace([g.whole.expected_projection(g.structure) for g in groups])
        null = sum(residual_trace([g.whole.expected_projection(b.structure)]) for g, b in pairs)
        return trace, _Test(chi2, trace), _Test(null_chi2, null)
    if not any(g.whole.has_gaps for g in groups) or any(g.whole.has_unseen_pairs for g in groups):
        whole = sum(g.whole.trace() for g in groups)
        null = whole - sum(b.trace for b in baselines)
        return whole - own_trace, _Test(chi2, whole - own_trace), _Test(null_chi2, null)
    found = [g.whole.observed_projections(g.structure, b.structure) for g, b in pairs]
    return (
        sum(trace for trace, _ in found) - own_trace,
        _Test(
            sum(g.whole.complete_data_chi2(g.structure) for g in groups),
            residual_trace([own for _, (own, _) in found]),
        ),
        _Test(
            sum(g.whole.complete_data_chi2(b.structure) for g, b in pairs),
            sum(residual_trace([null]) for _, (_, null) in found),
        ),
    )


def _scaled_test(
    model: FittedModel, plain: Mapping[str, float], directions: Array, own_trace: float | None
) -> tuple[dict[str, float], list[str]]:
    groups, chi2, df = _groups(model, directions), plain["chi2"], plain["df"]
    wholes = [group.whole for group in groups]
    if any(w.has_gaps for w in wholes) and any(
        w.parameter_count > _MOST_PARAMETERS for w in wholes
    ):
        reason = "with missing values in so many columns, they would take too much memory"
        return {}, [_NO_SCALED_TEST.format(reason)]
    baselines = [*map(_Baseline, groups)]
    trace, own, null = _tests(groups, baselines, chi2, own_trace)
    if not trace > 0:
        reason = "its scaling factor is not positive, as with few cases or a very poor fit"
        return {}, [_NO_SCALED_TEST.format(reason)]
    scaled = chi2 * df / trace
    measures = {"chi2_scaled": scaled, "p_value_scaled": chi2_p_value(scaled, df)}
    measures["chi2_scaling"] = trace / df
    if any(whole.has_unseen_pairs for whole in wholes):
        return measures, [_UNSEEN_PAIRS]
    null_df = df + plain["npar"] - sum(baseline.parameter_count for baseline in baselines)
    size = model.dataset.used.sum() / len(groups)
    indices = fit_indices(own.chi2, df, null.chi2, null_df, size, own.trace, null.trace)
    named = {name.replace("rmsea", "rmsea_robust"): value for name, value in indices.items()}
    return measures | {n if "robust" in n else f"{n}_robust": v for n, v in named.items()}, []


def scaled_measures(
    model: FittedModel, plain: Mapping[str, float], se: str, sensitivity: Sensitivity
) -> tuple[dict[str, float], list[str]]:
    """Those to add to the `plain` ones under robust errors, and the warnings."""
    measures, own_trace = {}, None
    if se != SATORRA_BENTLER:
        # A parameter at a bound has no direction, and gets the mean of the others' factors.
        slopes = sensitivity.slopes
        measures["loglik_scaling"] = float((slopes**2).sum() / len(slopes)) if len(slopes) else 1.0
        own_trace = plain["npar"] * measures["loglik_scaling"]
    if plain.get("df", 0) <= 0:
        return measures, []
    try:
        test, warnings = _scaled_test(model, plain, sensitivity.directions, own_trace)
    except np.linalg.LinAlgError:
        reason = "the saturated model's information is singular, as with many gaps in few cases"
        return measures, [_NO_SCALED_TEST.format(reason)]
    return test | measures, warnings
