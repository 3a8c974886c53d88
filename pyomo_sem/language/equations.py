"""The equations and covariances of one group, from both syntaxes."""

import operator
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import reduce
from typing import Literal

from pyomo_sem.algebra.expr import ONE, ZERO, Expr, add
from pyomo_sem.algebra.functions import has_statistic
from pyomo_sem.language.scopes import Scopes, suffix_of
from pyomo_sem.language.source import Mistake
from pyomo_sem.language.spec import Covariance, Equation, Path, error, variables_in
from pyomo_sem.language.statements import Fitted, Parsed, Word

_KINDS: dict[str, Literal["loading", "regression"]] = {"=~": "loading", "~": "regression"}


def is_growth(parsed: Parsed) -> bool:
    return any(word.text == "latents" for word in parsed.listed("intercepts"))


def written_intercepts(scopes: Scopes, group: int) -> dict[str, Expr]:
    """The value of each `~ 1`, with those that `intercepts: latents` stands for."""
    parsed = scopes.parsed
    intercepts: dict[str, Expr] = {}
    if is_growth(parsed):
        explained = {equation.outcome for equation in parsed.fitted}
        for name in parsed.factors - explained:
            intercepts[name] = scopes.parameter(f"{name}~1", group)
        for entry in parsed.equations.values():
            if isinstance(entry, str) and entry not in parsed.latents:
                intercepts[entry] = ZERO
    for coefficient in parsed.coefficients:
        if not coefficient.term.right:
            intercepts[coefficient.term.outcome] = scopes.coefficient(coefficient, group)
    return intercepts


def equations_of(scopes: Scopes, group: int, ordinal: Collection[str] = ()) -> list[Equation]:
    """In order. Latents lack the intercepts that `means` may add, and `ordinal` columns any."""
    parsed, variables = scopes.parsed, scopes.variables
    terms: dict[str, list[Expr]] = defaultdict(list)
    for coefficient in parsed.coefficients:
        term = coefficient.term
        if term.operator != "~~" and term.right:
            factors = (variables[word.text] for word in term.predictors)
            product = reduce(operator.mul, factors, scopes.coefficient(coefficient, group))
            terms[term.outcome].append(product)
    intercepts = written_intercepts(scopes, group)
    equations: list[Equation] = []
    for label, entry in parsed.equations.items():
        if isinstance(entry, Fitted):
            left, right = scopes.sides(entry, group)
            if not variables_in(left, right):
                message = "Every variable here is multiplied by 0. Correct or remove the equation."
                raise Mistake(message, entry.span)
            if parsed.definitions and has_statistic(left, right):
                raise Mistake(
                    "A ':=' quantity with mean(), var() or cov() cannot stand in a fitted "
                    "equation. Define it as a parameter instead, as in 'm == mean(x)'.",
                    entry.span,
                )
        else:
            has_none = entry in parsed.latents or variables[entry].name in ordinal
            default = ZERO if has_none else scopes.parameter(f"{entry}~1", group)
            left, right = variables[entry], add(*terms[entry], intercepts.get(entry, default))
        equations.append(Equation(label, left, right))
    return equations


def covariances_of(scopes: Scopes, group: int) -> tuple[Covariance, ...]:
    parsed = scopes.parsed
    explaining: dict[str | None, list[str]] = defaultdict(list)
    for label, entry in parsed.equations.items():
        explaining[entry.outcome if isinstance(entry, Fitted) else entry].append(label)

    def side(word: Word) -> Expr:
        labels = [word.text] if word.text in parsed.equations else explaining[word.text]
        if len(labels) > 1:
            raise Mistake(
                f"Several equations explain '{word.text}'. Name the one you mean by its label: "
                f"{' or '.join(labels[:4])}.",
                word.span,
            )
        return error(labels[0]) if labels else scopes.variables[word.text]

    covariances: dict[frozenset[Expr], Covariance] = {}
    for coefficient in parsed.coefficients:
        term = coefficient.term
        if term.operator == "~~":
            left, right = side(term.left), side(term.right[0])
            value, pair = scopes.coefficient(coefficient, group), frozenset((left, right))
            if pair in covariances:
                message = f"The model already has '{covariances[pair].name}'. Remove one."
                raise Mistake(message, term.span)
            if left is right and value.value < 0:
                raise Mistake("A variance cannot be negative. Correct the value.", term.span)
            covariances[pair] = Covariance(term.name + suffix_of(group), left, right, value)
    return tuple(covariances.values())


def paths_of(scopes: Scopes, group: int) -> Iterator[Path]:
    variables = scopes.variables
    for coefficient in scopes.parsed.coefficients:
        term, value = coefficient.term, scopes.coefficient(coefficient, group)
        if term.operator != "~~":
            predictor = reduce(operator.mul, (variables[w.text] for w in term.predictors), ONE)
            kind = _KINDS[term.operator] if term.right else "intercept"
            yield Path(term.name, kind, variables[term.outcome], predictor, value)
