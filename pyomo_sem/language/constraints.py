"""Turns comparisons, directives and lavaan's conventions into `Constraint`s."""

import math
from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace
from itertools import combinations, product

from pyomo_sem.algebra.expr import TWO, ZERO, Expr, apply, symbols
from pyomo_sem.algebra.functions import has_statistic
from pyomo_sem.language import limits
from pyomo_sem.language.arithmetic import finite, ranges
from pyomo_sem.language.printing import format_constraint, format_expr
from pyomo_sem.language.scopes import Scopes
from pyomo_sem.language.source import Mistake, Span
from pyomo_sem.language.spec import COLUMN, LATENT, PARAM, Constraint, error, latent, variables_in
from pyomo_sem.language.statements import Directive, Parsed, StatedComparison, Word

Placed = tuple[Constraint, Span]
_IMPLIED_STATISTIC = (
    " Under ml, constrain an implied statistic through a parameter, as in 'm == mean(y); m == 7'."
)


def _named(constraint: Constraint) -> Constraint:
    return replace(constraint, name=format_constraint(constraint))


def mean_constraint(name: str, value: Expr, penalty: float | None = None) -> Constraint:
    body = apply("mean", latent(name)) - value
    return _named(Constraint("", body, 0.0, 0.0, penalty, "center" if value is ZERO else "mean"))


def latent_averaged(body: Expr) -> str | None:
    """The `q` of `mean(q)`."""
    return body.args[0].name if body.op == "mean" and body.args[0].kind == LATENT else None


def _classified(constraint: Constraint, explained: Collection[str | None]) -> Constraint:
    """Gives a written constraint the kind that a directive would, for those who treat it apart."""
    body, value = constraint.body, constraint.lower
    if value != constraint.upper:
        return constraint
    if name := latent_averaged(body):
        if value == 0:
            return replace(constraint, kind="center")
        if name not in explained:
            return replace(constraint, body=body - value, lower=0.0, upper=0.0, kind="mean")
    if value == 1 and body.op == "mean":
        square = body.args[0]
        if square.op == "pow" and square.args[0].kind == LATENT and square.args[1] is TWO:
            return replace(constraint, kind="normalize")
    if value == 0 and body.op == "cov" and len({a for a in body.args if a.op == "sym"}) == 2:
        return replace(constraint, kind="uncorrelated")
    if value == 0 and body.op == "add" and len(body.args) == 2:
        left, right = body.args[0], -body.args[1]
        for mean, other in ((left, right), (right, left)):
            name = latent_averaged(mean)
            if name and name not in explained and other.kind == PARAM:
                return replace(constraint, body=mean - other, kind="mean")
    return constraint


def _compared(scopes: Scopes, comparison: StatedComparison, group: int) -> Iterator[Constraint]:
    sides = scopes.sides(comparison, group)
    if group and scopes.picks_groups(comparison) and not variables_in(*sides):
        return
    for body, lower, upper, first, last in ranges(sides, comparison.operators, comparison.span):
        if all(symbol.kind == COLUMN for symbol in symbols(finite(body, comparison.span))):
            hint = _IMPLIED_STATISTIC if has_statistic(body) else ""
            raise Mistake(
                "This constraint has nothing to estimate: it names only columns of the data. If a "
                "parameter has a column's name, list the parameters in a 'parameters:' line."
                + hint,
                comparison.span,
            )
        name = format_expr(comparison.sides[first])
        for k in range(first, last):
            name += f" {comparison.operators[k]} {format_expr(comparison.sides[k + 1])}"
        yield Constraint(name, body, lower, upper, comparison.penalty)


def listed_latents(parsed: Parsed, items: Collection[Word]) -> list[str]:
    if any(item.is_keyword("all") for item in items):
        return list(parsed.latents)
    return [item.text for item in items]


def _too_many(span: Span) -> Mistake:
    return Mistake(
        f"The model would have more than {limits.CONSTRAINTS:,} constraints in all. "
        "List only the pairs that you need.",
        span,
    )


