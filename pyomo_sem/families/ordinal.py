"""Binary and ordinal outcomes: the interval between two thresholds in which a variable falls."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_sem.algebra.expr import Expr, num
from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.errors import listing
from pyomo_sem.families.base import Family
from pyomo_sem.families.links import FAR, LINKS, Link
from pyomo_sem.language.spec import Outcome


class Ordinal(Family):
    """The inputs are the error's variance, and then the thresholds between two open ends."""

    def __init__(self, outcome: Outcome, link: Link) -> None:
        super().__init__(outcome)
        self._link, self._values = link, np.array(outcome.scale.values)
        self.unit_variance, self.may_covary = link.variance, link is LINKS["probit"]
        # By category, and last for a missing value, which may lie anywhere.
        count = len(self._values)
        self._lows = np.append(np.arange(count), 0) + 1
        self._highs = np.append(np.arange(count), count - 1) + 2

    @property
    def description(self) -> str:
        scale = self.outcome.scale
        kind = "binary" if len(scale.values) == 2 else "ordinal"
        return f"{kind}, {self._link.name}: {' < '.join(scale.shown)}"

    def impossible(self, values: Array) -> tuple[Mask, str]:
        strangers = ~np.isin(values, self._values) & ~np.isnan(values)
        return strangers, f"Its categories are {listing(f'{v:g}' for v in self._values)}."

    def inputs(self, variance: Expr, thresholds: Sequence[Expr]) -> tuple[Expr, ...]:
        return variance, num(-FAR), *thresholds, num(FAR)

    def allows(self, inputs: Array) -> bool:
        return bool(inputs[0] > 0 and (inputs[2:] > inputs[1:-1]).all())

    def encoded(self, values: Array) -> Array:
        """The categories' numbers from 0, and one more for a missing value."""
        numbers = np.full(len(values), float(len(self._values)))
        for number, value in enumerate(self._values):
            numbers[values == value] = number
        return numbers

    def positions(self, y: Array) -> tuple[Indices, ...]:
        category = y.astype(np.intp)
        return self._lows[category], self._highs[category], np.zeros_like(category)

    def terms(self, y: Array, predictor: Array, *arguments: Array) -> Iterator[Array]:
        low, high, variance = arguments
        precision = np.sqrt(self._link.variance / variance)
        scaled = predictor * precision
        low, high = low * precision - scaled, high * precision - scaled
        interval = self._link.interval(low, high)
        yield next(interval)
        by_low, by_high = -precision * next(interval), precision * next(interval)
        yield -by_low - by_high
        yield by_low
        yield by_high
        yield (by_low * low + by_high * high) / (-2 * variance * precision)

    def residuals(self, y: Array, predictor: Array, *arguments: Array) -> Array:
        """The error's mean, given the category."""
        low, high, variance = arguments
        scale = np.sqrt(variance / self._link.variance)
        return scale * self._link.mean_within((low - predictor) / scale, (high - predictor) / scale)

    def open_sides(self, y: Array) -> tuple[Mask, Mask]:
        return y == 0, y == len(self._values) - 1

    def normal_thresholds(self, values: Array) -> Array:
        """Those of a standard normal variable with the sample's shares, between two open ends."""
        from scipy.special import ndtri

        # Half a case keeps an empty category open.
        counts = np.array([max((values == value).sum(), 0.5) for value in self._values])
        return np.array([-FAR, *ndtri(counts.cumsum()[:-1] / counts.sum()), FAR])

    def working_values(self, values: Array) -> Array:
        """Normal scores."""
        cuts = self.normal_thresholds(values)
        means = np.append(LINKS["probit"].mean_within(cuts[:-1], cuts[1:]), np.nan)
        return means[self.encoded(values).astype(np.intp)]

    def drawn(self, underlying: Array, inputs: Array, rng: np.random.Generator) -> Array:
        return self._values[np.searchsorted(inputs[2:-1], underlying)]

    def errors_from(self, normal: Array) -> Array:
        return self._link.from_normal(normal) / np.sqrt(self._link.variance)

    def curves(self, predictor: Array, inputs: Array) -> dict[str, Array]:
        """Each category's probability."""
        precision = np.sqrt(self._link.variance / inputs[0])
        below = self._link.cdf(np.subtract.outer(inputs[1:], predictor) * precision)
        names = self.outcome.scale.shown
        if len(set(names)) < len(names):
            names = tuple(
                f"{value:g} {name}" for value, name in zip(self._values, names, strict=True)
            )
        return dict(zip(names, np.diff(below, axis=0), strict=True))

    def observed_curves(self, values: Array) -> list[Array]:
        return [(values == value).astype(float) for value in self._values]
