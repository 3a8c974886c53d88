"""The status of an ml fit, and every warning that it deserves."""

from collections.abc import Iterator
from itertools import compress
from statistics import NormalDist

import numpy as np
import pandas as pd

from pyomo_sem.algebra.derivatives import is_affine
from pyomo_sem.algebra.expr import apply, names, nodes, symbols
from pyomo_sem.algebra.functions import STATISTICS, has_statistic, positive_arguments
from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.estimators.ml.estimate import Maximisation
from pyomo_sem.estimators.ml.likelihood.blocks import data_table
from pyomo_sem.estimators.ml.likelihood.counting import has_too_many_parameters, moment_count
from pyomo_sem.estimators.ml.optimisation.maximum import Maximum
from pyomo_sem.inference.identification import (
    FIX_OR_DROP,
    GIVE_SCALES,
    Identification,
    moves_along,
    not_identified,
)
from pyomo_sem.inference.verdict import Verdict, judge
from pyomo_sem.language.printing import format_expr
from pyomo_sem.language.spec import COLUMN, ERROR, LATENT, PARAM, variables_in
from pyomo_sem.numerics.plateau import uninformed
from pyomo_sem.solving.solution import Stop

_OWN_STEPS = {
    Stop.INFEASIBLE: "Look for constraints that contradict each other, or a variance's bound of 0.",
    Stop.DIVERGED: (
        "These parameters grow without end while the likelihood levels off, so it has no maximum "
        "that way, and more iterations would not help. The data hardly determine them, as in a "
        "feedback loop with weak instruments: bound or fix one, or simplify the model. "
        "starts=10 (--starts) may find a maximum elsewhere."
    ),
    Stop.NOT_AN_OPTIMUM: (
        "Use starts=10 (--starts) or missing='listwise' (--missing), or simplify the nonlinear "
        "terms."
    ),
}
# In log-likelihood: a larger doubt about the quadrature is worth a warning.
_UNSETTLED = 0.01
# As a share of its variable's variance, an error variance this small is as good as none.
_VANISHING = 1e-8
# Of the population: so few may lie where a term is undefined without distorting the fit.
_NEGLIGIBLE_SHARE = 0.01
# What rounding can leave of a zero, in standard errors or in a correlation matrix's eigenvalue.
_ROUNDING = 1e-6
# A correlation beyond both this many standard errors and this size is neither chance nor trivial.
_SIGNIFICANT, _SUBSTANTIAL = 4, 0.1


def _identification(found: Maximisation) -> Identification:
    """Short of a maximum, only too many parameters or a ridge that the ascent stalled on tell."""
    maximum, likelihood = found.maximum, found.maximum.likelihood
    cure = (
        f"{GIVE_SCALES} One with one or two indicators may need a fixed error variance, as in "
        "'x1 ~~ 0.2*x1'."
    )
    if has_too_many_parameters(likelihood):
        moments = moment_count(likelihood)
        counts = (
            f"It has {maximum.parameter_count} free parameters, but the data have only {moments} "
            f"means and covariances. Fix or drop at least {maximum.parameter_count - moments}, "
            "such as variances and covariances that are free by default ('a ~~ 0*b')."
        )
        involved = _moving(maximum, maximum.without_slope)
        return not_identified(involved or ["of this model"], (), f"{counts} {cure}")
    is_stuck = found.stop in (Stop.STALLED, Stop.NOT_AN_OPTIMUM) and not _has_vanishing_error(
        maximum
    )
    if not ((found.stop.converged or is_stuck) and maximum.flat_directions.size):
        return Identification(found.stop.converged or None)
    if not likelihood.statement.spec.latents:
        cure = FIX_OR_DROP
    return not_identified(_moving(maximum, maximum.flat_directions), (), cure)


def _moving(maximum: Maximum, directions: Array) -> list[str]:
    sizes, free = np.linalg.norm(directions, axis=1), maximum.likelihood.statement.free
    return [free[k] for k in np.argsort(-sizes) if moves_along(sizes)[k]]


