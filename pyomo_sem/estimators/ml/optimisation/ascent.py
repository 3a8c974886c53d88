"""A quasi-Newton ascent of the log-likelihood, with the nodes placed as they are."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.ml.likelihood.evaluation import Evaluation
from pyomo_sem.estimators.ml.likelihood.information import (
    kink_parameters,
    observed_information,
    positive,
    units_of,
)
from pyomo_sem.estimators.ml.likelihood.marginal import Likelihood
from pyomo_sem.estimators.ml.optimisation.divergence import CHECKPOINT_EVERY, diverging
from pyomo_sem.estimators.ml.optimisation.steps import Steps
from pyomo_sem.solving.solution import Stop

_SHORTEST = 1e-7
# Steps that take their curvature from the cases' gradients, before BFGS takes over.
_OPENING_STEPS = 6
# If those steps must be cut to this share, the gradients miss a direction: a 0/1 column's tell
# nothing of its variance that they do not tell of its mean.
_LEAST_OPENING_STEP = 1e-3
# For each parameter: the slope's error times the standard error.
_NOISE_OF_COARSE_RULES = 0.2


class Budget:
    """The iterations and the time that one start may use."""

    def __init__(self, max_iter: float, time_limit: float, advance: Callable[[], None]) -> None:
        self._advance = advance
        self._max_iter, self._deadline = max_iter, perf_counter() + time_limit
        self.history: list[float] = []
        self.checkpoints: list[Evaluation] = []

    def shorten(self, max_iter: int) -> None:
        self._max_iter = min(self._max_iter, max_iter)

    def record(self, here: Evaluation) -> None:
        self.history.append(-here.loglik)
        self._advance()
        if len(self.history) % CHECKPOINT_EVERY == 0:
            self.checkpoints.append(here)

    @property
    def spent(self) -> Stop | None:
        if len(self.history) >= self._max_iter:
            return Stop.ITERATION_LIMIT
        return Stop.TIME_LIMIT if perf_counter() >= self._deadline else None


@dataclass(frozen=True, eq=False)
class Ascent:
    value: Evaluation
    curvature: Array
    # None if it only paused, for the nodes to be placed anew.
    stop: Stop | None


def _least_curvature(likelihood: Likelihood, here: Evaluation) -> float:
    """Keeps steps short along directions that are not identified."""
    return float(np.clip(0.01 * likelihood.least_error_share(here.x), 1e-12, 1e-5))


def first_curvature(likelihood: Likelihood, here: Evaluation) -> Array:
    """With few cases their gradients span too few directions, and the floor must be higher."""
    is_few = not likelihood.statement.is_linear and likelihood.dataset.used.sum() < 3 * len(here.x)
    floor = 0.05 if is_few else _least_curvature(likelihood, here)
    return positive(here.outer, units_of(here), floor)


def measured_curvature(likelihood: Likelihood, here: Evaluation, lower: Array) -> Array:
    held, unit = here.x <= lower, units_of(here)
    information = observed_information(likelihood, here, held) + np.diag(held / unit**2)
    if not np.isfinite(information).all():
        return first_curvature(likelihood, here)
    return positive(information, unit, _least_curvature(likelihood, here))


def within_reach(x: Array, lower: Array, unit: Array) -> Array:
    """The bounds of one step. A variance falls by steps until it is within reach of its own."""
    return np.where(x - lower > unit, 0.2 * x + 0.8 * lower, lower)


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """BFGS, with Powell's damping to keep it positive definite."""
    expected = curvature @ step
    size, seen = step @ expected, step @ change
    if not size > 0:
        return curvature
    if seen < 0.2 * size:
        share = 0.8 * size / (size - seen)
        change, seen = share * change + (1 - share) * expected, 0.2 * size
    updated = curvature + np.outer(change, change) / seen - np.outer(expected, expected) / size
    unit = np.diag(updated) ** -0.5
    scaled = updated * np.outer(unit, unit)
    return (
        updated
        if np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-14
        else curvature
    )


