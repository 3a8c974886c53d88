"""W_w: a W_n fit, then a fit weighted by the reciprocals of its error variances."""

from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.expr import symbols
from pyomo_sem.algebra.tape import Mask
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.cls.balance import (
    UNBALANCED,
    imbalance,
    is_constrained,
    projected_start,
    variance_ratios,
)
from pyomo_sem.estimators.cls.identification import identify
from pyomo_sem.estimators.cls.run import Outcome, Run
from pyomo_sem.estimators.cls.weights.given import error_variances, initial_weights
from pyomo_sem.estimators.cls.weights.penalties import solve_rescaled
from pyomo_sem.estimators.lasso import strength_of
from pyomo_sem.estimators.multistart import Alternatives, is_better
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.estimators.starts.automatic import given_start
from pyomo_sem.formulation.formulate import formulate
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.language.spec import ERROR, Group
from pyomo_sem.numerics.program import State, with_settings

# Of the variance that an equation's weight stands for.
_COLLAPSED = 0.01


def _first_step(run: Run, state: State) -> tuple[Run, State]:
    """W_w's weights come from a fit without the soft constraints on errors.

    Beside weights of 1/n those would be all but hard, and leave part of the scores free to fit
    the structural equations alone, whose variances would then collapse.
    """
    formulation = run.session.formulation
    spec = formulation.spec

    def without(group: Group) -> Group:
        kept = (c for c in group.constraints if not (c.penalty and symbols(c.body, kind=ERROR)))
        return replace(group, constraints=tuple(kept))

    groups = tuple(map(without, spec.groups)) if formulation.penalties else spec.groups
    if groups == spec.groups:
        return run, state
    plain = formulate(replace(spec, groups=groups), formulation.dataset, loss=formulation.loss)
    start = given_start(plain, Start.of(formulation, state))
    if plain.strength is not None:
        start.settings[plain.strength.name] = strength_of(formulation, state)
    session = Session(plain, run.session.profile, start)
    return replace(run, session=session, holds_thresholds=False), start


def _under_wn(formulation: Formulation, state: State) -> State:
    """An equation in far smaller units has no say under W_n, but its constraints have.

    Solvers cannot resolve those, so its weight rises to where it still has next to no say.
    """
    weights = initial_weights(formulation, "Wn")
    if is_constrained(formulation):
        excess = variance_ratios(formulation, state) / UNBALANCED
        # One factor for all, since they may share parameters.
        weights = np.where(
            excess > 1, weights * excess.min(where=excess > 1, initial=np.inf), weights
        )
    return with_settings(state, weights)


def _unpenalised(run: Run, state: State) -> Outcome | None:
    """The first step without `penalize:`, so that every strength meets the same weights.

    None if there is no penalty, or if the model needs it to be identified.
    """
    formulation = run.session.formulation
    if formulation.strength is None:
        return None
    state = with_settings(state, np.zeros(1), formulation.strength.name)
    first = solve_rescaled(run, _under_wn(formulation, state))
    is_sound = first.solved.converged and identify(run.session, first.solved).identified
    return first if is_sound else None


def reciprocal_variances(run: Run, state: State) -> tuple[Outcome, State]:
    """W_w's first step, and the state that its second starts from."""
    step, start = _first_step(run, state)
    session = step.session
    first = _unpenalised(step, start) or solve_rescaled(step, _under_wn(session.formulation, start))
    if not first.solved.converged and step is not run:  # the failure must be that of this model
        session = run.session
        first = solve_rescaled(run, _under_wn(session.formulation, state))
    if not first.solved.converged:
        return replace(first, failed_step="the W_n step"), first.solved.state
    at = first.solved.state
    variances, floored = error_variances(session.formulation, at, session.residual_values(at))
    warnings = first.warnings
    if (unasked := floored & [not r.without_error for r in session.formulation.residuals]).any():
        warnings += (
            f"The equations {run.names(unasked)} fit exactly under W_n, so W_w treats them as "
            "free of error. That is to be expected of a single indicator; otherwise look for a "
            "column that repeats another or is in far larger units, or give your own weights.",
        )
    outcome = replace(first, first_step=first.solved, floored=floored, warnings=warnings)
    second = with_settings(state.at(at.x) if session is run.session else state, 1 / variances)
    if floored.any() and imbalance(run.session.formulation, second)[0] > UNBALANCED:
        second = projected_start(run.session.formulation, second)
    return outcome, second


def two_step_weights(run: Run, state: State) -> Outcome:
    outcome = _both_steps(run, state)
    if _betters_first_step(run.session, outcome):
        again = _both_steps(replace(run, alternatives=Alternatives()), outcome.solved.state)
        return again if again.solved.converged else outcome
    return outcome


def _betters_first_step(session: Session, outcome: Outcome) -> bool:
    """Whether the second step's point shows that the weights come from a local optimum."""
    first, second = outcome.first_step, outcome.solved
    if first is None or not second.converged or first.program is not session.program:
        return False
    return is_better(session.at(first.state, second.solution), first)


def _both_steps(run: Run, state: State) -> Outcome:
    first, state = reciprocal_variances(run, state)
    if first.failed_step:
        return first
    warm = first.solved.program is run.session.program  # or the first step had another model
    second = replace(run, alternatives=first.runners_up).solve(state, warm)
    warnings = first.warnings + _collapse_warning(run, second.solved, first.floored)
    return replace(first, solved=second.solved, optima=second.optima, warnings=warnings)


def _collapse_warning(run: Run, solved: Solved, floored: Mask | None) -> tuple[str, ...]:
    """A weight from too small a variance lets the scores fit that equation ever more exactly."""
    if not solved.converged or floored is None:
        return ()
    squares = [
        values @ values / len(values) for values in run.session.residual_values(solved.state)
    ]
    collapsed = (run.session.formulation.weights(solved.state) * squares < _COLLAPSED) & ~floored
    if not collapsed.any():
        return ()
    return (
        f"The equations {run.names(collapsed)} have all but lost their errors under W_w: the "
        "scores follow them alone, so their R² is an artefact and other estimates may be far off. "
        "Use the estimator ml. Or compare with the weights W1, after bringing any columns in "
        "unlike units to like ones.",
    )
