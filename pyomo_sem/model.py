"""`Model`: model text, ready to be fitted to data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd

from pyomo_sem.arguments import explaining_keywords
from pyomo_sem.comparison import Comparison, compare_solvers
from pyomo_sem.data.options import DataOptions
from pyomo_sem.data.origin import Origin, data_files
from pyomo_sem.data.read_options import READING_OPTIONS
from pyomo_sem.data.selecting import as_frame
from pyomo_sem.data.summaries import as_groups
from pyomo_sem.errors import InputWarning, ModelError, explaining_memory, warn
from pyomo_sem.estimators.registry import find_estimator, no_pyomo_model, refuse_other_outcomes
from pyomo_sem.fit import Fit
from pyomo_sem.fitting import prepare, resolve_on, run_fit
from pyomo_sem.language import guess_columns, parse, read_model_text, resolve
from pyomo_sem.language.printing import format_spec
from pyomo_sem.matrix_fitting import prepare_moments, resolve_on_moments
from pyomo_sem.options import Options
from pyomo_sem.parallel import one_thread
from pyomo_sem.placing import with_knots_placed
from pyomo_sem.problem import Problem
from pyomo_sem.progress import progress
from pyomo_sem.solving.registry import find_profile

# For keywords of `read_data`, and of lavaan's functions.
_ADVICE = {
    **{
        name: f"Read the file first, with sem.read_data(path, {name}=...), and pass the result."
        for name in READING_OPTIONS
    },
    **dict.fromkeys(
        ("sample_cov", "sample_nobs", "sample_mean"), "Give sem.Moments(covariance, n) as the data."
    ),
    "group_equal": "Write equal=['loadings', 'intercepts'].",
    "meanstructure": "Intercepts are always estimated.",
    "se": "Use ml_options={'se': 'robust'}, or fit.bootstrap().",
    "bootstrap": "Call fit.bootstrap() on the result.",
}


class Model:
    """A latent-variable model, written in lavaan's syntax, as equations, or both.

    Parameters
    ----------
    text : str
        The model, with one statement on each line or between semicolons.

    Raises
    ------
    ModelError
        If the text cannot be read. The message shows the place.

    Notes
    -----
    ==============================  ============================================================
    ``f =~ x1 + x2 + x3``           a factor; x1 is its marker, whose loading is fixed at 1
    ``y ~ b*f + f:g``               a regression, with a label and a product
    ``x1 ~~ x2``                    a covariance
    ``y = b*f + q*f^2 + t``         any equation; an error term is added, but no intercept
    ``latent: f, g``                latents that no ``=~`` line defines
    ``b >= 0``, ``a + b == 1``      constraints on parameters
    ``0 <= f <= 1``                 a constraint on every case's score (not under "ml")
    ``var(f) <= var(g)``            a constraint on ``mean``, ``var`` or ``cov``
    ``a == b penalty 10``           a soft constraint: may be violated (not under "ml")
    ``penalize: 2*abs(a) + b^2``    a lasso or a ridge, added to the objective (not under "ml")
    ``center: f``                   mean 0; a factor defined by ``=~`` usually has it already
    ``normalize: f``                mean square 1
    ``uncorrelated: errors``        uncorrelated errors; or write ``uncorrelated: latents``
    ``ordered: u1, u2``             binary or ordinal columns (only under "ml", like the next three)
    ``u1 | 0*t1 + a*t2``            their thresholds, fixed or labelled
    ``count: k``                    a count, whose equation gives the log of its mean
    ``censored: y below 0``         a column with a floor; or write ``y above 100``
    ``ab := a*b``                   a derived quantity
    ``start: b = 0.5``              a start value
    ==============================  ============================================================

    In an equation, a name that is neither a latent nor a column of the data is a parameter. The
    functions are exp, log, sqrt, sin, cos, tanh, atan, logistic, erf, abs, min, max, and pos, the
    positive part. A comment starts with ``#``.

    Examples
    --------
    >>> model = sem.Model('''
    ...     ind60 =~ x1 + x2 + x3
    ...     y1 = b*ind60 + q*ind60^2 + t
    ...     q >= 0
    ... ''')
    """

    def __init__(self, text: str) -> None:
        if isinstance(text, PathLike) or re.fullmatch(r"[^\n=~#]+\.sem", str(text)):
            raise ModelError(f"'{text}' is a file's name. Read it with Model.from_file.")
        self._parsed = parse(text)
        self._files: tuple[Path, ...] = ()

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a model from a text file.

        Parameters
        ----------
        path : str or path
            The file, whose name usually ends in ``.sem``.

        Returns
        -------
        Model
        """
        model = cls.__new__(cls)
        model._parsed = parse(read_model_text(path), str(path))
        model._files = (Path(path).absolute(),)
        return model

    @property
    def text(self) -> str:
        """The model's text, as it was given."""
        return self._parsed.text

    def _reading(self, data: Any, options: DataOptions) -> tuple[pd.DataFrame, DataOptions]:
        frame = as_frame(data)
        files = (*self._files, *data_files(frame))
        names = (
            *(file.name for file in self._files),
            *filter(None, [Origin.of(frame).description]),
        )
        return frame, replace(options, inputs=files, input_names=names)

    @explaining_keywords(_ADVICE)
    def equations(
        self,
        data: Any = None,
        *,
        group: str | None = None,
        equal: str | Sequence[str] = (),
        ignore_case: bool = False,
        ordered: str | Sequence[str] | bool = (),
        std_lv: bool = False,
        orthogonal: bool = False,
    ) -> str:
        """Write out the equations and constraints that the model stands for.

        Parameters
        ----------
        data : DataFrame, dict of columns, or path, optional
            Decides which names are columns. Without data this is guessed from the text.
        group : str, optional
            The column that defines the groups of a multi-group model.
        equal : str or list of str, optional
            What is equal across groups, like lavaan's ``group.equal``: "loadings",
            "intercepts", "thresholds", "regressions", and under "laplace" and "ml" "residuals".
        ignore_case : bool, default False
            Match the model's names to columns even if they differ in case or spacing.
        ordered : str or list of str, optional
            The binary and ordinal columns, which only "ml" fits.
        std_lv : bool, default False
            Scale each factor by a variance of 1, as in lavaan.
        orthogonal : bool, default False
            Fix the covariances of the latents at 0, as in lavaan.

        Returns
        -------
        str

        Examples
        --------
        >>> text = sem.Model("f =~ x1 + x2 + x3").equations()
        """
        if data is None and group is not None:
            raise ModelError("The groups' equations depend on the data. Give the data too.")
        reading = DataOptions.given(locals())
        if data is None:
            columns = guess_columns(self._parsed)
            return format_spec(
                resolve(
                    self._parsed,
                    columns,
                    ordered=reading.ordered,
                    std_lv=std_lv,
                    orthogonal=orthogonal,
                )
            )
        if groups := as_groups(data):
            return format_spec(resolve_on_moments(self._parsed, groups, reading))
        return format_spec(resolve_on(self._parsed, as_frame(data), reading))

    @explaining_keywords(_ADVICE)
    def fit(
        self,
        data: Any,
        weights: str | Mapping[str, float] = "Ww",
        *,
        estimator: str = "cls",
        loss: str = "squared",
        solver: Any = "ipopt",
        solver_options: Mapping[str, Any] | None = None,
        weight_options: Mapping[str, Any] | None = None,
        ml_options: Mapping[str, Any] | None = None,
        starts: int = 1,
        seed: int = 0,
        jobs: int | str = 1,
        group: str | None = None,
        equal: str | Sequence[str] = (),
        missing: str = "available",
        na_values: float | str | Sequence[float | str] = (),
        ignore_case: bool = False,
        ordered: str | Sequence[str] | bool = (),
        cluster: str | None = None,
        sampling_weights: str | None = None,
        std_lv: bool = False,
        orthogonal: bool = False,
    ) -> Fit:
        """Fit the model to data.

        Parameters
        ----------
        data : DataFrame, dict of columns, path, or Moments
            One row for each case. A path may name a CSV, Excel, SPSS, Stata or Parquet file.
            To choose a sheet or a delimiter, read the file with `read_data` first. Under "ml", a
            linear model also takes `Moments`, or a dict of them by group.
        weights : {"Ww", "W1", "Wn", "Wo", "Wa"} or dict, default "Ww"
            How much each equation counts; only for least squares. "W1" gives each the
            weight 1. "Wn" gives little weight to equations with several latents. "Ww" fits with
            "Wn" first and then weights by 1 / residual variance. "Wo" and "Wa" adjust the
            weights of "Ww" further. A dict such as ``{"x1": 4}`` gives your own weights by
            equation label, with 1 for a label left out.
        estimator : {"cls", "laplace", "ml"}, default "cls"
            "cls" is case-based least squares, which estimates every case's latent scores along
            with the parameters. "laplace" and "ml" are maximum likelihood, as in lavaan. See Notes.
        loss : {"squared", "huber", "absolute"}, default "squared"
            What an error costs under "cls". "huber" is squared up to 1.345 robust standard
            deviations and linear beyond, and so resists outliers. "absolute" fits medians.
        solver : str, path or Pyomo solver, default "ipopt"
            "ipopt", "schur", "ipopt-lbfgs", "trust-constr", "pounce", "uno" or "scip"; a TOML file
            that names a solver and its options; or any Pyomo solver or its name. "schur" is much
            faster on large data. "ml" needs "ipopt".
        solver_options : dict, optional
            Options of the solver, such as ``max_iter``, ``time_limit`` (seconds) and ``tol``.
        weight_options : dict, optional
            Only for "Wo" and "Wa". ``box`` (default 1.5) is the largest factor by which a weight
            may differ from that of "Ww". "Wo" tries to make weight times residual variance the
            same in all equations: ``penalty`` (default 0.1) says how hard it tries, and
            ``exact=True`` requires them to be the same.
        ml_options : dict, optional
            For "laplace" and "ml". ``se`` is "observed" (the default) or "robust", as in lavaan's
            MLR, or "satorra-bentler", as in its MLM. Both bring scaled tests.
            ``nodes`` is the number of points for each latent in the integration of "ml".
            ``fixed_x`` says whether observed predictors are taken as given (True) or modelled as
            normal (False). By default they are taken as given, unless one has missing values or
            a ``~~`` line. For ordinal outcomes ``link`` is "probit" (the default) or "logit", and
            ``counts`` are "poisson" (the default) or "negative binomial". Under "ml", ``mixture``
            makes the exogenous latents a mixture of so many normals; "auto" chooses by BIC.
        starts : int, default 1
            Above 1, adds random starts to those that the fit tries by itself. The best result
            is kept, and `Fit.optima` lists the distinct optima.
        seed : int, default 0
            Seed for the random start values that follow the first, and for the quasi-random
            nodes of "ml".
        jobs : int or str, default 1
            The number of processes, -1 for all cores, or the address of a Dask scheduler. The
            result does not depend on it.
        group : str, optional
            The column that defines the groups of a multi-group model.
        equal : str or list of str, optional
            What is equal across groups, like lavaan's ``group.equal``: "loadings",
            "intercepts", "thresholds", "regressions", and under "laplace" and "ml" "residuals".
        missing : {"available", "listwise"}, default "available"
            Use incomplete cases too (FIML under "laplace" and "ml"), or drop them.
        na_values : number, str or list, optional
            Codes that mean a missing value, such as -99.
        ignore_case : bool, default False
            Match the model's names to columns even if they differ in case or spacing.
        ordered : str or list of str, optional
            The columns that are binary or ordinal, like an ``ordered:`` line; True for all
            outcomes and indicators. Needs "ml".
        cluster : str, optional
            The column that names each case's cluster, such as its school. Standard errors, tests
            and the bootstrap then allow for the likeness of a cluster's cases.
        sampling_weights : str, optional
            The column of sampling weights. They are scaled to sum to the number of cases, and
            bring robust standard errors. Needs "laplace" or "ml".
        std_lv : bool, default False
            Scale each factor by a variance of 1 instead of by its first loading, as in lavaan. For
            a factor that something explains, that is its residual variance, which "cls" refuses.
        orthogonal : bool, default False
            Fix the covariances of the latents at 0, as in lavaan. Regressions stay free, and so
            does a covariance that a ``~~`` line states.

        Returns
        -------
        Fit
            You get one even if the estimation failed, so check its `converged`, `identified` and
            `warnings`.

        Raises
        ------
        ModelError, DataError, SolverError
            If the model or an option, the data, or the solver cannot be used.

        Notes
        -----
        For estimates that you will publish, use "laplace" or "ml". Both assume that the errors and
        the exogenous latents are normal, and for a linear model they agree. For a nonlinear one,
        "laplace" approximates the likelihood that "ml" integrates numerically. It takes bounds on
        the scores, soft constraints, any solver and any number of latents. "ml" is more accurate
        for a sharp curve with noisy indicators.

        Least squares assumes no distribution. It also accepts equalities on each case's scores,
        and equations without a single outcome. But it is biased however large the sample, the
        more so the noisier the indicators are, and its intervals do not allow for that bias. It
        also needs the columns in similar units.

        Examples
        --------
        >>> data = sem.example("democracy").data
        >>> model = sem.Model("ind60 =~ x1 + x2 + x3; y1 ~ b*ind60; b <= 1")
        >>> fit = model.fit(data, estimator="laplace")
        >>> print(round(fit.params["b"], 3))
        1.0
        """
        profile = find_profile(solver, solver_options)
        options = Options(
            profile,
            weights,
            weight_options or {},
            estimator,
            ml_options or {},
            starts,
            seed,
            jobs,
            loss,
        )
        find_estimator(options)  # a wrong name is said before any data are read
        reading = DataOptions.given(locals())
        if groups := as_groups(data):
            files = (*self._files, *(file for own in groups.values() for file in own._files))
            reading = replace(reading, inputs=files, input_names=tuple(f.name for f in files))
            spec, dataset = prepare_moments(self._parsed, groups, reading, options)
        else:
            frame, reading = self._reading(data, reading)
            spec, dataset = prepare(self._parsed, frame, reading)
        refuse_other_outcomes(spec, options)
        # Said at once, since a fault in the input can make the fit take very long.
        early = (*find_estimator(options).limitations(spec), *dataset.warnings, *spec.warnings)
        warn(early, InputWarning)
        with progress("Fitting"):
            results = run_fit(spec, dataset, options)
        warn(message for message in results.warnings if message not in early)
        return Fit(results, self.text, reading)

    @explaining_keywords(_ADVICE)
    def build(
        self,
        data: Any,
        weights: str | Mapping[str, float] = "Ww",
        *,
        estimator: str = "cls",
        loss: str = "squared",
        solver: Any = "ipopt",
        solver_options: Mapping[str, Any] | None = None,
        weight_options: Mapping[str, Any] | None = None,
        ml_options: Mapping[str, Any] | None = None,
        starts: int = 1,
        seed: int = 0,
        group: str | None = None,
        equal: str | Sequence[str] = (),
        missing: str = "available",
        na_values: float | str | Sequence[float | str] = (),
        ignore_case: bool = False,
        ordered: str | Sequence[str] | bool = (),
        cluster: str | None = None,
        sampling_weights: str | None = None,
        std_lv: bool = False,
        orthogonal: bool = False,
    ) -> Problem:
        """Set up the problem as a Pyomo model that you can edit.

        Parameters
        ----------
        data : DataFrame, dict of columns, or path
            One row for each case. A path may name a CSV, Excel, SPSS, Stata or Parquet file.
            To choose a sheet or a delimiter, read the file with `read_data` first.
        weights : {"Ww", "W1", "Wn", "Wo", "Wa"} or dict, default "Ww"
            How much each equation counts in least squares. "W1" gives each the
            weight 1. "Wn" gives little weight to equations with several latents. "Ww" fits with
            "Wn" first and then weights by 1 / residual variance. "Wo" and "Wa" adjust the
            weights of "Ww" further. A dict such as ``{"x1": 4}`` gives your own weights by
            equation label, with 1 for a label left out.
        estimator : {"cls", "laplace"}, default "cls"
            Case-based least squares, or maximum likelihood by Laplace's method. See `fit`.
        loss : {"squared", "huber", "absolute"}, default "squared"
            What an error costs under "cls". See `fit`.
        solver : str, path or Pyomo solver, default "ipopt"
            "ipopt", "schur", "ipopt-lbfgs", "trust-constr", "pounce", "uno" or "scip"; a TOML file
            that names a solver and its options; or any Pyomo solver or its name. "schur" is much
            faster on large data.
        solver_options : dict, optional
            Options of the solver, such as ``max_iter``, ``time_limit`` (seconds) and ``tol``.
        weight_options : dict, optional
            Only for "Wo" and "Wa". ``box`` (default 1.5) is the largest factor by which a weight
            may differ from that of "Ww". "Wo" tries to make weight times residual variance the
            same in all equations: ``penalty`` (default 0.1) says how hard it tries, and
            ``exact=True`` requires them to be the same.
        ml_options : dict, optional
            For "laplace": ``se`` and ``fixed_x``, as in `fit`.
        starts : int, default 1
            Above 1, adds random starts to those that the fit tries by itself. The best result
            is kept, and `Fit.optima` lists the distinct optima.
        seed : int, default 0
            Seed for the random start values that follow the first.
        group : str, optional
            The column that defines the groups of a multi-group model.
        equal : str or list of str, optional
            What is equal across groups, like lavaan's ``group.equal``: "loadings",
            "intercepts", "regressions", and under "laplace" also "residuals".
        missing : {"available", "listwise"}, default "available"
            Use incomplete cases too, or drop them.
        na_values : number, str or list, optional
            Codes that mean a missing value, such as -99.
        ignore_case : bool, default False
            Match the model's names to columns even if they differ in case or spacing.
        ordered : str or list of str, optional
            The binary and ordinal columns, which only "ml" fits.
        cluster : str, optional
            The column that names each case's cluster. See `fit`.
        sampling_weights : str, optional
            The column of sampling weights. See `fit`.
        std_lv : bool, default False
            Scale each factor by a variance of 1, as in lavaan.
        orthogonal : bool, default False
            Fix the covariances of the latents at 0, as in lavaan.

        Returns
        -------
        Problem
            The problem that `fit` would solve with these options, at its start values.

        Examples
        --------
        >>> example = sem.example("regression")
        >>> problem = example.model.build(example.data[:50], weights="W1")
        >>> problem.pyomo.p["a"].setub(0.4)
        >>> print(round(problem.solve().params["a"], 3))
        0.4
        """
        profile = find_profile(solver, solver_options)
        options = Options(
            profile,
            weights,
            weight_options or {},
            estimator,
            ml_options or {},
            starts,
            seed,
            loss=loss,
        )
        if (build := find_estimator(options).build) is None:
            raise no_pyomo_model(options)
        reading = DataOptions.given(locals())
        frame, reading = self._reading(data, reading)
        with one_thread(), explaining_memory():
            spec, dataset = prepare(self._parsed, frame, reading)
            refuse_other_outcomes(spec, options)
            built = build(with_knots_placed(spec, dataset, options), dataset, options)
        return Problem(built, self.text, reading)

    @explaining_keywords(_ADVICE)
    def compare(
        self,
        data: Any,
        solvers: Sequence[Any] | None = None,
        weights: str | Mapping[str, float] = "Ww",
        *,
        estimator: str = "cls",
        loss: str = "squared",
        solver_options: Mapping[str, Any] | None = None,
        weight_options: Mapping[str, Any] | None = None,
        ml_options: Mapping[str, Any] | None = None,
        group: str | None = None,
        equal: str | Sequence[str] = (),
        missing: str = "available",
        na_values: float | str | Sequence[float | str] = (),
        ignore_case: bool = False,
        ordered: str | Sequence[str] | bool = (),
        cluster: str | None = None,
        sampling_weights: str | None = None,
        std_lv: bool = False,
        orthogonal: bool = False,
    ) -> Comparison:
        """Solve one problem with several solvers, from the same start.

        Parameters
        ----------
        data : DataFrame, dict of columns, or path
            One row for each case. A path may name a CSV, Excel, SPSS, Stata or Parquet file.
            To choose a sheet or a delimiter, read the file with `read_data` first.
        solvers : list, optional
            The solvers to compare, each in a form that `fit` accepts as `solver`. By default all
            that `fit` lists by name, except "scip" and "uno".
        weights : str or dict, default "Ww"
            As in `fit`. Estimated weights are found once, and then fixed for all solvers.
        estimator : {"cls", "laplace"}, default "cls"
            Case-based least squares, or maximum likelihood by Laplace's method. See `fit`.
        loss : {"squared", "huber", "absolute"}, default "squared"
            What an error costs under "cls". See `fit`.
        solver_options : dict, optional
            Options for every solver, such as ``time_limit`` (seconds).
        weight_options : dict, optional
            Only for "Wo" and "Wa". ``box`` (default 1.5) is the largest factor by which a weight
            may differ from that of "Ww". "Wo" tries to make weight times residual variance the
            same in all equations: ``penalty`` (default 0.1) says how hard it tries, and
            ``exact=True`` requires them to be the same.
        ml_options : dict, optional
            For "laplace": ``se`` and ``fixed_x``, as in `fit`.
        group : str, optional
            The column that defines the groups of a multi-group model.
        equal : str or list of str, optional
            What is equal across groups, like lavaan's ``group.equal``: "loadings",
            "intercepts", "regressions", and under "laplace" also "residuals".
        missing : {"available", "listwise"}, default "available"
            Use incomplete cases too, or drop them.
        na_values : number, str or list, optional
            Codes that mean a missing value, such as -99.
        ignore_case : bool, default False
            Match the model's names to columns even if they differ in case or spacing.
        ordered : str or list of str, optional
            The binary and ordinal columns, which only "ml" fits.
        cluster : str, optional
            The column that names each case's cluster. See `fit`.
        sampling_weights : str, optional
            The column of sampling weights. See `fit`.
        std_lv : bool, default False
            Scale each factor by a variance of 1, as in lavaan.
        orthogonal : bool, default False
            Fix the covariances of the latents at 0, as in lavaan.

        Returns
        -------
        Comparison
            A solver that fails or refuses the problem does not stop the others.

        Examples
        --------
        >>> example = sem.example("regression")
        >>> comparison = example.model.compare(example.data, ["ipopt", "schur"])
        >>> list(comparison.table()["status"])
        ['optimal', 'optimal']
        """
        options = Options(
            find_profile("ipopt"),
            weights,
            weight_options or {},
            estimator,
            ml_options or {},
            loss=loss,
        )
        reading = DataOptions.given(locals())
        frame, reading = self._reading(data, reading)
        found = compare_solvers(self._parsed, frame, reading, options, solvers, solver_options)
        warn(found.warnings)
        return found
