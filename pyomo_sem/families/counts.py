"""Counts whose mean is the exponential of the linear predictor."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.families.base import Family

# A dispersion below this is Poisson's but for rounding, which would spoil its derivative.
_LEAST_DISPERSION = 1e-6


class Poisson(Family):
    has_error, has_variance, may_covary, unit_variance = False, False, False, 0.0

    @property
    def description(self) -> str:
        return "count, Poisson"

    def impossible(self, values: Array) -> tuple[Mask, str]:
        return (values < 0) | (values % 1 > 0), "A count is a whole number from 0 upwards."

    def allows(self, inputs: Array) -> bool:
        return bool(inputs[0] >= 0)

    def terms(self, y: Array, predictor: Array, *arguments: Array) -> Iterator[Array]:
        from scipy.special import gammaln

        mean, y = np.exp(predictor) * ~np.isnan(y), np.nan_to_num(y)
        yield y * predictor - mean - gammaln(y + 1)
        yield y - mean

    def units(self, *arguments: Array) -> list[Any]:
        return [0.1, arguments[0] + 0.1]

    def residuals(self, y: Array, predictor: Array, *arguments: Array) -> Array:
        """Pearson's."""
        mean = np.exp(predictor)
        return (y - mean) / np.sqrt(mean + arguments[0] * mean**2)

    def open_sides(self, y: Array) -> tuple[Mask, Mask]:
        return y == 0, np.zeros(len(y), dtype=bool)

    def working_values(self, values: Array) -> Array:
        return np.log(values + 0.5)

    def drawn(self, underlying: Array, inputs: Array, rng: np.random.Generator) -> Array:
        mean, dispersion = np.exp(underlying), inputs[0]
        if dispersion > 0:
            mean = mean * rng.gamma(1 / dispersion, dispersion, len(mean))
        # NumPy draws no count beyond the range of its integers.
        return np.where(mean < 1e18, rng.poisson(np.fmin(mean, 1e18)), np.inf)

    def curves(self, predictor: Array, inputs: Array) -> dict[str, Array]:
        return {"mean count": np.exp(predictor)}


class NegativeBinomial(Poisson):
    """The variance is mean + dispersion·mean²."""

    has_variance = True

    @property
    def description(self) -> str:
        return "count, negative binomial"

    def terms(self, y: Array, predictor: Array, *arguments: Array) -> Iterator[Array]:
        from scipy.special import betaln, digamma

        dispersion = np.maximum(arguments[0], _LEAST_DISPERSION)
        size, present, y = 1 / dispersion, ~np.isnan(y), np.nan_to_num(y)
        mean = np.exp(predictor) * present
        spread = np.log1p(dispersion * mean)
        constant = y * np.log(dispersion) - betaln(size, y + 1) - np.log(y + size)
        yield y * predictor - (y + size) * spread + constant * present
        by_predictor = (y - mean) / (1 + dispersion * mean)
        yield by_predictor
        yield size**2 * (spread - (digamma(y + size) - digamma(size))) + size * by_predictor
