"""What it takes to repeat a fit: the call, and the versions."""

import platform
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import numpy as np

from pyomo_sem.data.options import DataOptions
from pyomo_sem.inference.results import Results
from pyomo_sem.options import Options
from pyomo_sem.solving.profiles import shipped_profiles
from pyomo_sem.solving.registry import extra_packages
from pyomo_sem.version import __version__

_PACKAGES = ("pyomo", "cyipopt-wheels", "cyipopt", "numpy", "scipy", "pandas", "matplotlib")


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_literal(k)}: {_literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, float) and not np.isfinite(value):
        return f"float('{value}')"
    return repr(value.item() if isinstance(value, np.generic) else value)


def _solver(options: Options) -> dict[str, Any]:
    """A profile of the user's own is spelt out, as its file may be gone or changed."""
    profile = options.profile
    shipped = shipped_profiles().get(profile.name)
    if shipped and shipped.solver == profile.solver and {*shipped.options} <= {*profile.options}:
        changed = {k: v for k, v in profile.options.items() if shipped.options.get(k) != v}
        return {"solver": profile.name, "solver_options": changed}
    name = profile.solver if isinstance(profile.solver, str) else profile.name
    return {"solver": name, "solver_options": profile.options}


def fit_call(results: Results, reading: DataOptions) -> str:
    """Python that fits `text` to `data` again. Defaults are spelt out, since they may change."""
    options = results.options
    keywords = {
        "estimator": options.estimator,
        **results.presentation.keywords,
        **_solver(options),
        "starts": options.starts,
        "seed": options.seed,
        "group": reading.group,
        "equal": reading.equal,
        "missing": reading.missing,
        "na_values": reading.na_values,
        "ignore_case": reading.ignore_case or None,
    }
    texts = {name: _literal(value) for name, value in keywords.items()}
    lines = [f"    {k}={text}," for k, text in texts.items() if text not in ("None", "{}", "[]")]
    return "\n".join(["fit = sem.Model(text).fit(", "    data,", *lines, ")"])


def versions(options: Options) -> dict[str, str]:
    import cyipopt

    found = {"pyomo-sem": __version__, "Python": platform.python_version()}
    found["IPOPT"] = ".".join(map(str, cyipopt.IPOPT_VERSION))
    for package in (*_PACKAGES, *extra_packages(options.profile)):
        if distribution := next(iter(metadata.distributions(name=package)), None):
            found[package] = distribution.version
    return found | {"system": f"{platform.system()} {platform.machine()}"}
