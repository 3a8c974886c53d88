"""A linear model as the saturated model sees it: its moments, and how its parameters move them."""

from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.quantities import quantities


@dataclass(frozen=True, eq=False)
class Structure:
    """One group's outcomes are predictors @ coefficients, plus errors of this covariance.

    An entry of the model's matrices moves the coefficients by slopes ⊗ left, and the covariance
    by left ⊗ right and its transpose. These three have a row for each entry.
    """

    coefficients: Array
    covariance: Array
    left: Array
    right: Array
    slopes: Array
    # By entry and direction in which the parameters can move.
    chain: Array


def model_structure(model: FittedModel, group: int, directions: Array, basis: Array) -> Structure:
    """`directions` are by parameter. `basis` turns coefficients into those of other predictors."""
    matrices, spec = model.matrices[group], model.statement.spec
    positions, first = matrices.positions, len(spec.latents)
    effects, size = matrices.total_effects, len(matrices.total_effects)
    coefficients, count = effects @ matrices.gamma, matrices.gamma.shape[1]
    # By column of B, Ψ and Γ side by side.
    right = np.vstack([matrices.covariance, effects.T, np.zeros((count, size))])
    slopes = np.vstack([coefficients, np.zeros((size, count)), np.eye(count)])
    jacobian = quantities(positions.entries, spec.parameters)(model.values, model.dataset)[1]
    return Structure(
        basis @ coefficients[first:].T,
        matrices.covariance[first:, first:],
        np.asarray(effects.T[positions.rows, first:], dtype=float),
        right[positions.columns, first:] * positions.halves[:, None],
        slopes[positions.columns] @ basis.T,
        jacobian @ directions,
    )


def baseline_structure(means: Array, covariance: Array, is_free: Mask, count: int) -> Structure:
    """With free means, and no effect of the `count` predictors but the constant, which is first."""
    size, (rows, columns) = len(means), np.nonzero(np.triu(is_free))
    outcomes, constant = np.eye(size), np.eye(count)[0]
    is_mean = np.arange(size + len(rows)) < size
    return Structure(
        np.outer(constant, means),
        covariance,
        np.vstack([outcomes, outcomes[rows]]),
        np.vstack([np.zeros((size, size)), outcomes[columns]]),
        np.outer(is_mean, constant),
        np.eye(len(is_mean)),
    )
