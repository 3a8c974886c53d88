"""Solves a ConcreteModel at each value of one variable or Param, each time from the last."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_sem.arguments import as_tuple, choose
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.inference.results import Results
from pyomo_sem.numerics.program import State, with_settings
from pyomo_sem.progress import progress

if TYPE_CHECKING:
    from pyomo_sem.bridge.reader import Reading

_COLUMNS = ("objective", "pyomo_objective", "converged", "identified", "status")
# In lengths of the last step.
_FARTHEST_GUESS = 2.0


@dataclass(frozen=True)
class Stepper:
    """An estimator's part in a sweep. None of it changes the weights."""

    # Reads the model as it stands.
    session: Callable[[], Session]
    # Solves it as it stands, with whatever search for starts that needs.
    search: Callable[[Session], Solved]
    # From a state, which is near the solution if the flag says so, to a verified point.
    descend: Callable[[Session, State, bool], Solved]
    results: Callable[[Session, Solved], Results]


def _reading(session: Session) -> "Reading":
    assert session.reading is not None
    return session.reading


def _numbers(values: Any) -> list[float]:
    given = as_tuple(values)
    if not given or not all(isinstance(value, Real) and isfinite(value) for value in given):
        raise ModelError("A sweep needs one or more finite numbers as values, such as [0, 0.5, 1].")
    return [*map(float, given)]


def _component(session: Session, what: Any) -> Any:
    """The one variable or mutable Param that `what` means."""
    reading, spec = _reading(session), session.formulation.spec
    if isinstance(what, str):
        if what in spec.derived:
            raise ModelError(
                f"'{what}' is a := quantity. Use fit.profile(), or tie m.derived['{what}'] to a "
                "mutable Param by a constraint, and sweep that."
            )
        first = session.formulation.program.local_count
        places = {name: first + k for k, name in enumerate(spec.parameters)} | session.added
        return reading.variables[[*places.values()][choose("parameter", what, [*places])]]
    kind = getattr(getattr(what, "ctype", None), "__name__", "")
    if kind not in ("Var", "Param") or (kind == "Param" and not what.parent_component().mutable):
        raise ModelError(
            "A sweep needs a parameter's name, a variable, or a Param made with mutable=True."
        )
    if what.is_indexed():
        if len(what) != 1:
            raise ModelError(f"'{what.name}' is indexed. Sweep one entry, as {what.name}[index].")
        what = next(iter(what.values()))
    if session.concrete is None or what.model() is not session.concrete.model:
        raise ModelError(f"'{what.name}' is no part of this problem. Take it from problem.pyomo.")
    return what


def _place(component: Any, among: Iterable[Any]) -> int | None:
    return next((k for k, other in enumerate(among) if other is component), None)


def _held(session: Session, variable: Any, values: list[float]) -> Iterator[tuple[Session, State]]:
    if (place := _place(variable, _reading(session).variables)) is None:
        raise ModelError(f"No active constraint or objective uses '{variable.name}'. Add one.")
    for value in values:
        lower, upper = session.state.lower.copy(), session.state.upper.copy()
        lower[place] = upper[place] = value
        yield session, replace(session.state, lower=lower, upper=upper)


def _refuse_outside(component: Any, values: list[float]) -> None:
    is_variable = component.is_variable_type()
    domain = (component if is_variable else component.parent_component()).domain
    lower, upper = component.bounds if is_variable else (None, None)
    for value in values:
        if (lower is not None and value < lower) or (upper is not None and value > upper):
            where = f"its bounds ({lower}, {upper})"
        elif value not in domain:
            where = f"its domain {domain.name}"
        else:
            continue
        raise ModelError(f"'{component.name}' cannot be {value:g}, outside {where}. Leave it out.")


def _set(
    stepper: Stepper, session: Session, param: Any, values: list[float]
) -> Iterator[tuple[Session, State]]:
    """For a Param or a fixed variable, which is read anew unless it is a setting as formulated."""
    assert session.concrete is not None
    place = _place(param, session.concrete.patterns.settings)
    for value in values:
        if place is not None and not session.is_edited:
            yield session, with_settings(session.state, np.array([value]), place)
        else:
            param.set_value(value)
            anew = stepper.session()
            yield anew, anew.state


def _start(session: Session, state: State, value: float, path: list[tuple[float, Solved]]) -> State:
    """At the last solution, or on the line through the last two if that is a better point."""
    (before, earlier), (last, latest) = path[0], path[-1]
    starts = [state.clipped(latest.state.x)]
    if last != before and 0 < (share := (value - last) / (last - before)) <= _FARTHEST_GUESS:
        starts.append(state.clipped(latest.state.x + share * (latest.state.x - earlier.state.x)))
    return min(starts, key=session.objective)


def _row(session: Session, solved: Solved, results: Results) -> list[Any]:
    whole = _reading(session).sign * solved.objective
    verdict = results.converged, results.identified, results.status
    return [results.objective, whole, *verdict, *results.params]


def _warnings(name: str, table: pd.DataFrame) -> list[str]:
    converged, identified = table.iloc[:, 2], table.iloc[:, 3]
    flaws = {
        "did not converge, and those rows hold the last iterate": ~converged,
        "is not identified, and those rows hold one solution of many": converged
        & identified.eq(False),
    }
    return [
        f"With {name} at {listing(f'{value:g}' for value in table.index[rows])} the fit {flaw}. "
        "To see why, set one such value and call problem.solve()."
        for flaw, rows in flaws.items()
        if rows.any()
    ]


def sweep(stepper: Stepper, what: Any, values: Any) -> tuple[pd.DataFrame, list[str]]:
    """The table and the warnings. The model is left as it was."""
    numbers, first = _numbers(values), stepper.session()
    component, rows = _component(first, what), []
    name, before = what if isinstance(what, str) else component.name, component.value
    _refuse_outside(component, numbers)
    is_free = component.is_variable_type() and not component.fixed
    steps = (
        _held(first, component, numbers) if is_free else _set(stepper, first, component, numbers)
    )
    assert first.concrete is not None
    try:
        found, path = stepper.search(first), list[tuple[float, Solved]]()
        # The model may need the swept value to be identified, or feasible.
        origin = found.state.x if found.converged else first.state.x
        with progress(f"Sweep of {name}", len(numbers)) as advance:
            for value, (session, state) in zip(numbers, steps, strict=True):
                last = path[-1][1] if path else found
                if last.converged:
                    start = _start(session, state, value, path) if path else state.clipped(origin)
                    # Each pass over the kinks has other constraints, and so other multipliers.
                    duals = None if session.formulation.kinks else last.solution.duals
                    solved = stepper.descend(session, replace(start, duals=duals), True)
                if not (last.converged and solved.converged):
                    solved = stepper.descend(session, state.clipped(origin), False)
                results = stepper.results(session, solved)
                if results.converged:
                    path = [*path[-1:], (value, solved)]
                rows.append(_row(session, solved, results))
                advance()
    finally:
        if not is_free:
            component.set_value(before)
        first.concrete.write(first.state, _reading(first).variables)
    table = pd.DataFrame(rows, pd.Index(numbers, name="value"), [*_COLUMNS, *results.params.index])
    return table, _warnings(name, table)
