"""The status of a laplace fit: whether the maximum is unique, and what went wrong if anything."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from pyomo_sem.algebra.tape import Array
from pyomo_sem.errors import listing
from pyomo_sem.estimators.distribution import cautions
from pyomo_sem.estimators.distribution.counting import has_too_many_parameters
from pyomo_sem.estimators.distribution.quantities import quantities
from pyomo_sem.estimators.kinks import off_the_kinks
from pyomo_sem.estimators.laplace.constraints import zeros_of
from pyomo_sem.estimators.laplace.descent import at_floors
from pyomo_sem.estimators.laplace.deviance import Deviance
from pyomo_sem.estimators.laplace.disturbances import innovations
from pyomo_sem.estimators.session import Session, Solved
from pyomo_sem.estimators.starts.undefined import undefined_warning
from pyomo_sem.inference.identification import SADDLE, UNCHECKED, Identification, moves_along
from pyomo_sem.inference.verdict import SOLVE_IT_FIRST, Verdict, judge
from pyomo_sem.numerics.optimality import CANCELLED, PLAIN_CURVATURE
from pyomo_sem.numerics.optimum import Optimum
from pyomo_sem.numerics.reduced import NotFiniteError, ReducedSystem
from pyomo_sem.solving.solution import Stop

# In scaled units: a smaller sum of the cases' squared slopes means that none has any.
_NO_SLOPE = 1e-11
# Of a disturbance's variance: if the others predict all but this, their matrix is nearly singular.
_NEARLY_DETERMINED = 1e-2
_STUCK = (Stop.STALLED, Stop.NOT_AN_OPTIMUM)


def parameter_count(deviance: Deviance, optimum: Optimum) -> int:
    """An equality takes one away, also one that was added to the Pyomo model."""
    program, state = optimum.program, optimum.state
    is_equality = np.array([row.lower == row.upper for row in program.rows], dtype=bool)
    free, count = program.split(state.lower < state.upper)[1], len(deviance.floors)
    matrix = optimum.curvature[0].matrix
    reduced = ReducedSystem(matrix, optimum.scaling, free, is_equality, program.linear_rows)
    moves = reduced.axes()[:count] / optimum.scaling.shared[:count, None]
    return int(np.linalg.matrix_rank(moves, tol=cautions.ROUNDING)) if moves.size else 0


def _flat_directions(optimum: Optimum) -> Array:
    """Those without curvature along which no case's likelihood changes, in scaled units.

    Precise indicators make an eigenvalue small too, but then the cases have slopes to match it.
    If they have far more, the constraints' curvature has cancelled the likelihood's.
    """
    system, reduced = optimum.curvature
    is_small = np.abs(reduced.eigenvalues) < PLAIN_CURVATURE
    suspects, curvatures = reduced.axes()[:, is_small], np.abs(reduced.eigenvalues[is_small])
    if not is_small.any():
        return suspects
    slopes = suspects.T @ system.case_gradients()[: len(suspects)]
    outer = slopes @ slopes.T
    values, vectors = np.linalg.eigh(outer)
    cancelled = suspects[:, curvatures < CANCELLED * outer.diagonal()]
    flat = np.hstack([suspects @ vectors[:, values < _NO_SLOPE], cancelled])
    return flat / optimum.scaling.shared[:, None]


def _moving(deviance: Deviance, optimum: Optimum) -> list[str]:
    if not (flat := _flat_directions(optimum)).size:
        return []
    sizes, names = np.linalg.norm(flat, axis=1), optimum.program.shared_names
    auxiliary = range(len(deviance.floors), len(deviance.formulation.program.shared_names))
    return [names[k] for k in np.argsort(-sizes) if moves_along(sizes)[k] and k not in auxiliary]


def _is_overparametrised(deviance: Deviance, session: Session) -> bool:
    """Edits and penalties may make up for what the data lack."""
    statement, dataset = deviance.statement, deviance.formulation.dataset
    is_helped = session.is_edited or statement.further or statement.spec.penalties
    return not is_helped and has_too_many_parameters(statement, dataset)


def identify(deviance: Deviance, session: Session, solved: Solved) -> Identification:
    """Short of a maximum, only too many parameters or a ridge that the solver stalled on tell."""
    statement, dataset = deviance.statement, deviance.formulation.dataset
    try:
        if (optimum := off_the_kinks(deviance.formulation, solved).optimum) is None:
            raise NotFiniteError
        moving, lowest = _moving(deviance, optimum), optimum.curvature[1].eigenvalues.min(initial=1)
    except NotFiniteError:
        optimum, moving = None, []
    if _is_overparametrised(deviance, session):
        count = len(statement.free) - sum(row.lower == row.upper for row in statement.rows)
        return cautions.too_many_parameters(statement, dataset, count, moving)
    if optimum is None:
        return UNCHECKED if solved.converged else Identification(None)
    if moving and (solved.converged or solved.solution.stop in _STUCK):
        return cautions.on_a_ridge(statement, moving)
    if not solved.converged:
        return Identification(None)
    return SADDLE if lowest <= 0 else Identification(True)


def held_names(deviance: Deviance, solved: Solved) -> list[str]:
    return [*compress(deviance.formulation.spec.parameters, at_floors(deviance, solved))]


def _singular_covariances(deviance: Deviance, solved: Solved) -> Iterator[str]:
    statement, model = deviance.statement, deviance.fitted(solved.state)
    for group, system in zip(statement.spec.groups, statement.systems, strict=True):
        errors = [e for e in innovations(system, zeros_of(statement)) if e.variance.op != "num"]
        shares = quantities(tuple(e.variance / e.whole for e in errors), statement.spec.parameters)
        is_singular = shares(model.values, model.dataset)[0] < _NEARLY_DETERMINED
        if names := [error.name + group.suffix for error in compress(errors, is_singular)]:
            yield (
                f"The covariances of {listing(names)} are becoming impossible, as with a "
                "correlation beyond 1, where laplace has no likelihood. Merge latents that the "
                "data cannot tell apart, or drop a covariance. The estimator ml can go beyond "
                "that edge, and shows how far."
            )


def _cautions(deviance: Deviance, solved: Solved) -> list[str]:
    model, optimum = deviance.fitted(solved.state), solved.optimum
    pinned = []
    if optimum is not None and optimum.program.rows and optimum.is_examinable:
        count = len(deviance.floors)
        unit, values = (
            optimum.scaling.shared[:count],
            optimum.program.split(solved.state.x)[1][:count],
        )
        room = np.linalg.norm(optimum.curvature[1].axes()[:count], axis=1)
        is_pinned = np.maximum(room, np.abs(values)) < cautions.ROUNDING * unit
        pinned = [*compress(deviance.formulation.spec.parameters, is_pinned)]
    is_bounded = any(constraint.per_case for constraint, _ in deviance.statement.further)
    return [
        *cautions.zero_variances(held_names(deviance, solved)),
        *(() if is_bounded else cautions.undefined_terms(model)),
        *cautions.silenced_paths(deviance.statement, pinned),
        *cautions.statistics_of_normal_predictors(model),
    ]


def laplace_verdict(
    deviance: Deviance, session: Session, solved: Solved, infeasible: str
) -> Verdict:
    """`infeasible` names the constraints that could not be met."""
    stop, message = solved.solution.stop, solved.solution.message
    found, detail = identify(deviance, session, solved), f" ({message})" * bool(message)
    if stop.converged:
        verdict = judge(stop, found, detail)
        verdict.warnings.extend(_cautions(deviance, solved))
        return verdict
    steps = [
        cautions.TOO_MANY_PARAMETERS * _is_overparametrised(deviance, session),
        SOLVE_IT_FIRST * (stop is Stop.NOT_AN_OPTIMUM and not session.has_solved),
        cautions.VANISHING_ERROR * (stop is Stop.DIVERGED and bool(held_names(deviance, solved))),
        *_singular_covariances(deviance, solved),
        undefined_warning(deviance.formulation, deviance.completed(solved.state)),
    ]
    return judge(stop, found, detail, next(filter(None, steps), ""), [infeasible])
