"""Finds the modes of each case's posterior, all cases at once."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.estimators.ml.integration.kernel import Kernel, Quadratic, times

# A mode lighter than this, beside the heaviest, is left out.
_LEAST_MASS = 1e-7
_STEPS = 30
# In sds: how far out the search starts, and how far from a mode a rule of its own may reach.
_SEARCH, _REACH_OF_A_RULE = 3.5, 7.5


@dataclass(frozen=True, eq=False)
class Modes:
    """By start and case. The covariances are those of the latents that need quadrature."""

    points: Array
    covariances: Array
    # Each mode's share of its case's posterior; 0 if it is too light, or is found twice.
    shares: Array
    # The cases that have several modes, all so far apart that each can have its own rule.
    separate: Mask


def _inverses(matrices: Array) -> Any:
    """For the smallest, a call of LAPACK for each would cost far more than the arithmetic."""
    if matrices.shape[1] == 1:
        return 1 / matrices
    if matrices.shape[1] == 2:
        (a, b), (c, d) = matrices.transpose(1, 2, 0)
        if (determinants := a * d - b * c).all():
            return (np.array([[d, -b], [-c, a]]) / determinants).transpose(2, 0, 1)
    return np.linalg.inv(matrices)


def linearised(
    kernel: Kernel, quadratic: Quadratic, points: Array, jacobian: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """The Gauss-Newton step, the covariance that goes with it, and the slope in the unknowns.

    `gradient` is that of `quadratic` at the `points`.
    """
    across = jacobian.transpose(0, 2, 1)
    precision, slope = across @ (quadratic.precision @ jacobian), times(across, gradient)
    if further := kernel.of_responses(points, quadratic.values):
        precision, slope = precision + further.curvature, slope + further.gradient
    covariance = _inverses(precision)
    return times(covariance, slope), covariance, slope


def _log_density(kernel: Kernel, quadratic: Quadratic, points: Array) -> tuple[Array, Array]:
    delta = kernel.features(points, quadratic.values) - quadratic.origin
    gradient = quadratic.gradient_at(delta)
    log_density = np.einsum("ij,ij->i", delta, quadratic.gradient + gradient) / 2
    if further := kernel.of_responses(points, quadratic.values, order=0):
        log_density += further.log
    return np.where(np.isfinite(log_density), log_density, -np.inf), gradient


def _ascend(kernel: Kernel, quadratic: Quadratic, points: Array) -> tuple[Array, Array]:
    """Gauss-Newton steps from each point, shortened where they fail. Also the log-densities."""
    log_density, gradient = _log_density(kernel, quadratic, points)
    reach, open_ = np.ones(len(points)), np.flatnonzero(np.isfinite(log_density))
    for _ in range(_STEPS):
        if not len(open_):
            break
        own = quadratic.take(open_)
        jacobian = kernel.jacobian(points[open_], own.values)
        step, _, slope = linearised(kernel, own, points[open_], jacobian, gradient[open_])
        step = step * reach[open_, None]
        promise = np.einsum("ij,ij->i", step, slope)
        trial, trial_gradient = _log_density(kernel, own, points[open_] + step)
        better = trial >= log_density[open_] + 0.1 * promise
        moved = open_[better]
        points[moved] += step[better]
        log_density[moved], gradient[moved] = trial[better], trial_gradient[better]
        reach[open_] = np.minimum(reach[open_] * np.where(better, 2.0, 0.3), 1.0)
        open_ = open_[promise > 0.01]
    return points, log_density


def _starts(kernel: Kernel, quadratic: Quadratic, start: Array, variances: Array) -> Array:
    """The start, and points around what the linear equations alone say of the unknowns."""
    if kernel.is_log_concave:
        return start[None].copy()
    count, size = start.shape[1], len(kernel.rule.dimensions)
    whole: Any = quadratic.precision
    through = whole[:, :count, count:] @ np.linalg.pinv(whole[:, count:, count:], 1e-10)
    precision = whole[:, :count, :count] - through @ whole[:, count:, :count]
    gradient = quadratic.gradient[:, :count] - times(through, quadratic.gradient[:, count:])
    if further := kernel.of_responses(start, quadratic.values, only_linear=True):
        precision, gradient = precision + further.curvature, gradient + further.gradient
    covariance = np.linalg.inv(precision + np.diag(0.1 / variances))
    centre, root = start + times(covariance, gradient), np.linalg.cholesky(covariance)
    around = [centre + way * root[:, :, k] for k in range(size) for way in (_SEARCH, -_SEARCH)]
    return np.array([start, *around])


def find_modes(kernel: Kernel, quadratic: Quadratic, start: Array, variances: Array) -> Modes:
    """The heaviest mode of each case comes first. The origin of `quadratic` is h at `start`."""
    size, n = len(kernel.rule.dimensions), len(start)
    starts = _starts(kernel, quadratic, start, variances)
    every = quadratic.take(np.tile(np.arange(n), len(starts)))
    points, log_densities = _ascend(kernel, every, np.concatenate(starts))
    jacobian = kernel.jacobian(points, every.values)
    covariances = linearised(kernel, every, points, jacobian, every.gradient)[1]
    masses = (log_densities + np.linalg.slogdet(covariances)[1] / 2).reshape(-1, n)
    order = np.argsort(-masses, axis=0, kind="stable") * n + np.arange(n)
    points, covariances = points[order], covariances[order][..., :size, :size]
    masses = np.nan_to_num(np.exp(masses.ravel()[order] - masses.max(axis=0)), nan=1.0)
    masses[masses < _LEAST_MASS] = 0.0

    precisions, apart = np.linalg.inv(covariances), {}
    for first, second in combinations(range(len(starts)), 2):
        gap = (points[first] - points[second])[:, :size]
        apart[first, second] = [
            np.sqrt(np.einsum("ik,ikl,il->i", gap, precisions[k], gap)) for k in (first, second)
        ]
        masses[second, apart[first, second][0] < 1] = 0.0
    separate = (masses > 0).sum(axis=0) > 1
    for (first, second), (there, back) in apart.items():
        is_clear = _REACH_OF_A_RULE / there + _REACH_OF_A_RULE / back < 1
        separate &= is_clear | (masses[first] * masses[second] == 0)
    return Modes(points, covariances, masses / masses.sum(axis=0), separate)
