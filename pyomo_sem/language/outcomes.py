"""Ordinal, count and censored columns: which they are, and what that adds to a model."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from math import inf
from typing import Any, NamedTuple

from pyomo_sem.algebra.expr import ONE, Expr, names, symbols
from pyomo_sem.categories import OrdinalScale
from pyomo_sem.errors import ModelError, did_you_mean, listing
from pyomo_sem.language.equations import equations_of
from pyomo_sem.language.graphs import reach
from pyomo_sem.language.names import find_variables, loose_spellings
from pyomo_sem.language.scopes import Scopes
from pyomo_sem.language.source import Mistake, Span, pointing_into
from pyomo_sem.language.spec import (
    COLUMN,
    LATENT,
    PARAM,
    Equation,
    Group,
    Outcome,
    Path,
    Spec,
    column,
    error,
)
from pyomo_sem.language.statements import CENSORED, ORDERED, OUTCOME_KINDS, Fitted, Parsed, Word
from pyomo_sem.language.terms import terms


class Declaration(NamedTuple):
    kind: Any
    limits: tuple[float, float] = (-inf, inf)


def _mistake(message: str, span: Span | None) -> Exception:
    return ModelError(message) if span is None else Mistake(message, span)


def _explained(parsed: Parsed, variables: Mapping[str, Expr]) -> list[str]:
    lefts = (e.outcome if isinstance(e, Fitted) else e for e in parsed.equations.values())
    return names(*(variables[left] for left in lefts if left and left in variables), kind=COLUMN)


def _column_named(name: str, variables: Mapping[str, Expr], ignore_case: bool) -> str | None:
    name = unicodedata.normalize("NFC", name)
    found = {written: s.name for written, s in variables.items() if s.kind == COLUMN}
    found |= {own: own for own in found.values()}
    near = (own for own in found.values() if loose_spellings(own) & loose_spellings(name))
    return found.get(name) or (next(near, None) if ignore_case else None)


def declarations(
    parsed: Parsed, variables: Mapping[str, Expr], ordered: Sequence[Any], ignore_case: bool
) -> dict[str, Declaration]:
    """By column, from the text and from the argument `ordered`, in which True means all."""
    stated: list[tuple[Word | Any, Declaration]] = [
        (name, Declaration(ORDERED)) for name in ordered if name is not False
    ]
    stated += [(c.term.left, Declaration(ORDERED)) for c in parsed.thresholds]
    for directive in (d for d in parsed.directives if d.keyword in OUTCOME_KINDS):
        limits = directive.limits or [(-inf, inf)] * len(directive.items)
        for item, ends in zip(directive.items, limits, strict=True):
            stated.append((item, Declaration(directive.keyword, ends)))
    found: dict[str, Declaration] = {}
    rest: dict[str, Declaration] = {}
    for item, declaration in stated:
        name, span = (item.text, item.span) if isinstance(item, Word) else (str(item), None)
        if (own := _column_named(name, variables, ignore_case)) is not None:
            if found.setdefault(own, declaration) != declaration:
                remedy = "Keep one" + f", as '{name} below 0 above 9'" * (
                    found[own].kind == declaration.kind == CENSORED
                )
                raise _mistake(f"'{name}' is declared in two different ways. {remedy}.", span)
        elif (item is True or name == "all") and declaration.kind == ORDERED:
            rest = dict.fromkeys(_explained(parsed, variables), declaration)
        elif name in parsed.latents:
            raise _mistake(f"'{name}' is a latent, and so is continuous. Name its items.", span)
        else:
            known = names(*variables.values(), kind=COLUMN)
            raise _mistake(
                f"'{name}' is declared {declaration.kind}, but is no column of the model."
                f"{did_you_mean(name, known)} Correct or remove it.",
                span,
            )
    return rest | found


def ordinal_columns(
    parsed: Parsed, columns: Sequence[str], ordered: Sequence[Any], ignore_case: bool
) -> list[str]:
    """Those whose categories must be read before the model can be resolved."""
    if not (ordered or parsed.thresholds or parsed.listed(ORDERED)):
        return []
    with pointing_into(parsed.text, parsed.source):
        variables = find_variables(parsed, columns, ignore_case)
        declared = declarations(parsed, variables, ordered, ignore_case)
    return [name for name, own in declared.items() if own.kind == ORDERED]


def stated_threshold_count(parsed: Parsed, variables: Mapping[str, Expr], name: str) -> int:
    own = (c.term for c in parsed.thresholds if variables[c.term.left.text].name == name)
    return max((int(term.right[0].text[1:]) for term in own), default=0)


def outcomes_of(
    scopes: Scopes,
    declared: Mapping[str, Declaration],
    scales: Mapping[str, OrdinalScale],
) -> tuple[Outcome, ...]:
    """In the order of their equations. Without data, the stated thresholds tell the categories."""
    found = []
    for equation in equations_of(scopes, 0) if declared else ():
        for name in (n for n in names(equation.left, kind=COLUMN) if n in declared):
            kind, limits = declared[name]
            if equation.left is not column(name):
                raise ModelError(
                    f"'{name}' is declared {kind}, so it must stand alone on the left of the "
                    f"equation '{equation.label}'. Rewrite that, or drop the declaration."
                )
            own = OrdinalScale(())
            if kind == ORDERED:
                count = stated_threshold_count(scopes.parsed, scopes.variables, name)
                own = scales.get(name) or OrdinalScale.numbered(max(count, 1) + 1)
            found.append(Outcome(name, equation.label, kind, own, limits))
    counts = {outcome.column: len(outcome.scale.values) for outcome in found}
    for term in (c.term for c in scopes.parsed.thresholds):
        name, number = scopes.variables[term.left.text].name, int(term.right[0].text[1:])
        if name not in counts:
            message = f"No equation explains '{name}', so it has no thresholds. Remove them."
            raise Mistake(message, term.span)
        if number >= counts[name]:
            raise Mistake(
                f"'{name}' has {counts[name]} categories in the data, so its last threshold is "
                f"t{counts[name] - 1}. Remove t{number}.",
                term.span,
            )
    for term in (c.term for c in scopes.parsed.coefficients if c.term.operator == "~~"):
        for word in (term.left, term.right[0]):
            name = getattr(scopes.variables.get(word.text), "name", "")
            if name in declared and name not in counts:
                raise Mistake(
                    f"'{name}' is declared {declared[name].kind}, but no equation explains it. "
                    f"To let its underlying variable covary, add '{word.text} ~ 0*1'.",
                    term.span,
                )
    return tuple(found)


def threshold_names(scopes: Scopes, outcome: Outcome) -> list[str]:
    written = next(n for n, s in scopes.variables.items() if s is column(outcome.column))
    return [f"{written}|t{k}" for k in range(1, len(outcome.scale.values))]


def thresholds_of(scopes: Scopes, outcomes: Sequence[Outcome], group: int) -> Iterator[Path]:
    stated = {c.term.name: c for c in scopes.parsed.thresholds}
    for outcome in outcomes:
        highest = -inf
        for name in threshold_names(scopes, outcome):
            value = scopes.parameter(name, group)
            if name in stated:
                value = scopes.coefficient(stated[name], group)
            if value.op == "num":
                if value.value <= highest:
                    message = "Thresholds must rise from t1 onwards. Correct the fixed values."
                    raise Mistake(message, stated[name].term.span)
                highest = value.value
            yield Path(name, "threshold", column(outcome.column), ONE, value)


def located_latents(
    scopes: Scopes, equations: Sequence[Equation], ordinal: Collection[str], kinds: Collection[str]
) -> set[str]:
    """Those whose means in later groups are told by equal intercepts or thresholds."""
    parsed = scopes.parsed
    loadings = (c.term for c in parsed.coefficients if c.term.operator == "=~")
    measures = [(scopes.variables[term.outcome].name, term.left.text) for term in loadings]
    written = (e for e in equations if isinstance(parsed.equations[e.label], Fitted))
    measures += [(e.left.name, q) for e in written if e.left.kind == COLUMN for q in e.latents]
    by_items = reach(ordinal, measures) & parsed.latents.keys()
    normal = set(_explained(parsed, scopes.variables)) - set(ordinal)
    by_items_alone = by_items - reach(normal, measures)
    located = by_items if "thresholds" in kinds else set()
    return located | (parsed.latents.keys() - by_items_alone if "intercepts" in kinds else set())


def unit_errors(
    outcomes: Sequence[Outcome],
    equations: Sequence[Equation],
    thresholds: Sequence[Path],
    first: Group | None,
) -> tuple[Expr, ...]:
    """The errors of ordinal outcomes whose scale nothing else sets.

    `first` is the first group, if this one may take its scales from there. That takes two equal
    thresholds, or one and an equal loading on a latent whose scale another indicator carries over.
    Among binary items alone the first does that, since thresholds alone tell a scale poorly.
    """
    ordinal = [outcome for outcome in outcomes if outcome.kind == ORDERED]
    if first is None or not ordinal:
        return tuple(error(outcome.label) for outcome in ordinal)
    pairs = zip(thresholds, first.thresholds, strict=True)
    equal = Counter(own.outcome.name for own, other in pairs if own.value is other.value)
    loadings: dict[str, list[Expr]] = {}
    for own, other in zip(equations, first.equations, strict=True):
        slopes = terms(other.right)
        if own.left.kind == COLUMN:
            shared = (term for term, slope in terms(own.right).items() if slopes.get(term) is slope)
            loadings[own.label] = symbols(*shared, kind=LATENT)
    weak = {
        outcome.label: equal[outcome.column] for outcome in ordinal if equal[outcome.column] < 2
    }
    scaled = {q for label, own in loadings.items() if label not in weak for q in own}
    fixed = []
    for label, count in weak.items():
        if not (count and loadings[label] and scaled.issuperset(loadings[label])):
            fixed.append(error(label))
            scaled.update(loadings[label])
    return tuple(fixed)


def doubts_on_outcomes(
    spec: Spec, declared: Mapping[str, Declaration], kinds: Collection[str]
) -> Iterator[str]:
    explained = {outcome.column for outcome in spec.outcomes}
    if idle := [name for name in declared if name not in explained]:
        yield (
            f"No equation explains {listing(idle)}. As a predictor, an ordinal, count or censored "
            "column is its observed value, so it need not be declared."
        )
    first, last = spec.groups[0].thresholds, spec.groups[-1].thresholds
    pairs = zip(first, last, strict=True)
    are_apart = all(a.value is not b.value for a, b in pairs if a.value.kind == PARAM)
    if "intercepts" in kinds and first and are_apart:
        yield (
            "Ordinal items have thresholds instead of intercepts, and those still differ between "
            "the groups. To hold them equal, add 'thresholds' to equal (--equal)."
        )
