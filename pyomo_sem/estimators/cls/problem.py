"""Case-based least squares for one model, data set and set of options."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError, ModelError, SolverError, listing
from pyomo_sem.estimators import kinks
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.cls.balance import (
    UNBALANCED,
    balance_warnings,
    imbalance,
    projected_start,
    refuse_lost_indicators,
)
from pyomo_sem.estimators.cls.limitations import (
    loss_warning,
    refuse_undecidable_outliers,
    refuse_unit_residual_variances,
    with_iteration_limit,
)
from pyomo_sem.estimators.cls.run import Outcome, Run
from pyomo_sem.estimators.cls.spreads import without_outliers
from pyomo_sem.estimators.cls.thresholds import with_thresholds
from pyomo_sem.estimators.cls.weights.free import judged_free_weights, with_free_weights
from pyomo_sem.estimators.cls.weights.given import initial_weights
from pyomo_sem.estimators.cls.weights.strategies import STRATEGIES
from pyomo_sem.estimators.cls.weights.two_step import reciprocal_variances, two_step_weights
from pyomo_sem.estimators.local_moves import improved_locally
from pyomo_sem.estimators.multistart import Alternatives
from pyomo_sem.estimators.own_solve import OWN_SOLVE, as_it_stands
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.estimators.starts.automatic import Starts, automatic_start, given_start
from pyomo_sem.estimators.starts.undefined import refuse_undefined
from pyomo_sem.estimators.sweep import Row, Stepper
from pyomo_sem.formulation.formulate import formulate
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.language.spec import Spec
from pyomo_sem.numerics.program import State, with_settings
from pyomo_sem.options import Options
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.registry import find_profile

if TYPE_CHECKING:
    from pyomo_sem.formulation.concrete import Concrete


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that estimation hands to inference."""

    session: Session
    outcome: Outcome
    options: Options
    # Of what was noticed before solving.
    warnings: list[str]
    # Whether the ConcreteModel differed from the model text.
    edited: bool = False
    # Whether `m.w` was changed, which leaves weights that nobody declared to be known.
    weights_edited: bool = False
    thresholds_edited: bool = False


def _refuse_too_few_cases(formulation: Formulation) -> None:
    spec, program = formulation.spec, formulation.program
    spare = (
        sum(program.count(r.cases) for r in formulation.residuals) - formulation.determined.sum()
    )
    needed = len(program.shared_names) - sum(row.lower == row.upper for row in program.rows)
    is_helped = spec.penalties or len(program.case_rows) > formulation.loss_row_count
    # With no more equations than latents, more cases would not help: that is not identified.
    if len(spec.labels) > len(spec.latents) and spare < needed and not is_helped:
        used = int(formulation.dataset.used.sum())
        raise DataError(
            f"There are too few cases: {used} cases leave {spare} values to estimate {needed} "
            "parameters from, once their scores are found. Use more cases or a smaller model."
        )


def _starts(formulation: Formulation, start: Start | None) -> Starts:
    # A breakpoint has optima all over, so a search that starts at one would not leave it.
    if start is not None and not formulation.kinks:
        return Starts(given_start(formulation, start), Alternatives(), [])
    if not formulation.excesses:
        return automatic_start(formulation)
    # Start values come from least squares, which would follow the outliers.
    plain = formulate(formulation.spec, without_outliers(formulation.dataset))
    found = automatic_start(plain)
    state = given_start(formulation, Start.of(plain, found.first))
    refuse_undefined(formulation, state)
    return found._replace(first=state)


