"""The warnings that a fitted probability model deserves, whichever estimator found it."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import apply, names, nodes, symbols
from pyomo_sem.algebra.functions import STATISTICS, has_statistic, positive_arguments
from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.choices import SATORRA_BENTLER
from pyomo_sem.estimators.distribution.counting import moment_count
from pyomo_sem.estimators.distribution.fitted import FittedModel, nonlinear_predictors
from pyomo_sem.estimators.distribution.matrices import data_table
from pyomo_sem.estimators.distribution.mixture import is_shape_parameter
from pyomo_sem.estimators.distribution.quantities import Quantities
from pyomo_sem.estimators.distribution.statement import Statement
from pyomo_sem.inference.identification import (
    FIX_OR_DROP,
    GIVE_SCALES,
    Identification,
    not_identified,
)
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import COLUMN, ERROR, LATENT, PARAM, underlying, variables_in

# Of the population: so few may lie where a term is undefined without distorting the fit.
_NEGLIGIBLE_SHARE = 0.01
# What rounding can leave of a zero, in standard errors or in a correlation matrix's eigenvalue.
ROUNDING = 1e-6
# A correlation beyond both this many standard errors and this size is neither chance nor trivial.
_SIGNIFICANT, _SUBSTANTIAL = 4, 0.1
# Of an underlying variable's variance. A standardised loading is then above 0.999, or 0.98.
_SEPARATED, NEARLY_SEPARATED = 2e-3, 0.04
_GIVE_SCALES = (
    f"{GIVE_SCALES} One with one or two indicators may need a fixed error variance, as in "
    "'x1 ~~ 0.2*x1'."
)
_OF_ITEMS = (
    "An ordinal outcome has no origin or scale of its own: beside free thresholds it can have "
    "neither an intercept nor a free error variance. "
)
_OF_THEIR_LATENTS = (
    f"{GIVE_SCALES} A latent's mean needs fixed or equal thresholds. One with one or two items may "
    "need a fixed variance or equal loadings."
)
_TOO_MANY_COMPONENTS = (
    "The indicators cannot tell so many components apart, as with a few binary items. Lower the "
    "ml option mixture, or add indicators."
)
VANISHING_ERROR = (
    "An error variance is vanishing, so the likelihood may have no maximum. Look for "
    "a column that repeats or is computed from others, and leave it out."
)
_ON_ERRORS = {
    "robust": "These standard errors are robust (sandwich) ones.",
    SATORRA_BENTLER: "These standard errors are Satorra and Bentler's robust ones.",
}
# Starts the name of a constraint that holds a latent short of a perfect correlation. Its bound
# is 1, and 0 would be that correlation.
OWN_VARIANCE = "variance of its own: "
TOO_MANY_PARAMETERS = "More iterations would not help: see the next warning."


def on_a_ridge(statement: Statement, moving: Sequence[str]) -> Identification:
    if any(map(is_shape_parameter, moving)):
        named = [name for name in moving if not is_shape_parameter(name)]
        return not_identified(named or moving, (), _TOO_MANY_COMPONENTS)
    cure = _GIVE_SCALES if statement.spec.latents else FIX_OR_DROP
    if any(path.value.name in moving for g in statement.spec.groups for path in g.thresholds):
        cure = _OF_ITEMS + (_OF_THEIR_LATENTS if statement.spec.latents else FIX_OR_DROP)
    return not_identified(moving, (), cure)


def too_many_parameters(
    statement: Statement, dataset: Dataset, count: int, moving: Sequence[str]
) -> Identification:
    moments = moment_count(statement, dataset)
    counts = (
        f"It has {count} free parameters, but the data have only {moments} "
        f"means and covariances. Fix or drop at least {count - moments}, "
        "such as variances and covariances that are free by default ('a ~~ 0*b')."
    )
    return not_identified(moving or ["of this model"], (), f"{counts} {_GIVE_SCALES}")


def zero_variances(held: Sequence[str]) -> list[str]:
    if not held:
        return []
    return [
        f"The variance {listing(held)} ended at zero (a Heywood case): the data would have it "
        "negative. Look for a missing path or error covariance, or for outliers. If the model is "
        "right and the sample small, fix it at a plausible value, as in 'x1 ~~ 0.05*x1'."
    ]


def error_shares(model: FittedModel) -> Iterator[tuple[str, float]]:
    """For each ordinal outcome of each group, the share of its variance that nothing else tells."""
    ordinal = [underlying(o.column) for o in model.statement.spec.outcomes if o.scale.values]
    for matrices in model.matrices if ordinal else ():
        for variable in ordinal:
            j = matrices.positions.system.variables.index(variable)
            linked = np.flatnonzero(matrices.psi[j])
            own = (
                1
                / np.linalg.solve(matrices.psi[np.ix_(linked, linked)], linked == j)[
                    linked == j
                ].item()
            )
            yield variable.name, own / matrices.covariance[j, j]


def separated_outcomes(model: FittedModel, is_flat: bool = False) -> list[str]:
    """The ordinal ones whose errors have all but vanished beside their latent causes.

    Where the likelihood `is_flat`, less is enough: it levels off long before an error is gone.
    """
    least = NEARLY_SEPARATED if is_flat else _SEPARATED
    return [*dict.fromkeys(name for name, share in error_shares(model) if share < least)]


def silenced_paths(statement: Statement, pinned_at_zero: Sequence[str]) -> list[str]:
    """Given predictors keep their chance correlations, which only a path of 0 can cancel."""
    stated = [c.body for group in statement.spec.groups for c in group.constraints]
    if not any(map(has_statistic, stated)):
        return []
    named = names(*stated, *(c.body for c in statement.spec.constraints), kind=PARAM)
    total_effects = (
        e for system in statement.systems for (_, k), e in system.gamma.items() if k > 0
    )
    suspects = set(names(*total_effects, kind=PARAM)) - set(named)
    if not (silenced := [name for name in pinned_at_zero if name in suspects]):
        return []
    return [
        f"A constraint on a statistic forces {listing(silenced)} to 0: the predictors are taken as "
        "given, with the correlations that they have in this sample. To restrict only a latent's "
        "error, write it as 'F ~~ 0*x'."
    ]


def improper_covariances(model: FittedModel) -> list[str]:
    statement, warnings = model.statement, []
    for group, matrices in zip(statement.spec.groups, model.matrices, strict=True):
        sds = np.sqrt(np.diag(matrices.psi).clip(1e-300))
        values, vectors = np.linalg.eigh((matrices.psi / sds / sds[:, None]).clip(-9, 9))
        if values[0] < -ROUNDING:
            disturbances = zip(matrices.positions.system.disturbances, vectors[:, 0], strict=True)
            involved = [str(s.name) + group.suffix for s, share in disturbances if abs(share) > 0.1]
            warnings.append(
                f"The estimated covariances of {listing(involved)} are impossible (the matrix is "
                "not positive definite, as with a correlation beyond 1). Merge latents that the "
                "data cannot tell apart, or drop one of these covariances."
            )
    return warnings


def undefined_terms(model: FittedModel) -> list[str]:
    """The likelihood gives no density where a term is undefined, and does not make up for that."""
    statement, dataset = model.statement, model.dataset
    values, every = model.values, statement.spec.parameters
    for system, moments in zip(statement.systems, statement.moments, strict=True):
        for argument in positive_arguments(*system.curves.values()):
            # Only a linear function of latents is sure to be about normal.
            latents = symbols(argument, kind=LATENT)
            if not latents or not is_affine(argument, latents):
                continue
            share = 0.0
            for size, own in moments.components:
                exprs = size, *(own.implied(apply(op, argument)) for op in ("mean", "var"))
                part, mean, variance = Quantities(exprs, every, partials=False)(values, dataset)[0]
                share += part * NormalDist().cdf(-mean / np.sqrt(variance))
            if share > _NEGLIGIBLE_SHARE:
                kind = "a mixture of normals" if statement.mixtures else "normal"
                return [
                    f"The latents are taken as {kind}, which puts {format_expr(argument)} below 0 "
                    f"for {share:.0%} of the population, where its log, root or power is "
                    "undefined. The estimates and the log-likelihood are distorted. Write the "
                    "positive variable as exp() of a latent, or use laplace or cls with a bound."
                ]
    return []


def statistics_of_normal_predictors(model: FittedModel) -> list[str]:
    """Means and covariances hold whatever a predictor's distribution is; higher moments do not."""
    statement = model.statement
    spec, system = statement.spec, statement.systems[0]
    exprs = [*spec.derived.values(), *(c.body for c in spec.groups[0].constraints)]
    for node in (node for node in nodes(*exprs) if node.op in STATISTICS):
        normal = [s.name for s in symbols(node, kind=COLUMN) if s in system.disturbances]
        if normal and not all(is_affine(arg, variables_in(arg)) for arg in node.args):
            return [
                f"{format_expr(node)} is computed as if {listing(normal)} were normal, which can "
                "be far off, above all for a 0/1 column. To take the predictors as given, use "
                "missing='listwise' (--missing) and give them no '~~'."
            ]
    return []


