"""Derived quantities and start values, and the check that something determines each parameter."""

from collections.abc import Sequence

from pyomo_sem.algebra.expr import Expr, names
from pyomo_sem.errors import ModelError, did_you_mean
from pyomo_sem.language.names import split_suffix
from pyomo_sem.language.scopes import Scopes, suffix_of
from pyomo_sem.language.source import Mistake, Span
from pyomo_sem.language.spec import COLUMN, LATENT, PARAM, Spec, variables_in, varies_by_case
from pyomo_sem.language.statements import KINDS, Word, is_lavaan_name


def derived_of(scopes: Scopes) -> dict[str, Expr]:
    derived: dict[str, Expr] = {}
    definitions = sorted(scopes.parsed.definitions.items(), key=lambda entry: entry[1].span)
    for group in range(scopes.groups):
        for name, definition in definitions:
            if group and name not in scopes.per_group:
                continue
            value = scopes.lookup(name, group, definition.span)
            if varies_by_case(value):
                raise Mistake(
                    f"'{name}' would have a value for every case, but ':=' defines one number. "
                    "Use a statistic such as mean(). If a parameter has a column's name, list the "
                    "parameters in a 'parameters:' line.",
                    definition.span,
                )
            if scopes.groups > 1 and variables_in(value):
                raise Mistake(
                    "With groups, ':=' cannot use mean(), var() or cov(). Write '==' instead, "
                    "which defines a parameter in each group.",
                    definition.span,
                )
            derived[name + suffix_of(group)] = value
    return derived


def modelled_parameters(spec: Spec) -> list[str]:
    """Those in an equation, a covariance, a threshold or a latent's mean."""
    roots: list[Expr] = []
    for group in spec.groups:
        roots += [side for equation in group.equations for side in (equation.left, equation.right)]
        roots += [covariance.value for covariance in group.covariances]
        roots += [threshold.value for threshold in group.thresholds]
        roots += [constraint.body for constraint in group.constraints if constraint.kind == "mean"]
    return names(*roots, kind=PARAM)


def _place(scopes: Scopes, name: str) -> Span | None:
    for word in (name, split_suffix(name)[0]):
        for formula in scopes.parsed.formulas:
            if word in formula.words:
                return formula.words[word]
    return None


def check_determined(scopes: Scopes, spec: Spec, columns: Sequence[str]) -> None:
    """A parameter outside the equations needs an equality of its own."""
    modelled = modelled_parameters(spec)
    others = {*spec.parameters, *names(*spec.derived.values(), kind=PARAM)} - set(modelled)
    # Like an equation, an equality of each case's scores can determine several parameters. They
    # must be declared, or a misspelt name there would pass.
    ties = [c.body for c in spec.all_constraints if c.per_case and c.lower == c.upper]
    declared = {word.text for word in scopes.parsed.listed("parameters")}
    tied = names(*(body for body in ties if names(body, kind=LATENT)), kind=PARAM)
    others -= {name for name in tied if {name, split_suffix(name)[0]} & declared}
    equalities = [
        found
        for constraint in spec.all_constraints
        if others and constraint.lower == constraint.upper and not constraint.per_case
        if (found := others.intersection(names(constraint.body, kind=PARAM)))
    ]
    # One of lavaan's own names that the model lacks is a slip, whatever constrains it.
    loose = others.difference(*equalities) | {name for name in others if is_lavaan_name(name)}
    if loose or len(equalities) < len(others):
        name = min(loose or others)
        hint = did_you_mean(name, [*modelled, *spec.latents, *columns])
        message = (
            f"'{name}' is no column, is in no equation, and has no equality of its own to define "
            f"it.{hint} Correct the name, define it with ':=' or '==', or if a per-case equality "
            "determines it, list it under 'parameters:'."
        )
        span = _place(scopes, name)
        raise Mistake(message, span) if span else ModelError(message)


def _named_parameters(scopes: Scopes, parameters: set[str], word: Word) -> list[str]:
    """The parameters of all groups that an item of `start:` or `equal:` stands for."""
    values = [scopes.lookup(word.text, group, word.span) for group in range(scopes.groups)]
    found = [value.name for value in values if value.kind == PARAM and value.name in parameters]
    if found:
        return found
    if values[0].kind == COLUMN:
        reason = "a column of the data. If you mean a parameter, add a 'parameters:' line."
    elif values[0].op == "num":
        reason = "fixed. Free it with 'NA*', or remove it here."
    elif "~~" in word.text:
        left, _, right = word.text.partition("~~")
        reason = f"not stated in the model. Add the line '{left} ~~ {right}'."
    else:
        hint = did_you_mean(word.text, sorted(parameters))
        reason = f"not a parameter of the model.{hint} Correct or remove it."
    raise Mistake(f"'{word.text}' is {reason}", word.span)


def starts_of(scopes: Scopes, spec: Spec) -> dict[str, float]:
    parsed, parameters = scopes.parsed, set(spec.parameters)
    for word in parsed.listed("equal"):
        if not word.is_keyword(*KINDS):
            _named_parameters(scopes, parameters, word)
            if scopes.addressed(word.text)[1] is not None:
                raise Mistake(
                    "'equal:' holds a parameter equal in all groups. For some groups only, write "
                    "a constraint such as 'a.g2 == a.g3'.",
                    word.span,
                )
    starts: dict[str, float] = {}
    for group in range(scopes.groups):
        for coefficient in parsed.modifiable:
            setting = coefficient.setting(group)
            if setting.start is not None and setting.fixed is None:
                starts.setdefault(scopes.coefficient(coefficient, group).name, setting.start)
    given: dict[str, tuple[Word, float]] = {}
    for directive in parsed.directives:
        for word, value in zip(directive.items, directive.values, strict=False):
            if given.setdefault(word.text, (word, value))[1] != value:
                raise Mistake(f"'{word.text}' has two start values. Keep one.", word.span)
    # A value for `a.g2` overrides that for `a`, wherever it stands.
    for name in sorted(given, key=lambda name: scopes.addressed(name)[1] is not None):
        word, value = given[name]
        starts |= dict.fromkeys(_named_parameters(scopes, parameters, word), value)
    return starts
