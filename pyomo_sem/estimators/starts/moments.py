"""Places a latent without a marker where the constraints on its own moments want it."""

import numpy as np

from pyomo_sem.algebra.expr import names, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.formulation.formulation import Formulation, Stated
from pyomo_sem.language.spec import ERROR, LATENT, PARAM
from pyomo_sem.numerics.program import Point, State

# Draws the shift and the log of the factor towards 0, where the constraints leave a choice.
_STAYING = 1e-4


def _own_moments(formulation: Formulation, latent: str) -> list[Stated]:
    return [
        stated
        for stated in formulation.stated
        if stated.form == "row"
        and (constraint := stated.constraint).lower == constraint.upper
        and names(constraint.body, kind=LATENT) == [latent]
        and not any(symbols(constraint.body, kind=kind) for kind in (PARAM, ERROR))
    ]


def meet_own_moments(formulation: Formulation, state: State, slot: int) -> None:
    """Shifts and stretches the scores, as `mean(exp(L)) == 70` asks. Standard ones often do."""
    moments = _own_moments(formulation, formulation.spec.latents[slot])
    if not any(stated.constraint.kind == "general" for stated in moments):
        return
    from scipy.optimize import least_squares

    scores = formulation.program.split(state.x)[0][slot]
    before, wanted = scores.copy(), np.array([stated.constraint.lower for stated in moments])

    def gaps(change: Array) -> Array:
        scores[:] = change[0] + np.exp(change[1]) * before
        point = Point(formulation.program, formulation.completed(state))
        # Moments can be off by orders of magnitude.
        found = np.arcsinh([point.sum(stated.body) for stated in moments]) - np.arcsinh(wanted)
        return np.append(np.nan_to_num(found, nan=1e3).clip(-1e3, 1e3), _STAYING * change)

    if np.abs(gaps(np.zeros(2))).max() > _STAYING:
        gaps(least_squares(gaps, np.zeros(2), max_nfev=50).x)
