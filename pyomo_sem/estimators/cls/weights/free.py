"""W_o: the weights as unknowns of one model, its start, and the verdict on its solution.

F is linear in the weights, so the penalised problem has local optima at many corners of the box.
Which one a solver finds from W_w's fit would depend on the solver. So the start alternates between
the best weights for the residuals and the best fit for the weights, until it is at one of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.base import Start
from pyomo_sem.estimators.cls.run import Outcome, Run, guard_warning
from pyomo_sem.estimators.cls.weights.given import AT_EDGE, error_variances
from pyomo_sem.estimators.kinks import solve_exactly
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.estimators.starts.automatic import given_start
from pyomo_sem.formulation.formulate import FreeWeights, formulate
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.program import State, with_settings
from pyomo_sem.solving.solution import Stop

_MOST_ROUNDS = 30
_SETTLED = 0.01
_FULL_STEPS = 3
# Of an equation's weight: what still counts as fitting it well, and as fitting it at all.
_WEAK_SHARE, _IDLE_SHARE = 0.1, 1e-3
_REMEDY_IF_EXACT = "Use the penalty form, or widen the weight option box."


@dataclass(frozen=True, eq=False)
class Tie:
    """The part of W_o that is about the weights. `penalty` is in the objective's units."""

    lower: Array
    upper: Array
    penalty: float

    def _weights(self, sums: Array, targets: Array) -> Array:
        """The projection on the box and the simplex of where each weight would go alone."""
        alone = targets - sums / (2 * self.penalty)
        offsets = np.sort(np.concatenate([self.lower - alone, self.upper - alone]))
        totals = np.clip(alone + offsets[:, None], self.lower, self.upper).sum(axis=1)
        return np.clip(alone + np.interp(1, totals, offsets), self.lower, self.upper)

    def best(self, sums: Array, variances: Array) -> tuple[Array, float]:
        """The weights and K for these residuals: a convex problem."""
        from scipy.optimize import brentq

        def derivative(factor: float) -> float:
            targets = factor / variances
            return float((targets - self._weights(sums, targets)) @ (1 / variances))

        least, most = (self.lower * variances).min() / 2, (self.upper * variances).max() * 2
        factor = brentq(derivative, least, most, xtol=1e-12 * least)
        return self._weights(sums, factor / variances), factor

    def effective(self, weights: Array, factor: float, variances: Array, counts: Array) -> Array:
        """The whole objective's derivatives by the sums of squares."""
        of_tie = 2 * self.penalty * (weights - factor / variances) * factor / variances**2
        return weights + of_tie / counts


def _settle(session: Session, state: State, fit: Solved, tie: Tie) -> tuple[State, Array, float]:
    """From W_w's `fit`, a point near an optimum of the penalty form, with its weights and K."""
    formulation, at, counts = session.formulation, fit.state, session.formulation.case_counts
    used = formulation.weights(at) / formulation.weights(at).sum()
    for done in range(_MOST_ROUNDS + 1):
        variances, _ = error_variances(formulation, at, session.residual_values(at))
        weights, factor = tie.best(variances * counts, variances)
        effective = tie.effective(weights, factor, variances, counts)
        wanted = np.maximum(effective, _WEAK_SHARE * weights)
        if done == _MOST_ROUNDS or np.abs(np.log(wanted / used)).max() < _SETTLED:
            break
        # A strong penalty makes full steps swing to and fro.
        used = wanted if done < _FULL_STEPS else np.sqrt(used * wanted)
        fit = solve_exactly(session, with_settings(state.at(at.x), used), warm=True)
        if not fit.converged:
            break
        at = fit.state
    return at, weights, factor


def effective_shares(formulation: Formulation, solved: Solved) -> Array | None:
    """What a sum of squares costs at the optimum, the tie to K included, over its own weight.

    At 0 nothing keeps that equation's residuals small: they are as large as the tie wants them,
    in a direction that the data do not choose.
    """
    if solved.optimum is None:
        return None
    rows = solved.optimum.program.rows
    by_name = dict(zip((row.name for row in rows), solved.optimum.multipliers, strict=True))
    of_ties = [by_name.get(f"definition of sigma2[{r.name}]", 0.0) for r in formulation.residuals]
    return 1 + np.array(of_ties) / formulation.case_counts / formulation.weights(solved.state)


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
        at, weights, factor = _settle(run.session, run.session.state, start.solved, tie)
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
    remedy = _REMEDY_IF_EXACT if exact else "Lower the weight option penalty."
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
    if (idle := shares < _IDLE_SHARE).any():
        stop = Stop.INFEASIBLE if exact else Stop.FAILED
        solution = replace(solved.solution, stop=stop, message="W_o inflated residuals")
        return replace(solved, solution=solution), (
            f"Inside the box around W_w's weights, W_o keeps w·σ² at K only by inflating the "
            f"residuals of {run.names(idle)}, which makes the estimates arbitrary. {remedy}",
        )
    if (weak := shares < _WEAK_SHARE).any():
        return solved, (
            f"To keep w·σ² at K, W_o fits {run.names(weak)} with less than {_WEAK_SHARE:.0%} of "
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
        weights, lower, upper = at.x[places], at.lower[places], at.upper[places]
        at_box = (weights < lower * (1 + AT_EDGE)) | (weights > upper * (1 - AT_EDGE))
        warnings += guard_warning(run, "W_o", at_box)
    assert formulation.proportionality is not None
    factor = float(at.x[formulation.places(formulation.proportionality)])
    return replace(outcome, solved=solved, warnings=warnings, measures={"K": factor})
