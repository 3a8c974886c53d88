"""A normal variable that is recorded as its limit when it lies beyond."""

from collections.abc import Iterator

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.families.base import Family
from pyomo_sem.families.links import FAR, LINKS

_NORMAL = LINKS["probit"]


class Censored(Family):
    @property
    def description(self) -> str:
        sides = zip(("below", "above"), self.outcome.limits, strict=True)
        return "censored " + " and ".join(f"{s} {x:g}" for s, x in sides if np.isfinite(x))

    def impossible(self, values: Array) -> tuple[Mask, str]:
        lower, upper = self.outcome.limits
        reason = f"It is {self.description}, so a censored case has the limit as its value."
        return (values < lower) | (values > upper), reason

    def terms(self, y: Array, predictor: Array, *arguments: Array) -> Iterator[Array]:
        from scipy.special import log_ndtr

        variance, (below, above) = arguments[0], self.open_sides(y)
        sd, side = np.sqrt(variance), below * 1.0 - above
        is_exact = ~np.isnan(y) & (side == 0)
        z = (np.nan_to_num(y) - predictor) / sd
        log_density, log_tail = -(z * z + np.log(2 * np.pi)) / 2, log_ndtr(side * z)
        yield np.where(is_exact, log_density - np.log(sd), log_tail * (side != 0))
        error = np.where(is_exact, z, -side * np.exp(log_density - log_tail))
        yield error / sd
        yield (error * z - is_exact) / (2 * variance)

    def residuals(self, y: Array, predictor: Array, *arguments: Array) -> Array:
        """For a censored case, the error's mean beyond the limit."""
        _, by_predictor, _ = self.terms(y, predictor, *arguments)
        return arguments[0] * by_predictor

    def open_sides(self, y: Array) -> tuple[Mask, Mask]:
        return y <= self.outcome.limits[0], y >= self.outcome.limits[1]

    def working_values(self, values: Array) -> Array:
        below, above = self.open_sides(values)
        return values + (above * 1.0 - below) * np.nanstd(values) / 2

    def drawn(self, underlying: Array, inputs: Array, rng: np.random.Generator) -> Array:
        return underlying.clip(*self.outcome.limits)

    def curves(self, predictor: Array, inputs: Array) -> dict[str, Array]:
        sd, (lower, upper) = np.sqrt(inputs[0]), np.clip(self.outcome.limits, -FAR, FAR)
        low, high = (lower - predictor) / sd, (upper - predictor) / sd
        within = np.exp(next(_NORMAL.interval(low, high)))
        mean = within * (predictor + sd * _NORMAL.mean_within(low, high))
        return {"mean value": mean + lower * _NORMAL.cdf(low) + upper * _NORMAL.cdf(-high)}
