"""What bounds, active constraints, kinks and edits do to the standard errors of a program."""

import numpy as np

from pyomo_sem.algebra.tape import Mask
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.inference.sandwich import active_inequalities_note
from pyomo_sem.numerics.arrowhead import Arrowhead
from pyomo_sem.numerics.optimum import Optimum


def remedy(edited: bool) -> str:
    if edited:
        return "State your edits in the model text, so that fit.bootstrap() can give intervals."
    return "Use fit.bootstrap() for intervals."


def held_parameters(formulation: Formulation, optimum: Optimum, system: Arrowhead) -> Mask:
    """By shared unknown: the parameters that press against a bound."""
    is_unknown = optimum.program.split(optimum.state.lower < optimum.state.upper)[1]
    held = is_unknown & ~optimum.free(system)
    held[len(formulation.spec.parameters) :] = False
    return held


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
