"""A scaled problem whose nearly parallel linear equalities are recombined to lie well apart.

A solver takes two such rows for met long before it is where they cross.
"""

from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.numerics.rank import separating
from pyomo_sem.solving.scaled import ScaledProblem


class SeparatedProblem(ScaledProblem):
    """`linear` marks the rows to recombine; the rest is as for `ScaledProblem`."""

    def __init__(self, *arguments: Any, linear: Mask) -> None:
        super().__init__(*arguments)
        self._rows = np.flatnonzero(linear[self._kept])
        rows, columns = super().jacobianstructure()
        self._others = ~np.isin(rows, self._rows)
        self._columns, places = np.unique(columns[~self._others], return_inverse=True)
        gradients = np.zeros((len(self._rows), len(self._columns)))
        at = np.searchsorted(self._rows, rows[~self._others]), places
        np.add.at(gradients, at, super().jacobian(self.start)[~self._others])
        self._combinations = separating(gradients, np.ones(len(gradients), dtype=bool))
        self._gradients = self._combinations @ gradients
        off_by = super().constraints(self.start) - self.row_lower
        self._at_start = self._combinations @ off_by[self._rows]
        self.row_lower[self._rows] = self.row_upper[self._rows] = 0.0

    def constraints(self, y: Array) -> Array:
        """From the start by the gradients, since recombining would magnify the rows' rounding."""
        values = super().constraints(y)
        values[self._rows] = self._at_start + self._gradients @ (y - self.start)[self._columns]
        return values

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        rows, columns = super().jacobianstructure()
        return (
            np.append(rows[self._others], self._rows.repeat(len(self._columns))),
            np.append(columns[self._others], np.tile(self._columns, len(self._rows))),
        )

    def jacobian(self, y: Array) -> Array:
        return np.append(super().jacobian(y)[self._others], self._gradients)

    def unscaled_multipliers(self, multipliers: Array) -> Array:
        own = multipliers.copy()
        own[self._rows] = multipliers[self._rows] @ self._combinations
        return super().unscaled_multipliers(own)

    def scaled_multipliers(self, multipliers: Array) -> Array:
        own = super().scaled_multipliers(multipliers)
        own[self._rows] = np.linalg.lstsq(self._combinations.T, own[self._rows])[0]
        return own
