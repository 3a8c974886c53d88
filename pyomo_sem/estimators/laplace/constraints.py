"""The model's constraints in the program: on the population as under ml, and on each case."""

from contextlib import suppress

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import ZERO, Expr, nodes, num, substitute, symbols
from pyomo_sem.algebra.functions import STATISTICS
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.quantities import has_integral, quantities
from pyomo_sem.estimators.distribution.reduction import is_assumed
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.laplace.integrals import without_integrals
from pyomo_sem.formulation.formulate import Builder
from pyomo_sem.language.spec import LATENT, Constraint, param


def fixed_values(statement: Statement) -> dict[Expr, float]:
    """The parameters that a constraint of their own sets to a number."""
    pairs = zip(statement.spec.parameters, statement.definitions, strict=True)
    found = {param(name): value.value for name, value in pairs if value.op == "num"}
    for row in statement.rows:
        inside = symbols(row.body)
        if row.lower == row.upper and len(inside) == 1 and not has_integral(row.body):
            slope, rest = derivative(row.body, inside[0]), substitute(row.body, {inside[0]: ZERO})
            if slope.op == "num" and slope.value:
                found[inside[0]] = (row.lower - rest.value) / slope.value
    return found


def zeros_of(statement: Statement) -> frozenset[Expr]:
    """The parameters to leave out: a variance of 0 changes the form of the likelihood."""
    zero = {ZERO, *(p for p, value in fixed_values(statement).items() if not value)}
    without_variance = (
        entry
        for psi in (system.psi for system in statement.systems)
        for place, entry in psi.items()
        if entry in zero and any(psi.get((j, j), ZERO) in zero for j in place)
    )
    return frozenset([*without_variance, *map(param, statement.hidden)])


def refuse_case_equalities(statement: Statement) -> None:
    for constraint, _ in statement.further:
        if constraint.penalty is None and constraint.lower == constraint.upper:
            raise ModelError(
                f"laplace cannot take the per-case equality '{constraint.name}', which no normal "
                "latents meet. Write it as an equation without error ('A = B + C' and "
                "'A ~~ 0*A'), or use the estimator cls."
            )


def _in_population(statement: Statement, expr: Expr, group: int | None) -> Expr:
    """With its statistics as the model implies them, and its other errors written out."""
    if group is not None:
        expr = statement.spec.groups[group].without_errors(statement.moments[group].implied(expr))
    return substitute(expr, {param(name): ZERO for name in statement.hidden})


def constrain_fit(builder: Builder, statement: Statement, dataset: Dataset) -> None:
    def constrain(constraint: Constraint, body: Expr, group: int | None = None) -> None:
        body = without_integrals(body, constraint.name, builder, dataset)
        builder.constrain_as(constraint, body, group)

    for name, definition in zip(statement.spec.parameters, statement.definitions, strict=True):
        if name in statement.defined_by and name not in statement.hidden:
            body = param(name) - definition
            constrain(Constraint(statement.defined_by[name], body, 0.0, 0.0), body)
    for row in statement.rows:
        constrain(row, row.body)
    for constraint, group in statement.further:
        if group is None or not is_assumed(constraint, statement.systems[group]):
            constrain(constraint, _in_population(statement, constraint.body, group), group)
    builder.penalize(statement.spec.penalties)


def derived_quantities(builder: Builder, statement: Statement, dataset: Dataset) -> dict[str, Expr]:
    """Without those that need an integral which laplace cannot state."""
    found = {}
    for name, expr in statement.spec.derived.items():
        with suppress(ModelError):
            body = without_integrals(_in_population(statement, expr, 0), name, builder, dataset)
            found[name] = builder.renamed(body)
    return found


def constrain_new_cases(builder: Builder, fitted: FittedModel) -> None:
    """By what the model says of each case's scores. Statistics keep their fitted values."""
    statement = fitted.statement
    for constraint, group in statement.further:
        if group is None or not constraint.per_case:
            continue
        statistics = [node for node in nodes(constraint.body) if node.op in STATISTICS]
        implied = tuple(map(statement.moments[group].implied, statistics))
        values = quantities(implied, statement.spec.parameters)(fitted.values, fitted.dataset)[0]
        frozen = substitute(constraint.body, dict(zip(statistics, map(num, values), strict=True)))
        body = _in_population(statement, frozen, group)
        cases = builder.coverage.cases(group, body)
        if symbols(body, kind=LATENT) and (cases is None or len(cases)):
            builder.constrain_as(constraint, body, group)
