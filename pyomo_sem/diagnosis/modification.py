"""Modification indices: the score test of each cell of a linear model, freed by itself."""

import numpy as np
import pandas as pd

from pyomo_sem.algebra.splines import has_spline
from pyomo_sem.algebra.tape import Array
from pyomo_sem.diagnosis.candidates import candidates_of
from pyomo_sem.diagnosis.cell_information import cell_information
from pyomo_sem.diagnosis.fitted import model_of_covariances
from pyomo_sem.diagnosis.restrictions import Restrictions
from pyomo_sem.errors import ModelError, listing
from pyomo_sem.estimators.distribution.choices import wants_robust_errors
from pyomo_sem.estimators.distribution.fitted import FittedModel
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.inference.results import APPROXIMATE, Inference, Results
from pyomo_sem.inference.standardise import sd_in
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import PARAM

# Of the terms that a candidate's information is the difference of: if it is smaller, it is noise,
# and the model with that candidate is not identified.
_CANCELLED = 1e-10
# In chi-square: at a maximum, moving the free parameters gains less than this.
_STATIONARY = 1e-2
# Of its variable's variance: a smaller error variance is at its bound.
_NO_VARIANCE = 1e-5
_NOT_SCALED = (
    "Modification indices assume normal and independent cases, though the standard errors are "
    "robust. Use them to rank the changes, and test one by fitting it and calling lr_test."
)
_NO_PLAIN_MAXIMUM = (
    "Modification indices need a plain maximum with a regular information matrix, and this fit "
    "has none. Follow fit.warnings and fit.table_notes, or compare models with lr_test."
)


def _refuse_unsuited(model: FittedModel, results: Results) -> None:
    if curves := [c for system in model.statement.systems for c in system.stated_curves.values()]:
        curve = "a spline" if has_spline(curves[0]) else format_expr(curves[0])
        raise ModelError(
            "Modification indices need a linear model, and this one has "
            f"{curve}. Take them from a fit without its nonlinear terms, and "
            "test a change in this model with lr_test."
        )
    if model.statement.mixtures:
        raise ModelError(
            "Modification indices need normal latents. Take them from a fit without the ml option "
            "mixture, and test a change in this model with lr_test."
        )
    active = results.constraints["active"]
    binding = [c.name for c, _ in model.statement.further if active.get(c.name, False)]
    if binding or "npar" not in results.measures or APPROXIMATE in results.measures:
        which = f" ({listing(binding)})" * bool(binding)
        raise ModelError(
            "Modification indices need a fit that maximises the likelihood, and this one has "
            f"penalties or constraints on each case{which}. Fit it without them."
        )


class _GroupTerms:
    """One group's share of the score and the information, for parameters and candidates."""

    def __init__(self, model: FittedModel, number: int) -> None:
        statement, positions = model.statement, model.matrices[number].positions
        system, cells = positions.system, cell_information(model, number)
        every = candidates_of(statement.spec.groups[number], system)
        self.candidates = [c for c in every if statement.spec.has_means or c.kind != "intercept"]
        at = [c.cell[0] for c in self.candidates], [c.column(system) for c in self.candidates]
        entries = quantities(positions.entries, statement.spec.parameters)
        values, jacobian = entries(model.values, model.dataset)
        rows, columns = positions.rows, positions.columns
        self.gradient = cells.score[rows, columns] @ jacobian
        self.information = jacobian.T @ cells.with_entries[:, rows, columns] @ jacobian
        self.scores, self.own = cells.score[at], cells.own[at]
        self.cross = jacobian.T @ cells.with_entries[:, at[0], at[1]]
        # Each candidate's present value, and its slopes in the parameters. The last is for none.
        entry = np.full(cells.score.shape, -1)
        entry[rows, columns] = range(len(rows))
        self.values = np.append(values, 0.0)[entry[at]]
        self.slopes = np.vstack([jacobian, np.zeros(len(model.values))])[entry[at]].T


class _ScoreTests:
    def __init__(self, model: FittedModel, results: Results, held: pd.Index) -> None:
        self.groups = [_GroupTerms(model, number) for number in range(len(model.matrices))]
        self._gradient = np.sum([group.gradient for group in self.groups], axis=0)
        self._information = np.sum([group.information for group in self.groups], axis=0)
        diagonal = self._information.diagonal()
        self._unit = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        self._restrictions = Restrictions(model, results, held, self._unit)
        directions = self._restrictions.directions
        values, vectors = np.linalg.eigh(directions.T @ self._information @ directions)
        # Times its own transpose, the inverse of the information within the constraints.
        self._root = directions @ vectors / np.sqrt(values)
        if not np.sum((self._gradient @ self._root) ** 2) < _STATIONARY:
            raise ModelError(_NO_PLAIN_MAXIMUM)

    def of_group(self, number: int) -> tuple[Array, Array]:
        """The indices and the expected changes; NaN where the model would not be identified."""
        group = self.groups[number]
        # How the parameters follow a candidate: to keep the constraints, and then to fit best.
        steps = self._restrictions.steps(number, group.candidates)
        steps -= self._root @ (self._root.T @ (group.cross + self._information @ steps))
        scores = group.scores + self._gradient @ steps
        left = group.own + (steps * (2 * group.cross + self._information @ steps)).sum(axis=0)
        size = group.own + ((steps / self._unit[:, None]) ** 2).sum(axis=0)
        change = scores / np.where(left > _CANCELLED * size, left, np.nan)
        return scores * change, change * (1 + (group.slopes * steps).sum(axis=0))


@np.errstate(all="ignore")
def modification_indices(results: Results, inference: Inference) -> tuple[pd.DataFrame, list[str]]:
    """The largest first, and the warnings."""
    model = model_of_covariances(results, "modification indices")
    _refuse_unsuited(model, results)
    spec, spread = model.statement.spec, results.presentation.spread
    errors = inference.standard_errors.filter(spec.parameters)
    if len(errors) and errors.isna().all():
        raise ModelError(_NO_PLAIN_MAXIMUM)
    tests, rows = _ScoreTests(model, results, errors.index[errors.isna()]), []
    for number, (group, terms) in enumerate(zip(spec.groups, tests.groups, strict=True)):
        system, sd = model.statement.systems[number], sd_in(number, spread)
        found = zip(terms.candidates, terms.values, *tests.of_group(number), strict=True)
        for candidate, value, index, change in found:
            if np.isnan(index):
                continue
            factor, entry = candidate.factor(system, sd), candidate.value(system)
            if candidate.kind == "variance" and change < 0 and value * factor < _NO_VARIANCE:
                continue
            is_reported = entry.kind == PARAM and entry.name in results.params
            about = candidate.kind, group.name, entry.name if is_reported else ""
            rows.append((candidate.name + group.suffix, index, change, change * factor, *about))
    numbers = ["mi", "epc", "std_epc"]
    table = pd.DataFrame(rows, columns=["name", *numbers, "kind", "group", "parameter"])
    table[numbers] = table[numbers].astype(float).replace([np.inf, -np.inf], np.nan)
    table = table.set_index("name").rename_axis(None)
    warnings = [_NOT_SCALED] * wants_robust_errors(results.options)
    return table.sort_values("mi", ascending=False, kind="stable"), warnings
