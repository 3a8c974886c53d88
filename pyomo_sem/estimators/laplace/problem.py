"""`Laplace`: the problem for one model, data set and set of options."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import ModelError, SemError, SolverError
from pyomo_sem.estimators import kinks
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.distribution.choices import check_likelihood_options, stated_model
from pyomo_sem.estimators.distribution.starts import (
    StartFinder,
    StartValues,
    completed,
    given_values,
)
from pyomo_sem.estimators.distribution.working_values import WorkingValues
from pyomo_sem.estimators.laplace.constraints import refuse_case_equalities
from pyomo_sem.estimators.laplace.descent import descend
from pyomo_sem.estimators.laplace.deviance import Deviance, formulate_deviance
from pyomo_sem.estimators.laplace.search import Found, Search
from pyomo_sem.estimators.laplace.starts import regression_scores, start_state, with_floors
from pyomo_sem.estimators.laplace.verdict import identify
from pyomo_sem.estimators.multistart import scouting_profile, was_cut_short
from pyomo_sem.estimators.own_solve import OWN_SOLVE, as_it_stands
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.estimators.starts.automatic import blank_state
from pyomo_sem.estimators.sweep import Row, Stepper
from pyomo_sem.language.spec import Spec
from pyomo_sem.numerics.program import State
from pyomo_sem.options import Options
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.registry import find_profile

if TYPE_CHECKING:
    from pyomo_sem.formulation.concrete import Concrete

_ML_OPTIONS = ("se", "fixed_x")
# With several times this many cases in a group, the search is made on a sample of this size.
_PILOT, _PILOTS_WORTHWHILE = 2000, 4


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that estimation hands to inference."""

    spec: Spec
    deviance: Deviance
    session: Session
    found: Found
    options: Options
    # Of what was noticed before solving.
    warnings: list[str]
    edited: bool
    # A replicate needs no fit indices and no look at its scores.
    is_replicate: bool


def checked_deviance(
    spec: Spec, dataset: Dataset, options: Options, editable: bool = False
) -> tuple[Deviance, Options, list[str]]:
    """Also the options that give the same model on other cases, and the warnings."""
    check_likelihood_options(options, _ML_OPTIONS)
    statement, options, warnings = stated_model(spec, dataset, options)
    refuse_case_equalities(statement)
    return formulate_deviance(statement, dataset, editable), options, warnings


