"""Nonlinear and constrained latent-variable models, on Pyomo and IPOPT.

Write a `Model` in lavaan's syntax or as equations, and call its `fit` method, which returns a
`Fit`. ``help(sem.Model)`` describes the syntax, and ``help(sem.Model.fit)`` the estimators.

`Model.build` gives a Pyomo model to edit. `read_data` reads data files, `Moments` holds a
covariance matrix, `load` reads a saved fit, and `plots` draws results. `Design`, `simulate` and
`study` run Monte Carlo studies.

Examples
--------
>>> import pyomo_sem as sem
>>> model = sem.Model("ind60 =~ x1 + x2 + x3; y1 ~ ind60")
>>> fit = model.fit(sem.example("democracy").data, estimator="laplace")
>>> fit.converged
True
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo_sem.errors import DataError, ModelError, SemError, SemWarning, SolverError
from pyomo_sem.registration import register_solver
from pyomo_sem.version import __version__ as __version__

if TYPE_CHECKING:
    from pyomo_sem import plots
    from pyomo_sem.comparison import Comparison
    from pyomo_sem.data.moments import Moments
    from pyomo_sem.data.reading import read_data
    from pyomo_sem.examples import example
    from pyomo_sem.fit import Fit, load
    from pyomo_sem.model import Model
    from pyomo_sem.problem import Problem
    from pyomo_sem.simulation.design import Design
    from pyomo_sem.simulation.sampling import simulate
    from pyomo_sem.simulation.studies import study

__all__ = [
    "Comparison",
    "DataError",
    "Design",
    "Fit",
    "Model",
    "ModelError",
    "Moments",
    "Problem",
    "SemError",
    "SemWarning",
    "SolverError",
    "example",
    "load",
    "plots",
    "read_data",
    "simulate",
    "study",
]

# Imported on first use, so that `pyomo-sem --help` needs neither pandas nor Pyomo.
_MODULES = {
    "Comparison": "comparison",
    "Design": "simulation.design",
    "Fit": "fit",
    "Model": "model",
    "Moments": "data.moments",
    "Problem": "problem",
    "example": "examples",
    "load": "fit",
    "read_data": "data.reading",
    "simulate": "simulation.sampling",
    "study": "simulation.studies",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("pyomo_sem.plots")
    if name not in _MODULES:
        raise AttributeError(f"module 'pyomo_sem' has no attribute '{name}'")
    return getattr(import_module(f"pyomo_sem.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


register_solver()
