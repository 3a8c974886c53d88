"""Writes a model with ordinal, count or censored outcomes as normal variables and responses.

Given the normal variables, the responses are independent. Where an error covaries with others,
its underlying variable stays among the normal ones, and only a part of the error is left over.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from pyomo_sem.algebra.expr import ONE, ZERO, Expr, add, substitute
from pyomo_sem.algebra.functions import call
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.system import Response, System, fixed_by_others, system_of
from pyomo_sem.families.base import Family
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.spec import LATENT, Equation, Group, column, error, underlying, variables_in

Covariances = Mapping[frozenset[Expr], Expr]
# Of the most that the errors can spare. What they keep must not be singular.
_SPARED = 0.8


def with_underlying(group: Group, families: Sequence[Family]) -> Group:
    """On the left stands the underlying variable. On the right a column is its observed value."""
    hidden = {column(f.outcome.column): underlying(f.outcome.column) for f in families}
    return replace(
        group,
        equations=tuple(replace(e, left=hidden.get(e.left, e.left)) for e in group.equations),
        paths=tuple(replace(p, outcome=hidden.get(p.outcome, p.outcome)) for p in group.paths),
        thresholds=tuple(replace(p, outcome=hidden[p.outcome]) for p in group.thresholds),
    )


def _refuse_loops(equations: Sequence[Equation], families: Sequence[Family]) -> None:
    edges = [(cause, e.left) for e in equations for cause in variables_in(e.right)]
    edges += [(underlying(f.outcome.column), column(f.outcome.column)) for f in families]
    for name in (family.outcome.column for family in families):
        if underlying(name) in reach([column(name)], edges):
            raise ModelError(
                f"ml cannot fit a feedback loop through '{name}', which is not continuous: such a "
                "model has no distribution. Drop one path of the loop."
            )


def _refuse_impossible_errors(family: Family, covariances: Covariances) -> None:
    name, own = family.outcome.column, error(family.outcome.label)
    variance = covariances.get(frozenset([own]), ZERO)
    if (variance is ZERO) if family.has_error else not (family.has_variance or variance is ZERO):
        remedy = (
            "needs an error variance above 0. Give it one, or remove the '~~' line."
            if family.has_error
            else "is a Poisson count, whose variance is its mean. Remove its '~~' line, or use the "
            "ml option counts='negative binomial'."
        )
        raise ModelError(f"'{name}' {remedy}")
    for pair, value in covariances.items() if not family.may_covary else ():
        if own in pair and len(pair) == 2 and value is not ZERO:
            (other,) = pair - {own}
            raise ModelError(
                f"'{name}' ({family.description.partition(':')[0]}) has no normal error that could "
                f"covary with {other.name}. Remove that covariance, and let both depend on a "
                "latent instead"
                + ", or use the probit link." * family.has_error
                + "." * (not family.has_error)
            )


def _inverse(matrix: list[list[Expr]]) -> list[list[Expr]]:
    """Of a positive definite matrix, by the sweep operator."""
    span = range(len(matrix))
    for k in span:
        pivot, old = matrix[k][k], matrix
        matrix = [[old[i][j] - old[i][k] * old[k][j] / pivot for j in span] for i in span]
        for i in span:
            matrix[i][k] = matrix[k][i] = old[i][k] / pivot
        matrix[k][k] = -1 / pivot
    return [[-entry for entry in row] for row in matrix]


def _independent_variances(errors: Collection[Expr], covariances: Covariances) -> dict[Expr, Expr]:
    """For those of the `errors` that covary, a part of the variance that the others do not need.

    With the precision matrix in units of the variances, one over its norm is below the least
    eigenvalue of the correlations. The likelihood does not depend on how much is split off.
    """
    links = [tuple(pair) for pair, v in covariances.items() if len(pair) == 2 and v is not ZERO]
    links += [pair[::-1] for pair in links]
    found: dict[Expr, Expr] = {}
    for first in errors:
        block = sorted(reach([first], links), key=repr)  # type: ignore[arg-type]
        if len(block) > 1 and first not in found:
            matrix = [[covariances.get(frozenset((a, b)), ZERO) for b in block] for a in block]
            precision, own = _inverse(matrix), [k for k, e in enumerate(block) if e in errors]
            squares = (precision[j][k] ** 2 * matrix[j][j] * matrix[k][k] for j in own for k in own)
            share = _SPARED * ONE / call("sqrt", add(*squares))
            found |= {block[k]: share * matrix[k][k] for k in own}
    return found


def _without_randomness(
    equations: Sequence[Equation],
    variables: Sequence[Expr],
    means: Mapping[Expr, Expr],
    covariances: Covariances,
    exact: Collection[str],
) -> dict[Expr, Expr]:
    """The latents that cannot be integrated over, each in terms of those that can."""
    known = {v: means.get(v, ZERO) for v in variables if covariances.get(frozenset([v])) is ZERO}
    known |= {e.left: e.right for e in equations if e.label in exact and e.left.kind == LATENT}
    known |= fixed_by_others(equations, variables, means, covariances, exact)
    for _ in known:
        before, known = known, {latent: substitute(own, known) for latent, own in known.items()}
        if known == before:
            break
    return known


def system_with_responses(
    group: Group,
    families: Sequence[Family],
    variables: Sequence[Expr],
    given: Sequence[Expr],
    means: Mapping[Expr, Expr],
    covariances: Covariances,
) -> System:
    """For a `group` with its underlying variables. A count's `~~` is its dispersion."""
    equations, exact = group.equations, group.exact_labels
    if not families:
        return system_of(equations, variables, given, means, covariances, exact)
    _refuse_loops(equations, families)
    for family in families:
        _refuse_impossible_errors(family, covariances)
    by_error = {error(family.outcome.label): family for family in families}
    rights = {error(equation.label): equation.right for equation in equations}
    variances = {own: covariances.get(frozenset([own]), ZERO) for own in by_error}

    def response(own: Expr, predictor: Expr, variance: Expr) -> Response:
        family = by_error[own]
        thresholds = group.thresholds_of(family.outcome.column)
        return Response(family, predictor, family.inputs(variance, thresholds))

    split = _independent_variances(by_error, covariances)
    apart = by_error.keys() - split.keys()
    kept = [e for e in equations if error(e.label) not in apart]
    dropped = {e.left for e in equations if error(e.label) in apart}
    rest = {pair: value for pair, value in covariances.items() if apart.isdisjoint(pair)}
    rest |= {frozenset([own]): variances[own] - part for own, part in split.items()}
    normal_variables = [variable for variable in variables if variable not in dropped]
    normal = system_of(kept, normal_variables, (), means, rest, exact)
    known = _without_randomness(kept, normal_variables, means, rest, exact)
    independent = (
        response(own, underlying(family.outcome.column), split[own])
        if own in split
        else response(own, substitute(rights[own], known), variances[own])
        for own, family in by_error.items()
    )
    curves = {j: substitute(curve, known) for j, curve in normal.curves.items()}

    without_error = {own for own, family in by_error.items() if not family.has_error}
    of_errors = {pair: v for pair, v in covariances.items() if without_error.isdisjoint(pair)}
    return replace(
        system_of(equations, variables, given, means, of_errors, exact),
        responses=tuple(response(own, rights[own], variances[own]) for own in by_error),
        normal_part=replace(normal, curves=curves, responses=(*independent,)),
    )
