"""W_o: where its one model should start, and whether its solution still fits every equation.

F is linear in the weights, so the penalised problem has local optima at many corners of the box.
Which one a solver finds from W_w's fit would depend on the solver. So the start alternates between
the best weights for the residuals and the best fit for the weights, until it is at one of them.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.cls.weights.given import error_variances
from pyomo_sem.estimators.kinks import solve_exactly
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.program import State, with_settings

_MOST_ROUNDS = 30
_SETTLED = 0.01
_FULL_STEPS = 3
# Of an equation's weight: what still counts as fitting it well, and as fitting it at all.
WEAK_SHARE, IDLE_SHARE = 0.1, 1e-3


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

        def slope(factor: float) -> float:
            targets = factor / variances
            return float((targets - self._weights(sums, targets)) @ (1 / variances))

        least, most = (self.lower * variances).min() / 2, (self.upper * variances).max() * 2
        factor = brentq(slope, least, most, xtol=1e-12 * least)
        return self._weights(sums, factor / variances), factor

    def effective(self, weights: Array, factor: float, variances: Array, counts: Array) -> Array:
        """The whole objective's derivatives by the sums of squares."""
        of_tie = 2 * self.penalty * (weights - factor / variances) * factor / variances**2
        return weights + of_tie / counts


def settle(session: Session, state: State, fit: Solved, tie: Tie) -> tuple[State, Array, float]:
    """From W_w's `fit`, a point near an optimum of the penalty form, with its weights and K."""
    formulation, at = session.formulation, fit.state
    counts = np.array([formulation.program.count(r.cases) for r in formulation.residuals])
    used = formulation.weights(at) / formulation.weights(at).sum()
    for done in range(_MOST_ROUNDS + 1):
        variances, _ = error_variances(formulation, at, session.residual_values(at))
        weights, factor = tie.best(variances * counts, variances)
        wanted = np.maximum(tie.effective(weights, factor, variances, counts), WEAK_SHARE * weights)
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
    of_ties = [
        by_name.get(f"definition of sigma2[{r.name}]", 0.0) / formulation.program.count(r.cases)
        for r in formulation.residuals
    ]
    return 1 + np.array(of_ties) / formulation.weights(solved.state)
