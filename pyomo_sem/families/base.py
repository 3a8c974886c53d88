"""The contract for outcome families. `registry.py` chooses among them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from pyomo_sem.algebra.expr import Expr
from pyomo_sem.algebra.tape import Array, Indices, Mask
from pyomo_sem.language.spec import Outcome

# For second derivatives, as a share of an argument's unit.
_DIFFERENCE = 1e-5


class Family(ABC):
    """The distribution of one column, given its equation's right side: its linear predictor.

    Its *inputs* are expressions in the parameters. Each case picks its *arguments* from them, as
    an ordinal answer picks the thresholds on either side of it.
    """

    # Whether the outcome is a view of a continuous variable with an error of its own.
    has_error: ClassVar[bool] = True
    # Whether the first input, a variance or a dispersion, is in use.
    has_variance: bool = True
    # Whether that error is normal, so that it can covary with others.
    may_covary: bool = True
    # The error's variance where the model gives it no other.
    unit_variance: float = 1.0

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome

    @property
    @abstractmethod
    def description(self) -> str: ...

    @abstractmethod
    def impossible(self, values: Array) -> tuple[Mask, str]:
        """The values that it cannot have, and a sentence that says why."""

    def inputs(self, variance: Expr, thresholds: Sequence[Expr]) -> tuple[Expr, ...]:
        return (variance,)

    def allows(self, inputs: Array) -> bool:
        return bool(inputs[0] > 0)

    def encoded(self, values: Array) -> Array:
        """A column as `positions` and `terms` take it."""
        return values

    def positions(self, y: Array) -> tuple[Indices, ...]:
        """For each argument, which of the inputs each case takes. The variance comes last."""
        return (np.zeros(len(y), dtype=np.intp),)

    @abstractmethod
    def terms(self, y: Array, predictor: Array, *arguments: Array) -> Iterator[Array]:
        """The log-density, then its derivatives by the predictor and by each argument.

        All are 0 for a missing value. Each is worked out only if it is asked for.
        """

    def units(self, *arguments: Array) -> list[Any]:
        """Of the predictor and each argument: a change that matters to one case."""
        return [*[np.sqrt(arguments[-1])] * len(arguments), arguments[-1]]

    def second_derivatives(
        self, y: Array, at: Sequence[Array], first: Sequence[Array], by: int
    ) -> list[Array]:
        """Of the `first` derivatives, by one of `at`: the predictor and then the arguments."""
        moved, step = list(at), _DIFFERENCE * self.units(*at[1:])[by]
        moved[by] = at[by] + step
        terms = self.terms(y, *moved)
        next(terms)
        return [(there - here) / step for here, there in zip(first, terms, strict=False)]

    @abstractmethod
    def residuals(self, y: Array, predictor: Array, *arguments: Array) -> Array: ...

    @abstractmethod
    def open_sides(self, y: Array) -> tuple[Mask, Mask]:
        """The cases that fit ever better as the predictor falls, and those as it rises."""

    @abstractmethod
    def working_values(self, values: Array) -> Array:
        """A rough image of the underlying variable, for start values."""

    @abstractmethod
    def drawn(self, underlying: Array, inputs: Array, rng: np.random.Generator) -> Array:
        """The observed values that go with the predictor plus its error."""

    def errors_from(self, normal: Array) -> Array:
        """Errors with variance 1, from standard normal numbers."""
        return normal

    @abstractmethod
    def curves(self, predictor: Array, inputs: Array) -> dict[str, Array]:
        """By name, the expected values that describe it at each value of the predictor."""

    def observed_curves(self, values: Array) -> list[Array]:
        """For each of the `curves`, what it is the expected value of."""
        return [values]


def arguments_of(family: Family, y: Array, inputs: Array) -> list[Array]:
    return [inputs[position] for position in family.positions(y)]
