"""What a likelihood gives at one point: in sum, and by case."""

from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices


@dataclass(frozen=True, eq=False)
class Evaluation:
    """At `x`. Where the model has no density, `loglik` is -inf and the rest means nothing."""

    x: Array
    loglik: float
    gradient: Array
    # The weighted sum of the outer products of the cases' gradients, if it was asked for.
    outer: Array
    # The part of the gradient, with its sign reversed, that comes from the log-determinants.
    determinant_gradient: Array
    # About each parameter's information, were the others known.
    own_information: Array

    @classmethod
    def without_density(cls, x: Array) -> "Evaluation":
        return cls(x, -np.inf, x, x, x, x)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loglik))


@dataclass(frozen=True, eq=False)
class CaseTerms:
    """The log-likelihoods of some cases, and their gradients."""

    cases: Indices
    logliks: Array
    # By case and model entry, and the entries' Jacobian: a sum need not multiply them out.
    entry_gradients: Array
    jacobian: Array
    determinant_gradient: Array

    @property
    def gradients(self) -> Array:
        return self.entry_gradients @ self.jacobian
