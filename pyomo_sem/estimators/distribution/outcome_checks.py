"""Data on which a model with ordinal, count or censored outcomes has no maximum likelihood."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_sem.algebra.derivatives import gradient
from pyomo_sem.algebra.expr import Expr, names, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError, EmptyCategoryError, listing
from pyomo_sem.estimators.distribution.matrices import data_table
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.estimators.distribution.system import Response, System
from pyomo_sem.families.registry import refuse_impossible_values
from pyomo_sem.language.spec import COLUMN, PARAM, Spec, param

# Of a direction within the unit cube, with columns of unit size: a smaller gain is the solver's.
_SEPARATED = 1e-5


def outcomes_as_predictors(spec: Spec) -> list[str]:
    used = names(*(e.right for group in spec.groups for e in group.equations), kind=COLUMN)
    return [outcome.column for outcome in spec.outcomes if outcome.column in used]


def _refuse_missing_predictors(spec: Spec, dataset: Dataset) -> None:
    for name in outcomes_as_predictors(spec):
        if count := np.isnan(dataset.columns[name][dataset.used]).sum():
            raise DataError(
                f"'{name}' is missing for {count} case(s). It is not continuous, and as a "
                "predictor it is its observed value, so ml cannot do without it. Leave those cases "
                "out, or use missing='listwise' (--missing)."
            )


def _refuse_empty_categories(statement: Statement, dataset: Dataset) -> None:
    """A threshold beside an empty category runs off, unless something else holds it."""
    spec = statement.spec
    held = set(symbols(*(row.body for row in statement.rows), kind=PARAM))
    empty, informed = [], Counter[Expr]()
    for number, group in enumerate(spec.groups):
        for outcome in (o for o in spec.outcomes if o.scale.values):
            values = dataset.columns[outcome.column][dataset.group_of_case == number]
            counts = [(values == value).sum() for value in outcome.scale.values]
            pairs = zip(group.thresholds_of(outcome.column), pairwise(counts), strict=True)
            for k, (threshold, (below, above)) in enumerate(pairs):
                informed[threshold] += bool(below and above)
                if not (below and above):
                    empty.append((threshold, outcome, group.name, k + bool(below)))
    for threshold, outcome, group_name, category in empty:
        if threshold.kind == PARAM and not informed[threshold] and threshold not in held:
            where = f" in the group '{group_name}'" * bool(group_name)
            remedy = ", or hold the thresholds equal across groups (equal='thresholds')"
            raise EmptyCategoryError(
                f"No case{where} has the category '{outcome.scale.shown[category]}' of "
                f"'{outcome.column}', so the threshold {threshold.name} has no estimate. Merge "
                f"that category with its neighbour{remedy * bool(group_name)}."
            )


def _linear_parameters(statement: Statement) -> list[Expr]:
    """The free ones that only shift responses, by amounts that the data give."""
    elsewhere = set(symbols(*(row.body for row in statement.rows), kind=PARAM))
    elsewhere.update(symbols(*(d for d in statement.definitions if d.op != "sym"), kind=PARAM))
    found: list[Expr] = []
    for system in statement.systems:
        hidden = {k for k, v in enumerate(system.variables) if v.name in _columns(system)}
        cells = (*system.beta.items(), *system.gamma.items())
        normal = [entry for (j, _), entry in cells if j not in hidden]
        normal += [curve for j, curve in system.stated_curves.items() if j not in hidden]
        elsewhere.update(symbols(*normal, *system.psi.values(), kind=PARAM))
        for _, predictor, inputs in system.responses:
            found += symbols(predictor, *inputs[1:], kind=PARAM)
            for parameter, slope in gradient(predictor, symbols(predictor, kind=PARAM)).items():
                if any(symbol.kind != COLUMN for symbol in symbols(slope)):
                    elsewhere.add(parameter)
    free = set(map(param, statement.free)) - elsewhere
    return [parameter for parameter in dict.fromkeys(found) if parameter in free]


def _columns(system: System) -> list[str]:
    return [response.family.outcome.column for response in system.responses]


def _margins(
    response: Response, place: dict[Expr, int], dataset: Dataset, group: int
) -> Iterator[Array]:
    """By case and parameter: changes that make a case fit worse if they are negative."""
    family, slopes = response.family, gradient(response.predictor, place)
    values = dataset.columns[family.outcome.column]
    cases = np.flatnonzero((dataset.group_of_case == group) & ~np.isnan(values))
    y, shift = family.encoded(values[cases]), np.zeros((len(cases), len(place) + 1))
    shift[:, [place[p] for p in slopes]] = data_table((*slopes.values(),), dataset, cases)
    # A case with a gap in a predictor is left out, so that the others must be separated too.
    known = np.isfinite(shift).all(axis=1)
    own = np.array([place.get(entry, -1) for entry in response.inputs])
    ends = family.positions(y)[:-1]
    for side, (sign, is_open) in enumerate(zip((1, -1), family.open_sides(y), strict=True)):
        margin = shift.copy()
        if ends:
            margin[np.arange(len(y)), own[ends[side]]] -= 1
        yield sign * np.unique(margin[known & ~is_open, :-1], axis=0)


def _refuse_separation(statement: Statement, dataset: Dataset) -> None:
    """A linear program seeks a direction in which no case fits worse and some fit better."""
    place = {parameter: k for k, parameter in enumerate(_linear_parameters(statement))}
    responses = [(k, r) for k, system in enumerate(statement.systems) for r in system.responses]
    slopes = (slope for _, r in responses for slope in gradient(r.predictor, place).values())
    if not symbols(*slopes):
        return
    from scipy import sparse
    from scipy.optimize import linprog

    parts = (_margins(response, place, dataset, group) for group, response in responses)
    margins: Any = sparse.vstack([sparse.csr_array(margin) for own in parts for margin in own])
    sizes = abs(margins).max(axis=0).toarray().ravel()
    margins = margins @ sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0))
    found = linprog(-margins.sum(axis=0), -margins, np.zeros(margins.shape[0]), bounds=(-1, 1))
    if found.success and (margins @ found.x).max(initial=0.0) > _SEPARATED:
        moving = [p for p, k in place.items() if sizes[k] and abs(found.x[k]) > _SEPARATED]
        slopes_of = {r.family.outcome.column: gradient(r.predictor, moving) for _, r in responses}
        outcomes = [name for name, own in slopes_of.items() if own]
        raise DataError(
            f"The predictors tell some values of {listing(outcomes or slopes_of)} without error "
            f"(perfect separation), so {listing(p.name for p in moving)} would grow without end. "
            "Drop or merge the predictor that does it, or bound its coefficient."
        )


def check_outcomes(statement: Statement, dataset: Dataset) -> None:
    if not statement.spec.outcomes:
        return
    refuse_impossible_values(statement.spec, dataset)
    _refuse_missing_predictors(statement.spec, dataset)
    for response in statement.systems[0].responses:
        family, name = response.family, response.family.outcome.column
        values = dataset.columns[name][dataset.used]
        values = values[~np.isnan(values)]
        if not family.outcome.scale.values and np.logical_or(*family.open_sides(values)).all():
            raise DataError(
                f"Every value of '{name}' is at a limit, so its scale cannot be estimated. Declare "
                "it under 'ordered:' instead."
            )
    _refuse_empty_categories(statement, dataset)
    _refuse_separation(statement, dataset)
