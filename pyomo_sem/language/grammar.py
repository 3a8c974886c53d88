"""The grammar of one statement, and the values that its rules build."""

from collections.abc import Iterator
from functools import cache, reduce
from typing import Any

from lark import Lark, Token, Transformer, v_args
from lark.lexer import Lexer

from pyomo_sem.algebra.expr import Expr, add, apply, num, sym
from pyomo_sem.algebra.functions import FUNCTIONS, STATISTICS, call
from pyomo_sem.errors import did_you_mean
from pyomo_sem.language import modifiers
from pyomo_sem.language.arithmetic import finite
from pyomo_sem.language.source import Mistake, Span
from pyomo_sem.language.spec import error
from pyomo_sem.language.statements import NAME, Modifier, Word
from pyomo_sem.language.tokens import span_of

_GRAMMAR = """
equation: sum _EQUALS sum -> parts
comparison: sum (COMPARE sum)+ -> parts
definition: name _DEFINE sum -> parts
items: item (_COMMA item)* -> parts
starts: name _EQUALS sum (_COMMA name _EQUALS sum)* -> parts
lavaan: name (PLUS name)* TILDE term (PLUS term)* -> parts
limits: limit (_COMMA limit)* -> parts
constant: sum -> parts
penalty: sum -> parts

?item: name | NAME OPEN name CLOSE -> error_item
name: NAME
limit: name (NAME bound)+ -> parts
bound: MINUS? NUMBER -> fraction

?sum: product ((PLUS | MINUS) product)*
?product: signed | product (STAR | SLASH) signed -> binary
?signed: power | (PLUS | MINUS) signed -> unary
?power: atom | atom POWER signed -> binary
?atom: NUMBER -> number
    | NAME -> symbol
    | OPEN sum CLOSE -> bracketed
    | NAME OPEN sum (_COMMA sum)* CLOSE -> function

term: factor ((STAR | QUERY) factor)* -> parts
factor: name (_COLON name)* -> variables
    | STRING -> string
    | MINUS? NUMBER (SLASH NUMBER)? -> fraction
    | OPEN sum CLOSE -> computed
    | NAME OPEN factor (_COMMA factor)* CLOSE -> modifier

%declare NAME NUMBER STRING TILDE COMPARE POWER PLUS MINUS STAR SLASH QUERY OPEN CLOSE
%declare _DEFINE _EQUALS _COLON _COMMA
"""
_RULES = [
    "equation",
    "comparison",
    "definition",
    "items",
    "starts",
    "limits",
    "lavaan",
    "constant",
    "penalty",
]
_OPERATORS = {"STAR": "mul", "SLASH": "div", "POWER": "pow"}
_ARITIES = {name: function.arity for name, function in FUNCTIONS.items() if function.in_language}
_ARITIES |= {**STATISTICS, "error": 1}
_INSTEAD = {
    "ln": "log(x)",
    "log10": "log(x)/log(10)",
    "log2": "log(x)/log(2)",
    "sd": "sqrt(var(x))",
    "cor": "cov(x, y)/sqrt(var(x)*var(y))",
    "sum": "mean(x), which is the sum divided by n",
    "pow": "x^y",
    "theta": "pos(x)",
    "θ": "pos(x)",
    "relu": "pos(x)",
    "plogis": "logistic(x)",
    "sigmoid": "logistic(x)",
    "logit": "log(x/(1 - x))",
    "pmin": "min(x, y)",
    "pmax": "max(x, y)",
    "arctan": "atan(x)",
    "erfc": "1 - erf(x)",
    "pnorm": "(1 + erf(x/sqrt(2)))/2",
    "tan": "sin(x)/cos(x)",
}


def word_of(token: Token) -> Word:
    return Word(token.value.strip("`"), span_of(token), quoted=token.value.startswith("`"))


def _unknown_function(name: str, span: Span) -> Mistake:
    if instead := _INSTEAD.get(name.lower()):
        return Mistake(f"There is no function '{name}'. Write {instead}.", span)
    known = [*_ARITIES, "spline"]
    return Mistake(
        f"There is no function '{name}'.{did_you_mean(name, known)} For a product write "
        f"'{name}*(...)'. The functions are {', '.join(known)}.",
        span,
    )


