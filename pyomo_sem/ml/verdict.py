"""The status of an ml fit, and every warning that it deserves."""

from itertools import compress
from statistics import NormalDist

import numpy as np
import pandas as pd

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import apply, names, nodes, symbols
from pyomo_sem.algebra.functions import STATISTICS, has_statistic, positive_arguments
from pyomo_sem.errors import listing
from pyomo_sem.inference.verdict import not_converged_warning, several_optima_warning
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import COLUMN, ERROR, LATENT, PARAM, variables_in
from pyomo_sem.ml.blocks import data_table
from pyomo_sem.ml.estimate import Estimate
from pyomo_sem.ml.peak import Peak
from pyomo_sem.ml.quantities import quantities
from pyomo_sem.solving.solution import Stop

_OWN_STEPS = {
    Stop.INFEASIBLE: "Look for constraints that contradict each other, or a variance's bound of 0.",
    Stop.NOT_AN_OPTIMUM: (
        "Use starts=10 (--starts) or missing='listwise' (--missing), or simplify the nonlinear "
        "terms."
    ),
}
# In log-likelihood: a larger doubt about the quadrature is worth a warning.
_UNSETTLED = 0.01
# As a share of its variable's variance, an error variance this small is as good as none.
VANISHING = 1e-8
_NEGLIGIBLE_SHARE = 0.01


def verdict(found: Estimate, identified: bool | None, starts: int) -> tuple[str, list[str]]:
    status = found.stop.value + (", but not identified" if identified is False else "")
    peak, warnings = found.peak, []
    if not found.stop.converged:
        warnings.append(not_converged_warning(status, found.stop, _OWN_STEPS.get(found.stop, "")))
        if peak.likelihood.least_error_share(peak.value.x) < VANISHING:
            warnings.append(
                "An error variance is vanishing, so the likelihood may have no maximum. Look for "
                "a column that repeats or is computed from others, and leave it out."
            )
        rows = zip(peak.likelihood.statement.rows, peak.violations, strict=True)
        if violated := [row.name for row, violation in rows if not violation <= 1e-6]:
            warnings.append(f"These constraints could not be met: {listing(violated)}. Drop one.")
    if identified is False:
        warnings.append(_not_identified(peak))
    if found.stop.converged:
        warnings += [*_zero_variances(peak), *_improper_covariances(peak), *_undefined_terms(peak)]
        warnings += [*_silenced_paths(peak), *_statistics_of_normal_predictors(peak)]
    counts = [count for _, count in found.optima or ()]
    return status, [*warnings, *_unsettled(peak), *several_optima_warning(counts, starts)]


def _not_identified(peak: Peak) -> str:
    shares, free = (peak.flat_directions**2).sum(axis=1), peak.likelihood.statement.free
    involved = [free[k] for k in np.argsort(-shares) if shares[k] > 1e-4 * shares.max()]
    return (
        f"The model is not identified: {listing(involved, 12)} can change without changing the "
        "likelihood, so their values are arbitrary. Give each latent a scale (a fixed loading, or "
        "'normalize:') and an origin ('center:', or a fixed intercept). A latent with one or two "
        "indicators may need another, or a fixed error variance such as 'x1 ~~ 0.2*x1'."
    )


def held_names(peak: Peak) -> list[str]:
    free = peak.likelihood.statement.free
    return [name for name, held in zip(free, peak.held, strict=True) if held]


def _zero_variances(peak: Peak) -> list[str]:
    if not (held := held_names(peak)):
        return []
    return [
        f"The variance {listing(held)} ended at zero (a Heywood case): the data would have it "
        "negative. Look for a missing path or error covariance, or for outliers. If the model is "
        "right and the sample small, fix it at a plausible value, as in 'x1 ~~ 0.05*x1'."
    ]


def _improper_covariances(peak: Peak) -> list[str]:
    statement, warnings = peak.likelihood.statement, []
    for group, matrices in zip(
        statement.spec.groups, peak.likelihood.matrices(peak.value.x), strict=True
    ):
        sds = np.sqrt(np.diag(matrices.sources).clip(1e-300))
        values, vectors = np.linalg.eigh((matrices.sources / sds / sds[:, None]).clip(-9, 9))
        if values[0] < -1e-6:
            sources = zip(matrices.layout.system.sources, vectors[:, 0], strict=True)
            involved = [str(s.name) + group.suffix for s, share in sources if abs(share) > 0.1]
            warnings.append(
                f"The estimated covariances of {listing(involved)} are impossible (the matrix is "
                "not positive definite, as with a correlation beyond 1). Merge latents that the "
                "data cannot tell apart, or drop one of these covariances."
            )
    return warnings