class Laplace:
    """With a `start` from a fit to like data, the latents keep the signs they have there."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        spec: Spec,
        dataset: Dataset,
        options: Options,
        start: Start | None = None,
        editable: bool = False,
    ) -> None:
        began = perf_counter()
        self._spec, self._dataset, self._is_replicate = spec, dataset, start is not None
        self._deviance, self.options, self._warnings = checked_deviance(
            spec, dataset, options, editable
        )
        self._without_floors = self._deviance
        statement = self._deviance.statement
        near = self._pilot() if start is None else given_values(statement, dataset, start)
        # Whether the start is a fit to like data, which leaves nothing to search for.
        self._is_near = near is not None and self._begin_at(near)
        if not self._is_near:
            self._begin_anew()
        self._seconds = perf_counter() - began
        self._concrete: Concrete | None = None

    @cached_property
    def _finder(self) -> StartFinder:
        return StartFinder(self._spec, self._deviance.statement, self._dataset)

    def _begin_at(self, values: StartValues) -> bool:
        deviance = with_floors(self._without_floors, values)
        if (state := start_state(deviance, values, blank_state(deviance.formulation))) is None:
            return False
        self._deviance, self._first, self._start, self._state = deviance, values, state.x, state
        return True

    def _begin_anew(self) -> None:
        if not any(map(self._begin_at, self._finder.in_turn())):
            raise ModelError(
                "laplace finds no likelihood at the start values. Either a function or its slope "
                "is undefined there (give values with 'start:', or a bound such as 'X >= 0.001'), "
                "or the covariances fixed by '~~' are impossible. Free them."
            )

    def _pilot(self) -> StartValues | None:
        """The fit of a sample of many cases, if that has one proper maximum."""
        dataset, rng = self._dataset, np.random.default_rng(0)
        groups = [dataset.cases_in(g) for g in range(len(self._spec.groups))]
        is_large = max(map(len, groups)) >= _PILOTS_WORTHWHILE * _PILOT
        if not is_large or self.options.starts > 1 or self._deviance.formulation.kinks:
            return None
        rows = [np.sort(rng.permutation(own)[:_PILOT]) for own in groups]
        sample = dataset.take(np.concatenate(rows))
        try:
            options = replace(self.options, profile=scouting_profile())
            # Beside a few of the cases, a penalty would count too much.
            pilot = Laplace(replace(self._spec, penalties=()), sample, options).solve()
        except SemError:
            return None
        deviance, solved = pilot.deviance, pilot.found.solved
        is_proper = solved.converged and identify(deviance, pilot.session, solved).identified
        if not is_proper or pilot.found.optima or pilot.found.warnings:
            return None
        known = zip(
            deviance.statement.spec.parameters, deviance.fitted(solved.state).values, strict=True
        )
        scores = deviance.scores(solved.state).to_numpy().T
        values = completed(WorkingValues.of(deviance.statement, sample), dict(known), scores)
        return replace(values, scores=regression_scores(sample, scores, dataset))

    def _session(self, profile: Profile) -> Session:
        if self._concrete is not None and self._concrete.edited_residuals():
            raise SolverError(
                "Under laplace m.eps and m.common may be read and constrained, but not changed: "
                "the objective also holds their derivatives. Change the model text instead."
            )
        session = Session(self._deviance.formulation, profile, self._state, self._concrete)
        session.seconds["starts"] = self._seconds
        return session

    def pyomo_model(self) -> Any:
        """The expanded ConcreteModel."""
        if self._concrete is None:
            from pyomo_sem.formulation.concrete import Concrete

            self._concrete = Concrete(self._deviance.formulation, self._state)
            self._concrete.expand(self._state)
            self._keep(self._session(self.options.profile), self._state)
        return self._concrete.model

    def _keep(self, session: Session, state: State) -> None:
        """Leaves `state` in the model, as an exact statement of the problem."""
        state = kinks.relaxed(self._deviance.formulation, state, kinks.EXACT_RELAXATION)
        self._state = replace(self._state, x=state.x[: len(self._start)], settings=state.settings)
        if self._concrete is not None:
            session.publish(state)

    def _estimate(self, session: Session, found: Found, profile: Profile) -> Estimate:
        options = replace(self.options, profile=profile)
        return Estimate(
            self._spec,
            self._deviance,
            session,
            found,
            options,
            self._warnings,
            session.is_edited,
            self._is_replicate,
        )

    def _search(self, session: Session, profile: Profile, approach: bool) -> tuple[Session, Found]:
        is_untouched = not session.is_edited and np.array_equal(session.state.x, self._start)
        start, warm = session.state, self._is_near and is_untouched
        if approach and (near := session.approach(start, warm, rough=True)) is not None:
            start, warm = start.at(near.x), True
        if self._is_near and self.options.starts == 1:
            solved = descend(self._deviance, session, start, warm)
            is_cut_short = was_cut_short(solved.solution.stop, solved.solution.iterations or 0)
            if solved.converged or is_cut_short or self._is_replicate or self._concrete:
                return session, Found(solved)
            self._is_near = False
            self._begin_anew()
            session = self._session(profile)
            start, warm = session.state, False
        search = Search(self._spec, self._deviance, session, self._finder, self._first)
        return session, search.run(self.options, is_untouched, start, warm)

    @np.errstate(all="ignore")
    def solve(self, profile: Profile | None = None, approach: bool = False) -> Estimate:
        """With `approach`, the fastest solver may take the first steps."""
        profile = profile or self.options.profile
        session, found = self._search(self._session(profile), profile, approach)
        estimate = self._estimate(session, found, profile)
        self._keep(session, found.solved.state)
        if self._concrete is not None:
            session.publish_duals(found.solved.solution)
        return estimate

    def stepper(self, profile: Profile, finish: Callable[[Estimate], Row]) -> Stepper:
        self.pyomo_model()

        def row(session: Session, solved: Solved) -> Row:
            return finish(self._estimate(session, Found(solved), profile))

        return Stepper(
            partial(self._session, profile),
            lambda session: self._search(session, profile, approach=True)[1].solved,
            partial(descend, self._deviance),
            row,
        )

    @np.errstate(all="ignore")
    def result(self) -> Estimate:
        """Of the values that stand in the ConcreteModel, whoever put them there."""
        self.pyomo_model()
        session = self._session(find_profile("ipopt"))
        profile = replace(self.options.profile, name=OWN_SOLVE)
        return self._estimate(session, Found(as_it_stands(session)), profile)
