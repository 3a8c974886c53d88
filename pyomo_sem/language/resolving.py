"""`Parsed` and the data's column names to `Spec`."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

from pyomo_sem.algebra.expr import Expr, names, symbols
from pyomo_sem.categories import Categories, OrdinalScale
from pyomo_sem.errors import ModelError, did_you_mean
from pyomo_sem.language.checks import check_size
from pyomo_sem.language.constraints import Register, stated_constraints
from pyomo_sem.language.defaults import (
    absent_errors,
    covarying_errors,
    equal_variances,
    zero_covariances,
)
from pyomo_sem.language.dummies import (
    check_named_dummies,
    levels_without_a_dummy,
    products_without_main_effect,
    pure_predictors,
    with_dummies,
)
from pyomo_sem.language.equations import covariances_of, equations_of, paths_of
from pyomo_sem.language.means import with_means
from pyomo_sem.language.names import find_variables
from pyomo_sem.language.outcomes import (
    declarations,
    doubts_on_outcomes,
    located_latents,
    outcomes_of,
    threshold_names,
    thresholds_of,
    unit_errors,
)
from pyomo_sem.language.parameters import check_determined, derived_of, starts_of
from pyomo_sem.language.penalties import penalties_of
from pyomo_sem.language.scales import doubts_on_unit_variances, with_markers, with_unit_variances
from pyomo_sem.language.scopes import Scopes, suffix_of
from pyomo_sem.language.source import Mistake, pointing_into
from pyomo_sem.language.spec import (
    COLUMN,
    LATENT,
    PARAM,
    Constraint,
    Group,
    Outcome,
    Spec,
    error,
    variables_in,
)
from pyomo_sem.language.splines import with_splines
from pyomo_sem.language.statements import CENSORED, KINDS, ORDERED, Fitted, Parsed
from pyomo_sem.language.suspicions import suspicions
from pyomo_sem.language.terms import parameter_kinds


def resolve(
    parsed: Parsed,
    columns: Sequence[str],
    groups: Sequence[str] = ("",),
    equal: Collection[str] = (),
    ignore_case: bool = False,
    *,
    std_lv: bool = False,
    orthogonal: bool = False,
    categories: Sequence[Categories] = (),
    ordered: Sequence[str] = (),
    ordinal_scales: Iterable[tuple[str, OrdinalScale]] = (),
) -> Spec:
    """The model for data with these `columns` and `groups`.

    `equal` holds the kinds of parameter that are equal across groups. With `ignore_case`, a name
    may differ from its column in case and spacing. The columns in `categories` become dummies.
    `ordered` adds to an `ordered:` line, and `ordinal_scales` has such columns' categories.
    """
    for name, value in (("std_lv", std_lv), ("orthogonal", orthogonal)):
        if value not in (True, False):
            raise ModelError(f"{name} must be True or False, not {value!r}.")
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
    spec = _resolve(
        parsed,
        tuple(map(str, columns)),
        tuple(groups),
        frozenset(kinds),
        ignore_case,
        bool(std_lv),
        bool(orthogonal),
        tuple(categories),
        tuple(name if name is True else str(name) for name in ordered if name is not False),
        tuple(ordinal_scales),
    )
    return replace(spec, derived=dict(spec.derived), starts=dict(spec.starts))


@lru_cache(maxsize=32)
def _resolve(
    parsed: Parsed,
    columns: tuple[str, ...],
    group_names: tuple[str, ...],
    kinds: frozenset[str],
    ignore_case: bool,
    std_lv: bool,
    orthogonal: bool,
    categories: tuple[Categories, ...],
    ordered: tuple[str | bool, ...],
    ordinal_scales: tuple[tuple[str, OrdinalScale], ...],
) -> Spec:
    with pointing_into(parsed.text, parsed.source):
        _check_group_count(parsed, len(group_names))
        if len(group_names) > 1:
            kinds |= {word.text for word in parsed.listed("equal") if word.is_keyword(*KINDS)}
        made = (name for each in categories for name in (each.column, *each.dummies))
        columns = tuple(dict.fromkeys((*columns, *made)))
        by_name = _categories_by_name(parsed, columns, ignore_case, categories)
        terms = with_dummies(parsed, by_name)
        doubts = [*products_without_main_effect(parsed, by_name)]
        if std_lv:
            parsed = with_unit_variances(parsed, terms, len(group_names), "loadings" in kinds)
            doubts += doubts_on_unit_variances(parsed)
        else:
            parsed = with_markers(parsed, terms)
        variables = find_variables(parsed, columns, ignore_case)
        scopes = Scopes(parsed, variables, len(group_names), shared=())
        declared = declarations(parsed, variables, ordered, ignore_case)
        outcomes = outcomes_of(scopes, declared, dict(ordinal_scales))
        if len(group_names) > 1:
            scopes = Scopes(parsed, variables, len(group_names), _shared(scopes, outcomes, kinds))
        spec = _assemble(scopes, outcomes, group_names, kinds, orthogonal)
        spec = replace(spec, outcomes=outcomes, ordinal_scales=ordinal_scales)
        doubts += doubts_on_outcomes(spec, declared, kinds)
        check_determined(scopes, spec, columns)
        spec = with_splines(scopes, spec)
        penalties = penalties_of(scopes, spec.parameters)
        spec = replace(spec, starts=starts_of(scopes, spec), penalties=penalties)
        spec = replace(spec, categories=tuple(dict.fromkeys(by_name.values())), std_lv=std_lv)
        doubts += [*levels_without_a_dummy(spec), *suspicions(scopes, spec, columns)]
        return replace(spec, warnings=tuple(doubts))


def _categories_by_name(
    parsed: Parsed, columns: Sequence[str], ignore_case: bool, categories: Sequence[Categories]
) -> dict[str, Categories]:
    """By the model's spelling of their columns."""
    by_column = {each.column: each for each in categories}
    dummies = {name for each in categories for name in each.dummies}
    own = [name for name in columns if name not in dummies]
    predictors = pure_predictors(parsed, own, ignore_case) if categories else {}
    by_name = {name: by_column[found] for name, found in predictors.items() if found in by_column}
    check_named_dummies(parsed, columns, ignore_case, by_name)
    return by_name


