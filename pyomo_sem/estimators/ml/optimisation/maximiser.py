"""From one start to a maximum: adapts the nodes and ascends, until both have settled."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.cautions import separated_outcomes
from pyomo_sem.estimators.distribution.counting import has_too_many_parameters
from pyomo_sem.estimators.distribution.starts import StartValues
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.ml.likelihood.evaluation import Evaluation
from pyomo_sem.estimators.ml.likelihood.information import units_of
from pyomo_sem.estimators.ml.likelihood.linear import likelihood_of
from pyomo_sem.estimators.ml.optimisation.ascent import (
    Ascent,
    Budget,
    ascend,
    first_curvature,
    measured_curvature,
)
from pyomo_sem.estimators.ml.optimisation.divergence import diverging
from pyomo_sem.estimators.ml.optimisation.edges import (
    has_met_an_edge,
    runs_towards_separation,
    within_edges,
)
from pyomo_sem.estimators.ml.optimisation.maximum import Maximum
from pyomo_sem.estimators.ml.optimisation.newton import newton
from pyomo_sem.estimators.ml.optimisation.steps import steps_for
from pyomo_sem.estimators.ml.settings import Settings
from pyomo_sem.language.spec import param
from pyomo_sem.solving.solution import Stop

# How well each case's log-likelihood is integrated: on the way, and at the end.
ROUGH, FINE = 2e-3, 3e-5
_FINEST = FINE / 100
# In standard errors: finer nodes should move no estimate by the first, and must not by the second.
_SMALL_ERROR, LARGE_ERROR = 0.025, 0.05
_ROUNDS, _ROUGH_ROUNDS, _STEPS_IN_A_ROUND = 100, 3, 20
# The squared length of a step, in standard errors, at which rough nodes have done their part.
_NEAR = 0.02
# A round that gains less has moved the estimates by under a tenth of a standard error.
_SMALL_GAIN = 0.005
# After a loose tolerance has left the ascent short of the maximum.
_TIGHT = 1e-8
# A step of 0.001 standard errors is lost in the integration's error, or of 0.005 if that is coarse.
_WITHIN_THE_ERROR = (1e-6, 2.5e-5)
# With more parameters than moments. Mostly that reaches the ridge; more would only drift along it.
_STEPS_WITHOUT_IDENTIFICATION = 60
_MOST_PLATEAUS = 4
# Of its start value. With less error variance an ordinal item is too sharp a step for nodes.
_FLOOR_OF_AN_ITEM = 0.02
# Larger variances reach cases that lie far out; smaller ones keep a steep curve from overflowing.
_VARIANCE_FACTORS = (1, 4, 16, 64, 1 / 16, 1 / 256)
LIMITS = (Stop.ITERATION_LIMIT, Stop.TIME_LIMIT)


class Maximiser:
    """The way from one start to its maximum."""

    def __init__(
        self, statement: Statement, dataset: Dataset, settings: Settings, start: StartValues
    ) -> None:
        self.likelihood = likelihood_of(statement, dataset, start.scores, settings.seed)
        self._settings, self.start, self._fine = settings, start, FINE
        self._last: Maximum | None = None
        self._approached: tuple[Evaluation | None, Array | None] = None, None
        self._steps = steps_for(statement, dataset, settings.ipopt)
        self._is_variance = ~np.isnan(start.variances)
        # An indicator without error would leave nothing to integrate over.
        floor = 1e-3 if any(block.unknown for block in self.likelihood.blocks) else 0.0
        responses = (r for system in statement.systems for r in system.responses)
        of_items = [r.inputs[0].name for r in responses if r.family.outcome.scale.values]
        self._is_of_an_item = np.isin(statement.free, [name for name in of_items if name])
        floors = np.where(self._is_of_an_item, _FLOOR_OF_AN_ITEM, floor)
        self.lower = np.where(self._is_variance, floors * start.variances, -np.inf)

    def _adapted(self, x: Array, tolerance: float) -> Evaluation:
        """Where that fails, the nodes stay as they were."""
        before = self.likelihood.quadratures
        with suppress(np.linalg.LinAlgError):
            self.likelihood.adapt(x, tolerance, self._settings.nodes)
            if (value := self.likelihood(x)).is_finite:
                return value
        self.likelihood.quadratures = before
        return Evaluation.without_density(x)

    def begin(self) -> Evaluation | None:
        """None if the model has no density at the start, even with other variances."""
        x = np.maximum(self.start.x, self.lower)
        x = np.where(self._is_variance & (x == 0), self.start.variances, x)
        statement = self.likelihood.statement
        entries = {entry for system in statement.systems for entry in system.psi.values()}
        is_covariance = np.array([param(name) in entries for name in statement.free], dtype=bool)
        for factor in _VARIANCE_FACTORS:
            # Variances that shrink without their covariances would soon be impossible.
            scaled = self._is_variance | (is_covariance & (factor < 1))
            here = self._adapted(np.where(scaled, factor * x, x), ROUGH)
            if here.is_finite:
                return here if self.start.is_balanced else self._balanced(here)
        return None

    def _balanced(self, here: Evaluation) -> Evaluation:
        """Rescales each variance by its residuals' size, which is quicker than gradient steps."""
        for _ in range(8):
            ratio = 1 + here.gradient / here.determinant_gradient
            is_normal = self._is_variance & (here.determinant_gradient != 0)
            ratio = np.where(is_normal & (ratio > 0), ratio, 1.0).clip(0.1, 10)
            if np.abs(np.log(ratio)).max(initial=0) < 0.15:
                break
            trial = self.likelihood(np.maximum(here.x * ratio, self.lower))
            if not trial.loglik > here.loglik:
                break
            here = trial
        return here

    def _feasible(self, here: Evaluation) -> Evaluation | Stop:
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
            if x is Stop.STALLED:  # rounding can leave IPOPT without a step so near the constraints
                x = self._maximum(here).projected()
                x = (
                    x
                    if self._maximum(self.likelihood(x)).optimality(False).is_feasible
                    else Stop.STALLED
                )
            if isinstance(x, Stop):
                found = x
            elif (there := self._adapted(x, ROUGH)).is_finite:
                return there
            else:
                found = Stop.INVALID_NUMBER
        return found

    def _lower_floors(self, here: Evaluation) -> bool:
        """Lowers each variance's floor that binds and that the data can tell from zero."""
        telling = (here.x <= self.lower) & (self.lower > 0.02 * units_of(here))
        telling &= (self.lower > 1e-9 * self.start.variances) & ~self._is_of_an_item
        self.lower = np.where(telling, self.lower / 30, self.lower)
        return bool(telling.any())

    def _maximum(self, here: Evaluation) -> Maximum:
        last = self._last
        if last is None or last.value is not here or last.lower is not self.lower:
            last = self._last = Maximum(self.likelihood, here, self.lower)
        return last

    def _refines(self, here: Evaluation) -> bool:
        """Asks more of the integration, if its error is not small beside the standard errors."""
        may_refine = self._settings.nodes is None and self._fine > _FINEST
        if not may_refine or (error := self._maximum(here).integration_error) <= _SMALL_ERROR:
            return False
        # Along a ridge no number of nodes would do, and coarse ones cost too much to find that out.
        if self.likelihood.is_coarse and self._maximum(here).flat_directions.size:
            return False
        self._fine = max(self._fine * np.clip(_SMALL_ERROR / error / 2, 0.1, 0.5), _FINEST)
        return True

    def _roughly(self, here: Evaluation, budget: Budget, tolerance: float) -> Ascent:
        ascent = partial(ascend, self.likelihood, self._steps)
        found = ascent(here, self.lower, None, budget, tolerance, _STEPS_IN_A_ROUND)
        # Fine nodes cost these so much more that the rough ones go all the way.
        is_costly = self.likelihood.checks_its_error or bool(self.likelihood.statement.mixtures)
        for _ in range(_ROUGH_ROUNDS * is_costly):
            if found.stop or not (here := self._adapted(found.value.x, ROUGH)).is_finite:
                break
            curvature = measured_curvature(self.likelihood, here, self.lower)
            found = ascent(here, self.lower, curvature, budget, tolerance, _STEPS_IN_A_ROUND)
        return found

    def _settle(
        self, here: Evaluation, curvature: Array | None, budget: Budget, tolerance: float
    ) -> Ascent:
        ascent = partial(ascend, self.likelihood, self._steps)
        moves = self.likelihood.needs_quadrature
        pause = _STEPS_IN_A_ROUND if moves else np.inf
        if moves and curvature is None:
            first = self._roughly(here, budget, max(tolerance, _NEAR))
            here, curvature = first.value, first.curvature
        stalls, is_checked = 0, self.likelihood.checks_its_error
        small_gain = _SMALL_GAIN * (len(here.x) if is_checked else 1)
        for rounds in range(_ROUNDS):
            if has_met_an_edge(self.likelihood, here.x):
                return Ascent(here, first_curvature(self.likelihood, here), Stop.STALLED)
            if runs_towards_separation(self.likelihood, here, rounds):
                return Ascent(here, first_curvature(self.likelihood, here), Stop.DIVERGED)
            if moves and (adapted := self._adapted(here.x, self._fine)).is_finite:
                here = adapted
            found = ascent(here, self.lower, curvature, budget, tolerance, pause)
            moved = moves and found.value.loglik - here.loglik > small_gain
            here, curvature = found.value, found.curvature
            stalls += found.stop is Stop.STALLED
            if separated_outcomes(self.likelihood.fitted(here.x)):
                return replace(found, stop=Stop.DIVERGED)
            if found.stop in (*LIMITS, Stop.DIVERGED) or stalls > moves:
                return found
            if found.stop is Stop.OPTIMAL and not self._lower_floors(here) and not moved:
                if not self._refines(here):
                    return found
                continue
            # Along a ridge the quadrature's error alone would draw the ascent on for ever.
            is_on_a_ridge = moves and not moved and self._maximum(here).flat_directions.size
            if is_on_a_ridge and not self._refines(here):
                return replace(found, stop=Stop.OPTIMAL)
        return replace(found, stop=Stop.STALLED)

    def approach(self, here: Evaluation, budget: Budget) -> Evaluation:
        """A point near the maximum, from which `finish` can go on."""
        if isinstance(feasible := self._feasible(here), Stop):
            return here
        found = self._roughly(feasible, budget, _NEAR)
        self._approached = found.value, found.curvature
        return found.value

    def finish(self, here: Evaluation, budget: Budget, check: bool) -> tuple[Maximum, Stop]:
        """With `check`, the observed information must confirm the maximum."""
        if has_too_many_parameters(self.likelihood.statement, self.likelihood.dataset):
            budget.shorten(_STEPS_WITHOUT_IDENTIFICATION)
        maximum, stop = self._to_maximum(here, budget, check)
        if stop not in (*LIMITS, Stop.OPTIMAL) and has_met_an_edge(
            self.likelihood, maximum.value.x
        ):
            statement = within_edges(self.likelihood, here.x, maximum.value.x)
            self.likelihood.statement, self._last = statement, None
            self._steps = steps_for(statement, self.likelihood.dataset, self._settings.ipopt)
            maximum, stop = self._to_maximum(here, budget, check)
        for _ in range(_MOST_PLATEAUS):
            if stop in (*LIMITS, Stop.DIVERGED, Stop.INFEASIBLE):
                break
            beyond, moved = maximum.beyond_plateau
            if not moved.any():
                break
            if (there := self._adapted(beyond, ROUGH)).is_finite:
                maximum, stop = self._to_maximum(self._balanced(there), budget, check)
            else:
                return maximum, Stop.PLATEAU
        else:
            stop = Stop.PLATEAU if maximum.beyond_plateau[1].any() else stop
        model = self.likelihood.fitted(maximum.value.x)
        has_failed = stop in (Stop.STALLED, Stop.NOT_AN_OPTIMUM)
        if separated_outcomes(model, is_flat=True) and (
            has_failed or maximum.flat_directions.size or maximum.integration_error > LARGE_ERROR
        ):
            stop = Stop.DIVERGED
        if stop.converged and self.likelihood.has_collapsed(maximum.value.x):
            stop = Stop.DIVERGED
        if stop is Stop.DIVERGED and budget.checkpoints:
            maximum.diverging = diverging(budget.checkpoints)
        return maximum, stop

    def _to_maximum(self, here: Evaluation, budget: Budget, check: bool) -> tuple[Maximum, Stop]:
        feasible = self._feasible(here)
        if isinstance(feasible, Stop):
            return self._maximum(here), feasible
        curvature = self._approached[1] if here is self._approached[0] else None
        here, tolerance = feasible, self._settings.tolerance
        if self.likelihood.checks_its_error:
            tolerance = max(tolerance, _WITHIN_THE_ERROR[self.likelihood.is_coarse])
        statement = self.likelihood.statement
        if statement.is_linear and not statement.rows:
            here, curvature = newton(self.likelihood, here, self.lower, budget, tolerance)
        for _ in range(4):
            found = self._settle(here, curvature, budget, tolerance)
            here, maximum = found.value, self._maximum(found.value)
            # On a corner every step fails, at the maximum too; rounding can do the same.
            may_be_there = found.stop is Stop.STALLED and (
                maximum.corners.any()
                or (not maximum.flat_directions.size and maximum.optimality(True).holds)
            )
            if found.stop is not Stop.OPTIMAL and not may_be_there:
                return maximum, found.stop or Stop.STALLED
            ascent_direction = maximum.ascent_direction() if check else None
            # The cheaper test can raise a false alarm, so the observed information decides.
            if ascent_direction is None and (
                maximum.optimality(check).holds or maximum.optimality(True).holds
            ):
                return maximum, Stop.OPTIMAL
            if ascent_direction is not None:
                aside = self.likelihood(np.maximum(here.x + ascent_direction, self.lower))
                if aside.is_finite and not isinstance(met := self._feasible(aside), Stop):
                    here = met
            elif (nearer := self.likelihood(maximum.projected())).is_finite:
                here = nearer
            curvature = measured_curvature(self.likelihood, here, self.lower)
            tolerance = min(tolerance, _TIGHT)
        return maximum, Stop.NOT_AN_OPTIMUM
