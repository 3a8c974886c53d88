"""The status of an ml fit, and every warning that it deserves."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from pyomo_sem.algebra.tape import Array, Mask
from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution.cautions import (
    ROUNDING,
    TOO_MANY_PARAMETERS,
    VANISHING_ERROR,
    improper_covariances,
    on_a_ridge,
    separated_outcomes,
    silenced_paths,
    statistics_of_normal_predictors,
    too_many_parameters,
    undefined_terms,
    zero_variances,
)
from pyomo_sem.estimators.distribution.components import degenerate_components
from pyomo_sem.estimators.distribution.count_cautions import dispersions, zero_dispersions
from pyomo_sem.estimators.distribution.counting import has_too_many_parameters
from pyomo_sem.estimators.ml.estimate import Maximisation
from pyomo_sem.estimators.ml.optimisation.edges import NEARLY_SINGULAR, at_an_edge, held_at_an_edge
from pyomo_sem.estimators.ml.optimisation.maximiser import LARGE_ERROR, LIMITS
from pyomo_sem.estimators.ml.optimisation.maximum import Maximum
from pyomo_sem.inference.identification import (
    Identification,
    moves_along,
)
from pyomo_sem.inference.verdict import Verdict, judge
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
_FEWER_COMPONENTS = (
    "Lower the ml option mixture or set it to 'auto', or use starts=10 (--starts). If the fit "
    "fails without a mixture too, mend that first."
)
_COLLAPSE = (
    "A component of the mixture has collapsed onto a heap of equal scores. If many answers stand "
    "at the end of a scale, declare those columns 'censored:' or 'ordered:'. Or lower the ml "
    "option mixture."
)
_SEPARATION = (
    "The rest of the model tells the categories of {} almost without error, and the likelihood "
    "levels off on the way there (perfect separation, or a Heywood case). Look for items that "
    "repeat each other, or a category with very few cases. Drop such an item, add items, or bound "
    "the loading or the errors' covariance."
)
# In log-likelihood: a larger doubt about the quadrature is worth a warning.
_UNSETTLED = 0.01
# As a share of its variable's variance, an error variance this small is as good as none.
_VANISHING = 1e-8


def _identification(found: Maximisation) -> Identification:
    """Short of a maximum, only too many parameters or a ridge that the ascent stalled on tell."""
    maximum, likelihood = found.maximum, found.maximum.likelihood
    statement, dataset = likelihood.statement, likelihood.dataset
    if has_too_many_parameters(statement, dataset):
        involved = _moving(maximum, maximum.without_slope)
        return too_many_parameters(statement, dataset, maximum.parameter_count, involved)
    is_stuck = found.stop in (Stop.STALLED, Stop.NOT_AN_OPTIMUM) and not _has_vanishing_error(
        maximum
    )
    if not ((found.stop.converged or is_stuck) and maximum.flat_directions.size):
        return Identification(found.stop.converged or None)
    return on_a_ridge(statement, _moving(maximum, maximum.flat_directions))


def _moving(maximum: Maximum, directions: Array) -> list[str]:
    sizes, free = np.linalg.norm(directions, axis=1), maximum.likelihood.statement.free
    return [free[k] for k in np.argsort(-sizes) if moves_along(sizes)[k]]


def _has_vanishing_error(maximum: Maximum) -> bool:
    return maximum.likelihood.least_error_share(maximum.value.x) < _VANISHING


def _causes_of_failure(maximum: Maximum, stop: Stop) -> Iterator[str]:
    if _has_vanishing_error(maximum):
        yield VANISHING_ERROR
    if latents := at_an_edge(maximum.likelihood, maximum.value.x, NEARLY_SINGULAR):
        yield (
            f"Some of {listing(latents)} are almost perfectly correlated. Merge latents that the "
            "data cannot tell apart."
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
    model = maximum.likelihood.fitted(maximum.value.x)
    causes = [] if stop.converged else [*_causes_of_failure(maximum, stop)]
    step = _OWN_STEPS.get(stop, "")
    if has_too_many_parameters(maximum.likelihood.statement, maximum.likelihood.dataset):
        step, causes = TOO_MANY_PARAMETERS, []
    elif maximum.likelihood.statement.mixtures and stop not in (Stop.INFEASIBLE, *LIMITS):
        step = _COLLAPSE if maximum.likelihood.has_collapsed(maximum.value.x) else _FEWER_COMPONENTS
    if stop is Stop.DIVERGED and (items := separated_outcomes(model, is_flat=True)):
        step, causes = _SEPARATION.format(listing(items)), []
    verdict = judge(stop, _identification(found), _culprits(maximum, stop), step, causes)
    if stop.converged:
        is_zero = np.abs(maximum.value.x) < ROUNDING * maximum.unit
        is_pinned = np.linalg.norm(maximum.directions, axis=1) < ROUNDING
        pinned_at_zero = [*compress(model.statement.free, is_zero & is_pinned)]
        held = held_names(maximum)
        verdict.warnings.extend(
            [
                *zero_variances(
                    [name for name in held if name not in dispersions(model.statement)]
                ),
                *zero_dispersions(model.statement, held),
                *held_at_an_edge([r.name for r in compress(model.statement.rows, maximum.active)]),
                *improper_covariances(model),
                *undefined_terms(model),
                *silenced_paths(model.statement, pinned_at_zero),
                *statistics_of_normal_predictors(model),
            ]
        )
    if stop.converged and model.statement.mixtures:
        about = model.statement.spec, model.dataset.group_sizes, len(maximum.idle) > 0
        verdict.warnings.extend(degenerate_components(model.components(), *about))
    verdict.warnings.extend(_unsettled(maximum, bool(verdict.converged and verdict.identified)))
    return verdict


def held_names(maximum: Maximum) -> list[str]:
    free = maximum.likelihood.statement.free
    return [name for name, held in zip(free, maximum.held, strict=True) if held]


def _unsettled(maximum: Maximum, is_sound: bool) -> list[str]:
    if maximum.likelihood.checks_its_error:
        if not is_sound or (error := maximum.integration_error) <= LARGE_ERROR:
            return []
        return [
            f"The integration is not accurate: finer nodes would move an estimate by {error:.2g} "
            "standard errors. Leave out or raise the ml option nodes if you set it; else give the "
            "latents more indicators, or simplify the model."
        ]
    _, doubt, cases = maximum.likelihood.quadrature_error()
    if doubt <= _UNSETTLED:
        return []
    return [
        f"The quadrature has not settled: a finer rule changes the log-likelihood of {cases} "
        f"case(s) by {doubt:.2g} in all, so estimates and standard errors may be off. Leave out "
        "or raise the ml option nodes if you set it; else give the latents in nonlinear terms "
        "more indicators, or simplify those terms."
    ]
