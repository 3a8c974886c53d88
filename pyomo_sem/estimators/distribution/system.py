"""One group's equations as v = Γx + Bv + curves(v) + disturbances, whose covariance is Ψ."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import isclose
from typing import NamedTuple

from pyomo_sem.algebra.derivatives import derivative, gradient
from pyomo_sem.algebra.expr import ONE, ZERO, Expr, add, substitute, summands, symbols
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.families.base import Family
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import (
    COLUMN,
    LATENT,
    PARAM,
    Equation,
    error,
    variables_in,
    varies_by_case,
)
from pyomo_sem.language.terms import factored

Cells = Mapping[tuple[int, int], Expr]


class Response(NamedTuple):
    """An outcome that is not normal: its family, its linear predictor and the family's inputs."""

    family: Family
    predictor: Expr
    inputs: tuple[Expr, ...]


@dataclass(frozen=True, eq=False)
class System:
    """The entries are expressions in parameters; the curves name variables and columns too."""

    # What has a distribution: the latents in the Spec's order, then columns, or for one that
    # is not normal its underlying variable.
    variables: tuple[Expr, ...]
    # What is random in each: the error of its equation, or else the variable itself.
    disturbances: tuple[Expr, ...]
    # What is taken as given: the constant 1, then expressions in the other columns.
    predictors: tuple[Expr, ...]
    gamma: Cells
    beta: Cells
    # With the smaller position first.
    psi: Cells
    # The nonlinear part of each equation that has one.
    stated_curves: Mapping[int, Expr]
    # The same without the latents that other variables fix exactly, which have no density.
    curves: Mapping[int, Expr]
    responses: tuple[Response, ...] = ()
    # With responses: the normal variables alone, given which its own responses are independent.
    normal_part: "System | None" = None

    @property
    def factorised(self) -> "System":
        return self.normal_part or self


def outcomes_of(equations: Sequence[Equation]) -> dict[Expr, Equation]:
    """The equation that explains each outcome. An outcome may be a transformed column."""
    found: dict[Expr, Equation] = {}
    on_the_right = set(symbols(*(equation.right for equation in equations)))
    for equation in equations:
        left, inside = equation.left, symbols(equation.left)
        if left.op == "sym":
            explicit = left.kind != PARAM and left not in symbols(equation.right)
        else:
            others = set(symbols(*(e.left for e in equations if e is not equation)))
            explicit = bool(inside) and all(
                s.kind == COLUMN and s not in on_the_right and s not in others for s in inside
            )
        if not explicit:
            raise ModelError(
                f"ml and laplace cannot fit the implicit equation '{equation.label}' "
                f"({format_expr(left)} = {format_expr(equation.right)}). Put one latent or column "
                "on the left and nowhere on the right, or use the estimator cls."
            )
        if left in found:
            raise ModelError(
                f"ml and laplace need one equation for each variable, but '{found[left].label}' "
                f"and '{equation.label}' both explain {format_expr(left)}. Merge them, put another "
                "variable on the left of one, or use the estimator cls."
            )
        found[left] = equation
    return found


def split_terms(right: Expr, variables: Collection[Expr]) -> tuple[dict[Expr, Expr], Expr]:
    """The coefficient of 1, of each variable and of each given predictor; and what is left."""
    linear: dict[Expr, list[Expr]] = defaultdict(list)
    curved = []
    for term in summands(right):
        inside = variables_in(term)
        partials = gradient(term, inside)
        coefficient, rest = factored(term)
        if not any(map(varies_by_case, partials.values())):
            linear[ONE].append(substitute(term, dict.fromkeys(inside, ZERO)))
            for symbol, slope in partials.items():
                linear[symbol].append(slope)
        elif all(s.kind == COLUMN and s not in variables for s in symbols(rest)):
            linear[rest].append(coefficient)
        else:
            curved.append(term)
    totals = {basis: add(*terms) for basis, terms in linear.items()}
    return {basis: total for basis, total in totals.items() if total is not ZERO}, add(*curved)


def _refuse_nonlinear_loops(outcomes: Mapping[Expr, Equation], curves: Mapping[Expr, Expr]) -> None:
    edges = [(cause, left) for left, e in outcomes.items() for cause in variables_in(e.right)]
    for left, curve in curves.items():
        downstream = reach([left], edges)
        if looped := [s.name for s in variables_in(curve) if s in downstream]:
            raise ModelError(
                "ml and laplace cannot fit a feedback loop through a nonlinear term: "
                f"'{outcomes[left].label}' is nonlinear in {listing(looped)}, which it explains in "
                "turn. Make the loop linear, or use the estimator cls."
            )


