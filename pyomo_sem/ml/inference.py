"""Standard errors and standardised estimates of an ml fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import listing
from pyomo_sem.inference.results import Inference
from pyomo_sem.inference.standardise import r_squared, standardise
from pyomo_sem.inference.verdict import no_standard_errors
from pyomo_sem.ml.curvature import cornered
from pyomo_sem.ml.fitted import bent_predictors, implied_spread
from pyomo_sem.ml.likelihood import Likelihood
from pyomo_sem.ml.peak import Peak
from pyomo_sem.ml.quantities import quantities
from pyomo_sem.ml.verdict import held_names


def all_values(likelihood: Likelihood, x: Array) -> tuple[pd.Series, Array]:
    """Every parameter and derived quantity, and their Jacobian by the free parameters."""
    statement, dataset = likelihood.statement, likelihood.dataset
    spec = statement.spec
    full, chain = likelihood.definitions(x, dataset)
    exprs = tuple(statement.populations[0].implied(expr) for expr in spec.derived.values())
    derived, slopes = quantities(exprs, spec.parameters)(full, dataset)
    values = pd.Series(np.append(full, derived), [*spec.parameters, *spec.derived])
    return values, np.vstack([chain, slopes @ chain])


def _notes(peak: Peak, robust: bool) -> list[str]:
    statement, notes = peak.likelihood.statement, []
    if robust:
        notes.append("These standard errors are robust (sandwich) ones.")
    if statement.spec.latents and (bent := bent_predictors(statement.systems[0])):
        notes.append(
            "The std and R² of latents and their indicators take "
            f"{listing(column.name for column in bent)} to be normal inside nonlinear terms. If "
            "that is far off, use missing='listwise' (--missing)."
        )
    if held := held_names(peak):
        notes.append(
            f"{listing(held)} ended at zero and has no standard error; the others take it as fixed."
        )
    binding = peak.active & ~peak.is_equality
    if binding.any():
        names = (row.name for row, binds in zip(statement.rows, binding, strict=True) if binds)
        notes.append(
            f"The standard errors take the active constraint {listing(names)} as an equality, "
            "and may be too small. fit.bootstrap() lets it come and go."
        )
    if (corners := cornered(peak.likelihood)).any():
        names = (name for name, inside in zip(statement.free, corners, strict=True) if inside)
        notes.append(
            f"The likelihood has corners in {listing(names)}, so the standard errors are "
            "approximate. Compare them with fit.bootstrap()."
        )
    return notes


def ml_inference(peak: Peak, reported: Sequence[str], robust: bool, obstacle: str) -> Inference:
    """`obstacle` says why there can be no standard errors, if that is so."""
    with np.errstate(all="ignore"):
        values, jacobian = all_values(peak.likelihood, peak.value.x)
        statement = peak.likelihood.statement
        spec = statement.spec
        every = values.to_numpy()[: len(spec.parameters)]
        spread = implied_spread(statement, every, peak.likelihood.dataset)
        standardised, shares = standardise(spec, values, spread), r_squared(spec, spread)
        if not obstacle and (peak.way_up() is not None or np.isnan(peak.information).any()):
            obstacle = no_standard_errors("the information matrix is not positive definite")
        covariance = pd.DataFrame(np.nan, values.index, values.index)
        if not obstacle:
            root = jacobian @ peak.covariance_root(robust)
            # What the constraints fix has no variance, and rounding must not give it a z value.
            typical = np.linalg.norm(jacobian * peak.unit, axis=1)
            root[np.linalg.norm(root, axis=1) < 1e-8 * typical] = 0.0
            root[values.index.isin(held_names(peak)) | values.isna().to_numpy()] = np.nan
            covariance.iloc[:] = root @ root.T
    notes = [obstacle] if obstacle else _notes(peak, robust)
    kept = list(reported)
    return Inference(covariance.loc[kept, kept], standardised[kept], shares, tuple(notes))
