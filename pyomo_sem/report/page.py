"""The fit as HTML: the report's page with what it takes to repeat the fit, and a notebook's."""

import platform
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from pyomo_sem.data.options import DataOptions
from pyomo_sem.data.writing import PathName, atomic_output, check_page_output
from pyomo_sem.inference.results import Inference, Results
from pyomo_sem.language.printing import format_spec
from pyomo_sem.options import Options
from pyomo_sem.report.diagnosis import diagnosis_tables
from pyomo_sem.report.estimates import bootstrap_intervals, estimates, profile_intervals
from pyomo_sem.report.facts import facts, flaw
from pyomo_sem.report.grid import number
from pyomo_sem.report.splines import shown_checks
from pyomo_sem.report.tables import measures, tables
from pyomo_sem.resampling.bootstrap import Bootstrap
from pyomo_sem.resampling.profile import ProfileInterval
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


def _fit_call(results: Results, reading: DataOptions) -> str:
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
        "cluster": reading.cluster,
        "sampling_weights": reading.sampling_weights,
        "missing": reading.missing,
        "na_values": reading.na_values,
        "ignore_case": reading.ignore_case or None,
        "ordered": reading.ordered,
        "std_lv": reading.std_lv or None,
        "orthogonal": reading.orthogonal or None,
    }
    texts = {name: _literal(value) for name, value in keywords.items()}
    lines = [f"    {k}={text}," for k, text in texts.items() if text not in ("None", "{}", "[]")]
    return "\n".join(["fit = sem.Model(text).fit(", "    data,", *lines, ")"])


def _versions(options: Options) -> dict[str, str]:
    import cyipopt

    found = {"pyomo-sem": __version__, "Python": platform.python_version()}
    found["IPOPT"] = ".".join(map(str, cyipopt.IPOPT_VERSION))
    for package in (*_PACKAGES, *extra_packages(options.profile)):
        if distribution := next(iter(metadata.distributions(name=package)), None):
            found[package] = distribution.version
    return found | {"system": f"{platform.system()} {platform.machine()}"}


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("pyomo_sem.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment


def _render(template: str, results: Results, **values: Any) -> str:
    shared = {"method": results.presentation.method, "flaw": flaw(results), "facts": facts(results)}
    return _templates().get_template(template).render(**shared, **values)


def notebook_html(results: Results, inference: Inference) -> str:
    shown = {"estimates": estimates(results, inference), "measures": measures(results)}
    return _render("notebook.html", results, warnings=results.warnings, **shown)


def write_report(
    path: PathName,
    results: Results,
    inference: Inference,
    model_text: str,
    reading: DataOptions,
    bootstrap: Bootstrap | None,
    profiles: Sequence[ProfileInterval],
    shapes: pd.DataFrame | None,
    level: float,
) -> None:
    from pyomo_sem.report.gallery import gallery

    check_page_output(path, reading.inputs)
    shown = [*tables(results, inference, level), *diagnosis_tables(results, inference, level)]
    if shapes is not None:
        shown.append(shown_checks(shapes))
    if profiles:
        shown.insert(1, profile_intervals(profiles))
    if bootstrap is not None:
        shown.insert(1, bootstrap_intervals(results, inference, bootstrap, level))
    warnings = [*results.warnings, *(bootstrap.warnings if bootstrap else ())]
    warnings += dict.fromkeys(warning for profile in profiles for warning in profile.warnings)
    with atomic_output(path, reading.inputs) as temporary:
        page = _render(
            "report.html",
            results,
            warnings=warnings,
            written=model_text.strip("\n"),
            read=format_spec(results.spec).strip("\n"),
            tables=shown,
            sections=gallery(results, inference, profiles, level),
            edited=results.edited,
            files=reading.input_names,
            call=_fit_call(results, reading),
            versions=_versions(results.options),
        )
        temporary.write_bytes(page.encode("utf-8", "replace"))
