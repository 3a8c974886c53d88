"""A design's ordinal, count and censored outcomes."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_sem.algebra.expr import Expr, num
from pyomo_sem.algebra.tape import Array, evaluate_all
from pyomo_sem.categories import OrdinalScale
from pyomo_sem.errors import ModelError
from pyomo_sem.families.base import Family
from pyomo_sem.families.registry import FamilyChoice, family_of, refuse_idle_choices
from pyomo_sem.language import Parsed, Spec
from pyomo_sem.language.outcomes import ordinal_columns
from pyomo_sem.language.spec import error, param
from pyomo_sem.simulation.values import check_known, table_of

Moments = Mapping[frozenset[Expr], float]


class TrueResponse(NamedTuple):
    family: Family
    inputs: Array

    def drawn(self, predictor: Any, normal: Array, rng: np.random.Generator) -> Array:
        """`normal` is the equation's error, were it normal."""
        sd = np.sqrt(self.inputs[0])
        errors = sd * self.family.errors_from(normal / sd) if self.family.has_error else 0 * normal
        return self.family.drawn(predictor + errors, self.inputs, rng)


def scales_of(
    parsed: Parsed, columns: Collection[str], params: Collection[str]
) -> dict[str, OrdinalScale]:
    """An ordinal column has one category more than the design gives it thresholds."""
    known, scales = {*params, *(c.term.name for c in parsed.thresholds)}, {}
    for name in ordinal_columns(parsed, list(columns), (), ignore_case=False):
        numbers = (own.removeprefix(f"{name}|t") for own in known if own.startswith(f"{name}|t"))
        count = max((int(k) for k in numbers if k.isdecimal() and len(k) < 3), default=1)
        scales[name] = OrdinalScale.numbered(count + 1)
    return scales


def families_of(spec: Spec, ml_options: Any) -> list[Family]:
    chosen = table_of("ml_options", ml_options)
    check_known(chosen, FamilyChoice._fields, "ml option of a design")
    refuse_idle_choices(spec, chosen)
    return [family_of(outcome, FamilyChoice.of(chosen)) for outcome in spec.outcomes]


def with_own_variances(
    families: list[Family], moments: Moments, dispersions: Mapping[str, float]
) -> Moments:
    """With the variance that a link sets, and with a count's dispersion as its error's."""
    found = dict(moments)
    for family in families:
        label, kind = family.outcome.label, family.description.partition(":")[0]
        own = frozenset([error(label)])
        if label in dispersions:
            found[own] = dispersions[label]
        if family.outcome.scale.values or not family.has_variance:
            found.setdefault(own, family.unit_variance)
        if not family.has_error and (found.get(own, 0) > 0) != family.has_variance:
            remedy = f'Give its dispersion in params, as "{label}~~{label}" = 0.5.'
            if not family.has_variance:
                remedy = "It has no error sd; for a dispersion, set counts in ml_options."
            raise ModelError(f"'{label}' is a {kind}. {remedy}")
        if not family.may_covary and any(v and pair > own for pair, v in moments.items()):
            raise ModelError(f"'{label}' ({kind}) has no normal error that could covary.")
    return found


def true_responses(
    spec: Spec, families: list[Family], moments: Moments, values: Mapping[str, float]
) -> dict[str, TrueResponse]:
    """By the label of each one's equation."""
    known, found = {param(name): value for name, value in values.items()}, {}
    for family in families:
        name, label = family.outcome.column, family.outcome.label
        variance = num(moments[frozenset([error(label)])])
        exprs = family.inputs(variance, spec.groups[0].thresholds_of(name))
        if not family.allows(inputs := np.array(evaluate_all(exprs, known))):
            raise ModelError(
                f"'{name}' needs an error sd above 0, and any thresholds in rising order. Correct "
                "the design."
            )
        found[label] = TrueResponse(family, inputs)
    return found
