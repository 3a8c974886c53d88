"""`Problem`: for people who drive Pyomo themselves."""

from collections.abc import Mapping
from typing import Any

from pyomo_sem.data.options import DataOptions
from pyomo_sem.errors import warn
from pyomo_sem.estimators.cls.problem import LeastSquares
from pyomo_sem.estimators.cls.results import least_squares_results
from pyomo_sem.fit import Fit
from pyomo_sem.parallel import one_thread
from pyomo_sem.progress import progress
from pyomo_sem.solving.registry import find_profile


class Problem:
    """A model and its data as a ConcreteModel, at the start values. `Model.build` makes it."""

    def __init__(self, estimator: LeastSquares, model_text: str, data_options: DataOptions) -> None:
        self._estimator, self._model_text, self._data_options = estimator, model_text, data_options

    @property
    def pyomo(self) -> Any:
        """The ConcreteModel, with `Z[i, latent]`, `p`, `eps[i, label]`, `w` and `objective`."""
        with one_thread():
            return self._estimator.pyomo_model()

    def solve(self, solver: Any = None, solver_options: Mapping[str, Any] | None = None) -> Fit:
        """Solves the model as it stands, from the values in it, and leaves the solution there."""
        solver = self._estimator.options.profile if solver is None else solver
        profile = find_profile(solver, solver_options)
        with one_thread(), progress("Solving"):
            results = least_squares_results(self._estimator.solve(profile))
        warn(results.warnings)
        return Fit(results, self._model_text, self._data_options)

    def result(self) -> Fit:
        """The fit at the values in the model, which counts as converged if they are an optimum."""
        with one_thread():
            results = least_squares_results(self._estimator.result())
        warn(results.warnings)
        return Fit(results, self._model_text, self._data_options)
