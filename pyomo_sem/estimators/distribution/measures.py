"""Information criteria, and a linear model's fit against the saturated one, as lavaan has them."""

import numpy as np

from pyomo_sem.estimators.distribution.counting import moment_count
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.matrices import Matrices
from pyomo_sem.estimators.distribution.patterns import group_moments
from pyomo_sem.estimators.distribution.saturated import baseline_loglik, saturated
from pyomo_sem.language.spec import ERROR

# What the optimiser's tolerance leaves of an exact fit: in chi-square, and of a mean in sds.
_EXACT_CHI2, _EXACT_MEAN = 1e-6, 1e-4


class _GroupFit:
    def __init__(self, model: FittedModel, group: int, matrices: Matrices) -> None:
        system, first = model.statement.systems[group], len(model.statement.spec.latents)
        moments = group_moments(model.statement, model.dataset, group)
        self.n, self.has_gaps = moments.n, moments.has_gaps
        whole = saturated(moments)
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


def _linear_measures(model: FittedModel, loglik: float, parameter_count: int) -> dict[str, float]:
    """Raises LinAlgError where there is no saturated model to compare with."""
    from scipy.special import chdtr, chdtrc, chndtrinc

    groups = [_GroupFit(model, k, own) for k, own in enumerate(model.matrices)]
    best, moments = sum(g.saturated for g in groups), moment_count(model.statement, model.dataset)
    n = sum(g.n for g in groups)
    chi2, df = max(2 * (best - loglik), 0.0), int(moments - parameter_count)
    null_chi2 = 2 * (best - sum(g.baseline for g in groups))
    null_df = moments - sum(g.baseline_parameters for g in groups)
    misfit = max(chi2 - df, 0.0) if df > 0 or chi2 > _EXACT_CHI2 else 0.0
    # lavaan leaves the means out unless groups, missing values or the model bring them in.
    misses_means = np.abs(groups[0].mean_gaps).max() > _EXACT_MEAN
    with_means = len(groups) > 1 or groups[0].has_gaps or misses_means
    with_means = model.statement.spec.has_means if model.dataset.summaries else with_means
    measures = {
        "chi2": chi2,
        "df": df,
        "cfi": float(1 - misfit / max(null_chi2 - null_df, misfit)) if misfit else 1.0,
        "tli": 1.0,
        "rmsea": 0.0,
        "srmr": sum(g.n * g.srmr(with_means) for g in groups) / n,
    }
    if df > 0:
        measures["p_value"] = float(chdtrc(df, chi2))
        measures["rmsea"] = float(np.sqrt(misfit * len(groups) / (df * n)))
        for name, below in (("rmsea_low", 0.95), ("rmsea_high", 0.05)):
            # The noncentrality under which this share of chi-square values lies below ours.
            ncp = chndtrinc(chi2, df, below) if chdtr(df, chi2) > below else 0.0
            measures[name] = float(np.sqrt(ncp * len(groups) / (df * n)))
        if null_df > 0:
            measures["tli"] = float((null_chi2 / null_df - chi2 / df) / (null_chi2 / null_df - 1))
    order = ("chi2", "df", "p_value", "cfi", "tli", "rmsea", "rmsea_low", "rmsea_high", "srmr")
    return {name: measures[name] for name in order if name in measures}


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