@v_args(inline=True)
class _Build(Transformer):
    """Lark calls these as it reduces each rule, so no tree is built and nothing recurses."""

    def parts(self, *parts: Any) -> tuple[Any, ...]:
        return parts

    def name(self, token: Token) -> Word:
        return word_of(token)

    def error_item(self, function: Token, _: Token, label: Word, close: Token) -> Word:
        if function != "error":
            raise Mistake("Only names and error(label) can be listed.", span_of(function, close))
        return label._replace(is_error=True)

    def number(self, token: Token) -> Expr:
        return finite(num(float(token)), span_of(token))

    def symbol(self, token: Token) -> Expr:
        return sym(NAME, word_of(token).text)

    def bracketed(self, _: Token, inner: Expr, __: Token) -> Expr:
        return inner

    def sum(self, first: Expr, *rest: Any) -> Expr:
        terms = [self.unary(sign, term) for sign, term in zip(rest[::2], rest[1::2], strict=True)]
        return finite(add(first, *terms), span_of(rest[0], rest[-2]))

    def unary(self, sign: Token, operand: Expr) -> Expr:
        return -operand if sign.type == "MINUS" else operand

    def binary(self, left: Expr, sign: Token, right: Expr) -> Expr:
        return finite(apply(_OPERATORS[sign.type], left, right), span_of(sign))

    def function(self, token: Token, _: Token, *rest: Any) -> Expr:
        name, args, span = token.value, rest[:-1], span_of(token, rest[-1])
        if name not in _ARITIES:
            raise _unknown_function(name, span_of(token))
        if name in ("min", "max"):
            if len(args) < 2:
                raise Mistake(f"Give {name}() two or more arguments, as in {name}(x, 0).", span)
            return reduce(lambda left, right: call(name, left, right), args)
        if len(args) != _ARITIES[name]:
            wanted = "one argument" if _ARITIES[name] == 1 else "two arguments"
            raise Mistake(f"{name}() takes {wanted}, not {len(args)}.", span)
        if name == "error":
            if args[0].kind != NAME:
                raise Mistake("error() takes the label of an equation, as in error(x1).", span)
            return error(args[0].name)
        return apply(name, *args) if name in STATISTICS else finite(call(name, *args), span)

    def variables(self, *words: Word) -> tuple[Word, ...]:
        return words

    def string(self, token: Token) -> Modifier:
        return Modifier("value", (token.value[1:-1].strip() or None,), span_of(token))

    def fraction(self, *tokens: Token) -> Modifier:
        span = span_of(tokens[0], tokens[-1])
        top, *bottom = (self.number(token) for token in tokens if token.type == "NUMBER")
        value = finite(self.unary(tokens[0], top / bottom[0] if bottom else top), span)
        return Modifier("value", (value.value,), span)

    def computed(self, opening: Token, inner: Expr, close: Token) -> Modifier:
        return modifiers.constant(inner, span_of(opening, close))

    def modifier(self, token: Token, _: Token, *rest: Any) -> Modifier:
        span = span_of(token, rest[-1])
        arguments = [modifiers.as_modifier(factor) for factor in rest[:-1]]
        if token.value not in _ARITIES:
            return modifiers.applied(token.value, arguments, span)
        numbers = [num(modifiers.number_in(argument)) for argument in arguments]
        return modifiers.constant(self.function(token, _, *numbers, rest[-1]), span)


class _GivenTokens(Lexer):
    """Statements are told apart by their tokens, so those exist before Lark is called."""

    def __init__(self, _: Any) -> None:
        pass

    def lex(self, tokens: Any) -> Iterator[Token]:  # type: ignore[override]
        return iter(tokens)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", lexer=_GivenTokens, start=_RULES, transformer=_Build())


def parse_rule(rule: str, tokens: list[Token]) -> Any:
    """The parts of a statement, in order. Raises Lark's UnexpectedToken."""
    return _parser().parse(tokens, start=rule)
