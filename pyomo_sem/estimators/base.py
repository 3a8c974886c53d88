"""The contract for estimators. `registry.py` lists those that there are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.holding import Holding
from pyomo_sem.estimators.sweep import Stepper
from pyomo_sem.formulation.formulation import Formulation
from pyomo_sem.inference.results import Presentation, Results
from pyomo_sem.language.spec import Spec
from pyomo_sem.numerics.program import State
from pyomo_sem.options import Options
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.solution import Stop


@dataclass(frozen=True, eq=False)
class Start:
    """Values from another fit: parameters in the Spec's order, scores by latent and case."""

    parameters: Array
    scores: Array
    # The parameters to hold at 0 at first, which chooses a branch of a product that must vanish.
    zeroed: tuple[str, ...] = ()

    @classmethod
    def of(cls, formulation: Formulation, state: State) -> "Start":
        locals_, shared = formulation.program.split(state.x)
        spec = formulation.spec
        return cls(shared[: len(spec.parameters)], locals_[: len(spec.latents)])


class Built(NamedTuple):
    """A problem whose ConcreteModel is in the user's hands."""

    profile: Profile
    pyomo_model: Callable[[], Any]
    solve: Callable[[Profile], Results]
    # Of the values that stand in the model.
    result: Callable[[], Results]
    stepper: Callable[[Profile], Stepper]


class Attempt(NamedTuple):
    """One solver's part in a comparison. The objective has the penalties in it."""

    results: Results
    stop: Stop
    objective: float
    seconds: float


class Contest(NamedTuple):
    """One problem for several solvers, and a sentence that says which."""

    about: str
    warnings: list[str]
    attempt: Callable[[Profile], Attempt]


@dataclass(frozen=True)
class Estimator:
    # With a start from a fit to like data, the latents keep the signs that they have there.
    fit: Callable[[Spec, Dataset, Options, Start | None], Results]
    # The scores of new cases, and the warnings.
    predict: Callable[[Results, Dataset], tuple[pd.DataFrame, list[str]]]
    present: Callable[[Results], Presentation]
    # For the profile of a parameter or derived quantity. Raises ModelError if there is none.
    hold: Callable[[Results, str], Holding]
    # The weight strategies that it takes, each of which is a method of a study.
    strategies: tuple[str, ...] = ()
    takes_ml_options: bool = False
    takes_losses: bool = False
    # Ordinal, count and censored ones.
    takes_outcomes: bool = False
    takes_mixtures: bool = False
    # A covariance matrix in place of cases.
    takes_moments: bool = False
    # These two only if its problem is a Program, which any solver may take.
    build: Callable[[Spec, Dataset, Options], Built] | None = None
    contest: Callable[[Spec, Dataset, Options], Contest] | None = None
    # Warnings that it cannot estimate the model. They come before the fit, and before all others.
    limitations: Callable[[Spec], tuple[str, ...]] = lambda spec: ()
