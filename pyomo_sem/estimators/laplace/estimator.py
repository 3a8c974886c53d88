"""The estimator `laplace`."""

from dataclasses import replace

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.base import Attempt, Built, Contest, Estimator, Start
from pyomo_sem.estimators.distribution.holding import hold
from pyomo_sem.estimators.laplace.prediction import predict_scores
from pyomo_sem.estimators.laplace.problem import Laplace
from pyomo_sem.estimators.laplace.results import laplace_results, laplace_row, present
from pyomo_sem.inference.results import Results
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options
from pyomo_sem.solving.profiles import Profile


def _fit(spec: Spec, dataset: Dataset, options: Options, start: Start | None) -> Results:
    return laplace_results(Laplace(spec, dataset, options, start).solve(approach=True))


def _build(spec: Spec, dataset: Dataset, options: Options) -> Built:
    problem = Laplace(spec, dataset, options, editable=True)
    return Built(
        options.profile,
        problem.pyomo_model,
        lambda profile: laplace_results(problem.solve(profile)),
        lambda: laplace_results(problem.result()),
        lambda profile: problem.stepper(profile, laplace_row),
    )


def _contest(spec: Spec, dataset: Dataset, options: Options) -> Contest:
    def attempt(profile: Profile) -> Attempt:
        estimate = Laplace(spec, dataset, replace(options, profile=profile)).solve()
        solved = estimate.found.solved
        seconds = estimate.session.solving_seconds
        return Attempt(
            laplace_results(estimate), solved.solution.stop, solved.objective / 2, seconds
        )

    return Contest("Objective: minus the log-likelihood.", [], attempt)


LAPLACE = Estimator(
    _fit,
    predict_scores,
    present,
    hold,
    takes_ml_options=True,
    build=_build,
    contest=_contest,
)
