"""Holds a parameter or a derived quantity of a least-squares fit, for its profile."""

from pyomo_sem.algebra.functions import has_statistic
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.holding import PENALISED, Holding
from pyomo_sem.formulation.formulate import formulate
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import param

_WITH_LATENTS = (
    "A least-squares profile takes the scores for parameters. With noisy indicators it is too "
    "narrow, and shares the estimator's bias. Use the estimator laplace or ml."
)


def hold(results: Results, name: str) -> Holding:
    """The objective is a chi-square only if the weights are known inverse error variances."""
    spec, given = results.spec, results.options.weights
    if results.options.loss != "squared":
        raise ModelError(
            f"The loss {results.options.loss} is no chi-square, so it has no profile. "
            "Use fit.bootstrap()."
        )
    formulation = formulate(spec, results.dataset)
    if isinstance(given, str) or not all(
        residual.name in given or residual.label in given for residual in formulation.residuals
    ):
        raise ModelError(
            "Under least squares a profile needs known weights: give each equation 1 / its error "
            "variance, as in weights={'x1': 25, ...}. Or use the estimator laplace or ml."
        )
    if formulation.penalties:
        raise ModelError(PENALISED)
    body = spec.derived.get(name, param(name))
    if has_statistic(body):
        raise ModelError(
            f"'{name}' holds a statistic of the sample, whose sampling error a least-squares "
            "profile would miss. Use fit.bootstrap(), or the estimator laplace or ml."
        )
    return Holding(spec, name, body, 1.0, (_WITH_LATENTS,) * bool(spec.latents))
