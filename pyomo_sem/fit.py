"""`Fit`: what users get back."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import Any

import pandas as pd

from pyomo_sem.arguments import as_tuple
from pyomo_sem.data.options import DataOptions
from pyomo_sem.diagnosis.counterpart import LinearCounterpart, linear_counterpart
from pyomo_sem.diagnosis.covariances import residual_correlations
from pyomo_sem.diagnosis.modification import modification_indices
from pyomo_sem.diagnosis.reliability import reliability
from pyomo_sem.diagnosis.shape_check import Check, shape_table
from pyomo_sem.errors import ModelError, explaining_memory, warn
from pyomo_sem.estimators.distribution.likelihood_ratio import (
    LikelihoodRatioTest,
    likelihood_ratio_test,
)
from pyomo_sem.inference.results import Inference, Results, estimate_table, ready
from pyomo_sem.parallel import one_thread
from pyomo_sem.report.coefficients import (
    path_table,
    standardised_table,
    without_standardised_errors,
)
from pyomo_sem.report.effects import effect_table
from pyomo_sem.report.mixtures import mixture_frame
from pyomo_sem.report.summary import summary_text
from pyomo_sem.resampling.bootstrap import Bootstrap, bootstrap
from pyomo_sem.resampling.permutation import PermutationTest, permutation_test
from pyomo_sem.resampling.profile import ProfileInterval, profile
from pyomo_sem.scoring import score_new_cases
from pyomo_sem.storage.fits import load_fit, save_fit


class _Text(str):
    """Shows as its lines at a prompt, where a plain string would show quotes and escapes."""

    __slots__ = ()
    __repr__ = str.__str__


class Fit:
    """A fitted model, as `Model.fit` returns it.

    Check `converged`, `identified` and `warnings` before you use the numbers. `summary` gives an
    overview, and `table` the estimates with their standard errors.

    Attributes
    ----------
    converged : bool
        Whether an optimum was reached. If not, the fit holds the solver's last values.
    identified : bool or None
        Whether the estimates are locally unique. None if this could not be checked.
    status : str
        Why the solver stopped, such as "optimal".
    warnings : list of str
        What needs your attention. Each was also raised as a `SemWarning`.
    params : Series
        The estimates by name, followed by the ``:=`` quantities and any variables that you added
        to the Pyomo model.
    scores : DataFrame
        The latent scores, with the data's index. Under "ml" these are posterior means, and under
        "laplace" the most likely values.
    score_sds : DataFrame or None
        Under "laplace" and "ml", the posterior standard deviations of the scores.
    residuals : DataFrame
        A row for each case and a column for each equation.
    weights : Series
        Each equation's weight. Under "laplace" and "ml" it is 1 / error variance.
    error_cov : DataFrame
        The covariances of the residuals. Under "laplace" and "ml", those of the model's errors.
    objective : float
        The weighted sum of squared residuals, or of another loss, without penalties. Under
        "laplace" and "ml", minus the log-likelihood.
    measures : dict
        ``R``, the root mean square residual. Under "laplace" and "ml" also ``loglik``, ``npar``,
        ``aic`` and ``bic``, and for linear models ``chi2``, ``df``, ``p_value``, ``cfi``, ``tli``,
        ``rmsea`` and ``srmr``. ``approximate`` is there if "laplace" approximates ``loglik``.
        With robust errors also ``chi2_scaled``, ``p_value_scaled``, ``cfi_robust`` and
        ``rmsea_robust``. Under Huber's loss, ``threshold[label]`` for each equation.
    constraints : DataFrame
        A row for each constraint. ``active`` says whether it is binding, and ``cases`` for how
        many cases. ``violation`` is how far it is from holding. ``kind`` is soft if it has a
        penalty, and otherwise hard. ``multiplier`` is how fast the objective would change if you
        raised the constraint's bound, or widened its range.
    optima : DataFrame or None
        A row for each distinct optimum, if several were found or `starts` is above 1.
    iterations : int or None
        The solver's number of iterations, if it reports one.
    """

    def __init__(self, results: Results, model_text: str, data_options: DataOptions) -> None:
        self._results, self._model_text, self._data_options = results, model_text, data_options
        # Copies, so that a user who rescales or adds a column does not change later results.
        self.params: pd.Series = results.params.copy()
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
        """Pickle the fit with its standard errors computed, and without the solver's state."""
        return {"_inference": self._inference, **self.__dict__}

    def __repr__(self) -> str:
        dataset = self._results.dataset
        cases = dataset.size if dataset.summaries else dataset.n
        return f"<Fit: {len(self.params)} parameters, {cases} cases, {self.status}>"

    @cached_property
    def _inference(self) -> Inference:
        with one_thread(), explaining_memory():
            inference = self._results.infer()
        # The solver's working objects, which can be large, are no longer needed.
        self._results = replace(self._results, infer=partial(ready, inference))
        return inference

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The latent scores, with the data's index."""
        self._results.dataset.refuse_without_cases("fit.scores")
        return self._results.scores.copy()

    @cached_property
    def score_sds(self) -> pd.DataFrame | None:
        """Under "laplace" and "ml", the posterior standard deviations of the scores."""
        self._results.dataset.refuse_without_cases("fit.score_sds")
        return deepcopy(self._results.score_sds)

    @cached_property
    def residuals(self) -> pd.DataFrame:
        """A row for each case and a column for each equation."""
        self._results.dataset.refuse_without_cases("fit.residuals")
        return self._results.residuals.copy()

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

    def table(
        self, level: float = 0.95, *, by_path: bool = False, standardized: bool = False
    ) -> pd.DataFrame:
        """Tabulate the estimates with their standard errors, tests and intervals.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        by_path : bool, default False
            By default each row is a parameter. If True each row is a path, as in lavaan's
            ``parameterEstimates()``: fixed paths get a row, and a label that is used on
            several paths gets one for each.
        standardized : bool, default False
            If True every column is of the standardised estimates, by the delta method, as in
            lavaan's ``standardizedSolution()``. It needs the estimator "ml" or "laplace".

        Returns
        -------
        DataFrame
            The columns are ``estimate``, ``se``, ``z``, ``p``, ``ci_low``, ``ci_high`` and
            ``std``, the standardised estimate. `by_path` adds ``kind``, ``group`` and
            ``parameter``. Least-squares intervals do not allow for that estimator's bias.

        Examples
        --------
        >>> example = sem.example("regression")
        >>> fit = example.model.fit(example.data[:50])
        >>> list(fit.table(level=0.9).index)
        ['a']
        """
        inference = self._inference
        warn(inference.notes)
        if standardized:
            with one_thread():
                table = standardised_table(self._results, inference, level, by_path)
            warn(without_standardised_errors(self._results, inference, table))
            return table
        if by_path:
            return path_table(self._results, inference, level)
        params = self._results.params
        return estimate_table(params, inference.standard_errors, inference.standardised, level)

    def summary(self, level: float = 0.95) -> str:
        """Describe the fit: its status, warnings, estimates, constraints and fit measures.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        str
            Text for printing, 80 columns wide.
        """
        return _Text(summary_text(self._results, self._inference, level))

    def _repr_html_(self) -> str:
        from pyomo_sem.report.page import notebook_html

        return notebook_html(self._results, self._inference)

    def report(
        self,
        path: str | PathLike[str],
        *,
        bootstrap: Bootstrap | None = None,
        profiles: Sequence[ProfileInterval] = (),
        shapes: pd.DataFrame | None = None,
        level: float = 0.95,
    ) -> None:
        """Write the tables and plots to one HTML file that works offline.

        The plots show single cases, so check the report before you pass on confidential data.

        Parameters
        ----------
        path : str or path
            The file to write.
        bootstrap : Bootstrap, optional
            What this fit's `bootstrap` method returned. Its intervals are added.
        profiles : list, optional
            What this fit's `profile` method returned. The intervals and their plots are added.
        shapes : DataFrame, optional
            What this fit's `check_shape` method returned. Its tests and advice are added.
        level : float, default 0.95
            The confidence level of the tables, and of the bands in the plots.
        """
        from pyomo_sem.report.page import write_report

        is_own = isinstance(bootstrap, Bootstrap) and bootstrap.params.equals(self._results.params)
        if bootstrap is not None and not is_own:
            raise ModelError(
                "bootstrap must be what this fit's own bootstrap() returned, without standardized."
            )
        profiles, params = as_tuple(profiles), self._results.params
        if not all(
            isinstance(p, ProfileInterval) and params.get(p.name) == p.estimate for p in profiles
        ):
            raise ModelError("profiles must be what this fit's own profile() returned.")
        if shapes is not None and list(getattr(shapes, "columns", ())) != list(Check._fields[1:]):
            raise ModelError("shapes must be what this fit's own check_shape() returned.")
        found = self._results, self._inference, self._model_text, self._data_options
        write_report(path, *found, bootstrap, profiles, shapes, level)

    def effect(
        self,
        equation: str,
        x: str,
        at: Mapping[str, Any] | None = None,
        *,
        level: float = 0.95,
        group: object = None,
    ) -> pd.DataFrame:
        """Compute the slope of an equation in one of its variables, at chosen values.

        For a product these are the simple slopes. The equation's other predictors are held
        fixed, so an effect that passes through one of them is not included.

        Parameters
        ----------
        equation : str
            The equation's outcome, or its label.
        x : str
            The latent or column in which to take the slope. For a text predictor you get each
            level's difference from the reference level.
        at : dict, optional
            A value or a list of values for any of the equation's predictors, `x` too, in their
            own units; for a text predictor, its levels. Every combination gets a row. Other
            predictors are at their means.
        level : float, default 0.95
            The confidence level.
        group : str or number, optional
            One group, as the group column names it. By default all groups.

        Returns
        -------
        DataFrame
            The columns of `table`, indexed by the group and the values of `at`. ``std`` is the
            slope in sds of the outcome for one sd of `x`.

        Examples
        --------
        >>> fit = sem.Model("y5 ~ y1 + x1 + y1:x1").fit(sem.example("democracy").data)
        >>> fit.effect("y5", "y1", at={"x1": [4, 5, 6]}).shape
        (3, 7)
        """
        table, notes = effect_table(self._results, self._inference, equation, x, at, group, level)
        warn(notes)
        return table

    def check_shape(self, equation: str | None = None) -> pd.DataFrame:
        """Test the form of each structural relation against a spline, and say what to change.

        It also compares normal latents with a mixture, by BIC. That takes one refit, and so does
        each predictor of each equation.

        Parameters
        ----------
        equation : str, optional
            One equation's outcome or label, also an indicator's. By default all structural ones.

        Returns
        -------
        DataFrame
            A row for each relation, named as "Y~X", with the columns ``against``, ``test``,
            ``chi2``, ``df``, ``p`` and ``advice``. The advice allows for the number of tests.
            The last row, "latents", has no chi-square: its advice gives the change in BIC.

        Raises
        ------
        ModelError
            If the fit did not converge, is not identified, or is of an edited Pyomo model.

        Examples
        --------
        >>> fit = sem.Model("y5 ~ y1").fit(sem.example("democracy").data, estimator="ml")
        >>> fit.check_shape().loc["y5~y1", "advice"]
        'Keep the form.'
        """
        return shape_table(self._results, equation)

    def mixture(self) -> pd.DataFrame:
        """Tabulate the distribution of the exogenous latents, for a fit with a mixture.

        Returns
        -------
        DataFrame
            Indexed by component and latent, and with groups by the group first. The component
            "all" is the whole mixture. The columns are ``share``, ``mean``, ``sd``, ``skewness``
            and ``kurtosis`` (0 for a normal variable), and with several latents the correlation
            with each, as ``r(X)``.

        Raises
        ------
        ModelError
            Unless the fit had the ml option ``mixture``.
        """
        return mixture_frame(self._results)

    def predict(self, new: Any, *, na_values: Any = ()) -> pd.DataFrame:
        """Compute the latent scores of new cases, with the parameters and weights held fixed.

        Parameters
        ----------
        new : DataFrame, dict of columns, or path
            The new cases. Every column of the model must be present, but may be empty.
        na_values : number, str or list, optional
            Codes that mean a missing value, in addition to those given to `Model.fit`.

        Returns
        -------
        DataFrame
            A row for each case and a column for each latent, like lavaan's ``lavPredict()``.

        Raises
        ------
        ModelError
            If the fit is of an edited Pyomo model.

        Examples
        --------
        >>> example = sem.example("regression")
        >>> fit = example.model.fit(example.data[:50])
        >>> fit.predict(example.data[50:53]).shape
        (3, 1)
        """
        codes = (*self._data_options.na_values, *as_tuple(na_values))
        reading = replace(self._data_options, na_values=codes)
        scores, messages = score_new_cases(self._results, new, reading)
        warn(messages)
        return scores

    def bootstrap(
        self,
        replicates: int = 1000,
        seed: int = 0,
        jobs: int | str = 1,
        *,
        standardized: bool = False,
    ) -> Bootstrap:
        """Refit the model to samples of the cases, drawn with replacement within groups.

        If the fit has clusters, whole clusters are drawn.

        Parameters
        ----------
        replicates : int, default 1000
            The number of samples. Use 1,000 or more for intervals.
        seed : int, default 0
            Seed for drawing the samples.
        jobs : int or str, default 1
            The number of processes, -1 for all cores, or the address of a Dask scheduler. The
            result does not depend on it.
        standardized : bool, default False
            If True the result is of the standardised estimates, under any estimator.

        Returns
        -------
        Bootstrap
            Its ``table()`` has bootstrap standard errors and percentile intervals.

        Raises
        ------
        ModelError
            If the fit did not converge, is not identified, or is of an edited Pyomo model.

        Examples
        --------
        >>> example = sem.example("regression")
        >>> fit = example.model.fit(example.data[:50])
        >>> table = fit.bootstrap(replicates=20).table()
        """
        self._results.dataset.refuse_without_cases("The bootstrap")
        found = bootstrap(
            self._results, self._inference.standardised, replicates, seed, jobs, standardized
        )
        warn(found.warnings)
        return found

    def profile(self, name: str, level: float = 0.95) -> ProfileInterval:
        """Find a likelihood-based interval: the values that a likelihood-ratio test accepts.

        It need not be symmetric, and so suits a variance, a product, a breakpoint, or an estimate
        near a bound. It takes about a dozen refits.

        Parameters
        ----------
        name : str
            A parameter or a ``:=`` quantity, as in `params`.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        ProfileInterval
            With the attributes ``low``, ``high`` and ``warnings``. Its ``table()`` has the
            statistic at each value tried, and `pyomo_sem.plots.profile` draws it.

        Raises
        ------
        ModelError
            If the fit did not converge, is not identified, has penalties, clusters or sampling
            weights, or was edited; or is by least squares without your own weight for every
            equation.

        Examples
        --------
        >>> fit = sem.Model("y1 ~ b*x1").fit(sem.example("democracy").data, estimator="ml")
        >>> interval = fit.profile("b")
        >>> round(interval.low, 2), round(interval.high, 2)
        (0.61, 2.13)
        """
        found = profile(self._results, self._inference.standard_errors, name, level)
        warn(found.warnings)
        return found

    def lr_test(self, other: "Fit") -> LikelihoodRatioTest:
        """Compare two nested fits by the likelihood-ratio test, like lavaan's ``anova()``.

        Parameters
        ----------
        other : Fit
            A fit of the larger or the smaller model to the same cases. It is up to you to make
            sure that the models are nested.

        Returns
        -------
        LikelihoodRatioTest
            With the attributes ``chi2``, ``df``, ``p_value`` and ``warnings``. If both fits have
            robust errors, ``chi2`` has been divided by Satorra and Bentler's factor ``scaling``.

        Raises
        ------
        ModelError
            Unless both are converged, identified fits of "laplace" or "ml", to the same cases and
            outcomes.

        Examples
        --------
        >>> data = sem.example("democracy").data
        >>> free = sem.Model("y1 ~ x1 + x2").fit(data, estimator="ml")
        >>> fixed = sem.Model("y1 ~ x1 + 0*x2").fit(data, estimator="ml")
        >>> free.lr_test(fixed).df
        1
        """
        if not isinstance(other, Fit):
            raise ModelError(f"lr_test needs another fit, not a {type(other).__name__}.")
        found = likelihood_ratio_test(self._results, other._results)
        warn(found.warnings)
        return found

    def modification_indices(self) -> pd.DataFrame:
        """Estimate how much chi-square would fall if one term of a linear model were freed.

        Returns
        -------
        DataFrame
            A row for each loading, regression, covariance, variance or intercept that can be
            freed, the largest index first. ``mi`` is the index, a score test with 1 degree of
            freedom. ``epc`` is the term's expected change, and ``std_epc`` the same standardised.
            ``kind``, ``group`` and ``parameter`` are as in ``table(by_path=True)``: a row with a
            ``parameter`` releases that term from an equality or a bound.

        Raises
        ------
        ModelError
            Unless this is a converged, identified fit of a linear model by "ml" or "laplace",
            without penalties or edits.

        Examples
        --------
        >>> model = sem.Model("dem60 =~ y1 + y2 + y3 + y4")
        >>> fit = model.fit(sem.example("democracy").data, estimator="ml")
        >>> round(float(fit.modification_indices().loc["y2~~y4", "mi"]), 1)
        9.2
        """
        with one_thread(), explaining_memory():
            table, messages = modification_indices(self._results, self._inference)
        warn(messages)
        return table

    def residual_correlations(self) -> pd.DataFrame:
        """Subtract the correlations that the model implies from those of the sample.

        Returns
        -------
        DataFrame
            A row and a column for each observed variable, like lavaan's
            ``residuals(type = "cor")``. With groups, ``.loc[group]`` is one group's matrix.

        Raises
        ------
        ModelError
            Unless this is a converged, identified fit by "ml" or "laplace", without edits.
        """
        with one_thread():
            return residual_correlations(self._results)

    def reliability(self) -> pd.DataFrame:
        """Compute each factor's omega and average variance extracted.

        Returns
        -------
        DataFrame
            A row for each factor that has two or more observed ``indicators``, in each ``group``.
            ``omega`` is the factor's share in the variance of their sum, and ``ave`` its share in
            their variances. Both divide by what the model implies. ``omega_observed`` and
            ``ave_observed`` divide by what the sample shows. For ordinal items this is ordinal
            omega, of the standardised variables behind them.

        Raises
        ------
        ModelError
            Unless this is a converged, identified fit by "ml" or "laplace", without edits, and
            the model has such a factor.
        """
        with one_thread():
            table, messages = reliability(self._results)
        warn(messages)
        return table

    def linear_counterpart(self) -> LinearCounterpart:
        """Fit the model without its nonlinear terms, for fit indices and a test of those terms.

        Returns
        -------
        LinearCounterpart
            Its ``measures`` are the counterpart's, such as ``linear_cfi``. Its ``test`` is the
            likelihood-ratio test against this model. It also has ``zeroed``, ``params`` and
            ``warnings``.

        Raises
        ------
        ModelError
            If no linear model is nested in this one, or it is linear itself. Also unless this is
            a converged, identified fit by "ml" or "laplace", without penalties or edits.
        """
        found = linear_counterpart(self._results)
        warn(found.warnings)
        return found

    def permutation_test(
        self, replicates: int = 199, seed: int = 0, jobs: int | str = 1
    ) -> PermutationTest:
        """Test whether the model fits the data better than it fits unrelated columns.

        Each replicate shuffles every column separately and refits by least squares. The weights
        are those of the fit if they are fixed, and otherwise "W1".

        Parameters
        ----------
        replicates : int, default 199
            The number of shuffled data sets. The smallest possible p is 1 / (replicates + 1).
        seed : int, default 0
            Seed for shuffling.
        jobs : int or str, default 1
            The number of processes, -1 for all cores, or the address of a Dask scheduler. The
            result does not depend on it.

        Returns
        -------
        PermutationTest
            With the attributes ``p_value``, ``observed``, ``null``, ``failures`` and ``warnings``.
        """
        self._results.dataset.refuse_without_cases("The permutation test")
        found = permutation_test(self._results, replicates, seed, jobs)
        warn(found.warnings)
        return found

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to a file that `load` reads, in this release and all later ones.

        Parameters
        ----------
        path : str or path
            The file to write. It contains the data columns that the model uses, so treat it as
            you treat the data.
        """
        save_fit(path, self._results, self._inference, self._model_text, self._data_options)


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
        The saved file.

    Returns
    -------
    Fit
        It has all results of the original, and can be bootstrapped, plotted and used to predict.

    Raises
    ------
    DataError
        If the file is damaged, or has a newer format than this release reads.

    Examples
    --------
    >>> example = sem.example("regression")
    >>> fit = example.model.fit(example.data[:50])
    >>> fit.save("regression.fit")
    >>> sem.load("regression.fit").params.equals(fit.params)
    True
    """
    return Fit(*load_fit(path))
