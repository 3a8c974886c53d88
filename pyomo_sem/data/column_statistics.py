"""Whether the last values of a column are statistics of those above, and how rare that is."""

from functools import cached_property

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask

# Quantiles and chances are taken from at most this many cases, since sorting is slow.
_MOST_SORTED = 20_000
# In a column with fewer values, such as a rating, a case may well have any value near them.
_MANY_VALUES = 10
_POWERS_OF_TEN = 10.0 ** np.arange(9)
# Single precision, as Stata stores numbers, keeps about seven digits.
_RELATIVE_PRECISION = 2e-7
# A labelled statistic may be rounded to three or four digits, as in 1.235E+06.
_LABELLED_PRECISION = 1e-3
# Among the statistics: the mean and the sum; and with them the count, the extremes and the median.
TOTALS, PLAIN_STATISTICS = [0, 1], [0, 1, 2, 3, 4, -1]


class ColumnStatistics:
    """A column whose last values, its `tail`, may summarise those above."""

    def __init__(self, values: Array, labelled: Mask) -> None:
        self.values = values
        self.start = len(values) - len(labelled)
        self.tail = values[self.start :]
        self.filled = np.isfinite(self.tail)
        scaled = self.tail[:, None] * _POWERS_OF_TEN
        has_ended = np.abs(scaled - np.rint(scaled)) <= _RELATIVE_PRECISION * np.abs(scaled)
        # Half a unit of the last digit, to which the value may have been rounded.
        rounding = (0.5 * has_ended / _POWERS_OF_TEN).max(axis=1)
        self.rounding = rounding + _RELATIVE_PRECISION * np.abs(self.tail) + 1e-12
        loose = np.maximum(self.rounding, _LABELLED_PRECISION * np.abs(self.tail))
        self.tolerance = np.where(labelled, loose, self.rounding)

    @cached_property
    def _running(self) -> Array:
        """For each row of the tail, the statistics of the values above it, quantiles aside."""
        head = self.values[: self.start]
        if not np.isfinite(total := head.sum()):
            head = head[np.isfinite(head)]
            total = head.sum()
        centre = float(total) / max(len(head), 1)
        deviations = np.where(self.filled, self.tail - centre, 0.0)
        # Centring a million values takes time, and is needed only where digits would cancel.
        raw_squares = float(head @ head)
        head_squares = raw_squares - len(head) * centre * centre
        if head_squares < 1e-6 * raw_squares:
            head_squares = float(((head - centre) ** 2).sum())

        def above(step: np.ufunc, first: float, rest: np.ndarray) -> Array:
            return step.accumulate(np.concatenate([[first], rest[:-1]]))

        count = above(np.add, len(head), self.filled)
        shift = above(np.add, 0.0, deviations) / count
        squares = above(np.add, head_squares, deviations**2) - count * shift**2
        low = above(np.fmin, head.min(initial=np.inf), self.tail)
        high = above(np.fmax, head.max(initial=-np.inf), self.tail)
        mean, variances = centre + shift, [squares / (count - 1), squares / count]
        spreads = [*variances, *np.sqrt(variances), np.sqrt(variances[0] / count), high - low]
        return np.column_stack([mean, mean * count, count, low, high, *spreads])

    def misses_nearby(self, most_between: int) -> Mask:
        """By row, rows between it and the cases, and statistic: whether the value is another."""
        cuts = (np.arange(len(self.tail))[:, None] - np.arange(most_between + 1)).clip(0)
        errors = np.abs(self._running[cuts] - self.tail[:, None, None])
        return ~(errors <= self.tolerance[:, None, None]) & self.filled[:, None, None]

    def ends_in_median(self) -> bool:
        cases = self._cases(len(self.tail) - 1)
        return len(cases) > 0 and abs(np.median(cases) - self.tail[-1]) <= self.tolerance[-1]

    def compare(self, cut: int) -> tuple[Mask, Array, Mask]:
        """The tail from `cut` against the cases above it.

        Gives by row: which statistics the value equals, how
        surprising that would be in a case (minus the log of the chance), and whether it is a
        fraction among whole numbers.
        """
        cases, tail = np.sort(self._cases(cut)), self.tail[cut:]
        statistics = np.concatenate([self._running[cut], _shape_and_quartiles(cases)])
        matches = np.abs(statistics - tail[:, None]) <= self.tolerance[cut:, None]
        is_odd = (tail > np.floor(tail)) & (cases == np.floor(cases)).all()
        if len(cases) < 2 or self._continues_an_order(cut):
            return matches, np.zeros(len(tail)), is_odd
        return matches, -np.log(_chances(cases, tail, self.rounding[cut:])), is_odd

    def _cases(self, cut: int) -> Array:
        above = self.values[: self.start + cut]
        sample = above[:: len(above) // _MOST_SORTED + 1]
        return sample[np.isfinite(sample)]

    def _continues_an_order(self, cut: int) -> bool:
        """A sorted column's next value is near its extreme, and a running number is its count."""
        steps = np.diff(self.values[: self.start + cut + 1][-12:])
        is_sorted = ((steps >= 0).all() or (steps <= 0).all()) and np.count_nonzero(steps) > 2
        return bool(is_sorted and abs(steps[-1]) <= 2 * np.abs(steps[:-1]).max())


def _shape_and_quartiles(cases: Array) -> Array:
    """Skewness and kurtosis, plain and as Excel and SPSS correct them; quartiles; the median."""
    n = np.float64(len(cases))
    if not n:
        return np.full(7, np.nan)
    squares = (deviations := cases - cases.mean()) ** 2
    skewness = (squares @ deviations) / n / squares.mean() ** 1.5
    kurtosis = (squares @ squares) / n / squares.mean() ** 2 - 3
    corrected = [
        skewness * np.sqrt(n * (n - 1)) / (n - 2),
        ((n + 1) * kurtosis + 6) * (n - 1) / ((n - 2) * (n - 3)),
    ]
    return np.array([skewness, kurtosis, *corrected, *np.quantile(cases, [0.25, 0.75, 0.5])])


def _chances(cases: Array, values: Array, rounding: Array) -> Array:
    """How often a further case would lie within `rounding` of each value. `cases` are sorted."""
    first = np.searchsorted(cases, values - rounding)
    after = np.searchsorted(cases, values + rounding, side="right")
    beyond = np.maximum(cases[0] - values, values - cases[-1])
    # Cases lie about one to each gap, and thin out quickly past the ends.
    gaps = np.where(
        beyond > 0,
        beyond * (1 + beyond / np.maximum(cases[-1] - cases[0], 2 * rounding)) ** 2,
        cases[np.minimum(after, len(cases) - 1)] - cases[np.maximum(first - 1, 0)],
    )
    expected = np.where(after > first, after - first + 1, np.clip(2 * rounding / gaps, 1e-12, 1))
    # A case with as few decimals as a rounded statistic is rarer still.
    units = 10 ** np.rint(np.log10(2 * rounding))[:, None]
    some = cases[:: len(cases) // 100 + 1]
    as_round = (np.abs(some / units - np.rint(some / units)) < 0.01).mean(axis=1)
    expected *= np.where((rounding > 1e-4) & (rounding < 0.1), as_round.clip(0.1), 1)
    is_on_scale = values % (1 if (cases == np.floor(cases)).all() else 0.25) == 0
    # A handful of cases may not have reached the ends of their scale.
    unseen_points = _MANY_VALUES / 2 if len(cases) < _MANY_VALUES else 2
    is_usual = is_on_scale & (beyond <= max(cases[-1] - cases[0], unseen_points))
    has_few_values = np.count_nonzero(np.diff(cases)) < _MANY_VALUES
    return np.where(is_usual & has_few_values, 1.0, expected / (len(cases) + 1))
