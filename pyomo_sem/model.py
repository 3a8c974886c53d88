"""`Model`: model text, ready to be fitted to data."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import pandas as pd

from pyomo_sem.arguments import as_tuple, explaining_keywords
from pyomo_sem.comparison import Comparison, compare_solvers
from pyomo_sem.data.options import DataOptions
from pyomo_sem.data.origin import Origin, data_files
from pyomo_sem.data.selecting import as_frame
from pyomo_sem.errors import InputWarning, ModelError, warn
from pyomo_sem.estimators.cls.problem import LeastSquares
from pyomo_sem.estimators.registry import find_estimator
from pyomo_sem.fit import Fit
from pyomo_sem.fitting import prepare, resolve_on, run_fit
from pyomo_sem.language import guess_columns, parse, read_model_text, resolve
from pyomo_sem.language.printing import format_spec
from pyomo_sem.options import Options
from pyomo_sem.parallel import one_thread
from pyomo_sem.problem import Problem
from pyomo_sem.progress import progress
from pyomo_sem.solving.registry import find_profile

# For keywords of `read_data`, and of lavaan's functions.
_ADVICE = {
    **{
        name: f"Read the file first, with sem.read_data(path, {name}=...), and pass the result."
        for name in ("sheet", "encoding", "delimiter", "decimal", "header_row", "id_column")
    },
    "group_equal": "Write equal=['loadings', 'intercepts'].",
    "std_lv": "Free each first loading with 'NA*', and add the line 'normalize: all'.",
    "orthogonal": "Add the line 'uncorrelated: latents'.",
    "meanstructure": "Intercepts are always estimated.",
    "se": "Use ml_options={'se': 'robust'}, or fit.bootstrap().",
    "bootstrap": "Call fit.bootstrap() on the result.",
    "ordered": "All variables are taken as continuous.",
}


class Model:
    """A model in the equation form, in lavaan's syntax, or in both."""

    def __init__(self, text: str) -> None:
        if isinstance(text, PathLike) or re.fullmatch(r"[^\n=~#]+\.sem", str(text)):
            raise ModelError(f"'{text}' is a file's name. Read it with Model.from_file.")
        self._parsed = parse(text)
        self._files: tuple[Path, ...] = ()

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        model = cls.__new__(cls)
        model._parsed = parse(read_model_text(path), str(path))
        model._files = (Path(path).absolute(),)
        return model

    @property
    def text(self) -> str:
        return self._parsed.text

    def _reading(
        self, data: Any, group: Any, equal: Any, missing: str, na_values: Any, ignore_case: bool
    ) -> tuple[pd.DataFrame, DataOptions]:
        frame = as_frame(data)
        files = (*self._files, *data_files(frame))
        names = (
            *(file.name for file in self._files),
            *filter(None, [Origin.of(frame).description]),
        )
        choices = group, as_tuple(equal), missing, as_tuple(na_values), ignore_case
        return frame, DataOptions(*choices, files, names)

    @explaining_keywords(_ADVICE)
    def equations(
        self,
        data: Any = None,
        *,
        group: str | None = None,
        equal: str | Sequence[str] = (),
        ignore_case: bool = False,
    ) -> str:
        """What the model stands for, in the equation form. Without data, columns are guessed."""
        if data is None and group is not None:
            raise ModelError("The groups' equations depend on the data. Give the data too.")
        if data is None:
            return format_spec(resolve(self._parsed, guess_columns(self._parsed)))
        reading = DataOptions(group, as_tuple(equal), ignore_case=ignore_case)
        return format_spec(resolve_on(self._parsed, as_frame(data), reading))

    @explaining_keywords(_ADVICE)
    def fit(
        self,
        data: Any,
        weights: str | Mapping[str, float] = "Ww",
        *,
        estimator: str = "cls",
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
    ) -> Fit:
        """Fits the model to a DataFrame or a file. docs/api.md describes the options."""
        profile = find_profile(solver, solver_options)
        options = Options(
            profile, weights, weight_options or {}, estimator, ml_options or {}, starts, seed, jobs
        )
        find_estimator(options)  # a wrong name is said before any data are read
        frame, reading = self._reading(data, group, equal, missing, na_values, ignore_case)
        spec, dataset = prepare(self._parsed, frame, reading)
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
        solver: Any = "ipopt",
        solver_options: Mapping[str, Any] | None = None,
        weight_options: Mapping[str, Any] | None = None,
        starts: int = 1,
        seed: int = 0,
        group: str | None = None,
        equal: str | Sequence[str] = (),
        missing: str = "available",
        na_values: float | str | Sequence[float | str] = (),
        ignore_case: bool = False,
    ) -> Problem:
        """The least-squares problem that `fit` would solve with these options."""
        profile = find_profile(solver, solver_options)
        options = Options(profile, weights, weight_options or {}, starts=starts, seed=seed)
        frame, reading = self._reading(data, group, equal, missing, na_values, ignore_case)
        with one_thread():
            estimator = LeastSquares(*prepare(self._parsed, frame, reading), options)
        return Problem(estimator, self.text, reading)

    @explaining_keywords(_ADVICE)
    def compare(
        self,
        data: Any,
        solvers: Sequence[Any] | None = None,
        weights: str | Mapping[str, float] = "Ww",
        *,
        solver_options: Mapping[str, Any] | None = None,
        weight_options: Mapping[str, Any] | None = None,
        group: str | None = None,
        equal: str | Sequence[str] = (),
        missing: str = "available",
        na_values: float | str | Sequence[float | str] = (),
        ignore_case: bool = False,
    ) -> Comparison:
        """Solves one least-squares problem with each solver; by default, all profiles but scip."""
        options = Options(find_profile("ipopt"), weights, weight_options or {})
        frame, reading = self._reading(data, group, equal, missing, na_values, ignore_case)
        found = compare_solvers(self._parsed, frame, reading, options, solvers, solver_options)
        warn(found.warnings)
        return found
