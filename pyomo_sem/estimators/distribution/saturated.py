"""The saturated and the baseline model of a group, from the moments of its patterns of gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.matrices import partial_inverses
from pyomo_sem.estimators.distribution.patterns import GroupMoments, Patterns

# EM has converged when a step adds less than this to the log-likelihood.
_EM_STEPS, _EM_GAIN = 5000, 1e-9


@dataclass(frozen=True, eq=False)
class Saturated:
    loglik: float
    # By predictor and outcome.
    coefficients: Array
    covariance: Array


def _regression(batches: Sequence[Patterns], means: Array, variances: Array) -> Saturated:
    """On orthonormal predictors. EM starts from these `means` and `variances` of the outcomes."""
    n, is_complete = sum(b.counts.sum() for b in batches), all(b.present.all() for b in batches)
    coefficients = np.zeros((batches[0].predictors.shape[2], len(means)))
    coefficients[0], covariance, loglik = means, np.diag(variances), -np.inf
    for step in range(_EM_STEPS):
        before, loglik = loglik, 0.0
        products, squares = np.zeros(coefficients.shape), np.zeros(covariance.shape)
        for batch in batches:
            precisions, constants = partial_inverses(covariance, batch.present)
            distance = batch.outcomes - batch.predictors @ coefficients
            weighted = (distance @ precisions).reshape(-1, len(means))
            loglik += float(batch.counts @ constants - np.vdot(distance, weighted) / 2)
            products += batch.predictors.reshape(len(weighted), -1).T @ weighted
            squares += weighted.T @ weighted - np.tensordot(batch.counts, precisions, 1)
        if loglik - before < _EM_GAIN or (is_complete and step):
            return Saturated(float(loglik), coefficients, covariance)
        change = products @ covariance / n
        covariance = covariance + covariance @ squares @ covariance / n - change.T @ change
        coefficients, covariance = coefficients + change, (covariance + covariance.T) / 2
    raise np.linalg.LinAlgError("EM did not converge")


def saturated(moments: GroupMoments) -> Saturated:
    """The multivariate regression with a free covariance matrix; by EM if values are missing.

    Raises LinAlgError where it has no maximum, as with more variables than cases.
    """
    whitening = moments.whitening
    batches = [
        Patterns(b.present, b.counts, b.predictors @ whitening, b.outcomes) for b in moments.batches
    ]
    found = _regression(batches, *moments.by_outcome[1:])
    return Saturated(found.loglik, whitening @ found.coefficients, found.covariance)


def remembered_saturated(moments: GroupMoments, dataset: Dataset) -> Saturated:
    """The plain and the scaled test share one run of EM."""
    return dataset.remembered(moments, lambda: saturated(moments))


def baseline_loglik(moments: GroupMoments, covarying: Mask) -> float:
    """Of the model in which the outcomes are independent, but for the `covarying` ones."""
    counts, means, variances = moments.by_outcome
    loglik = -counts[~covarying] @ (np.log(2 * np.pi * variances[~covarying]) + 1) / 2
    if covarying.any():
        batches = [
            Patterns(
                b.present[:, covarying], b.counts, b.predictors[..., :1], b.outcomes[..., covarying]
            )
            for b in moments.batches
        ]
        loglik += _regression(batches, means[covarying], variances[covarying]).loglik
    return float(loglik)
