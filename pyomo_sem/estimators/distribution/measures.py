"""Information criteria, and a linear model's fit against the saturated one, as lavaan has them."""

from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.distribution.counting import moment_count, standard_predictors
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.matrices import Matrices, data_table, partial_inverses
from pyomo_sem.language.spec import ERROR

# EM has converged when a step adds less than this to the log-likelihood.
_EM_STEPS, _EM_GAIN = 5000, 1e-9
# What the optimiser's tolerance leaves of an exact fit: in chi-square, and of a mean in sds.
_EXACT_CHI2, _EXACT_MEAN = 1e-6, 1e-4


@dataclass(frozen=True, eq=False)
class Saturated:
    loglik: float
    coefficients: Array
    covariance: Array


def saturated(outcomes: Array, predictors: Array, weights: Array) -> Saturated:
    """The multivariate regression with a free covariance matrix; by EM if values are missing.

    Raises LinAlgError where it has no maximum, as with more variables than cases.
    """
    present = np.isfinite(outcomes)
    patterns, pattern = np.unique(present, axis=0, return_inverse=True)
    members = [np.flatnonzero(pattern.ravel() == k) for k in range(len(patterns))]
    counts, roots = np.bincount(pattern.ravel(), weights), np.sqrt(weights)[:, None]
    size, solver = weights.sum(), np.linalg.pinv(predictors * roots) * roots.T
    filled = np.where(present, outcomes, np.nanmean(outcomes, axis=0))
    unseen, loglik = np.diag(np.nanvar(outcomes, axis=0) * (weights @ ~present)), -np.inf
    for _ in range(_EM_STEPS):
        coefficients = np.asarray(solver @ filled, dtype=float)
        fitted = predictors @ coefficients
        covariance = (((filled - fitted).T * weights) @ (filled - fitted) + unseen) / size
        precisions, constants = partial_inverses(covariance, patterns)
        distance = np.where(present, outcomes - fitted, 0.0)
        weighted = np.empty(distance.shape)
        for rows, precision in zip(members, precisions, strict=True):
            weighted[rows] = distance[rows] @ precision
        before, loglik = (
            loglik,
            float(counts @ constants - (weights @ (distance * weighted)).sum() / 2),
        )
        if present.all() or loglik - before < _EM_GAIN:
            return Saturated(loglik, coefficients, covariance)
        filled = fitted + weighted @ covariance
        unseen = size * covariance
        unseen -= covariance @ np.tensordot(counts, precisions, 1) @ covariance
    raise np.linalg.LinAlgError("EM did not converge")


def _joint_moments(
    coefficients: Array, covariance: Array, predictors: Array, shares: Array
) -> tuple[Array, Array]:
    """The means and covariances of the outcomes and then the predictors."""
    paths = np.hstack([coefficients, np.eye(len(coefficients))[:, 1:]])
    centred = predictors - shares @ predictors
    joint = paths.T @ ((centred.T * shares) @ centred) @ paths
    joint[: len(covariance), : len(covariance)] += covariance
    return shares @ predictors @ paths, joint


class _GroupFit:
    def __init__(self, fitted_model: FittedModel, group: int, matrices: Matrices) -> None:
        system, dataset = fitted_model.statement.systems[group], fitted_model.dataset
        first = len(fitted_model.statement.spec.latents)
        cases = np.flatnonzero(dataset.group_of_case == group)
        outcomes = data_table(system.variables[first:], dataset, cases)
        predictors = data_table(system.predictors, dataset, cases)
        # A predictor that is constant in this group adds nothing to the constant.
        varies = np.append(True, np.ptp(predictors[:, 1:], axis=0) > 0)
        standard = standard_predictors(predictors)
        weights, count = dataset.weights_of(cases), outcomes.shape[1]
        self.n = float(weights.sum())
        shares = weights / self.n
        self.has_gaps = bool(np.isnan(outcomes).any())
        whole = saturated(outcomes, standard, weights)
        self.saturated = whole.loglik

        # The baseline lets only the predictors covary.
        explained = np.array([own.kind == ERROR for own in system.disturbances[first:]])
        columns = outcomes[:, explained].T
        sizes = np.isfinite(columns) @ weights
        deviations = columns - (np.nan_to_num(columns) @ weights / sizes)[:, None]
        spreads = np.log(2 * np.pi * (np.nan_to_num(deviations) ** 2 @ weights) / sizes) + 1
        self.baseline = float(-sizes @ spreads / 2)
        rest = int((~explained).sum())
        if rest:
            self.baseline += saturated(outcomes[:, ~explained], predictors[:, :1], weights).loglik
        self.baseline_parameters = 2 * len(columns) + rest * (rest + 3) // 2

        kept = np.append(np.ones(count, dtype=bool), varies[1:])
        means, covariance = _joint_moments(whole.coefficients, whole.covariance, standard, shares)
        fitted = predictors @ (matrices.total_effects @ matrices.gamma)[first:].T
        coefficients = np.asarray(np.linalg.lstsq(standard, fitted)[0], dtype=float)
        implied = _joint_moments(
            coefficients, matrices.covariance[first:, first:], standard, shares
        )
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
    from scipy.special import chdtrc

    groups = [_GroupFit(model, k, own) for k, own in enumerate(model.matrices)]
    best, moments = sum(g.saturated for g in groups), moment_count(model.statement, model.dataset)
    n = sum(g.n for g in groups)
    chi2, df = max(2 * (best - loglik), 0.0), int(moments - parameter_count)
    null_chi2 = 2 * (best - sum(g.baseline for g in groups))
    null_df = moments - sum(g.baseline_parameters for g in groups)
    # lavaan leaves the means out unless groups, missing values or the model bring them in.
    misses_means = np.abs(groups[0].mean_gaps).max() > _EXACT_MEAN
    with_means = len(groups) > 1 or groups[0].has_gaps or misses_means
    measures = {"chi2": chi2, "df": df} | ({"p_value": float(chdtrc(df, chi2))} if df > 0 else {})
    measures |= fit_indices(chi2, df, null_chi2, null_df, n / len(groups), df, null_df)
    return measures | {"srmr": sum(g.n * g.srmr(with_means) for g in groups) / n}


def likelihood_measures(
    model: FittedModel, loglik: float, count: int, is_sound: bool, compare: bool
) -> tuple[dict[str, float], list[str]]:
    """Of `count` free parameters, with the warnings. `compare` asks for the fit indices too."""
    measures = {"loglik": loglik, "npar": count}
    if not is_sound:
        return measures, []
    n = model.dataset.used.sum()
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
