"""The probability model at its estimates, and all that follows from those alone."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr, names, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.components import components_at
from pyomo_sem.estimators.distribution.matrices import EntryPositions, Matrices
from pyomo_sem.estimators.distribution.mixture import component_count
from pyomo_sem.estimators.distribution.moments import DependentOutcomeError
from pyomo_sem.estimators.distribution.outcome_checks import outcomes_as_predictors
from pyomo_sem.estimators.distribution.patterns import group_moments
from pyomo_sem.estimators.distribution.quantities import Quantities, quantities
from pyomo_sem.estimators.distribution.statement import Statement, predictor_columns, statement_of
from pyomo_sem.estimators.distribution.system import Response, System
from pyomo_sem.families.base import arguments_of
from pyomo_sem.families.registry import FamilyChoice, refuse_impossible_values
from pyomo_sem.inference.components import Components
from pyomo_sem.inference.results import COMPONENTS, Inference, Presentation, Results
from pyomo_sem.inference.sample import Sample
from pyomo_sem.inference.standardise import Spread, r_squared, standardise
from pyomo_sem.language.spec import COLUMN, column, error, underlying, variables_in
from pyomo_sem.language.statements import COUNT
from pyomo_sem.options import Options

_SHRINKAGE_TEXT = (
    " These scores are shrunk towards their mean, so an indicator's residuals tend to rise "
    "with its fitted values."
)
_ON_A_MIXTURE = (
    "With a mixture there is no chi-square test and no fit index. Take those from a fit without "
    "it, and compare numbers of components by bic."
)


@dataclass(frozen=True, eq=False)
class FittedModel:
    statement: Statement
    dataset: Dataset
    # Of all the statement's parameters.
    values: Array

    @cached_property
    def matrices(self) -> list[Matrices]:
        """For each group."""
        every, found = self.statement.spec.parameters, []
        for positions in map(EntryPositions, self.statement.systems):
            entries = quantities(positions.entries, every)(self.values, self.dataset)[0]
            found.append(Matrices(positions, entries))
        return found

    def components(self) -> list[Components]:
        """For each group. Raises LinAlgError if the exogenous latents have no density."""
        pairs = enumerate(self.matrices)
        return [components_at(self.statement, k, own, self.values) for k, own in pairs]

    def with_derived(self) -> tuple[pd.Series, Array]:
        """Every parameter and derived quantity, and their Jacobian by the parameters."""
        spec, moments = self.statement.spec, self.statement.moments[0]
        values, jacobian = self.values, np.eye(len(self.values))
        if exprs := tuple(map(moments.implied, spec.derived.values())):
            derived, partials = quantities(exprs, spec.parameters)(self.values, self.dataset)
            values, jacobian = np.append(values, derived), np.vstack([jacobian, partials])
        return pd.Series(values, [*spec.parameters, *spec.derived], copy=True), jacobian

    @property
    def reported(self) -> list[str]:
        spec = self.statement.spec
        return [n for n in (*spec.parameters, *spec.derived) if n not in self.statement.hidden]

    @np.errstate(all="ignore")
    def inference(self, covariance: pd.DataFrame, notes: list[str]) -> Inference:
        """With the standardised estimates. `covariance` has all of `with_derived`, at least."""
        spec = self.statement.spec
        if hidden := list(self.statement.hidden):
            covariance = covariance.drop(index=hidden, columns=hidden)
        spread = implied_spread(self.statement, self.values, self.dataset)
        standardised = standardise(spec, self.with_derived()[0], spread).reindex(covariance.index)
        return Inference(covariance, standardised, r_squared(spec, spread), (*notes,))

    def errors(self) -> tuple[pd.Series, pd.DataFrame]:
        """The reciprocal error variances, and the errors' covariances averaged over the cases."""
        spec, dataset = self.statement.spec, self.dataset
        labels, pooled = pd.Index(spec.labels), np.zeros((len(spec.labels),) * 2)
        weights: dict[str, float] = {}
        counts = [outcome.label for outcome in spec.outcomes if outcome.kind == COUNT]
        for number, matrices in enumerate(self.matrices):
            own = [matrices.positions.system.disturbances.index(error(label)) for label in labels]
            covariance = matrices.psi[np.ix_(own, own)]
            suffix = spec.groups[number].suffix
            # A count's residuals are standardised already.
            variances = np.where([e in counts for e in spec.labels], 1.0, np.diag(covariance))
            weights |= dict(zip((e + suffix for e in spec.labels), 1 / variances, strict=True))
            size = dataset.weights_of(dataset.cases_in(number)).sum()
            pooled += covariance * size / dataset.size
        return pd.Series(weights), pd.DataFrame(pooled, labels, labels)

    def residuals(self, scores: pd.DataFrame) -> pd.DataFrame:
        spec, dataset = self.statement.spec, self.dataset
        table = np.full((len(spec.labels), dataset.n), np.nan)
        of_group = self._linear_residuals if self.statement.is_linear else self._any_residuals
        for number in range(len(spec.groups)):
            is_member = dataset.group_of_case == number
            cases = slice(None) if is_member.all() else is_member
            for row, values in zip(table, of_group(number, scores), strict=True):
                row[cases] = values
        return pd.DataFrame(table.T, dataset.index, list(spec.labels), copy=False)

    def _any_residuals(self, group: int, scores: pd.DataFrame) -> Iterator[Array]:
        spec, responses = self.statement.spec, self.statement.systems[group].responses
        sample = Sample(spec, self.dataset, pd.Series(self.values, spec.parameters), scores)
        own = {r.family.outcome.label: _residuals(r, sample, group) for r in responses}
        for e in spec.groups[group].equations:
            yield own[e.label] if e.label in own else sample.values(group, e.residual)

    def _linear_residuals(self, group: int, scores: pd.DataFrame) -> Iterator[Array]:
        """From the matrices, which spares compiling each equation."""
        system, matrices = self.statement.systems[group], self.matrices[group]
        moments, size = group_moments(self.statement, self.dataset, group), len(system.variables)
        is_member = self.dataset.group_of_case == group
        latents = scores.to_numpy() if is_member.all() else scores.to_numpy()[is_member]
        columns = [*np.ascontiguousarray(latents.T), *moments.outcomes, *moments.predictors]
        terms = defaultdict(list)
        for cells, matrix, first in (
            (system.beta, matrices.beta, 0),
            (system.gamma, matrices.gamma, size),
        ):
            for j, k in cells:
                terms[j].append((matrix[j, k], columns[first + k]))
        for j in (system.disturbances.index(error(label)) for label in self.statement.spec.labels):
            residuals = columns[j].copy()
            for slope, values in terms[j]:
                residuals -= slope * values
            yield residuals