def _undefined_terms(peak: Peak) -> list[str]:
    """The likelihood gives no density where a term is undefined, and does not make up for that."""
    likelihood = peak.likelihood
    statement, dataset = likelihood.statement, likelihood.dataset
    values = likelihood.definitions(peak.value.x, dataset)[0]
    for system, population in zip(statement.systems, statement.populations, strict=True):
        for argument in positive_arguments(*system.curves.values()):
            # Only a linear function of latents is sure to be about normal.
            latents = symbols(argument, kind=LATENT)
            if not latents or not is_affine(argument, latents):
                continue
            moments = tuple(population.implied(apply(op, argument)) for op in ("mean", "var"))
            mean, variance = quantities(moments, statement.spec.parameters)(values, dataset)[0]
            if (share := NormalDist().cdf(-mean / np.sqrt(variance))) > _NEGLIGIBLE_SHARE:
                return [
                    f"ml takes latents to be normal, which puts {format_expr(argument)} below 0 "
                    f"for {share:.0%} of the population, where its log, root or power is "
                    "undefined. The estimates and the log-likelihood are distorted. Write the "
                    "positive variable as exp() of a latent, or use the estimator cls with a bound."
                ]
    return []


def _silenced_paths(peak: Peak) -> list[str]:
    """Given predictors keep their chance correlations, which only a path of 0 can cancel."""
    statement = peak.likelihood.statement
    stated = [c.body for group in statement.spec.groups for c in group.constraints]
    if not any(map(has_statistic, stated)):
        return []
    named = names(*stated, *(c.body for c in statement.spec.constraints), kind=PARAM)
    effects = (e for system in statement.systems for (_, k), e in system.shifts.items() if k > 0)
    suspects = set(names(*effects, kind=PARAM)) - set(named)
    is_zero = np.abs(peak.value.x) < 1e-6 * peak.unit
    is_pinned = np.linalg.norm(peak.directions, axis=1) < 1e-6
    silenced = [name for name in compress(statement.free, is_zero & is_pinned) if name in suspects]
    if not silenced:
        return []
    return [
        f"A constraint on a statistic forces {listing(silenced)} to 0: ml takes the predictors as "
        "given, with the correlations that they have in this sample. To restrict only a latent's "
        "error, write it as 'F ~~ 0*x'."
    ]


def _statistics_of_normal_predictors(peak: Peak) -> list[str]:
    """Means and covariances hold whatever a predictor's distribution is; higher moments do not."""
    statement = peak.likelihood.statement
    spec, system = statement.spec, statement.systems[0]
    exprs = [*spec.derived.values(), *(c.body for c in spec.groups[0].constraints)]
    for node in (node for node in nodes(*exprs) if node.op in STATISTICS):
        normal = [s.name for s in symbols(node, kind=COLUMN) if s in system.sources]
        if normal and not all(is_affine(arg, variables_in(arg)) for arg in node.args):
            return [
                f"{format_expr(node)} is computed as if {listing(normal)} were normal, which can "
                "be far off, above all for a 0/1 column. To take the predictors as given, use "
                "missing='listwise' (--missing) and give them no '~~'."
            ]
    return []


def _unsettled(peak: Peak) -> list[str]:
    _, doubt, cases = peak.likelihood.quadrature_error()
    if doubt <= _UNSETTLED:
        return []
    return [
        f"The quadrature has not settled: a finer rule changes the log-likelihood of {cases} "
        f"case(s) by {doubt:.2g} in all, so estimates and standard errors may be off. Leave out "
        "or raise the ml option nodes if you set it; else give the latents in nonlinear terms "
        "more indicators, or simplify those terms."
    ]


def related_predictors(peak: Peak, scores: pd.DataFrame) -> list[str]:
    """An exogenous latent is independent of the observed predictors unless `~~` says otherwise."""
    likelihood = peak.likelihood
    dataset = likelihood.dataset
    for group, system in enumerate(likelihood.statement.systems):
        cases = np.flatnonzero(dataset.group_of_case == group)
        exogenous = {s: j for j, s in enumerate(system.sources) if s.kind != ERROR}
        columns = tuple(s for s in (*exogenous, *system.predictors) if s.kind == COLUMN)
        for column, values in zip(columns, data_table(columns, dataset, cases).T, strict=True):
            there = np.isfinite(values)
            for q in (q for q in exogenous if q.kind == LATENT):
                if (exogenous[q], exogenous.get(column)) in system.covariances:
                    continue
                r = np.corrcoef(values[there], scores[q.name].to_numpy()[cases][there])[0, 1]
                if abs(r) > max(4 / np.sqrt(there.sum()), 0.1):
                    return [
                        f"ml takes {q.name} to be independent of the predictor {column.name}, but "
                        f"its scores correlate with it (r = {r:.2f}), which biases their effects. "
                        f"Add '{q.name} ~~ {column.name}'. Or regress it with '~', and then state "
                        "its covariances with the other latents, which are no longer assumed."
                    ]
    return []
