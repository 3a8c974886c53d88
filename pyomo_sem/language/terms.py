"""Takes an expression apart into terms that vary by case, and their coefficients."""

from functools import reduce

from pyomo_sem.algebra.expr import ONE, ZERO, Expr, factors, mul, summands
from pyomo_sem.language.spec import varies_by_case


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
