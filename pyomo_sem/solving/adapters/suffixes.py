"""Pyomo's suffixes: the scaling that a model asks for, and the duals that it receives.

A dual is the optimal objective's derivative by the bound, as with other Pyomo solvers.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import isnan
from typing import Any

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.bridge.pyomo_internals import (
    SuffixFinder,
    active_export_suffix_generator,
    active_import_suffix_generator,
)
from pyomo_sem.bridge.reader import Reading
from pyomo_sem.errors import SolverError
from pyomo_sem.numerics.program import Duals
from pyomo_sem.solving.solution import Solution

_OF_ROWS, _OF_BOUNDS = "dual", ("ipopt_zL_out", "ipopt_zU_out")
_REDUCED_COSTS, _START_OF_BOUNDS = "rc", ("ipopt_zL_in", "ipopt_zU_in")


def scaling_factors(model: Any, components: list[Any]) -> Array:
    """As Pyomo finds them: on any block above, for the component, its container or all."""
    finder = SuffixFinder("scaling_factor", 1.0, model)
    factors = np.abs([1.0 if c is None else float(finder.find(c)) for c in components])
    for component, factor in zip(components, factors.tolist(), strict=True):
        if not 0 < factor < np.inf:
            raise SolverError(
                f"The scaling_factor of '{component.name}' is {factor:g}. Give a positive number."
            )
    return factors


def _receivers(model: Any) -> dict[str, Any]:
    suffixes = active_import_suffix_generator(model)
    known = (_OF_ROWS, _REDUCED_COSTS, *_OF_BOUNDS)
    return {name: suffix for name, suffix in suffixes if name in known}


def clear_duals(model: Any) -> None:
    for suffix in _receivers(model).values():
        suffix.clear_all_values()


def known_duals(reading: Reading, solution: Solution) -> Iterator[tuple[str, Any, float]]:
    """Each with the name of its suffix and its component."""
    families = []
    if solution.multipliers is not None:
        families.append((_OF_ROWS, reading.constraints, -solution.multipliers))
    if solution.bound_duals is not None:
        for name, duals in zip(_OF_BOUNDS, solution.bound_duals, strict=True):
            families.append((name, reading.variables, duals))
        families.append((_REDUCED_COSTS, reading.variables, np.add(*solution.bound_duals)))
    for name, components, duals in families:
        for component, dual in zip(components, duals.tolist(), strict=True):
            if component is not None and not isnan(dual):
                yield name, component, reading.sign * dual


def write_duals(model: Any, reading: Reading, solution: Solution) -> None:
    clear_duals(model)
    receivers = _receivers(model)
    for name, component, dual in known_duals(reading, solution) if receivers else ():
        if name in receivers:
            receivers[name][component] = dual


def _read(suffixes: dict[str, Any], reading: Reading, of_bounds: tuple[str, str]) -> Duals:
    """NaN where a suffix does not tell."""

    def read(name: str, components: list[Any]) -> Array:
        suffix = suffixes.get(name, {})
        told = [None if c is None or not suffix else suffix.get(c) for c in components]
        return reading.sign * np.array(told, dtype=float)  # None becomes NaN

    at_lower, at_upper = (read(name, reading.variables) for name in of_bounds)
    return Duals(-read(_OF_ROWS, reading.constraints), (at_lower, at_upper))


def with_duals_from(model: Any, reading: Reading, solution: Solution) -> Solution:
    """Takes along what a solver left in the model, since its next run may not be the best."""
    if not (receivers := _receivers(model)):
        return solution
    multipliers, bound_duals = _read(receivers, reading, _OF_BOUNDS)
    return replace(solution, multipliers=multipliers, bound_duals=bound_duals)


def start_duals(model: Any, reading: Reading) -> Duals | None:
    """Those that the model exports for a warm start, if any."""
    senders = dict(active_export_suffix_generator(model))
    if not any(len(senders.get(name, ())) for name in (_OF_ROWS, *_START_OF_BOUNDS)):
        return None
    return _read(senders, reading, _START_OF_BOUNDS)


def unscale_bound_duals(model: Any, objective: Any) -> None:
    """Pyomo's new interface unscales `dual`, but leaves IPOPT's own suffixes as it got them."""
    for name, suffix in _receivers(model).items():
        if name in _OF_BOUNDS:
            variables = list(suffix)
            of_objective, *factors = scaling_factors(model, [objective, *variables]).tolist()
            for variable, factor in zip(variables, factors, strict=True):
                suffix[variable] *= factor / of_objective
