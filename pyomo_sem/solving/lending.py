"""A ConcreteModel that is lent to a solver, and comes back as it was."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.bridge.pyomo_internals import read_values
from pyomo_sem.bridge.reader import Reading
from pyomo_sem.bridge.writer import refuse_lacking_functions
from pyomo_sem.numerics.program import State


@dataclass(frozen=True, eq=False)
class LentModel:
    model: Any
    reading: Reading
    # Writes a state's values and settings.
    write: Callable[[State], None]
    # Writes the suffix `scaling_factor` that suits a state.
    write_scaling: Callable[[State], None]
    # The settings that relax the kinks.
    relaxations: Sequence[int]
    # The unknowns whose bounds may hold a case to one side of a kink.
    kink_parts: Indices
    # Whether a user may hold the model, so that its values must be put back too.
    is_public: bool

    def to_other_solver(self, name: str) -> Self:
        """Raises SolverError if only our own solvers can read the model."""
        refuse_lacking_functions(name, self.reading.nlp)
        return self

    @contextmanager
    def holding(self, state: State, kept_rows: Mask | None = None) -> Iterator[None]:
        own, variables = self.reading.state, self.reading.variables
        changed = np.flatnonzero((state.lower != own.lower) | (state.upper != own.upper))
        bounds = [(variables[k].lower, variables[k].upper) for k in changed]
        dropped = [] if kept_rows is None else np.flatnonzero(~kept_rows).tolist()
        rows = [row for k in dropped if (row := self.reading.constraints[k]) is not None]
        try:
            self.write(state)
            for k in changed:
                variables[k].bounds = (float(state.lower[k]), float(state.upper[k]))
            for row in rows:
                row.deactivate()
            yield
        finally:
            for row in rows:
                row.activate()
            for k, own_bounds in zip(changed, bounds, strict=True):
                variables[k].bounds = own_bounds
            if self.is_public:
                self.write(own)

    def point(self) -> Array:
        """The values in the model; NaN where one is missing."""
        x = read_values(self.reading.variables)
        # The sums that the reader gave an unknown of their own must be worked out anew.
        has_sums = any(row is None for row in self.reading.constraints)
        return self.reading.read_state().x if has_sums and np.isfinite(x).all() else x
