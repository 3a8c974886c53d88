"""The covariance of the estimates, from the cases' influences or any other square root of it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import listing

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A standard error below this share of its usual size is rounding noise in what a constraint fixes.
_FIXED = 1e-7


def unit_sums(dataset: Dataset) -> "csr_array":
    """By unit and case: sums over the units that were drawn independently, clusters or cases.

    The G clusters of a stratum get the factor √(G/(G−1)), as in lavaan and Mplus.
    """
    from scipy.sparse import csr_array

    cases = np.flatnonzero(dataset.used)
    if dataset.cluster_of_case is None:
        return csr_array((np.ones(len(cases)), (cases, cases)), (dataset.n, dataset.n))
    strata, clusters = dataset.stratum_of_cluster, dataset.cluster_of_case[cases]
    counts = np.bincount(strata)[strata[clusters]]
    return csr_array((np.sqrt(counts / (counts - 1)), (clusters, cases)), (len(strata), dataset.n))


def sandwich_root(
    response: Array, case_gradients: Array, dataset: Dataset, centred: bool = False
) -> Array:
    """The influences by quantity and unit, which are a square root of the sandwich covariance.

    `response` is how each quantity answers to the gradient, and `case_gradients` has a column for
    every row of the data, with its sampling weight in it. If `centred`, the groups' sizes are
    taken as given, and the influences are centred within them.
    """
    influences = response @ case_gradients
    for group in range(len(dataset.group_names)) if centred else ():
        members = dataset.group_of_case == group
        influences[:, members] -= influences[:, members].mean(axis=1, keepdims=True)
    if dataset.cluster_of_case is not None:
        return np.asarray(influences @ unit_sums(dataset).T)
    n = dataset.used.sum()
    return influences * np.sqrt(n / (n - 1)) if centred else influences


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
