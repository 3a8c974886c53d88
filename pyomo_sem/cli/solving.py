"""The commands that list and compare solvers."""

import textwrap
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pyomo_sem.cli import arguments as a
from pyomo_sem.cli.output import NOT_CONVERGED, print_json, print_warnings, working
from pyomo_sem.errors import SolverError
from pyomo_sem.progress import progress
from pyomo_sem.shipped import shipped_folder
from pyomo_sem.solving.profiles import Profile, shipped_profiles
from pyomo_sem.solving.registry import find_profile, install_command

if TYPE_CHECKING:
    from pyomo_sem.comparison import Comparison

Solvers = Annotated[
    list[str] | None,
    typer.Option(
        "--solver",
        metavar="S",
        help="One, or several as in ipopt,schur. Without it, all but scip and uno.",
    ),
]
TimeLimit = Annotated[float | None, typer.Option(metavar="SECONDS", help="For each solver's run.")]


def _description(profile: Profile) -> dict[str, Any]:
    try:
        find_profile(profile)
        reason = None
    except SolverError as error:
        reason = str(error)
    return {
        "available": reason is None,
        "description": profile.description,
        "reason": reason,
        "install": install_command(profile),
        "solver": profile.solver,
        "options": profile.options,
        "path": str(shipped_folder("solvers") / f"{profile.name}.toml"),
    }


def solvers(json: a.Json = False) -> None:
    """List the solver profiles, and which of them can run here."""
    with progress("Looking"):
        known = {name: _description(profile) for name, profile in shipped_profiles().items()}
    if json:
        print_json(known)
        return
    for name, facts in known.items():
        print(f"{name:<14}{'ready' if facts['available'] else 'missing':<9}{facts['description']}")
        if facts["reason"]:
            # The command stays on one line, so that it can be copied.
            told = f"In your checkout, run: {facts['install']}" if facts["install"] else None
            print(textwrap.indent(textwrap.fill(told or facts["reason"], 57), " " * 23))
    print("\nAny other Pyomo solver works by its name. To make your own profile, copy one from")
    print(shipped_folder("solvers"))


def _record(comparison: "Comparison") -> dict[str, Any]:
    rows = {}
    for name, row in comparison.table().to_dict("index").items():
        fit = comparison.fits.get(str(name))
        rows[name] = row | {
            "iterations": None if fit is None else fit.iterations,
            "converged": fit is not None and fit.converged,
            "note": comparison.notes.get(str(name)),
            "params": None if fit is None else fit.params.to_dict(),
        }
    best = rows.get(comparison.best, {})
    return {
        "solvers": rows,
        "best": comparison.best,
        "params": best.get("params"),
        "objective": best.get("objective"),
        "converged": comparison.converged,
        "warnings": comparison.warnings,
    }


@a.taking(a.TUNING, a.MATCHING, a.SAMPLING, a.MISSING, a.READING)
def compare(
    model: a.ModelFile,
    data: a.DataFile,
    solvers: Solvers = None,
    weights: a.Weights = "Ww",
    time_limit: TimeLimit = None,
    json: a.Json = False,
    estimator: a.Estimator = "cls",
    ml_options: a.MlOptions = None,
    **given: Any,
) -> None:
    """Solve one problem from the same start with several solvers."""
    keywords = a.fit_keywords(
        given | {"weights": weights, "estimator": estimator, "ml_options": ml_options}
    )
    names = [n for s in solvers or () for n in ([s] if s.endswith(".toml") else s.split(","))]
    if time_limit is not None:
        keywords["solver_options"]["time_limit"] = time_limit
    with working("Working"):
        from pyomo_sem.model import Model

        parsed = Model.from_file(model)
        comparison = parsed.compare(a.read_frame(data, given), names or None, **keywords)
    if json:
        print_json(_record(comparison))
    else:
        print(comparison.summary())
    print_warnings(comparison.warnings)
    if not comparison.converged:
        raise typer.Exit(NOT_CONVERGED)
