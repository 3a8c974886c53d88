"""From start values to a point of the program, and the floors that keep variances positive."""

from dataclasses import replace

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.estimators.distribution.starts import StartValues
from pyomo_sem.estimators.laplace.constraints import fixed_values
from pyomo_sem.estimators.laplace.deviance import Deviance
from pyomo_sem.estimators.laplace.modes import refitted
from pyomo_sem.language.spec import param
from pyomo_sem.numerics.program import State

# Of a variance's start value. Beside scores, which then follow one equation exactly, a smaller one
# makes the problem hard; without scores the likelihood itself keeps it from 0.
_FLOOR, _FLOOR_WITHOUT_SCORES = 1e-4, 1e-14
# Larger variances make room for fixed covariances; smaller ones keep a steep curve finite.
_VARIANCE_FACTORS = (1, 4, 16, 64, 1 / 16, 1 / 256)


def with_floors(deviance: Deviance, values: StartValues) -> Deviance:
    """A floor gives way to the model's own bounds and equalities."""
    formulation, statement = deviance.formulation, deviance.statement
    share = _FLOOR if deviance.slots else _FLOOR_WITHOUT_SCORES
    sizes, fixed = dict(zip(statement.free, values.variances, strict=True)), fixed_values(statement)
    names, lower = formulation.spec.parameters, formulation.lower.copy()
    floors = np.array(
        [np.nan if param(n) in fixed else share * sizes.get(n, np.nan) for n in names]
    )
    least, most = (
        formulation.program.split(b)[1][: len(names)] for b in (lower, formulation.upper)
    )
    floors = np.where(most > 0, np.minimum(floors, share * most), floors)
    floors[floors <= least] = np.nan
    np.fmax(least, floors, out=least)
    return replace(deviance, formulation=replace(formulation, lower=lower), floors=floors)


def placed(deviance: Deviance, base: State, parameters: Array, scores: Array) -> State:
    """What has no score starts at the others' median, as a missing value does."""
    program, state = deviance.formulation.program, base.at(base.x.copy())
    own, lower, upper = (program.split(v)[0] for v in (state.x, state.lower, state.upper))
    for slot in range(deviance.slots):
        is_known = (lower[slot] == upper[slot]) & deviance.formulation.dataset.used
        own[slot] = scores[slot] if slot < len(scores) else np.where(is_known, lower[slot], np.nan)
        if (lacking := np.isnan(own[slot])).any():
            own[slot, lacking] = 0.0 if lacking.all() else np.median(own[slot, ~lacking])
    program.split(state.x)[1][: len(parameters)] = parameters
    return deviance.completed(state)


def start_state(deviance: Deviance, values: StartValues, base: State) -> State | None:
    """`base` at these values, with each case at its best scores. None if there is no density."""
    formulation, statement = deviance.formulation, deviance.statement
    is_variance = ~np.isnan(values.variances)
    entries = {entry for system in statement.systems for entry in system.psi.values()}
    is_covariance = np.array([param(name) in entries for name in statement.free], dtype=bool)
    shown = [name not in statement.hidden for name in statement.spec.parameters]
    x = np.where(is_variance & ~(values.x > 0), values.variances, values.x)
    for factor in _VARIANCE_FACTORS:
        # Variances that shrink without their covariances would soon be impossible.
        scaled = np.where(is_variance | (is_covariance & (factor < 1)), factor * x, x)
        every = quantities(statement.definitions, statement.free)(scaled, formulation.dataset)[0]
        state = placed(deviance, base, every[shown], values.scores)
        if np.isfinite(deviance.loglik(state)):
            return refitted(deviance, state)
    return None


def regression_scores(known: Dataset, scores: Array, new: Dataset) -> Array:
    """Start scores of `new` cases from their columns, within the range of the `known` ones."""
    found = np.zeros((len(scores), new.n))
    for group in np.unique(new.group_of_case[new.used]):
        own, wanted = known.group_of_case == group, new.group_of_case == group
        table = np.ma.masked_invalid([values[own] for values in known.columns.values()])
        centres, sds = table.mean(axis=1).filled(0.0), table.std(axis=1).filled(0.0)
        factors = np.divide(1, sds, out=np.zeros(len(sds)), where=sds > 0)
        standard = (table - centres[:, None]).filled(0.0) * factors[:, None]
        means = scores[:, own].mean(axis=1, keepdims=True)
        slopes = np.linalg.lstsq(standard.T, (scores[:, own] - means).T)[0]
        fitted = np.repeat(means, wanted.sum(), axis=1)
        for name, centre, row in zip(
            known.columns, centres, slopes * factors[:, None], strict=True
        ):
            fitted += row[:, None] * np.nan_to_num(new.columns[name][wanted] - centre)
        ends = (end(scores[:, own], axis=1, keepdims=True) for end in (np.min, np.max))
        found[:, wanted] = np.clip(fitted, *ends)
    return found
