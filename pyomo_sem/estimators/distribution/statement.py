"""A `Spec` as a statistical model: its added parameters, and what its constraints say of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations_with_replacement

from pyomo_sem.algebra.expr import ZERO, Expr, names, nodes, num, substitute, symbols
from pyomo_sem.algebra.functions import STATISTICS
from pyomo_sem.errors import ModelError
from pyomo_sem.estimators.distribution.mixture import Mixture
from pyomo_sem.estimators.distribution.moments import ImpliedMoments, MixtureMoments
from pyomo_sem.estimators.distribution.reduction import Reduction, is_assumed, says_nothing_new
from pyomo_sem.estimators.distribution.responses import system_with_responses, with_underlying
from pyomo_sem.estimators.distribution.system import System, outcomes_of
from pyomo_sem.families.base import Family
from pyomo_sem.families.registry import FamilyChoice, family_of
from pyomo_sem.language.constant_columns import with_numbers
from pyomo_sem.language.constraints import mean_constraint
from pyomo_sem.language.spec import (
    COLUMN,
    LATENT,
    PARAM,
    Constraint,
    Covariance,
    Group,
    Spec,
    column,
    error,
    latent,
    param,
    variables_in,
)

_NO_PART_OF_THE_LIKELIHOOD = ("derived", "derived_by_name", "starts", "warnings")


@dataclass(frozen=True, eq=False)
class Statement:
    # With the added parameters, each among its group's covariances or "mean" constraints.
    spec: Spec
    systems: tuple[System, ...]
    moments: tuple[ImpliedMoments, ...]
    # The parameters that the fit moves, and all of `spec.parameters` in terms of them.
    free: tuple[str, ...]
    definitions: tuple[Expr, ...]
    # In the free parameters: those that the fit must enforce, and the names of those that hold.
    rows: tuple[Constraint, ...]
    built_in: tuple[str, ...]
    # Added parameters that a statement sets to 0 or to another parameter: they are not reported.
    hidden: frozenset[str]
    # For each parameter that is not free, the constraint that defines it.
    defined_by: Mapping[str, str]
    # The soft and the per-case constraints, each with its group if it has one. They are no part
    # of the distribution, and stand as they were written.
    further: tuple[tuple[Constraint, int | None], ...]
    # One for each group, unless the exogenous latents are normal. Their parameters come last.
    mixtures: tuple[Mixture, ...] = ()

    @property
    def components(self) -> int:
        return self.mixtures[0].count if self.mixtures else 1

    @property
    def variances(self) -> set[str]:
        """With the dispersions of counts, which cannot be negative either."""
        stated = (c for group in self.spec.groups for c in group.covariances if c.left is c.right)
        return {c.value.name for c in stated if c.value.kind == PARAM}

    @property
    def is_linear(self) -> bool:
        """And normal, so that means and covariances are all that it implies."""
        return not (self.mixtures or any(own.curves or own.responses for own in self.systems))

    def in_free(self, expr: Expr) -> Expr:
        pairs = zip(map(param, self.spec.parameters), self.definitions, strict=True)
        return substitute(expr, dict(pairs))


def predictor_columns(spec: Spec) -> list[str]:
    """The columns that no equation explains, without those that only statistics name."""
    equations = [equation for group in spec.groups for equation in group.equations]
    explained = names(*(e.left for e in equations), kind=COLUMN)
    explained += [outcome.column for outcome in spec.outcomes]
    sides = [side for g in spec.groups for c in g.covariances for side in (c.left, c.right)]
    used = names(*(e.right for e in equations), *sides, kind=COLUMN)
    bodies = [c.body for group in spec.groups for c in group.constraints]
    aside = names(*bodies, *spec.derived.values(), kind=COLUMN)
    return [c for c in spec.columns if c not in explained and (c in used or c not in aside)]


def _refuse_outside_columns(spec: Spec, predictors: Sequence[str]) -> None:
    """The model implies nothing of a column that only a statistic names."""
    explained = names(*(e.left for e in spec.groups[0].equations), kind=COLUMN)
    outside = {column(name) for name in spec.columns if name not in (*predictors, *explained)}
    stated = {c.name: c.body for group in spec.groups for c in group.constraints}
    for name, expr in {**stated, **spec.derived}.items() if outside else ():
        for inside in (variables_in(node) for node in nodes(expr) if node.op in STATISTICS):
            if outside.intersection(inside) and not outside.issuperset(inside):
                stranger = next(s.name for s in inside if s in outside)
                raise ModelError(
                    f"Under ml and laplace '{name}' is about the population, but the model says "
                    f"nothing of the column '{stranger}'. Bring it in with a '~~' line or an "
                    "equation."
                )


def _refuse_statistics_of_outcomes(spec: Spec) -> None:
    """It would not be clear whether the column or its underlying variable is meant."""
    stated = {c.name: c.body for group in spec.groups for c in group.constraints}
    for name, expr in {**stated, **spec.derived}.items() if spec.outcomes else ():
        for outcome in spec.outcomes:
            if column(outcome.column) in symbols(expr):
                raise ModelError(
                    f"'{name}' cannot use '{outcome.column}', which is declared {outcome.kind}. "
                    "State it in terms of the latents, the thresholds or other parameters."
                )


def _with_moments(
    spec: Spec,
    group: Group,
    families: Sequence[Family],
    random: Sequence[Expr],
    given: Sequence[Expr],
) -> tuple[Group, System, list[str]]:
    """Adds the variances, covariances and means that the model text leaves unsaid."""
    outcomes = outcomes_of(group.equations)
    latents = [latent(name) for name in spec.latents]
    exogenous = [q for q in latents if q not in outcomes]
    errors = [error(equation.label) for equation in group.equations]
    disturbances = {*errors, *exogenous, *random}
    by_error = {error(family.outcome.label): family for family in families}
    alone = {own for own, family in by_error.items() if not family.may_covary}
    pairs = [(e, e) for e in errors if e not in by_error or by_error[e].has_variance]
    pairs += [pair for pair in group.covarying_errors if alone.isdisjoint(pair)]
    for block in (exogenous, random):
        pairs += combinations_with_replacement(block, 2)
    pairs += [
        (node.args[0], node.args[1])
        for constraint in group.constraints
        for node in nodes(constraint.body)
        if constraint.kind == "general" and node.op == "cov" and disturbances.issuperset(node.args)
    ]
    added: list[str] = []

    def new(name: str) -> Expr:
        name += group.suffix
        if name in added:
            raise ModelError(
                f"Under ml and laplace, '{name}' would name two parameters. Give the equation a "
                "label that no variable has."
            )
        if name not in spec.parameters:
            added.append(name)
        return param(name)

    covariances = {frozenset((c.left, c.right)): c for c in group.covariances}
    defaults = dict.fromkeys(group.absent_errors, ZERO)
    defaults |= {own: num(by_error[own].unit_variance) for own in group.unit_errors}
    if spec.equal_residuals and group.suffix:
        dispersed = (own for own, f in by_error.items() if f.has_variance and not f.has_error)
        defaults |= {own: param(f"{own.name}~~{own.name}") for own in dispersed}
    for own, variance in defaults.items():
        name = f"{own.name}~~{own.name}{group.suffix}"
        covariances.setdefault(frozenset([own]), Covariance(name, own, own, variance))
    for left, right in pairs:
        if (pair := frozenset((left, right))) not in covariances:
            value = new(f"{left.name}~~{right.name}")
            covariances[pair] = Covariance(value.name, left, right, value)
    means: dict[Expr, Expr] = {}
    for constraint in group.constraints:
        if constraint.kind in ("center", "mean"):
            variable, mean = constraint.stated_mean
            if variable in exogenous:
                means.setdefault(variable, mean)
    with_means = (*exogenous, *random) if spec.has_means else ()
    free_means = {v: new(f"{v.name}~1") for v in with_means if v not in means}
    variables = [*latents, *(v for v in outcomes if v.kind != LATENT), *random]
    values = {pair: covariance.value for pair, covariance in covariances.items()}
    whole = replace(group, covariances=tuple(covariances.values()))
    system = system_with_responses(whole, families, variables, given, means | free_means, values)
    stated = [
        replace(c := mean_constraint(v.name, mean), body=substitute(c.body, {latent(v.name): v}))
        for v, mean in free_means.items()
    ]
    return replace(whole, constraints=(*group.constraints, *stated)), system, added


def _without_further(spec: Spec) -> tuple[Spec, tuple[tuple[Constraint, int | None], ...]]:
    further: list[tuple[Constraint, int | None]] = []

    def kept(constraints: Sequence[Constraint], group: int | None) -> tuple[Constraint, ...]:
        apart = [c for c in constraints if c.penalty is not None or c.per_case]
        further.extend((constraint, group) for constraint in apart)
        return tuple(c for c in constraints if c not in apart)

    own = kept(spec.constraints, None)
    groups = tuple(
        replace(g, constraints=kept(g.constraints, k)) for k, g in enumerate(spec.groups)
    )
    return replace(spec, constraints=own, groups=groups), tuple(further)


def statement_of(
    spec: Spec,
    fixed_x: bool,
    as_numbers: bool = True,
    choice: FamilyChoice | None = None,
    components: int = 1,
) -> Statement:
    """With `fixed_x` the observed predictors are taken as given, and otherwise as normal.

    Constant columns enter the systems `as_numbers`, or else as given, for cases with other values.
    """
    predictors = tuple(predictor_columns(spec))
    _refuse_outside_columns(spec, predictors)
    _refuse_statistics_of_outcomes(spec)
    # Models that differ only in these share an entry of the cache.
    aside = {name: getattr(spec, name) for name in _NO_PART_OF_THE_LIKELIHOOD}
    key = replace(spec, **dict.fromkeys(aside, ()))  # type: ignore[arg-type]
    found = _statement(key, predictors, fixed_x, as_numbers, choice or FamilyChoice(), components)
    return replace(found, spec=replace(found.spec, **aside))


@lru_cache(maxsize=16)
def _statement(
    spec: Spec,
    predictors: tuple[str, ...],
    fixed_x: bool,
    as_numbers: bool,
    choice: FamilyChoice,
    components: int,
) -> Statement:
    spec, further = _without_further(spec)
    families = [family_of(outcome, choice) for outcome in spec.outcomes]
    spec = replace(spec, groups=tuple(with_underlying(group, families) for group in spec.groups))
    used = names(*(e.right for group in spec.groups for e in group.equations), kind=COLUMN)
    random = [] if fixed_x else [column(c) for c in predictors if c not in dict(spec.constants)]
    given = [column(name) for name in predictors if fixed_x and name not in used]
    written = with_numbers(spec) if as_numbers else spec
    # A second pass gives every group the predictors of all, as the saturated model needs.
    for _ in range(1 + (len(spec.groups) > 1)):
        built = [_with_moments(spec, group, families, random, given) for group in written.groups]
        given = list(dict.fromkeys(x for _, system, _ in built for x in system.predictors[1:]))
    systems = tuple(system for _, system, _ in built)
    added = [name for *_, own in built for name in own]
    moments = tuple(ImpliedMoments(system, k) for k, system in enumerate(systems))
    mixtures: tuple[Mixture, ...] = ()
    if components > 1:
        pairs = zip(systems, spec.groups, strict=True)
        mixtures = tuple(Mixture.of(system, components, group.suffix) for system, group in pairs)
        moments = tuple(map(MixtureMoments, systems, range(len(systems)), mixtures))

    reduction = Reduction(added)
    for group, system, own_moments in zip(spec.groups, systems, moments, strict=True):
        for constraint in sorted(group.constraints, key=lambda c: c.kind != "center"):
            if says_nothing_new(constraint, system, group):
                reduction.built_in.append(constraint.name)
            elif not is_assumed(constraint, system):
                own = [system.variables.index(q) for q in symbols(constraint.body, kind=LATENT)]
                intercepts = symbols(*(system.gamma.get((j, 0), ZERO) for j in own))
                reduction.admit(constraint, own_moments.implied(constraint.body), intercepts)
    reduction.rows += spec.constraints
    reduction.finish()

    shapes = (name for mixture in mixtures for name in mixture.parameters)
    parameters, defined = (*spec.parameters, *added, *shapes), reduction.definitions
    groups = tuple(
        replace(extended, equations=group.equations)
        for group, (extended, *_) in zip(spec.groups, built, strict=True)
    )
    _refuse_negative_variances(groups, defined)
    return Statement(
        replace(spec, parameters=parameters, groups=groups),
        systems,
        moments,
        tuple(name for name in parameters if param(name) not in defined),
        tuple(defined.get(param(name), param(name)) for name in parameters),
        tuple(reduction.rows),
        tuple(reduction.built_in),
        frozenset(name for name in added if defined.get(param(name)) is ZERO),
        reduction.defined_by,
        further,
        mixtures,
    )


def _refuse_negative_variances(groups: Sequence[Group], defined: Mapping[Expr, Expr]) -> None:
    for covariance in (c for group in groups for c in group.covariances if c.left is c.right):
        if defined.get(covariance.value, ZERO).value < 0:
            raise ModelError(
                f"The constraints make the variance {covariance.name} negative. Correct them."
            )
