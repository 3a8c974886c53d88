"""What gives each factor its scale: its first loading, or with `std_lv` its variance."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pyomo_sem.errors import ModelError, listing
from pyomo_sem.language.coefficients import coefficients_of
from pyomo_sem.language.statements import Modifier, Parsed, StatedTerm, Word


def with_markers(parsed: Parsed, terms: Sequence[StatedTerm]) -> Parsed:
    firsts = {term.left.text: term for term in reversed(terms) if term.operator == "=~"}
    return replace(parsed, modifiable=coefficients_of(terms, firsts.values()))


def with_unit_variances(
    parsed: Parsed, terms: Sequence[StatedTerm], groups: int, equal_loadings: bool
) -> Parsed:
    """As lavaan's std.lv. For a factor that something explains, it is the residual variance.

    Equal loadings carry the first group's scale to the others, whose variances are then free.
    """
    if parsed.latents and not parsed.factors:
        raise ModelError(
            "std_lv (--std-lv) scales the factors that '=~' defines, and this model has none. "
            "Leave it out. To scale a latent in equations by its variance, give each of its "
            f"indicators a loading, and write '{(name := next(iter(parsed.latents)))} ~~ 1*{name}'."
        )
    stated = {
        term.left.text: term
        for term in terms
        if term.operator == "~~" and term.left.text == term.right[0].text in parsed.factors
    }
    values = (1.0, *[None] * (groups - 1)) if equal_loadings else (1.0,)
    added = []
    for name, span in parsed.latents.items():
        if name in parsed.factors and name not in stated:
            word, fixing = Word(name, span), Modifier("value", values, span, len(values) > 1)
            added.append(StatedTerm(word, "~~", (word,), (fixing,), span))
    return replace(parsed, modifiable=coefficients_of([*terms, *added], stated.values()))


def doubts_on_unit_variances(parsed: Parsed) -> Iterator[str]:
    if others := [name for name in parsed.latents if name not in parsed.factors]:
        yield (
            f"std_lv leaves the scale of {listing(others)} as the equations set it, because no "
            "'=~' line defines it."
        )
    fixed = [c.term for c in parsed.coefficients if c.settings[0].fixed]
    scaled = {t.left.text for t in fixed if t.operator == "~~" and t.left.text == t.right[0].text}
    if twice := [t for t in fixed if t.operator == "=~" and t.left.text in scaled]:
        yield (
            f"With std_lv, both a factor's variance and its loading are fixed "
            f"({listing((term.name for term in twice), 3)}). As in lavaan, that restricts the "
            "model. If you only meant to set the scale, free the loading or leave out std_lv."
        )