def _residuals(response: Response, sample: Sample, group: int) -> Array:
    family = response.family
    values = sample.values(group, column(family.outcome.column))
    y, inputs = family.encoded(values), sample.numbers(response.inputs)
    predictor = sample.values(group, response.predictor)
    found = family.residuals(y, predictor, *arguments_of(family, y, inputs))
    return np.where(np.isnan(values), np.nan, found)


def takes_predictors_as_given(options: Options) -> bool:
    """For the options that `stated_model` has settled."""
    return options.ml_options.get("fixed_x") is not False


def fitted_statement(results: Results, as_numbers: bool = True) -> Statement:
    fixed_x, chosen = takes_predictors_as_given(results.options), results.options.ml_options
    return statement_of(
        results.spec, fixed_x, as_numbers, FamilyChoice.of(chosen), component_count(chosen)
    )


def fitted_values(statement: Statement, results: Results) -> Array:
    """Of all the statement's parameters, also those that a fit does not report."""
    every = statement.spec.parameters
    return np.array([0.0 if name in statement.hidden else results.params[name] for name in every])


def nonlinear_predictors(system: System) -> list[Expr]:
    """The columns inside nonlinear terms that are taken as normal, though no equation says so."""
    inside = symbols(*system.curves.values(), kind=COLUMN)
    return [symbol for symbol in inside if symbol in system.disturbances]


