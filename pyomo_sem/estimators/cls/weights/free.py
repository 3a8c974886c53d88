"""W_o: the weights as unknowns of one model, and the verdict on its solution."""

from dataclasses import replace

import numpy as np

from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.cls.run import Outcome, Run, guard_warning
from pyomo_sem.estimators.cls.weights.consistency import (
    IDLE_SHARE,
    WEAK_SHARE,
    Tie,
    effective_shares,
    settle,
)
from pyomo_sem.estimators.cls.weights.given import error_variances
from pyomo_sem.estimators.session import Solved
from pyomo_sem.estimators.starts.automatic import given_start
from pyomo_sem.formulation.formulate import FreeWeights, formulate
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.program import State
from pyomo_sem.solving.solution import Stop


def with_free_weights(run: Run, start: Outcome) -> tuple[Formulation, State]:
    """W_o's formulation and its start, from the W_w fit."""
    fixed, options = run.session.formulation, run.options.weight_options
    at = start.solved.state
    weights = fixed.weights(at) / fixed.weights(at).sum()
    residuals = run.session.residual_values(at)
    # F has the data's units and the weights have none; this makes the penalty a pure number.
    size = sum(weight * values @ values for weight, values in zip(weights, residuals, strict=True))
    box = options["box"]
    tie = Tie(weights / box, weights * box, options["penalty"] * (float(size) or 1.0))
    if options["exact"]:
        variances, _ = error_variances(fixed, at, residuals)
        factor = float((weights @ (1 / variances)) / np.sum(variances**-2.0))
    else:
        at, weights, factor = settle(run.session, run.session.state, start.solved, tie)
    spec = fixed.spec
    free = formulate(spec, fixed.dataset, FreeWeights(None if options["exact"] else tie.penalty))
    state = given_start(free, Start.of(fixed, at))
    places = [free.places(residual.weight) for residual in free.residuals]
    lower, upper = state.lower.copy(), state.upper.copy()
    state.x[places], lower[places], upper[places] = weights, tie.lower, tie.upper
    assert free.proportionality is not None
    state.x[free.places(free.proportionality)] = factor
    return replace(free, lower=lower, upper=upper), replace(state, lower=lower, upper=upper)


def _judged_tie(run: Run, solved: Solved) -> tuple[Solved, tuple[str, ...]]:
    """A fit that keeps w·σ² at K by spoiling an equation's residuals is no fit."""
    exact = run.options.weight_options["exact"]
    remedy = (
        "Use the penalty form, or widen the weight option box."
        if exact
        else "Lower the weight option penalty."
    )
    if not solved.converged:
        if exact:
            cause = "W_o's exact form found no weights with w·σ² = K inside the box around W_w's."
        elif run.options.weight_options["penalty"] > 1:
            cause = "A strong penalty can leave W_o without a unique optimum."
        else:
            return solved, ()
        return solved, (f"{cause} {remedy}",)
    if (shares := effective_shares(run.session.formulation, solved)) is None:
        return solved, ()
    if (idle := shares < IDLE_SHARE).any():
        stop = Stop.INFEASIBLE if exact else Stop.FAILED
        solution = replace(solved.solution, stop=stop, message="W_o inflated residuals")
        return replace(solved, solution=solution), (
            f"Inside the box around W_w's weights, W_o keeps w·σ² at K only by inflating the "
            f"residuals of {run.names(idle)}, which makes the estimates arbitrary. {remedy}",
        )
    if (weak := shares < WEAK_SHARE).any():
        return solved, (
            f"To keep w·σ² at K, W_o fits {run.names(weak)} with less than {WEAK_SHARE:.0%} of "
            f"the weight that it reports, so the estimates are imprecise. {remedy}",
        )
    return solved, ()


def free_weights(run: Run, state: State) -> Outcome:
    """W_o, on the formulation that `with_free_weights` gives."""
    return judged_free_weights(run, run.solve(state, warm=True))


def judged_free_weights(run: Run, outcome: Outcome) -> Outcome:
    formulation, at = run.session.formulation, outcome.solved.state
    solved, warnings = _judged_tie(run, outcome.solved)
    if solved.converged:
        places = [formulation.places(residual.weight) for residual in formulation.residuals]
        weights = at.x[places]
        at_box = (weights < at.lower[places] * 1.001) | (weights > at.upper[places] * 0.999)
        warnings += guard_warning(run, "W_o", at_box)
    assert formulation.proportionality is not None
    factor = float(at.x[formulation.places(formulation.proportionality)])
    return replace(outcome, solved=solved, warnings=warnings, measures={"K": factor})