class LeastSquares:
    """With a `start` from a fit to like data, the latents keep the signs they have there."""

    def __init__(
        self, spec: Spec, dataset: Dataset, options: Options, start: Start | None = None
    ) -> None:
        began = perf_counter()
        if spec.equal_residuals:
            raise ModelError(
                "Least squares has no error variances to hold equal: it could only worsen one "
                "group's fit. Use the estimator ml, or give the groups the same weights with W1."
            )
        if spec.penalties and options.strategy in ("Wo", "Wa"):
            raise ModelError(
                f"The weights {options.strategy} are scaled to sum to 1, which would change the "
                "strength of 'penalize:'. Use the weights Ww, W1 or your own."
            )
        refuse_undecidable_outliers(spec, options.loss)
        refuse_unit_residual_variances(spec)
        self.options = options
        self._reference = None if start is None else start.scores
        self.formulation = formulation = formulate(spec, dataset, loss=options.loss)
        _refuse_too_few_cases(formulation)
        weights = initial_weights(formulation, options.weights)
        state, self._alternatives, weak_markers = _starts(formulation, start)
        self._state = with_thresholds(formulation, with_settings(state, weights))
        self._warnings = [weak.warning for weak in weak_markers] + loss_warning(spec, options.loss)
        ratio, heaviest = imbalance(formulation, self._state)
        refuse_lost_indicators(ratio, heaviest)
        self._warnings += balance_warnings(formulation, self._state, options.strategy)
        if ratio > UNBALANCED:
            self._state = projected_start(formulation, self._state)
        self._seconds = perf_counter() - began
        self._concrete: Concrete | None = None
        # The solves that the weights in the model come from.
        self._before: Outcome | None = None
        self._solved_strategy = options.strategy
        self._weights_edited = self._thresholds_edited = False
        # The parameters that were fixed in the last solve, each with its value.
        self._fixed: dict[str, float] = {}

    def _state_free_weights(self, options: Options) -> Estimate | None:
        """W_o's model needs the W_w fit. If that fails, it is returned and nothing changes."""
        if options.strategy != "Wo" or self.formulation.proportionality is not None:
            return None
        run = self._run(options)
        start = two_step_weights(run, self._state)
        if not start.solved.converged:
            failed = replace(start, failed_step=start.failed_step or "the W_w step")
            return Estimate(run.session, failed, options, self._warnings)
        self.formulation, self._state = with_free_weights(run, start)
        self._alternatives = Alternatives()
        self._warnings = [*self._warnings, *start.warnings]
        return None

    def _run(self, options: Options) -> Run:
        profile = with_iteration_limit(options.profile, self.formulation)
        session = Session(self.formulation, profile, self._state, self._concrete)
        session.seconds["starts"] = self._seconds
        return self._run_of(session, options)

    def _run_of(self, session: Session, options: Options) -> Run:
        # Values or edits of the user's own in the model say where to start.
        is_untouched = not session.is_edited and np.array_equal(session.state.x, self._state.x)
        alternatives = self._alternatives if is_untouched else Alternatives()
        return Run(session, options, self._reference, alternatives)

    def pyomo_model(self) -> Any:
        """The expanded ConcreteModel. Under W_w and W_a it holds W_w's weights."""
        if self._concrete is None:
            from pyomo_sem.formulation.concrete import Concrete

            if failed := self._state_free_weights(self.options):
                raise SolverError(
                    "W_o's model is built around the W_w fit, which did not converge "
                    f"({failed.outcome.solved.solution.stop.value}). Fit with Ww to see why."
                )
            if self.formulation.excesses and self._before is None:
                self.solve()  # the thresholds are known only with the fit
            if self.options.strategy in ("Ww", "Wa") and self._before is None:
                run = self._run(self.options)
                self._before, state = reciprocal_variances(run, self._state)
                self._state = replace(state, lower=self._state.lower, upper=self._state.upper)
                self._solved_strategy = "Wn" if self._before.failed_step else "Ww"
            self._concrete = Concrete(self.formulation, self._state)
            self._concrete.expand(self._state)
            self._keep(self._run(self.options).session, self._state)
        return self._concrete.model

    def _keep(self, session: Session, state: State) -> None:
        """Leaves `state` in the model, as an exact statement of the problem."""
        state = kinks.relaxed(self.formulation, state, kinks.EXACT_RELAXATION)
        own = state.x[: len(self._state.x)]
        self._state = replace(self._state, x=own, settings=state.settings)
        if self._concrete is not None:
            session.publish(state)

    def _as_edited(self, run: Run) -> tuple[Run, bool]:
        """Weights and thresholds that the user changed in the model are the user's own."""
        session, formulation = run.session, self.formulation
        reading, weights = session.reading, formulation.weights(session.state)
        if self._concrete is None or reading is None:
            return run, False
        if (
            formulation.proportionality is None
            and (weights != formulation.weights(self._state)).any()
        ):
            names = (residual.name for residual in formulation.residuals)
            own = dict(zip(names, weights.tolist(), strict=True))
            self.options = replace(self.options, weights=own, weight_options={})
            self._solved_strategy, self._weights_edited = "own", True
            run = replace(run, options=replace(self.options, profile=run.options.profile))
        if formulation.excesses and self._concrete.edited_residuals():
            raise SolverError(
                f"Under the loss {formulation.loss} m.eps may be read and constrained, but not "
                "changed: the thresholds come from the model text. Change that instead."
            )
        if (formulation.thresholds(session.state) != formulation.thresholds(self._state)).any():
            self._thresholds_edited = True
        run = replace(run, holds_thresholds=self._thresholds_edited)
        return run, session.is_edited or self._thresholds_edited

    def solve(self, profile: Profile | None = None) -> Estimate:
        options = replace(self.options, profile=profile or self.options.profile)
        if failed := self._state_free_weights(options):
            return failed
        run, edited = self._as_edited(self._run(options))
        outcome = STRATEGIES[run.options.strategy](run, run.session.state)
        self._before, self._solved_strategy = outcome, run.options.strategy
        self._keep(run.session, outcome.solved.state)
        if self._concrete is not None:
            run.session.publish_duals(outcome.solved.solution)
        warnings = self._warnings + self._on_sweeping_by_hand(run)
        return Estimate(
            run.session,
            outcome,
            run.options,
            warnings,
            edited,
            self._weights_edited,
            self._thresholds_edited,
        )

    def _on_sweeping_by_hand(self, run: Run) -> list[str]:
        state, split = run.session.state, self.formulation.program.split
        names = self.formulation.spec.parameters
        bounds = zip(names, split(state.lower)[1], split(state.upper)[1], strict=False)
        before, self._fixed = self._fixed, {name: low for name, low, high in bounds if low == high}
        moved = [name for name, value in self._fixed.items() if before.get(name, value) != value]
        if not moved or run.options.strategy in ("W1", "Wn", "own"):
            return []
        return [
            f"The weights {run.options.strategy} were estimated again for this value of "
            f"{listing(moved)}, so the objective cannot be compared with the last solve's. Use "
            "problem.sweep(), which holds the weights."
        ]

    def stepper(self, profile: Profile, finish: Callable[[Estimate], Row]) -> Stepper:
        """With the weights that stand in the model."""
        if self.options.strategy == "Wo":
            raise ModelError(
                "A sweep holds the weights, but under Wo they are variables of the model. Fit it, "
                "then build it with weights=fit.weights."
            )
        self.pyomo_model()
        if self._before is not None and self._before.failed_step:
            raise SolverError(
                f"There are no weights to hold, because {self._before.failed_step} did not "
                "converge. Call problem.solve() to see why, or build with weights='W1'."
            )
        options = replace(self.options, profile=profile)

        def search(session: Session) -> Solved:
            run = replace(self._run_of(session, options), holds_thresholds=True)
            return run.solve(session.state).solved

        def descend(session: Session, state: State, warm: bool) -> Solved:
            solved = kinks.solve_exactly(session, state, warm)
            return session.refined(improved_locally(session, state, solved))

        def row(session: Session, solved: Solved) -> Row:
            return finish(Estimate(session, Outcome(solved), options, [], edited=True))

        return Stepper(lambda: self._run(options).session, search, descend, row)

    def result(self) -> Estimate:
        """Of the values that stand in the ConcreteModel, whoever put them there."""
        self.pyomo_model()
        run, edited = self._as_edited(
            self._run(replace(self.options, profile=find_profile("ipopt")))
        )
        session, state = run.session, run.session.state
        options = replace(run.options, profile=replace(self.options.profile, name=OWN_SOLVE))
        if self._solved_strategy != options.strategy:
            options = replace(options, weights=self._solved_strategy, weight_options={})
        outcome = Outcome(as_it_stands(session))
        before = self._before
        if options.strategy == "Wo":
            outcome = judged_free_weights(run, outcome)
        elif before is not None and options.strategy in ("Ww", "Wa"):
            # The weights are still those that were estimated, but H belongs to one point.
            unmoved = np.array_equal(before.solved.state.x, state.x)
            measures = before.measures if unmoved else {}
            outcome = replace(before, solved=outcome.solved, optima=None, measures=measures)
        return Estimate(
            session,
            outcome,
            options,
            self._warnings,
            edited,
            self._weights_edited,
            self._thresholds_edited,
        )
