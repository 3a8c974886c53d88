"""Solver profiles: which solver, with which options. Light enough for `--help`."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pyomo_sem.errors import SolverError, did_you_mean
from pyomo_sem.shipped import shipped_folder

IPOPT = "pyomo_sem.ipopt"


@dataclass(frozen=True)
class Profile:
    name: str
    # One of our own solvers, the name of any other Pyomo solver, or a Pyomo solver object.
    solver: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    description: str = ""

    def with_options(self, options: Mapping[str, Any] | None) -> Self:
        if options is not None and not isinstance(options, Mapping):
            raise SolverError("solver_options must be a dict, such as {'max_iter': 100}.")
        merged = {**self.options, **(options or {})}
        check_options(merged)
        return replace(self, options=merged)


@cache
def shipped_profiles() -> dict[str, Profile]:
    paths = sorted(shipped_folder("solvers").glob("*.toml"), key=lambda path: path.stem)
    return {path.stem: read_profile(path) for path in paths}


def read_profile(path: Path) -> Profile:
    try:
        table = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise SolverError(f"Cannot read the solver profile {path}: {error.strerror}.") from None
    except (UnicodeError, tomllib.TOMLDecodeError) as error:
        raise SolverError(f"The solver profile {path} is not TOML in UTF-8: {error}.") from None
    kinds = {"solver": str, "description": str, "options": dict}
    for key, value in table.items():
        if not isinstance(value, kinds.get(key, ())):
            raise SolverError(
                f"The solver profile {path} cannot have '{key}' like this. A profile has a text "
                f"'solver', a text 'description' and a table [options].{did_you_mean(key, kinds)}"
            )
    if "solver" not in table:
        raise SolverError(f'The solver profile {path} names no solver. Add: solver = "{IPOPT}"')
    return Profile(path.stem, **table)


def solver_name(solver: Any) -> str:
    """What to call anything that `find_profile` takes, even if it refuses it."""
    if isinstance(solver, str | PathLike):
        return Path(solver).stem if str(solver).endswith(".toml") else str(solver)
    return str(getattr(solver, "name", None) or type(solver).__name__)


def check_options(options: Mapping[str, Any]) -> None:
    """What holds for every solver. `max_iter` and `time_limit` (in seconds) are shared names."""
    for name, value in options.items():
        if not isinstance(name, str) or not isinstance(value, str | Real):
            raise SolverError(f"The solver option {name!r} must be a number or a text.")
    for name in ("max_iter", "time_limit"):
        value = options.get(name, 0)
        if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
            raise SolverError(
                f"The solver option {name} must be a number from 0 up, not {value!r}."
            )


def with_defaults(
    solver: str, options: Mapping[str, Any], defaults: Mapping[str, float]
) -> dict[str, float]:
    """For solvers whose few options are all numbers."""
    for name, value in options.items():
        if name not in defaults:
            raise SolverError(
                f"{solver} has no option '{name}'.{did_you_mean(name, defaults)} "
                f"Its options are {', '.join(defaults)}."
            )
        if not isinstance(value, Real) or not float(value) >= 0:
            raise SolverError(
                f"{solver}'s option {name} must be a number from 0 up, not {value!r}."
            )
    return {**defaults, **options}
