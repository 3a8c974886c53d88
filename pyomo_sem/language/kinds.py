"""Tells loadings, intercepts and regressions apart in a written equation."""

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import symbols
from pyomo_sem.language.spec import COLUMN, LATENT, PARAM, Equation, varies_by_case


def has_intercept(equation: Equation) -> bool:
    """Whether some parameter shifts the residual by the same amount in every case."""
    partials = gradient(equation.residual, symbols(equation.residual, kind=PARAM))
    return not all(map(varies_by_case, partials.values()))


def parameter_kinds(equation: Equation) -> dict[str, str]:
    """The kind of each parameter. A latent's intercept has none: it carries the latent's mean."""
    residual = equation.residual
    is_observed = equation.left.kind != LATENT and bool(symbols(residual, kind=COLUMN))
    kinds: dict[str, str] = {}
    for parameter, slope in gradient(residual, symbols(residual, kind=PARAM)).items():
        if varies_by_case(slope):
            is_loading = is_observed and symbols(slope, kind=LATENT)
            kinds[parameter.name] = "loadings" if is_loading else "regressions"
        elif is_observed:
            kinds[parameter.name] = "intercepts"
    return kinds