def _has_vanishing_error(maximum: Maximum) -> bool:
    return maximum.likelihood.least_error_share(maximum.value.x) < _VANISHING


def _causes_of_failure(maximum: Maximum, stop: Stop) -> Iterator[str]:
    if _has_vanishing_error(maximum):
        yield (
            "An error variance is vanishing, so the likelihood may have no maximum. Look for "
            "a column that repeats or is computed from others, and leave it out."
        )
    inert = uninformed(maximum.value.own_information, maximum.value.x)
    if stop in (Stop.STALLED, Stop.NOT_AN_OPTIMUM) and inert.any():
        yield (
            f"The likelihood has next to no slope in {_names(maximum, inert)} for any case, as "
            "where a parameter is 0 by symmetry or of the wrong order of magnitude. Give it "
            "another value with 'start:'."
        )
    rows = zip(maximum.likelihood.statement.rows, maximum.relative_violations, strict=True)
    if violated := [row.name for row, violation in rows if violation > 1]:
        yield f"These constraints could not be met: {listing(violated)}. Drop one."


def _names(maximum: Maximum, which: Mask) -> str:
    return listing(compress(maximum.likelihood.statement.free, which))


def _culprits(maximum: Maximum, stop: Stop) -> str:
    which = maximum.beyond_plateau[1] if stop is Stop.PLATEAU else maximum.diverging
    return f" ({_names(maximum, which)})" if which.any() else ""


def ml_verdict(found: Maximisation) -> Verdict:
    maximum, stop = found.maximum, found.stop
    causes = [] if stop.converged else [*_causes_of_failure(maximum, stop)]
    step = _OWN_STEPS.get(stop, "")
    if has_too_many_parameters(maximum.likelihood):
        step, causes = "More iterations would not help: see the next warning.", []
    verdict = judge(stop, _identification(found), _culprits(maximum, stop), step, causes)
    checks = (
        _zero_variances,
        _improper_covariances,
        _undefined_terms,
        _silenced_paths,
        _statistics_of_normal_predictors,
    )
    for check in (*(checks if stop.converged else ()), _unsettled):
        verdict.warnings.extend(check(maximum))
    return verdict


def held_names(maximum: Maximum) -> list[str]:
    free = maximum.likelihood.statement.free
    return [name for name, held in zip(free, maximum.held, strict=True) if held]


def _zero_variances(maximum: Maximum) -> list[str]:
    if not (held := held_names(maximum)):
        return []
    return [
        f"The variance {listing(held)} ended at zero (a Heywood case): the data would have it "
        "negative. Look for a missing path or error covariance, or for outliers. If the model is "
        "right and the sample small, fix it at a plausible value, as in 'x1 ~~ 0.05*x1'."
    ]


def _improper_covariances(maximum: Maximum) -> list[str]:
    statement, warnings = maximum.likelihood.statement, []
    for group, matrices in zip(
        statement.spec.groups, maximum.likelihood.matrices(maximum.value.x), strict=True
    ):
        sds = np.sqrt(np.diag(matrices.psi).clip(1e-300))
        values, vectors = np.linalg.eigh((matrices.psi / sds / sds[:, None]).clip(-9, 9))
        if values[0] < -_ROUNDING:
            disturbances = zip(matrices.positions.system.disturbances, vectors[:, 0], strict=True)
            involved = [str(s.name) + group.suffix for s, share in disturbances if abs(share) > 0.1]
            warnings.append(
                f"The estimated covariances of {listing(involved)} are impossible (the matrix is "
                "not positive definite, as with a correlation beyond 1). Merge latents that the "
                "data cannot tell apart, or drop one of these covariances."
            )
    return warnings


