"""The Wald test that several estimates are all 0."""

import numpy as np

from pyomo_sem.algebra.tape import Array

# Of the largest variance. A direction with less is one that a constraint holds.
_HELD = 1e-10


def wald_chi2(estimates: Array, covariance: Array) -> float:
    """In the directions that are free to move. NaN if there is no covariance."""
    if not np.isfinite(covariance).all():
        return np.nan
    return float(estimates @ np.linalg.pinv(covariance, _HELD, hermitian=True) @ estimates)


def chi2_p_value(chi2: float, df: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, chi2))
