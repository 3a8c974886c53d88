"""The weights that need no search: W_1, W_n, the user's own, and W_w's reciprocal variances."""

from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_sem.algebra.expr import symbols
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.errors import ModelError, did_you_mean, listing
from pyomo_sem.estimators.cls.spreads import robust_variances, winsorized
from pyomo_sem.estimators.starts.scores import SAMPLE
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.program import DATA, LOCAL, Point, State

# A residual variance counts as at least this share of the variance of its equation's terms.
SMALLEST_VARIANCE_SHARE = 1e-8
# Solvers stop short of a bound, so a weight this near the edge of its box, relatively, is on it.
AT_EDGE = 1e-3


def initial_weights(formulation: Formulation, weights: str | Mapping[str, float]) -> Array:
    """The weights of the first solve: W_n for all the strategies that estimate theirs."""
    residuals = formulation.residuals
    if weights == "W1":
        return np.ones(len(residuals))
    if isinstance(weights, str):
        n = float(formulation.dataset.used.sum())
        counts = np.array([residual.latent_count for residual in residuals])
        # Such a weight has no effect on the optimum, but a small one would spoil the scaling.
        counts[[residual.without_error for residual in residuals]] = max(counts.min(), 1)
        return n**-counts
    known = [residual.name for residual in residuals]
    for label in weights:
        if label not in known:
            raise ModelError(
                f"There is a weight for '{label}', but no equation has that label."
                f"{did_you_mean(label, known)} The labels are {listing(known, 30)}."
            )
    return np.array([weights.get(r.name, weights.get(r.label, 1.0)) for r in residuals])


def term_variances(formulation: Formulation, state: State) -> Array:
    """For each residual, how much its columns and latents would make it vary, taken apart."""
    point, variances = Point(formulation.program, state), []
    for residual in formulation.residuals:
        cases = formulation.program.numbers(residual.cases)
        cases = cases[:: max(len(cases) // SAMPLE, 1)]
        varying = tuple(s for s in symbols(residual.exact) if s.kind in (LOCAL, DATA))
        first = first_derivatives(residual.exact, varying)
        values = point.evaluate([*first, *first.values()], cases)
        pairs = zip(values[: len(first)], values[len(first) :], strict=True)
        if formulation.excesses:
            pairs = zip(map(winsorized, values[: len(first)]), values[len(first) :], strict=True)
        # A derivative by a column may be infinite, as that of sqrt(x) at 0.
        shares = [v.var() * (np.median(s**2) if s.ndim else s * s) for v, s in pairs]
        variance = float(sum(shares))
        variances.append(variance if 0 < variance < np.inf else 1.0)
    return np.array(variances)


def error_variances(
    formulation: Formulation, state: State, residuals: Sequence[Array]
) -> tuple[Array, Mask]:
    """The mean squared residuals, and which of them had to be raised from next to zero.

    Under a loss that resists outliers, the variances do so too.
    """
    variances = np.array([values @ values / len(values) for values in residuals])
    if formulation.excesses:
        variances = robust_variances(formulation, state)
    of_terms = term_variances(formulation, state)
    floors = SMALLEST_VARIANCE_SHARE * of_terms
    held = np.array([residual.without_error for residual in formulation.residuals])
    floored = held | (variances < floors)
    # What constraints hold at zero needs no huge weight, which would only cost precision.
    floors[held] = of_terms[held] * (variances / of_terms).min(where=~floored, initial=1.0)
    return np.where(floored, floors, variances), floored