def related_predictors(model: FittedModel, scores: pd.DataFrame) -> list[str]:
    """An exogenous latent is independent of the observed predictors unless `~~` says otherwise."""
    dataset, explained = model.dataset, [o.column for o in model.statement.spec.outcomes]
    for group, system in enumerate(model.statement.systems):
        cases = dataset.cases_in(group)
        exogenous = {s: j for j, s in enumerate(system.disturbances) if s.kind != ERROR}
        given = (s for s in (*exogenous, *system.predictors) if s.name not in explained)
        columns = tuple(s for s in given if s.kind == COLUMN)
        for column, values in zip(columns, data_table(columns, dataset, cases).T, strict=True):
            there = np.isfinite(values)
            weights = dataset.weights_of(cases[there])
            size = weights.sum() * dataset.effective_size / dataset.size
            for q in (q for q in exogenous if q.kind == LATENT):
                if (exogenous[q], exogenous.get(column)) in system.psi:
                    continue
                pair = values[there], scores[q.name].to_numpy()[cases][there]
                moments = np.cov(*pair, aweights=weights, ddof=0)
                r = moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1])
                if abs(r) > max(_SIGNIFICANT / np.sqrt(size), _SUBSTANTIAL):
                    return [
                        f"The model takes {q.name} to be independent of the predictor "
                        f"{column.name}, but its scores correlate with it (r = {r:.2f}), which "
                        "biases their effects. "
                        f"Add '{format_expr(q)} ~~ {format_expr(column)}'. Or regress it with '~', "
                        "and then state its covariances with the other latents, which are no "
                        "longer assumed."
                    ]
    return []


def notes_on_errors(statement: Statement, se: str, held: Sequence[str]) -> list[str]:
    """For the table of estimates. `held` are the variances that ended at zero."""
    notes = [_ON_ERRORS[se]] if se in _ON_ERRORS else []
    if statement.spec.latents and (columns := nonlinear_predictors(statement.systems[0])):
        notes.append(
            "The std and R² of latents and their indicators take "
            f"{listing(column.name for column in columns)} to be normal inside nonlinear terms. If "
            "that is far off, use missing='listwise' (--missing)."
        )
    if held:
        notes.append(
            f"{listing(held)} ended at zero and has no standard error; the others take it as fixed."
        )
    return notes
