"""Takes an expression apart into terms and coefficients, and tells what kind each of them is."""

from functools import reduce

from pyomo_sem.algebra.derivatives import gradient, is_affine
from pyomo_sem.algebra.expr import ONE, ZERO, Expr, factors, mul, summands, symbols
from pyomo_sem.language.spec import COLUMN, LATENT, PARAM, Equation, variables_in, varies_by_case


def factored(term: Expr) -> tuple[Expr, Expr]:
    """The factors of `term` that name no variable, and the rest."""
    if not varies_by_case(term):
        return term, ONE
    if term.op == "neg":
        coefficient, rest = factored(term.args[0])
        return -coefficient, rest
    if term.op == "mul":
        (a, x), (b, y) = map(factored, term.args)
        return a * b, x * y
    if term.op == "div":
        (a, x), (b, y) = map(factored, term.args)
        return a / b, x / y
    return ONE, term


def _with_powers(product: Expr) -> Expr:
    """`x*x*z` as `x^2*z`."""
    found = factors(product)
    return reduce(mul, (factor ** found.count(factor) for factor in dict.fromkeys(found)))


def terms(root: Expr) -> dict[Expr, Expr]:
    """What varies by case in a sum, each with its coefficient. The intercept is left out."""
    found: dict[Expr, Expr] = {}
    stack = summands(root)[::-1]
    while stack:
        coefficient, varying = factored(stack.pop())
        if varying.op == "add":
            stack.extend(coefficient * part for part in summands(varying)[::-1])
        elif varying is not ONE:
            term = _with_powers(varying)
            found[term] = found.get(term, ZERO) + coefficient
    return found


def is_power_of_a_variable(term: Expr) -> bool:
    return term.op == "pow" and term.args[0].op == "sym" and term.args[1].value in (2, 3, 4)


def is_interaction(term: Expr) -> bool:
    """Whether it is a product or a small power of variables."""
    parts = factors(term)
    plain = (is_power_of_a_variable(p) or is_affine(p, variables_in(p)) for p in parts)
    return is_power_of_a_variable(term) or (len(parts) > 1 and all(plain))


def by_parameter(expr: Expr) -> dict[Expr, Expr]:
    """The partial derivative by each parameter."""
    return gradient(expr, symbols(expr, kind=PARAM))


def has_intercept(equation: Equation) -> bool:
    """Whether some parameter changes the residual by the same amount in every case."""
    return not all(map(varies_by_case, by_parameter(equation.residual).values()))


def parameter_kinds(equation: Equation) -> dict[str, str]:
    """The kind of each parameter. A latent's intercept has none: it carries the latent's mean."""
    is_observed = equation.left.kind != LATENT and bool(symbols(equation.residual, kind=COLUMN))
    kinds: dict[str, str] = {}
    for parameter, term in by_parameter(equation.residual).items():
        if varies_by_case(term):
            is_loading = is_observed and symbols(term, kind=LATENT)
            kinds[parameter.name] = "loadings" if is_loading else "regressions"
        elif is_observed:
            kinds[parameter.name] = "intercepts"
    return kinds
