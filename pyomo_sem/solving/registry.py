"""Which solver a name means, and which adapter serves it. Light enough for `--help`."""

import os
import shutil
from collections.abc import Mapping
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_sem.errors import SolverError, did_you_mean
from pyomo_sem.solving.profiles import IPOPT, Profile, read_profile, shipped_profiles, solver_name

if TYPE_CHECKING:
    from pyomo_sem.solving.base import Adapter

# The adapters of our own solvers by name, and of Pyomo's by a class that they derive from.
_OWN = {
    IPOPT: "plugin.BuiltInIpopt",
    "pyomo_sem.schur": "schur.Schur",
    "pyomo_sem.uno": "uno.Uno",
    "scipy.trust-constr": "trust_constr.TrustConstr",
}
_BY_CLASS = {
    "scipdirect": "scip.Scip",
    "pounce": "ipopt_like.Pounce",
    "pyomocyipoptsolver": "ipopt_like.Cyipopt",
    "ipopt": "ipopt_like.IpoptLike",
}
# Left out of a comparison, since they take very long on all but small problems.
ONLY_BY_NAME = ("scip", "uno")
# Each extra's module, package and solvers. Nothing else is ever imported for a solver's name.
_EXTRAS = {
    "pounce": ("pyomo_pounce", "pyomo-pounce", ("pounce", "pounce_v2")),
    "scip": ("pyscipopt", "pyscipopt", ("scip_direct", "scip_persistent")),
    "uno": ("unopy", "unopy", ("pyomo_sem.uno",)),
}


def find_profile(solver: Any, options: Mapping[str, Any] | None = None) -> Profile:
    """`solver` is a profile, its name or its path, or any Pyomo solver by name or as an object.

    The profile that comes back can run here with its options.
    """
    if isinstance(solver, Profile):
        profile = solver
    elif isinstance(solver, PathLike) or (isinstance(solver, str) and solver.endswith(".toml")):
        profile = read_profile(Path(solver))
    elif isinstance(solver, str):
        profile = shipped_profiles().get(solver) or Profile(solver, solver)
    elif type(solver).__name__ == "UnknownSolver":  # SolverFactory's answer to a wrong name
        profile = Profile(solver.type, solver.type)
    elif type(solver).__module__ == "pyomo_sem.solving.adapters.plugin":
        profile = Profile(IPOPT, IPOPT, solver.plain_options())
    elif callable(getattr(solver, "solve", None)) and not isinstance(solver, type):
        profile = Profile(solver_name(solver), solver)
    else:
        raise SolverError(
            f"{solver!r} is not a solver. Give a profile's name or path, or a Pyomo solver."
        )
    profile = profile.with_options(options)
    adapter_for(profile).check_options()
    return profile


def adapter_for(profile: Profile) -> "Adapter":
    _import_extra(profile)
    solver, path = None, _OWN.get(profile.solver) if isinstance(profile.solver, str) else None
    if path is None:
        solver = _pyomo_solver(profile)
        path = _BY_CLASS.get(_kind(solver), "foreign.PyomoAdapter")
    module, name = path.split(".")
    return getattr(import_module(f"pyomo_sem.solving.adapters.{module}"), name)(profile, solver)


def fastest_profile() -> Profile:
    """For solves that the user chose no solver for."""
    return shipped_profiles()["schur"]


def profiles_in_turn() -> tuple[Profile, Profile]:
    """For such a solve that must not fail: the fastest, and then the default."""
    return fastest_profile(), shipped_profiles()["ipopt"]


def is_default_solver(profile: Profile) -> bool:
    return bool(profile.solver == IPOPT)


def _extra(profile: Profile) -> str | None:
    return next((extra for extra, (*_, names) in _EXTRAS.items() if profile.solver in names), None)


def install_command(profile: Profile) -> str | None:
    """For a solver that is one of our extras; it is run in the project's checkout."""
    return f'pip install ".[{extra}]"' if (extra := _extra(profile)) else None


def _import_extra(profile: Profile) -> None:
    if extra := _extra(profile):
        try:
            import_module(_EXTRAS[extra][0])
        except ImportError:
            raise SolverError(
                f"The solver {profile.name} needs the extra '{extra}', which is not installed. "
                f"In your checkout of pyomo-sem, run: {install_command(profile)}"
            ) from None


def extra_packages(profile: Profile) -> list[str]:
    """Those that the solver may come from, also if it was given as an object."""
    parts = str(profile.solver).replace("_", ".").split(".")
    return [package for extra, (_, package, _) in _EXTRAS.items() if extra in parts]


def _kind(solver: Any) -> str:
    """A solver of the interface appsi has other methods than its namesakes."""
    classes = [c for c in type(solver).__mro__ if ".appsi." not in c.__module__]
    return next((kind for kind in _BY_CLASS for c in classes if kind == c.__name__.lower()), "")


def _pyomo_solver(profile: Profile) -> Any:
    """The profile's solver as an object that can run."""
    from pyomo_sem.solving.adapters.interfaces import silenced

    with silenced():
        solver = _named(profile) if isinstance(profile.solver, str) else profile.solver
        available = _is_available(solver)
    if not available:
        means_ipopt = profile.solver in ("ipopt", "ipopt_v2", "cyipopt")
        built_in = f' For the IPOPT that pyomo-sem brings, write "{IPOPT}".' * means_ipopt
        raise SolverError(
            f"The solver {profile.name} cannot run here: Pyomo does not find its program, library "
            f"or licence. Install it, or choose one that 'pyomo-sem solvers' lists.{built_in}"
        )
    return solver


def _is_available(solver: Any) -> bool:
    from pyomo_sem.bridge.pyomo_internals import has_asl_library

    if _kind(solver) == "pyomocyipoptsolver" and not has_asl_library():  # it would say yes
        return False
    try:
        return bool(solver.available()) if hasattr(solver, "available") else True
    except Exception:  # the old interface says no by raising, and each solver in its own way
        return False


def _named(profile: Profile) -> Any:
    import pyomo.environ as pyo

    from pyomo_sem.bridge.pyomo_internals import contrib_solver

    name = profile.solver
    if _extra(profile) and (solver := contrib_solver(name)) is not None:
        return solver
    registered = [known for known in pyo.SolverFactory if not known.startswith("_")]
    # Pyomo takes a name that it does not know for a program that reads AMPL's files.
    is_program = name.replace("-", "_").isidentifier() and shutil.which(name) is not None
    if name.partition(":")[0] in registered or is_program:
        return pyo.SolverFactory(name)
    if (solver := contrib_solver(name)) is not None:
        return solver
    if name in shipped_profiles():
        raise SolverError(
            f"'{name}' is a profile's name. In a profile of your own, write: "
            f'solver = "{shipped_profiles()[name].solver}"'
        )
    if os.path.isfile(f"{name}.toml"):  # noqa: PTH113  (Path raises on a name that is too long)
        raise SolverError(f"There is no solver '{name}'. For that profile, write '{name}.toml'.")
    nearest = did_you_mean(name, [*registered, *_OWN, *shipped_profiles()])
    raise SolverError(
        f"There is no solver '{name}'.{nearest} Give one of {', '.join(shipped_profiles())}, "
        "the path of a profile that ends in .toml, or the name of a Pyomo solver."
    )
