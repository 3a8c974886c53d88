"""The covariance of the estimates, from the cases' influences or any other square root of it."""

from collections.abc import Sequence

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.errors import listing

# A standard error below this share of its usual size is rounding noise in what a constraint fixes.
_FIXED = 1e-7


def case_influences(response: Array, case_gradients: Array, strata: Indices | None = None) -> Array:
    """By quantity and case: a square root of the sandwich covariance.

    `response` is how each quantity answers to the gradient. `strata` are groups of given sizes
    (-1 for a case that is left out), within which the influences are centred.
    """
    influences = response @ case_gradients
    if strata is None:
        return influences
    for members in (strata == number for number in range(strata.max() + 1)):
        influences[:, members] -= influences[:, members].mean(axis=1, keepdims=True)
    n = (strata >= 0).sum()
    return influences * np.sqrt(n / (n - 1))


def covariance_from(root: Array, jacobian_in_units: Array, at_bound: Mask) -> Array:
    """`root` times its transpose. What stands at a bound has no standard error."""
    covariance = root @ root.T
    fixed = covariance.diagonal() < _FIXED**2 * (jacobian_in_units**2).sum(axis=1)
    for which, value in ((fixed, 0.0), (at_bound, np.nan)):
        covariance[which] = covariance[:, which] = value
    return covariance


def active_inequalities_note(names: Sequence[str], remedy: str) -> list[str]:
    note = (
        f"At a bound or an active inequality ({listing(names)}), estimates are not normal: "
        f"the standard errors treat it as an equality, and are unreliable. {remedy}"
    )
    return [note] if names else []
