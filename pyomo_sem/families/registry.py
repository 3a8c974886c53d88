"""Which family each outcome has, and the check of a column against it."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError, ModelError
from pyomo_sem.families.base import Family
from pyomo_sem.families.censored import Censored
from pyomo_sem.families.counts import NegativeBinomial, Poisson
from pyomo_sem.families.links import LINKS
from pyomo_sem.families.ordinal import Ordinal
from pyomo_sem.language.spec import Outcome, Spec
from pyomo_sem.language.statements import COUNT, ORDERED

_COUNTS: dict[str, type[Family]] = {"poisson": Poisson, "negative binomial": NegativeBinomial}


class FamilyChoice(NamedTuple):
    """The ml options that choose among the families of a kind."""

    link: str = "probit"
    counts: str = "poisson"

    @classmethod
    def of(cls, ml_options: Mapping[str, Any]) -> "FamilyChoice":
        chosen = {}
        for name, known in (("link", LINKS), ("counts", _COUNTS)):
            if name in ml_options:
                given = ml_options[name]
                chosen[name] = str(given).lower().replace("_", " ").replace("-", " ")
                if chosen[name] not in known:
                    choices = " or ".join(map(repr, known))
                    raise ModelError(f"The ml option {name} must be {choices}, not {given!r}.")
        return cls(**chosen)


@lru_cache(maxsize=1024)
def family_of(outcome: Outcome, choice: FamilyChoice) -> Family:
    if outcome.kind == ORDERED:
        return Ordinal(outcome, LINKS[choice.link])
    return _COUNTS[choice.counts](outcome) if outcome.kind == COUNT else Censored(outcome)


def refuse_idle_choices(spec: Spec, ml_options: Mapping[str, Any]) -> None:
    """They would leave the outcomes normal, though the user thinks otherwise."""
    kinds = {outcome.kind for outcome in spec.outcomes}
    for name, kind in (("link", ORDERED), ("counts", COUNT)):
        if name in ml_options and kind not in kinds:
            raise ModelError(
                f"The ml option {name} is for the columns of a '{kind}:' line, and the model has "
                "none. Add the line, or leave the option out."
            )


def refuse_impossible_values(spec: Spec, dataset: Dataset) -> None:
    for outcome in spec.outcomes:
        values = dataset.columns[outcome.column]
        wrong, reason = family_of(outcome, FamilyChoice()).impossible(values)
        if len(cases := np.flatnonzero(wrong & dataset.used)):
            others = f", and {len(cases) - 1} more such" * (len(cases) > 1)
            raise DataError(
                f"Column '{outcome.column}' has the value {values[cases[0]]:.10g} for "
                f"{dataset.describe_case(cases[0])}{others}. {reason} Correct the data or the "
                "model; if the value means missing, give it as na_values (--na-values)."
            )
