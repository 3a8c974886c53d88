"""The probability model at its estimates, and all that follows from those alone."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from pyomo_sem.algebra.expr import Expr, names, symbols
from pyomo_sem.algebra.tape import Array
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.matrices import EntryPositions, Matrices
from pyomo_sem.estimators.distribution.moments import DependentOutcomeError
from pyomo_sem.estimators.distribution.outcome_checks import outcomes_as_predictors
from pyomo_sem.estimators.distribution.quantities import Quantities, quantities
from pyomo_sem.estimators.distribution.statement import Statement, predictor_columns, statement_of
from pyomo_sem.estimators.distribution.system import Response, System
from pyomo_sem.families.base import arguments_of
from pyomo_sem.families.registry import FamilyChoice, refuse_impossible_values
from pyomo_sem.inference.results import Inference, Presentation, Results
from pyomo_sem.inference.sample import Sample
from pyomo_sem.inference.standardise import Spread, r_squared, standardise
from pyomo_sem.language.spec import COLUMN, column, error, underlying, variables_in
from pyomo_sem.language.statements import COUNT
from pyomo_sem.options import Options

_SHRINKAGE_TEXT = (
    " These scores are shrunk towards their mean, so an indicator's residuals tend to rise "
    "with its fitted values."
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

    def with_derived(self) -> tuple[pd.Series, Array]:
        """Every parameter and derived quantity, and their Jacobian by the parameters."""
        spec, moments = self.statement.spec, self.statement.moments[0]
        exprs = tuple(map(moments.implied, spec.derived.values()))
        derived, partials = quantities(exprs, spec.parameters)(self.values, self.dataset)
        values = pd.Series(np.append(self.values, derived), [*spec.parameters, *spec.derived])
        return values, np.vstack([np.eye(len(self.values)), partials])

    @property
    def reported(self) -> list[str]:
        spec = self.statement.spec
        return [n for n in (*spec.parameters, *spec.derived) if n not in self.statement.hidden]

    @np.errstate(all="ignore")
    def inference(self, covariance: pd.DataFrame, notes: list[str]) -> Inference:
        """With the standardised estimates. `covariance` has all of `with_derived`, at least."""
        spec, kept = self.statement.spec, covariance.index.drop(list(self.statement.hidden))
        spread = implied_spread(self.statement, self.values, self.dataset)
        standardised = standardise(spec, self.with_derived()[0], spread).reindex(kept)
        return Inference(
            covariance.loc[kept, kept], standardised, r_squared(spec, spread), (*notes,)
        )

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
            variances = np.where(labels.isin(counts), 1.0, np.diag(covariance))
            weights |= dict(zip(labels + suffix, 1 / variances, strict=True))
            pooled += covariance * (dataset.group_of_case == number).sum() / dataset.used.sum()
        return pd.Series(weights), pd.DataFrame(pooled, labels, labels)

    def residuals(self, scores: pd.DataFrame) -> pd.DataFrame:
        spec, dataset = self.statement.spec, self.dataset
        sample = Sample(spec, dataset, pd.Series(self.values, spec.parameters), scores)
        table = np.full((dataset.n, len(spec.labels)), np.nan)
        for number, group in enumerate(spec.groups):
            responses = self.statement.systems[number].responses
            own = {r.family.outcome.label: _residuals(r, sample, number) for r in responses}
            table[dataset.group_of_case == number] = np.transpose(
                [
                    own[e.label] if e.label in own else sample.values(number, e.residual)
                    for e in group.equations
                ]
            )
        return pd.DataFrame(table, dataset.index, list(spec.labels), copy=False)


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
    return statement_of(results.spec, fixed_x, as_numbers, FamilyChoice.of(chosen))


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
    every = statement.spec.parameters
    no_latents = replace(statement.spec, latents=())
    sample = Sample(no_latents, dataset, pd.Series(values, every), pd.DataFrame())

    counts = {underlying(o.column) for o in statement.spec.outcomes if o.kind == COUNT}

    @cache
    def spread(group: int, expr: Expr) -> float:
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
        has_curves=any(system.curves for system in statement.systems),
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
