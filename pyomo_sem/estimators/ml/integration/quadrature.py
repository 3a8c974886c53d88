"""Chooses each case's quadrature: where its nodes lie, and how many it needs."""

from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.estimators.ml.integration.kernel import Integrals, Kernel, Quadratic, times
from pyomo_sem.estimators.ml.integration.modes import Modes, find_modes, linearised

# A finer rule would reach from one of a case's separate modes into another.
_FINEST_FOR_A_MODE = 27
# Steep items cut a posterior off on one side, and leave it a tail far wider than its mode.
_MOST_WIDENINGS = 6


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A row for each case in its order, and then one for each further mode with its own rule.

    A frame is kept relative to the normal posterior of the model as linearised at `mode`. So it
    follows the parameters, smoothly, and precise data need no new adaptation at every step.
    """

    case: Indices
    mode: Array
    jacobian: Array
    # Whether the frame follows; one that spans several modes stays where it is.
    follows: Mask
    offset: Array
    shape: Array
    counts: Indices
    finer_counts: Indices
    # What the next finer rule adds to the case's log-likelihood, and whether that is too much.
    correction: Array
    unsettled: Mask

    def with_rows(self, other: Self, rows: Indices) -> Self:
        """These `rows` of itself followed by `other`."""
        pairs = {f.name: (getattr(self, f.name), getattr(other, f.name)) for f in fields(self)}
        return type(self)(**{name: np.concatenate(pair)[rows] for name, pair in pairs.items()})

    def finer(self) -> Self:
        return replace(self, counts=self.finer_counts)

    def integrate(self, kernel: Kernel, quadratic: Quadratic, partials: bool = True) -> Integrals:
        """The origin of `quadratic` must be h at each case's first mode."""
        n = len(quadratic.gradient)
        if len(self.case) == n:
            return self._integrate_rows(kernel, quadratic, partials)
        rows = quadratic.take(self.case)
        moved = rows.moved(kernel.features(self.mode, rows.values))
        found, offset = self._integrate_rows(kernel, moved, partials), moved.origin - rows.origin
        log = found.log + np.einsum("ij,ij->i", offset, rows.gradient + moved.gradient) / 2
        total = log[:n].copy()
        np.logaddexp.at(total, self.case[n:], log[n:])
        shares = np.exp(log - total[self.case])

        def mixed(by_row: Array) -> Array:
            weighted = np.where(shares > 0, by_row.T * shares, 0.0).T
            np.add.at(weighted, self.case[n:], weighted[n:].copy())
            return weighted[:n]

        mean = mixed(found.mean + offset)
        apart = found.mean + offset - mean[self.case]
        covariance = mixed(found.covariance + apart[:, :, None] * apart[:, None])
        return Integrals(total, mean, covariance, mixed(found.partials))

    def _integrate_rows(self, kernel: Kernel, quadratic: Quadratic, partials: bool) -> Integrals:
        return kernel.integrate(quadratic, *self.frames(kernel, quadratic), self.counts, partials)

    def frames(self, kernel: Kernel, quadratic: Quadratic) -> tuple[Array, Array]:
        """Each row's centre and triangular root. The origin of `quadratic` is h at its mode."""
        if not kernel.rule.dimensions:
            return self.offset, self.shape
        centre, root = _reference_frame(kernel, quadratic, self.mode, self.jacobian, self.follows)
        return centre + times(root, self.offset), root @ self.shape


def _reference_frame(
    kernel: Kernel, quadratic: Quadratic, mode: Array, jacobian: Array, follows: Mask
) -> tuple[Array, Any]:
    size = len(kernel.rule.dimensions)
    step, covariance, _ = linearised(kernel, quadratic, mode, jacobian, quadratic.gradient)
    root = np.linalg.cholesky(covariance[:, :size, :size])
    # A second step along the same Jacobian keeps up with a narrow mode that moves by many widths.
    delta = kernel.features(mode + step, quadratic.values) - quadratic.origin
    slope = times(jacobian.transpose(0, 2, 1), quadratic.gradient_at(delta))
    if of_responses := kernel.of_responses(mode + step, quadratic.values, order=1):
        slope = slope + of_responses.gradient
    further = times(covariance, slope)
    centre = (mode + step + np.where(np.isfinite(further), further, 0.0))[:, :size]
    centre[~follows], root[~follows] = 0.0, np.eye(size)
    return centre, root


def _whitened(root: Array, covariance: Array) -> Any:
    return np.linalg.solve(root, np.linalg.solve(root, covariance).transpose(0, 2, 1))


