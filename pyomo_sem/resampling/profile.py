"""Likelihood-based intervals, from refits with one quantity held at other values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import inf, isfinite, nan, sqrt

import pandas as pd

from pyomo_sem.arguments import check_level, choose
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.holding import Holding
from pyomo_sem.estimators.registry import find_estimator
from pyomo_sem.fitting import run_fit
from pyomo_sem.inference.profile_limit import End, Limit, find_limit
from pyomo_sem.inference.results import LOGLIK_ERROR, Results
from pyomo_sem.inference.verdict import SADDLE_POINT
from pyomo_sem.progress import progress
from pyomo_sem.resampling.replicates import refit_options
from pyomo_sem.solving.solution import Stop

# In the statistic: a refit may seem better by this much, from quadrature and tolerances alone.
_SLACK = 0.05
# Of the threshold.
_WELL_INSIDE = 0.8
# Of the estimate's size, for the first step where there is no standard error.
_FIRST_STEP = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class ProfileInterval:
    """The result of `Fit.profile`.

    Attributes
    ----------
    name : str
        The parameter or ``:=`` quantity.
    estimate, level : float
        Its estimate, and the confidence level.
    low, high : float
        The limits. One is infinite if the data set no limit, and NaN if the refits failed.
    warnings : list of str
        What needs your attention, such as a limit that is a bound of the model.
    """

    name: str
    estimate: float
    level: float
    low: float
    high: float
    warnings: list[str]
    _points: pd.DataFrame
    _threshold: float
    _standard_error: float

    def table(self) -> pd.DataFrame:
        """Tabulate the profile.

        Returns
        -------
        DataFrame
            A row for each value at which the quantity was held, in rising order. ``chi2`` is the
            likelihood-ratio statistic of that value. The other columns are the estimates there.
        """
        return self._points.copy()

    def __repr__(self) -> str:
        limits = f"{self.low:.4g} to {self.high:.4g}"
        return f"<Profile of {self.name}: {self.estimate:.4g}, {100 * self.level:g}% {limits}>"


class _Refits:
    def __init__(
        self, results: Results, name: str, holding: Holding, done: Callable[[], None]
    ) -> None:
        self._results, self._name, self._holding, self._done = results, name, holding, done
        self._attempts = refit_options(results)
        self.estimate = float(results.params[name])
        # By value: the statistic and the estimates.
        self.points = {self.estimate: (0.0, results.params)}
        self._scores = {self.estimate: results.scores}

    def _start(self, origin: float, value: float) -> Start:
        """A breakpoint must start at its value, or the cases would start on the wrong sides."""
        params = self.points[origin][1].drop(list(self._results.spec.derived))
        if not self._holding.is_variance:  # a smaller one might not suit the covariances
            params[params.index == self._holding.body.name] = value
        return Start(params.to_numpy(), self._scores[origin].to_numpy().T)

    def _fits(self, value: float) -> Iterator[Results]:
        """From the nearest refit on the way to `value`, and then from the fit itself."""
        between = (v for v in self.points if (v - self.estimate) * (value - v) >= 0 and v != value)
        nearest = min(between, key=lambda v: abs(v - value), default=self.estimate)
        spec = self._holding.at(value)
        for origin in dict.fromkeys((nearest, self.estimate)):
            for options in self._attempts:
                try:
                    yield run_fit(spec, self._results.dataset, options, self._start(origin, value))
                except ModelError:  # there is no likelihood at that start
                    continue

    def root(self, side: int, target: float, distance: float) -> float:
        """Of the statistic; inf if the constraints rule the value out, NaN if the fits fail."""
        lower, upper = self._holding.bounds
        value = min(max(self.estimate + side * distance, lower), upper)
        self._done()
        for refit in self._fits(value):
            chi2 = self._holding.factor * (refit.objective - self._results.objective)
            # The maximum can only be better than a saddle, so a good saddle puts the value inside.
            is_inside = refit.status.startswith(SADDLE_POINT) and chi2 < _WELL_INSIDE * target**2
            if refit.converged or is_inside:
                return sqrt(self._recorded(value, refit, chi2))
            if refit.status.startswith(Stop.INFEASIBLE.value) and self._holding.may_be_ruled_out:
                return inf
        return nan

    def _recorded(self, value: float, refit: Results, chi2: float) -> float:
        if chi2 < -_SLACK - 10 * refit.measures.get(LOGLIK_ERROR, 0.0):
            raise ModelError(
                f"The fit is only a local optimum: with {self._name} at {value:.6g}, chi-square is "
                f"lower by {-chi2:.3g}. Fit again with starts=10 (--starts), or with 'start:'."
            )
        self.points[value] = max(chi2, 0.0), refit.params
        self._scores[value] = refit.scores
        return self.points[value][0]

    def table(self) -> pd.DataFrame:
        index = pd.Index(sorted(self.points), name="value")
        statistics, estimates = zip(*map(self.points.get, index), strict=True)
        table = pd.DataFrame(list(estimates)).set_axis(index)
        table.insert(0, "chi2", list(statistics), allow_duplicates=True)
        return table


def _on_limit(name: str, which: str, limit: Limit, at: float, reached: float) -> list[str]:
    texts = {
        End.BOUND: f"The {which} limit of {name} is {at:.4g} because the model allows no value "
        "beyond it, not because the data reject one.",
        End.LEVEL: f"The data set no {which} limit to {name}: the profile has levelled off by "
        f"{reached:.4g}. Use a simpler model, or more cases.",
        End.FAILURE: f"The {which} limit of {name} was not found, because the refits failed "
        f"beyond {reached:.4g}. The interval reaches at least that far. Use fit.bootstrap().",
    }
    return [texts[limit.end]] if limit.end in texts else []


def profile(results: Results, errors: pd.Series, name: str, level: float) -> ProfileInterval:
    """`errors` are the standard errors, which size the first step."""
    from scipy.special import ndtri

    check_level(level)
    name = results.params.index[choose("parameter", name, list(results.params.index))]
    if results.edited:
        raise ModelError(
            "A profile cannot repeat your edits of the Pyomo model. State them in the model text "
            "and fit again, or use problem.sweep()."
        )
    if design := results.dataset.design:
        raise ModelError(
            f"With {design} the likelihood ratio is no chi-square, so a profile's interval would "
            "be wrong. Use fit.bootstrap() (--bootstrap)."
        )
    holding = find_estimator(results.options).hold(results, name)
    if not (results.converged and results.identified):
        raise ModelError(
            "A profile needs a converged fit of an identified model, and this one's status is "
            f"'{results.status}'. Follow fit.warnings first."
        )
    estimate, error = float(results.params[name]), float(errors[name])
    if not isfinite(estimate):
        raise ModelError(f"'{name}' cannot be computed at the estimates. Check its definition.")
    inequalities = [c.name for c in results.spec.all_constraints if c.lower < c.upper]
    if error == 0 and not results.constraints["active"].filter(inequalities).any():
        raise ModelError(f"The model fixes '{name}', so it has no interval. Free it first.")
    scale = error if error > 0 else _FIRST_STEP * max(abs(estimate), 1.0)
    target, ends, warnings = float(ndtri((1 + level) / 2)), [], [*holding.warnings]
    with progress(f"Profile of {name}") as advance:
        refits = _Refits(results, name, holding, advance)
        for which, side, bound in zip(("lower", "upper"), (-1, 1), holding.bounds, strict=True):
            room = max(side * (bound - estimate), 0.0)
            limit = find_limit(partial(refits.root, side, target), target, scale, room)
            ends.append(bound if limit.distance == room else estimate + side * limit.distance)
            warnings += _on_limit(name, which, limit, ends[-1], estimate + side * limit.reached)
    low, high = ends
    points = refits.table()
    return ProfileInterval(name, estimate, level, low, high, warnings, points, target**2, error)
