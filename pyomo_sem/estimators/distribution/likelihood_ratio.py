"""The likelihood-ratio test of two nested fits."""

from dataclasses import dataclass
from math import hypot

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.data.summaries import are_same_moments
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.distribution.cautions import OWN_VARIANCE
from pyomo_sem.estimators.distribution.choices import (
    SATORRA_BENTLER,
    kind_of_errors,
    wants_robust_errors,
)
from pyomo_sem.estimators.distribution.fitted import fitted_statement
from pyomo_sem.families.registry import FamilyChoice
from pyomo_sem.inference.results import APPROXIMATE, COMPONENTS, LOGLIK_ERROR, Results
from pyomo_sem.inference.wald import chi2_p_value
from pyomo_sem.language.printing import format_expr

# A smaller model may seem to fit better by this much, from quadrature and tolerances alone.
_SLACK = 0.02
_NOTABLE_NOISE = 0.2
# Of the smaller of the two fits' own factors: a difference's factor below this is mostly noise.
_DOUBTFUL_SCALING = 0.25
_OTHER_TESTS = "Test the parameters that differ by their robust z, or by fit.bootstrap()."


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The result of `Fit.lr_test`: the statistic `chi2`, its `df` and `p_value`, and `warnings`.

    With robust errors, `chi2` is twice the difference in log-likelihood divided by `scaling`.
    """

    chi2: float
    df: int
    p_value: float
    warnings: list[str]
    scaling: float | None = None


def _explained(results: Results) -> set[str]:
    variables = fitted_statement(results).systems[0].variables
    return set(map(format_expr, variables[len(results.spec.latents) :]))


def _families(results: Results) -> set[object]:
    """Poisson's is nested in the negative binomial, so those two are not told apart."""
    link = FamilyChoice.of(results.options.ml_options).link
    return {(o.column, o.kind, o.limits, o.scale.values and link) for o in results.spec.outcomes}


def _design_rows(dataset: Dataset) -> list[Array]:
    """By case used: its weight, and what tells its cluster whatever the order of the rows."""
    cases = np.flatnonzero(dataset.used)
    if dataset.cluster_of_case is None:
        return [dataset.weights_of(cases)]
    clusters = dataset.cluster_of_case[cases]
    return [dataset.weights_of(cases), np.bincount(clusters)[clusters].astype(float)]


def _refuse_incomparable(first: Results, second: Results) -> None:
    for results in (first, second):
        if "loglik" not in results.measures:
            raise ModelError(
                "The likelihood-ratio test needs two fits with estimator='ml' or 'laplace'."
            )
        if not results.converged or not results.identified:
            raise ModelError(
                "The likelihood-ratio test needs converged fits of identified models, and one's "
                f"status is '{results.status}'. Follow its warnings first."
            )
        if "npar" not in results.measures:
            raise ModelError(
                "The likelihood-ratio test needs fits that maximise the likelihood, and one has "
                "penalties or an edited objective. Make its constraints hard."
            )
    is_approximate = APPROXIMATE in {*first.measures, *second.measures}
    if is_approximate and first.options.estimator != second.options.estimator:
        raise ModelError(
            "One log-likelihood is an approximation, whose error would pass for a difference in "
            "fit. Fit both models with the same estimator."
        )
    if len(counts := {own.measures.get(COMPONENTS, 1) for own in (first, second)}) > 1:
        raise ModelError(
            f"The two fits have mixtures of {min(counts):.0f} and {max(counts):.0f} components, "
            "and between those the likelihood ratio is not chi-square. Compare their bic, or give "
            "both the same number in the ml option mixture."
        )
    if _families(first) != _families(second):
        raise ModelError(
            "The two fits do not declare the same columns ordered, count or censored, with one "
            "link, so neither is nested in the other. Declare them alike."
        )
    if apart := sorted(_explained(first) ^ _explained(second)):
        raise ModelError(
            f"The two likelihoods are of different variables: only one covers {listing(apart)}. "
            "Keep the same columns in both models, and fix a path at 0 with '0*x' to drop it. "
            "A '~~' adds the predictors to the likelihood, so keep it too, as 'F ~~ 0*x'."
        )
    shared = [name for name in first.spec.columns if name in second.spec.columns]
    if first.dataset.summaries or second.dataset.summaries:
        if not are_same_moments(first.dataset, second.dataset, shared):
            raise ModelError("The two fits are not of the same Moments. Fit both to the same.")
        return
    tables = [
        np.array([*_design_rows(data), *(data.columns[name][data.used] for name in shared)])
        for data in (first.dataset, second.dataset)
    ]
    (design, one), (other_design, other) = (
        np.vsplit(table[:, np.lexsort(table)], [-len(shared)]) for table in tables
    )
    if not np.array_equal(one, other, equal_nan=True):
        raise ModelError("The two fits are not of the same cases. Fit both to the same data.")
    if first.dataset.design != second.dataset.design or not np.allclose(design, other_design):
        raise ModelError(
            "The two fits differ in their clusters or sampling weights. Give both the same cluster "
            "and sampling_weights."
        )