def _refined(
    kernel: Kernel,
    quadratic: Quadratic,
    case: Indices,
    mode: Array,
    frame: tuple[Array, Array],
    node_counts: list[int],
    tolerance: Array,
) -> Quadrature:
    """Gives each row the first rule that the next finer one confirms to its `tolerance`."""
    (centre, covariance), n, size = frame, len(case), len(kernel.rule.dimensions)
    quadratic = quadratic.take(case)
    quadratic = quadratic.moved(kernel.features(mode, quadratic.values))
    root: Any = np.linalg.cholesky(covariance)

    def integrate(rows: Indices, count: int) -> tuple[Array, Array, Array]:
        own = np.full(len(rows), count)
        found = kernel.integrate(
            quadratic.take(rows), centre[rows], root[rows], own, partials=False
        )
        mean = mode[rows, :size] + found.mean[:, :size]
        return found.log, mean, found.covariance[:, :size, :size]

    # Matching the posterior's moments mends a frame that the modes alone made skewed or narrow.
    # Random nodes must not choose their own frame, or their errors would all point one way.
    open_, first_count = np.arange(n), node_counts[0] + 1 if kernel.is_random else node_counts[1]
    for _ in range(_MOST_WIDENINGS if kernel.has_responses else 1):
        _, mean, spread = integrate(open_, first_count)
        ratios = np.linalg.eigvalsh(np.nan_to_num(_whitened(root[open_], spread)))
        resolved = ratios[:, 0] > 0.6
        centre[open_[resolved]] = mean[resolved]
        root[open_[resolved]] = np.linalg.cholesky(spread[resolved])
        if not len(open_ := open_[resolved & (ratios[:, -1] > 1.3)]):
            break

    open_ = np.arange(n)
    counts, correction = np.ones((2, n), dtype=np.intp), np.zeros(n)
    log, mean, spread = integrate(open_, node_counts[0])
    for count, finer in pairwise(node_counts):
        finer_log, finer_mean, finer_spread = integrate(open_, finer)
        counts[:, open_], correction[open_] = [[count], [finer]], finer_log - log
        drift = np.linalg.solve(root[open_], (finer_mean - mean)[:, :, None])
        error = np.maximum(np.abs(finer_log - log), np.abs(drift).max(axis=(1, 2)) / 4)
        if kernel.is_coarse:  # the gradient needs the second moments, which settle last
            change = _whitened(root[open_], finer_spread - spread)
            error = np.maximum(error, np.abs(change).max(axis=(1, 2)) / 8)
        left = ~(error <= tolerance[open_])
        open_, log = open_[left], finer_log[left]
        mean, spread = finer_mean[left], finer_spread[left]
        if not len(open_):
            break

    jacobian = kernel.jacobian(mode, quadratic.values)
    narrow = linearised(kernel, quadratic, mode, jacobian, quadratic.gradient)[1][:, :size, :size]
    follows = np.einsum("ikl,ilk->i", np.linalg.inv(narrow), covariance) < size + 4
    reference_centre, reference_root = _reference_frame(kernel, quadratic, mode, jacobian, follows)
    inverse = np.linalg.inv(reference_root)
    offset, shape = times(inverse, centre - reference_centre), inverse @ root
    unsettled = np.isin(np.arange(n), open_)
    return Quadrature(
        case, mode, jacobian, follows, offset, shape, counts[0], counts[1], correction, unsettled
    )


def _spanning_frames(modes: Modes, cases: Indices) -> tuple[Array, Array]:
    """For each of the cases, a mean and a covariance that span all of its modes."""
    shares, size = modes.shares[:, cases], modes.covariances.shape[-1]
    points = np.where(shares[:, :, None] > 0, modes.points[:, cases, :size], 0.0)
    centre = np.einsum("mi,mik->ik", shares, points)
    # A light mode must lie within the nodes' reach too.
    shares = np.maximum(shares, (shares > 0) / 25)
    between = np.einsum("mi,mik,mil->ikl", shares, points - centre, points - centre)
    return centre, modes.covariances[0, cases] + between


def adapt_quadrature(
    kernel: Kernel,
    quadratic: Quadratic,
    start: Array,
    variances: Array,
    tolerance: float,
    nodes: int | None,
    importance: Array,
) -> Quadrature:
    """The origin of `quadratic` is h at `start`. `variances` say how far the unknowns range.

    A case's error counts against the `tolerance` in proportion to its `importance`.
    """
    size, n = len(kernel.rule.dimensions), len(start)
    every, no = np.arange(n), np.zeros(n, dtype=bool)
    if not size:
        none, counts = np.zeros((n, 0, 0)), np.ones(n, dtype=np.intp)
        return Quadrature(
            every, start, none, no, np.zeros((n, 0)), none, counts, counts, np.zeros(n), no
        )
    modes = find_modes(kernel, quadratic, start, variances)
    node_counts, allowed = kernel.node_counts(nodes), kernel.tolerance(tolerance) / importance

    def spanning(cases: Indices) -> Quadrature:
        frames, within = _spanning_frames(modes, cases), allowed[cases]
        heaviest = modes.points[0, cases]
        return _refined(kernel, quadratic, cases, heaviest, frames, node_counts, within)

    short = [count for count in node_counts if count <= _FINEST_FOR_A_MODE]
    if len(short) < 2 or not modes.separate.any():
        return spanning(every)
    rows = np.nonzero((modes.shares > 0) & modes.separate)
    points, shares = modes.points[rows], modes.shares[rows]
    frames = points[:, :size].copy(), modes.covariances[rows]
    apart = _refined(kernel, quadratic, rows[1], points, frames, short, allowed[rows[1]] / shares)
    apart = replace(apart, correction=apart.correction * shares)
    # With nodes of the user's choice, spanning the modes could only be worse.
    failed = apart.case[apart.unsettled] if nodes is None else every[:0]
    whole = np.flatnonzero(~modes.separate | np.isin(every, failed))
    kept = np.flatnonzero(~np.isin(apart.case, failed))
    if not len(whole):
        return apart
    is_first = rows[0][kept] == 0
    firsts = np.append(np.arange(len(whole)), len(whole) + kept[is_first])
    firsts = firsts[np.argsort(np.append(whole, apart.case[kept[is_first]]))]
    return spanning(whole).with_rows(apart, np.append(firsts, len(whole) + kept[~is_first]))
