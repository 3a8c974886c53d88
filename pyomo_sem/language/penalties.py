"""`penalize:` lines to the terms that they add to the objective."""

from collections.abc import Collection, Iterator

from pyomo_sem.algebra.expr import ONE, TWO, ZERO, Expr, names, nodes, rewrite, summands
from pyomo_sem.algebra.functions import FUNCTIONS, call, positive_arguments
from pyomo_sem.errors import did_you_mean
from pyomo_sem.language.scopes import Scopes
from pyomo_sem.language.source import Mistake
from pyomo_sem.language.spec import PARAM, Penalty, variables_in
from pyomo_sem.language.statements import StatedPenalty


def _terms(expr: Expr, factor: float = 1.0) -> Iterator[Penalty]:
    """With numbers multiplied into sums, so that 2*(abs(a) + abs(b)) is two terms."""
    for term in summands(expr):
        if term.op == "neg":
            yield from _terms(term.args[0], -factor)
        elif term.op == "mul" and term.args[0].op == "num":
            yield from _terms(term.args[1], factor * term.args[0].value)
        elif term.op == "div" and term.args[1].op == "num":
            yield from _terms(term.args[0], factor / term.args[1].value)
        elif term.op == "num":
            yield Penalty(factor * term.value, ONE)
        else:
            yield Penalty(factor, term)


def _check(scopes: Scopes, stated: StatedPenalty, group: int, parameters: Collection[str]) -> None:
    for word, span in stated.words.items():
        value = scopes.lookup(word, group, span)
        if variables_in(value):
            raise Mistake(
                f"'penalize:' takes parameters, and '{word}' is or holds a variable. For scores "
                "and statistics write a soft constraint, such as 'var(f) == 1 penalty 10'.",
                span,
            )
        if not set(names(value, kind=PARAM)).issubset(parameters):
            raise Mistake(
                f"'{word}' is not a parameter of the model.{did_you_mean(word, parameters)} "
                "Correct it, or remove it from 'penalize:'.",
                span,
            )


def _at_zero(node: Expr) -> Expr:
    if node.op == "sym":
        return ZERO
    return call(node.op, *node.args) if node.op in FUNCTIONS else node


def _refuse_cusps(expr: Expr, stated: StatedPenalty) -> None:
    """A group lasso draws its parameters to the one point where it has no derivative."""
    for argument in positive_arguments(expr):
        is_size = any(
            n.op == "abs" or (n.op == "pow" and n.args[1] is TWO) for n in nodes(argument)
        )
        if is_size and rewrite(argument, _at_zero) is ZERO:
            raise Mistake(
                "This penalty takes a root, a fractional power or a logarithm of what it draws to "
                "0, where no solver can follow. Add a small number inside, as in "
                "'sqrt(a^2 + b^2 + 0.0001)', or use abs() for exact zeros.",
                stated.span,
            )


def penalties_of(scopes: Scopes, parameters: Collection[str]) -> tuple[Penalty, ...]:
    """A line counts in every group unless it picks groups. A term that they share counts once."""
    found: list[Penalty] = []
    for stated in scopes.parsed.penalties:
        if stated.errors:
            raise Mistake("'penalize:' takes parameters, not error(). Remove it.", stated.span)
        own: list[Penalty] = []
        for group in range(1 if scopes.picks_groups(stated) else scopes.groups):
            _check(scopes, stated, group, parameters)
            _refuse_cusps(expr := scopes.sides(stated, group)[0], stated)
            own += [term for term in _terms(expr) if term.body is not ONE and term not in own]
        if not own:
            raise Mistake(
                "This penalty holds no free parameter, so it has no effect. Correct or remove it.",
                stated.span,
            )
        found += own
    return tuple(found)
