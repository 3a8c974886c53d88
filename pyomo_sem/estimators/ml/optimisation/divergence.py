"""Tells an ascent that runs off to infinity from one that is only slow."""

from collections.abc import Sequence

import numpy as np

from pyomo_sem.algebra.tape import Mask
from pyomo_sem.estimators.ml.likelihood.evaluation import Evaluation
from pyomo_sem.estimators.ml.likelihood.information import units_of

CHECKPOINT_EVERY = 25
# A parameter diverges if it has grown at each of at least so many checkpoints, by this factor in
# all and to this many of its units, while the log-likelihood's gain from one to the next fell to
# this.
_CHECKPOINTS, _GROWTH, _FAR, _LEVELLED_OFF = 5, 30, 10, 0.02


def diverging(checkpoints: Sequence[Evaluation]) -> Mask:
    last = checkpoints[-1]
    if len(checkpoints) <= _CHECKPOINTS or last.loglik - checkpoints[-2].loglik > _LEVELLED_OFF:
        return np.zeros(len(last.x), dtype=bool)
    sizes = np.abs([point.x for point in reversed(checkpoints)])
    run = np.cumprod(np.diff(sizes, axis=0) < 0, axis=0).sum(axis=0)
    growing = (run >= _CHECKPOINTS) & (sizes[0] > _FAR * units_of(last))
    growth = np.where(growing, sizes[0] / sizes[run, np.arange(len(run))], 0.0)
    # A variance grows about as the square of the paths that run off with it, and may be ahead.
    return (growth > 0.8 * np.sqrt(_GROWTH)) & (growth.max() > _GROWTH)