def _in_columns(exact: Sequence[Equation]) -> dict[Expr, Expr]:
    """The latents that these equations without error can be solved for, one after another."""
    known: dict[Expr, Expr] = {}
    count = -1
    while count < len(known):
        count = len(known)
        for equation in (e for e in exact if e.left.op == "sym"):
            residual = substitute(equation.residual, known)
            if len(unknown := symbols(residual, kind=LATENT)) == 1:
                slope = derivative(residual, unknown[0])
                if slope is not ZERO and not varies_by_case(slope):
                    known[unknown[0]] = substitute(residual, {unknown[0]: ZERO}) / -slope
    return known


def _exact_slope(variance: Expr, other: Expr, covariance: Expr) -> float:
    """Of the second variable on the first, if their correlation is ±1 at any values; else 0."""
    if covariance is ZERO:
        return 0.0
    if variance is other is covariance:
        return 1.0
    are_fixed = variance.op == other.op == covariance.op == "num"
    is_exact = are_fixed and isclose(covariance.value**2, variance.value * other.value)
    return covariance.value / variance.value if is_exact else 0.0


def perfectly_correlated(
    latents: Sequence[Expr], means: Mapping[Expr, Expr], covariances: Mapping[frozenset[Expr], Expr]
) -> dict[Expr, Expr]:
    """Each exogenous latent that copies an earlier one, as identical twins' genes do."""
    copies: dict[Expr, Expr] = {}
    for first, second in combinations(latents, 2):
        pairs = ([first], [second], [first, second])
        entries = [covariances.get(frozenset(pair), ZERO) for pair in pairs]
        if second not in copies and (slope := _exact_slope(*entries)):
            copies[second] = means.get(second, ZERO) + slope * (first - means.get(first, ZERO))
    return copies


def fixed_by_others(
    equations: Sequence[Equation],
    variables: Sequence[Expr],
    means: Mapping[Expr, Expr],
    covariances: Mapping[frozenset[Expr], Expr],
    exact_labels: Collection[str],
) -> dict[Expr, Expr]:
    """The latents that have no density beside the others, each in terms of those."""
    explained = {equation.left for equation in equations}
    exogenous = [v for v in variables if v.kind == LATENT and v not in explained]
    known = perfectly_correlated(exogenous, means, covariances)
    return known | _in_columns([e for e in equations if e.label in exact_labels])


def system_of(
    equations: Sequence[Equation],
    variables: Sequence[Expr],
    given: Sequence[Expr],
    means: Mapping[Expr, Expr],
    covariances: Mapping[frozenset[Expr], Expr],
    exact_labels: Collection[str],
) -> System:
    """`means` are those of the exogenous variables; `given` are predictors to list in any case."""
    outcomes = outcomes_of(equations)
    position = {variable: j for j, variable in enumerate(variables)}
    predictors = {basis: k for k, basis in enumerate((ONE, *given))}
    gamma = {(position[v], 0): mean for v, mean in means.items() if mean is not ZERO}
    beta, curves = {}, {}
    for left, equation in outcomes.items():
        linear, curve = split_terms(equation.right, position)
        for basis, coefficient in linear.items():
            if basis in position:
                beta[position[left], position[basis]] = coefficient
            else:
                gamma[position[left], predictors.setdefault(basis, len(predictors))] = coefficient
        if curve is not ZERO:
            curves[left] = curve
    _refuse_nonlinear_loops(outcomes, curves)
    disturbances = tuple(error(outcomes[v].label) if v in outcomes else v for v in variables)
    place = {disturbance: j for j, disturbance in enumerate(disturbances)}
    psi = {}
    for pair, value in covariances.items():
        if value is not ZERO:
            ends = [place[disturbance] for disturbance in pair]
            psi[min(ends), max(ends)] = value
    by_position = {position[left]: curve for left, curve in curves.items()}
    known = (
        fixed_by_others(equations, variables, means, covariances, exact_labels) if curves else {}
    )
    in_columns = {j: substitute(curve, known) for j, curve in by_position.items()}
    return System(
        (*variables,), disturbances, (*predictors,), gamma, beta, psi, by_position, in_columns
    )
