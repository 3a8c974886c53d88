"""Maximises the likelihood: places the nodes, climbs, and repeats until both have settled."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import ModelError
from pyomo_sem.estimation.options import Options
from pyomo_sem.estimation.search import count_distinct
from pyomo_sem.estimation.starts import Start
from pyomo_sem.language.spec import Spec
from pyomo_sem.ml.ascent import Budget, Climb, ascend, first_curvature, measured_curvature
from pyomo_sem.ml.curvature import units_of
from pyomo_sem.ml.likelihood import Likelihood, Value
from pyomo_sem.ml.peak import Peak
from pyomo_sem.ml.settings import Settings
from pyomo_sem.ml.starts import Guess, Guesses, given_guess
from pyomo_sem.ml.statement import Statement, statement_of
from pyomo_sem.ml.steps import steps_for
from pyomo_sem.parallel import one_thread, run_tasks
from pyomo_sem.solving.solution import Stop

# How well each case's log-likelihood is integrated: on the way, and at the end.
ROUGH, FINE = 2e-3, 3e-5
_ROUNDS, _STEPS_IN_A_ROUND = 100, 20
# A round that gains less has moved the estimates by under a tenth of a standard error.
_SMALL_GAIN = 0.005
_SAME_LOGLIK = 2e-3
_LIMITS = (Stop.ITERATION_LIMIT, Stop.TIME_LIMIT)


@dataclass(frozen=True, eq=False)
class Ending:
    """Plain values, so that it can come back from another process."""

    x: Array
    loglik: float
    stop: Stop


class Run:
    """The way from one guess to its maximum."""

    def __init__(
        self, statement: Statement, dataset: Dataset, settings: Settings, guess: Guess
    ) -> None:
        self.likelihood = Likelihood(statement, dataset, guess.scores)
        self._settings, self._guess = settings, guess
        self._steps = steps_for(statement, dataset, settings.ipopt)
        self._is_variance = ~np.isnan(guess.variances)
        # An indicator without error would leave nothing to integrate over.
        floor = 1e-3 if any(block.unknown for block in self.likelihood.blocks) else 0.0
        self.lower = np.where(self._is_variance, floor * guess.variances, -np.inf)

    def _placed(self, x: Array, tolerance: float) -> Value:
        """Where that fails, the nodes stay as they were."""
        before = self.likelihood.placements
        with suppress(np.linalg.LinAlgError):
            self.likelihood.place(x, tolerance, self._settings.nodes)
            if (value := self.likelihood(x)).is_finite:
                return value
        self.likelihood.placements = before
        return Value.without_density(x)

    def begin(self) -> Value | None:
        """None if the model has no density at the guess, even with larger variances."""
        x = np.maximum(self._guess.x, self.lower)
        x = np.where(self._is_variance & (x == 0), self._guess.variances, x)
        for factor in (1, 4, 16, 64):
            here = self._placed(np.where(self._is_variance, factor * x, x), ROUGH)
            if here.is_finite:
                return self._balanced(here)
        return None

    def _balanced(self, here: Value) -> Value:
        """Rescales each variance by its residuals' size, which is quicker than gradient steps."""
        for _ in range(8):
            ratio = 1 + here.gradient / here.counterweight
            ratio = np.where(self._is_variance & (ratio > 0), ratio, 1.0).clip(0.1, 10)
            if np.abs(np.log(ratio)).max(initial=0) < 0.15:
                break
            trial = self.likelihood(np.maximum(here.x * ratio, self.lower))
            if not trial.loglik > here.loglik:
                break
            here = trial
        return here

    def _feasible(self, here: Value) -> Value | Stop:
        """The nearest point that meets the constraints, with variances kept up if that can be."""
        if not self.likelihood.statement.rows:
            return here
        unit, found = units_of(here), Stop.STALLED
        curvature = first_curvature(self.likelihood, here) + np.diag(1e-3 / unit**2)
        for lower in (
            np.maximum(self.lower, np.where(self._is_variance, 0.3 * here.x, -np.inf)),
            self.lower,
        ):
            x = self._steps(here.x, np.zeros(len(unit)), curvature, unit, lower)
            if isinstance(x, Stop):
                found = x
            elif (there := self._placed(x, ROUGH)).is_finite:
                return there
            else:
                found = Stop.INVALID_NUMBER
        return found

    def _lower_floors(self, here: Value) -> bool:
        """Lowers each variance's floor that binds and that the data can tell from zero."""
        telling = (here.x <= self.lower) & (self.lower > 0.02 * units_of(here))
        telling &= self.lower > 1e-9 * self._guess.variances
        self.lower = np.where(telling, self.lower / 30, self.lower)
        return bool(telling.any())

    def _peak(self, here: Value) -> Peak:
        return Peak(self.likelihood, here, self.lower)

    def _settle(self, here: Value, curvature: Array | None, budget: Budget) -> Climb:
        climb = partial(ascend, self.likelihood, self._steps)
        tolerance, moves = self._settings.tolerance, self.likelihood.needs_quadrature
        pause = _STEPS_IN_A_ROUND if moves else np.inf
        if moves and curvature is None:
            first = climb(here, self.lower, None, budget, max(tolerance, 0.02), pause)
            here, curvature = first.value, first.curvature
        stalls = 0
        for _ in range(_ROUNDS):
            if moves and (placed := self._placed(here.x, FINE)).is_finite:
                here = placed
            found = climb(here, self.lower, curvature, budget, tolerance, pause)
            moved = moves and found.value.loglik - here.loglik > _SMALL_GAIN
            here, curvature = found.value, found.curvature
            stalls += found.stop is Stop.STALLED
            if found.stop in _LIMITS or stalls > moves:
                return found
            if found.stop is Stop.OPTIMAL and not self._lower_floors(here) and not moved:
                return found
            # Along a ridge the quadrature's error alone would draw the ascent on for ever.
            if moves and not moved and self._peak(here).flat_directions.size:
                return replace(found, stop=Stop.OPTIMAL)
        return replace(found, stop=Stop.STALLED)

    def finish(self, here: Value, budget: Budget, check: bool) -> tuple[Peak, Stop]:
        """With `check`, the observed information must confirm the maximum."""
        feasible = self._feasible(here)
        if isinstance(feasible, Stop):
            return self._peak(here), feasible
        here, curvature = feasible, None
        near = max(100 * self._settings.tolerance, 1e-4)
        for _ in range(4):
            found = self._settle(here, curvature, budget)
            here, peak = found.value, self._peak(found.value)
            if found.stop is not Stop.OPTIMAL:
                return peak, found.stop or Stop.STALLED
            way_up = peak.way_up() if check else None
            # The cheaper test can raise a false alarm, so the observed information decides.
            if way_up is None and (peak.shortfall(check) < near or peak.shortfall(True) < near):
                return peak, Stop.OPTIMAL
            if way_up is not None:
                aside = self.likelihood(np.maximum(here.x + way_up, self.lower))
                if aside.is_finite and not isinstance(met := self._feasible(aside), Stop):
                    here = met
            curvature = measured_curvature(self.likelihood, here, self.lower)
        return peak, Stop.NOT_AN_OPTIMUM


