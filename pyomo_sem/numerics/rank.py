"""Tells linear constraints that are nearly parallel from those that repeat each other."""

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask

# Singular values of gradients of unit length. Below the first only rounding keeps rows apart; above
# the second they need no help.
REPEATED, WELL_APART = 1e-11, 1e-4


def separating(gradients: Array, linear: Mask) -> Array:
    """A matrix that recombines the `linear` rows, so that none is nearly parallel to the others.

    A nonlinear row is left alone: its gradient is only as exact as the point is.
    """
    combinations, block = np.eye(len(gradients)), np.ix_(linear, linear)
    if linear.sum() > 1 and gradients.size and np.isfinite(gradients).all():
        left, singular, _ = np.linalg.svd(gradients[linear], full_matrices=False)
        close = (singular > REPEATED) & (singular < WELL_APART)
        combinations[block] += (left[:, close] * (1 / singular[close] - 1)) @ left[:, close].T
    return combinations
