"""One least-squares problem for several solvers."""

from dataclasses import replace
from functools import partial

from pyomo_sem.data.dataset import Dataset
from pyomo_sem.estimators.base import Attempt, Contest
from pyomo_sem.estimators.cls.problem import Estimate, LeastSquares
from pyomo_sem.estimators.cls.results import least_squares_results
from pyomo_sem.language.spec import Spec
from pyomo_sem.options import Options
from pyomo_sem.solving.profiles import Profile

_ESTIMATED_WEIGHTS = ("Ww", "Wo", "Wa")


def _attempt(
    spec: Spec, dataset: Dataset, options: Options, reference: Estimate | None, profile: Profile
) -> Attempt:
    """Under the `reference` fit's weights, if there is one. The time is that of the solve alone."""
    held = options = replace(options, profile=profile)
    if reference is not None:
        formulation = reference.session.formulation
        values = formulation.weights(reference.outcome.solved.state).tolist()
        names = (residual.name for residual in formulation.residuals)
        held = replace(options, weights=dict(zip(names, values, strict=True)), weight_options={})
    estimate = LeastSquares(spec, dataset, held).solve()
    solved, seconds = estimate.outcome.solved, estimate.session.solving_seconds
    if reference is not None:
        # The weights stay estimated ones: no χ² test, and standard errors that allow for them.
        outcome = replace(reference.outcome, solved=solved)
        estimate = replace(estimate, options=options, outcome=outcome)
    return Attempt(least_squares_results(estimate), solved.solution.stop, solved.objective, seconds)


def contest(spec: Spec, dataset: Dataset, options: Options) -> Contest:
    """`options.profile` estimates the weights, once: only then are the objectives comparable."""
    reference, warnings = None, []
    weights = "your own" if options.strategy == "own" else options.strategy
    if options.strategy in _ESTIMATED_WEIGHTS:
        reference = LeastSquares(spec, dataset, options).solve()
        weights += f", estimated once with {options.profile.name} and then held fixed"
    if reference is not None and not reference.outcome.solved.converged:
        warnings.append(
            f"The fit that estimates the weights {options.strategy} did not converge "
            f"({reference.outcome.solved.solution.stop.value}), so the solvers are compared "
            "under Wn. Fit the model by itself to see why."
        )
        reference, weights = None, "Wn"
        options = replace(options, weights="Wn", weight_options={})
    return Contest(
        f"Weights: {weights}.", warnings, partial(_attempt, spec, dataset, options, reference)
    )
