"""The distributions of an underlying error: the log of an interval's probability, kept accurate."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from pyomo_sem.algebra.tape import Array

# Stands for an open end. Unlike infinity it can be multiplied by a density of 0.
FAR = 1e100
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
# A smaller probability is about to underflow.
_TINY = 1e-280


class Link(ABC):
    """A symmetric distribution in its standard form."""

    name: str
    variance: float

    @abstractmethod
    def interval(self, low: Array, high: Array) -> Iterator[Array]:
        """The log of the probability, then the density at each end over that probability."""

    @abstractmethod
    def cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def from_normal(self, normal: Array) -> Array:
        """The quantiles that match these of the standard normal."""

    @abstractmethod
    def mean_within(self, low: Array, high: Array) -> Array: ...


class Probit(Link):
    name, variance = "probit", 1.0

    def interval(self, low: Array, high: Array) -> Iterator[Array]:
        from scipy.special import log_ndtr, ndtr

        # In the upper tail the difference would cancel, so the mirror image is taken there.
        ends = np.minimum(low, -high), np.minimum(high, -low)
        probability = ndtr(ends[1]) - ndtr(ends[0])
        log = np.log(probability)
        if probability.min(initial=1.0) < _TINY:
            far = probability < _TINY
            lower, upper = (log_ndtr(end[far]) for end in ends)
            log[far] = upper + np.log(-np.expm1(lower - upper))
        yield log
        shift = log + _LOG_ROOT_TWO_PI
        for end in (low, high):
            # The floor keeps clear of underflow, which is slow.
            yield np.exp(np.maximum(-0.5 * end * end - shift, -600.0))

    def cdf(self, x: Array) -> Array:
        from scipy.special import ndtr

        return np.asarray(ndtr(x))

    def from_normal(self, normal: Array) -> Array:
        return normal

    def mean_within(self, low: Array, high: Array) -> Array:
        _, at_low, at_high = self.interval(low, high)
        return at_low - at_high


def _log_logistic(x: Array) -> Array:
    return np.minimum(x, 0.0) - np.log1p(np.exp(np.maximum(-np.abs(x), -600.0)))


class Logit(Link):
    name, variance = "logit", np.pi**2 / 3

    def interval(self, low: Array, high: Array) -> Iterator[Array]:
        above_low, below_high = _log_logistic(-low), _log_logistic(high)
        width = -np.expm1(np.maximum(low - high, -600.0))
        yield above_low + below_high + np.log(width)
        excess = 1 / width - 1
        yield excess - np.expm1(above_low)
        yield excess - np.expm1(below_high)

    def cdf(self, x: Array) -> Array:
        return np.exp(_log_logistic(x))

    def from_normal(self, normal: Array) -> Array:
        from scipy.special import log_ndtr

        return np.asarray(log_ndtr(normal) - log_ndtr(-normal))

    def mean_within(self, low: Array, high: Array) -> Array:
        def entropy(x: Array) -> Array:
            x = x.clip(-50, 50)
            return -self.cdf(x) * _log_logistic(x) - self.cdf(-x) * _log_logistic(-x)

        return (entropy(low) - entropy(high)) / np.exp(next(self.interval(low, high)))


LINKS: dict[str, Link] = {link.name: link for link in (Probit(), Logit())}
