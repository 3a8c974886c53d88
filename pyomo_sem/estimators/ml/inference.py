"""Standard errors and standardised estimates of an ml fit."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.fitted import implied_spread, nonlinear_predictors
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.estimators.ml.likelihood.information import kink_parameters
from pyomo_sem.estimators.ml.likelihood.marginal import Likelihood
from pyomo_sem.estimators.ml.optimisation.maximum import Maximum
from pyomo_sem.estimators.ml.verdict import held_names
from pyomo_sem.inference.results import Inference
from pyomo_sem.inference.sandwich import active_inequalities_note, case_influences, covariance_from
from pyomo_sem.inference.standardise import r_squared, standardise
from pyomo_sem.inference.verdict import no_standard_errors


def all_values(likelihood: Likelihood, x: Array) -> tuple[pd.Series, Array]:
    """Every parameter and derived quantity, and their Jacobian by the free parameters."""
    statement, dataset = likelihood.statement, likelihood.dataset
    spec = statement.spec
    full, chain = likelihood.definitions(x, dataset)
    exprs = tuple(statement.moments[0].implied(expr) for expr in spec.derived.values())
    derived, partials = quantities(exprs, spec.parameters)(full, dataset)
    values = pd.Series(np.append(full, derived), [*spec.parameters, *spec.derived])
    return values, np.vstack([chain, partials @ chain])


def _notes(maximum: Maximum, robust: bool) -> list[str]:
    statement, notes = maximum.likelihood.statement, []
    if robust:
        notes.append("These standard errors are robust (sandwich) ones.")
    if statement.spec.latents and (columns := nonlinear_predictors(statement.systems[0])):
        notes.append(
            "The std and R² of latents and their indicators take "
            f"{listing(column.name for column in columns)} to be normal inside nonlinear terms. If "
            "that is far off, use missing='listwise' (--missing)."
        )
    if held := held_names(maximum):
        notes.append(
            f"{listing(held)} ended at zero and has no standard error; the others take it as fixed."
        )
    binding = compress(statement.rows, maximum.active & ~maximum.is_equality)
    remedy = "Use fit.bootstrap() for intervals."
    notes += active_inequalities_note([row.name for row in binding], remedy)
    if (corners := kink_parameters(maximum.likelihood)).any():
        names = compress(statement.free, corners)
        notes.append(
            f"The likelihood has corners in {listing(names)}, so the standard errors are "
            "approximate. Compare them with fit.bootstrap()."
        )
    return notes


def ml_inference(
    maximum: Maximum, reported: Sequence[str], robust: bool, obstacle: str
) -> Inference:
    """`obstacle` says why there can be no standard errors, if that is so."""
    with np.errstate(all="ignore"):
        values, jacobian = all_values(maximum.likelihood, maximum.value.x)
        statement = maximum.likelihood.statement
        spec = statement.spec
        every = values.to_numpy()[: len(spec.parameters)]
        spread = implied_spread(statement, every, maximum.likelihood.dataset)
        standardised, shares = standardise(spec, values, spread), r_squared(spec, spread)
        if not obstacle and (
            maximum.ascent_direction() is not None or np.isnan(maximum.information).any()
        ):
            obstacle = no_standard_errors("the information matrix is not positive definite")
        covariance = pd.DataFrame(np.nan, values.index, values.index)
        if not obstacle:
            root = jacobian @ (inverse_root := maximum.covariance_root)
            if robust:
                by_case = [own.gradients for own in maximum.likelihood.by_case(maximum.value.x)]
                root = case_influences(root @ inverse_root.T, np.vstack(by_case).T)
            undefined = values.index.isin(held_names(maximum)) | values.isna().to_numpy()
            covariance.iloc[:] = covariance_from(root, jacobian * maximum.unit, undefined)
    notes = [obstacle] if obstacle else _notes(maximum, robust)
    kept = list(reported)
    return Inference(covariance.loc[kept, kept], standardised[kept], shares, tuple(notes))
