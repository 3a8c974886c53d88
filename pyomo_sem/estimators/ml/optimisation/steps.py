"""One step of the ascent: the best point of a quadratic model, within the constraints."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, Protocol

import numpy as np

from pyomo_sem.algebra.expr import reduce_tree
from pyomo_sem.algebra.tape import Array, Indices
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import SolverError, listing
from pyomo_sem.estimators.distribution.quantities import has_integral, quantities
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.numerics.callbacks import Callbacks
from pyomo_sem.numerics.program import State
from pyomo_sem.solving.adapters.ipopt import SCALED, run_ipopt
from pyomo_sem.solving.adapters.ipopt_options import checked_options
from pyomo_sem.solving.presolve import solve_scaled
from pyomo_sem.solving.scaled import row_factors
from pyomo_sem.solving.solution import Stop

_IPOPT = {**SCALED, "tol": 1e-10, "bound_relax_factor": 0.0, "mu_init": 1e-3, "max_iter": 200}
# In units of a standard error, so near that an interior point stands for the bound itself.
AT_BOUND = 1e-5


class Steps(Protocol):
    def __call__(
        self, x: Array, gradient: Array, curvature: Array, unit: Array, lower: Array
    ) -> Array | Stop:
        """The point that maximises gradient·s − s·curvature·s/2, or why there is none."""


def bounded_step(x: Array, gradient: Array, curvature: Array, unit: Array, lower: Array) -> Array:
    """By an active-set method, so that a variance can end exactly at its bound."""
    matrix, scaled_gradient, least = (
        curvature * np.outer(unit, unit),
        gradient * unit,
        (lower - x) / unit,
    )
    step, held = np.zeros(len(x)), (least >= 0) & (scaled_gradient <= 0)
    for _ in range(3 * len(x)):
        free, move = ~held, np.zeros(len(x))
        move[free] = np.linalg.solve(
            matrix[np.ix_(free, free)], (scaled_gradient - matrix @ step)[free]
        )
        room = np.where(step + move < least, (least - step) / move, np.inf)
        if room.min() < 1:
            step += room.min() * move
            held[room.argmin()] = True
            continue
        step += move
        multipliers = np.where(held, scaled_gradient - matrix @ step, 0.0)
        if multipliers.max() <= 1e-12:
            break
        held[multipliers.argmax()] = False
    return np.where(held, lower, np.maximum(x + step * unit, lower))


def parameter_model(statement: Statement) -> Any:
    """A ConcreteModel of the free parameters `p`, and the constraints that have a closed form."""
    import pyomo.core as pyo

    from pyomo_sem.bridge.writer import pyomo_operation

    model = pyo.ConcreteModel("ml")
    model.p = pyo.Var(statement.free, initialize=0.0)
    # Stands in for the likelihood, and makes the reader list every parameter.
    model.objective = pyo.Objective(expr=sum(model.p.values()))
    model.stated = pyo.ConstraintList()
    for row in statement.rows:
        if not has_integral(row.body):
            body = reduce_tree(
                row.body,
                lambda leaf: leaf.value if leaf.op == "num" else model.p[leaf.name],
                lambda node, args: pyomo_operation(node.op, list(args)),
            )
            ends = [end if np.isfinite(end) else None for end in (row.lower, row.upper)]
            model.stated.add((ends[0], body, ends[1]))
    return model


class ConstrainedSteps(Callbacks):
    """The Pyomo model's callbacks, with the quadratic model for an objective.

    Constraints on integrals over the population follow as further rows, without their curvature.
    """

    def __init__(self, statement: Statement, dataset: Dataset, options: Mapping[str, Any]) -> None:
        from pyomo_sem.bridge.reader import read_model

        self._options = {**_IPOPT, **checked_options(options)}
        model = parameter_model(statement)
        reading = read_model(model)
        place = {id(variable): k for k, variable in enumerate(reading.variables)}
        self._own = np.array([place[id(model.p[name])] for name in statement.free])
        self._state, self._first_integral = reading.state, len(reading.nlp.lower)
        rows = [row for row in statement.rows if has_integral(row.body)]
        bodies = quantities(tuple(row.body for row in rows), statement.free)
        # IPOPT asks for the values and the Jacobian apart, and one pass gives both.
        at = lru_cache(maxsize=1)(lambda own: bodies(np.frombuffer(own), dataset))
        self._integrals = lambda x: at(x[self._own].tobytes())
        self._triangle = np.tril_indices(len(self._own))
        lower = np.append(reading.nlp.lower, [row.lower for row in rows])
        upper = np.append(reading.nlp.upper, [row.upper for row in rows])
        super().__init__(replace(reading.nlp, lower=lower, upper=upper))

    def __call__(
        self, x: Array, gradient: Array, curvature: Array, unit: Array, lower: Array
    ) -> Array | Stop:
        self._centre, self._linear_part, self._curvature = x, gradient, curvature
        blank, units = self._state, np.ones(len(self._state.x))
        state = State(blank.x.copy(), blank.lower.copy(), blank.upper, blank.settings)
        state.x[self._own], state.lower[self._own], units[self._own] = x, lower, unit
        method = partial(run_ipopt, options=self._options)
        solution = solve_scaled(method, self, state, units, 1.0, row_factors(self, state, units))
        if not solution.stop.converged:
            return Stop.INFEASIBLE if solution.stop is Stop.INFEASIBLE else Stop.STALLED
        found = solution.x[self._own]
        return np.where(found - lower < 1e-2 * AT_BOUND * unit, lower, found)

    def objective(self, x: Array, settings: Array) -> float:
        step = x[self._own] - self._centre
        return float(step @ (self._curvature @ step / 2 - self._linear_part))

    def gradient(self, x: Array, settings: Array) -> Array:
        gradient = np.zeros(len(x))
        gradient[self._own] = self._curvature @ (x[self._own] - self._centre) - self._linear_part
        return gradient

    def constraints(self, x: Array, settings: Array) -> Array:
        values = super().constraints(x, settings)
        values[self._first_integral :] = self._integrals(x)[0]
        return values

    @property
    def jacobian_structure(self) -> tuple[Indices, Indices]:
        rows, columns = super().jacobian_structure
        added = np.arange(self._first_integral, len(self.nlp.lower))
        return (
            np.append(rows, added.repeat(len(self._own))),
            np.append(columns, np.tile(self._own, len(added))),
        )

    def jacobian(self, x: Array, settings: Array) -> Array:
        return np.append(super().jacobian(x, settings), self._integrals(x)[1])

    @cached_property
    def hessian_structure(self) -> tuple[Indices, Indices]:
        first, second = (
            np.append(stated, self._own[own])
            for stated, own in zip(self._hessian.structure, self._triangle, strict=True)
        )
        return np.maximum(first, second), np.minimum(first, second)

    def hessian(self, x: Array, settings: Array, multipliers: Array, factor: float) -> Array:
        stated = super().hessian(x, settings, multipliers, factor)
        return np.append(stated, factor * self._curvature[self._triangle])


def steps_for(statement: Statement, dataset: Dataset, options: Mapping[str, Any]) -> Steps:
    if statement.rows:
        return ConstrainedSteps(statement, dataset, options)
    if options:
        raise SolverError(
            f"ml cannot use the solver option {listing(options)} here: it calls IPOPT only for "
            "constraints, and this model leaves it none. Keep to tol, max_iter and time_limit."
        )
    return bounded_step
