"""`Parsed` and the data's column names to `Spec`."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache

from pyomo_sem.algebra.expr import ZERO, Expr, names, nodes, symbols
from pyomo_sem.errors import ModelError, did_you_mean
from pyomo_sem.language.checks import check_size
from pyomo_sem.language.constraints import (
    Placed,
    Register,
    latent_averaged,
    listed_latents,
    mean_constraint,
    stated_constraints,
)
from pyomo_sem.language.defaults import absent_errors, covarying_errors
from pyomo_sem.language.equations import covariances_of, equations_of, paths_of
from pyomo_sem.language.kinds import parameter_kinds
from pyomo_sem.language.means import mean_structure
from pyomo_sem.language.names import find_variables
from pyomo_sem.language.parameters import check_determined, derived_of, starts_of
from pyomo_sem.language.scopes import Scopes, suffix_of
from pyomo_sem.language.source import Mistake, pointing_into
from pyomo_sem.language.spec import (
    COLUMN,
    LATENT,
    PARAM,
    Constraint,
    Covariance,
    Equation,
    Group,
    Spec,
    error,
    param,
    variables_in,
)
from pyomo_sem.language.statements import KINDS, Fitted, Parsed
from pyomo_sem.language.suspicions import suspicions


def resolve(
    parsed: Parsed,
    columns: Sequence[str],
    groups: Sequence[str] = ("",),
    equal: Collection[str] = (),
    ignore_case: bool = False,
) -> Spec:
    """The model for data with these `columns` and `groups`.

    `equal` holds the kinds of parameter that are equal across groups. With `ignore_case`, a name
    may differ from its column in case and spacing.
    """
    kinds = [equal] if isinstance(equal, str) else list(equal)
    for kind in kinds:
        if kind not in KINDS:
            raise ModelError(
                f"'{kind}' cannot be held equal across groups.{did_you_mean(str(kind), KINDS)} "
                f"The kinds are {', '.join(KINDS)}; hold other parameters equal with a label, "
                "as in 'f ~~ v*f'."
            )
    if not groups:
        raise ModelError("There are no groups to fit. Check the grouping column.")
    if kinds and len(groups) == 1:
        raise ModelError(
            f"Holding {kinds[0]} equal needs two or more groups. Name the grouping column "
            "(group=, --group)."
        )
    spec = _resolve(parsed, tuple(map(str, columns)), tuple(groups), frozenset(kinds), ignore_case)
    return replace(spec, derived=dict(spec.derived), starts=dict(spec.starts))


@lru_cache(maxsize=32)
def _resolve(
    parsed: Parsed,
    columns: tuple[str, ...],
    group_names: tuple[str, ...],
    kinds: frozenset[str],
    ignore_case: bool,
) -> Spec:
    with pointing_into(parsed.text, parsed.source):
        _check_group_count(parsed, len(group_names))
        variables = find_variables(parsed, columns, ignore_case)
        scopes = Scopes(parsed, variables, len(group_names), shared=())
        if len(group_names) > 1:
            kinds |= {word.text for word in parsed.listed("equal") if word.is_keyword(*KINDS)}
            scopes = Scopes(parsed, variables, len(group_names), _shared(scopes, kinds))
        spec = _assemble(scopes, group_names, kinds)
        check_determined(scopes, spec, columns)
        spec = replace(spec, starts=starts_of(scopes, spec))
        return replace(spec, warnings=tuple(suspicions(scopes, spec, columns)))


def _check_group_count(parsed: Parsed, count: int) -> None:
    if count > 1:
        check_size(parsed, count)
    for modifier in (m for c in parsed.coefficients for m in c.term.modifiers):
        if modifier.per_group and len(modifier.entries) != count:
            advice = f"there are {count} groups. Give one entry for each"
            if count == 1:
                advice = "there are no groups. Name the grouping column (group=, --group)"
            message = f"This list has an entry for {len(modifier.entries)} groups, but {advice}."
            raise Mistake(message, modifier.span)
        if modifier.role == "equal" and count > 1:
            message = "With groups, use labels instead of equal(), as in 'c(a, b)*x2 + c(a, b)*x3'."
            raise Mistake(message, modifier.span)


def _shared(scopes: Scopes, kinds: Collection[str]) -> set[str]:
    """The parameters that are equal across groups, by name or by kind."""
    parsed = scopes.parsed
    shared = {word.text for word in parsed.listed("equal") if not word.is_keyword(*KINDS)}
    by_kind: list[tuple[str, str]] = []
    equations = equations_of(scopes, 0) if kinds else []
    for equation in equations:
        if isinstance(parsed.equations[equation.label], Fitted):
            by_kind += parameter_kinds(equation).items()
        elif equation.left.kind == COLUMN:
            by_kind.append((f"{equation.label}~1", "intercepts"))
    observed = {e.label for e in equations if e.left.kind == COLUMN}
    apart: set[str] = set()
    for coefficient in parsed.coefficients:
        term = coefficient.term
        if len({(setting.fixed, setting.label) for setting in coefficient.settings}) > 1:
            apart.add(term.name)
        elif term.right and term.operator != "~~":
            by_kind.append((term.name, "loadings" if term.operator == "=~" else "regressions"))
        elif term.right and term.left.text == term.right[0].text in observed:
            by_kind.append((term.name, "residuals"))
    return shared | {name for name, kind in by_kind if kind in kinds and name not in apart}


def _equal_variances(
    equations: Sequence[Equation], stated: Sequence[Covariance], absent: Sequence[Expr], group: int
) -> tuple[Covariance, ...]:
    """One parameter for all groups, for each column's error of which the text says nothing."""
    settled = {*absent, *(c.left for c in stated if c.left is c.right)}
    errors = [error(e.label) for e in equations if e.left.kind == COLUMN]
    variances = {f"{e.name}~~{e.name}": e for e in errors if e not in settled}
    return tuple(Covariance(v + suffix_of(group), e, e, param(v)) for v, e in variances.items())


