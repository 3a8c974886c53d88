"""Places a latent without a marker where the constraints on its own moments want it."""

import numpy as np

from pyomo_sem.algebra.expr import names, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.formulation.formulation import Formulation, Stated
from pyomo_sem.language.spec import ERROR, LATENT, PARAM
from pyomo_sem.numerics.program import Point, State

# Draws the shift and the log of the factor towards 0, where the constraints leave a choice.
_STAYING = 1e-4
# A relative gap in a moment that is no matter for a start.
_NEGLIGIBLE = 1e-4


def _own_moments(formulation: Formulation, slot: int) -> list[Stated]:
    """None, if they only centre or normalise it."""
    latent = formulation.spec.latents[slot]
    moments = [
        stated
        for stated in formulation.stated
        if stated.form == "row"
        and (constraint := stated.constraint).lower == constraint.upper
        and names(constraint.body, kind=LATENT) == [latent]
        and not any(symbols(constraint.body, kind=kind) for kind in (PARAM, ERROR))
    ]
    return moments if any(stated.constraint.kind == "general" for stated in moments) else []


def _gaps(formulation: Formulation, state: State, moments: list[Stated]) -> Array:
    """On a scale that is logarithmic far from 0, since they can be off by orders of magnitude."""
    point = Point(formulation.program, formulation.completed(state))
    found = np.arcsinh([point.sum(stated.body) for stated in moments])
    wanted = np.arcsinh([stated.constraint.lower for stated in moments])
    return np.nan_to_num(found - wanted, nan=1e3).clip(-1e3, 1e3)


def is_signed_by_moments(formulation: Formulation, state: State, slot: int) -> bool:
    """Whether the latent's mirror image would break a constraint on its own moments."""
    if not (moments := _own_moments(formulation, slot)):
        return False
    mirrored = state.at(state.x.copy())
    formulation.program.split(mirrored.x)[0][slot] *= -1
    change = _gaps(formulation, mirrored, moments) - _gaps(formulation, state, moments)
    return bool(np.abs(change).max() > _NEGLIGIBLE)


def meet_own_moments(formulation: Formulation, state: State, slot: int) -> None:
    """Shifts and stretches the scores, as `mean(exp(L)) == 70` asks. Standard ones often do."""
    moments = _own_moments(formulation, slot)
    if not moments or np.abs(_gaps(formulation, state, moments)).max() <= _NEGLIGIBLE:
        return
    from scipy.optimize import least_squares

    scores = formulation.program.split(state.x)[0][slot]
    before = scores.copy()

    def gaps(change: Array) -> Array:
        scores[:] = change[0] + np.exp(change[1]) * before
        return np.append(_gaps(formulation, state, moments), _STAYING * change)

    gaps(least_squares(gaps, np.zeros(2), max_nfev=50).x)
