"""Reads `spline(X, knots=5, shape="increasing")` out of the tokens of a statement."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from lark import Token

from pyomo_sem.errors import did_you_mean
from pyomo_sem.language import limits
from pyomo_sem.language.grammar import word_of
from pyomo_sem.language.source import Mistake, Span
from pyomo_sem.language.statements import SplineCall
from pyomo_sem.language.tokens import OPERAND_ENDS, RELATIONS, span_of

# With fewer, the curve's own bias spoils the band of a sine or a threshold at n = 1,000.
_KNOTS = 7
_OPPOSITES = (("increasing", "decreasing"), ("convex", "concave"))
_SHAPES = [shape for pair in _OPPOSITES for shape in pair]
_FORM = 'Write it as spline(X) or spline(X, knots=5, shape="increasing").'
_PLACE = (
    "spline() can stand only on the right side of an equation with '=', as in "
    "'y = t + spline(X) + b*Z'."
)


def _depths(tokens: Sequence[Token]) -> Iterator[int]:
    """The number of brackets that are open after each token."""
    depth = 0
    for token in tokens:
        yield (depth := depth + (token.type == "OPEN") - (token.type == "CLOSE"))


def _between_commas(tokens: Sequence[Token]) -> list[list[Token]]:
    parts: list[list[Token]] = [[]]
    for token, depth in zip(tokens, _depths(tokens), strict=True):
        if token.type == "_COMMA" and not depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return parts


def _entries(value: list[Token]) -> list[str]:
    """One value, or those of `c(...)`."""
    is_list = value[:2] == ["c", "("] and value[-1] == ")"
    parts = _between_commas(value[2:-1]) if is_list else [value]
    # Only a sign may be a token of its own.
    return [" ".join(part).replace("- ", "-", 1).strip("\"'") for part in parts]


def _knots(value: list[Token], span: Span) -> tuple[int, tuple[float, ...]]:
    try:
        numbers = tuple(map(float, _entries(value)))
    except ValueError:
        numbers = ()
    count = numbers[0] if len(numbers) == 1 else len(numbers)
    if count not in range(3, limits.KNOTS + 1):
        raise Mistake(
            f"A spline takes 3 to {limits.KNOTS} knots. Give their number, as in knots=5, or their "
            "places, as in knots=c(-1, 0, 1).",
            span,
        )
    if len(numbers) == 1:
        return int(count), ()
    size = max(map(abs, numbers))
    # Closer knots would lose all digits in the differences of their cubes.
    if not (1e-50 < size < 1e50 and all(b - a > 1e-9 * size for a, b in pairwise(numbers))):
        raise Mistake("The knots must be distinct numbers in increasing order.", span)
    return len(numbers), numbers


def _shapes(value: list[Token], span: Span) -> tuple[str, ...]:
    given = _entries(value)
    for shape in given:
        if shape not in _SHAPES:
            raise Mistake(
                f"There is no shape '{shape}'.{did_you_mean(shape, _SHAPES)} The shapes are "
                f'{", ".join(_SHAPES)}; give two as shape=c("increasing", "concave").',
                span,
            )
    for pair in _OPPOSITES:
        if set(pair) <= set(given):
            raise Mistake(f"A curve cannot be both {' and '.join(pair)}. Keep one.", span)
    return tuple(shape for shape in _SHAPES if shape in given)


def _call(tokens: list[Token]) -> SplineCall:
    span, (first, *options) = span_of(tokens[0], tokens[-1]), _between_commas(tokens[2:-1])
    if [token.type for token in first] != ["NAME"]:
        raise Mistake(f"spline() takes the name of one latent or column. {_FORM}", span)
    call, seen = SplineCall(word_of(first[0]), span, _KNOTS), set()
    for option in options:
        if len(option) < 3 or option[1].type != "_EQUALS" or option[0] in seen:
            raise Mistake(f"spline() takes one variable, and each option once. {_FORM}", span)
        name, _, *value = option
        place = span_of(name, value[-1])
        if name == "knots":
            count, knots = _knots(value, place)
            call = replace(call, count=count, knots=knots)
        elif name == "shape":
            call = replace(call, shapes=_shapes(value, place))
        else:
            raise Mistake(f"spline() has no option '{name}'. {_FORM}", place)
        seen.add(name)
    return call


def without_splines(tokens: list[Token]) -> tuple[list[Token], tuple[SplineCall, ...]]:
    """One statement with each call as `(stand_in*X)`, so that the grammar needs no keywords."""
    rest: list[Token] = []
    calls: list[SplineCall] = []
    position = 0
    while position < len(tokens):
        if tokens[position : position + 2] != ["spline", "("]:
            rest.append(tokens[position])
            position += 1
            continue
        depths = enumerate(_depths(tokens[position + 1 :]), start=position + 2)
        own = tokens[position : next(end for end, depth in depths if not depth)]
        relations = [token.type for token in rest if token.type in RELATIONS]
        if relations != ["_EQUALS"] or rest[:2] == ["start", ":"]:
            raise Mistake(_PLACE, span_of(own[0], own[-1]))
        if rest[-1].type in OPERAND_ENDS:
            message = f"A sign is missing between '{rest[-1]}' and 'spline'. Add one, such as '+'."
            raise Mistake(message, span_of(rest[-1], own[0]))
        call = _call(own)
        if any(other.stand_in == call.stand_in for other in calls):
            message = f"The equation has two splines of '{call.variable.text}'. Keep one."
            raise Mistake(message, call.span)
        calls.append(call)
        made = Token.new_borrow_pos
        rest += [own[1], made("NAME", call.stand_in, own[0]), made("STAR", "*", own[0])]
        rest += [own[2], own[-1]]
        position += len(own)
    return rest, tuple(calls)