def _freed(parsed: Parsed) -> set[str]:
    """The latents whose means equal intercepts identify. The intercept of one that is itself an
    indicator stays equal, like that of any indicator, so that its factor's mean is identified."""
    indicators = {c.term.outcome for c in parsed.coefficients if c.term.operator == "=~"}
    return (parsed.factors | set(listed_latents(parsed, parsed.listed("center")))) - indicators


def _stated_means(stated: Sequence[Placed]) -> tuple[set[str], set[str]]:
    """The latents that the text centres, and those whose mean it sets to something else."""
    centred: set[str] = set()
    given: set[str] = set()
    for constraint, _ in stated:
        on_cases = [node for node in nodes(constraint.body) if _reads_cases(node)]
        name = latent_averaged(on_cases[0]) if len(on_cases) == 1 else None
        if name and constraint.lower == constraint.upper:
            (centred if constraint.kind == "center" else given).add(name)
    return centred, given - centred


def _reads_cases(node: Expr) -> bool:
    return any(arg.op == "sym" and arg.kind != PARAM for arg in node.args)


def _check_room_to_centre(stated: Sequence[Placed], means: dict[str, Expr]) -> None:
    for constraint, span in stated:
        name = constraint.body.name
        is_centred = constraint.body.kind == LATENT and means.get(name) is ZERO
        if is_centred and not constraint.lower < 0 < constraint.upper:
            raise Mistake(
                f"lavaan's syntax centres '{name}', so its scores cannot keep to these bounds. "
                f"Free its mean with '{name} ~ 1', and fix one indicator's intercept with '~ 0*1'.",
                span,
            )


def _group_model(
    scopes: Scopes, group: int, frees_means: bool
) -> tuple[tuple[Equation, ...], list[Constraint]]:
    parsed = scopes.parsed
    equations = equations_of(scopes, group)
    present = set(names(*(s for e in equations for s in (e.left, e.right)), kind=LATENT))
    for name, span in parsed.latents.items():
        if name not in present:
            raise Mistake(f"The latent '{name}' is only multiplied by 0. Use or remove it.", span)
    stated = stated_constraints(scopes, group, centring=not frees_means)
    centred, given = _stated_means(stated)
    freed = _freed(parsed) - centred - given if frees_means else ()
    means = mean_structure(scopes, group, equations, centred, given, freed)
    _check_room_to_centre(stated, means.values)
    implied = [mean_constraint(name, value) for name, value in means.values.items()]
    return means.equations, implied + [constraint for constraint, _ in stated]


def _assemble(scopes: Scopes, group_names: Sequence[str], kinds: Collection[str]) -> Spec:
    register = Register()
    groups: list[Group] = []
    on_parameters: list[Constraint] = []
    roots: list[Expr] = []
    for position, name in enumerate(group_names):
        equations, constraints = _group_model(
            scopes, position, "intercepts" in kinds and position > 0
        )
        covariances = covariances_of(scopes, position)
        on_cases: list[Constraint] = []
        for constraint in constraints:
            if admitted := register.admit(constraint, position, name):
                (on_cases if variables_in(admitted.body) else on_parameters).append(admitted)
        assumed = (
            covarying_errors(scopes.parsed, equations),
            absent_errors(scopes.parsed, equations),
        )
        if "residuals" in kinds:
            covariances += _equal_variances(equations, covariances, assumed[1], position)
        paths = tuple(paths_of(scopes, position))
        groups.append(
            Group(name, suffix_of(position), equations, (*on_cases,), covariances, *assumed, paths)
        )
        roots += [side for equation in equations for side in (equation.left, equation.right)]
        roots += [covariance.value for covariance in covariances]
        roots += [constraint.body for constraint in on_cases]
    roots += [constraint.body for constraint in on_parameters]
    return Spec(
        latents=tuple(scopes.parsed.latents),
        columns=tuple(s.name for s in scopes.variables.values() if s.kind == COLUMN),
        parameters=tuple(symbol.name for symbol in symbols(*roots, kind=PARAM)),
        groups=tuple(groups),
        constraints=tuple(on_parameters),
        derived=derived_of(scopes),
        equal_residuals="residuals" in kinds,
        derived_by_name=derived_of(
            Scopes(scopes.parsed, scopes.variables, scopes.groups, scopes.shared, names_fixed=True)
        ),
    )