def _pairs(scopes: Scopes, directive: Directive) -> list[tuple[Expr, Expr]]:
    """The pairs within a single item, or else across each two items."""

    def members(item: Word) -> tuple[Expr, ...]:
        if item.is_keyword("errors"):
            return tuple(map(error, scopes.parsed.equations))
        if item.is_keyword("latents"):
            return tuple(map(latent, scopes.parsed.latents))
        return (error(item.text) if item.is_error else scopes.variables[item.text],)

    distinct = {item._replace(span=directive.span): None for item in directive.items}
    sets = [members(item) for item in distinct]
    if len(sets) == 1:
        sets = [(member,) for member in sets[0]]
    count = (sum(map(len, sets)) ** 2 - sum(len(items) ** 2 for items in sets)) // 2
    if count * scopes.groups > limits.CONSTRAINTS:
        raise _too_many(directive.span)
    pairs = [
        (left, right)
        for first, second in combinations(sets, 2)
        for left, right in product(first, second)
        if left is not right and not left.kind == right.kind == COLUMN
    ]
    if not pairs:
        raise Mistake(
            "There is no pair to make uncorrelated. List two or more latents or errors, or remove "
            "the line.",
            directive.span,
        )
    return pairs


def _expanded(scopes: Scopes, directive: Directive, freed: Collection[str]) -> Iterator[Constraint]:
    penalty = directive.penalty
    if directive.keyword == "uncorrelated":
        for pair in _pairs(scopes, directive):
            yield _named(Constraint("", apply("cov", *pair), 0.0, 0.0, penalty, "uncorrelated"))
    elif directive.keyword == "normalize":
        for name in listed_latents(scopes.parsed, directive.items):
            body = apply("mean", latent(name) ** 2)
            yield _named(Constraint("", body, 1.0, 1.0, penalty, "normalize"))
    elif directive.keyword == "center":
        for name in listed_latents(scopes.parsed, directive.items):
            if name not in freed:
                yield mean_constraint(name, ZERO, penalty)


def _bounds(scopes: Scopes, group: int) -> Iterator[Placed]:
    """lavaan's `lower()` and `upper()`."""
    for coefficient in scopes.parsed.modifiable:
        setting, span = coefficient.setting(group), coefficient.term.span
        lower = -math.inf if setting.lower is None else setting.lower
        upper = math.inf if setting.upper is None else setting.upper
        if lower > upper or (setting.fixed is not None and not lower <= setting.fixed <= upper):
            raise Mistake("No value of this term is within its bounds. Correct them.", span)
        if setting.fixed is None and (setting.lower, setting.upper) != (None, None):
            yield _named(Constraint("", scopes.coefficient(coefficient, group), lower, upper)), span


def stated_constraints(scopes: Scopes, group: int, freed: Collection[str]) -> list[Placed]:
    """All that the text states for one group, in order. `center:` spares the `freed` latents."""
    parsed = scopes.parsed
    explained = {e if isinstance(e, str) else e.outcome for e in parsed.equations.values()}
    statements: list[StatedComparison | Directive] = [*parsed.comparisons, *parsed.directives]
    placed = list(_bounds(scopes, group))
    for statement in sorted(statements, key=lambda statement: statement.span):
        if isinstance(statement, Directive):
            found = list(_expanded(scopes, statement, freed))
        else:
            found = [_classified(c, explained) for c in _compared(scopes, statement, group)]
        placed += [(constraint, statement.span) for constraint in found]
        if len(placed) * scopes.groups > limits.CONSTRAINTS:
            raise _too_many(statement.span)
    return placed


class Register:
    """Keeps each constraint once, under a name that no other has."""

    def __init__(self) -> None:
        self._seen: set[Hashable] = set()
        self._names: set[str] = set()

    def admit(self, constraint: Constraint, group: int, group_name: str) -> Constraint | None:
        body = constraint.body
        key = (
            frozenset(body.args) if body.op == "cov" else body,
            constraint.lower,
            constraint.upper,
            constraint.penalty,
            group if variables_in(body) else None,
        )
        if key in self._seen:
            return None
        self._seen.add(key)
        name = f"{constraint.name} [{group_name}]" if group else constraint.name
        if name in self._names:
            name += f" ({len(self._seen)})"
        self._names.add(name)
        return replace(constraint, name=name)
