"""Reads a Pyomo model as it stands: active components, bounds, fixed variables, parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import isfinite
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import InvalidConstraintError

from pyomo_sem.algebra.tape import Array
from pyomo_sem.bridge import pyomo_internals
from pyomo_sem.bridge.discrete import Discrete, read_discrete, read_sets
from pyomo_sem.bridge.lifting import lift
from pyomo_sem.bridge.matcher import Matcher
from pyomo_sem.bridge.patterns import Patterns
from pyomo_sem.errors import SolverError
from pyomo_sem.numerics.callbacks import Callbacks
from pyomo_sem.numerics.hoisted_callbacks import callbacks_for
from pyomo_sem.numerics.nlp import Nlp, program_nlp
from pyomo_sem.numerics.program import Program, State

_READABLE = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.Suffix, Patterns)
_NO_PROGRAM = Program(1, (), (), {}, ())
# How far outside its bounds a solver may have left a value that is then fixed, relative to it.
_OVERSHOOT = 1e-6
# IPOPT's bound_push and bound_frac: how far it moves a start, by a bound's size and by the range.
_BOUND_PUSH = 1e-2


@dataclass(frozen=True, eq=False)
class Reading:
    nlp: Nlp
    state: State
    # Reads the values, bounds and settings again, as they stand then.
    read_state: Callable[[], State]
    # In the order of `state.x` and of the rows; None for what the reader added.
    variables: list[Any]
    constraints: list[Any]
    objective: Any
    sign: int  # -1 if the objective is maximised
    # The model case by case, if it was made from patterns and its edits kept that structure.
    program: Program | None
    # Gives the units: the program, or if edits hid it, the unedited one with their unknowns.
    guide: Program
    # Whether the objective, and whether everything, is as the patterns were written.
    same_objective: bool
    same_components: bool
    # The position of each nested sum's variable, and the row that defines it.
    nested_sums: dict[int, int]
    discrete: Discrete

    @cached_property
    def callbacks(self) -> Callbacks:
        return callbacks_for(self.nlp)

    def start_from(self, state: State) -> State:
        """`state`, or a point just inside its bounds if a function of a sum is undefined there.

        IPOPT moves each variable off its bounds, but would leave a nested sum's at the old sum.
        """
        if not self.nested_sums or _is_differentiable(self.callbacks, state):
            return state
        return _with_nested_sums(_off_bounds(state), self.nlp, self.nested_sums)


def read_model(model: Any, patterns: Patterns | None = None) -> Reading:
    """`patterns` are those that the model was expanded from, if it was."""
    is_block = isinstance(model, pyomo_internals.BlockData)
    if not is_block or isinstance(model.model(), pyo.AbstractModel):
        raise SolverError(
            "pyomo_sem.ipopt takes a ConcreteModel or a Block of one, and no kernel model. "
            "For an AbstractModel, call create_instance() first."
        )
    _refuse_other_components(model)
    patterns = patterns or next(model.component_objects(Patterns, active=True), None)
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise SolverError(
            f"The model has {len(objectives)} active objectives "
            f"({', '.join(o.name for o in objectives[:4])}). Deactivate all but one."
        )
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    objective = objectives[0] if objectives else None
    sign = 1 if objective is None else int(objective.sense)

    patterns = patterns or Patterns(_NO_PROGRAM, [], [])
    active = {id(c) for c in constraints} | ({id(objective)} if sign > 0 else set())
    known, known_constraints, whole = patterns.unchanged(active)
    base = program_nlp(known)
    cases = patterns.expansion.cases if patterns.expansion else {}
    matcher = Matcher(patterns.variables, patterns.settings, len(base.lower), cases)
    if objective is not None and not known.objective:
        matcher.add_objective(objective, objective.expr, sign)
    added_terms = patterns.added_to_deviance() if known.objective else []
    for term in added_terms:
        matcher.add_objective(objective, term, sign)
    already_read = set(map(id, known_constraints))
    for constraint in constraints:
        if id(constraint) not in already_read:
            _add_constraint(matcher, constraint)

    sets = read_sets(model, matcher.position)
    added, variables = matcher.patterns(), matcher.variables
    discrete = read_discrete(variables, sets)
    lower, upper = _bounds([(0, 0) if c is None else _bounds_of(c) for c in matcher.constraints])
    program: Program | None = known
    added_variables = variables[len(patterns.variables) :]
    if patterns.program is _NO_PROGRAM:
        program = None
    elif added or added_variables:
        widened = replace(known, shared_names=(*known.shared_names, *_names(added_variables)))
        program = lift(widened, added, _names(matcher.constraints), lower, upper, len(base.lower))
    nlp = Nlp((*base.patterns, *added), np.append(base.lower, lower), np.append(base.upper, upper))
    read_state = partial(_read_state, variables, patterns.settings, nlp, matcher.nested_sums)
    all_shared = (*known.shared_names, *[""] * len(added_variables))
    return Reading(
        nlp,
        read_state(),
        read_state,
        variables,
        known_constraints + matcher.constraints,
        objective,
        sign,
        program,
        program or replace(patterns.program, shared_names=all_shared),
        same_objective=bool(known.objective) and not added_terms,
        same_components=whole and not added and not discrete,
        nested_sums=matcher.nested_sums,
        discrete=discrete,
    )


def _refuse_other_components(model: Any) -> None:
    for ctype in model.collect_ctypes(active=True):
        if issubclass(ctype, pyomo_internals.ActiveComponent) and ctype not in _READABLE:
            component = next(model.component_objects(ctype, active=True))
            if ctype.__name__ != "ExternalFunction":  # refused only where it is called
                raise _unreadable(ctype.__name__, component)


def _unreadable(kind: str, component: Any) -> SolverError:
    return SolverError(
        f"pyomo-sem cannot read the {kind} '{component.name}', whichever solver it is asked to "
        "use. Deactivate it, or transform it into ordinary constraints, as Pyomo's gdp.bigm does "
        "for disjunctions and logical constraints."
    )


def _add_constraint(matcher: Matcher, constraint: Any) -> None:
    if pyomo_internals.is_complementarity(constraint):
        raise _unreadable("complementarity condition", constraint)
    if constraint.expr is not None:  # asking for it turns a template into an expression
        matcher.add_constraint(constraint, constraint.body)


def _bounds_of(component: Any) -> tuple[Any, Any]:
    try:
        return component.bounds if component.is_variable_type() else (component.lb, component.ub)
    except (ValueError, InvalidConstraintError) as error:
        raise SolverError(
            f"A bound of '{component.name}' is not a number. Give its parameters values, and "
            "write a bound that holds a variable as a constraint of its own."
        ) from error


def _names(components: list[Any]) -> list[str]:
    return ["a nested sum" if component is None else component.name for component in components]


def _bounds(pairs: list[tuple[Any, Any]]) -> tuple[Array, Array]:
    lower, upper = np.array(pairs, dtype=float).reshape(-1, 2).T  # None becomes NaN
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _read_state(variables: list[Any], settings: list[Any], nlp: Nlp, sums: dict[int, int]) -> State:
    lower, upper = np.full(len(variables), -np.inf), np.full(len(variables), np.inf)
    restricted, bounds = pyomo_internals.restricted_positions(variables), []
    for variable in map(variables.__getitem__, restricted):
        if variable.fixed:
            _check_fixed(variable)
        bounds.append((variable.value,) * 2 if variable.fixed else _bounds_of(variable))
    lower[restricted], upper[restricted] = _bounds(bounds)
    x = np.nan_to_num(pyomo_internals.read_values(variables))
    state = State(x, lower, upper, np.array([pyo.value(s) for s in settings], dtype=float))
    return _with_nested_sums(state, nlp, sums)


def _check_fixed(variable: Any) -> None:
    value, (lower, upper) = variable.value, _bounds_of(variable)
    if value is None or not isfinite(value):
        raise SolverError(f"'{variable.name}' is fixed but has no finite value. Use fix(value).")
    reach = _OVERSHOOT * max(abs(value), 1)
    is_below = lower is not None and value < lower - reach
    if is_below or (upper is not None and value > upper + reach):
        raise SolverError(
            f"'{variable.name}' is fixed at {value:g}, outside its bounds ({lower}, {upper}). "
            "Fix it inside them, or change its bounds."
        )


def _with_nested_sums(state: State, nlp: Nlp, rows: dict[int, int]) -> State:
    """Sets each nested sum's variable to that sum."""
    if not rows:
        return state
    callbacks, x = callbacks_for(nlp), np.clip(state.x, state.lower, state.upper)
    for _ in range(3):  # a sum may hold another
        x[[*rows]] += np.nan_to_num(callbacks.constraints(x, state.settings)[[*rows.values()]])
    state.x[[*rows]] = x[[*rows]]
    return state


@np.errstate(all="ignore")
def _is_differentiable(callbacks: Callbacks, state: State) -> bool:
    x = np.clip(state.x, state.lower, state.upper)
    parts = (callbacks.objective, callbacks.gradient, callbacks.constraints, callbacks.jacobian)
    return all(np.isfinite(part(x, state.settings)).all() for part in parts)


def _off_bounds(state: State) -> State:
    def push(bound: Array) -> Array:
        size = np.maximum(np.abs(bound), 1.0, out=np.zeros(len(bound)), where=np.isfinite(bound))
        return _BOUND_PUSH * np.minimum(size, state.upper - state.lower)

    lower, upper = state.lower, state.upper
    return state.at(np.clip(state.x, lower + push(lower), upper - push(upper)))
