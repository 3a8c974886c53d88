"""The table of constraints at a solution, and the culprits when they cannot be met."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import DataError, listing
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.formulation.formulation import Stated
from pyomo_sem.inference.results import constraint_frame, widening_a_range
from pyomo_sem.language.spec import Constraint
from pyomo_sem.numerics.optimality import MET
from pyomo_sem.numerics.optimum import ACTIVE, Optimum
from pyomo_sem.numerics.program import (
    Point,
    Program,
    Term,
    local,
    selection,
    shared,
    unknowns,
)
from pyomo_sem.numerics.reduced import NotFiniteError

# Beside the largest violation, one this much smaller is its side effect and no culprit.
_SIDE_EFFECT = 1e-4


def _edited_statements(session: Session, program: Program) -> list[Stated]:
    """The stated constraints that still stand in an edited model, and those that were added."""
    own = session.formulation
    rows = {row.name: k for k, row in enumerate(program.rows)}
    case_rows = {row.name: k for k, row in enumerate(program.case_rows)}
    statements = []
    for stated in own.stated:
        if stated.form in ("bound", "square"):
            statements.append(stated)
            continue
        written = own.program.rows if stated.form == "row" else own.program.case_rows
        standing = rows if stated.form == "row" else case_rows
        if (position := standing.get(written[stated.position].name)) is not None:
            body = stated.body
            if stated.form == "case row":
                body = (Term(body[0].expr, program.case_rows[position].cases),)
            statements.append(Stated(stated.constraint, stated.form, position, body))
    known = {row.name for row in own.program.rows} | {row.name for row in own.program.case_rows}
    for k, row in enumerate(program.rows):
        if row.name not in known and row.name != "a nested sum":
            added = Constraint(row.name, row.terms[0].expr, row.lower, row.upper)
            statements.append(Stated(added, "row", k, row.terms))
    for k, family in enumerate(program.case_rows):
        if family.name not in known:
            added = Constraint(family.name, family.expr, family.lower, family.upper)  # type: ignore[arg-type]
            statements.append(Stated(added, "case row", k, (Term(family.expr, family.cases),)))
    return statements


def _with_edited_bounds(session: Session, statements: list[Stated]) -> list[Stated]:
    """Bounds that were changed in the model take the place of the stated ones."""
    own, state, program = session.formulation, session.state, session.guide
    added = len(state.x) - len(own.lower)
    changed = state.lower != np.append(own.lower, np.full(added, -np.inf))
    changed |= state.upper != np.append(own.upper, np.full(added, np.inf))
    if not changed.any():
        return statements
    kept = []
    for stated in statements:
        term = stated.body[0]
        if stated.form != "bound":
            kept.append(stated)
        elif np.any(same := ~changed[own.places(term.expr, term.cases)]):
            cases = None if term.once else program.numbers(term.cases)[same]
            kept.append(replace(stated, body=(replace(term, cases=cases),)))
    by_case, once = program.split(changed & (np.isfinite(state.lower) | np.isfinite(state.upper)))
    terms = {
        program.local_names[slot]: Term(local(slot), np.flatnonzero(row))
        for slot, row in enumerate(by_case)
        if row.any()
    }
    for k in np.flatnonzero(once):
        terms[program.shared_names[k]] = Term(shared(int(k)), once=True)
    for name, term in terms.items():
        at = own.places(term.expr, term.cases)
        bounds = Constraint(f"your bounds on {name}", term.expr, state.lower[at], state.upper[at])
        kept.append(Stated(bounds, "bound", 0, (term,)))
    return kept


def _statements(session: Session) -> list[Stated]:
    statements = list(session.formulation.stated)
    if session.concrete is None or not session.concrete.is_expanded:
        return statements
    if session.program is not None and session.program is not session.formulation.program:
        statements = _edited_statements(session, session.program)
    return _with_edited_bounds(session, statements)


def _total(constraint: Constraint, multipliers: Any) -> float:
    return float(np.sum(widening_a_range(multipliers, constraint.lower, constraint.upper)))


def _activity(stated: Stated, values: Array, optimum: Optimum) -> tuple[int, float]:
    """In how many places the constraint is active, and its multiplier summed over them."""
    constraint, term = stated.constraint, stated.body[0]
    at = selection(term.cases)
    if stated.form == "row":
        multiplier = -optimum.multipliers[stated.position]
        return int(optimum.active[stated.position]), _total(constraint, multiplier)
    if stated.form == "case row":
        active = optimum.active_cases(stated.position)
        return int(active.sum()), _total(constraint, -optimum.case_multipliers(stated.position)[at])
    if stated.form == "square":
        excess = float(np.sum(values - constraint.lower))
        return len(values), -2 * (constraint.penalty or 0) * excess
    system, k = optimum.curvature[0], term.expr.name
    gradient = system.border_gradient[[k]] if term.once else system.local_gradient[k, at]
    reach = ACTIVE * optimum.scaling.of(term.expr)
    active = (values - constraint.lower <= reach) | (constraint.upper - values <= reach)
    return int(active.sum()), _total(constraint, gradient * active)


def constraint_table(session: Session, solved: Solved) -> pd.DataFrame:
    formulation = session.formulation
    point = Point(session.guide, formulation.completed(solved.state))
    rows = []
    for stated in _statements(session):
        constraint, term = stated.constraint, stated.body[0]
        per_case = stated.form != "row" and not term.once
        values = (
            point.by_case(term.expr, term.cases) if per_case else np.array([point.sum(stated.body)])
        )
        violation = np.maximum(constraint.lower - values, values - constraint.upper).max(initial=0)
        ends = (constraint.lower, constraint.upper)
        near = MET * (np.abs(values).max(initial=0) if per_case else 1)
        active = sum(int(np.isclose(values, end, rtol=MET, atol=near).sum()) for end in ends)
        active, multiplier = min(active, len(values)), np.nan
        with suppress(NotFiniteError):
            if solved.converged and solved.optimum is not None:
                active, multiplier = _activity(stated, values, solved.optimum)
        kind = "hard" if constraint.penalty is None else "soft"
        cases = active if per_case else np.nan
        rows.append((constraint.name, kind, violation, active > 0, cases, multiplier + 0.0))
    return constraint_frame(rows)


def violated_names(table: pd.DataFrame) -> str:
    return listing(table.index[(table["kind"] == "hard") & (table["violation"] > MET)])


def infeasibility_warning(session: Session, table: pd.DataFrame) -> str | None:
    """Names the violated constraints, and the active ones that share an unknown with them."""
    statements = _statements(session)
    hard = (table["kind"] == "hard").to_numpy()
    violations = table["violation"].to_numpy() * hard
    violated = ~(violations <= max(MET, _SIDE_EFFECT * np.nanmax(violations, initial=0)))
    if not violated.any():
        return None
    involved = [{u for term in stated.body for u in unknowns(term.expr)} for stated in statements]
    at_stake = set().union(*(involved[k] for k in np.flatnonzero(violated)))
    opposed = hard & table["active"].to_numpy() & ~violated & [bool(at_stake & u) for u in involved]
    worst_first = [k for k in np.argsort(-violations, kind="stable") if violated[k]]
    culprits = listing(f"{table.index[k]} (off by {violations[k]:.3g})" for k in worst_first)
    against = f" They conflict with {listing(table.index[opposed])}." if opposed.any() else ""
    return (
        f"These hard constraints could not be met, and may be infeasible: {culprits}.{against} "
        "Drop one, or use the soft form by writing 'penalty 100' after it."
    )


def refuse_unscored(session: Session, solved: Solved) -> None:
    """For the solve that scores new cases."""
    if not solved.converged:
        culprits = violated_names(constraint_table(session, solved))
        cause = f"some case cannot meet {culprits}" if culprits else solved.solution.stop.value
        raise DataError(
            f"The new cases could not be scored: {cause}. Look for values far outside the fitted "
            "data, or score the cases in parts to find the one at fault."
        )
