"""`Fit`: what users get back."""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import Any

import pandas as pd

from pyomo_sem.arguments import as_tuple
from pyomo_sem.data.options import DataOptions
from pyomo_sem.errors import ModelError, warn
from pyomo_sem.estimators.distribution.likelihood_ratio import (
    LikelihoodRatioTest,
    likelihood_ratio_test,
)
from pyomo_sem.inference.results import Inference, Results, estimate_table, ready
from pyomo_sem.parallel import one_thread
from pyomo_sem.report.coefficients import path_table
from pyomo_sem.report.summary import summary_text
from pyomo_sem.resampling.bootstrap import Bootstrap, bootstrap
from pyomo_sem.resampling.permutation import PermutationTest, permutation_test
from pyomo_sem.scoring import score_new_cases
from pyomo_sem.storage.fits import load_fit, save_fit


class _Text(str):
    """Shows as its lines at a prompt, where a plain string would show quotes and escapes."""

    __slots__ = ()
    __repr__ = str.__str__


class Fit:
    """A fitted model. Check `converged` and `warnings` before you use the numbers."""

    def __init__(self, results: Results, model_text: str, data_options: DataOptions) -> None:
        self._results, self._model_text, self._data_options = results, model_text, data_options
        # Copies, so that a user who rescales or adds a column does not change later results.
        self.params: pd.Series = results.params.copy()
        self.scores: pd.DataFrame = results.scores.copy()
        self.score_sds: pd.DataFrame | None = deepcopy(results.score_sds)
        self.residuals: pd.DataFrame = results.residuals.copy()
        self.weights: pd.Series = results.weights.copy()
        self.error_cov: pd.DataFrame = results.error_cov.copy()
        self.objective: float = results.objective
        self.converged: bool = results.converged
        self.identified: bool | None = results.identified
        self.status: str = results.status
        self.warnings: list[str] = list(results.warnings)
        self.measures: dict[str, float] = dict(results.measures)
        self.constraints: pd.DataFrame = results.constraints.copy()
        self.optima: pd.DataFrame | None = deepcopy(results.optima)
        self.iterations: int | None = results.iterations

    def __getstate__(self) -> dict[str, Any]:
        """A fit crosses to another process with its inference, and so without a solver's state."""
        return {"_inference": self._inference, **self.__dict__}

    def __repr__(self) -> str:
        return f"<Fit: {len(self.params)} parameters, {len(self.scores)} cases, {self.status}>"

    @cached_property
    def _inference(self) -> Inference:
        with one_thread():
            inference = self._results.infer()
        # The solver's working objects, which can be large, are no longer needed.
        self._results = replace(self._results, infer=partial(ready, inference))
        return inference

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return self._inference.covariance.copy()

    @property
    def r_squared(self) -> pd.Series:
        """For each equation, the share of its left side's variance that is not error."""
        return self._inference.r_squared.copy()

    @property
    def table_notes(self) -> list[str]:
        """Where the standard errors are missing or unreliable, and why."""
        return list(self._inference.notes)

    def table(self, level: float = 0.95, *, by_path: bool = False) -> pd.DataFrame:
        """Estimates, standard errors, tests, intervals, and standardised estimates.

        A row is a parameter, or with `by_path` a row of the summary: fixed paths have one too,
        and a label has one for each path that it is on.
        """
        inference = self._inference
        warn(inference.notes)
        if by_path:
            return path_table(self._results, inference, level)
        params = self._results.params
        return estimate_table(params, inference.standard_errors, inference.standardised, level)

    def summary(self) -> str:
        """The fit as text, 80 columns wide."""
        return _Text(summary_text(self._results, self._inference))

    def _repr_html_(self) -> str:
        from pyomo_sem.report.page import notebook_html

        return notebook_html(self._results, self._inference)

    def report(self, path: str | PathLike[str], *, bootstrap: Bootstrap | None = None) -> None:
        """Writes the model, the tables and the plots to one HTML file that works offline."""
        from pyomo_sem.report.page import write_report

        is_own = isinstance(bootstrap, Bootstrap) and bootstrap.params.equals(self._results.params)
        if bootstrap is not None and not is_own:
            raise ModelError("bootstrap must be what this fit's own bootstrap() returned.")
        found = self._results, self._inference, self._model_text, self._data_options
        write_report(path, *found, bootstrap)

    def predict(self, new: Any, *, na_values: Any = ()) -> pd.DataFrame:
        """The scores of new cases, with parameters and weights fixed.

        `na_values` are codes for missing, beside those that `fit` was given.
        """
        codes = (*self._data_options.na_values, *as_tuple(na_values))
        reading = replace(self._data_options, na_values=codes)
        scores, messages = score_new_cases(self._results, new, reading)
        warn(messages)
        return scores

    def bootstrap(self, replicates: int = 1000, seed: int = 0, jobs: int | str = 1) -> Bootstrap:
        """Refits to cases drawn with replacement. `jobs` does not change the result."""
        found = bootstrap(self._results, self._inference.standardised, replicates, seed, jobs)
        warn(found.warnings)
        return found

    def lr_test(self, other: "Fit") -> LikelihoodRatioTest:
        """Compares two ml fits of nested models to the same data, in either order."""
        if not isinstance(other, Fit):
            raise ModelError(f"lr_test needs another fit, not a {type(other).__name__}.")
        found = likelihood_ratio_test(self._results, other._results)
        warn(found.warnings)
        return found

    def permutation_test(
        self, replicates: int = 199, seed: int = 0, jobs: int | str = 1
    ) -> PermutationTest:
        """Compares the fit with fits to data whose columns are shuffled apart."""
        found = permutation_test(self._results, replicates, seed, jobs)
        warn(found.warnings)
        return found

    def save(self, path: str | PathLike[str]) -> None:
        """Writes the fit, with the columns of data that it used, for `load`."""
        save_fit(path, self._results, self._inference, self._model_text, self._data_options)


def load(path: str | PathLike[str]) -> Fit:
    """A fit that `Fit.save` wrote, in this release or an earlier one."""
    return Fit(*load_fit(path))
