"""Start values for a mixture's shape, from the scores of a fit with normal latents.

The scores are taken as the latents plus normal noise of one size for all cases. A mixture for them
then costs a few matrix products a step, so many can be tried.
"""

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.estimators.distribution.mixture import shape_values

_TRIALS, _STEPS, _MOST_CASES = 12, 60, 2000
# Well above the floors, which the likelihood may then go down to.
_LEAST_VARIANCE, _LEAST_SHARE = 0.05, 0.02
_RELIABILITIES = (0.1, 1.0)
# In log-likelihood.
_SAME = 0.3


class ScoreMixtures:
    """Of one group, whose latents have this `covariance`."""

    def __init__(
        self, scores: Array, weights: Array, covariance: Array, rng: np.random.Generator
    ) -> None:
        """Raises LinAlgError unless the covariance is positive definite."""
        kept = rng.permutation(len(scores))[:_MOST_CASES]
        scores, self._weights, self._rng = scores[kept], weights[kept], rng
        centred = scores - np.average(scores, axis=0, weights=self._weights)
        standard = np.linalg.solve(np.linalg.cholesky(covariance), centred.T)
        # Posterior means are shrunk by their reliability, which is also their variance.
        values, axes = np.linalg.eigh(standard * self._weights @ standard.T / self._weights.sum())
        values = values.clip(*_RELIABILITIES)
        # In these units no component may have a variance below 1.
        least = np.sqrt(1 / values - 1 + _LEAST_VARIANCE)
        self._points = standard.T @ axes / values / least
        self._back, self._variances = axes * least, 1 / values / least**2
        squares = self._points[:, :, None] * self._points[:, None]
        self._powers = np.column_stack([np.ones(len(kept)), self._points, *squares.swapaxes(0, 1)])

    def _step(self, shares: Array, means: Array, variances: Array, axes: Array) -> list[Array]:
        """Of the EM algorithm, by trial and component. The log-likelihoods before it come last."""
        size = means.shape[-1]
        precisions = (axes / variances[:, :, None]) @ axes.swapaxes(2, 3)
        slopes = np.einsum("tkij,tkj->tki", precisions, means)
        constants = np.log(shares) - (np.log(variances) + slopes * means).sum(axis=2) / 2
        parts = constants[:, :, None], slopes, -precisions.reshape(*shares.shape, -1) / 2
        joint = np.concatenate(parts, axis=2) @ self._powers.T
        highest = joint.max(axis=1, keepdims=True)
        odds = np.exp(np.maximum(joint - highest, -50.0))
        total = odds.sum(axis=1, keepdims=True)
        sums = (odds * (self._weights / total)) @ self._powers
        moments = sums[:, :, 1:] / sums[:, :, :1]
        means, second = moments[:, :, :size], moments[:, :, size:].reshape(precisions.shape)
        variances, axes = np.linalg.eigh(second - means[..., None] * means[:, :, None])
        shares = (sums[:, :, 0] / self._weights.sum()).clip(_LEAST_SHARE)
        shares /= shares.sum(axis=1, keepdims=True)
        logliks = (highest + np.log(total))[:, 0] @ self._weights
        return [shares, means, variances.clip(1.0), axes, logliks]

    def shapes(self, count: int, wanted: int) -> list[Array]:
        """Values of the shape's parameters: the distinct best first, and then scattered ones."""
        trials, size = max(_TRIALS, wanted), self._points.shape[1]
        state = [
            np.full((trials, count), 1 / count),
            self._rng.choice(self._points, (trials, count)),
            (self._variances * self._rng.uniform(0.2, 1.5, (trials, count, 1))).clip(1.0),
            np.tile(np.eye(size), (trials, count, 1, 1)),
        ]
        *scattered, _ = self._step(*state)
        for _ in range(_STEPS):
            *state, logliks = self._step(*state)
        order = np.argsort(-logliks, kind="stable")
        is_new = np.append(True, np.diff(logliks[order]) < -_SAME)
        found = [[part[k] for part in state] for k in order[is_new]]
        found += [[part[k] for part in scattered] for k in order[~is_new]]
        return [self._without_noise(*own) for own in found[:wanted]]

    def _without_noise(self, shares: Array, means: Array, variances: Array, axes: Array) -> Array:
        roots = self._back @ (axes * np.sqrt(variances - 1)[:, None])
        covariances = roots @ roots.swapaxes(1, 2) + _LEAST_VARIANCE * np.eye(len(self._back))
        return shape_values(shares, means @ self._back.T, covariances)
