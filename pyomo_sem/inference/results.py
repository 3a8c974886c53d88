"""`Results`: everything that an estimator found, as plain values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.arguments import check_level
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import ModelError
from pyomo_sem.inference.components import Components
from pyomo_sem.inference.sample import Sample
from pyomo_sem.inference.standardise import Spread, SpreadSlopes
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options

# Among the measures, with the value 1, if the log-likelihood is not exact.
APPROXIMATE = "approximate"
# Among them too, where the integration is coarse enough to matter: how far finer nodes would move
# an estimate in its standard errors, and the sd of the log-likelihood over the seeds of the nodes.
INTEGRATION_ERROR, LOGLIK_ERROR = "integration_error", "loglik_error"
# With the ml option mixture: the number of components, and the most that "auto" tried.
COMPONENTS, COMPONENTS_TRIED = "components", "components_tried"
# Of the table of constraints.
_COLUMNS = {"kind": object, "violation": float, "active": bool, "cases": float, "multiplier": float}


def widening_a_range(multipliers: Any, lower: Any, upper: Any) -> Any:
    """A multiplier is what the objective gains when the bound rises by one, or a range widens.

    Were a range to rise, the cases at its two ends would cancel each other.
    """
    is_range = np.isfinite(lower) & np.isfinite(upper) & (lower < upper)
    return np.where(is_range, -np.abs(multipliers), multipliers)


def constraint_frame(rows: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """From rows that each hold a constraint's name and then its `_COLUMNS`."""
    columns = {
        name: np.array([row[position] for row in rows], dtype=kind)
        for position, (name, kind) in enumerate(_COLUMNS.items(), start=1)
    }
    return pd.DataFrame(columns, index=pd.Index([row[0] for row in rows], dtype=object))


@dataclass(frozen=True, eq=False)
class Inference:
    """What is worked out only when somebody asks. All but `r_squared` are indexed as `params`."""

    # NaN where there is no standard error, and then a note says why.
    covariance: pd.DataFrame
    standardised: pd.Series
    r_squared: pd.Series
    notes: tuple[str, ...] = ()
    # Beside a likelihood's robust covariance, a root of the plain one. It is not saved.
    plain_root: pd.DataFrame | None = None

    @property
    def standard_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.covariance.index)


def ready(inference: Inference) -> Inference:
    """With `partial`, an `infer` that is already worked out and can be pickled."""
    return inference


@dataclass(frozen=True, eq=False)
class Presentation:
    """What there is to show of a fit, beside the tables that every estimator fills."""

    method: str
    # The arguments of `Model.fit` that choose this estimator.
    keywords: Mapping[str, Any]
    # With the parameters that the estimator adds, and the sds that it standardises by.
    spec: Spec
    spread: Spread
    # The notes under each table or plot. The scores have a table only if it has a note.
    on_scores: str = ""
    on_standardising: str = ""
    on_standard_errors: str = ""
    on_estimates: str = ""
    on_chi_square: str = ""
    on_measures: str = ""
    on_residual_plots: str = ""
    # If the sds follow from the parameters, and so their errors from the parameters' covariance.
    spread_slopes: SpreadSlopes | None = None
    # Whether a likelihood has curves and normal latents, and so may have a linear counterpart.
    has_curves: bool = False
    # For each group, if a mixture was asked for. Its shape's parameters mean nothing to a reader.
    components: Callable[[], list[Components]] | None = None
    unlisted: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Results:
    spec: Spec
    dataset: Dataset
    options: Options
    # The parameters, then the derived quantities.
    params: pd.Series
    scores: pd.DataFrame
    residuals: pd.DataFrame
    weights: pd.Series
    error_cov: pd.DataFrame
    objective: float
    converged: bool
    # None if it could not be checked.
    identified: bool | None
    status: str
    warnings: tuple[str, ...]
    measures: Mapping[str, float]
    constraints: pd.DataFrame
    infer: Callable[[], Inference]
    present: Callable[["Results"], Presentation]
    # With several starts, a row for each distinct optimum.
    optima: pd.DataFrame | None = None
    # The posterior sds of the scores, if they have a distribution.
    score_sds: pd.DataFrame | None = None
    iterations: int | None = None
    history: tuple[float, ...] = ()
    seconds: Mapping[str, float] = field(default_factory=dict)
    # Whether the ConcreteModel was edited, so that the model text alone cannot repeat the fit.
    edited: bool = False

    @property
    def presentation(self) -> Presentation:
        return self.present(self)

    @property
    def sample(self) -> Sample:
        self.dataset.refuse_without_cases("This result")
        return Sample(self.spec, self.dataset, self.params, self.scores)

    @property
    def is_sound(self) -> bool:
        return self.converged and self.identified is not False

    def refuse_if_edited(self, action: str) -> None:
        if self.edited:
            raise ModelError(
                f"{action} cannot repeat your edits of the Pyomo model on other cases. "
                "State them in the model text and fit again."
            )


def estimate_table(
    estimates: pd.Series, errors: pd.Series, standardised: pd.Series, level: float
) -> pd.DataFrame:
    """With normal tests and intervals. A quantity that the model fixes has no test."""
    from scipy.special import ndtr, ndtri

    check_level(level)
    # As arrays, since each operation on a Series costs more than a step of a small fit.
    index, estimate = estimates.index, estimates.to_numpy()
    se, std = (own.reindex(index).to_numpy() for own in (errors, standardised))
    with np.errstate(all="ignore"):
        z, margin = estimate / np.where(se > 0, se, np.nan), ndtri((1 + level) / 2) * se
        columns = estimate, se, z, 2 * ndtr(-np.abs(z)), estimate - margin, estimate + margin, std
    names = ["estimate", "se", "z", "p", "ci_low", "ci_high", "std"]
    return pd.DataFrame(np.array(columns, dtype=float).T, index, names)
