"""A system's disturbances as independent normal errors, and the equations that have none."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import ZERO, Expr, add, substitute
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.estimators.laplace.factorisation import Factorisation
from pyomo_sem.language.spec import varies_by_case


@dataclass(frozen=True)
class Innovation:
    """What the earlier disturbances do not predict of one variable's own."""

    variable: Expr
    name: str
    expr: Expr
    variance: Expr
    # The variance of the whole disturbance.
    whole: Expr


@lru_cache(maxsize=64)
def innovations(system: System, zeros: frozenset[Expr]) -> tuple[Innovation, ...]:
    """`zeros` are the parameters that constraints hold at 0."""
    at_zero = dict.fromkeys(zeros, ZERO)
    predicted: list[list[Expr]] = [[] for _ in system.variables]
    for table, bases in ((system.beta, system.variables), (system.gamma, system.predictors)):
        for (j, k), coefficient in table.items():
            predicted[j].append(coefficient * bases[k])
    disturbances = [
        substitute(variable - add(*terms, system.stated_curves.get(j, ZERO)), at_zero)
        for j, (variable, terms) in enumerate(zip(system.variables, predicted, strict=True))
    ]
    entries = {place: substitute(entry, at_zero) for place, entry in system.psi.items()}
    psi = {place: entry for place, entry in entries.items() if entry is not ZERO}
    names = [str(disturbance.name) for disturbance in system.disturbances]
    factors = Factorisation(psi, range(len(disturbances)))
    for j, pivot in factors.pivots.items():
        has_covariance = (j, j) not in psi and any(j in place for place in psi)
        if has_covariance or (pivot.op == "num" and not pivot.value >= 0):
            raise ModelError(
                f"laplace needs a proper covariance matrix, which the '~~' lines of '{names[j]}' "
                "rule out. Where a variance is 0, fix its covariances at 0 too ('a ~~ 0*b'), or "
                "use the estimator ml."
            )
    return tuple(
        Innovation(
            system.variables[j],
            names[j],
            add(*(entry * disturbances[k] for k, entry in row.items())),
            factors.pivots[j],
            psi.get((j, j), ZERO),
        )
        for j, row in factors.decorrelating().items()
    )


def solved_exactly(
    exact: Iterable[Innovation], unknowns: Sequence[Expr], renamed: Mapping[Expr, Expr]
) -> tuple[dict[Expr, Expr], list[Expr]]:
    """Each equation without error gives one unknown in terms of the rest. Also the slopes.

    A parameter as the slope may pass through 0, so a fixed one is preferred.
    """
    solutions: dict[Expr, Expr] = {}
    slopes = []
    for innovation in exact:
        expr = substitute(substitute(innovation.expr, renamed), solutions)
        own = renamed.get(innovation.variable, innovation.variable)
        partials = gradient(expr, unknowns)
        linear = [q for q in unknowns if q in partials and not varies_by_case(partials[q])]
        if not linear:
            raise ModelError(
                f"'{innovation.name}' has no error variance, so laplace must solve its equation "
                "for a latent, but none is left that enters it linearly. Free that variance."
            )
        unknown = max(reversed(linear), key=lambda q: (q is own, partials[q].op == "num"))
        found = {unknown: substitute(expr, {unknown: ZERO}) / -partials[unknown]}
        solutions = {q: substitute(e, found) for q, e in solutions.items()} | found
        slopes.append(partials[unknown])
    return solutions, slopes