def _gain(here: Evaluation, trial: Evaluation, noise: float) -> float:
    """Where the two agree within `noise`, the gradients tell the gain better than the values."""
    by_values = trial.loglik - here.loglik
    by_gradients = float((trial.x - here.x) @ (here.gradient + trial.gradient)) / 2
    rounding = 1e-11 * (abs(here.loglik) + 100)
    return by_gradients if abs(by_values - by_gradients) < noise + rounding else by_values


def ascend(
    likelihood: Likelihood,
    steps: Steps,
    here: Evaluation,
    lower: Array,
    curvature: Array | None,
    budget: Budget,
    tolerance: float,
    pause_after: float,
) -> Ascent:
    """Ends when the next step is shorter than √`tolerance` standard errors.

    A step that fails is shortened by raising the quadratic model's curvature, so every trial
    meets the constraints.
    """
    is_guessed = curvature is None
    opening = _OPENING_STEPS if is_guessed else 0
    curvature = first_curvature(likelihood, here) if curvature is None else curvature
    # The gradient is exact for the integral, and so off for its rule by that rule's error.
    noise = 0.05 + 5 * likelihood.quadrature_error()[1] if likelihood.needs_quadrature else 0.0
    noise += _NOISE_OF_COARSE_RULES * np.sqrt(len(here.x)) * likelihood.checks_its_error
    has_corners = kink_parameters(likelihood).any()
    # After this many steps, measuring the curvature costs less than learning it.
    remeasure_after = max(20, len(here.x) * 2 // 3)
    least_to_remeasure = 1e-4
    if likelihood.checks_its_error:  # by Louis's identity it costs about four steps
        remeasure_after, least_to_remeasure = 8, 0.3
    reach, taken, is_measured = 1.0, 0, False
    while True:
        unit = units_of(here)
        near = within_reach(here.x, lower, unit)
        x = steps(here.x, here.gradient, curvature / reach, unit, near)
        if isinstance(x, Stop):
            x, size, predicted_gain = here.x, np.inf, np.inf
        else:
            size = float((x - here.x) @ curvature @ (x - here.x))
            predicted_gain = float(here.gradient @ (x - here.x)) - size / (2 * reach)
        if size < tolerance * reach**2:
            # A step that gains so much for its length ends on a bound, where the maximum is.
            if predicted_gain > tolerance and (last := likelihood(x)).is_finite:
                here = last
            return Ascent(here, curvature, Stop.OPTIMAL)
        if budget.spent or taken >= pause_after:
            return Ascent(here, curvature, budget.spent)
        trial = likelihood(x)
        step, change = x - here.x, here.gradient - trial.gradient
        if trial.is_finite and _gain(here, trial, noise * size**0.5) > 1e-3 * max(
            predicted_gain, 0.0
        ):
            here, taken = trial, taken + 1
            budget.record(here)
            if here in budget.checkpoints and diverging(budget.checkpoints).any():
                return Ascent(here, curvature, Stop.DIVERGED)
            opening = opening - 1 if opening and size > 4 * reach**2 else 0
            reach = min(3 * reach, 1.0)
            is_due = len(budget.history) % remeasure_after == 0
            if opening:
                curvature = first_curvature(likelihood, here)
            elif is_due and size > least_to_remeasure and not has_corners:
                curvature = measured_curvature(likelihood, here, lower)
            else:
                curvature = _updated(curvature, step, change)
            continue
        if noise and taken and not opening and reach < 0.2:
            # Failure upon failure suggests that the posteriors have left their nodes behind.
            return Ascent(here, curvature, None)
        if has_corners and trial.is_finite and size < 1 and step @ change > size:
            # Only the steps that fail cross a corner, and teach its curvature.
            curvature = _updated(curvature, step, change)
        reach *= 0.3
        if is_guessed and reach < _LEAST_OPENING_STEP and not has_corners:
            curvature, reach = measured_curvature(likelihood, here, lower), 1.0
            opening, is_guessed = 0, False
        elif reach < _SHORTEST:
            if has_corners and size < tolerance:
                return Ascent(here, curvature, Stop.OPTIMAL)
            if is_measured:
                return Ascent(here, curvature, Stop.STALLED)
            curvature, reach, is_measured = measured_curvature(likelihood, here, lower), 1.0, True
