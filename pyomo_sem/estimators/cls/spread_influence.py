"""Each case's influence on the robust sds that Huber's thresholds and W_w's weights come from.

A case moves a median directly, and through the parameters and the weights, which move all errors.
The thresholds move the parameters in turn, so the two are solved for together.
"""

from collections.abc import Callable

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.cls.spreads import absolute_errors
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.optimum import ROUNDING, Optimum
from pyomo_sem.numerics.program import State, selection, with_settings

# A median is too rough to differentiate, so the quantiles around it stand in.
_AROUND_MEDIAN = np.linspace(0.35, 0.65, 13)
_LOG_WEIGHT_STEP = 0.05


def _direct(formulation: Formulation, state: State) -> Array:
    influences = np.zeros((len(formulation.residuals), formulation.program.n))
    every = absolute_errors(formulation, state)
    for row, residual, sizes in zip(influences, formulation.residuals, every, strict=True):
        low, *_, high = np.quantile(sizes, _AROUND_MEDIAN)
        sparsity = np.log(high / low) / np.ptp(_AROUND_MEDIAN)
        sides = np.sign(sizes - np.median(sizes))
        row[selection(residual.cases)] = sides * sparsity / (2 * len(sizes))
    return influences


def _slopes(formulation: Formulation, moved: Callable[[Array], State], steps: Array) -> Array:
    """Of the logarithms of the sds, by central differences."""

    def logs(step: Array) -> Array:
        every = absolute_errors(formulation, moved(step))
        return np.log([np.quantile(sizes, _AROUND_MEDIAN).mean() for sizes in every])

    differences = [logs(step) - logs(-step) for step in np.diag(steps)]
    return np.reshape(differences, (len(steps), len(formulation.residuals))).T / (2 * steps)


@np.errstate(all="ignore")
def with_spreads(
    formulation: Formulation, optimum: Optimum, shares: Array, on_weights: Array | None, held: bool
) -> tuple[Array, Array]:
    """The cases' `shares` of the gradient with what the thresholds add, unless those are `held`.

    Also the influences on the logarithms of the sds, by equation and case.
    """
    (system, reduced), state = optimum.sensitivity, optimum.state
    count, weights = len(formulation.spec.parameters), formulation.weights(state)
    own = slice(optimum.program.local_count, optimum.program.local_count + count)

    def with_parameters(step: Array) -> State:
        x = state.x.copy()
        x[own] += step
        return state.at(x)

    def with_weights(step: Array) -> State:
        return with_settings(state, weights * np.exp(step))

    influences = _direct(formulation, state)
    if on_weights is not None:
        slopes = _slopes(formulation, with_weights, np.full(len(weights), _LOG_WEIGHT_STEP))
        influences += slopes / weights @ on_weights
    slopes = _slopes(formulation, with_parameters, optimum.scaling.shared[:count])
    # An equation that fits exactly has no spread to move.
    is_exact = [residual.without_error for residual in formulation.residuals]
    for values in (influences, slopes):
        values[~np.isfinite(values)] = values[is_exact] = 0.0
    response = -slopes @ reduced.solve(np.eye(len(shares)), ROUNDING)[:count]
    first = len(optimum.program.shared_names) + len(optimum.program.rows)
    columns = [first + excess.threshold.name for excess in formulation.excesses]
    pull = system.matrix[:, columns] * formulation.thresholds(state) * (not held)
    feedback = np.eye(len(weights)) - response @ pull
    in_all: Array = np.linalg.inv(feedback) @ (influences + response @ shares)
    return shares + pull @ in_all, in_all
