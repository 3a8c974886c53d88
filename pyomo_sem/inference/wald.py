"""Tests that several estimates are all 0."""

import numpy as np

from pyomo_sem.algebra.tape import Array

# Of the largest variance. A direction with less is one that a constraint holds.
_HELD = 1e-10


def wald_chi2(estimates: Array, covariance: Array) -> float:
    """In the directions that are free to move. NaN if there is no covariance."""
    if not np.isfinite(covariance).all():
        return np.nan
    return float(estimates @ np.linalg.pinv(covariance, _HELD, hermitian=True) @ estimates)


def scaled_and_shifted(chi2: float, plain: Array, robust: Array) -> float:
    """A likelihood ratio, given the mean and variance of χ² by the estimates' two covariances.

    Wald's statistic inverts the robust one, whose noise makes it reject too often.
    """
    if not np.isfinite(robust).all():
        return np.nan
    effects = np.linalg.pinv(plain, _HELD, hermitian=True) @ robust
    scale = np.sqrt(len(plain) / np.trace(effects @ effects))
    return float(np.maximum(len(plain) + scale * (chi2 - np.trace(effects)), 0.0))


def chi2_p_value(chi2: float, df: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, chi2))
