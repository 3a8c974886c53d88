"""−2 log L of one case in Laplace's approximation, as expressions in its unknowns.

With independent errors e of variances d, and J = ∂e/∂Z, it is

    Σ (e + ½ tr(H S))²/d + Σ log d + log det(J'D⁻¹J) − 2 log |det(I − B)| + a constant

where S is the inverse of J'D⁻¹J, and H the Hessian of an error. The shift ½ tr(H S) makes up for
the mean of a curve not being the curve at the mean.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from pyomo_sem.algebra.expr import ONE, ZERO, Expr, num, substitute, sym, symbols
from pyomo_sem.algebra.functions import call
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.distribution.system import System
from pyomo_sem.estimators.laplace.disturbances import innovations, solved_exactly
from pyomo_sem.estimators.laplace.factorisation import Vector, loop_pivots
from pyomo_sem.estimators.laplace.gaps import Gaps, is_present, stand_in
from pyomo_sem.estimators.laplace.posterior import Posterior, Slopes, outer
from pyomo_sem.estimators.laplace.rounding import averaged_pos, with_pos_as, with_round_knots
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import LATENT, varies_by_case
from pyomo_sem.numerics.kernels import first_derivatives, second_derivatives

# Where a kink's argument has no slope, its sd is this share of its value, and never quite 0.
_LEAST_RELATIVE_SD, _LEAST_VARIANCE = 1e-3, 1e-60
# That of 14 predictors with gaps. The time for the derivatives grows as their number to the fifth.
_MOST_WORK_ON_GAPS = 820


@dataclass(frozen=True, eq=False)
class Density:
    """A term comes with the masked variable that a case must have for it to count, or None."""

    terms: tuple[tuple[Expr, Expr | None], ...]
    # The squares among them that are linear in the unknowns.
    linear: tuple[tuple[Expr, Expr | None], ...]
    # The latents that equations without error give in terms of the others.
    solutions: Mapping[Expr, Expr]
    # The unknowns that the errors are not linear in. Without any, the likelihood is exact.
    curved: tuple[Expr, ...]
    # The latents' posterior variances.
    variances: tuple[Expr, ...]


class _Kinks:
    """Each pos(h) as level + slope·h, where both are constants to a derivative by the unknowns."""

    def __init__(self) -> None:
        self.lines: dict[Expr, tuple[Expr, Expr]] = {}

    def __call__(self, h: Expr) -> Expr:
        count = len(self.lines)
        level, slope = self.lines.setdefault(h, (sym("level", count), sym("slope", count)))
        return level + slope * h

    def values(self, gradients: Mapping[Expr, Vector], posterior: Posterior) -> dict[Expr, Expr]:
        """Each is averaged over the sd of a case that lies on the kink, with half the slope."""
        halfway = {
            s: e
            for line in self.lines.values()
            for s, e in zip(line, (ZERO, num(0.5)), strict=True)
        }
        found: dict[Expr, Expr] = {}
        for h, line in self.lines.items():
            variance = substitute(posterior.trace(outer(gradients[h])), halfway)
            argument = substitute(h, found)
            if any(map(varies_by_case, gradients[h].values())):
                variance += (_LEAST_RELATIVE_SD * argument) ** 2 + _LEAST_VARIANCE
            found.update(zip(line, averaged_pos(argument, call("sqrt", variance)), strict=True))
        return found


def _log_of_square(expr: Expr) -> Expr:
    return call("log", expr * expr)


@lru_cache(maxsize=256)
def density_of(system: System, zeros: frozenset[Expr], gaps: Gaps) -> Density:
    """`zeros` are the parameters that constraints hold at 0."""
    latents = [variable for variable in system.variables if variable.kind == LATENT]
    renamed = {v: stand_in(v) for v in (*gaps.always_unknown, *gaps.sometimes_unknown)}
    always = [*latents, *map(stand_in, gaps.always_unknown)]
    every = innovations(system, zeros)
    solutions, slopes = solved_exactly((e for e in every if e.variance is ZERO), always, renamed)
    unknowns = tuple(q for q in (*latents, *renamed.values()) if q not in solutions)
    place, kinks = {q: j for j, q in enumerate(unknowns)}, _Kinks()

    def linearised(expr: Expr) -> Expr:
        return with_pos_as(kinks, substitute(substitute(expr, renamed), solutions), unknowns)

    def gradient(expr: Expr) -> Vector:
        return {place[q]: e for q, e in first_derivatives(expr, unknowns).items()}

    errors = {e: linearised(e.expr) for e in every if e.variance is not ZERO}
    scores = [gradient(linearised(q)) for q in latents]
    rows = [
        Slopes(
            gradient(expr), e.variance, is_present(e.variable) if e.variable in gaps.masked else ONE
        )
        for e, expr in errors.items()
    ]
    is_unknown = {place[stand_in(v)]: 1 - is_present(v) for v in gaps.sometimes_unknown}
    posterior = Posterior([row for row in rows if row.gradient], len(unknowns), is_unknown)
    if posterior.work_on_gaps > _MOST_WORK_ON_GAPS:
        raise ModelError(
            "laplace cannot take gaps in so many predictors or columns with correlated errors: "
            f"{listing(map(format_expr, gaps.sometimes_unknown))}. Use the estimator ml, or "
            "missing='listwise' (--missing)."
        )
    averages = kinks.values({h: gradient(h) for h in kinks.lines}, posterior)

    def variance_of(expr: Expr) -> Expr:
        return posterior.trace(outer(gradient(expr))) + _LEAST_VARIANCE

    terms: list[tuple[Expr, Expr | None]] = []
    linear, curved = [], {*symbols(*kinks.lines)}
    for error, expr in errors.items():
        hessian = second_derivatives(expr, unknowns)
        curved.update(q for pair in hessian for q in pair)
        curvature = {
            (place[a], place[b]): with_round_knots(e, variance_of) for (a, b), e in hessian.items()
        }
        shift = posterior.trace(curvature)
        square = ((expr + 0.5 * shift) * error.variance**-0.5) ** 2
        needs = error.variable if error.variable in gaps.masked else None
        terms += [(square, needs), (call("log", error.variance), needs)]
        if not hessian and averages.keys().isdisjoint(symbols(expr)):
            linear.append((square, needs))
    logs = [call("log", pivot) for pivot in posterior.pivots]
    logs += [-call("log", divisor) for divisor in posterior.divisors]
    logs += [_log_of_square(slope) for slope in slopes]
    logs += [-_log_of_square(pivot) for pivot in loop_pivots(system.beta, len(system.variables))]
    terms += [(log, None) for log in logs]
    return Density(
        tuple((substitute(term, averages), needs) for term, needs in terms),
        tuple(linear),
        {q: substitute(linearised(q), averages) for q in solutions if q in latents},
        tuple(q for q in unknowns if q in curved),
        tuple(substitute(posterior.trace(outer(score)), averages) for score in scores),
    )
