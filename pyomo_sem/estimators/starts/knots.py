"""Where a spline's knots go, given the values of its variable."""

import numpy as np
import pandas as pd

from pyomo_sem.algebra.derivatives import derivative
from pyomo_sem.algebra.expr import Expr, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError
from pyomo_sem.estimators.starts.automatic import blank_state
from pyomo_sem.estimators.starts.scores import ScoreFinder
from pyomo_sem.formulation.formulate import formulate
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import COLUMN, LATENT, PARAM, Group, Spec, variables_in

# Beyond each outer knot lies this share of the cases; in a small sample these many, up to a limit.
_OUTER_SHARE, _OUTER_CASES, _MOST_OUTER_SHARE = 0.01, 3, 0.1
# Of the range between the outer knots. Knots that are closer than this count as tied.
_LEAST_GAP = 1e-3


def knots_among(values: Array, count: int) -> tuple[float, ...]:
    """At the quantiles that would space them evenly were `values` normal. Empty if none fit."""
    from scipy.special import ndtr, ndtri

    values = values[np.isfinite(values)]
    distinct = np.unique(values)
    if len(distinct) < count:
        return ()
    outer = ndtri(np.clip(_OUTER_CASES / len(values), _OUTER_SHARE, _MOST_OUTER_SHARE))
    knots = np.quantile(values, ndtr(np.linspace(outer, -outer, count)))
    if not np.diff(knots).min() > _LEAST_GAP * np.ptp(knots):
        knots = np.quantile(distinct, np.linspace(0, 1, count))
    # Rounded, so that they can be printed and typed in again.
    decimals = 1 - int(np.floor(np.log10(np.diff(knots).min())))
    return tuple(round(knot, decimals) + 0.0 for knot in knots.tolist())


def too_few_values(name: str, values: Array, count: int) -> DataError:
    distinct = len(np.unique(values[np.isfinite(values)]))
    remedy = f"Write spline({name}, knots={distinct})" if distinct > 2 else "Use a straight line"
    return DataError(
        f"A spline with {count} knots needs as many different values, and '{name}' has "
        f"{distinct}. {remedy}."
    )


def _has_plain_marker(spec: Spec, group: Group, latent: Expr) -> bool:
    is_centred = any(
        c.kind == "center" and c.penalty is None and c.stated_mean[0] is latent
        for c in group.constraints
    )
    return any(
        equation.left.kind == COLUMN
        and equation.label not in [outcome.label for outcome in spec.outcomes]
        and variables_in(equation.right) == [latent]
        and derivative(equation.right, latent).op == "num"
        and (is_centred or not symbols(equation.right, kind=PARAM))
        for equation in group.equations
    )


def starts_in_its_units(spec: Spec, latent: Expr) -> bool:
    """Whether start scores have the scale and the origin that a fit will give the latent."""
    return all(_has_plain_marker(spec, group, latent) for group in spec.groups)


def start_scores(spec: Spec, dataset: Dataset) -> pd.DataFrame:
    formulation = formulate(spec, dataset)
    state = blank_state(formulation)
    with np.errstate(all="ignore"):
        ScoreFinder(formulation, state, np.zeros(len(spec.parameters), dtype=bool)).fill()
    return formulation.score_frame(state)


def fitted_values(results: Results, variable: Expr) -> Array:
    """Of the fitted cases. Scores that are shrunk get back the latent's variance."""
    used = results.dataset.used
    if variable.kind != LATENT:
        return results.dataset.columns[variable.name][used]
    scores = results.scores[variable.name].to_numpy()[used]
    if results.score_sds is None or not np.nanvar(scores) > 0:
        return scores
    lost = np.nanmean(results.score_sds[variable.name].to_numpy()[used] ** 2)
    mean = np.nanmean(scores)
    return np.asarray(mean + (scores - mean) * np.sqrt(1 + lost / np.nanvar(scores)))
