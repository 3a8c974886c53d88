"""What is said of a model whose optimum is not unique, whichever estimator found that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.errors import listing

# Of the largest entry of a flat direction, for an unknown to count as part of it.
_INVOLVED = 0.02
FIX_OR_DROP = (
    "Fix or drop one of these parameters, or tie them with a constraint. "
    "If a column lies very far from 0, subtract its mean."
)
GIVE_SCALES = (
    "Give each latent a scale (fix a loading to 1, or use 'normalize:') and an origin "
    "(use 'center:', or fix an intercept), and enough equations that measure it."
)


@dataclass(frozen=True)
class Identification:
    identified: bool | None  # of the parameters; None if unknown
    warning: str = ""
    is_saddle: bool = False


UNCHECKED = Identification(
    None,
    "Identification could not be checked, because a derivative is infinite at the solution or "
    "edits of the Pyomo model tie the cases together. Compare fits from several starts.",
)
SADDLE = Identification(
    None,
    "The solver stopped at a saddle point, not at a minimum. "
    "Use starts=10 (--starts), or give start values with 'start:'.",
    is_saddle=True,
)


def moves_along(direction: Array) -> Mask:
    """The unknowns that take part in a direction, which is given in their own units."""
    return np.abs(direction) > _INVOLVED * np.abs(direction).max()


def named(parameters: Sequence[str], latents: Sequence[str]) -> str:
    parts = {"the parameters": parameters, "the scores of": latents}
    return " and ".join(f"{what} {listing(names, 20)}" for what, names in parts.items() if names)


def not_identified(parameters: Sequence[str], latents: Sequence[str], cure: str) -> Identification:
    """Of those that can move without changing the objective."""
    if not (involved := named(parameters, latents)):
        return Identification(True)
    return Identification(
        False,
        f"The model is not identified: {involved} can change without harming the "
        f"fit, so their values are arbitrary. {cure}",
    )