def _factors(small: Results, large: Results) -> list[tuple[float, float]]:
    """Each fit's scaling factor, and its weight in the difference. Empty if one has none."""
    kinds = {kind_of_errors(results.options) for results in (small, large)}
    both = small.measures, large.measures
    if kinds == {"robust"} and all("loglik_scaling" in own for own in both):
        return [(own["loglik_scaling"], own["npar"]) for own in both]
    if kinds == {SATORRA_BENTLER} and all(m.get("df") == 0 or "chi2_scaling" in m for m in both):
        return [(own.get("chi2_scaling", 1.0), -own["df"]) for own in both]
    return []


def _scaling(small: Results, large: Results, chi2: float) -> tuple[float | None, list[str]]:
    """Satorra and Bentler's (2001), and the warnings."""
    if not any(wants_robust_errors(results.options) for results in (small, large)):
        return None, []
    if not (factors := _factors(small, large)):
        if design := small.dataset.design:
            raise ModelError(
                f"With {design} the likelihood-ratio test must be scaled, and the two fits have no "
                "scaling factors of one kind. Fit both with se=robust."
            )
        return None, [
            "The likelihood-ratio test assumes normality, though the standard errors are robust. "
            "For the scaled test, fit both models again with se=robust."
        ]
    (first, first_count), (second, second_count) = factors
    scaling = (second * second_count - first * first_count) / (second_count - first_count)
    if not scaling > 0:
        return scaling, [
            f"There is no scaled test: its scaling factor is {scaling:.3g}, which happens with few "
            f"cases or clusters, or if the smaller model fits very poorly. Unscaled, chi-square is "
            f"{chi2:.4g}. {_OTHER_TESTS}"
        ]
    doubt = (
        f"The scaling factor of the difference ({scaling:.3g}) is far below those of the two fits, "
        f"so chi-square may be much too large. {_OTHER_TESTS}"
    )
    return scaling, [doubt] * (scaling < _DOUBTFUL_SCALING * min(first, second))


def _lost_at_edges(results: Results) -> float:
    """The log-likelihood that it costs to hold latents short of a perfect correlation."""
    multipliers = results.constraints["multiplier"].items()
    return sum(abs(gain) for name, gain in multipliers if str(name).startswith(OWN_VARIANCE))


def _other_knots(small: Results, large: Results) -> list[str]:
    """Warnings. Knots that are placed automatically differ with their number, and between fits."""
    knots = {spline.name: {*spline.knots} for spline in large.spec.splines}
    return [
        f"{spline.name} has knots in the smaller model that the larger lacks, so the models are "
        "not nested and p is not valid. Give them with knots=c(...), or compare aic or bic."
        for spline in small.spec.splines
        if not knots.get(spline.name, {*spline.knots}).issuperset(spline.knots)
    ]


def likelihood_ratio_test(first: Results, second: Results) -> LikelihoodRatioTest:
    """In either order. That the smaller model is a special case of the larger is taken on trust."""
    _refuse_incomparable(first, second)
    small, large = sorted((first, second), key=lambda results: results.measures["npar"])
    df = int(large.measures["npar"] - small.measures["npar"])
    chi2 = 2 * (large.measures["loglik"] - small.measures["loglik"])
    if small.measures.get(COMPONENTS, 1) > 1:  # what was maximised has the floors' penalty in it
        chi2 = 2 * (small.objective - large.objective)
    if df == 0:
        raise ModelError(
            "The two models have as many parameters, so neither is nested in the other. "
            "Compare their aic or bic."
        )
    # Of the statistic, from quasi-random nodes.
    noise = 2 * hypot(*(own.measures.get(LOGLIK_ERROR, 0.0) for own in (small, large)))
    if chi2 < -_SLACK - 4 * (noise + _lost_at_edges(large)):
        raise ModelError(
            "The model with fewer parameters fits better. Either the models are not nested "
            "(compare their aic or bic), or the larger fit is a local maximum (use starts=10)."
        )
    chi2 = max(chi2, 0.0)
    scaling, warnings = _scaling(small, large, chi2)
    if scaling is not None:
        chi2 = chi2 / scaling if scaling > 0 else np.nan
    warnings += _other_knots(small, large)
    if noise > _NOTABLE_NOISE:
        warnings.append(
            f"The integration adds an error of about {noise:.2g} to chi-square. If p is near your "
            "threshold, fit both models with a larger ml option nodes, such as 10."
        )
    if APPROXIMATE in {*small.measures, *large.measures}:
        warnings.append(
            "The test rests on an approximate log-likelihood. If p is near your threshold, repeat "
            "it with the estimator ml, or compare it with fit.bootstrap()."
        )
    return LikelihoodRatioTest(chi2, df, chi2_p_value(chi2, df), warnings, scaling)
