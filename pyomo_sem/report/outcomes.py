"""Ordinal, count and censored outcomes: what the summary says of them."""

from collections.abc import Iterator

import numpy as np

from pyomo_sem.algebra.expr import ZERO, names
from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import listing
from pyomo_sem.families.base import Family
from pyomo_sem.families.registry import FamilyChoice, family_of
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import COLUMN, Spec, error
from pyomo_sem.language.statements import CENSORED, COUNT, ORDERED


def families_of(results: Results) -> dict[str, Family]:
    """By the label of each one's equation."""
    choice = FamilyChoice.of(results.options.ml_options)
    return {outcome.label: family_of(outcome, choice) for outcome in results.spec.outcomes}


def outcomes_line(results: Results) -> str:
    alike: dict[str, list[str]] = {}
    for family in families_of(results).values():
        alike.setdefault(family.description, []).append(family.outcome.column)
    return "; ".join(f"{', '.join(columns)} ({text})" for text, columns in alike.items())


def scale_of(spec: Spec, label: str) -> str:
    """What an equation gives, if that is not its column itself."""
    for outcome in (own for own in spec.outcomes if own.label == label):
        form = {ORDERED: "underlying {}", CENSORED: "uncensored {}", COUNT: "log mean of {}"}
        return form[outcome.kind].format(outcome.column)
    return ""


def notes_on_outcomes(results: Results) -> Iterator[str]:
    spec = results.spec
    kinds = {outcome.kind for outcome in spec.outcomes}
    if kinds & {ORDERED, CENSORED}:
        yield (
            "The equation of an ordinal or censored outcome is that of the continuous variable "
            "behind it, and so are its std and R²."
        )
    if COUNT in kinds:
        yield "The equation of a count gives the log of its mean, and has no std." + (
            " Its '~~' is the dispersion d, in variance = mean + d·mean²."
            * any(f.has_variance and not f.has_error for f in families_of(results).values())
        )
    used = names(*(equation.right for equation in spec.groups[0].equations), kind=COLUMN)
    if both := [outcome.column for outcome in spec.outcomes if outcome.column in used]:
        yield (
            f"As a predictor, {listing(both)} is its observed value, not the variable behind it. "
            "So a product of paths through it is no indirect effect."
        )


def inputs_of(results: Results, family: Family, group: int) -> Array:
    """The family's inputs at the estimates."""
    own, stated = error(family.outcome.label), results.presentation.spec.groups[group]
    variance = next((c.value for c in stated.covariances if c.left is c.right is own), ZERO)
    inputs = family.inputs(variance, stated.thresholds_of(family.outcome.column))
    return np.array([results.params.get(entry.name, entry.value) for entry in inputs])
