"""The choices that a fit is made with, checked once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_sem.arguments import MOST_STARTS, check_count, is_positive
from pyomo_sem.errors import ModelError, did_you_mean
from pyomo_sem.parallel import check_jobs
from pyomo_sem.solving.profiles import Profile

STRATEGIES = ("W1", "Wn", "Ww", "Wo", "Wa")
LOSSES = ("squared", "huber", "absolute")
# The options of each strategy that has any, with their defaults.
WEIGHT_OPTIONS: dict[str, dict[str, Any]] = {
    "Wo": {"box": 1.5, "penalty": 0.1, "exact": False},
    "Wa": {"box": 1.5},
}


@dataclass(frozen=True)
class Options:
    profile: Profile
    weights: str | Mapping[str, float] = "Ww"
    weight_options: Mapping[str, Any] = field(default_factory=dict)
    estimator: str = "cls"
    ml_options: Mapping[str, Any] = field(default_factory=dict)
    starts: int = 1
    seed: int = 0
    # Workers for the starts: a number, or the address of a Dask scheduler.
    jobs: int | str = 1
    loss: str = "squared"

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimator", str(self.estimator).lower())
        for name in ("weight_options", "ml_options"):
            if not isinstance(getattr(self, name), Mapping):
                raise ModelError(f"{name} must be a dict of names and values.")
        check_count("starts", self.starts, most=MOST_STARTS)
        check_jobs(self.jobs)
        check_count("seed", self.seed, least=0)
        object.__setattr__(self, "weights", _checked_weights(self.weights))
        object.__setattr__(self, "loss", self._checked_loss())
        known = WEIGHT_OPTIONS.get(self.strategy, {})
        for name, value in self.weight_options.items():
            if name not in known:
                raise ModelError(
                    f"The weights {self.strategy} have no option '{name}'. "
                    "Wo has box, penalty and exact; Wa has box."
                )
            if name == "exact" and not isinstance(value, bool):
                raise ModelError(f"The weight option exact must be true or false, not {value!r}.")
            least = 1 if name == "box" else 0
            if name != "exact" and not (is_positive(value) and value > least):
                raise ModelError(f"The weight option {name} must be above {least}, not {value!r}.")
        object.__setattr__(self, "weight_options", {**known, **self.weight_options})

    def _checked_loss(self) -> str:
        if (loss := spelt_as_known(str(self.loss), LOSSES)) is None:
            raise ModelError(
                f"There is no loss {self.loss!r}.{did_you_mean(str(self.loss), LOSSES)} "
                f"Use one of {', '.join(LOSSES)}."
            )
        if loss != "squared" and self.strategy in ("Wo", "Wa"):
            raise ModelError(
                f"The weights {self.strategy} are defined by sums of squares, and so cannot take "
                f"the loss {loss}. Use the weights Ww."
            )
        return loss

    @property
    def strategy(self) -> str:
        return self.weights if isinstance(self.weights, str) else "own"


def spelt_as_known(given: str, known: Iterable[str]) -> str | None:
    """The paper writes W_w, and people ww."""
    return next((n for n in known if given.replace("_", "").casefold() == n.casefold()), None)


def _checked_weights(weights: Any) -> str | dict[str, float]:
    if isinstance(weights, str):
        if name := spelt_as_known(weights, STRATEGIES):
            return name
    elif hasattr(weights, "items"):  # a dict, or another fit's Series
        for label, weight in weights.items():
            if not is_positive(weight):
                raise ModelError(
                    f"The weight of '{label}' must be a positive number, not {weight!r}. "
                    "To do without an equation, take it out of the model."
                )
        return {str(label): float(weight) for label, weight in weights.items()}
    raise ModelError(
        f"There are no weights {weights!r}.{did_you_mean(str(weights), STRATEGIES)} "
        f"Use one of {', '.join(STRATEGIES)}, or a weight for each equation's label."
    )