def implied_spread(statement: Statement, values: Array, dataset: Dataset) -> Spread:
    """The sds in the population, given all parameters. Those of the scores are smaller.

    What a nonlinear term makes of a column depends on its whole distribution, and a column need
    not be normal. So beside such terms, what the sample shows is taken from the sample. An
    indicator's sd is not, since it must agree with its latent's.
    """
    every, model = statement.spec.parameters, FittedModel(statement, dataset, values)
    no_latents = replace(statement.spec, latents=())
    sample = Sample(no_latents, dataset, pd.Series(values, every), pd.DataFrame())

    counts = {underlying(o.column) for o in statement.spec.outcomes if o.kind == COUNT}

    @cache
    def linear_sds(group: int) -> dict[Expr, float]:
        """Of the variables, the predictors and the errors, which the matrices give at once."""
        system, matrices = statement.systems[group], model.matrices[group]
        coefficients = (matrices.total_effects @ matrices.gamma).T
        joint = group_moments(statement, dataset, group).joint(coefficients, matrices.covariance)[1]
        exprs = (*system.disturbances, *system.variables, *system.predictors)
        variances = np.append(np.diag(matrices.psi), np.diag(joint))
        return dict(zip(exprs, np.sqrt(variances.clip(0)).tolist(), strict=True))

    @cache
    def spread(group: int, expr: Expr) -> float:
        if statement.is_linear and expr in linear_sds(group):
            return linear_sds(group)[expr]
        system = statement.systems[group]
        is_observed = all(variable.kind == COLUMN for variable in variables_in(expr))
        is_indicator = any(
            equation.left is expr and not symbols(equation.right, kind=COLUMN)
            for equation in statement.spec.groups[group].equations
        )
        is_modelled = is_indicator or expr in system.disturbances
        if is_observed and not is_modelled and nonlinear_predictors(system):
            return sample.spread(group, expr)
        if expr in counts:  # on the log scale, nothing stands for a count's own variance
            return np.nan
        try:
            variance = statement.moments[group].variance(expr)
        except DependentOutcomeError:
            return sample.spread(group, expr) if is_observed else np.nan
        found = Quantities([variance], every, partials=False)(values, dataset)
        return float(np.sqrt(found[0].clip(0)[0]))

    return spread


def _spread_slopes(model: FittedModel, group: int, expr: Expr) -> pd.Series:
    """Those of the implied sd, also where `implied_spread` takes the sample's."""
    every = model.statement.spec.parameters
    try:
        variance = model.statement.moments[group].variance(expr)
    except DependentOutcomeError:
        return pd.Series(np.nan, every)
    value, slopes = Quantities([variance], every, partials=True)(model.values, model.dataset)
    return pd.Series(slopes[0] / (2 * value[0]), every)


def likelihood_presentation(method: str, results: Results) -> Presentation:
    statement = fitted_statement(results)
    model = FittedModel(statement, results.dataset, fitted_values(statement, results))
    return Presentation(
        method,
        {"ml_options": results.options.ml_options},
        statement.spec,
        implied_spread(statement, model.values, results.dataset),
        on_residual_plots=_SHRINKAGE_TEXT * bool(results.spec.latents),
        spread_slopes=partial(_spread_slopes, model),
        components=model.components if COMPONENTS in results.measures else None,
        unlisted=tuple(name for mixture in statement.mixtures for name in mixture.parameters),
        on_measures=_ON_A_MIXTURE * bool(statement.mixtures),
        has_curves=not statement.mixtures and any(system.curves for system in statement.systems),
    )


def for_new_cases(results: Results, new: Dataset) -> tuple[Statement, Dataset, list[str]]:
    """The model for them, those that it can score, and the warnings."""
    statement, warnings = fitted_statement(results), []
    if any((new.columns[name][new.used] != value).any() for name, value in results.spec.constants):
        statement = replace(statement, systems=fitted_statement(results, as_numbers=False).systems)
    modelled = names(*statement.systems[0].variables, kind=COLUMN)
    given = [name for name in predictor_columns(results.spec) if name not in modelled]
    given += outcomes_as_predictors(results.spec)
    refuse_impossible_values(results.spec, new)
    gaps = np.isnan([np.zeros(new.n), *(new.columns[name] for name in given)]).any(axis=0)
    remedy = " To score them, fit with ml_options={'fixed_x': False}."
    if (lost := np.flatnonzero(gaps & new.used)).size:
        warnings.append(
            f"{len(lost)} case(s) lack an observed predictor ({listing(new.index[lost], 5)}), and "
            "their scores are NaN." + remedy * (not outcomes_as_predictors(results.spec))
        )
    new = replace(new, group_of_case=np.where(gaps, -1, new.group_of_case))
    return statement, new, warnings
