"""How missing values enter the likelihood, with as few patterns of cases as can be.

An indicator with an error of its own drops out of the cases that lack it, by a 0/1 mask. Any other
column becomes one more unknown, which is fixed where it was observed. Only a column in an equation
without error, or in a kink, changes the form of the likelihood and so splits the cases.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from pyomo_sem.algebra.expr import ZERO, Expr, nodes, symbols
from pyomo_sem.algebra.functions import kink_arguments
from pyomo_sem.algebra.tape import Mask
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.estimators.laplace.disturbances import Innovation
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import column, latent


@dataclass(frozen=True)
class Gaps:
    """The variables that some cases of a pattern lack."""

    masked: tuple[Expr, ...] = ()
    sometimes_unknown: tuple[Expr, ...] = ()
    always_unknown: tuple[Expr, ...] = ()


def stand_in(variable: Expr) -> Expr:
    return latent(f"{format_expr(variable)} if missing")


def is_present(variable: Expr) -> Expr:
    """A column of 1 and 0. No column of the data has a pair as its name."""
    return column(("present", format_expr(variable)))  # type: ignore[arg-type]


def patterns_of(
    system: System, errors: Sequence[Innovation], present: Mapping[Expr, Mask], members: Mask
) -> Iterator[tuple[Gaps, Mask]]:
    """`present` is by variable and case; `members` are the cases of the system's group."""
    curves = tuple(system.stated_curves.values())
    decisive = {*nodes(*(e.expr for e in errors if e.variance is ZERO), *kink_arguments(*curves))}
    linked = {j for pair in system.psi if pair[0] != pair[1] for j in pair}
    linked |= {k for _, k in system.beta}
    entangled = {*symbols(*curves), *(system.variables[j] for j in linked)}
    incomplete = [v for v in system.variables if v in present and not present[v][members].all()]
    splitting = [v for v in incomplete if v in decisive]
    patterns: dict[tuple[Expr, ...], Mask] = {(): members}
    if splitting:
        lacking = ~np.array([present[v] for v in splitting]).T
        rows = np.unique(lacking[members], axis=0)
        patterns = {(*compress(splitting, r),): members & (lacking == r).all(axis=1) for r in rows}
    for absent, cases in patterns.items():
        rest = [v for v in incomplete if v not in decisive and not present[v][cases].all()]
        masked = tuple(v for v in rest if v not in entangled)
        yield Gaps(masked, tuple(v for v in rest if v in entangled), absent), cases
