"""Reads the terms of a lavaan statement and their modifiers (`a*`, `NA*`, `start(1)*`, ...)."""

import re
from collections.abc import Sequence
from typing import Any

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.language.source import Mistake, Span
from pyomo_sem.language.statements import PHANTOM, THRESHOLD, Directive, Modifier, StatedTerm, Word

# One side of a `*`: a modifier, or names joined by ":".
Factor = Modifier | tuple[Word, ...]

USE_AN_EQUATION = "For other formulas write an equation with '=', as in 'y = b*x^2 + t'."
ON_THRESHOLDS = (
    "'|' states the thresholds of an ordinal column, as in 'u | 0*t1 + a*t2'. Write abs(h) if you "
    "meant |h|."
)
_NOT_A_NUMBER = f"In lavaan's syntax, this must be a number. {USE_AN_EQUATION}"
_ROLES = {"c": "value", "label": "value"} | {n: n for n in ("start", "lower", "upper", "equal")}
REFUSED = {
    "efa": "lavaan's exploratory blocks (efa()) are not supported. State which indicators each "
    "factor has.",
    "rv": "lavaan's random slopes (rv()) are not supported: there are no multilevel models.",
    "prior": "Priors (prior()) are not supported. Remove it, or use a constraint with a penalty.",
}


def _span(factor: Factor) -> Span:
    if isinstance(factor, Modifier):
        return factor.span
    return Span(factor[0].span.start, factor[-1].span.end)


def constant(value: Expr, span: Span) -> Modifier:
    if value.op != "num":
        raise Mistake(_NOT_A_NUMBER, span)
    return Modifier("value", (value.value,), span)


def as_modifier(factor: Factor) -> Modifier:
    if isinstance(factor, Modifier):
        return factor
    if len(factor) > 1:
        raise Mistake("A product stands after the '*', as in 'b*X:Z'.", _span(factor))
    word = factor[0]
    return Modifier("value", (None if word.is_keyword("NA") else word.text,), word.span)


def number_in(modifier: Modifier) -> float:
    entry = modifier.entries[0]
    if modifier.role != "value" or modifier.per_group or not isinstance(entry, float):
        raise Mistake(_NOT_A_NUMBER, modifier.span)
    return entry


def applied(function: str, arguments: Sequence[Modifier], span: Span) -> Modifier:
    if function not in _ROLES:
        raise Mistake(
            f"'{function}()' is not a modifier. The modifiers are "
            f"{', '.join(f'{name}()' for name in _ROLES)}. {USE_AN_EQUATION}",
            span,
        )
    if any(argument.role != "value" for argument in arguments):
        raise Mistake("Join modifiers with '*', as in 'start(c(1, 2))*c(a, b)*x'.", span)
    entries = tuple(entry for argument in arguments for entry in argument.entries)
    if function != "c":
        wanted, noun = (str, "a label") if function in ("label", "equal") else (float, "a number")
        if not all(entry is None or isinstance(entry, wanted) for entry in entries):
            raise Mistake(f"{function}() takes {noun}.", span)
    return Modifier(_ROLES[function], entries, span, per_group=function == "c" or len(entries) > 1)


def term_of(left: Word, operator: str, parts: Sequence[Any]) -> StatedTerm | Directive:
    """`parts` holds the factors, with the "*" or "?" between each two."""
    *factors, target = parts[::2]
    span = Span(_span(parts[0]).start, _span(target).end)
    modifiers = [as_modifier(factor) for factor in factors]
    for position, sign in enumerate(parts[1::2]):
        if sign == "?":
            modifiers[position] = applied("start", [modifiers[position]], span)
    if not isinstance(target, Modifier):
        if len(target) > 1 and operator != "~":
            raise Mistake("A product such as X:Z can only be a predictor, after '~'.", span)
        if operator == THRESHOLD and not re.fullmatch("t[1-9][0-9]{0,2}", target[0].text):
            raise Mistake(ON_THRESHOLDS, target[0].span)
        return StatedTerm(left, operator, target, tuple(modifiers), span)
    if operator == THRESHOLD:
        raise Mistake(ON_THRESHOLDS, target.span)
    number = target.entries[0] if target.role == "value" and not target.per_group else None
    if operator == "~" and number == 1:
        return StatedTerm(left, operator, (), tuple(modifiers), span)
    if operator == "~" and number == 0 and not modifiers:
        return StatedTerm(left, operator, (), (target,), span)
    if operator == "=~" and number == 0 and not modifiers:
        return Directive(PHANTOM, span, (left,))
    if operator == "~":
        advice = "A modifier stands first, as in '0.5*x'; '0*1' fixes the intercept at 0."
    else:
        advice = "A modifier stands first, as in '0.5*x'."
    raise Mistake(f"A variable's name is expected here. {advice}", target.span)
