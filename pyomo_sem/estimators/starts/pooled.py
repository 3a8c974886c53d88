"""Start scores for the random coefficients of a curve, as in y1 = Size/(1 + exp(k*(m - age1))).

No equation measures such a latent by itself. So one curve is fitted to all cases, and each case
then moves away from it as far as its own values demand.
"""

import numpy as np

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import Expr, num, symbols
from pyomo_sem.algebra.tape import Mask
from pyomo_sem.estimators.starts.global_search import GlobalSearch
from pyomo_sem.estimators.starts.scores import is_indicator
from pyomo_sem.formulation.formulation import Formulation, Residual
from pyomo_sem.numerics.cases import CaseProblems, with_scores_held
from pyomo_sem.numerics.kernels import first_derivatives
from pyomo_sem.numerics.program import DATA, LOCAL, SHARED, Point, State, Term, local, symbols_of
from pyomo_sem.numerics.scaling import Scaling

# Of the variance around the common curve, the share that is taken to be error.
_ERROR_SHARE = 0.05


def _is_curve(expr: Expr) -> bool:
    return not all(is_affine(expr, symbols_of(expr, kind)) for kind in (LOCAL, SHARED))


def _holding(formulation: Formulation, latents: set[Expr]) -> list[Residual]:
    return [
        r
        for r in formulation.residuals
        if not latents.isdisjoint(symbols_of(r.exact, LOCAL)) and is_indicator(r.exact)
    ]


def _in_constraints(formulation: Formulation, kinds: tuple[str, ...]) -> set[Expr]:
    bodies = (
        t.expr
        for s in formulation.stated
        if s.constraint.kind in kinds and s.form == "row"
        for t in s.body
    )
    return set(symbols(*bodies, kind=LOCAL))


def random_coefficients(formulation: Formulation) -> tuple[Expr, ...]:
    """The latents that only curves measure, if the curves' means can tell their parameters."""
    curved = [r for r in formulation.residuals if _is_curve(r.exact) and is_indicator(r.exact)]
    latents = {q for r in curved for q in symbols_of(r.exact, LOCAL)}
    for residual in _holding(formulation, latents):
        own, is_fixed = symbols_of(residual.exact, LOCAL), not symbols_of(residual.exact, SHARED)
        if residual not in curved or (is_fixed and len(own) == 1):
            latents -= set(own) if len(own) == 1 or not is_fixed else set()
    latents -= _in_constraints(formulation, ("normalize", "general"))
    holding = _holding(formulation, latents)
    parameters = {p for r in holding for p in symbols_of(r.exact, SHARED)}
    has_times = any(len(symbols_of(r.exact, DATA)) > 1 for r in holding)
    is_told = len(latents) + len(parameters) <= len(holding) * (1 + has_times)
    return tuple(sorted(latents, key=lambda q: q.name)) if is_told else ()


def fit_random_coefficients(
    formulation: Formulation, state: State, latents: tuple[Expr, ...], given: Mask
) -> None:
    """Writes their scores into the state, where the other latents already stand."""
    program, point = formulation.program, Point(formulation.program, state)
    equations = [(r.exact, r.cases) for r in _holding(formulation, set(latents))]
    parameters = [p for p in symbols(*(e for e, _ in equations), kind=SHARED) if not given[p.name]]
    centred = _in_constraints(formulation, ("center",))
    unknowns = (*(q for q in latents if q not in centred), *parameters)
    for latent in latents:
        point.locals[latent.name] = 0.0
    if unknowns:
        places = [formulation.places(unknown) for unknown in unknowns]
        lower = np.array([np.min(state.lower[at]) for at in places])
        upper = np.array([np.max(state.upper[at]) for at in places])
        common = GlobalSearch(point, equations, unknowns, (lower, upper)).unconstrained().points[0]
        for at, value in zip(places, common, strict=True):
            state.x[at] = value

    variance = np.mean([np.mean(point.by_case(*equation) ** 2) for equation in equations])
    if not 0 < variance < np.inf:
        return
    slots = len(formulation.spec.latents)
    terms = [Term(expr**2, cases) for expr, cases in equations]
    units = np.ones(slots)
    for latent in latents:
        partials = [(first_derivatives(e, (latent,)).get(latent, num(0)), c) for e, c in equations]
        effect = np.mean([np.mean(point.by_case(*partial) ** 2) for partial in partials])
        units[latent.name] = np.sqrt(variance / effect) if 0 < effect < np.inf else 1.0
        distance = (latent - point.locals[latent.name, 0]) / units[latent.name]
        terms.append(Term(_ERROR_SHARE * variance * distance**2))
    held = with_scores_held(program, state, [k for k in range(slots) if local(k) not in latents])
    problems = CaseProblems(program, terms, held, np.zeros(0), np.arange(program.n), slots)
    problems.descend(Scaling(1 / variance, units, np.ones(0)), steps=8)
    point.locals[:slots] = problems.scores
