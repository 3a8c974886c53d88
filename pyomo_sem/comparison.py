"""One problem, solved from the same start by several solvers."""

import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sem.data.options import DataOptions
from pyomo_sem.errors import SolverError, explaining_memory
from pyomo_sem.estimators.registry import find_estimator, no_pyomo_model, refuse_other_outcomes
from pyomo_sem.fit import Fit
from pyomo_sem.fitting import prepare, run_fit
from pyomo_sem.language import Parsed, parse
from pyomo_sem.options import Options
from pyomo_sem.parallel import one_thread
from pyomo_sem.placing import with_knots_placed
from pyomo_sem.progress import progress
from pyomo_sem.solving.profiles import Profile, shipped_profiles, solver_name
from pyomo_sem.solving.registry import ONLY_BY_NAME, find_profile
from pyomo_sem.solving.solution import SAME_OBJECTIVE, Stop

_WIDTH = 80
_SHORT_STATUS = {
    Stop.NOT_AN_OPTIMUM: "not an optimum",
    Stop.PLATEAU: "plateau",
    Stop.INVALID_NUMBER: "not a number",
}


@dataclass(frozen=True, eq=False)
class _Entry:
    status: str
    # The full status or the error, where the table's word leaves something out.
    note: str = ""
    fit: Fit | None = None
    objective: float = np.nan
    seconds: float = np.nan

    @property
    def converged(self) -> bool:
        return self.fit is not None and self.fit.converged


class Comparison:
    """The results of several solvers on one problem, as `Model.compare` returns them.

    Attributes
    ----------
    fits : dict
        A `Fit` for each solver, except those that refused the problem or crashed.
    notes : dict
        By solver, the full status or error message where the table has only a short form.
    best : str or None
        The first solver that converged at the lowest objective.
    converged : bool
        Whether any solver converged.
    warnings : list of str
        Those of the comparison and of the best fit.
    """

    def __init__(self, entries: dict[str, _Entry], about: str, warnings: list[str]) -> None:
        self._entries, self._about = entries, about
        self.fits = {name: entry.fit for name, entry in entries.items() if entry.fit is not None}
        self.notes = {name: entry.note for name, entry in entries.items() if entry.note}
        reached = {name: entry.objective for name, entry in entries.items() if entry.converged}
        lowest = min(reached.values(), default=np.nan)
        self.converged = bool(reached)
        # The first of those that reached the lowest objective.
        self.best: str | None = next(
            (n for n, value in reached.items() if value <= lowest + SAME_OBJECTIVE * abs(lowest)),
            None,
        )
        self.warnings = warnings + ([] if self.best is None else self.fits[self.best].warnings)

    def table(self) -> pd.DataFrame:
        """Tabulate the results, with a row for each solver.

        Returns
        -------
        DataFrame
            The columns are ``status``, ``objective`` (with penalties), ``violation`` (the largest
            of a hard constraint), ``distance`` (the largest difference from an estimate of the
            best solver), ``iterations`` and ``seconds``.
        """
        rows = [
            (entry.status, entry.objective, *self._measures(entry.fit), entry.seconds)
            for entry in self._entries.values()
        ]
        columns = ["status", "objective", "violation", "distance", "iterations", "seconds"]
        table = pd.DataFrame(rows, pd.Index(self._entries, name="solver"), columns)
        return table.astype({"iterations": "Int64"})

    def _measures(self, fit: Fit | None) -> tuple[float, float, int | None]:
        if fit is None:
            return np.nan, np.nan, None
        hard = fit.constraints["violation"][fit.constraints["kind"] == "hard"].to_numpy()
        distance = np.nan
        if self.best is not None:
            distance = (fit.params - self.fits[self.best].params).abs().to_numpy().max(initial=0)
        return float(hard.max(initial=0)), float(distance), fit.iterations

    def summary(self) -> str:
        """Describe the comparison: the table and its notes.

        Returns
        -------
        str
            Text for printing, 80 columns wide.
        """
        line = "{:<15} {:<15} {:>13} {:>9} {:>8} {:>6} {:>8}".format
        lines = [line("solver", "status", "objective", "violation", "distance", "iter.", "seconds")]
        for name, row in self.table().iterrows():
            forms = zip(row.iloc[1:], (".7g", ".1e", ".1e", ".0f", ".3f"), strict=True)
            numbers = ["-" if pd.isna(value) else format(value, form) for value, form in forms]
            shown = str(name) if len(str(name)) <= 15 else "…" + str(name)[-14:]
            lines.append(line(shown, row["status"], *numbers))
        about = self._about
        if self.best is not None:
            about += f" Distance: the largest difference from the estimates of {self.best}."
        paragraphs = [about, *(f"{name}: {note}" for name, note in self.notes.items())]
        wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join([*lines, "", *map(wrapper.fill, paragraphs)])

    def __repr__(self) -> str:
        return self.summary()


