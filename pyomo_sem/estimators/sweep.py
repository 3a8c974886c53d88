"""Solves a ConcreteModel at each value of one variable or Param, each time from the last."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.arguments import as_tuple, choose
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.inference.verdict import Verdict
from pyomo_sem.numerics.program import State, with_settings
from pyomo_sem.progress import progress

if TYPE_CHECKING:
    from pyomo_sem.bridge.reader import Reading

_COLUMNS = ("objective", "pyomo_objective", "converged", "identified", "status")
# In lengths of the last step.
_FARTHEST_GUESS = 2.0
# The solutions that a guess is made from. With this many, one Newton step mostly corrects it.
_REMEMBERED = 5


class Row(NamedTuple):
    """What the table shows of a fit. Its whole results would take longer than the solve."""

    objective: float
    verdict: Verdict
    params: pd.Series


@dataclass(frozen=True)
class Stepper:
    """An estimator's part in a sweep. None of it changes the weights."""

    # Reads the model as it stands.
    session: Callable[[], Session]
    # Solves it as it stands, with whatever search for starts that needs.
    search: Callable[[Session], Solved]
    # From a state, which is near the solution if the flag says so, to a verified point.
    descend: Callable[[Session, State, bool], Solved]
    row: Callable[[Session, Solved], Row]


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


def _extrapolated(path: dict[float, Array], value: float) -> Array:
    """Newton's polynomial through the solutions, last first, for as long as its terms shrink."""
    nodes, differences = [*reversed(path)], [*reversed(path.values())]
    guess, product, size = differences[0], 1.0, np.inf
    if len(nodes) < 2 or not 0 < (value - nodes[0]) / (nodes[0] - nodes[1]) <= _FARTHEST_GUESS:
        return guess
    for degree in range(1, len(nodes)):
        differences = [
            (differences[k] - differences[k + 1]) / (nodes[k] - nodes[k + degree])
            for k in range(len(differences) - 1)
        ]
        product *= value - nodes[degree - 1]
        term = product * differences[0]
        if not (own := np.abs(term).max()) < size:
            break
        guess, size = guess + term, own
    return guess


def _step(stepper: Stepper, session: Session, state: State, last: Solved, guess: Array) -> Solved:
    start = min(state.clipped(last.state.x), state.clipped(guess), key=session.objective)
    # Each pass over the kinks has other constraints, and so other multipliers.
    start = replace(start, duals=None if session.formulation.kinks else last.solution.duals)
    if (near := session.approach(start, warm=True, rough=False)) is not None:
        start = replace(start, x=near.x, duals=near.duals)
    return stepper.descend(session, start, True)


def _cells(session: Session, solved: Solved, row: Row) -> list[Any]:
    whole, verdict = _reading(session).sign * solved.objective, row.verdict
    return [
        row.objective,
        whole,
        verdict.converged,
        verdict.identified,
        verdict.status,
        *row.params,
    ]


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
        last, path = stepper.search(first), dict[float, Array]()
        # The model may need the swept value to be identified, or feasible.
        origin = last.state.x if last.converged else first.state.x
        with progress(f"Sweep of {name}", len(numbers)) as advance:
            for value, (session, state) in zip(numbers, steps, strict=True):
                if last.converged:
                    guess = _extrapolated(path, value) if path else origin
                    solved = _step(stepper, session, state, last, guess)
                if not (last.converged and solved.converged):
                    solved = stepper.descend(session, state.clipped(origin), False)
                row = stepper.row(session, solved)
                if row.verdict.converged:
                    earlier = [pair for pair in path.items() if pair[0] != value]
                    last, path = solved, dict([*earlier, (value, solved.state.x)][-_REMEMBERED:])
                rows.append(_cells(session, solved, row))
                advance()
    finally:
        if not is_free:
            component.set_value(before)
        first.concrete.write(first.state, _reading(first).variables)
    table = pd.DataFrame(rows, pd.Index(numbers, name="value"), [*_COLUMNS, *row.params.index])
    return table, _warnings(name, table)
