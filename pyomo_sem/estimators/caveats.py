"""What bounds, active constraints, kinks and edits do to the standard errors of a program."""

from collections import Counter

import numpy as np

from pyomo_sem.algebra.tape import Mask
from pyomo_sem.estimators.session import Session
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.inference.sandwich import active_inequalities_note
from pyomo_sem.inference.verdict import no_standard_errors
from pyomo_sem.numerics.arrowhead import Arrowhead
from pyomo_sem.numerics.optimum import Optimum
from pyomo_sem.numerics.program import Program, Term, unknowns

# More terms than this, in the same unknowns but with other numbers, hold data and are no penalty.
_MOST_PENALTIES_ALIKE = 3


def _terms(program: Program) -> list[Term]:
    return [*program.objective, *(term for row in program.rows for term in row.terms)]


def objective_obstacle(session: Session) -> str:
    """Why an edited objective has no sandwich, which needs each case's share of it; else empty."""
    program, concrete, reading = session.program, session.concrete, session.reading
    if program is None or concrete is None or reading is None or reading.same_objective:
        return ""
    own = {term.expr for term in _terms(session.formulation.program)}
    of_no_case = {term.expr for term in _terms(program) if term.once} - own
    alike = Counter(filter(None, map(unknowns, of_no_case)))
    if all(term.once for term in program.objective) or (
        max(alike.values(), default=0) > _MOST_PENALTIES_ALIKE
    ):
        return no_standard_errors(
            "the objective was edited, and is not a sum of terms that each belong to one case "
            "through m.eps or m.Z"
        )
    if concrete.added_variables(reading)[1]:
        return no_standard_errors("the objective was edited, with new variables for single cases")
    return ""


def remedy(edited: bool) -> str:
    if edited:
        return "State your edits in the model text, so that fit.bootstrap() can give intervals."
    return "Use fit.bootstrap() for intervals."


def held_parameters(session: Session, optimum: Optimum, system: Arrowhead) -> Mask:
    """By shared unknown: the parameters, also the user's, that press against a bound."""
    is_unknown = optimum.program.split(optimum.state.lower < optimum.state.upper)[1]
    is_parameter = np.arange(len(is_unknown)) < len(session.formulation.spec.parameters)
    is_parameter[session.added_positions] = True
    return is_parameter & is_unknown & ~optimum.free(system)


def binding_note(
    formulation: Formulation, optimum: Optimum, at_bound: list[str], edited: bool
) -> list[str]:
    """Names those `at_bound`, and the hard inequalities that are active."""
    stated = {s.constraint.name for s in formulation.stated if s.constraint.penalty is None}
    own = {row.name for row in formulation.program.rows}
    rows = [
        row.name
        for row, active in zip(optimum.program.rows, optimum.active, strict=True)
        if active and row.lower < row.upper and (row.name in stated or row.name not in own)
    ]
    return active_inequalities_note(at_bound + rows, remedy(edited))


def notes_on_cases(
    formulation: Formulation, optimum: Optimum, system: Arrowhead, edited: bool
) -> list[str]:
    notes = []
    free = optimum.program.split(optimum.state.lower < optimum.state.upper)[0]
    held = (system.pivots == np.inf) & free
    held[[part.name for part in formulation.excess_parts]] = False
    case_rows = enumerate(optimum.program.case_rows)
    inequalities = [k for k, row in case_rows if np.any(row.lower != row.upper)]
    if formulation.kinks:
        notes.append(
            "The standard errors keep each case on its side of every kink, and can be too small, "
            f"above all for a breakpoint. {remedy(edited)}"
        )
    elif held.any() or any(optimum.active_cases(k).any() for k in inequalities):
        notes.append(
            "Some cases are at a bound. The standard errors keep them there, and are unreliable "
            f"if few cases decide a parameter. {remedy(edited)}"
        )
    if edited:
        notes.append("The standard errors treat the numbers in your edits of the model as known.")
    return notes
