"""Finds where an equation or its derivatives cannot be computed, and says so in its own terms."""

import numpy as np

from pyomo_sem.algebra.expr import Expr, nodes, symbols
from pyomo_sem.algebra.functions import positive_arguments
from pyomo_sem.errors import DataError, ModelError
from pyomo_sem.formulation.formulation import Formulation, Residual
from pyomo_sem.formulation.lowering import in_program_symbols
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import COLUMN
from pyomo_sem.numerics.kernels import first_derivatives, second_derivatives
from pyomo_sem.numerics.program import Point, State, selection, unknowns


def _with_derivatives(expr: Expr) -> list[Expr]:
    return [
        expr,
        *first_derivatives(expr, unknowns(expr)).values(),
        *second_derivatives(expr, unknowns(expr)).values(),
    ]


def undefined_case(point: Point, residual: Residual, derivatives: bool = False) -> int | None:
    """The first case for which it is not a number."""
    exprs = [residual.exact]
    # Any other derivative is finite where the value is.
    if derivatives and positive_arguments(residual.exact):
        exprs = _with_derivatives(residual.exact)
    for values in point.evaluate(exprs, selection(residual.cases)):
        if not np.isfinite(values).all():
            return int(point.program.numbers(residual.cases)[np.argmin(np.isfinite(values))])
    return None


def first_undefined(
    formulation: Formulation, state: State, derivatives: bool = False
) -> tuple[Residual, int] | None:
    point = Point(formulation.program, state)
    for residual in formulation.residuals:
        if (case := undefined_case(point, residual, derivatives)) is not None:
            return residual, case
    return None


def _culprit(
    formulation: Formulation, state: State, residual: Residual, case: int, derivatives: bool
) -> tuple[Expr, str]:
    """The innermost term that is not a number, and the values in it."""
    spec, point = formulation.spec, Point(formulation.program, state)
    equation = spec.groups[residual.group].equations[spec.labels.index(residual.label)]

    def values(node: Expr, derivatives: bool) -> list[float]:
        renamed = in_program_symbols(node, spec.latents, spec.parameters)
        exprs = _with_derivatives(renamed) if derivatives else [renamed]
        return [float(point.by_case(expr, np.array([case]))[0]) for expr in exprs]

    term = next(
        n for n in nodes(equation.residual) if not np.isfinite(values(n, derivatives)).all()
    )
    return term, ", ".join(f"{s.name} = {values(s, False)[0]:.6g}" for s in symbols(term))


def refuse_undefined(formulation: Formulation, state: State) -> None:
    if (found := first_undefined(formulation, state)) is None:
        return
    term, inputs = _culprit(formulation, state, *found, derivatives=False)
    where = f"In the equation '{found[0].label}', {format_expr(term)} is not a number"
    if all(symbol.kind == COLUMN for symbol in symbols(term)):
        raise DataError(
            f"{where} for {formulation.dataset.describe_case(found[1])}, where {inputs}. "
            "Correct that value, declare it missing, or change the equation."
        )
    raise ModelError(
        f"{where} at the start values ({inputs}). Give other values with 'start:', "
        "or keep the argument in range with a bound such as 'a >= 0.001'."
    )


def undefined_warning(formulation: Formulation, state: State) -> str:
    """For a solver's last point; empty if the equations are not at fault."""
    if (found := first_undefined(formulation, state, derivatives=True)) is None:
        return ""
    term, inputs = _culprit(formulation, state, *found, derivatives=True)
    return (
        f"In the equation '{found[0].label}', {format_expr(term)} or its derivative is not a "
        f"number for {formulation.dataset.describe_case(found[1])}, where {inputs}. Keep a latent "
        "or a parameter in range with a bound such as 'a >= 0.001'. Where a column is 0, give it "
        "a power of its own, as in x^h/k^h for (x/k)^h."
    )
