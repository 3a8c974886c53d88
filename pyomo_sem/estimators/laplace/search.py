"""The best minimum from all starts. The fastest solver scouts, and the chosen one finishes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.distribution.fitted import takes_predictors_as_given
from pyomo_sem.estimators.distribution.starts import StartFinder, StartValues
from pyomo_sem.estimators.distribution.statement import statement_of
from pyomo_sem.estimators.laplace.descent import at_floors, descend
from pyomo_sem.estimators.laplace.deviance import Deviance, formulate_deviance
from pyomo_sem.estimators.laplace.modes import own_part
from pyomo_sem.estimators.laplace.starts import start_state, with_floors
from pyomo_sem.estimators.laplace.verdict import identify
from pyomo_sem.estimators.multistart import (
    Optima,
    best_of,
    further_starts,
    is_better,
    reported_optima,
    scouting_profile,
    second_look,
    was_cut_short,
)
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.estimators.starts.automatic import blank_state
from pyomo_sem.language.spec import Spec
from pyomo_sem.numerics.program import State
from pyomo_sem.options import Options
from pyomo_sem.solving.registry import is_default_solver


@dataclass(frozen=True, eq=False)
class Ending:
    """Plain values, so that it can come back from another process."""

    x: Array
    # Minus the log-likelihood, with the penalties.
    objective: float
    tolerance: float
    converged: bool

    @classmethod
    def of(cls, solved: Solved) -> "Ending":
        return cls(solved.state.x, solved.objective / 2, solved.tolerance / 2, solved.converged)


@dataclass(frozen=True, eq=False)
class Found:
    solved: Solved
    optima: Optima[Ending] | None = None
    warnings: tuple[str, ...] = ()


def _from_values(deviance: Deviance, session: Session, values: StartValues) -> Solved | None:
    state = start_state(deviance, values, session.state)
    return None if state is None else descend(deviance, session, state)


def _scattered_elsewhere(
    spec: Spec, dataset: Dataset, options: Options, floors: StartValues, rng: np.random.Generator
) -> Ending | None:
    """Builds the program anew, since its expressions are too deep to send to a worker."""
    statement = statement_of(spec, takes_predictors_as_given(options))
    deviance = with_floors(formulate_deviance(statement, dataset), floors)
    session = Session(deviance.formulation, scouting_profile(), blank_state(deviance.formulation))
    with np.errstate(all="ignore"):
        solved = _from_values(
            deviance, session, StartFinder(spec, statement, dataset).scattered(rng)
        )
    return None if solved is None else Ending.of(solved)


class Search:
    """`first` are the start values that the floors and the session's state come from."""

    def __init__(
        self,
        spec: Spec,
        deviance: Deviance,
        session: Session,
        finder: StartFinder,
        first: StartValues,
    ) -> None:
        self._spec, self._deviance, self._session = spec, deviance, session
        self._finder, self._first = finder, first
        self._sound: set[Ending] = set()

    @cached_property
    def _scout(self) -> Session:
        """Only the session itself knows the edits of its model."""
        if self._session.is_edited:
            return self._session
        state = own_part(self._deviance, self._session.state)
        return Session(self._deviance.formulation, scouting_profile(), state)

    def _ending(self, solved: Solved) -> tuple[Ending, bool]:
        """Also whether it is a proper maximum, with no variance at zero."""
        ending = Ending.of(solved)
        if solved.converged and identify(self._deviance, self._session, solved).identified:
            self._sound.add(ending)
        return ending, ending in self._sound and not at_floors(self._deviance, solved).any()

    def _from_start(self, start: Start | None) -> Ending | None:
        """Tries its forms in turn, until one leads to a proper maximum."""
        endings = []
        attempt = partial(_from_values, self._deviance, self._scout)
        for ending, is_proper in map(
            self._ending, filter(None, map(attempt, self._finder.in_turn(start)))
        ):
            endings.append(ending)
            if is_proper:
                break
        return best_of(endings) if endings else None

    def _scattered(self, rng: np.random.Generator) -> Ending | None:
        solved = _from_values(self._deviance, self._scout, self._finder.scattered(rng))
        return None if solved is None else Ending.of(solved)

    def _mirror_images(self, ending: Ending) -> Iterator[Solved]:
        deviance, state = self._deviance, self._session.state.at(ending.x)
        if ending.converged and self._finder.may_be_reversed:
            values = pd.Series(deviance.fitted(state).values, deviance.statement.spec.parameters)
            images = self._finder.mirror_images(values, deviance.scores(state).to_numpy().T)
            yield from filter(None, (_from_values(deviance, self._scout, v) for v in images))

    def _oriented(self, best: Ending) -> Ending:
        """A mirror image is taken only if it is as good, so a sign that the model sets stays."""
        images = map(Ending.of, self._mirror_images(best))
        return next((image for image in images if not is_better(best, image)), best)

    def _second_look(self, solved: Solved, options: Options) -> tuple[list[Ending], list[str]]:
        own, is_proper = self._ending(solved)
        # A third party's failure is its own to report.
        is_ours = is_default_solver(self._session.profile) or self._session.concrete is None
        if not is_proper and (solved.converged or is_ours):
            own = best_of(filter(None, [own, self._from_start(None)]))
        alternatives = self._finder.automatic.alternatives.given(options)
        return second_look(own, alternatives, self._from_start, self._sound.__contains__)

    def run(self, options: Options, is_untouched: bool, start: State, warm: bool) -> Found:
        """Unless the model `is_untouched`, the user's values or edits say where to start."""
        deviance, session = self._deviance, self._session
        solved = descend(deviance, session, start, warm)
        if was_cut_short(solved.solution.stop, solved.solution.iterations or 0):
            return Found(solved)
        endings, warnings = [Ending.of(solved)], list[str]()
        if is_untouched:
            endings, warnings = self._second_look(solved, options)
        dataset = deviance.formulation.dataset
        elsewhere = partial(_scattered_elsewhere, self._spec, dataset, options, self._first)
        endings += further_starts(self._scattered if options.jobs == 1 else elsewhere, options)
        best = self._oriented(best_of(endings))
        if best.x is not solved.state.x:
            finished = descend(deviance, session, session.state.clipped(best.x), warm=True)
            if not is_better(solved, finished):
                solved = finished
            if is_better(best, Ending.of(solved)):
                scout = self._scout.profile.name
                warnings.append(
                    f"The solver {scout} found a better optimum, at which {session.profile.name} "
                    f"did not converge. Fit with solver='{scout}'."
                )
        return Found(solved, reported_optima(endings, options), (*warnings,))
