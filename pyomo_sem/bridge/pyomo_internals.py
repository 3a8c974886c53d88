"""All that we use of Pyomo beyond its documented interfaces: look here first after an upgrade.

Only `solving/adapters/contrib_plugin.py`, which implements an interface there, has more.
`pyomo.contrib` is slow to import, so only the functions that need it do.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core import Reals
from pyomo.core.base.block import BlockData as BlockData
from pyomo.core.base.component import ActiveComponent as ActiveComponent
from pyomo.core.base.suffix import SuffixFinder as SuffixFinder
from pyomo.core.base.suffix import active_export_suffix_generator as active_export_suffix_generator
from pyomo.core.base.suffix import active_import_suffix_generator as active_import_suffix_generator
from pyomo.core.expr.numvalue import as_numeric as as_numeric
from pyomo.core.staleflag import StaleFlagManager as StaleFlagManager

from pyomo_sem.algebra.tape import Array


def restricted_positions(variables: list[Any]) -> list[int]:
    """Of those that are fixed, bounded or not real. `bounds` takes ten times as long to tell."""
    return [
        k
        for k, v in enumerate(variables)
        if v is not None and not (v._lb is v._ub is None and v._domain is Reals and not v._fixed)
    ]


def read_values(variables: Sequence[Any]) -> Array:
    """NaN where one is missing, and 0 for what the reader added. `value` is slower."""
    return np.array([0.0 if v is None else v._value for v in variables], dtype=float)


def write_values(variables: Sequence[Any], x: Array) -> None:
    """As `set_value` without validation, which would add a sixth to a fit of many short solves."""
    fresh = StaleFlagManager.get_flag(0)
    for variable, value in zip(variables, x.tolist(), strict=True):
        if variable is not None and not variable._fixed:
            variable._value, variable._stale = value, fresh


def is_complementarity(constraint: Any) -> bool:
    """The transformation mpec.nl leaves a mark that is meant for the NL writer alone."""
    return hasattr(constraint, "_complementarity")


def attach_symbols(results: Any, symbols: Any) -> None:
    """Where `model.solutions.load_from` looks for them."""
    results._smap = symbols


def lower_bound(expr: Any) -> float:
    """By interval arithmetic on the variables' bounds."""
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

    lower = compute_bounds_on_expr(expr)[0]
    return -np.inf if lower is None else float(lower)


def refuse_in_nl_files(node_type: type, refusal: Callable[[str], Exception]) -> None:
    """For a kind of unary function, of which the NL writer would look the name up in vain."""
    from pyomo.repn import ampl

    def handle(visitor: Any, node: Any, argument: Any) -> Any:
        try:
            return ampl.handle_unary_node(visitor, node, argument)
        except KeyError:
            raise refusal(node.getname()) from None

    ampl._operator_handles[node_type] = handle


def contrib_solver(name: str) -> Any:
    """The solver of that name in `pyomo.contrib.solver`, or None."""
    from pyomo.contrib.solver.common.factory import SolverFactory

    return SolverFactory(name) if name in SolverFactory else None


def contrib_solve(solver: Any) -> Callable[..., Any] | None:
    """The solver's `solve` in the interface of `pyomo.contrib.solver`, if it has one."""
    from pyomo.contrib.solver.common.base import LegacySolverWrapper, SolverBase

    if not isinstance(solver, LegacySolverWrapper):
        return solver.solve if isinstance(solver, SolverBase) else None
    # The wrapper would keep our options in the user's object, and drop an unconverged point.
    is_plain = type(solver).solve is LegacySolverWrapper.solve
    return super(LegacySolverWrapper, solver).solve if is_plain else None


def has_asl_library() -> bool:
    from pyomo.contrib.pynumero.asl import AmplInterface

    return bool(AmplInterface.available())