def _profiles(solvers: Any, options: Mapping[str, Any] | None) -> dict[str, Profile | SolverError]:
    if solvers is None:
        solvers = [name for name in shipped_profiles() if name not in ONLY_BY_NAME]
    elif isinstance(solvers, str | PathLike) or not isinstance(solvers, Sequence):
        solvers = [solvers]
    if not solvers:
        raise SolverError("There is no solver to compare. Name one, or leave the list out.")
    profiles: dict[str, Profile | SolverError] = {}
    for solver in solvers:
        name, count = solver_name(solver), 1
        while name in profiles:
            count += 1
            name = f"{solver_name(solver)} ({count})"
        try:
            profiles[name] = find_profile(solver, options)
        except SolverError as error:
            profiles[name] = error
    if all(isinstance(profile, SolverError) for profile in profiles.values()):
        raise SolverError(str(next(iter(profiles.values()))))
    return profiles


def _load_libraries(profile: Profile) -> None:
    """A tiny fit, so that no solver's time holds an import. The user's own objects are spared."""
    if isinstance(profile.solver, str):
        frame = pd.DataFrame({"x": [0.0, 1.0, 2.0], "y": [0.0, 2.0, 1.0]})
        with suppress(SolverError):
            tiny = prepare(parse("y = a*x + b; a + b == 1"), frame, DataOptions())
            run_fit(*tiny, Options(profile, "W1"))


def _short_status(stop: Stop, fit: Fit) -> str:
    if stop.converged and not fit.converged:
        return "saddle point"
    return _SHORT_STATUS.get(stop, stop.name.lower().replace("_", " "))


def compare_solvers(
    parsed: Parsed,
    frame: pd.DataFrame,
    reading: DataOptions,
    options: Options,
    solvers: Any,
    solver_options: Mapping[str, Any] | None,
) -> Comparison:
    """`options.profile` does what must be done once for all the solvers."""
    if (prepared := find_estimator(options).contest) is None:
        raise no_pyomo_model(options)
    profiles = _profiles(solvers, solver_options)
    spec, dataset = prepare(parsed, frame, reading)
    refuse_other_outcomes(spec, options)
    entries: dict[str, _Entry] = {}
    with one_thread(), progress("Comparing", len(profiles)) as advance:
        contest = prepared(with_knots_placed(spec, dataset, options), dataset, options)
        for name, profile in profiles.items():
            if isinstance(profile, SolverError):
                entries[name] = _Entry("cannot run", str(profile))
            else:
                _load_libraries(profile)
                try:
                    with explaining_memory():
                        results, stop, objective, seconds = contest.attempt(profile)
                except SolverError as error:
                    entries[name] = _Entry("failed" if error.__cause__ else "refused", str(error))
                else:
                    fit = Fit(results, parsed.text, reading)
                    status = _short_status(stop, fit)
                    note = "" if fit.status == status else fit.status
                    entries[name] = _Entry(status, note, fit, objective, seconds)
            advance()
    return Comparison(entries, contest.about, contest.warnings)
