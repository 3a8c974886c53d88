"""Finds a Pyomo solver by name, and says why where it cannot run here."""

import os
import shutil
from importlib import import_module
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

from pyomo_sem.errors import SolverError, did_you_mean
from pyomo_sem.solving.interfaces import silenced
from pyomo_sem.solving.profiles import IPOPT, SCHUR, TRUST_CONSTR, Profile, shipped_profiles

# Our extra for a solver, and the module that it installs. Nothing else is ever imported for one.
_EXTRAS = {
    "pounce": ("pounce", "pyomo_pounce"),
    "pounce_v2": ("pounce", "pyomo_pounce"),
    "scip_direct": ("scip", "pyscipopt"),
    "scip_persistent": ("scip", "pyscipopt"),
}


def install_command(profile: Profile) -> str | None:
    """For a solver that is one of our extras; it is run in the project's checkout."""
    known = isinstance(profile.solver, str) and profile.solver in _EXTRAS
    return f'pip install ".[{_EXTRAS[profile.solver][0]}]"' if known else None


def pyomo_solver(profile: Profile) -> Any:
    """The profile's solver as an object that can run."""
    with silenced():
        solver = _named(profile) if isinstance(profile.solver, str) else profile.solver
        available = _is_available(solver)
    if not available:
        built_in = f' For the IPOPT that pyomo-sem brings, write "{IPOPT}".'
        raise SolverError(
            f"The solver {profile.name} cannot run here: Pyomo does not find its program, library "
            "or licence. Install it, or choose one that 'pyomo-sem solvers' lists."
            + built_in
            * (profile.solver in ("ipopt", "ipopt_v2", "cyipopt"))
        )
    return solver


def _is_available(solver: Any) -> bool:
    if type(solver).__name__ == "PyomoCyIpoptSolver":  # it says yes without its ASL library
        from pyomo.contrib.pynumero.asl import AmplInterface

        if not AmplInterface.available():
            return False
    try:
        return bool(solver.available()) if hasattr(solver, "available") else True
    except Exception:  # the old interface says no by raising, and each solver in its own way
        return False


def _named(profile: Profile) -> Any:
    name = profile.solver
    if name in _EXTRAS:
        extra, module = _EXTRAS[name]
        try:
            import_module(module)
        except ImportError:
            raise SolverError(
                f"The solver {profile.name} needs the extra '{extra}', which is not installed. "
                f"In your checkout of pyomo-sem, run: {install_command(profile)}"
            ) from None
        if name in NewSolverFactory:
            return NewSolverFactory(name)
    # Pyomo takes a name that it does not know for a program that reads AMPL's files.
    is_program = name.replace("-", "_").isidentifier() and shutil.which(name) is not None
    if name.partition(":")[0] in _registered() or is_program:
        return pyo.SolverFactory(name)
    if name in NewSolverFactory:
        return NewSolverFactory(name)
    if name in shipped_profiles():
        raise SolverError(
            f"'{name}' is a profile's name. In a profile of your own, write: "
            f'solver = "{shipped_profiles()[name].solver}"'
        )
    if os.path.isfile(f"{name}.toml"):  # noqa: PTH113  (Path raises on a name that is too long)
        raise SolverError(f"There is no solver '{name}'. For that profile, write '{name}.toml'.")
    nearest = did_you_mean(name, [*_registered(), SCHUR, TRUST_CONSTR, *shipped_profiles()])
    raise SolverError(
        f"There is no solver '{name}'.{nearest} Give one of {', '.join(shipped_profiles())}, "
        "the path of a profile that ends in .toml, or the name of a Pyomo solver."
    )


def _registered() -> list[str]:
    return [name for name in pyo.SolverFactory if not name.startswith("_")]
