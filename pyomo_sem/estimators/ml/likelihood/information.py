"""The log-likelihood's curvature: from the cases' gradients, or from differences of their sum."""

from collections.abc import Callable

import numpy as np

from pyomo_sem.algebra.expr import depends_on, symbols
from pyomo_sem.algebra.functions import kink_arguments
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.estimators.ml.likelihood.evaluation import Evaluation
from pyomo_sem.estimators.ml.likelihood.marginal import Likelihood
from pyomo_sem.language.spec import PARAM

# In standard errors.
_DIFFERENCE, PAST_A_CORNER = 1e-4, 1e-2
# Differences end when they have confirmed so many axes in a row, each to this share.
_CONFIRMATIONS, _AGREEMENT = 3, 0.01


def units_of(value: Evaluation) -> Array:
    """About each parameter's standard error, were the others known."""
    diagonal = value.own_information
    size = np.maximum(np.abs(value.x), 1.0)
    informed = diagonal * size**2 > 1e-24
    return np.where(informed, np.where(informed, diagonal, 1.0) ** -0.5, size)


def positive(curvature: Array, unit: Array, floor: float) -> Array:
    """With each eigenvalue, in these units, replaced by its size and by at least `floor`."""
    scale = np.outer(unit, unit)
    values, vectors = np.linalg.eigh(curvature * scale)
    return (vectors * np.maximum(np.abs(values), floor)) @ vectors.T / scale


def kink_parameters(likelihood: Likelihood) -> Mask:
    """The parameters inside a kink that no integral smooths, such as pos(x − x0) of a column."""
    statement, found = likelihood.statement, set()
    parts = [(b.group, b.kernel.rule.dimensions if b.kernel else ()) for b in likelihood.blocks]
    for group, smoothing in parts or [(group, ()) for group in range(len(statement.systems))]:
        entries = likelihood.positions[group].entries
        system = likelihood.positions[group].system
        predictors = (response.predictor for response in system.responses)
        for argument in kink_arguments(*system.curves.values(), *predictors, *entries):
            if not depends_on(argument, smoothing):
                found |= {s.name for s in symbols(statement.in_free(argument), kind=PARAM)}
    return np.array([name in found for name in statement.free], dtype=bool)


def _with_weak_axes_measured(
    information: Array, difference: Callable[[Array, float], Array]
) -> Array:
    """Louis's identity takes the missing information from the complete. Where little is left, the
    nodes' error in their fourth moments shows; the gradient needs only the second."""
    values, vectors = np.linalg.eigh(information)
    turned, confirmed = np.diag(values), 0
    for k, (value, axis) in enumerate(zip(values, vectors.T, strict=True)):
        column = vectors.T @ difference(axis, _DIFFERENCE / np.sqrt(max(abs(value), 1e-2)))
        if np.isfinite(column).all():
            turned[k, k:] = turned[k:, k] = column[k:]
        confirmed = 0 if abs(column[k] - value) > _AGREEMENT * abs(value) else confirmed + 1
        if confirmed == _CONFIRMATIONS:
            break
    return vectors @ turned @ vectors.T


def observed_information(
    likelihood: Likelihood, here: Evaluation, held: Mask, is_final: bool = False
) -> Array:
    """Minus the Hessian. The rows of the parameters that are `held` at a bound are zero.

    Unless the likelihood has its own way to it, differences are taken along the axes of the cases'
    gradients, so that a direction about which the data say little is measured as well as any other.
    """
    unit, free = units_of(here), ~held
    if (corners := kink_parameters(likelihood) & free).any():
        # The maximum may lie on a corner, where a difference would span two smooth pieces.
        here = likelihood(here.x + PAST_A_CORNER * unit * corners)
    block, scale = np.ix_(free, free), np.outer(unit, unit)

    def difference(axis: Array, length: float) -> Array:
        for signed in (length, -length):
            x = here.x.copy()
            x[free] += signed * axis * unit[free]
            if (there := likelihood(x, with_outer=False)).is_finite:
                return ((here.gradient - there.gradient) * unit)[free] / signed
        return np.full(len(axis), np.nan)

    if (direct := likelihood.information(here.x)) is not None:
        if is_final and likelihood.checks_its_error and np.isfinite(direct).all():
            direct[block] = (
                _with_weak_axes_measured((direct * scale)[block], difference) / scale[block]
            )
        return direct * np.outer(free, free)
    values, vectors = np.linalg.eigh((here.outer * scale)[block])
    floor = np.clip(10 * likelihood.least_error_share(here.x), 1e-7, 1e-3)
    lengths = _DIFFERENCE / np.sqrt(np.maximum(values, floor))
    columns = np.empty(vectors.shape)
    for k, axis in enumerate(vectors.T):
        columns[:, k] = difference(axis, lengths[k])
        # The cases' gradients can understate the curvature by far, as for a 0/1 column's variance.
        if (shorter := _DIFFERENCE / np.sqrt(abs(axis @ columns[:, k]))) < lengths[k] / 3:
            columns[:, k], lengths[k] = difference(axis, shorter), shorter
    # Of each entry's two estimates, that from the shorter difference counts for more.
    turned = vectors.T @ columns
    shares = lengths[:, None] / (lengths[:, None] + lengths)
    turned = turned * shares + (turned * shares).T
    information = np.zeros(scale.shape)
    information[block] = vectors @ turned @ vectors.T
    return information / scale
