"""What there is to show of a least-squares fit."""

from pyomo_sem.inference.results import Presentation, Results

_BIAS_NOTE = (
    "These intervals do not cover the estimator's bias, which grows with the indicators' noise "
    "and does not shrink with n. Where indicators are noisy (an R2 below about 0.9), use the "
    "estimator laplace, or ml for a sharp curve. Both also give the latents' variances and fit "
    "indices."
)
_COVARIANCE_NOTE = (
    "A '~~' row is a covariance of this fit's residuals or scores, not an estimate of the true "
    "one: residuals that share a latent are pushed towards negative values."
)
_CHI_SQUARE_NOTE = (
    "The chi-square test holds only if your weights are the known inverse variances of "
    "independent normal errors."
)
_SCORES_NOTE = (
    "Scores carry part of their indicators' noise, so these are not the latents' own sds and "
    "correlations. The estimators laplace and ml estimate those."
)
_STD_NOTE = "Scores are correlated with the residuals, so a std squared need not equal its R2."
_TITLES = {
    "squared": "least squares",
    "huber": "fit with Huber's loss",
    "absolute": "least absolute errors",
}
_OUTLIER_NOTE = "R, R2 and std come from ordinary variances, which outliers still inflate."


def threshold_name(equation: str) -> str:
    """Among the measures."""
    return f"threshold[{equation}]"


def present(results: Results) -> Presentation:
    spec, options = results.spec, results.options
    weights = "your own weights" if options.strategy == "own" else f"weights {options.strategy}"
    # Without latents, least squares is ordinary regression.
    has_latents = bool(spec.latents)
    has_covariances = any(stated.value.op == "sym" for stated in spec.groups[0].covariances)
    return Presentation(
        f"Case-based {_TITLES[options.loss]}, {weights}, solver {options.profile.name}",
        {
            "weights": options.weights,
            "weight_options": options.weight_options,
            "loss": options.loss,
        },
        spec,
        results.sample.spread,
        on_scores=_SCORES_NOTE,
        on_standardising=_STD_NOTE * has_latents,
        on_standard_errors=_BIAS_NOTE * has_latents,
        on_estimates=_COVARIANCE_NOTE * (has_latents and has_covariances),
        on_chi_square=_CHI_SQUARE_NOTE,
        on_measures=_OUTLIER_NOTE * (options.loss != "squared"),
    )
