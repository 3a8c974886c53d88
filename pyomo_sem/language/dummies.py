"""Writes each term with a text predictor as one term for each of its dummies."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod

from pyomo_sem.categories import Categories
from pyomo_sem.errors import listing
from pyomo_sem.language import limits
from pyomo_sem.language.names import matching_columns, sure_parameters
from pyomo_sem.language.source import Mistake
from pyomo_sem.language.spec import Spec
from pyomo_sem.language.statements import Coefficient, Parsed, StatedTerm, Word


def _like_dummies(parsed: Parsed, columns: Sequence[str], ignore_case: bool) -> dict[Word, Word]:
    """The names of the form `arm[drug]` that are no columns, each with its `arm`."""
    words = [Word(name, span) for own in parsed.fitted for name, span in own.words.items()]
    words += [word for coefficient in parsed.coefficients for word in coefficient.term.right]
    known = {*sure_parameters(parsed), *parsed.latents}
    words = [word for word in words if word.text.endswith("]") and word.text not in known]
    found = matching_columns(words, columns, ignore_case) if words else {}
    return {w: Word(w.text.partition("[")[0], w.span) for w in words if w.text not in found}


def pure_predictors(parsed: Parsed, columns: Sequence[str], ignore_case: bool) -> dict[str, str]:
    """The names that stand only after `~` or in the names of dummies, each with its column."""
    terms = [coefficient.term for coefficient in parsed.coefficients]
    others = {word for formula in parsed.formulas for word in formula.words}
    others -= sure_parameters(parsed)
    others |= {word.text for word in parsed.listed("uncorrelated")}
    others |= {*parsed.latents, *(term.left.text for term in terms)}
    others |= {term.right[0].text for term in terms if term.operator != "~"}
    words = [word for term in terms for word in term.right]
    words += _like_dummies(parsed, columns, ignore_case).values()
    words = [word for word in words if word.text not in others]
    return matching_columns(words, columns, ignore_case) if words else {}


def check_named_dummies(
    parsed: Parsed, columns: Sequence[str], ignore_case: bool, by_name: Mapping[str, Categories]
) -> None:
    """`columns` has the dummies. A misspelt one would otherwise pass for a parameter."""
    for word, name in _like_dummies(parsed, columns, ignore_case).items():
        if each := by_name.get(name.text):
            raise Mistake(
                f"There is no dummy '{word.text}'. Those of '{each.column}' are "
                f"{listing(each.dummies, 12)}; its reference level {each.reference} has none.",
                word.span,
            )


def levels_without_a_dummy(spec: Spec) -> Iterator[str]:
    for each in spec.categories:
        if absent := [dummy for dummy in each.dummies if dummy not in spec.columns]:
            yield (
                f"The model leaves out {listing(absent)}, so those cases count as the reference "
                f"level, {each.reference}. If they may differ from it, add a term for each."
            )


def _choices(coefficient: Coefficient, by_name: Mapping[str, Categories]) -> list[list[Word]]:
    """For each factor of the term, the variables that stand in for it."""
    term = coefficient.term
    texts = [word.text for word in term.right if word.text in by_name]
    if len(set(texts)) < len(texts):
        message = f"'{max(texts, key=texts.count)}' holds categories, which have no square."
        raise Mistake(f"{message} Remove this term.", term.span)
    choices = [
        [Word(name, word.span) for name in by_name[word.text].dummies]
        if word.text in by_name
        else [word]
        for word in term.right
    ]
    count = prod(map(len, choices))
    if count > 1 and (labels := [s.label for s in coefficient.settings if s.label]):
        first = replace(term, right=tuple(words[0] for words in choices))
        raise Mistake(
            f"'{term.name}' stands for {count:,} dummies, and the label '{labels[0]}' would give "
            "them all one coefficient. Remove the label. In a constraint or ':=', name each "
            f"coefficient in backticks, as in `{first.name}`.",
            term.span,
        )
    return choices


def with_dummies(parsed: Parsed, by_name: Mapping[str, Categories]) -> list[StatedTerm]:
    terms: list[StatedTerm] = []
    for coefficient in parsed.coefficients:
        term, choices = coefficient.term, _choices(coefficient, by_name)
        if len(terms) + prod(map(len, choices)) > limits.TERMS:
            raise Mistake(
                f"With its dummies the model has more than {limits.TERMS:,} terms. Merge levels, "
                "or use fewer products.",
                term.span,
            )
        terms += [replace(term, right=words) for words in product(*choices)]
    return terms + [threshold.term for threshold in parsed.thresholds]


def products_without_main_effect(
    parsed: Parsed, by_name: Mapping[str, Categories]
) -> Iterator[str]:
    """R would give the reference level a dummy too; here the model depends on which it is."""
    terms = [c.term for c in parsed.coefficients if c.term.operator == "~"] if by_name else []
    stated = {(term.outcome, *sorted(word.text for word in term.right)) for term in terms}
    for term in terms:
        for name in (word.text for word in term.right if word.text in by_name):
            rest = [word.text for word in term.right if word.text != name]
            if rest and (term.outcome, *sorted(rest)) not in stated:
                yield (
                    f"'{term.name}' gives {':'.join(rest)} no effect where {name} is "
                    f"'{by_name[name].reference}', the reference level. If it may have one, add "
                    f"'{term.outcome} ~ {':'.join(rest)}'."
                )
