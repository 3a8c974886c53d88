"""The likelihood-ratio test of two nested fits."""

from dataclasses import dataclass

import numpy as np

from pyomo_sem.data.summaries import are_same_moments
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.distribution.fitted import fitted_statement
from pyomo_sem.inference.results import APPROXIMATE, Results
from pyomo_sem.language.printing import format_expr

# A smaller model may seem to fit better by this much, from quadrature and tolerances alone.
_SLACK = 0.02


@dataclass(frozen=True)
class LikelihoodRatioTest:
    """The result of `Fit.lr_test`: the statistic `chi2`, its `df` and `p_value`, and `warnings`."""

    chi2: float
    df: int
    p_value: float
    warnings: list[str]


def _explained(results: Results) -> set[str]:
    variables = fitted_statement(results).systems[0].variables
    return set(map(format_expr, variables[len(results.spec.latents) :]))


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
    used = [results.dataset.used for results in (first, second)]
    tables = [
        np.array([results.dataset.columns[name][rows] for name in shared])
        for results, rows in zip((first, second), used, strict=True)
    ]
    one, other = (table[:, np.lexsort(table)] for table in tables)
    if not np.array_equal(one, other, equal_nan=True):
        raise ModelError("The two fits are not of the same cases. Fit both to the same data.")


def likelihood_ratio_test(first: Results, second: Results) -> LikelihoodRatioTest:
    """In either order. That the smaller model is a special case of the larger is taken on trust."""
    from scipy.special import chdtrc

    _refuse_incomparable(first, second)
    small, large = sorted((first, second), key=lambda results: results.measures["npar"])
    df = int(large.measures["npar"] - small.measures["npar"])
    chi2 = 2 * (large.measures["loglik"] - small.measures["loglik"])
    if df == 0:
        raise ModelError(
            "The two models have as many parameters, so neither is nested in the other. "
            "Compare their aic or bic."
        )
    if chi2 < -_SLACK:
        raise ModelError(
            "The model with fewer parameters fits better. Either the models are not nested "
            "(compare their aic or bic), or the larger fit is a local maximum (use starts=10)."
        )
    warnings = []
    if any(results.options.ml_options.get("se") == "robust" for results in (small, large)):
        warnings.append(
            "The likelihood-ratio test assumes normality, though the standard errors are robust. "
            "Compare it with the robust z of the parameters that differ."
        )
    if APPROXIMATE in {*small.measures, *large.measures}:
        warnings.append(
            "The test rests on an approximate log-likelihood. If p is near your threshold, repeat "
            "it with the estimator ml, or compare it with fit.bootstrap()."
        )
    chi2 = max(chi2, 0.0)
    return LikelihoodRatioTest(chi2, df, float(chdtrc(df, chi2)), warnings)
