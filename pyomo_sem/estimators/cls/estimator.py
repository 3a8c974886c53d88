"""The estimator `cls`."""

import numpy as np

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.errors import DataError, ModelError
from pyomo_sem.estimators.base import Built, Contest, Estimator, Start
from pyomo_sem.estimators.cls.contest import contest
from pyomo_sem.estimators.cls.holding import hold
from pyomo_sem.estimators.cls.limitations import limitations
from pyomo_sem.estimators.cls.prediction import predict_scores
from pyomo_sem.estimators.cls.presentation import present
from pyomo_sem.estimators.cls.problem import LeastSquares
from pyomo_sem.estimators.cls.results import least_squares_results, least_squares_row
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import STRATEGIES, Options
from pyomo_sem.solving.solution import Stop

_USELESS = (Stop.INFEASIBLE, Stop.INVALID_NUMBER, Stop.FAILED)
# In scaled units, for the last iterate of a fit that has not converged.
_ROUGHLY_FEASIBLE = 1e-2


def with_given_weights(options: Options) -> Options:
    """Least squares under W_1, unless the weights already owe nothing to the data."""
    if options.strategy in ("W1", "Wn", "own"):
        return options
    return Options(options.profile, "W1", seed=options.seed, loss=options.loss)


def least_objective(spec: Spec, dataset: Dataset, attempts: list[Options]) -> tuple[float, bool]:
    """Also whether the solver converged.

    On null data a loading often grows without end while the objective levels off, so the last
    iterate counts as long as it is feasible.
    """
    least = np.nan
    for options in attempts:
        try:
            solved = LeastSquares(spec, dataset, options).solve().outcome.solved
        except (DataError, ModelError):
            break
        if solved.converged:
            return float(np.fmin(least, solved.objective)), True
        optimum = None if solved.solution.stop in _USELESS else solved.optimum
        if optimum is not None and optimum.infeasibility < _ROUGHLY_FEASIBLE:
            least = np.fmin(least, solved.objective)
    return float(least), False


def _refuse_sampling_weights(dataset: Dataset) -> None:
    if dataset.sampling_weights is not None:
        raise ModelError(
            "The estimator cls takes no sampling_weights (--sampling-weights). Use the estimator "
            "ml or laplace; for a regression they give weighted least squares."
        )


def _fit(spec: Spec, dataset: Dataset, options: Options, start: Start | None) -> Results:
    _refuse_sampling_weights(dataset)
    return least_squares_results(LeastSquares(spec, dataset, options, start).solve())


def _build(spec: Spec, dataset: Dataset, options: Options) -> Built:
    _refuse_sampling_weights(dataset)
    problem = LeastSquares(spec, dataset, options)
    return Built(
        options.profile,
        problem.pyomo_model,
        lambda profile: least_squares_results(problem.solve(profile)),
        lambda: least_squares_results(problem.result()),
        lambda profile: problem.stepper(profile, least_squares_row),
    )


def _contest(spec: Spec, dataset: Dataset, options: Options) -> Contest:
    _refuse_sampling_weights(dataset)
    return contest(spec, dataset, options)


LEAST_SQUARES = Estimator(
    _fit,
    predict_scores,
    present,
    hold,
    STRATEGIES,
    takes_losses=True,
    build=_build,
    contest=_contest,
    limitations=limitations,
)