def _check_group_count(parsed: Parsed, count: int) -> None:
    if count > 1:
        check_size(parsed, count)
    for modifier in (m for c in parsed.modifiable for m in c.term.modifiers):
        if modifier.per_group and len(modifier.entries) != count:
            advice = f"there are {count} groups. Give one entry for each"
            if count == 1:
                advice = "there are no groups. Name the grouping column (group=, --group)"
            message = f"This list has an entry for {len(modifier.entries)} groups, but {advice}."
            raise Mistake(message, modifier.span)
        if modifier.role == "equal" and count > 1:
            message = "With groups, use labels instead of equal(), as in 'c(a, b)*x2 + c(a, b)*x3'."
            raise Mistake(message, modifier.span)


def _shared(scopes: Scopes, outcomes: Sequence[Outcome], kinds: Collection[str]) -> set[str]:
    """The parameters that are equal across groups, by name or by kind."""
    parsed = scopes.parsed
    shared = {word.text for word in parsed.listed("equal") if not word.is_keyword(*KINDS)}
    by_kind = [(name, "thresholds") for own in outcomes for name in threshold_names(scopes, own)]
    equations = equations_of(scopes, 0) if kinds else []
    for equation in equations:
        if isinstance(parsed.equations[equation.label], Fitted):
            by_kind += parameter_kinds(equation).items()
        elif equation.left.kind == COLUMN:
            by_kind.append((f"{equation.label}~1", "intercepts"))
    observed = {e.label for e in equations if e.left.kind == COLUMN}
    apart: set[str] = set()
    for coefficient in parsed.modifiable:
        term = coefficient.term
        if len({(setting.fixed, setting.label) for setting in coefficient.settings}) > 1:
            apart.add(term.name)
        elif term.right and term.operator in ("=~", "~"):
            by_kind.append((term.name, "loadings" if term.operator == "=~" else "regressions"))
        elif term.operator == "~~" and term.left.text == term.right[0].text in observed:
            by_kind.append((term.name, "residuals"))
    return shared | {name for name, kind in by_kind if kind in kinds and name not in apart}


def _check_latents_are_used(parsed: Parsed, sides: Sequence[Expr]) -> None:
    present = set(names(*sides, kind=LATENT))
    for name, span in parsed.latents.items():
        if name not in present:
            raise Mistake(f"The latent '{name}' is only multiplied by 0. Use or remove it.", span)


def _assemble(
    scopes: Scopes,
    outcomes: Sequence[Outcome],
    group_names: Sequence[str],
    kinds: Collection[str],
    orthogonal: bool,
) -> Spec:
    register = Register()
    groups: list[Group] = []
    on_parameters: list[Constraint] = []
    roots: list[Expr] = []
    ordinal = [outcome.column for outcome in outcomes if outcome.kind == ORDERED]
    for position, name in enumerate(group_names):
        written = equations_of(scopes, position, ordinal)
        thresholds = tuple(thresholds_of(scopes, outcomes, position))
        located = located_latents(scopes, written, ordinal, kinds) if position else set()
        _check_latents_are_used(scopes.parsed, [s for e in written for s in (e.left, e.right)])
        stated = stated_constraints(scopes, position, located)
        equations, implied = with_means(scopes, position, written, thresholds, stated, located)
        covariances = covariances_of(scopes, position)
        if orthogonal:
            covariances += zero_covariances(scopes.parsed, equations, covariances, position)
        on_cases: list[Constraint] = []
        for constraint in (*implied, *(constraint for constraint, _ in stated)):
            if admitted := register.admit(constraint, position, name):
                (on_cases if variables_in(admitted.body) else on_parameters).append(admitted)
        covarying = covarying_errors(scopes.parsed, equations, outcomes)
        absent = absent_errors(scopes.parsed, equations, outcomes)
        if "residuals" in kinds:
            apart = [error(outcome.label) for outcome in outcomes if outcome.kind != CENSORED]
            covariances += equal_variances(equations, covariances, [*absent, *apart], position)
        first = groups[0] if position and "residuals" not in kinds else None
        unit = unit_errors(outcomes, equations, thresholds, first)
        paths = tuple(paths_of(scopes, position))
        parts = equations, (*on_cases,), covariances, covarying, absent, paths, thresholds, unit
        groups.append(Group(name, suffix_of(position), *parts))
        roots += [side for equation in equations for side in (equation.left, equation.right)]
        roots += [stated.value for stated in thresholds]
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
