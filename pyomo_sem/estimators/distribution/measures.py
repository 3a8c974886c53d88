"""Information criteria, and a linear model's fit against the saturated one, as lavaan has them."""

import numpy as np

from pyomo_sem.estimators.distribution.counting import moment_count
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.matrices import Matrices
from pyomo_sem.estimators.distribution.patterns import group_moments
from pyomo_sem.estimators.distribution.saturated import baseline_loglik, remembered_saturated
from pyomo_sem.inference.wald import chi2_p_value
from pyomo_sem.language.spec import ERROR

# What the optimiser's tolerance leaves of an exact fit: in chi-square, and of a mean in sds.
_EXACT_CHI2, _EXACT_MEAN = 1e-6, 1e-4


class _GroupFit:
    def __init__(self, model: FittedModel, group: int, matrices: Matrices) -> None:
        system, first = model.statement.systems[group], len(model.statement.spec.latents)
        moments = group_moments(model.statement, model.dataset, group)
        self.n, self.has_gaps = moments.n, moments.has_gaps
        whole = remembered_saturated(moments, model.dataset)
        self.saturated = whole.loglik

        # The baseline lets only the predictors covary.
        explained = np.array([own.kind == ERROR for own in system.disturbances[first:]])
        self.baseline, rest = baseline_loglik(moments, ~explained), int((~explained).sum())
        self.baseline_parameters = 2 * int(explained.sum()) + rest * (rest + 3) // 2
        self.baseline_parameters -= len(explained) * (not model.statement.spec.has_means)

        # A predictor that is constant in this group adds nothing to the constant.
        kept = np.append(np.ones(len(explained), dtype=bool), moments.varies)
        means, covariance = moments.joint(whole.coefficients, whole.covariance)
        coefficients = (matrices.total_effects @ matrices.gamma)[first:].T
        implied = moments.joint(coefficients, matrices.covariance[first:, first:])
        sds = np.sqrt(np.diag(covariance))[kept]
        self.mean_gaps = (means - implied[0])[kept] / sds
        gaps = (covariance - implied[1])[np.ix_(kept, kept)] / np.outer(sds, sds)
        self.covariance_gaps = gaps[np.tril_indices(len(sds))]

    def srmr(self, with_means: bool) -> float:
        gaps = np.append(self.covariance_gaps, self.mean_gaps if with_means else [])
        return float(np.sqrt(np.mean(gaps**2)))


def fit_indices(
    chi2: float,
    df: float,
    null_chi2: float,
    null_df: float,
    size: float,
    expected: float,
    null_expected: float,
) -> dict[str, float]:
    """CFI, TLI and RMSEA, for groups of this mean `size`.

    The two statistics are `expected` to be so large if their models are true. For a simple
    sample of normal cases, those are their degrees of freedom.
    """
    from scipy.special import chdtr, chndtrinc

    misfit = max(chi2 - expected, 0.0) if df > 0 or chi2 > _EXACT_CHI2 else 0.0
    cfi = float(1 - misfit / max(null_chi2 - null_expected, misfit)) if misfit else 1.0
    indices = {"cfi": cfi, "tli": 1.0, "rmsea": 0.0}
    if df > 0:
        indices["rmsea"], scaled = float(np.sqrt(misfit / (df * size))), chi2 * df / expected
        for name, below in (("rmsea_low", 0.95), ("rmsea_high", 0.05)):
            # The noncentrality under which this share of chi-square values lies below ours.
            ncp = chndtrinc(scaled, df, below) if chdtr(df, scaled) > below else 0.0
            indices[name] = float(np.sqrt(ncp * expected / (df**2 * size)))
        if null_df > 0:
            indices["tli"] = float(
                1 - (chi2 - expected) / df / (null_chi2 - null_expected) * null_df
            )
    return indices


def _linear_measures(model: FittedModel, loglik: float, parameter_count: int) -> dict[str, float]:
    """Raises LinAlgError where there is no saturated model to compare with."""
    groups = [_GroupFit(model, k, own) for k, own in enumerate(model.matrices)]
    best, moments = sum(g.saturated for g in groups), moment_count(model.statement, model.dataset)
    n = sum(g.n for g in groups)
    chi2, df = max(2 * (best - loglik), 0.0), int(moments - parameter_count)
    null_chi2 = 2 * (best - sum(g.baseline for g in groups))
    null_df = moments - sum(g.baseline_parameters for g in groups)
    # lavaan leaves the means out unless groups, clusters, gaps or the model bring them in.
    misses_means = np.abs(groups[0].mean_gaps).max() > _EXACT_MEAN
    with_means = len(groups) > 1 or groups[0].has_gaps or misses_means
    with_means |= model.dataset.cluster_of_case is not None
    with_means = model.statement.spec.has_means if model.dataset.summaries else with_means
    measures = {"chi2": chi2, "df": df} | ({"p_value": chi2_p_value(chi2, df)} if df > 0 else {})
    measures |= fit_indices(chi2, df, null_chi2, null_df, n / len(groups), df, null_df)
    return measures | {"srmr": sum(g.n * g.srmr(with_means) for g in groups) / n}


def likelihood_measures(
    model: FittedModel, loglik: float, count: int, is_sound: bool, compare: bool
) -> tuple[dict[str, float], list[str]]:
    """Of `count` free parameters, with the warnings. `compare` asks for the fit indices too."""
    measures = {"loglik": loglik, "npar": count}
    if not is_sound:
        return measures, []
    n = model.dataset.size
    measures |= {"aic": 2 * (count - loglik), "bic": float(count * np.log(n) - 2 * loglik)}
    if compare and model.statement.is_linear:
        try:
            measures |= _linear_measures(model, loglik, count)
        except np.linalg.LinAlgError:
            return measures, [
                "There is no chi-square test and no fit index: the saturated model has no maximum. "
                "Look for a column that others determine, or use more cases or fewer columns."
            ]
    return measures, []
