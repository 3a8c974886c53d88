"""`Problem`: for people who drive Pyomo themselves."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.data.options import DataOptions
from pyomo_sem.errors import explaining_memory, warn
from pyomo_sem.estimators.base import Built
from pyomo_sem.estimators.sweep import sweep
from pyomo_sem.fit import Fit
from pyomo_sem.parallel import one_thread
from pyomo_sem.progress import progress
from pyomo_sem.solving.registry import find_profile


class Problem:
    """An estimation problem as a Pyomo model, as `Model.build` returns it.

    Edit the ConcreteModel in `pyomo`, then call `solve`. Or solve it with a Pyomo solver
    yourself, then call `result`. Both return a `Fit`.

    Examples
    --------
    >>> example = sem.example("regression")
    >>> problem = example.model.build(example.data[:50], weights="W1")
    >>> import pyomo.environ as pyo
    >>> m = problem.pyomo
    >>> m.order = pyo.Constraint(expr=m.Z[0, "X"] >= m.Z[1, "X"] + 1)
    >>> problem.solve().converged
    True
    """

    def __init__(self, built: Built, model_text: str, data_options: DataOptions) -> None:
        self._built, self._model_text, self._data_options = built, model_text, data_options

    @property
    def pyomo(self) -> Any:
        """The Pyomo ConcreteModel, in the units of the data.

        ``Z[i, latent]`` are the scores, with the cases numbered from 0. ``p[name]`` are the
        parameters. ``eps[i, label]`` are the errors and ``w[label]`` the weights of the equations.
        ``objective`` is the weighted sum of squared errors plus any penalties. ``constraints`` and
        ``case_constraints`` hold the constraints of the model text, and ``derived[name]`` its
        ``:=`` quantities. ``strength`` multiplies all of ``penalize:``, and
        ``threshold[label]`` is where Huber's loss turns linear.

        You may add or deactivate constraints and variables, fix variables, and change bounds,
        weights or the objective. What you add must be differentiable. Integer variables and SOS
        constraints need a solver that takes them, such as "scip".

        Under "laplace", ``objective`` is −2 log L plus any penalties, and ``p`` holds the variances
        too. There is no ``w``, and ``eps`` may be constrained but not changed.
        """
        with one_thread(), explaining_memory():
            return self._built.pyomo_model()

    def solve(self, solver: Any = None, solver_options: Mapping[str, Any] | None = None) -> Fit:
        """Solve the Pyomo model with your edits, starting from its current values.

        The solution is left in the model, so the next call starts from it.

        Parameters
        ----------
        solver : str, path or Pyomo solver, optional
            As in `Model.fit`. By default the solver given to `Model.build`.
        solver_options : dict, optional
            Options of the solver, such as ``max_iter``, ``time_limit`` (seconds) and ``tol``.

        Returns
        -------
        Fit
            After an edit, it has no `predict`, `bootstrap`, `profile` or `permutation_test`.

        Raises
        ------
        SolverError
            If the model holds something that the solver cannot take, such as an integer for IPOPT.
        """
        solver = self._built.profile if solver is None else solver
        profile = find_profile(solver, solver_options)
        with one_thread(), progress("Solving"), explaining_memory():
            results = self._built.solve(profile)
        warn(results.warnings)
        return Fit(results, self._model_text, self._data_options)

    def sweep(
        self,
        what: Any,
        values: Iterable[float],
        solver: Any = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Solve the model at each value of one parameter or Param, with the weights held.

        Each solve starts from the last solution. Afterwards the model is as it was.

        Parameters
        ----------
        what : str, or Pyomo Param or Var
            A parameter's name, a mutable Param such as ``m.w["x1"]``, or a variable.
        values : list of float
            The values, in the order in which to take them.
        solver : str, path or Pyomo solver, optional
            As in `solve`.
        solver_options : dict, optional
            As in `solve`.

        Returns
        -------
        DataFrame
            A row for each value. ``objective``, ``converged``, ``identified`` and ``status`` are
            as in a `Fit`. ``pyomo_objective`` is the value of the model's own objective, with
            penalties and edits. The estimates follow.

        Raises
        ------
        ModelError
            If a value is outside the bounds, or the weights are "Wo".

        Examples
        --------
        >>> example = sem.example("regression")
        >>> problem = example.model.build(example.data[:50])
        >>> problem.sweep("a", [0.4, 0.5, 0.6])["converged"].tolist()
        [True, True, True]
        """
        profile = find_profile(self._built.profile if solver is None else solver, solver_options)
        with one_thread(), explaining_memory(), np.errstate(all="ignore"):
            table, warnings = sweep(self._built.stepper(profile), what, values)
        warn(warnings)
        return table

    def result(self) -> Fit:
        """Make a fit from the model's current values, after you have solved it yourself.

        Returns
        -------
        Fit
            It counts as converged only if those values are an optimum.
        """
        with one_thread(), explaining_memory():
            results = self._built.result()
        warn(results.warnings)
        return Fit(results, self._model_text, self._data_options)
