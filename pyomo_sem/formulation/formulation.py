"""`Formulation`: the program, and what each of its parts means in the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr, substitute
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.language.spec import Constraint, Spec
from pyomo_sem.numerics.program import LOCAL, Cases, Point, Program, State, Term, selection


@dataclass(frozen=True, eq=False)
class Residual:
    """One equation in one group."""

    label: str
    name: str  # the label with the group's suffix; it names the weight
    group: int
    cases: Cases
    latent_count: int
    exact: Expr  # with its kinks
    smooth: Expr  # with auxiliary variables in their place
    weight: Expr  # a setting; under W_o a shared unknown; in a deviance, unused
    # Whether the text fixes its variance at 0. Constraints then hold it there, whatever its weight.
    without_error: bool


@dataclass(frozen=True, eq=False)
class Kink:
    """`pos(h)` is `above`, where `above - below = h`, both are at least 0, and one of them is 0.

    The last is relaxed to `above * below <= relaxation`. The epigraph form, `above >= h`, would
    be wrong here: inside a squared residual it lets `above` absorb the error.
    """

    h: Term
    above: Expr
    below: Expr
    relaxation: Expr


@dataclass(frozen=True, eq=False)
class Excess:
    """The parts of a residual that a robust loss does not square."""

    above: Expr
    below: Expr
    threshold: Expr  # a setting


@dataclass(frozen=True, eq=False)
class Absolute:
    """A kink of `penalize:` at h = 0, where `above - below = h`."""

    name: str
    h: Expr
    above: Expr
    below: Expr
    # Whether the objective alone keeps one part at 0, as a lasso's does. If not, it is a `Kink`.
    is_priced: bool


@dataclass(frozen=True, eq=False)
class Stated:
    """A constraint of the model, and where it went. `position` is among those of its `form`."""

    constraint: Constraint
    form: Literal["row", "case row", "bound", "square"]
    position: int
    body: tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class Formulation:
    """The latents are the first locals, and the parameters the first shared unknowns."""

    spec: Spec
    dataset: Dataset
    program: Program
    lower: Array
    upper: Array
    # The weights come first, unless they are unknowns.
    setting_names: tuple[str, ...]
    residuals: tuple[Residual, ...]
    # The objective's terms beside F_w.
    penalties: tuple[Term, ...]
    kinks: tuple[Kink, ...]
    stated: tuple[Stated, ...]
    # Each auxiliary unknown and its value, in terms of those before it.
    definitions: Mapping[Expr, Term]
    derived: Mapping[str, Expr]
    determined: Mask  # by latent and case
    proportionality: Expr | None = None  # W_o's K
    loss: str = "squared"
    # One for each residual, unless the loss is squared. Their case rows come last.
    excesses: tuple[Excess, ...] = ()
    # The setting that multiplies all of `penalize:`.
    strength: Expr | None = None
    absolutes: tuple[Absolute, ...] = ()

    def places(self, symbol: Expr, cases: Cases = None) -> Any:
        """Where an unknown stands in `State.x`: one place if shared, else one for each case."""
        if symbol.kind == LOCAL:
            return symbol.name * self.program.n + self.program.numbers(cases)
        return int(self.program.local_count + symbol.name)

    def completed(self, state: State) -> State:
        """`state` with each auxiliary unknown at the value that the others imply."""
        if not self.definitions:
            return state
        state = state.at(state.x.copy())
        point = Point(self.program, state)
        for symbol, term in self.definitions.items():
            if symbol.kind == LOCAL:
                values = point.by_case(term.expr, term.cases)
                point.locals[symbol.name, selection(term.cases)] = values
            else:
                point.shared[symbol.name] = point.sum([term])
        return state

    def unfolded(self, expr: Expr) -> Expr:
        """`expr` with each auxiliary local replaced by what it stands for."""
        for symbol, term in reversed(list(self.definitions.items())):
            if symbol.kind == LOCAL:
                expr = substitute(expr, {symbol: term.expr})
        return expr

    def residual_values(self, state: State) -> list[Array]:
        """For each residual, over its own cases, with the kinks as they really are."""
        point = Point(self.program, state)
        return [point.by_case(residual.exact, residual.cases) for residual in self.residuals]

    @property
    def case_counts(self) -> Array:
        return np.array([self.program.count(r.cases) for r in self.residuals], dtype=float)

    def weights(self, state: State) -> Array:
        return np.array(Point(self.program, state).evaluate([r.weight for r in self.residuals]))

    def thresholds(self, state: State) -> Array:
        return state.settings[[excess.threshold.name for excess in self.excesses]]

    @property
    def excess_parts(self) -> list[Expr]:
        return [part for excess in self.excesses for part in (excess.above, excess.below)]

    @property
    def loss_row_count(self) -> int:
        return len(self.excesses) * (self.loss == "absolute")

    def parameter_values(self, state: State) -> pd.Series:
        point, names = Point(self.program, self.completed(state)), self.spec.parameters
        derived = point.evaluate(list(self.derived.values()))
        return pd.Series(np.append(point.shared[: len(names)], derived), [*names, *self.derived])

    def score_frame(self, state: State) -> pd.DataFrame:
        scores = self.program.split(state.x)[0][: len(self.spec.latents)]
        scores = np.where(self.determined, scores, np.nan)
        return pd.DataFrame(scores.T, self.dataset.index, list(self.spec.latents), copy=False)
