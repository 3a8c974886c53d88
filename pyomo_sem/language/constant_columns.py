"""Columns that may hold one number for all cases, as the time of a wave or a dose does."""

from collections import Counter
from dataclasses import replace

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import names, num, substitute, symbols
from pyomo_sem.language.spec import COLUMN, PARAM, Equation, Spec, column, variables_in


def may_be_constant(spec: Spec) -> set[str]:
    """All but those whose variation the model explains, or needs to tell two parameters apart."""
    equations, covariances = spec.groups[0].equations, spec.groups[0].covariances
    roots = (*(e.residual for e in equations), *(c.body for c in spec.all_constraints))
    uses = Counter(parameter for root in roots for parameter in symbols(root, kind=PARAM))
    varying = names(*(side for c in covariances for side in (c.left, c.right)), kind=COLUMN)
    for equation in equations:
        if len(left := variables_in(equation.left)) == 1:
            varying += names(*left, kind=COLUMN)
        own = [p for p in symbols(equation.residual, kind=PARAM) if uses[p] == 1]
        slopes = [set(variables_in(slope)) for slope in gradient(equation.residual, own).values()]
        for own_column in symbols(equation.residual, kind=COLUMN):
            # Were the column constant, each of these parameters would be an intercept.
            if {own_column} in slopes and sum(inside <= {own_column} for inside in slopes) > 1:
                varying.append(own_column.name)
    in_equations = names(*(equation.residual for equation in equations), kind=COLUMN)
    bounds = names(*(c.body for c in spec.all_constraints if c.per_case), kind=COLUMN)
    return {*in_equations, *bounds} - set(varying)


def with_numbers(spec: Spec) -> Spec:
    """The model as if the constant columns' values had been written into its equations."""
    numbers = {column(name): num(value) for name, value in spec.constants}

    def written(equation: Equation) -> Equation:
        left, right = (substitute(side, numbers) for side in (equation.left, equation.right))
        return Equation(equation.label, left, right)

    groups = (replace(g, equations=tuple(map(written, g.equations))) for g in spec.groups)
    return replace(spec, groups=tuple(groups)) if numbers else spec
