"""Maximises the likelihood from one start or several."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.distribution.starts import StartValues, given_values
from pyomo_sem.estimators.distribution.statement import Statement, statement_of
from pyomo_sem.estimators.ml.likelihood.evaluation import Evaluation
from pyomo_sem.estimators.ml.linear_starts import start_finder
from pyomo_sem.estimators.ml.optimisation.ascent import Budget
from pyomo_sem.estimators.ml.optimisation.maximiser import Maximiser
from pyomo_sem.estimators.ml.optimisation.maximum import Maximum
from pyomo_sem.estimators.ml.settings import Settings
from pyomo_sem.estimators.multistart import (
    Optima,
    best_of,
    further_starts,
    is_better,
    reported_optima,
    second_look,
    was_cut_short,
)
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options
from pyomo_sem.progress import progress
from pyomo_sem.solving.solution import Stop

# Log-likelihoods differ by this much from quadrature and stopping rules alone.
_SAME_LOGLIK = 2e-3


@dataclass(frozen=True, eq=False)
class Ending:
    """Plain values, so that it can come back from another process."""

    start: StartValues
    x: Array
    objective: float
    converged: bool
    tolerance: float


@dataclass(frozen=True, eq=False)
class Maximisation:
    maximum: Maximum
    stop: Stop
    history: tuple[float, ...]
    ending: Ending
    optima: Optima[Ending] | None = None
    warnings: tuple[str, ...] = ()

    @property
    def is_sound(self) -> bool:
        return self.stop.converged and not self.maximum.flat_directions.size

    @property
    def loglik(self) -> float:
        return -self.ending.objective


def finished(run: Maximiser, here: Evaluation, budget: Budget, check: bool) -> Maximisation:
    maximum, stop = run.finish(here, budget, check)
    # With what the next finer quadrature adds.
    loglik = maximum.value.loglik + maximum.likelihood.quadrature_error()[0]
    tolerance = max(_SAME_LOGLIK, 4 * maximum.likelihood.loglik_error())
    ending = Ending(run.start, maximum.value.x, -loglik, stop.converged, tolerance)
    return Maximisation(maximum, stop, tuple(budget.history), ending)


def from_values(
    statement: Statement, dataset: Dataset, settings: Settings, check: bool, start: StartValues
) -> Maximisation | None:
    with np.errstate(all="ignore"), progress("Maximising the likelihood") as advance:
        budget = Budget(settings.max_iter, settings.time_limit, advance)
        run = Maximiser(statement, dataset, settings, start)
        return None if (here := run.begin()) is None else finished(run, here, budget, check)


def from_given_start(
    statement: Statement, dataset: Dataset, settings: Settings, start: Start
) -> Maximisation | None:
    """As for a replicate or a profile: no other start is tried, and the end is not checked."""
    given = given_values(statement, dataset, start)
    return from_values(statement, dataset, settings, False, given)


def _from_scattered(
    spec: Spec, dataset: Dataset, settings: Settings, rng: np.random.Generator
) -> Ending | None:
    statement = statement_of(spec, bool(settings.fixed_x), choice=settings.families)
    start = start_finder(spec, statement, dataset).scattered(rng)
    found = from_values(statement, dataset, settings, False, start)
    return None if found is None else found.ending


class _Starts:
    def __init__(
        self, spec: Spec, statement: Statement, dataset: Dataset, settings: Settings
    ) -> None:
        self._fit = partial(from_values, statement, dataset, settings, True)
        self.finder = start_finder(spec, statement, dataset)
        self._found: dict[Ending, Maximisation] = {}

    def whole(self, ending: Ending) -> Maximisation | None:
        """One that came from another process is fitted again."""
        return self._found.get(ending) or self._fit(ending.start)

    def is_sound(self, ending: Ending) -> bool:
        return self._found[ending].is_sound

    def _from_values(self, values: StartValues) -> Maximisation | None:
        if (found := self._fit(values)) is not None:
            self._found[found.ending] = found
        return found

    def from_start(self, start: Start | None) -> Ending | None:
        """Tries its forms in turn, until one leads to a proper maximum."""
        endings = []
        for found in filter(None, map(self._from_values, self.finder.in_turn(start))):
            endings.append(found.ending)
            if (found.is_sound and not found.maximum.held.any()) or was_cut_short(
                found.stop, len(found.history)
            ):
                break
        return best_of(endings) if endings else None

    def oriented(self, best: Maximisation) -> Maximisation:
        """A mirror image is taken only if it is as good, so a sign that the model sets stays."""
        likelihood, x = best.maximum.likelihood, best.maximum.value.x
        if not best.stop.converged or not self.finder.may_be_reversed:
            return best
        values = likelihood.definitions(x, likelihood.dataset)[0]
        named = pd.Series(values, likelihood.statement.spec.parameters)
        for image in self.finder.mirror_images(named, likelihood.scores(x)[0].T):
            found = self._fit(image)
            if found is not None and not is_better(best.ending, found.ending):
                return replace(found, history=best.history)
        return best


def estimate(
    spec: Spec,
    statement: Statement,
    dataset: Dataset,
    options: Options,
    settings: Settings,
    start: Start | None,
) -> Maximisation:
    if start is not None and (found := from_given_start(statement, dataset, settings, start)):
        return found
    search = _Starts(spec, statement, dataset, settings)
    alternatives, warnings = search.finder.alternatives.given(options), list[str]()
    first = search.from_start(None)
    best = None if first is None else search.whole(first)
    if first is None or best is None:
        raise ModelError(
            "ml finds no likelihood at the start values. Either a function is undefined there "
            "(give values with 'start:'), or the variances fixed by '~~' leave a variable with no "
            "randomness of its own. Free them."
        )
    endings = [first]
    if not was_cut_short(best.stop, len(best.history)):
        endings, warnings = second_look(first, alternatives, search.from_start, search.is_sound)
    endings += further_starts(partial(_from_scattered, spec, dataset, settings), options)
    winner = search.whole(best_of(endings))
    best = winner if winner is not None and is_better(winner.ending, best.ending) else best
    return replace(
        search.oriented(best), optima=reported_optima(endings, options), warnings=(*warnings,)
    )
