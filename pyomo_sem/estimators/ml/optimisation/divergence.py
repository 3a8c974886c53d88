"""Tells an ascent that runs off to infinity from one that is only slow."""

from collections.abc import Sequence

import numpy as np

from pyomo_sem.algebra.tape import Mask
from pyomo_sem.estimators.ml.likelihood.information import units_of
from pyomo_sem.estimators.ml.likelihood.marginal import Evaluation

CHECKPOINT_EVERY = 25
# A parameter diverges if it grew from each of so many checkpoints to the next, by this factor in
# all, to this many of its units, while the log-likelihood's gain between the last two fell to this.
_CHECKPOINTS, _GROWTH, _FAR, _LEVELLED_OFF = 6, 30, 10, 0.02


def diverging(checkpoints: Sequence[Evaluation], here: Evaluation) -> Mask:
    last = checkpoints[-_CHECKPOINTS:]
    if len(last) < _CHECKPOINTS or last[-1].loglik - last[-2].loglik > _LEVELLED_OFF:
        return np.zeros(len(here.x), dtype=bool)
    sizes = np.abs([point.x for point in last])
    growing = (np.diff(sizes, axis=0) > 0).all(axis=0) & (sizes[-1] > _FAR * units_of(here))
    growth = np.where(growing, sizes[-1] / sizes[0], 0.0)
    # A variance grows as the square of the paths that run off with it.
    return (growth > np.sqrt(_GROWTH)) & (growth.max() > _GROWTH)
