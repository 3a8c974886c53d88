"""Tells what kind of statement some tokens are, parses it, and explains syntax errors."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from math import inf
from typing import Any

from lark import Token, UnexpectedToken

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.errors import did_you_mean
from pyomo_sem.language import limits, modifiers
from pyomo_sem.language.grammar import parse_rule, word_of
from pyomo_sem.language.source import Mistake, Span
from pyomo_sem.language.spline_calls import without_splines
from pyomo_sem.language.statements import (
    CENSORED,
    DIRECTIVES,
    OUTCOME_KINDS,
    PENALIZE,
    THRESHOLD,
    AnyStatement,
    Definition,
    Directive,
    Fitted,
    StatedComparison,
    StatedPenalty,
    StatedTerm,
    Word,
)
from pyomo_sem.language.tokens import OPERAND_ENDS, OPERAND_STARTS, RELATIONS, span_of, tokenise

_BLOCKS = {
    "level": "lavaan's multilevel models ('level:') are not supported. Fit one level at a time.",
    "group": "lavaan's 'group:' blocks are not supported. Write one model, fit it with group=, "
    "and give values or labels per group with c(a, b)*x.",
    "block": "lavaan's 'block:' is not supported. Write one model for all cases.",
    "class": "lavaan's 'class:' blocks are not supported. Write one model for all cases.",
}
_FORMS = {
    "equation": "An equation has one '=', as in 'y = b*x + t'.",
    "comparison": "A constraint compares with '==', '<=' or '>=', as in 'a + b <= 1'.",
    "definition": "A derived quantity has a single name on the left, as in 'ab := a*b'.",
    "items": "List names with commas between them.",
    "starts": "Write start values as 'start: a = 0.5, b = 1'.",
    "limits": "Give each column its limit, as in 'censored: y below 0, w above 800'.",
    "lavaan": "In lavaan's syntax, terms are joined by '+', as in 'y ~ a*x + -1*z + X:Z'. "
    + modifiers.USE_AN_EQUATION,
    "constant": "A penalty is one positive number at the end, as in 'penalty 100'.",
    "penalty": "Write one expression in parameters, as in 'penalize: 0.5*abs(a) + b^2'.",
}


def _explain(rule: str, tokens: list[Token], found: Token) -> Mistake:
    if found.type == "$END":
        last = tokens[-1]
        return Mistake(f"Something is missing after '{last}'. {_FORMS[rule]}", span_of(last))
    position = next(k for k, token in enumerate(tokens) if token is found)
    if position and (tokens[position - 1], found) == ("~", "="):
        return Mistake("A factor's indicators follow '=~', not '~='.", span_of(found))
    before, after = tokens[max(position - 1, 0)], tokens[min(position + 1, len(tokens) - 1)]
    if position and before.type in OPERAND_ENDS and found.type in OPERAND_STARTS:
        advice = _FORMS[rule]
        if rule not in ("items", "starts", "limits", "constant"):
            advice = f"For a product write '{before}*{found}'."
            if rule == "lavaan" and before.type == "NAME":
                advice = f"Write '{before} + {found}'."
        if found.type != "OPEN" and before.type != "CLOSE":
            advice += " A name that holds a space or starts with a digit needs backticks."
        if rule == "lavaan" and before.type == "NAME" and found.type == "NUMBER":
            advice = f"If that is one name, put it in backticks: `{before} {found}`."
        message = f"A sign is missing between '{before}' and '{found}'. {advice}"
        return Mistake(message, span_of(before, found))
    for left, comma, right in zip(tokens, tokens[1:], tokens[2 : position + 2], strict=False):
        is_near = found is comma or found is right
        if is_near and comma.type == "_COMMA" and left.type == right.type == "NUMBER":
            return Mistake(f"Write decimals with a point: {left}.{right}.", span_of(left, right))
    if found.type in RELATIONS and any(token.type in RELATIONS for token in tokens[:position]):
        advice = "Put each statement on its own line, and end no line with a sign."
        return Mistake(f"'{found}' is unexpected here. {_FORMS[rule]} {advice}", span_of(found))
    if rule == "lavaan" and found.type in ("MINUS", "SLASH") and before.end_pos == found.start_pos:
        advice = f"If it is part of a name, put the name in backticks: `{before}{found}...`."
        return Mistake(f"'{found}' is unexpected here. {advice} {_FORMS[rule]}", span_of(found))
    if found.type == "_COLON" and rule == "equation" and before.type == after.type == "NAME":
        return Mistake(f"In an equation, write a product as '{before}*{after}'.", span_of(found))
    return Mistake(f"'{found}' is unexpected here. {_FORMS[rule]}", span_of(found))


def _parse(rule: str, tokens: list[Token]) -> Any:
    try:
        return parse_rule(rule, tokens)
    except UnexpectedToken as unexpected:
        raise _explain(rule, tokens, unexpected.token) from None


def _names_in(tokens: list[Token]) -> tuple[dict[str, Span], dict[str, Span]]:
    """Where each name, and each label inside error(), first stands."""
    words: dict[str, Span] = {}
    errors: dict[str, Span] = {}
    in_error = False
    for token, following in zip(tokens, [*tokens[1:], tokens[-1]], strict=True):
        if token.type == "NAME":
            is_function = following.type == "OPEN"
            if not is_function:
                (errors if in_error else words).setdefault(word_of(token).text, span_of(token))
            in_error = is_function and token == "error"
    return words, errors


def _without_penalty(tokens: list[Token]) -> tuple[list[Token], float | None]:
    """'penalty' is a keyword only where no name could stand: directly after an operand."""
    for position, (before, token) in enumerate(pairwise(tokens), start=1):
        if token == "penalty" and before.type in OPERAND_ENDS:
            rest = tokens[position + 1 :]
            value = _parse("constant", rest)[0] if rest else None
            if value is None or value.op != "num" or value.value <= 0:
                raise Mistake(_FORMS["constant"], span_of(token, tokens[-1]))
            return tokens[:position], value.value
    return tokens, None


def _censoring_limits(name: Word, *parts: Any) -> tuple[float, float]:
    given = {side: bound.entries[0] for side, bound in zip(parts[::2], parts[1::2], strict=True)}
    if 2 * len(given) < len(parts) or not given.keys() <= {"below", "above"}:
        raise Mistake(_FORMS["limits"], Span(name.span.start, parts[-1].span.end))
    lower, upper = given.get("below", -inf), given.get("above", inf)
    if lower >= upper:
        raise Mistake("The limit 'below' must be less than that 'above'. Correct them.", name.span)
    return lower, upper


def _directive(tokens: list[Token], penalty: float | None) -> Directive:
    keyword, span, rest = tokens[0].value, span_of(tokens[0], tokens[-1]), tokens[2:]
    if not rest:
        raise Mistake(f"'{keyword}:' lists nothing. Add names, or remove the line.", span)
    if keyword == CENSORED:
        items = _parse("limits", rest)
        limits_ = tuple(_censoring_limits(*item) for item in items)
        return Directive(keyword, span, tuple(item[0] for item in items), limits=limits_)
    if keyword != "start":
        return Directive(keyword, span, _parse("items", rest), penalty)
    parts = _parse("starts", rest)
    for word, value in zip(parts[::2], parts[1::2], strict=True):
        if value.op != "num":
            raise Mistake(
                f"The start value of '{word.text}' must be a number. To label an equation "
                "'start', put the label in backticks.",
                word.span,
            )
    return Directive(keyword, span, parts[::2], values=tuple(v.value for v in parts[1::2]))


def _equation(tokens: list[Token], labelled: bool) -> Fitted:
    span, body = span_of(tokens[0], tokens[-1]), tokens[2:] if labelled else tokens
    sides: tuple[Expr, Expr] = _parse("equation", body)
    if labelled and tokens[0] in DIRECTIVES and sides[0].op == "sym" and sides[1].op == "num":
        raise Mistake(
            f"'{tokens[0]}:' takes names and no value. To label an equation '{tokens[0]}', put "
            "the label in backticks.",
            span,
        )
    return Fitted(span, *_names_in(body), sides, word_of(tokens[0]) if labelled else None)


def _terms(tokens: list[Token]) -> Iterator[StatedTerm | Directive]:
    for token, following in pairwise(tokens):
        if token in modifiers.REFUSED and following.type == "OPEN":
            raise Mistake(modifiers.REFUSED[token], span_of(token))
    parts = [part for part in _parse("lavaan", tokens) if part != "+"]
    middle = next(k for k, part in enumerate(parts) if isinstance(part, Token))
    for left in parts[:middle]:
        for term in parts[middle + 1 :]:
            yield modifiers.term_of(left, parts[middle].replace(" ", ""), term)


def _not_a_directive(tokens: list[Token], relation: str | None) -> Mistake:
    head, span = tokens[0].value, span_of(tokens[0], tokens[1])
    if head.lower() in _BLOCKS:
        return Mistake(_BLOCKS[head.lower()], span)
    if relation == "TILDE":
        return Mistake("Before '~', neither a label nor a product can stand. Remove it.", span)
    if relation:
        return Mistake("Only an equation (with '=') takes a label. Remove the label.", span)
    known = (*DIRECTIVES, *OUTCOME_KINDS, PENALIZE)
    return Mistake(
        f"'{head}:' is not a directive.{did_you_mean(head, known)} The directives are "
        f"{', '.join(known)}.",
        span,
    )


def _statements(tokens: list[Token]) -> Iterator[AnyStatement]:
    span = span_of(tokens[0], tokens[-1])
    tokens, splines = without_splines(tokens)
    tokens, penalty = _without_penalty(tokens)
    kinds = [token.type for token in tokens if token.type in RELATIONS]
    if len(kinds) > 1 and THRESHOLD in tokens:
        raise Mistake(
            modifiers.ON_THRESHOLDS, span_of(tokens[[*map(str, tokens)].index(THRESHOLD)])
        )
    relation = "TILDE" if "TILDE" in kinds else kinds[0] if kinds else None
    head = tokens[0].value if [token.type for token in tokens[:2]] == ["NAME", "_COLON"] else None
    if penalty and relation != "COMPARE" and head not in ("center", "normalize", "uncorrelated"):
        raise Mistake(
            "Only a constraint takes a penalty: one with '==', '<=' or '>=', or 'center:', "
            "'normalize:' or 'uncorrelated:'.",
            span,
        )
    if head == "start" or (head in DIRECTIVES and (relation is None or penalty)):
        yield _directive(tokens, penalty)
    elif head in OUTCOME_KINDS and relation is None:
        yield _directive(tokens, None)
    elif relation == "_EQUALS":
        yield replace(_equation(tokens, labelled=head is not None), splines=splines)
    elif head == PENALIZE:
        if not (rest := tokens[2:]) or relation:
            raise Mistake(_FORMS["penalty"], span)
        yield StatedPenalty(span, *_names_in(rest), _parse("penalty", rest))
    elif head:
        raise _not_a_directive(tokens, relation)
    elif relation == "TILDE":
        yield from _terms(tokens)
    elif relation == "_DEFINE":
        name, value = _parse("definition", tokens)
        yield Definition(span, *_names_in(tokens[2:]), (value,), name)
    elif relation == "COMPARE":
        parts = _parse("comparison", tokens)
        operators = tuple(sign[0] + "=" for sign in parts[1::2])
        yield StatedComparison(span, *_names_in(tokens), parts[::2], operators, penalty)
    elif tokens[0] in (*DIRECTIVES, *OUTCOME_KINDS, PENALIZE):
        raise Mistake(f"A colon is missing: write '{tokens[0]}:'.", span_of(tokens[0]))
    else:
        raise Mistake(
            "This is not a statement: it has no '=', '~', '=~', '~~', ':=' or comparison. To "
            "continue the line above, end that line with '+'; to write a comment, start with '#'.",
            span,
        )


def read_statements(text: str) -> list[AnyStatement]:
    statements: list[AnyStatement] = []
    terms = parts = 0
    for tokens in tokenise(text):
        for statement in _statements(tokens):
            statements.append(statement)
            if isinstance(statement, StatedTerm):
                terms += 1
                parts += len(statement.right) + sum(len(m.entries) for m in statement.modifiers)
            if terms > limits.TERMS or parts > limits.TERM_PARTS:
                raise Mistake(
                    f"The model has more than {limits.TERMS:,} terms, or they have more than "
                    f"{limits.TERM_PARTS:,} parts. Shorten it.",
                    statement.span,
                )
    return statements