def _undefined_terms(maximum: Maximum) -> list[str]:
    """The likelihood gives no density where a term is undefined, and does not make up for that."""
    likelihood = maximum.likelihood
    statement, dataset = likelihood.statement, likelihood.dataset
    values = likelihood.definitions(maximum.value.x, dataset)[0]
    for system, moments in zip(statement.systems, statement.moments, strict=True):
        for argument in positive_arguments(*system.curves.values()):
            # Only a linear function of latents is sure to be about normal.
            latents = symbols(argument, kind=LATENT)
            if not latents or not is_affine(argument, latents):
                continue
            both = tuple(moments.implied(apply(op, argument)) for op in ("mean", "var"))
            mean, variance = quantities(both, statement.spec.parameters)(values, dataset)[0]
            if (share := NormalDist().cdf(-mean / np.sqrt(variance))) > _NEGLIGIBLE_SHARE:
                return [
                    f"ml takes latents to be normal, which puts {format_expr(argument)} below 0 "
                    f"for {share:.0%} of the population, where its log, root or power is "
                    "undefined. The estimates and the log-likelihood are distorted. Write the "
                    "positive variable as exp() of a latent, or use the estimator cls with a bound."
                ]
    return []


def _silenced_paths(maximum: Maximum) -> list[str]:
    """Given predictors keep their chance correlations, which only a path of 0 can cancel."""
    statement = maximum.likelihood.statement
    stated = [c.body for group in statement.spec.groups for c in group.constraints]
    if not any(map(has_statistic, stated)):
        return []
    named = names(*stated, *(c.body for c in statement.spec.constraints), kind=PARAM)
    total_effects = (
        e for system in statement.systems for (_, k), e in system.gamma.items() if k > 0
    )
    suspects = set(names(*total_effects, kind=PARAM)) - set(named)
    is_zero = np.abs(maximum.value.x) < _ROUNDING * maximum.unit
    is_pinned = np.linalg.norm(maximum.directions, axis=1) < _ROUNDING
    silenced = [name for name in compress(statement.free, is_zero & is_pinned) if name in suspects]
    if not silenced:
        return []
    return [
        f"A constraint on a statistic forces {listing(silenced)} to 0: ml takes the predictors as "
        "given, with the correlations that they have in this sample. To restrict only a latent's "
        "error, write it as 'F ~~ 0*x'."
    ]


def _statistics_of_normal_predictors(maximum: Maximum) -> list[str]:
    """Means and covariances hold whatever a predictor's distribution is; higher moments do not."""
    statement = maximum.likelihood.statement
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


def _unsettled(maximum: Maximum) -> list[str]:
    _, doubt, cases = maximum.likelihood.quadrature_error()
    if doubt <= _UNSETTLED:
        return []
    return [
        f"The quadrature has not settled: a finer rule changes the log-likelihood of {cases} "
        f"case(s) by {doubt:.2g} in all, so estimates and standard errors may be off. Leave out "
        "or raise the ml option nodes if you set it; else give the latents in nonlinear terms "
        "more indicators, or simplify those terms."
    ]


def related_predictors(maximum: Maximum, scores: pd.DataFrame) -> list[str]:
    """An exogenous latent is independent of the observed predictors unless `~~` says otherwise."""
    likelihood = maximum.likelihood
    dataset = likelihood.dataset
    for group, system in enumerate(likelihood.statement.systems):
        cases = np.flatnonzero(dataset.group_of_case == group)
        exogenous = {s: j for j, s in enumerate(system.disturbances) if s.kind != ERROR}
        columns = tuple(s for s in (*exogenous, *system.predictors) if s.kind == COLUMN)
        for column, values in zip(columns, data_table(columns, dataset, cases).T, strict=True):
            there = np.isfinite(values)
            for q in (q for q in exogenous if q.kind == LATENT):
                if (exogenous[q], exogenous.get(column)) in system.psi:
                    continue
                r = np.corrcoef(values[there], scores[q.name].to_numpy()[cases][there])[0, 1]
                if abs(r) > max(_SIGNIFICANT / np.sqrt(there.sum()), _SUBSTANTIAL):
                    return [
                        f"ml takes {q.name} to be independent of the predictor {column.name}, but "
                        f"its scores correlate with it (r = {r:.2f}), which biases their effects. "
                        f"Add '{q.name} ~~ {column.name}'. Or regress it with '~', and then state "
                        "its covariances with the other latents, which are no longer assumed."
                    ]
    return []