@dataclass(frozen=True, eq=False)
class Estimate:
    peak: Peak
    stop: Stop
    history: tuple[float, ...]
    # With several starts: the distinct maxima, best first, and how many starts reached each.
    optima: list[tuple[Ending, int]] | None = None

    @property
    def loglik(self) -> float:
        """With what the next finer quadrature adds."""
        return self.peak.value.loglik + self.peak.likelihood.quadrature_error()[0]


def _from_guess(
    statement: Statement, dataset: Dataset, settings: Settings, check: bool, guess: Guess
) -> Estimate | None:
    budget = Budget(settings.max_iter, settings.time_limit)
    with one_thread(), np.errstate(all="ignore"):
        run = Run(statement, dataset, settings, guess)
        here = run.begin()
        if here is None:
            return None
        return Estimate(*run.finish(here, budget, check), tuple(budget.history))


def _ending(found: Estimate | None) -> Ending | None:
    return None if found is None else Ending(found.peak.value.x, found.loglik, found.stop)


def _further_start(spec: Spec, dataset: Dataset, settings: Settings, guess: Guess) -> Ending | None:
    statement = statement_of(spec, bool(settings.fixed_x))
    return _ending(_from_guess(statement, dataset, settings, False, guess))


def _is_better(found: Estimate, best: Estimate | None) -> bool:
    if best is None or found.stop.converged != best.stop.converged:
        return best is None or found.stop.converged
    return found.loglik > best.loglik + _SAME_LOGLIK


def estimate(
    spec: Spec,
    statement: Statement,
    dataset: Dataset,
    options: Options,
    settings: Settings,
    start: Start | None,
) -> Estimate:
    fit = partial(_from_guess, statement, dataset, settings, start is None)
    best = None if start is None else fit(given_guess(statement, dataset, start))
    if best is not None and options.starts == 1:
        return best
    guesses = Guesses(spec, statement, dataset)
    for guess in guesses.in_turn() if best is None else ():
        if (found := fit(guess)) is not None:
            best = found if _is_better(found, best) else best
            is_sound = found.stop.converged and not found.peak.flat_directions.size
            if (is_sound and not found.peak.held.any()) or found.stop in _LIMITS:
                break
    if best is None:
        raise ModelError(
            "ml finds no likelihood at the start values. Either a function is undefined there "
            "(give values with 'start:'), or the variances fixed by '~~' leave a variable with no "
            "randomness of its own. Free them; in a nonlinear term, use a column itself in place "
            "of a latent that it measures without error."
        )
    if options.starts == 1:
        return best
    scattered = guesses.scattered(options.starts - 1, options.seed)
    further = partial(_further_start, spec, dataset, settings)
    endings = [_ending(best), *run_tasks(further, scattered, options.jobs, "Starts")]
    optima = _distinct([e for e in endings if e is not None and e.stop.converged])
    if optima and (not best.stop.converged or optima[0][0].loglik > best.loglik + _SAME_LOGLIK):
        winner = scattered[endings.index(optima[0][0]) - 1]
        found = fit(winner)
        best = found if found is not None and _is_better(found, best) else best
    return replace(best, optima=optima)


def _distinct(endings: list[Ending]) -> list[tuple[Ending, int]]:
    counted = count_distinct(endings, lambda a, b: abs(a.loglik - b.loglik) <= _SAME_LOGLIK)
    return sorted(counted, key=lambda pair: -pair[0].loglik)
