"""Maximises the likelihood from one start or several."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.distribution.statement import Statement, statement_of
from pyomo_sem.estimators.ml.optimisation.ascent import Budget
from pyomo_sem.estimators.ml.optimisation.maximiser import LIMITS, Maximiser
from pyomo_sem.estimators.ml.optimisation.maximum import Maximum
from pyomo_sem.estimators.ml.settings import Settings
from pyomo_sem.estimators.ml.starts import StartFinder, StartValues, given_values
from pyomo_sem.estimators.multistart import Optima, further_starts, is_better
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options
from pyomo_sem.solving.solution import Stop


@dataclass(frozen=True, eq=False)
class Ending:
    """Plain values, so that it can come back from another process."""

    start: StartValues
    x: Array
    objective: float
    converged: bool
    # Log-likelihoods differ by this much from quadrature and stopping rules alone.
    tolerance: float = 2e-3


@dataclass(frozen=True, eq=False)
class Maximisation:
    maximum: Maximum
    stop: Stop
    history: tuple[float, ...]
    ending: Ending
    optima: Optima[Ending] | None = None

    @property
    def loglik(self) -> float:
        return -self.ending.objective


def _from_start(
    statement: Statement, dataset: Dataset, settings: Settings, check: bool, start: StartValues
) -> Maximisation | None:
    budget = Budget(settings.max_iter, settings.time_limit)
    with np.errstate(all="ignore"):
        run = Maximiser(statement, dataset, settings, start)
        if (here := run.begin()) is None:
            return None
        maximum, stop = run.finish(here, budget, check)
    # With what the next finer quadrature adds.
    loglik = maximum.value.loglik + maximum.likelihood.quadrature_error()[0]
    ending = Ending(start, maximum.value.x, -loglik, stop.converged)
    return Maximisation(maximum, stop, tuple(budget.history), ending)


def _from_scattered(
    spec: Spec, dataset: Dataset, settings: Settings, rng: np.random.Generator
) -> Ending | None:
    statement = statement_of(spec, bool(settings.fixed_x))
    start = StartFinder(spec, statement, dataset).scattered(rng)
    found = _from_start(statement, dataset, settings, False, start)
    return None if found is None else found.ending


def estimate(
    spec: Spec,
    statement: Statement,
    dataset: Dataset,
    options: Options,
    settings: Settings,
    start: Start | None,
) -> Maximisation:
    fit = partial(_from_start, statement, dataset, settings, start is None)
    best = None if start is None else fit(given_values(statement, dataset, start))
    if best is not None and options.starts == 1:
        return best
    for values in StartFinder(spec, statement, dataset).in_turn() if best is None else ():
        if (found := fit(values)) is not None:
            best = found if best is None or is_better(found.ending, best.ending) else best
            is_sound = found.stop.converged and not found.maximum.flat_directions.size
            if (is_sound and not found.maximum.held.any()) or found.stop in LIMITS:
                break
    if best is None:
        raise ModelError(
            "ml finds no likelihood at the start values. Either a function is undefined there "
            "(give values with 'start:'), or the variances fixed by '~~' leave a variable with no "
            "randomness of its own. Free them."
        )
    if options.starts == 1:
        return best
    optima = further_starts(best.ending, partial(_from_scattered, spec, dataset, settings), options)
    if optima and is_better(optima[0][0], best.ending):
        found = fit(optima[0][0].start)
        best = found if found is not None and is_better(found.ending, best.ending) else best
    return replace(best, optima=optima)
